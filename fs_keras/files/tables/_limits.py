"""Limits on input, far above real use, and opening compressed files within them."""

import bz2
import gzip
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

MOST_COLUMNS = 2_000
MOST_LEVELS = 100_000
LONGEST_CELL = 100_000
LONGEST_LINE = 4_000_000
LARGEST_UNPACKED = 2**30
MOST_SHEET_CELLS = 50_000_000
_BLOCK = 2**22
_CELL_REFERENCE = re.compile(rb"""<(?:\w+:)?c [^>]*?\br=["']([A-Z]{1,3})(\d{1,9})""")
_R_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}


def check_limit(size: int, limit: int, subject: str, unit: str) -> None:
    if size > limit:
        raise ValueError(f"{subject} has more than {limit:,} {unit}, which is the limit.")


@contextmanager
def reporting_damage(source: str, kind: str) -> Iterator[None]:
    """Name the file in whatever error its parser raises."""
    try:
        yield
    except Exception as error:  # each parser has errors of its own
        raise ValueError(f"'{source}' cannot be read as {kind} data. {error}") from error


def check_workbook(path: Path) -> None:
    """Refuse a workbook that unpacks too large, or whose stray far cell would make it so."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        check_limit(unpacked, LARGEST_UNPACKED, f"Unpacked, '{path}'", "bytes")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as sheet:
                    cells = _sheet_cells(sheet)
                check_limit(cells, MOST_SHEET_CELLS, f"A sheet of '{path}'", "cells")


def check_r_file(path: Path) -> None:
    """Refuse an R file that unpacks too large."""
    with path.open("rb") as file:
        opener = _R_COMPRESSIONS.get(file.read(2), open)
    with opener(path, "rb") as stream:
        while stream.read(_BLOCK):
            check_limit(stream.tell(), LARGEST_UNPACKED, f"Unpacked, '{path}'", "bytes")


def _sheet_cells(sheet: IO[bytes]) -> int:
    rows, columns, tail = 0, 0, b""
    while block := sheet.read(_BLOCK):
        if found := _CELL_REFERENCE.findall(tail + block):
            letters, numbers = map(set, zip(*found, strict=True))
            rows = max(rows, *map(int, numbers))
            for name in letters:
                columns = max(columns, sum((c - 64) * 26**i for i, c in enumerate(name[::-1])))
        tail = block[-200:]
    return rows * columns


def unpack(path: Path) -> tuple[Path, tempfile.TemporaryDirectory | None]:
    """Return the table inside a .gz or .zip, with the folder that holds it while it is in use."""
    with path.open("rb") as file:
        signature = file.read(4)
    try:
        if signature[:2] == b"\x1f\x8b" and path.suffix.lower() not in (".rda", ".rdata", ".rds"):
            with gzip.open(path) as stream:
                return _copied(stream, Path(path.stem).suffix, path)  # type: ignore[arg-type]
        if signature == b"PK\x03\x04" and (zipfile.is_zipfile(path) or path.suffix == ".zip"):
            with zipfile.ZipFile(path) as archive:
                if (member := _only_table(archive.namelist(), path)) is not None:
                    with archive.open(member) as packed:
                        return _copied(packed, Path(member).suffix, path)
    except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile, RuntimeError) as error:
        raise ValueError(f"'{path}' cannot be unpacked. {error}") from error
    return path, None


def _only_table(names: list[str], path: Path) -> str | None:
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return None  # a workbook
    files = [n for n in names if not n.endswith("/") and not Path(n).name.startswith(".")]
    if len(files) != 1:
        raise ValueError(
            f"'{path}' must hold one file, but holds {files[:10]}. Unpack it, and name the file "
            "that holds the table."
        )
    return files[0]


def _copied(
    stream: IO[bytes], suffix: str, source: Path
) -> tuple[Path, tempfile.TemporaryDirectory]:
    folder = tempfile.TemporaryDirectory()
    target = Path(folder.name, f"table{suffix[:12]}")
    try:
        with target.open("wb") as file:
            while block := stream.read(_BLOCK):
                size = file.tell() + len(block)
                check_limit(size, LARGEST_UNPACKED, f"Unpacked, '{source}'", "bytes")
                file.write(block)
    except BaseException:
        folder.cleanup()
        raise
    return target, folder

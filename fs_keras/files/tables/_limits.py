"""Limits on input, far above real use, and the checks that refuse a file past them cheaply."""

import bz2
import gzip
import lzma
import re
import zipfile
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
    """Refuse a size above its limit."""
    if size > limit:
        raise ValueError(f"{subject} has more than {limit:,} {unit}, which is the limit.")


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
                    check_limit(
                        _sheet_cells(sheet), MOST_SHEET_CELLS, f"A sheet of '{path}'", "cells"
                    )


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

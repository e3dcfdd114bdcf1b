"""Opening a compressed file, within the limit on unpacked size."""

import gzip
import io
import re
import tempfile
import zipfile
import zlib
from pathlib import Path
from typing import IO

from fs_keras.files.tables import _limits

_BLOCK = 2**22
_ERROR_CELL = re.compile(rb"""(<(?:\w+:)?c\b[^<>]*?\st=)["']e["']""")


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


def with_errors_as_text(path: Path) -> io.BytesIO:
    """Return a workbook in which a cell such as #DIV/0! is text. The reader would give a blank."""
    if not zipfile.is_zipfile(path):
        return io.BytesIO(path.read_bytes())
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy := io.BytesIO(), "w") as new:
        for name in old.namelist():
            content = old.read(name)
            if name.startswith("xl/worksheets/") and (b't="e"' in content or b"t='e'" in content):
                content = _ERROR_CELL.sub(rb'\1"str"', content)
            new.writestr(name, content)
    copy.seek(0)
    return copy


def _only_table(names: list[str], path: Path) -> str | None:
    if any(name.startswith("xl/") or name == "content.xml" for name in names):
        return None  # a workbook
    files = [n for n in names if not n.endswith("/") and not Path(n).name.startswith(".")]
    if len(files) != 1:
        raise ValueError(f"'{path}' must hold one file, but holds {files[:10]}. Unpack it first.")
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
                _limits.check_limit(
                    size, _limits.LARGEST_UNPACKED, f"Unpacked, '{source}'", "bytes"
                )
                file.write(block)
    except BaseException:
        folder.cleanup()
        raise
    return target, folder

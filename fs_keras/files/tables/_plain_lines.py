"""Reading delimited text with Arrow, as far as it gives just what the careful reader would."""

import codecs
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from fs_keras.files.tables import _layout
from fs_keras.files.tables._cells import TEXT
from fs_keras.files.tables._limits import LONGEST_CELL

_BYTES_PER_CELL = 16


def plain_frames(
    path: Path, encoding: str, separator: str, header: list[str], line: int
) -> Iterator[pd.DataFrame]:
    """Yield chunks from `line` on, and stop before the first that is not one full row a line."""
    is_utf8 = codecs.lookup(encoding).name.startswith("utf-8")
    with path.open("rb") as file:
        above = b"".join(islice(iter(lambda: file.readline(LONGEST_CELL), b""), line - 1))
        if above.count(b"\n") != line - 1 or _has_lone_return(above) or not separator.isascii():
            return
        size = _BYTES_PER_CELL * _layout.CELLS_PER_CHUNK
        while block := file.read(size) + file.readline(2 * LONGEST_CELL):
            try:
                block = block if is_utf8 else block.decode(encoding).encode()
                table = _parse(block, separator, len(header))
            except (pa.ArrowInvalid, UnicodeError):
                return
            if table is None:
                return
            index = pd.Index(np.arange(line, line := line + len(table)), name="line")
            frame = table.to_pandas(types_mapper=lambda _: TEXT)
            yield frame.set_axis(index).set_axis(header, axis=1)


def _parse(block: bytes, separator: str, width: int) -> pa.Table | None:
    block = block if block.endswith(b"\n") else block + b"\n"
    ends = np.flatnonzero(np.frombuffer(block, np.uint8) == ord("\n"))
    is_odd = b"\x1a" in block or block.startswith(codecs.BOM_UTF8) or _has_lone_return(block)
    if is_odd or np.diff(ends, prepend=0).max() > LONGEST_CELL:
        return None
    if b'"' in block or b" " in block:
        mark = rf"\x{ord(separator):02x}"
        cell = rf'(?:(?:"[^"\r\n]*")+|[^" {mark}\r\n][^"{mark}\r\n]*)?'
        lines = rf"^(?:{cell}(?:{mark}|\r?\n))*$"
        if not pc.match_substring_regex(pa.scalar(block, pa.binary()), lines).as_py():
            return None
    names = list(map(str, range(width)))
    table = csv.read_csv(
        pa.py_buffer(block),
        csv.ReadOptions(column_names=names),
        csv.ParseOptions(delimiter=separator),
        csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    blank = table
    for name in names:
        is_blank = pc.equal(pc.utf8_trim_whitespace(blank[name]), "")
        if not len(blank := blank.filter(is_blank)):
            return table.combine_chunks() if len(table) == len(ends) else None
    return None


def _has_lone_return(text: bytes) -> bool:
    return b"\r" in text and text.count(b"\r") != text.count(b"\r\n")

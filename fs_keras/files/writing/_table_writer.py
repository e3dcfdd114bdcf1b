"""Writing tables that a spreadsheet will not run."""

import gzip
import re
import sys
from collections.abc import Iterable
from itertools import chain
from pathlib import Path
from typing import BinaryIO

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fs_keras._atomic import PathLike, atomic_path
from fs_keras.files.tables._cells import TEXT
from fs_keras.files.writing._workbooks import HEADING, new_workbook, write_cells
from fs_keras.portfolio._values import is_numeric

_ONLY_READ = (".xls", ".ods", ".rda", ".rds", ".rdata", ".xpt", ".sas7bdat")
_ARCHIVES = (".zip", ".bz2", ".xz")
_FORMULA = r"\s*[=+\-@]|[\t\r]"
_NEGATIVE_NUMBER = " *-[$€£]?[0-9.,' \xa0\u202f]*[0-9][.,]?([eE][+-]?[0-9]+)? *[$€£%]? *"


def write_table(
    chunks: Iterable[pd.DataFrame],
    path: PathLike | None,
    separator: str | None = None,
    decimal: str = ".",
) -> None:
    """Stream a table without its index: atomically to a file, or as CSV to standard output."""
    if path is None:
        _write_text(chunks, sys.stdout.buffer, separator or ",", decimal)
        return
    name = Path(path).name.lower()
    is_packed, suffix = name.endswith(".gz"), Path(name.removesuffix(".gz")).suffix
    if suffix in _ONLY_READ + _ARCHIVES or (is_packed and suffix in (".xlsx", ".parquet")):
        raise ValueError(
            f"Cannot write '{path}': the formats are .csv, .tsv, .csv.gz, .xlsx and .parquet."
        )
    if suffix == ".xlsx":
        _write_workbook(chunks, path)
        return
    separator = separator or ("\t" if suffix == ".tsv" else ",")
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        if suffix == ".parquet":
            _write_parquet(chunks, file)
        elif is_packed:
            with gzip.GzipFile("", "wb", 3, file, mtime=0) as packed:
                _write_text(chunks, packed, separator, decimal)
        else:
            _write_text(chunks, file, separator, decimal)


def _write_text(
    chunks: Iterable[pd.DataFrame], file: BinaryIO | gzip.GzipFile, separator: str, decimal: str
) -> None:
    for position, chunk in enumerate(chunks):
        heading = [] if position else [pd.DataFrame([list(map(str, chunk.columns))])]
        for table in (*heading, chunk):
            rest = memoryview(_csv_lines(table, separator, decimal))
            while rest:  # an unbuffered stream may take only a part
                rest = rest[file.write(rest) or 0 :]
    file.flush()


def _csv_lines(table: pd.DataFrame, separator: str, decimal: str) -> pa.Buffer:
    def text(value: str) -> pa.Scalar:
        return pa.scalar(value, pa.large_string())

    columns = []
    for _, column in table.items():
        cells = _as_text(column, decimal)
        if any(mark.encode() in _bytes_of(cells) for mark in f'{separator}"\r\n'):
            doubled = pc.replace_substring(cells, '"', '""')
            quoted = pc.binary_join_element_wise(text('"'), doubled, text('"'), text(""))
            needs_quotes = pc.match_substring_regex(cells, f'[{re.escape(separator)}"\r\n]')
            cells = pc.if_else(needs_quotes, quoted, cells)
        columns.append(cells)
    columns[-1] = pc.binary_join_element_wise(columns[-1], text(""), text("\r\n"))
    lines = pc.binary_join_element_wise(*columns, text(separator))
    return lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py() or 0]


def _as_text(column: pd.Series, decimal: str) -> pa.Array:
    if pd.api.types.is_float_dtype(column):
        cells = pc.cast(pa.array(column), pa.large_string())
        cells = cells if decimal == "." else pc.replace_substring(cells, ".", decimal)
    else:
        cells = pa.array(column.astype(TEXT), pa.large_string())
        cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
        if any(mark in _bytes_of(cells) for mark in b"=+-@\t\r"):
            cells = pa.array(_inert(column).astype(TEXT), pa.large_string())
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return cells.fill_null("")


def _bytes_of(cells: pa.Array) -> bytes:
    return b"" if (data := cells.buffers()[2]) is None else data.to_pybytes()


def _write_workbook(chunks: Iterable[pd.DataFrame], path: PathLike) -> None:
    with new_workbook(path, constant_memory=True) as book:
        sheet, row = book.add_worksheet("Policies"), 0
        sheet.freeze_panes(1, 0)
        for chunk in chunks:
            if not row:
                sheet.set_column(0, chunk.shape[1] - 1, 16)
                write_cells(sheet, 0, 0, map(str, chunk.columns), book.add_format(HEADING))
            for values in chunk.itertuples(index=False, name=None):
                write_cells(sheet, row := row + 1, 0, values)


def _write_parquet(chunks: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    from pyarrow import parquet

    def convert(chunk: pd.DataFrame) -> pa.Table:
        # These types can differ from one chunk to the next, and text cannot.
        loose = chunk.select_dtypes(["object", "category"], exclude="string").columns
        chunk = chunk.astype(dict.fromkeys(loose, "string"))
        return pa.Table.from_pandas(chunk, preserve_index=False)

    tables = map(convert, chunks)
    first = next(tables)
    with parquet.ParquetWriter(file, first.schema) as writer:
        for table in chain([first], tables):
            writer.write_table(table.cast(first.schema))


def _inert(column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return column
    text = column.astype(TEXT)
    risky = text.str.match(_FORMULA, na=False)
    if not risky.any():
        return column
    return text.mask(risky & ~text.str.fullmatch(_NEGATIVE_NUMBER, na=False), "'" + text)

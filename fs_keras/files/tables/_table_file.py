"""A file of any supported format, as chunks of its cells."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import check_choice
from fs_keras._read_options import Reading
from fs_keras._warnings import SettingWarning, warn
from fs_keras.files.tables._cells import NumberReader, name_key
from fs_keras.files.tables._dates import DATE_ORDERS, DateReader
from fs_keras.files.tables._delimited import Delimited
from fs_keras.files.tables._encodings import check_encoding, text_encoding
from fs_keras.files.tables._headings import Headings
from fs_keras.files.tables._layout import CELLS_PER_CHUNK, frames, without_totals
from fs_keras.files.tables._limits import (
    MOST_COLUMNS,
    check_limit,
    check_r_file,
    reporting_damage,
    unpack,
)
from fs_keras.files.tables._r_and_sas import read_r_table, read_sas_table
from fs_keras.files.tables._workbook import Workbook

_BY_SIGNATURE = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"HEADER RECORD*******LIB": "SAS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_BY_SUFFIX = {".parquet": "Parquet", ".xlsx": "Excel", ".sas7bdat": "SAS", ".xpt": "SAS"}
_BY_SUFFIX |= dict.fromkeys((".rda", ".rdata", ".rds"), "R")


class TableFile:
    """A table on disk. `expected` column names help to find its header, separator and sheet.

    The form of an `earlier` file settles what this one leaves open. A `verbatim` file keeps the
    spaces around its cells, and any line that looks like totals.

    A merged number may be repeated in a feature, but not in a count, an amount or an exposure.
    The expected columns are the features if there is an `earlier` file, and otherwise the others.
    """

    def __init__(
        self,
        path: PathLike,
        expected: Sequence[str],
        *,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        date_order: str | None = None,
        verbatim: bool = False,
        earlier: Reading | None = None,
    ) -> None:
        check_choice("decimal", decimal, (None, ".", ","))
        check_choice("date_order", date_order, DATE_ORDERS)
        check_encoding(encoding)
        if Path(path).exists() and not Path(path).is_file():
            raise ValueError(f"'{path}' is a folder or a pipe. Name a file that holds the table.")
        self.name, self._earlier = str(path), earlier or Reading()
        self._asked, self._asks_for_features = expected, earlier is not None
        terms = (self._earlier.exposure, self._earlier.start, self._earlier.end)
        self._expected = [*expected, *filter(None, terms)]
        self._sheet, self._encoding, self._verbatim = sheet, encoding, verbatim
        self._headings = Headings(self.name, self._expected)
        self.path, self._unpacked = unpack(Path(path))
        with self.path.open("rb") as file:
            start = file.read(32)
        formats = (kind for signature, kind in _BY_SIGNATURE.items() if start.startswith(signature))
        self._format = next(formats, _BY_SUFFIX.get(self.path.suffix.lower()))
        if sheet is not None and self._format != "Excel":
            warn(f"--sheet has no effect, because '{path}' is not a workbook.", SettingWarning)
        self._text = None if self._format else self._as_text(separator, verbatim)
        self.separator = None if self._text is None else self._text.separator
        usual = self._earlier.decimal if self._earlier.separator == self.separator else None
        self.numbers = NumberReader(decimal, self.separator, usual)
        self.dates = DateReader(date_order, self._earlier.date_order)

    @property
    def form(self) -> dict[str, Any]:
        """What reading has shown of how the file is written."""
        return {
            "separator": self.separator,
            "decimal": self.numbers.mark,
            "encoding": self._encoding if self._text is None else self._text.encoding,
            "sheet": self._sheet,
            "date_order": self.dates.order,
        }

    def chunks(self) -> Iterator[pd.DataFrame]:
        """Yield the cells and headings as they are, indexed by line or row number from 1."""
        if self._verbatim:
            return self._every_chunk()
        return without_totals(self._every_chunk, self.name)

    def read(self) -> pd.DataFrame:
        return pd.concat(self.chunks())

    def named(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Return the columns that have a name, under its clean form, and each name once."""
        return self._headings.named(cells)

    def find(self, name: str, cells: pd.DataFrame) -> str:
        """Return the heading that a user's name for a column means."""
        return self._headings.find(name, cells.columns)

    def spellings(self, heading: str) -> list[str]:
        """Return a column's name, and its lower heading if the header has two rows."""
        return [heading, *self._headings.parts.get(heading, ())[1:]]

    def sheets(self) -> dict[str, list[list]]:
        """Return the cells of every sheet of a workbook."""
        return Workbook(self.path, self.name, marks_formulas=False).sheets()

    def _as_text(self, separator: str | None, keeps_spaces: bool) -> Delimited:
        encoding = text_encoding(self.path, self.name, self._encoding, self._earlier.encoding)
        text = Delimited(self.path, self.name, *encoding, keeps_spaces=keeps_spaces)
        return text.with_separator(separator, self._expected)

    def _every_chunk(self) -> Iterator[pd.DataFrame]:
        if self._text is not None:
            header = self._text.header(self._expected)
            self._headings.parts = header.parts
            yield from self._text.chunks(header.names, header.body)
        elif self._format == "Excel":
            yield from self._sheet_chunks()
        else:
            done = 0
            for chunk in self._parquet_chunks() if self._format == "Parquet" else self._whole():
                check_limit(chunk.shape[1], MOST_COLUMNS, f"'{self.name}'", "columns")
                yield chunk.set_axis(pd.RangeIndex(done + 1, done + len(chunk) + 1, name="row"))
                done += len(chunk)

    def _sheet_chunks(self) -> Iterator[pd.DataFrame]:
        workbook = Workbook(self.path, self.name)
        sheet = workbook.choose(self._sheet, self._earlier.sheet, self._asked)
        table = workbook.table(sheet, self._expected)
        self._headings.parts, self._headings.refusals = table.header.parts, table.uncalculated
        self.numbers.refusals = {
            name: f"Column '{name}' of '{self.name}' has a number that is merged over several rows "
            f"(first: {cells}), and could be that of each row or their total. Unmerge the cells, "
            "and give each row its own value."
            for name, cells in table.merged.items()
            if not self._is_feature(name)
        }
        return frames(table.lines, table.header.names, self.name)

    def _is_feature(self, heading: str) -> bool:
        return (name_key(heading) in map(name_key, self._asked)) == self._asks_for_features

    def _parquet_chunks(self) -> Iterator[pd.DataFrame]:
        import pyarrow as pa
        from pyarrow import parquet

        # Without nullable types, an integer column with a missing value would become floats.
        nullable = {pa.int64(): pd.Int64Dtype(), pa.int32(): pd.Int32Dtype()}.get
        with (
            reporting_damage(self.name, "Parquet"),
            parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=2**20) as file,
        ):
            columns = len(file.schema_arrow)
            check_limit(columns, MOST_COLUMNS, f"'{self.name}'", "columns")
            batches = file.iter_batches(CELLS_PER_CHUNK // max(columns, 1), use_threads=False)
            for batch in batches if file.metadata.num_rows else [file.schema_arrow.empty_table()]:
                yield batch.to_pandas(ignore_metadata=True, types_mapper=nullable)

    def _whole(self) -> Iterator[pd.DataFrame]:
        encodings = self._encoding, self._earlier.encoding
        with reporting_damage(self.name, str(self._format)):
            if self._format == "SAS":
                # An encoding that is remembered without a separator was stated for such a file.
                is_stated = self._earlier.encoding and not self._earlier.separator
                yield read_sas_table(self.path, self.name, *encodings, trusts_file=not is_stated)
            else:
                check_r_file(self.path)
                yield read_r_table(self.path, self.name, *encodings)

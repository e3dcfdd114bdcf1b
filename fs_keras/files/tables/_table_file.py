"""A file of any supported format, as chunks of its cells."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._common import check_choice
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import NumberReader, clean_text, find_column
from fs_keras.files.tables._dates import DATE_ORDERS, DateReader
from fs_keras.files.tables._delimited import Delimited, detect_encoding
from fs_keras.files.tables._layout import (
    CELLS_PER_CHUNK,
    find_header,
    frames,
    read_header,
    without_totals,
)
from fs_keras.files.tables._limits import (
    MOST_COLUMNS,
    check_limit,
    check_r_file,
    check_workbook,
    unpack,
    with_errors_as_text,
)
from fs_keras.files.tables._r_and_sas import read_r_table, read_sas_table

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook

_BY_SIGNATURE = {
    b"PAR1": "Parquet",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"HEADER RECORD*******LIB": "SAS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
}
_BY_SUFFIX = {".parquet": "Parquet", ".xlsx": "Excel", ".sas7bdat": "SAS", ".xpt": "SAS"}
_BY_SUFFIX |= dict.fromkeys((".rda", ".rdata", ".rds"), "R")
_UNNAMED = re.compile(r"(Unnamed: \d+(\.\d+)?|\.\.\.\d+|__index_level_\d+__)?")


class TableFile:
    """A table on disk. `expected` column names help to find its header, separator and sheet.

    The form of an `earlier` file settles what this one leaves open. A `verbatim` file keeps the
    spaces around its cells, and any line that looks like totals.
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
        if Path(path).exists() and not Path(path).is_file():
            raise ValueError(f"'{path}' is not a file. A folder or a pipe cannot be read.")
        self.name, self._expected = str(path), expected
        self._sheet, self._encoding, self._verbatim = sheet, encoding, verbatim
        self._earlier, self._repeated = earlier or Reading(), set[str]()
        self.path, self._unpacked = unpack(Path(path))
        with self.path.open("rb") as file:
            start = file.read(32)
        formats = (kind for signature, kind in _BY_SIGNATURE.items() if start.startswith(signature))
        self._format = next(formats, _BY_SUFFIX.get(self.path.suffix.lower()))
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
        cells = cells.rename(columns=clean_text)
        self._repeated = set(cells.columns[cells.columns.duplicated()])
        is_named = [not _UNNAMED.fullmatch(name) for name in cells.columns]
        return cells.loc[:, ~cells.columns.duplicated() & is_named]

    def find(self, name: str, cells: pd.DataFrame) -> str:
        """Return the heading that a user's name for a column means."""
        if (heading := find_column(name, cells.columns, self.name)) in self._repeated:
            raise ValueError(
                f"Column '{heading}' appears more than once in '{self.name}'. Rename one, or leave "
                "them out with --exclude."
            )
        return heading

    def _as_text(self, separator: str | None, keeps_spaces: bool) -> Delimited:
        encoding = (self._encoding, "strict") if self._encoding else None
        encoding = encoding or detect_encoding(self.path, self.name, self._earlier.encoding)
        text = Delimited(self.path, self.name, *encoding, keeps_spaces=keeps_spaces)
        return text.with_separator(separator, self._expected)

    def _every_chunk(self) -> Iterator[pd.DataFrame]:
        if self._text is not None:
            yield from self._text.chunks(self._expected)
        elif self._format == "Excel":
            lines = list(enumerate(self._sheet_rows(), start=1))
            first, header = read_header(lines, self._expected, self.name)
            yield from frames(lines[first - 1 :], header, self.name)
        else:
            done = 0
            for chunk in self._parquet_chunks() if self._format == "Parquet" else self._whole():
                check_limit(chunk.shape[1], MOST_COLUMNS, f"'{self.name}'", "columns")
                yield chunk.set_axis(pd.RangeIndex(done + 1, done + len(chunk) + 1, name="row"))
                done += len(chunk)

    def sheets(self) -> dict[str, list[list]]:
        """Return the cells of every sheet of a workbook."""
        workbook = self._workbook()
        with self._reporting_damage():
            return {name: self._cells_of(workbook, name) for name in workbook.sheet_names}

    def _workbook(self) -> "CalamineWorkbook":
        from python_calamine import CalamineWorkbook

        with self._reporting_damage():
            check_workbook(self.path)
            return CalamineWorkbook.from_filelike(with_errors_as_text(self.path))

    def _cells_of(self, workbook: "CalamineWorkbook", name: str) -> list[list]:
        """A workbook holds every number as a float, so whole ones are made integers again."""
        return [
            [int(cell) if type(cell) is float and cell.is_integer() else cell for cell in row]
            for row in workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
        ]

    def _sheet_rows(self) -> list[list]:
        workbook = self._workbook()
        if self._sheet is not None:
            check_choice("sheet", self._sheet, workbook.sheet_names)
        with self._reporting_damage():
            names = workbook.sheet_names if self._sheet is None else [self._sheet]
            sheets = {name: workbook.get_sheet_by_name(name) for name in names}
            tops = {name: list(enumerate(s.to_python(nrows=60))) for name, s in sheets.items()}
            matches = {n: find_header(top, self._expected)[1] for n, top in tops.items() if top}
            best, *others = [n for n in matches if matches[n] == max(matches.values())] or names[:1]
            if self._earlier.sheet in (best, *others):
                best = str(self._earlier.sheet)
            elif others and matches[best]:
                warn(f"Sheet '{best}' is read, and not {others}. Choose with --sheet.")
            return self._cells_of(workbook, best)

    def _parquet_chunks(self) -> Iterator[pd.DataFrame]:
        import pyarrow as pa
        from pyarrow import parquet

        # Without nullable types, an integer column with a missing value would become floats.
        nullable = {pa.int64(): pd.Int64Dtype(), pa.int32(): pd.Int32Dtype()}.get
        with (
            self._reporting_damage(),
            parquet.ParquetFile(self.path, pre_buffer=False, buffer_size=2**20) as file,
        ):
            columns = len(file.schema_arrow)
            check_limit(columns, MOST_COLUMNS, f"'{self.name}'", "columns")
            batches = file.iter_batches(CELLS_PER_CHUNK // max(columns, 1), use_threads=False)
            for batch in batches if file.metadata.num_rows else [file.schema_arrow.empty_table()]:
                yield batch.to_pandas(ignore_metadata=True, types_mapper=nullable)

    def _whole(self) -> Iterator[pd.DataFrame]:
        with self._reporting_damage():
            if self._format == "SAS":
                yield read_sas_table(self.path, self._encoding or self._earlier.encoding)
            else:
                check_r_file(self.path)
                yield read_r_table(self.path)

    @contextmanager
    def _reporting_damage(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # each parser has errors of its own
            message = f"'{self.name}' cannot be read as {self._format} data. {error}"
            raise ValueError(message) from error

"""Writing workbooks in which text stays text."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike, atomic_path

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.format import Format
    from xlsxwriter.worksheet import Worksheet

HEADING = {"bold": True, "bottom": 1, "bg_color": "#eef1f5", "text_wrap": True, "valign": "top"}
# Not every spreadsheet program makes a row taller for wrapped text.
LINE_HEIGHT = 15
_MOST_ROWS = 2**20


@contextmanager
def new_workbook(path: PathLike, **options: bool) -> Iterator["Workbook"]:
    """Yield a workbook that replaces `path` once it is complete."""
    from xlsxwriter import Workbook

    settings = {"default_date_format": "yyyy-mm-dd", "remove_timezone": True, **options}
    with (
        atomic_path(path) as temporary,
        temporary.open("wb") as file,
        Workbook(file, settings) as book,
    ):
        yield book
        for sheet in book.worksheets():
            sheet.set_landscape()
            sheet.fit_to_pages(1, 0)


def write_cells(
    sheet: "Worksheet",
    row: int,
    column: int,
    values: Iterable[object],
    style: "Format | None" = None,
) -> None:
    """Write along a row. Nothing becomes a formula or a link, and NaN stays blank."""
    if row >= _MOST_ROWS:
        raise ValueError(f"A workbook holds at most {_MOST_ROWS:,} rows. Write .csv or .parquet.")
    for position, value in enumerate(values, start=column):
        if pd.isna(value) is True or (isinstance(value, str) and not value):
            sheet.write_blank(row, position, None, style)
        elif isinstance(value, bool | np.bool_):
            sheet.write_boolean(row, position, bool(value), style)
        elif isinstance(value, Real) and abs(float(value)) < _too_large(value):
            sheet.write_number(row, position, value, style)
        elif isinstance(value, date):
            sheet.write_datetime(row, position, value, style)
        else:
            sheet.write_string(row, position, str(value), style)


def _too_large(value: Real) -> float:
    """A spreadsheet keeps 15 digits, which would change a long identifier."""
    return np.inf if isinstance(value, float) else 1e15


def sheet_name(wanted: str, book: "Workbook") -> str:
    """Return the nearest name that Excel allows and that the workbook does not have."""
    plain = "".join(c if c.isalnum() or c in " ×_-" else "_" for c in wanted)
    taken = {sheet.name.casefold() for sheet in book.worksheets()}
    names = (plain[:31].strip(), *(f"{plain[:26]} {n}" for n in range(2, len(taken) + 3)))
    return next(name for name in names if name.casefold() not in taken)

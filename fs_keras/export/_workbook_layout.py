"""The names and places in a tariff's workbook, which its writer and its reader share."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from xlsxwriter.utility import xl_range_abs

from fs_keras.export._plan import Key, PlanTable
from fs_keras.export._settings import qualified
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._units import one_unit
from fs_keras.portfolio._values import MISSING_LEVEL

CALCULATOR_SHEET, INPUT_ROW, HEADER_ROW = "Calculator", 7, 3
PERIL_COLUMN = 9
TITLE, GRID_TITLE = "relativities by", "The same relativities as a grid"
EMPTY_LEVEL, LOWEST, HELD = "(empty)", "lowest", " (held)"
COVER = " (cover)"  # tells a cover's line from that of the price in the same column
BASE_HEADINGS = ("Part", "Base rate", "Unit")
SETTING_HEADINGS = ("Setting", "Name", "Value or median", "Lowest", "Highest")
FIGURE_FORMATS = {
    "Relativity": "0.0000",
    "95% low": "0.000",
    "95% high": "0.000",
    "Exposure": "#,##0",
    "Claims": "#,##0",
    "Actual / expected": "0.00",
}
# A revision shows these after the relativity, which is the proposed one.
REVISION_FORMATS = {"Current": "0.0000", "Indicated": "0.0000", "Credibility": "0%"}
EDITABLE = {"bg_color": "#fff8dc", "border": 1, "border_color": "#d9d2b6"}
SUMMARY_LENGTH = 150
# Formulas look this far past a table's end, so that they see lines that a user adds.
_SPARE_ROWS = 200


@dataclass(frozen=True)
class Placed:
    """Where a table stands. `lists` has the first column of each factor's list of levels."""

    table: PlanTable
    sheet: str
    lists: dict[int, int]

    def column(self, column: int, rows: int | None = None) -> str:
        last = HEADER_ROW + (len(self.table.figures) if rows is None else rows) + _SPARE_ROWS
        return f"'{self.sheet}'!{xl_range_abs(HEADER_ROW + 1, column, last, column)}"

    def level_list(self, axis: int) -> tuple[str, str]:
        """Return the range of a factor's levels, and that of their groups."""
        count = sum(len(key.levels) for key in self.table.keys[axis])
        return self.column(self.lists[axis], count), self.column(self.lists[axis] + 1, count)


def units(exposure_unit: str) -> dict[str, str]:
    """Return the unit of each part's base rate."""
    per = "a year" if exposure_unit == "years" else f"per {one_unit(exposure_unit)}"
    return {"frequency": f"claims {per}", "severity": "cost per claim", "cost": f"cost {per}"}


def number_format(value: float, digits: int) -> str:
    """Show about this many digits of a rate, and at least its cents."""
    return "#,##0." + "0" * int(np.clip(digits - 1 - np.floor(np.log10(value or 1)), 2, 20))


def base_label(peril: str, part: str) -> str:
    """Return the label of a base rate in the calculator."""
    return qualified(peril, f"{part.capitalize()} base rate")


def key_cells(key: Key) -> tuple[object, object]:
    """Return the two cells that start a key's line."""
    if key.kind == "band":
        low, high = (end if np.isfinite(end) else None for end in (key.low, key.high))
        return low, high
    if key.kind == "levels":
        return int(key.group), None
    return MISSING_LEVEL if key.kind == "missing" else UNSEEN_LEVEL, None


def summary(levels: Sequence[str], most: int | None = SUMMARY_LENGTH) -> str:
    """Return a group's levels as the column "Levels" shows them."""
    text = printable(", ".join(level or EMPTY_LEVEL for level in levels))
    return text[:most] + "..." * (text[:most] != text)


def printable(text: str) -> str:
    """Return text that a formula's stored result can hold."""
    return "".join(c if c.isprintable() else " " for c in text)

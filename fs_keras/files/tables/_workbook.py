"""Choosing a workbook's sheet, and reading the table on it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from fs_keras._common import check_choice, counted
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import clean_text
from fs_keras.files.tables._formulas import (
    RECALCULATE,
    UNCALCULATED,
    is_column_total,
    take_formulas,
    with_faults_as_text,
)
from fs_keras.files.tables._header import SAMPLE_LINES, Header, find_header, read_header
from fs_keras.files.tables._layout import Line, filled_width
from fs_keras.files.tables._limits import check_workbook, reporting_damage
from fs_keras.files.tables._merged_cells import fill_merged, ods_ranges

if TYPE_CHECKING:
    from python_calamine import CalamineSheet


@dataclass(frozen=True)
class SheetTable:
    """A sheet's header and the lines below it.

    Attributes:
        uncalculated: Why each column with a formula that has no value cannot be used.
        merged: The first range of each column in which a merged value was repeated.
    """

    header: Header
    lines: list[Line]
    uncalculated: dict[str, str]
    merged: dict[str, str]


class Workbook:
    """An open workbook. `name` is what messages call it."""

    def __init__(self, path: Path, name: str, marks_formulas: bool = True) -> None:
        from python_calamine import CalamineWorkbook

        self._path, self._name = path, name
        with reporting_damage(name, "Excel"):
            check_workbook(path)
            self._book = CalamineWorkbook.from_filelike(with_faults_as_text(path, marks_formulas))

    def sheets(self) -> dict[str, list[list]]:
        """Return the cells of every sheet."""
        with reporting_damage(self._name, "Excel"):
            sheets = map(self._book.get_sheet_by_name, self._book.sheet_names)
            return {s.name: _with_integers(s.to_python(skip_empty_area=False)) for s in sheets}

    def choose(
        self, sheet: str | None, usual: str | None, expected: Sequence[str]
    ) -> "CalamineSheet":
        """Return the given sheet, or that which shows most expected names."""
        if sheet is not None:
            check_choice("sheet", sheet, self._book.sheet_names)
        with reporting_damage(self._name, "Excel"):
            names = self._book.sheet_names if sheet is None else [sheet]
            sheets = {name: self._book.get_sheet_by_name(name) for name in names}
            tops = {name: cells.to_python(nrows=SAMPLE_LINES) for name, cells in sheets.items()}
            return sheets[self._best(tops, usual, expected)]

    def table(self, sheet: "CalamineSheet", expected: Sequence[str]) -> SheetTable:
        """Read the table on a sheet."""
        with reporting_damage(self._name, "Excel"):
            rows = _with_integers(sheet.to_python(skip_empty_area=False))
            ranges = sheet.merged_cell_ranges or ods_ranges(self._path, sheet.name)
        formulas, lines = take_formulas(rows), list(enumerate(rows, start=1))
        if formulas and not any(map(filled_width, rows)):
            raise ValueError(self._no_value("The sheet", list(formulas)))
        header = read_header(lines, expected, self._name)
        uncalculated = self._uncalculated(rows, formulas, header)
        merged = fill_merged(rows, ranges, header, self._name)
        return SheetTable(header, lines[header.body - 1 :], uncalculated, merged)

    def _best(self, tops: dict[str, list[list]], usual: str | None, expected: Sequence[str]) -> str:
        samples = {name: list(enumerate(top)) for name, top in tops.items() if top}
        matches = {name: find_header(sample, expected)[1] for name, sample in samples.items()}
        best, *others = [n for n in matches if matches[n] == max(matches.values())] or [*tops][:1]
        if usual in (best, *others):
            return str(usual)
        if others and matches[best]:
            warn(
                f"In '{self._name}', sheet '{best}' is read, and not {others}. Choose the sheet of "
                "the policies with --sheet. For a claim file, move the right sheet to the front."
            )
        return best

    def _uncalculated(
        self, rows: list[list], formulas: dict[int, dict[int, str]], header: Header
    ) -> dict[str, str]:
        """Show the body's formulas as UNCALCULATED, and return a refusal for each column."""
        if not formulas:
            return {}
        # The upper of two rows may well be a title's formula, such as today's date.
        if header.lines[-1] in formulas:
            raise ValueError(self._no_value("The header", header.lines[-1:]))
        below = range(header.lines[-1] + 1, len(rows) + 1)
        body = [line for line in below if line in formulas or filled_width(rows[line - 1])]
        places: dict[str, list[int]] = {}
        for line in filter(formulas.__contains__, body):
            if line in (body[0], body[-1]) and any(map(is_column_total, formulas[line].values())):
                continue  # a line of totals is not needed
            # Formulas that were filled down past the last policy do not make policies.
            shown = UNCALCULATED if filled_width(rows[line - 1]) else ""
            for column in formulas[line]:
                rows[line - 1][column] = shown
                places.setdefault(clean_text(header.names[column]), []).append(line)
        return {name: self._no_value(f"Column '{name}'", lines) for name, lines in places.items()}

    def _no_value(self, subject: str, lines: list[int]) -> str:
        return (
            f"{subject} of '{self._name}' has formulas that were never calculated, and so have no "
            f"value, on {counted(len(lines), 'line')} (first: {lines[0]}). {RECALCULATE}"
        )


def _with_integers(rows: list[list]) -> list[list]:
    """A workbook holds every number as a float, so whole ones are made integers again."""
    return [
        [int(cell) if type(cell) is float and cell.is_integer() else cell for cell in row]
        for row in rows
    ]

"""A workbook's sheets of base rates and of tables."""

from dataclasses import dataclass
from textwrap import wrap
from typing import TYPE_CHECKING

import numpy as np
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell

from fs_keras.export._plan import Key, Plan, PlanTable
from fs_keras.files.writing._workbooks import HEADING, LINE_HEIGHT, sheet_name, write_cells
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._values import MISSING_LEVEL

if TYPE_CHECKING:
    from xlsxwriter import Workbook

BASE_SHEET = "Base rates"
HEADER_ROW = 3
_LEVELS_WIDTH = 42
_FIGURES = {
    "Relativity": "0.0000",
    "95% low": "0.000",
    "95% high": "0.000",
    "Exposure": "#,##0",
    "Claims": "#,##0",
    "Actual / expected": "0.00",
}
EDITABLE = {"bg_color": "#fff8dc", "border": 1, "border_color": "#d9d2b6"}
_NOTES = (
    "A yearly price is the base rate times one relativity from each table. Edit shaded cells.",
    "A band holds its lower edge and not its upper one. A level that is not listed is unseen.",
    "An interval shows the noise in the cell's own claims, with the other tables held fixed.",
    "It leaves out their noise, the choice of the bands, and what the teacher's smoothing changes.",
)


def write_base_rates(book: "Workbook", plan: Plan) -> None:
    sheet, heading = book.add_worksheet(BASE_SHEET), book.add_format(HEADING)
    right = book.add_format(HEADING | {"align": "right"})
    sheet.set_column(0, 4, 22)
    write_cells(sheet, 0, 0, ["Part", "Base rate", "Unit"], heading)
    for row, (part, rate) in enumerate(plan.base_rates.items(), start=1):
        write_cells(sheet, row, 0, [part, None, "claims a year" if row == 1 else "cost per claim"])
        style = {"num_format": "0.000000" if row == 1 else "#,##0.00", "align": "left"}
        write_cells(sheet, row, 1, [rate], book.add_format(EDITABLE | style))
    for row, note in enumerate(_NOTES, start=4):
        write_cells(sheet, row, 0, [note])
    write_cells(sheet, 9, 0, ["Setting", "Name"], heading)
    write_cells(sheet, 9, 2, ["Value or median", "Lowest", "Highest"], right)
    for row, setting in enumerate(plan.settings, start=10):
        write_cells(sheet, row, 0, setting)


@dataclass(frozen=True)
class Placed:
    """Where a table stands. `maps` has the first column of each factor's list of levels."""

    table: PlanTable
    sheet: str
    maps: dict[int, int]

    def column(self, column: int, rows: int | None = None) -> str:
        last = HEADER_ROW + (len(self.table.figures) if rows is None else rows)
        return f"'{self.sheet}'!{xl_range_abs(HEADER_ROW + 1, column, last, column)}"


def write_table(book: "Workbook", table: PlanTable) -> Placed:
    sheet = book.add_worksheet(sheet_name(f"{table.part[0].upper()} {table.name}", book))
    bold, heading = book.add_format({"bold": True}), book.add_format(HEADING)
    right = book.add_format(HEADING | {"align": "right"})
    styles = [book.add_format({"num_format": form}) for form in _FIGURES.values()]
    styles[0] = book.add_format(EDITABLE | {"num_format": _FIGURES["Relativity"]})
    keyed, start = book.add_format({"align": "left", "valign": "top"}), 2 * len(table.features)
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    write_cells(sheet, 0, 0, [table.part, f"relativities by {table.name}"], bold)
    sheet.set_column(0, start + len(_FIGURES), 11)
    sheet.set_row(HEADER_ROW, 2 * LINE_HEIGHT)
    sheet.freeze_panes(HEADER_ROW + 1, 0)
    sheet.repeat_rows(HEADER_ROW - 1, HEADER_ROW)

    for axis, (name, keys) in enumerate(zip(table.features, table.keys, strict=True)):
        is_number = keys[-1].kind == "missing"
        write_cells(sheet, HEADER_ROW - 1, 2 * axis, [name], bold)
        write_cells(
            sheet,
            HEADER_ROW,
            2 * axis,
            ["From", "Below"] if is_number else ["Group", "Levels"],
            heading,
        )
        sheet.set_column(2 * axis + 1, 2 * axis + 1, 11 if is_number else _LEVELS_WIDTH)
    write_cells(sheet, HEADER_ROW, start, _FIGURES, right)
    for row, (line, figures) in enumerate(
        zip(table.lines, table.figures.to_numpy(), strict=True), HEADER_ROW + 1
    ):
        lines = 1
        for axis, key in enumerate(line):
            first, second = key_cells(key)
            lines = max(lines, len(wrap(str(second), _LEVELS_WIDTH - 4)))
            write_cells(sheet, row, 2 * axis, [first], keyed)
            write_cells(sheet, row, 2 * axis + 1, [second], wrapped if key.levels else keyed)
        sheet.set_row(row, lines * LINE_HEIGHT)
        for column, (value, style) in enumerate(zip(figures, styles, strict=True), start):
            write_cells(sheet, row, column, [value], style)

    maps, column = {}, start + len(_FIGURES) + 1
    for axis, keys in enumerate(table.keys):
        if keys[-1].kind == "unseen":
            maps[axis] = column
            write_cells(sheet, HEADER_ROW - 1, column, [table.features[axis]], bold)
            write_cells(sheet, HEADER_ROW, column, ["Level", "In group"], heading)
            listed = [(level, int(key.group)) for key in keys for level in key.levels]
            for row, pair in enumerate(listed, HEADER_ROW + 1):
                write_cells(sheet, row, column, pair)
            sheet.set_column(column, column, 18)
            column += 3
    if len(table.features) == 2:
        write_cells(sheet, HEADER_ROW - 1, column, ["The same relativities as a grid"], bold)
        rows, columns = ([_label(key) for key in keys] for keys in table.keys)
        write_cells(sheet, HEADER_ROW, column, [" \\ ".join(table.features), *columns], heading)
        sheet.set_column(column, column, 22)
        sheet.set_column(column + 1, column + len(columns), 13)
        plain = book.add_format({"num_format": _FIGURES["Relativity"], "align": "left"})
        for i, label in enumerate(rows):
            write_cells(sheet, HEADER_ROW + 1 + i, column, [label], bold)
            for k, line_number in enumerate(range(i * len(columns), (i + 1) * len(columns)), 1):
                source = xl_rowcol_to_cell(HEADER_ROW + 1 + line_number, start)
                value = table.figures.relativity.iloc[line_number]
                sheet.write_formula(HEADER_ROW + 1 + i, column + k, f"={source}", plain, value)
    return Placed(table, sheet.name, maps)


def key_cells(key: Key) -> tuple[object, object]:
    if key.kind == "band":
        low, high = (end if np.isfinite(end) else None for end in (key.low, key.high))
        return low, high
    if key.kind == "levels":
        return int(key.group), ", ".join(key.levels[:12]) + ", ..." * (len(key.levels) > 12)
    return MISSING_LEVEL if key.kind == "missing" else UNSEEN_LEVEL, None


def _label(key: Key) -> str:
    if key.kind == "band":
        return f"from {key.low:.15g}" if np.isfinite(key.low) else f"below {key.high:.15g}"
    return f"group {key.group}" if key.kind == "levels" else str(key_cells(key)[0])

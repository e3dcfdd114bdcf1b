"""A tariff as a workbook: its tables, and a sheet that prices one policy with live formulas."""

from dataclasses import dataclass
from textwrap import wrap

import numpy as np
from xlsxwriter import Workbook
from xlsxwriter.utility import xl_range_abs, xl_rowcol_to_cell
from xlsxwriter.worksheet import Worksheet

from fs_keras._atomic import PathLike
from fs_keras.export._plan import Key, Plan, PlanTable, ranges_in
from fs_keras.files.writing._workbooks import (
    HEADING,
    LINE_HEIGHT,
    new_workbook,
    sheet_name,
    write_cells,
)
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._values import MISSING_LEVEL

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
_EDITABLE = {"bg_color": "#fff8dc", "border": 1, "border_color": "#d9d2b6"}
_NOTES = (
    "A yearly price is the base rate times one relativity from each table. Edit shaded cells.",
    "A band holds its lower edge and not its upper one. A level that is not listed is unseen.",
    "An interval shows the noise in the cell's own claims, with the other tables held fixed.",
    "It leaves out their noise, the choice of the bands, and what the teacher's smoothing changes.",
)


def _write_base_rates(book: Workbook, plan: Plan) -> None:
    sheet, heading = book.add_worksheet(BASE_SHEET), book.add_format(HEADING)
    right = book.add_format(HEADING | {"align": "right"})
    sheet.set_column(0, 4, 22)
    write_cells(sheet, 0, 0, ["Part", "Base rate", "Unit"], heading)
    for row, (part, rate) in enumerate(plan.base_rates.items(), start=1):
        write_cells(sheet, row, 0, [part, None, "claims a year" if row == 1 else "cost per claim"])
        style = {"num_format": "0.000000" if row == 1 else "#,##0.00", "align": "left"}
        write_cells(sheet, row, 1, [rate], book.add_format(_EDITABLE | style))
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


def _write_table(book: Workbook, table: PlanTable) -> Placed:
    sheet = book.add_worksheet(sheet_name(f"{table.part[0].upper()} {table.name}", book))
    bold, heading = book.add_format({"bold": True}), book.add_format(HEADING)
    right = book.add_format(HEADING | {"align": "right"})
    styles = [book.add_format({"num_format": form}) for form in _FIGURES.values()]
    styles[0] = book.add_format(_EDITABLE | {"num_format": _FIGURES["Relativity"]})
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
        headings = ["From", "Below"] if is_number else ["Group", "Levels"]
        write_cells(sheet, HEADER_ROW, 2 * axis, headings, heading)
        sheet.set_column(2 * axis + 1, 2 * axis + 1, 11 if is_number else _LEVELS_WIDTH)
    write_cells(sheet, HEADER_ROW, start, _FIGURES, right)
    body = zip(table.lines, table.figures.to_numpy(), strict=True)
    for row, (line, figures) in enumerate(body, HEADER_ROW + 1):
        lines = 1
        for axis, key in enumerate(line):
            first, second = _key_cells(key)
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


def _key_cells(key: Key) -> tuple[object, object]:
    if key.kind == "band":
        low, high = (end if np.isfinite(end) else None for end in (key.low, key.high))
        return low, high
    if key.kind == "levels":
        return int(key.group), ", ".join(key.levels[:12]) + ", ..." * (len(key.levels) > 12)
    return MISSING_LEVEL if key.kind == "missing" else UNSEEN_LEVEL, None


def _label(key: Key) -> str:
    if key.kind == "band":
        return f"from {key.low:.15g}" if np.isfinite(key.low) else f"below {key.high:.15g}"
    return f"group {key.group}" if key.kind == "levels" else str(_key_cells(key)[0])


def write_workbook(plan: Plan, path: PathLike) -> None:
    """Write the tables, with live formulas that price one policy from them."""
    with new_workbook(path) as book:
        calculator = _Calculator(book, book.add_worksheet("Calculator"), plan)
        _write_base_rates(book, plan)
        calculator.write([_write_table(book, table) for table in plan.tables])
        for sheet in book.worksheets():
            sheet.hide_gridlines(2)


@dataclass(frozen=True)
class _Calculator:
    """The sheet that prices one policy."""

    book: Workbook
    sheet: Worksheet
    plan: Plan

    def write(self, placed: list[Placed]) -> None:
        self.sheet.set_column(0, 0, 30)
        self.sheet.set_column(1, 1, 28)
        self.sheet.set_column(2, 3, 3)
        self.sheet.set_column(4, 4, 34)
        self.sheet.set_column(5, 7, 15)
        title = self.book.add_format({"bold": True, "font_size": 14})
        write_cells(self.sheet, 0, 0, ["One policy for one year"], title)
        example = _example(self.plan)
        inputs = self._write_inputs(example, placed, 7)
        self._heading(2, 0, ["Result", "Value"])
        self._heading(2, 4, ["Table", "Relativity", "Group", "Second group"])
        row, prices = 3, []
        for position, (part, rate) in enumerate(self.plan.base_rates.items()):
            first = row
            source = f"'{BASE_SHEET}'!B{position + 2}"
            self._line(row, f"{part.capitalize()} base rate", source, rate, bold=True)
            for table in [p for p in placed if p.table.part == part]:
                rate *= self._write_lookup(row := row + 1, table, inputs, example)
            if (cell := inputs.get(fixed := self.plan.fixed.get(part, ""))) is not None:
                self._line(row := row + 1, fixed, f"IF(N({cell})>0,{cell},NA())", 1)
            cells = "*".join(xl_rowcol_to_cell(r, 5) for r in range(first, row + 1))
            prices.append((cells, rate))
            row += 2
        if len(prices) == 2:
            prices.append(("B4*B5", prices[0][1] * prices[1][1]))
        measures = zip(("count", "severity", "cost"), prices, strict=False)
        for row, (name, (formula, value)) in enumerate(measures, 3):
            style = {"bold": True, "num_format": "0.00000" if name == "count" else "#,##0.00"}
            write_cells(self.sheet, row, 0, [f"Expected {name}"])
            self.sheet.write_formula(row, 1, f"={formula}", self.book.add_format(style), value)
            self.book.define_name(f"expected_{name}", f"=Calculator!$B${row + 1}")

    def _write_inputs(
        self, example: dict[str, float | str], placed: list[Placed], top: int
    ) -> dict[str, str]:
        self._heading(top, 0, ["Feature", "Value"])
        cells = {}
        for row, (name, value) in enumerate(example.items(), top + 1):
            # As text, a code such as 007 keeps its zeros.
            as_text = {"num_format": "@"} if isinstance(value, str) else {}
            style = _EDITABLE | {"align": "right"} | as_text
            write_cells(self.sheet, row, 0, [name])
            write_cells(self.sheet, row, 1, [value], self.book.add_format(style))
            cells[name] = xl_rowcol_to_cell(row, 1, True, True)
            lists = [(p, axis) for p in placed for axis in p.maps if p.table.features[axis] == name]
            for table, axis in lists[:1]:
                levels = table.column(table.maps[axis], _level_count(table.table.keys[axis]))
                choice = {"validate": "list", "source": f"={levels}", "show_error": False}
                self.sheet.data_validation(row, 1, row, 1, choice)
        return cells

    def _write_lookup(
        self, row: int, placed: Placed, inputs: dict[str, str], example: dict[str, float | str]
    ) -> float:
        """Write one table's relativity, as the sum over its lines that match. Return its value."""
        table, matches, line = placed.table, [], 0
        for axis, (name, keys) in enumerate(zip(table.features, table.keys, strict=True)):
            cell, first, second = inputs[name], placed.column(2 * axis), placed.column(2 * axis + 1)
            position = next(k for k, key in enumerate(keys) if _holds(key, example[name]))
            line = line * len(keys) + position
            if axis not in placed.maps:
                above = f'(({first}="")+ISNUMBER({first})*({first}<={cell})>0)'
                below = f'(({second}="")+({cell}<{second})>0)'
                missing = f'({cell}="")*({first}="{MISSING_LEVEL}")'
                matches.append(f"(ISNUMBER({cell})*{above}*{below}+{missing})")
                continue
            start, count = placed.maps[axis], _level_count(keys)
            levels, groups = placed.column(start, count), placed.column(start + 1, count)
            spelled = typed = f'{cell}&""'
            for level, digit in (("True", 1), ("False", 0)):
                if any(level in key.levels for key in keys):
                    forms = f'{typed}="{level}",{typed}="{digit}",{typed}={level.upper()}()&""'
                    spelled = f'IF(OR({forms}),"{level}",{spelled})'
            text = f'IF({cell}="","{MISSING_LEVEL}",{spelled})'
            helper = xl_rowcol_to_cell(row, 6 + axis)
            found = f"SUMPRODUCT(EXACT({levels},{self._text_cell(cell, text)})*{groups})"
            group = _key_cells(keys[position])[0]
            formula = f'=IF({found}=0,"{UNSEEN_LEVEL}",{found})'
            self.sheet.write_formula(row, 6 + axis, formula, None, group)
            matches.append(f"({first}={helper})")
        total = f"SUMPRODUCT({'*'.join(matches)}*{placed.column(2 * len(table.features))})"
        value = float(table.figures.relativity.iloc[line])
        # Exactly one line must match: a word among numbers, or a hole between bands, gives #N/A.
        self._line(row, table.name, f"IF(SUMPRODUCT(1*{'*'.join(matches)})=1,{total},NA())", value)
        return value

    def _text_cell(self, cell: str, formula: str) -> str:
        """Spell an input as levels are spelled, in a hidden cell beside it."""
        beside = cell.replace("$B$", "$C$")
        hidden = self.book.add_format({"num_format": ";;;"})
        self.sheet.write_formula(beside, f"={formula}", hidden, "")
        return beside

    def _line(self, row: int, label: str, formula: str, value: float, bold: bool = False) -> None:
        write_cells(self.sheet, row, 4, [label], self.book.add_format({"bold": bold}))
        style = self.book.add_format({"num_format": "#,##0.0000", "bold": bold})
        self.sheet.write_formula(row, 5, f"={formula}", style, value)

    def _heading(self, row: int, column: int, labels: list[str]) -> None:
        write_cells(self.sheet, row, column, labels[:1], self.book.add_format(HEADING))
        right = self.book.add_format(HEADING | {"align": "right"})
        write_cells(self.sheet, row, column + 1, labels[1:], right)


def _example(plan: Plan) -> dict[str, float | str]:
    """Return each number's median and each factor's first level."""
    medians = {name: setting.value for name, setting in ranges_in(plan.settings).items()}
    example: dict[str, float | str] = {
        name: keys[0].levels[0] if keys[0].levels else medians.get(name) or 0.0
        for name, keys in plan.keys.items()
    }
    return example | dict.fromkeys(plan.fixed.values(), 1.0)


def _holds(key: Key, value: float | str) -> bool:
    if isinstance(value, str):
        return value in key.levels or key.kind == "unseen"
    return key.kind == "band" and bool(band_of(np.array(value), np.array(key[1:3])) == 1)


def _level_count(keys: list[Key]) -> int:
    return sum(len(key.levels) for key in keys)

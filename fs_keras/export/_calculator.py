"""A tariff as a workbook, whose first sheet prices one policy with live formulas."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell

from fs_keras._atomic import PathLike
from fs_keras.export._plan import Key, Plan
from fs_keras.files.writing._workbooks import HEADING, new_workbook, write_cells
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._values import MISSING_LEVEL

if TYPE_CHECKING:
    from xlsxwriter import Workbook
    from xlsxwriter.worksheet import Worksheet

from fs_keras.export._sheets import (
    BASE_SHEET,
    EDITABLE,
    Placed,
    key_cells,
    write_base_rates,
    write_table,
)


def write_workbook(plan: Plan, path: PathLike) -> None:
    """Write the tables, with live formulas that price one policy from them."""
    with new_workbook(path) as book:
        calculator = _Calculator(book, book.add_worksheet("Calculator"), plan)
        write_base_rates(book, plan)
        calculator.write([write_table(book, table) for table in plan.tables])
        for sheet in book.worksheets():
            sheet.hide_gridlines(2)


@dataclass(frozen=True)
class _Calculator:
    """The sheet that prices one policy."""

    book: "Workbook"
    sheet: "Worksheet"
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
            self._line(
                row,
                f"{part.capitalize()} base rate",
                f"'{BASE_SHEET}'!B{position + 2}",
                rate,
                bold=True,
            )
            for table in [p for p in placed if p.table.part == part]:
                rate *= self._write_lookup(row := row + 1, table, inputs, example)
            if (cell := inputs.get(fixed := self.plan.fixed.get(part, ""))) is not None:
                self._line(row := row + 1, fixed, f"IF(N({cell})>0,{cell},NA())", 1)
            cells = "*".join(xl_rowcol_to_cell(r, 5) for r in range(first, row + 1))
            prices.append((cells, rate))
            row += 2
        if len(prices) == 2:
            prices.append(("B4*B5", prices[0][1] * prices[1][1]))
        for row, (name, (formula, value)) in enumerate(
            zip(("count", "severity", "cost"), prices, strict=False), 3
        ):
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
            style = (
                EDITABLE
                | {"align": "right"}
                | ({"num_format": "@"} if isinstance(value, str) else {})
            )
            write_cells(self.sheet, row, 0, [name])
            write_cells(self.sheet, row, 1, [value], self.book.add_format(style))
            cells[name] = xl_rowcol_to_cell(row, 1, True, True)
            for table, axis in (
                (p, a) for p in placed for a in p.maps if p.table.features[a] == name
            ):
                levels = table.column(table.maps[axis], _level_count(table.table.keys[axis]))
                choice = {"validate": "list", "source": f"={levels}", "show_error": False}
                self.sheet.data_validation(row, 1, row, 1, choice)
                break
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
                matches.append(
                    f'(ISNUMBER({cell})*{above}*{below}+({cell}="")*({first}="{MISSING_LEVEL}"))'
                )
                continue
            levels, groups = (
                placed.column(placed.maps[axis] + k, _level_count(keys)) for k in (0, 1)
            )
            spelled = f'{cell}&""'
            for level, digit in (("True", 1), ("False", 0)):
                if any(level in key.levels for key in keys):
                    forms = (
                        f'{cell}&""="{level}",{cell}&""="{digit}",{cell}&""={level.upper()}()&""'
                    )
                    spelled = f'IF(OR({forms}),"{level}",{spelled})'
            text = f'IF({cell}="","{MISSING_LEVEL}",{spelled})'
            helper = xl_rowcol_to_cell(row, 6 + axis)
            found = f"SUMPRODUCT(EXACT({levels},{self._text_cell(cell, text)})*{groups})"
            group = key_cells(keys[position])[0]
            self.sheet.write_formula(
                row, 6 + axis, f'=IF({found}=0,"{UNSEEN_LEVEL}",{found})', None, group
            )
            matches.append(f"({first}={helper})")
        total = f"SUMPRODUCT({'*'.join(matches)}*{placed.column(2 * len(table.features))})"
        value = float(table.figures.relativity.iloc[line])
        # Exactly one line must match: a word among numbers, or a hole between bands, gives #N/A.
        self._line(row, table.name, f"IF(SUMPRODUCT(1*{'*'.join(matches)})=1,{total},NA())", value)
        return value

    def _text_cell(self, cell: str, formula: str) -> str:
        """Spell an input as levels are spelled, in a hidden cell beside it."""
        beside = cell.replace("$B$", "$C$")
        self.sheet.write_formula(
            beside, f"={formula}", self.book.add_format({"num_format": ";;;"}), ""
        )
        return beside

    def _line(self, row: int, label: str, formula: str, value: float, bold: bool = False) -> None:
        write_cells(self.sheet, row, 4, [label], self.book.add_format({"bold": bold}))
        style = self.book.add_format({"num_format": "#,##0.0000", "bold": bold})
        self.sheet.write_formula(row, 5, f"={formula}", style, value)

    def _heading(self, row: int, column: int, labels: list[str]) -> None:
        write_cells(self.sheet, row, column, labels[:1], self.book.add_format(HEADING))
        write_cells(
            self.sheet,
            row,
            column + 1,
            labels[1:],
            self.book.add_format(HEADING | {"align": "right"}),
        )


def _example(plan: Plan) -> dict[str, float | str]:
    """Return each number's median and each factor's first level."""
    medians = {
        setting.text: setting.value for setting in plan.settings if setting.name.startswith("range")
    }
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

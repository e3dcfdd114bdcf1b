"""The sheet of a tariff's workbook that prices one policy with live formulas."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell
from xlsxwriter.worksheet import Worksheet

from fs_keras.export import _workbook_layout as layout
from fs_keras.export._plan import Key, Plan
from fs_keras.export._settings import BASE_SHEET, qualified, unqualified
from fs_keras.export._workbook_guide import GUIDE_SHEET
from fs_keras.export._workbook_layout import EDITABLE, Placed
from fs_keras.files.writing._workbooks import HEADING, write_cells
from fs_keras.models.pricing._pricing import shared_measures
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._perils import BLANK, NO, YES
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._units import one_unit
from fs_keras.portfolio._values import MISSING_LEVEL

_INSTRUCTION = (
    f"Type a policy's details in the shaded cells. The sheet '{GUIDE_SHEET}' explains the workbook."
)
Policy = dict[str, float | str]
Result = tuple[str, float]  # a formula, and its value for the example


@dataclass(frozen=True)
class Calculator:
    """Writes the sheet. Only its inputs are unlocked, since all else comes from the tables."""

    book: Workbook
    sheet: Worksheet
    plans: list[Plan]

    def write(self, placed: list[Placed], held: dict[str, str]) -> None:
        """`held` has the address of each control's value."""
        for first, last, width in ((0, 0, 30), (1, 1, 28), (2, 3, 3), (4, 4, 38), (5, 7, 15)):
            self.sheet.set_column(first, last, width)
        self.sheet.protect(options={"format_columns": True})
        title = self.book.add_format({"bold": True, "font_size": 14})
        subject = f"policy for one {one_unit(self.plans[0].exposure_unit)}"
        subject = "claim" if self.plans[0].measures == ["severity"] else subject
        write_cells(self.sheet, 0, 0, [f"The price of one {subject}"], title)
        write_cells(self.sheet, 1, 0, [_INSTRUCTION])
        example = _example(self.plans, held)
        inputs = self._write_inputs(example, placed, held)
        self._heading(2, 0, ["Result", "Value"])
        self._heading(2, 4, ["Table", "Relativity", "Group", "Second group"])
        row, by_peril = 3, {}
        for plan in self.plans:
            # A control may be held at another value in each peril.
            names = {n: qualified(plan.peril, n) for n in plan.controls if n not in held}
            cells = inputs | {name: inputs[label] for name, label in names.items()}
            values = example | {name: example[label] for name, label in names.items()}
            tables = [p for p in placed if p.table.peril == plan.peril]
            row, by_peril[plan.peril] = self._write_plan(row, plan, tables, cells, values)
        results = by_peril.get("") or self._write_perils(by_peril)
        for row, (name, result) in enumerate(results.items(), 3):
            write_cells(self.sheet, row, 0, [f"Expected {name}"])
            self._result(row, 1, *result)
            self.book.define_name(f"expected_{name}", f"={layout.CALCULATOR_SHEET}!$B${row + 1}")

    def _write_plan(
        self, row: int, plan: Plan, placed: list[Placed], inputs: dict[str, str], example: Policy
    ) -> tuple[int, dict[str, Result]]:
        """Write one tariff's lines from this row. Return the next free row, and its prices."""
        base_rates = [(other.peril, part) for other in self.plans for part in other.base_rates]
        prices, cover = [], None
        for part, rate in plan.base_rates.items():
            first, source = row, f"'{BASE_SHEET}'!B{base_rates.index((plan.peril, part)) + 2}"
            self._line(row, layout.base_label(plan.peril, part), source, rate, bold=True)
            for table in [p for p in placed if p.table.part == part]:
                rate *= self._write_lookup(row := row + 1, table, inputs, example, plan.unknown)
            if (cell := inputs.get(fixed := plan.fixed.get(part, ""))) is not None:
                self._line(row := row + 1, fixed, f"IF(N({cell})>0,{cell},NA())", 1)
            prices.append(("*".join(xl_rowcol_to_cell(r, 5) for r in range(first, row + 1)), rate))
            if plan.cover is not None and cover is None:
                label = plan.cover + layout.COVER * (plan.cover == fixed)
                self._line(row := row + 1, label, _cover_formula(inputs[plan.cover]), 1)
                cover = xl_rowcol_to_cell(row, 5)
            row += 2
        if len(prices) == 2:
            product = f"{prices[0][0]}*{prices[1][0]}" if plan.peril else "B4*B5"
            prices.append((product, prices[0][1] * prices[1][1]))
        prices = [(f"IF({cover}=0,0,{formula})" if cover else formula, x) for formula, x in prices]
        return row, dict(zip(plan.measures, prices, strict=True))

    def _write_perils(self, results: dict[str, dict[str, Result]]) -> dict[str, Result]:
        """Write each peril's count and cost, and return the totals."""
        left, measures = layout.PERIL_COLUMN, shared_measures(plan.measures for plan in self.plans)
        added, totals = [name for name in measures if name != "severity"], {}
        self.sheet.set_column(left - 1, left - 1, 3)
        self.sheet.set_column(left, left + 2, 18)
        self._heading(2, left, ["Peril", *(f"Expected {name}" for name in added)])
        for column, name in enumerate(added, left + 1):
            for row, (peril, prices) in enumerate(results.items(), 3):
                write_cells(self.sheet, row, left, [peril])
                self._result(row, column, *prices[name])
            cells = "+".join(xl_rowcol_to_cell(3 + k, column) for k in range(len(results)))
            totals[name] = cells, sum(prices[name][1] for prices in results.values())
        if "severity" in measures:
            totals["severity"] = "IF(B4=0,0,B6/B4)", totals["cost"][1] / totals["count"][1]
        return {name: totals[name] for name in measures}

    def _result(self, row: int, column: int, formula: str, value: float) -> None:
        style = {"bold": column == 1, "num_format": layout.number_format(value, 4)}
        self.sheet.write_formula(row, column, f"={formula}", self.book.add_format(style), value)

    def _write_inputs(
        self, example: Policy, placed: list[Placed], held: dict[str, str]
    ) -> dict[str, str]:
        self._heading(layout.INPUT_ROW, 0, ["Feature", "Value"])
        cells, features = {}, {n: f for plan in self.plans for n, f in plan.features.items()}
        for row, (name, value) in enumerate(example.items(), layout.INPUT_ROW + 1):
            cells[name] = xl_rowcol_to_cell(row, 1, True, True)
            write_cells(self.sheet, row, 0, [name + layout.HELD * (name in held)])
            if isinstance(
                feature := features.get(unqualified(name)[1] if name in held else name), Factor
            ):
                self._write_spelling(row, feature, str(value))
            if name in held:
                right = self.book.add_format({"align": "right"})
                shown = layout.printable(value) if isinstance(value, str) else value
                self.sheet.write_formula(row, 1, f"={held[name]}", right, shown)
                continue
            # As text, a code such as 007 keeps its zeros.
            as_text = {"num_format": "@"} if isinstance(value, str) else {}
            style = self.book.add_format(EDITABLE | {"align": "right", "locked": False} | as_text)
            write_cells(self.sheet, row, 1, [layout.EMPTY_LEVEL if value == "" else value], style)
            lists = [
                p.level_list(k) for p in placed for k in p.lists if p.table.features[k] == name
            ]
            if name in [plan.cover for plan in self.plans] and isinstance(value, str):
                self.sheet.data_validation(
                    row, 1, row, 1, {"validate": "list", "source": ["yes", "no"]}
                )
            for levels, _ in lists[:1]:
                choice = {"validate": "list", "source": f"={levels}", "error_type": "warning"}
                choice["error_message"] = "This level is not in the tables, so it counts as unseen."
                self.sheet.data_validation(row, 1, row, 1, choice)
        return cells

    def _write_spelling(self, row: int, factor: Factor, value: str) -> None:
        """Spell an input as the levels are spelled, in a hidden cell beside it."""
        spelled = typed = f'{xl_rowcol_to_cell(row, 1)}&""'
        for level, digit in (("True", 1), ("False", 0)):
            if level in factor.levels and factor.numbers:
                forms = f'{typed}="{level}",{typed}="{digit}",{typed}={level.upper()}()&""'
                spelled = f'IF(OR({forms}),"{level}",{spelled})'
        formula = f'=IF({typed}="","{MISSING_LEVEL}",{spelled})'
        hidden = self.book.add_format({"num_format": ";;;"})
        self.sheet.write_formula(row, 2, formula, hidden, layout.summary([value], None))

    def _write_lookup(
        self, row: int, placed: Placed, inputs: dict[str, str], example: Policy, unknown: str
    ) -> float:
        """Write one table's relativity, as the sum over its lines that match. Return its value."""
        table, line = placed.table, 0
        relativities = placed.column(2 * len(table.features))
        matches = [f"ISNUMBER({relativities})"]
        for axis, (name, keys) in enumerate(zip(table.features, table.keys, strict=True)):
            cell, first, second = inputs[name], placed.column(2 * axis), placed.column(2 * axis + 1)
            position = next(k for k, key in enumerate(keys) if _holds(key, example[name]))
            line = line * len(keys) + position
            if axis not in placed.lists:
                above = f'(({first}="")+ISNUMBER({first})*({first}<={cell})>0)'
                below = f'(({second}="")+({cell}<{second})>0)'
                missing = f'({cell}="")*({first}="{MISSING_LEVEL}")'
                matches.append(f"(ISNUMBER({cell})*{above}*{below}+{missing})")
                continue
            levels, groups = placed.level_list(axis)
            is_level = f"EXACT({levels},{cell.replace('$B$', '$C$')})"
            count = f"SUMPRODUCT(1*{is_level})"
            found = f"INDEX({groups},SUMPRODUCT({is_level}*ROW({levels}))-ROW(INDEX({levels},1))+1)"
            unseen = f'"{UNSEEN_LEVEL}"' if unknown == "warn" else "NA()"
            formula = f"=IF({count}=0,{unseen},IF({count}=1,{found},NA()))"
            group = layout.key_cells(keys[position])[0]
            self.sheet.write_formula(row, 6 + axis, formula, None, group)
            matches.append(f"({first}={xl_rowcol_to_cell(row, 6 + axis)})")
        match, value = "*".join(matches), float(table.figures.relativity.iloc[line])
        # Exactly one line must match: a word among numbers, or a hole between bands, gives #N/A.
        formula = f"IF(SUMPRODUCT({match})=1,SUMPRODUCT({match},{relativities}),NA())"
        self._line(row, table.name, formula, value)
        return value

    def _line(self, row: int, label: str, formula: str, value: float, bold: bool = False) -> None:
        write_cells(self.sheet, row, 4, [label], self.book.add_format({"bold": bold}))
        style = self.book.add_format(
            {
                "num_format": layout.number_format(min(value, 1), 5) if bold else "0.0000",
                "bold": bold,
            }
        )
        self.sheet.write_formula(row, 5, f"={formula}", style, value)

    def _heading(self, row: int, column: int, labels: list[str]) -> None:
        write_cells(self.sheet, row, column, labels[:1], self.book.add_format(HEADING))
        right = self.book.add_format(HEADING | {"align": "right"})
        write_cells(self.sheet, row, column + 1, labels[1:], right)


def _example(plans: list[Plan], held: Collection[str]) -> Policy:
    """Return every cover, each number's median, each factor's first level, and the controls."""
    example: Policy = {plan.cover: "yes" for plan in plans if plan.cover}
    for plan in plans:
        for f in (plan.features[name] for name in plan.keys):
            example.setdefault(f.name, f.levels[0] if isinstance(f, Factor) else f.median)
    example |= {name: 1.0 for plan in plans for name in plan.fixed.values()}
    return example | {
        name if name in held else qualified(plan.peril, name): value
        for plan in plans
        for name, value in plan.controls.items()
    }


def _cover_formula(cell: str) -> str:
    text = f'LOWER(TRIM({cell}&""))'
    is_yes, is_no = (
        ",".join(f'{text}="{word}"' for word in words) for words in (YES, (*NO, *BLANK))
    )
    by_number = f"IF(IFERROR(VALUE({text}),-1)>=0,SIGN(VALUE({text})),NA())"
    return f"IF(OR({is_yes}),1,IF(OR({is_no}),0,{by_number}))"


def _holds(key: Key, value: float | str) -> bool:
    if isinstance(value, str):
        return value in key.levels or key.kind == "unseen"
    return key.kind == "band" and bool(band_of(np.array(value), np.array(key[1:3])) == 1)

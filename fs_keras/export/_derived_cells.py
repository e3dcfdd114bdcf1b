"""Checking the cells of a workbook that only show others, since typing over one changes no price.

Such a cell is blank where a program saved the workbook without recalculating it.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from math import isclose, nan, prod

from fs_keras._common import listed
from fs_keras._warnings import warn
from fs_keras.export import _workbook_layout as layout
from fs_keras.export._lines import Cell, Contents
from fs_keras.export._settings import FIXED_SETTINGS, qualified, unqualified

Sheet = list[list[Cell]]
_ERROR = re.compile(r"#[A-Z/0]+[!?]?|Err:\d+")

_LINK = r"('([^']|'')+'!|[\w.]+!)?(\$?[A-Z]+\$?\d+|#REF!)"
# The forms of our formulas. Another may agree for the policy on the screen, and for no other.
_GRID_FORMULA = re.compile(rf"={_LINK}")
_RESULT_FORMULA = re.compile(rf"={_LINK}(\*{_LINK})*")
_SUM_FORMULA = re.compile(rf"=(IF\({_LINK}=0,0,)?{_LINK}([*+/]{_LINK})*\)?")
_LINE_FORMULA = re.compile(rf"={_LINK}|=IF\((SUMPRODUCT|N|OR)\(.*NA\(\)\)+", re.DOTALL)
_SPELLING_FORMULA = re.compile(r'=IF\(\$?B\$?\d+&""="",.*\)', re.DOTALL)


def check_summary(contents: Contents, cell: Cell, levels: Sequence[str]) -> None:
    """Check a cell in the column "Levels" against the levels of its group."""
    shown, due = (_squeezed(text) for text in (cell.text, layout.summary(levels, None)))
    is_cut = shown.endswith("...") and due.startswith(shown[:-3])
    if _is_filled(cell) and shown and shown != due and not is_cut:
        _object(contents, cell, "To move a level, edit the column 'In group'.")


def check_grid(contents: Contents, grid: Sheet, lines: Sheet) -> None:
    """Check a two-way table's grid. Each of the `lines` is two keys and a relativity."""
    if len(lines[0]) != 3 or not grid[0]:
        return
    remedy = "Edit the table to its left."
    values = {tuple(map(_label, keys)): cell.optional() for *keys, cell in lines}
    is_calculated = any(cell.text for row in grid[1:] for cell in row[1:])
    for axis, labels in enumerate(([row[0] for row in grid[1:]], grid[0][1:])):
        for label in labels if contents.has_format else ():
            is_known = is_calculated and _label(label) in {keys[axis] for keys in values}
            if _is_filled(label) and not is_known:
                _object(contents, label, remedy)
    for label, *cells in grid[1:]:
        for heading, cell in zip(grid[0][1:], cells, strict=True):
            # Labels are plain text in release 0.2.0, and are lost where their line was deleted.
            is_labelled = contents.has_format and not any(map(_is_error, (label, heading)))
            in_table = values.get((_label(label), _label(heading)), nan)
            due = [in_table] if is_labelled else values.values()
            is_wrong = _is_filled(cell) and not _is_among(cell, due)
            if is_wrong or _is_foreign(contents, cell, _GRID_FORMULA):
                _object(contents, cell, remedy)


def check_calculator(contents: Contents, rows: Sheet) -> None:
    """Check that the calculator multiplies the tables that were read, and nothing else."""
    due: dict[str, dict[str, list[float] | None]] = {}
    for peril, inner in contents.by_peril().items():
        for part, rate in inner.base_rates.items():
            is_first = part == next(iter(inner.base_rates))
            names = [FIXED_SETTINGS[part], *["cover column"] * is_first]
            columns = [line.text.text for line in inner.settings if line.name.text in names]
            columns[1:] = [name + layout.COVER * (name == columns[0]) for name in columns[1:]]
            due[qualified(peril, part)] = {
                layout.base_label(peril, part): [rate.number()],
                **dict.fromkeys(columns),
            }
    for (part, *names), table in contents.tables.items():
        due.setdefault(part, {})[" × ".join(names)] = [n.figures[0].optional() for n in table]
    found = _calculator_lines(rows)
    if not found:
        return
    ours = Counter((part, name) for part in due for name in due[part])
    theirs = Counter((part, row[4].text) for part in found for row in found[part])
    if differing := [name for _, name in (ours - theirs) + (theirs - ours)]:
        warn(
            f"The sheet '{layout.CALCULATOR_SHEET}' and the other sheets differ over "
            f"{listed(differing)}. The other sheets were read. To get a calculator that agrees "
            "with them, export the tariff again."
        )
    remedy = "Edit the sheet that it comes from."
    has_perils = any(unqualified(part)[0] for part in found)
    form = _SUM_FORMULA if has_perils else _RESULT_FORMULA
    forms = [(row[1], form) for row in rows[3:6] if row[0].text.startswith("Expected")]
    forms += [
        (cell, form)
        for row in rows[3:]
        for cell in row[layout.PERIL_COLUMN + 1 :][:2]
        if has_perils
    ]
    forms += [(cell, _LINE_FORMULA) for part in found.values() for row in part for cell in row[5:8]]
    forms += [(row[2], _SPELLING_FORMULA) for row in rows[layout.INPUT_ROW + 1 :]]
    is_live = contents.has_format and any(cell.formula for cell, _ in forms)
    for cell, form in forms:
        if _is_foreign(contents, cell, form) or (is_live and cell.text and not cell.formula):
            _object(contents, cell, remedy)
    formulas = [rows[3][1], *(row[5] for lines in found.values() for row in lines)]
    is_calculated = sum(cell.text != "" for cell in formulas) > len(formulas) / 2
    for part, lines in found.items():
        for row in lines:
            values = due.get(part, {}).get(row[4].text)
            for cell in filter(_is_filled, row[5:8]):
                if not is_calculated or (cell is row[5] and values and not _is_among(cell, values)):
                    _object(contents, cell, remedy)
    results = [prod(row[5].optional() for row in lines) for lines in found.values()]
    for row, result in zip(rows[3:6], [*results, prod(results)], strict=False):
        is_result = row[0].text.startswith("Expected") and _is_filled(row[1]) and not has_perils
        if is_result and not _is_among(row[1], [result]):
            _object(contents, row[1], remedy)
    held = {
        qualified(named[0], line.text.text) + layout.HELD: line.value
        for line in contents.settings
        if (named := unqualified(line.name.text))[1] == "control"
    }
    for label, cell, *_ in (row for row in rows if row[0].text in held and _is_filled(row[1])):
        value = held[label.text]
        if _squeezed(cell.text) != _squeezed(value.text) and not _is_among(
            cell, [value.optional()]
        ):
            _object(contents, cell, f"Edit {value.place}.")


def _calculator_lines(rows: Sheet) -> dict[str, Sheet]:
    """Return each part's lines, of which the first is its base rate."""
    parts: dict[str, Sheet] = {}
    is_laid_out = len(rows) > 3 and [cell.text for cell in rows[2][4:6]] == ["Table", "Relativity"]
    for row in rows[3:] if is_laid_out else ():
        if first := re.fullmatch("(.*: )?(Frequency|Severity|Cost) base rate", row[4].text):
            parts[(first[1] or "") + first[2].lower()] = []
        if parts and row[4].text:
            [*parts.values()][-1].append(row)
    return parts


def _object(contents: Contents, cell: Cell, remedy: str) -> None:
    shown = cell.formula if 0 < len(cell.formula) < 60 else cell.text
    message = (
        f"{cell.place} only shows other cells, so '{shown}' there sets no price. "
        f"{remedy} Then restore this cell, or clear it."
    )
    if contents.has_format:
        raise ValueError(message)
    warn(message, key=cell.place.partition(" of ")[2])  # release 0.2.0 read such a file


def _label(cell: Cell) -> str:
    """A formula's result and a plain cell are saved with different numbers of digits."""
    return (
        f"{cell.value:.14g}" if isinstance(cell.value, int | float) else cell.text or layout.LOWEST
    )


def _is_foreign(contents: Contents, cell: Cell, form: re.Pattern[str]) -> bool:
    return contents.has_format and bool(cell.formula) and not form.fullmatch(cell.formula)


def _is_error(cell: Cell) -> bool:
    return bool(_ERROR.fullmatch(cell.text))


def _is_filled(cell: Cell) -> bool:
    return bool(cell.text) and not _is_error(cell)


def _is_among(cell: Cell, values: Iterable[float]) -> bool:
    return any(isclose(cell.optional(), value, rel_tol=1e-11) for value in values)


def _squeezed(text: str) -> str:
    return "".join(layout.printable(text).casefold().split())

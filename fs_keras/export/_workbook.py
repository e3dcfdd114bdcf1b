"""A tariff as a workbook: its base rates, its settings, and a sheet for each table."""

from textwrap import wrap

from xlsxwriter import Workbook
from xlsxwriter.utility import xl_rowcol_to_cell
from xlsxwriter.worksheet import Worksheet

from fs_keras._atomic import PathLike
from fs_keras.export import _workbook_layout as layout
from fs_keras.export._calculator import Calculator
from fs_keras.export._plan import Key, Plan, PlanTable, all_settings
from fs_keras.export._settings import BASE_SHEET, KINDS, Setting, qualified, unqualified
from fs_keras.export._workbook_guide import GUIDE_SHEET, write_guide
from fs_keras.export._workbook_layout import EDITABLE, FIGURE_FORMATS, HEADER_ROW, Placed
from fs_keras.files.writing._workbooks import (
    HEADING,
    LINE_HEIGHT,
    new_workbook,
    sheet_name,
    write_cells,
)

_LEVELS_WIDTH = 42
_NOTES = (
    "The price is exactly the base rate times one relativity from each table.",
    "You may edit the shaded cells, here and in the tables.",
    f"The sheet '{GUIDE_SHEET}' explains how to read the tables.",
    "The settings below record how the tariff treats a policy's data.",
)
_CONTROL_NOTE = f"This is a control variable. Every price uses the value set in '{BASE_SHEET}'."


def write_workbook(plans: list[Plan], path: PathLike) -> None:
    """Write the tables, with live formulas that price one policy from them."""
    by_sheet: dict[str, list[Setting]] = {}
    for peril, setting in all_settings(plans):
        named = setting._replace(name=qualified(peril, setting.name))
        by_sheet.setdefault(KINDS[setting.name].sheet, []).append(named)
    by_sheet[BASE_SHEET][-1:-1] = [Setting("sheet", n) for n in by_sheet if n != BASE_SHEET]
    with new_workbook(path) as book:
        calculator, base = map(book.add_worksheet, (layout.CALCULATOR_SHEET, BASE_SHEET))
        top = _write_base_rates(book, base, plans)
        held = _write_settings(book, base, by_sheet.pop(BASE_SHEET), top)
        write_guide(book, any("current" in t.figures for plan in plans for t in plan.tables))
        placed = [_write_table(book, table) for plan in plans for table in plan.tables]
        for name, settings in by_sheet.items():
            _write_settings(book, book.add_worksheet(name), settings, 0)
        Calculator(book, calculator, plans).write(placed, held)
        for sheet in book.worksheets():
            sheet.hide_gridlines(2)


def _write_base_rates(book: Workbook, sheet: Worksheet, plans: list[Plan]) -> int:
    """Return the row at which the settings can start."""
    write_cells(sheet, 0, 0, layout.BASE_HEADINGS, book.add_format(HEADING))
    rates = [(plan, *item) for plan in plans for item in plan.base_rates.items()]
    for row, (plan, part, rate) in enumerate(rates, start=1):
        write_cells(
            sheet,
            row,
            0,
            [qualified(plan.peril, part), None, layout.units(plan.exposure_unit)[part]],
        )
        write_cells(
            sheet,
            row,
            1,
            [rate],
            book.add_format(
                EDITABLE | {"num_format": layout.number_format(rate, 6), "align": "left"}
            ),
        )
    for row, note in enumerate(_NOTES, start=max(len(rates), 2) + 2):
        write_cells(sheet, row, 0, [note])
    return row + 2


def _write_settings(
    book: Workbook, sheet: Worksheet, settings: list[Setting], top: int
) -> dict[str, str]:
    """Return the address of each control's held value."""
    sheet.set_column(0, 1, max(24, *(len(setting.name) for setting in settings)))
    sheet.set_column(2, 4, 16)
    sheet.set_column(5, 5, 90)
    write_cells(sheet, top, 0, [*layout.SETTING_HEADINGS, "Meaning"], book.add_format(HEADING))
    left, held = book.add_format({"align": "left"}), {}
    for row, setting in enumerate(settings, top + 1):
        write_cells(sheet, row, 0, setting, left)
        if row == top + 1 or settings[row - top - 2].name != setting.name:
            write_cells(sheet, row, 5, [KINDS[unqualified(setting.name)[1]].meaning])
        if (named := unqualified(setting.name))[1] == "control":
            as_text = {"num_format": "@"} if isinstance(setting.value, str) else {}
            style = book.add_format(EDITABLE | {"align": "left"} | as_text)
            write_cells(sheet, row, 2, [setting.value], style)
            held[qualified(named[0], setting.text)] = (
                f"'{sheet.name}'!{xl_rowcol_to_cell(row, 2, True, True)}"
            )
    return held


def _write_table(book: Workbook, table: PlanTable) -> Placed:
    title = f"{table.peril[:10]} {table.part[0].upper()} {table.name}".lstrip()
    sheet = book.add_worksheet(sheet_name(title, book))
    bold, heading = book.add_format({"bold": True}), book.add_format(HEADING)
    is_revised = "current" in table.figures
    formats = {"Relativity": ""} | (layout.REVISION_FORMATS if is_revised else {}) | FIGURE_FORMATS
    styles = [book.add_format({"num_format": form}) for form in formats.values()]
    styles[0] = book.add_format(EDITABLE | {"num_format": FIGURE_FORMATS["Relativity"]})
    keyed, start = book.add_format({"align": "left", "valign": "top"}), 2 * len(table.features)
    edge = book.add_format(EDITABLE | {"align": "left", "valign": "top"})
    wrapped = book.add_format({"text_wrap": True, "valign": "top"})
    write_cells(
        sheet, 0, 0, [qualified(table.peril, table.heading), f"{layout.TITLE} {table.name}"], bold
    )
    sheet.set_column(0, start + len(formats), 11)
    if table.peril:
        sheet.set_column(0, 0, len(table.peril) + 13)
    sheet.set_row(HEADER_ROW, 2 * LINE_HEIGHT)
    sheet.freeze_panes(HEADER_ROW + 1, 0)
    sheet.repeat_rows(HEADER_ROW - 1, HEADER_ROW)

    placed, column = Placed(table, sheet.name, {}), start + len(formats) + 1
    for axis, (name, keys) in enumerate(zip(table.features, table.keys, strict=True)):
        is_number = keys[-1].kind == "missing"
        write_cells(sheet, HEADER_ROW - 1, 2 * axis, [name], bold)
        headings = ["From", "Below"] if is_number else ["Group", "Levels"]
        write_cells(sheet, HEADER_ROW, 2 * axis, headings, heading)
        sheet.set_column(2 * axis + 1, 2 * axis + 1, 11 if is_number else _LEVELS_WIDTH)
        if not is_number:
            _write_levels(book, sheet, name, keys, column)
            placed.lists[axis], column = column, column + 3
    if table.is_control:
        write_cells(sheet, 1, 0, [_CONTROL_NOTE])
        sheet.set_column(0, 0, 18)
    right = book.add_format(HEADING | {"align": "right"})
    write_cells(sheet, HEADER_ROW, start, formats, right)
    if is_revised:
        write_cells(
            sheet,
            HEADER_ROW - 1,
            start,
            ["Proposed"],
            book.add_format({"bold": True, "align": "right"}),
        )
    body = zip(table.lines, table.figures.to_numpy(), strict=True)
    for row, (line, figures) in enumerate(body, HEADER_ROW + 1):
        summaries = [layout.summary(key.levels) for key in line]
        for axis, key in enumerate(line):
            style = edge if key.kind == "band" else keyed
            write_cells(sheet, row, 2 * axis, layout.key_cells(key), style)
            if key.levels:
                formula = _summary_formula(placed, axis, xl_rowcol_to_cell(row, 2 * axis))
                # The mark keeps a level such as 01 from being stored as a number.
                shown, at = summaries[axis] + "\u200b", (row, 2 * axis + 1)
                sheet.write_array_formula(*at, *at, formula, wrapped, shown)
        sheet.set_row(
            row, LINE_HEIGHT * max(len(wrap(s, _LEVELS_WIDTH - 4)) or 1 for s in summaries)
        )
        for position, (value, style) in enumerate(zip(figures, styles, strict=True), start):
            write_cells(sheet, row, position, [value], style)
    if len(table.features) == 2:
        _write_grid(book, sheet, table, column)
    return placed


def _write_levels(
    book: Workbook, sheet: Worksheet, name: str, keys: list[Key], column: int
) -> None:
    write_cells(sheet, HEADER_ROW - 1, column, [name], book.add_format({"bold": True}))
    write_cells(sheet, HEADER_ROW, column, ["Level", "In group"], book.add_format(HEADING))
    # As text, a code such as 007 keeps its zeros when it is typed.
    text, group = book.add_format({"num_format": "@"}), book.add_format(EDITABLE)
    sheet.set_column(column, column, 18, text)
    listed = [(level, int(key.group)) for key in keys for level in key.levels]
    for row, (level, number) in enumerate(listed, HEADER_ROW + 1):
        write_cells(sheet, row, column, [level or layout.EMPTY_LEVEL], text)
        write_cells(sheet, row, column + 1, [number], group)


def _summary_formula(placed: Placed, axis: int, group: str) -> str:
    levels, groups, most = *placed.level_list(axis), layout.SUMMARY_LENGTH
    joined = f'_xlfn.TEXTJOIN(", ",TRUE,IF({groups}={group},{levels},""))'
    return f'=IFERROR(LEFT({joined},{most})&IF(LEN({joined})>{most},"...",""),"")'


def _write_grid(book: Workbook, sheet: Worksheet, table: PlanTable, column: int) -> None:
    """Show a two-way table's lines again, through formulas."""
    write_cells(sheet, HEADER_ROW - 1, column, [layout.GRID_TITLE], book.add_format({"bold": True}))
    corner, width = " \\ ".join(table.features), len(table.keys[1])
    write_cells(sheet, HEADER_ROW, column, [corner], book.add_format(HEADING))
    sheet.set_column(column, column, 22)
    sheet.set_column(column + 1, column + width, 13)
    for axis, keys in enumerate(table.keys):
        word = "from" if keys[0].kind == "band" else "group"
        form = {"num_format": f'"{word} "General;"{word} -"General', "align": "left"}
        style = book.add_format((HEADING if axis else {"bold": True}) | form)
        for k, key in enumerate(keys):
            source = xl_rowcol_to_cell(HEADER_ROW + 1 + (k if axis else k * width), 2 * axis)
            at = (HEADER_ROW, column + 1 + k) if axis else (HEADER_ROW + 1 + k, column)
            label, formula = (
                layout.key_cells(key)[0],
                f'=IF({source}="","{layout.LOWEST}",{source})',
            )
            sheet.write_formula(*at, formula, style, layout.LOWEST if label is None else label)
    plain = book.add_format({"num_format": FIGURE_FORMATS["Relativity"], "align": "left"})
    for line, value in enumerate(table.figures.relativity):
        row, k = divmod(line, width)
        formula = "=" + xl_rowcol_to_cell(HEADER_ROW + 1 + line, 4)
        sheet.write_formula(HEADER_ROW + 1 + row, column + 1 + k, formula, plain, value)

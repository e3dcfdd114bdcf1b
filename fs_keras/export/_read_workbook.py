"""The contents of a tariff's workbook. Columns are found by their headings."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell

from fs_keras._atomic import PathLike
from fs_keras._warnings import warn
from fs_keras.export import _workbook_layout as layout
from fs_keras.export._derived_cells import Sheet, check_calculator, check_grid, check_summary
from fs_keras.export._lines import Cell, Contents, Line, SettingLine
from fs_keras.export._plan import Key
from fs_keras.export._settings import BASE_SHEET, KINDS, unqualified
from fs_keras.files.tables._table_file import TableFile
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._values import MISSING_LEVEL

_NEEDED = ("From", "Below", "Group", "Levels", "Relativity", "Level", "In group")
_HEADINGS = {*_NEEDED, *layout.FIGURE_FORMATS, *layout.REVISION_FORMATS}
_ORDER = re.compile(r"(From,Below,|Group,(Levels,)?){1,2}Relativity(,Level,In group)*")


def read_workbook(path: PathLike) -> Contents:
    """Read the workbook form. A sheet that is nothing like a table is left alone."""
    values, formulas = TableFile(path, []).sheets(), _formulas(path)
    sheets = {name: _cells(name, rows, formulas.get(name, {})) for name, rows in values.items()}
    if BASE_SHEET not in sheets:
        raise ValueError(
            f"'{path}' is not an exported tariff: it has no sheet '{BASE_SHEET}'. To type your own "
            "rates, start from the file that the command 'fs-keras template' writes."
        )
    contents, calculator = Contents(), sheets.pop(layout.CALCULATOR_SHEET, [])
    for name in [name for name in sheets if name in {kind.sheet for kind in KINDS.values()}]:
        rows = sheets[name]
        top = next((r for r, row in enumerate(rows) if _heads_settings(row)), len(rows))
        if name == BASE_SHEET:
            base_rates = sheets.pop(name)[:top]
        if top < len(rows):
            contents.settings += _settings(rows[top], rows[top + 1 :])
            sheets.pop(name, None)
        for cell in (
            cell for row in rows[:top] for cell in row[:1] if unqualified(cell.text)[1] in KINDS
        ):
            raise ValueError(f"{cell.place} is a setting, but lacks the headings above it.")
    _read_base_rates(contents, base_rates)
    for line in (line for line in contents.settings if line.name.text == "sheet"):
        if line.text.text not in values or line.text.text in sheets:
            raise ValueError(
                f"{line.text.place} names the sheet '{line.text.text}', whose settings are gone. "
                "Restore that sheet, or delete this line to price without them."
            )
    shown: Callable[..., list[Cell]] = (
        _without_zeros if Path(path).suffix.lower() == ".xls" else list
    )
    for rows in sheets.values():
        _read_table(contents, rows, shown)
    check_calculator(contents, [*map(shown, calculator)])
    return contents


def _formulas(path: PathLike) -> dict[str, dict[tuple[int, int], str]]:
    """Return each sheet's formulas by row and column. Only Excel's modern forms give them."""
    if Path(path).suffix.lower() not in (".xlsx", ".xlsm") or not zipfile.is_zipfile(path):
        return {}
    import openpyxl

    with warnings.catch_warnings(), open(path, "rb") as file:
        warnings.simplefilter("ignore")  # of features that it would not keep
        return {
            sheet.title: {
                (cell.row - 1, cell.column - 1): str(getattr(cell.value, "text", cell.value))
                for row in sheet.iter_rows()
                for cell in row
                if cell.data_type == "f"
            }
            for sheet in openpyxl.load_workbook(file, read_only=True).worksheets
        }


def _without_zeros(cells: list[Cell]) -> list[Cell]:
    """In an .xls file, a formula's text is read as 0."""
    return [cell._replace(value="#N/A") if cell.value == 0 else cell for cell in cells]


def _cells(sheet: str, rows: list[list], formulas: dict[tuple[int, int], str]) -> Sheet:
    def cell(value: object, row: int, column: int) -> Cell:
        place = f"Cell {xl_rowcol_to_cell(row, column)} of sheet '{sheet}'"
        return Cell(value, place, formulas.get((row, column), ""))

    width = max([8, *map(len, rows), *(column + 1 for _, column in formulas)])
    padded = ([*row, *[""] * (width - len(row)), ""] for row in rows)
    return [[cell(value, r, c) for c, value in enumerate(row)] for r, row in enumerate(padded)]


def _heads_settings(row: list[Cell]) -> bool:
    return len({cell.text for cell in row} & set(layout.SETTING_HEADINGS)) > 2


def _columns(header: list[Cell], headings: tuple[str, ...]) -> list[int]:
    texts = [cell.text for cell in header]
    for position, heading in enumerate(headings):
        if texts.count(heading) != 1:
            raise ValueError(
                f"{header[position].place} is in a row that must have the heading '{heading}' once."
            )
    return list(map(texts.index, headings))


def _settings(header: list[Cell], rows: Sheet) -> Iterator[SettingLine]:
    columns = _columns(header, layout.SETTING_HEADINGS)
    lines = (SettingLine(*(row[column] for column in columns)) for row in rows)
    return (line for line in lines if any(cell.text for cell in line))


def _read_base_rates(contents: Contents, rows: Sheet) -> None:
    headed = (r for r, row in enumerate(rows) if {c.text for c in row} & {*layout.BASE_HEADINGS})
    if not rows[(top := next(headed, 0)) :]:
        return
    columns = _columns(rows[top], layout.BASE_HEADINGS)
    stated = [line.text.text for line in contents.settings if line.name.text == "exposure unit"]
    units = layout.units([*stated, "years"][0])
    for part, rate, unit in ([row[column] for column in columns] for row in rows[top + 1 :]):
        name = unqualified(part.text)[1]
        if name in MEASURE_OF or unit.text in units.values() or rate.optional() > 0:
            contents.add_base_rate(part, rate)
            if unit.text not in ("", units[name]):
                raise ValueError(
                    f"{unit.place} must stay '{units[name]}', the only unit of the "
                    f"part in {part.place}."
                )
    _warn_of_unread(rows[top:], columns, len(rows[top]), "Base rate")


def _read_table(contents: Contents, rows: Sheet, shown: Callable[..., list[Cell]]) -> None:
    counts = [len({cell.text for cell in row} & _HEADINGS) for row in rows]
    part, title, *_ = [*(cell for row in rows[:20] for cell in row if cell.text), None, None]
    is_titled = title is not None and title.text.startswith(layout.TITLE)
    if not (is_titled or any(c.text in _NEEDED for r in rows if _is_header(r) for c in r)):
        return
    top = int(np.argmax(counts))
    header, names, body = rows[top], rows[top - 1], rows[top + 1 :]
    if part is None or part.text.startswith(layout.TITLE) or top < 2:
        part = rows[0][0]
    grid = next((c for c, cell in enumerate(names) if cell.text == layout.GRID_TITLE), len(header))
    grid = next((c for c, cell in enumerate(header[:grid]) if " \\ " in cell.text), grid)
    found = _table_columns(rows[top:], grid)
    starts = sorted(found["From"] + found["Group"])
    lists = dict(
        zip(found["Group"], zip(found["Level"], found["In group"], strict=True), strict=True)
    )
    seconds = {start: _after(start, starts, found["Below"] + found["Levels"]) for start in starts}
    figures = [
        (found[heading] or [-1])[0] for heading in (*layout.FIGURE_FORMATS, "Current", "Indicated")
    ]
    body = [row for row in body if any(row[c].text for c in (*starts, *found["Below"], figures[0]))]
    groups = {}
    for start, columns in lists.items():
        groups[start] = _groups(rows[top + 1 :], columns, {row[start].text for row in body})
        if (beside := names[columns[0]]).text not in ("", names[start].text):
            raise ValueError(f"{beside.place} and {names[start].place} must name the same feature.")
    lines = []
    for row in body:
        pairs = [(row[start], row[seconds[start]]) for start in starts]
        keys = [_key(*pair, groups.get(s)) for s, pair in zip(starts, pairs, strict=True)]
        for key, start, (_, second) in zip(keys, starts, pairs, strict=True):
            if start in groups:
                check_summary(contents, shown([second])[0], key.levels)
        firsts, ends = (tuple(cell.place for cell in cells) for cells in zip(*pairs, strict=True))
        lines.append(Line(tuple(keys), firsts, ends, [row[column] for column in figures]))
    if not lines:
        raise ValueError(f"{header[starts[0]].place} heads a table without lines.")
    contents.add_lines(part, [names[start] for start in starts], lines)
    cells = [[*(row[start] for start in starts), row[figures[0]]] for row in body]
    check_grid(contents, [shown(row[grid:]) for row in rows[top:]], cells)
    _warn_of_unread(rows[top:], [c for cs in found.values() for c in cs], grid, "Relativity")


def _is_header(row: list[Cell]) -> bool:
    return len({cell.text for cell in row} & _HEADINGS) > 2


def _after(start: int, starts: list[int], candidates: list[int]) -> int:
    """Return the second column of the key that starts here, or the blank last column."""
    end = min((other for other in starts if other > start), default=np.inf)
    return next((column for column in candidates if start < column < end), -1)


def _table_columns(rows: Sheet, width: int) -> dict[str, list[int]]:
    header = rows[0][:width]
    found = {name: [c for c, cell in enumerate(header) if cell.text == name] for name in _HEADINGS}
    order = ",".join(cell.text for cell in header if cell.text in _NEEDED)
    if not _ORDER.fullmatch(order) or len(found["Group"]) != len(found["Level"]):
        is_filled = [any(row[c].text for row in rows) for c in range(len(header))]
        strange = [
            c for c, f in zip(header, is_filled, strict=True) if f and c.text not in _HEADINGS
        ]
        raise ValueError(
            f"{(strange or rows[0])[0].place} is in a table's headings, which must be From and "
            "Below, or Group and Levels, for each feature; then Relativity, once; and then Level "
            "and In group for each factor. Restore them, or delete the sheet to drop the table."
        )
    return found


def _groups(rows: Sheet, columns: tuple[int, int], priced: set[str]) -> dict[str, list[str]]:
    """Map each group to its levels."""
    groups: dict[str, list[str]] = {}
    seen: dict[str, Cell] = {}
    for level, group in ([row[column] for column in columns] for row in rows):
        if not level.text and group.text:
            raise ValueError(f"{level.place} must hold a level, since {group.place} is filled.")
        if not level.text:
            continue
        if not group.text or group.text == UNSEEN_LEVEL or group.text not in priced:
            raise ValueError(
                f"{group.place} puts the level in {level.place} in the group '{group.text}', which "
                "has no relativity in the column 'Group'."
            )
        if (earlier := seen.setdefault(level.text, level)) is not level:
            raise ValueError(f"{level.place} repeats the level in {earlier.place}.")
        name = "" if level.text == layout.EMPTY_LEVEL else level.text
        groups.setdefault(group.text, []).append(name)
    return groups


def _key(first: Cell, second: Cell, groups: dict[str, list[str]] | None) -> Key:
    if groups is not None:
        if not first.text:
            raise ValueError(f"{first.place} must name a group, but is blank.")
        if first.text == UNSEEN_LEVEL:
            return Key("unseen")
        return Key("levels", levels=tuple(groups.get(first.text, ())), group=first.text)
    if first.text != MISSING_LEVEL:
        return Key("band", first.number(-np.inf), second.number(np.inf))
    if second.text:
        raise ValueError(f"{second.place} must be blank, since {first.place} is {MISSING_LEVEL}.")
    return Key("missing")


def _warn_of_unread(rows: Sheet, read: list[int], width: int, source: str) -> None:
    for column in sorted(set(range(width)) - set(read)):
        for cell in [row[column] for row in rows if not np.isnan(row[column].optional())][:1]:
            warn(f"{cell.place} is in a column that is not read. Prices come from '{source}'.")

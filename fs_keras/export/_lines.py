"""The lines of an exported tariff, each with the place that it was read from."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np
from xlsxwriter.utility import xl_rowcol_to_cell

from fs_keras._atomic import PathLike
from fs_keras.export._long_table import COLUMNS
from fs_keras.export._plan import Key, Setting
from fs_keras.export._workbook import BASE_SHEET, HEADER_ROW
from fs_keras.files.tables._table_file import TableFile
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.tariff._cell_statistics import FIGURES, UNSEEN_LEVEL
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._values import MISSING_LEVEL, level_label


class Cell(NamedTuple):
    """A value, and its address."""

    value: object
    place: str

    @property
    def text(self) -> str:
        return level_label(self.value)

    def number(self, if_blank: float | None = None) -> float:
        if self.value == "" and if_blank is not None:
            return if_blank
        if isinstance(self.value, bool) or not isinstance(self.value, Real):
            found = f"'{self.value}'" if self.value != "" else "blank"
            raise ValueError(f"{self.place} must hold a number, but is {found}.")
        return float(self.value)

    def positive(self) -> float:
        if not 0 < (number := self.number()) < np.inf:
            raise ValueError(f"{self.place} must be a positive number, but is {number:g}.")
        return number

    def optional(self) -> float:
        return float(self.value) if isinstance(self.value, Real) else np.nan


class Line(NamedTuple):
    """One relativity, with the keys that pick it and the places of both."""

    keys: tuple[Key, ...]
    key_places: tuple[str, ...]
    figures: list[Cell]


@dataclass
class Contents:
    """What a file holds. `tables` is keyed by the part and then the features."""

    base_rates: dict[str, float] = field(default_factory=dict)
    tables: dict[tuple[str, ...], list[Line]] = field(default_factory=dict)
    settings: list[Setting] = field(default_factory=list)


def read_long_table(path: PathLike) -> Contents:
    """Read the CSV form, also as a spreadsheet saves it."""
    file = TableFile(path, COLUMNS, keeps_spaces=True)
    cells = file.named(file.read())
    require_columns(COLUMNS, cells.columns, f"'{path}'")
    numeric = [name for name in COLUMNS if name in FIGURES or name.startswith(("from", "below"))]
    numbers = file.numbers.read({name: cells[name] for name in numeric})
    contents = Contents()
    records = zip(cells.index, cells.to_dict("records"), strict=True)
    for position, (line, texts) in enumerate(records):
        row = {}
        for name in COLUMNS:
            value = numbers[name][0][position] if name in numbers else np.nan
            text = re.sub(r"^'(?=\s*[=+\-@]|[\t\r])", "", texts[name])
            place = f"Line {line}, column '{name}', of '{path}'"
            row[name] = Cell(text if np.isnan(value) else value, place)
        part = row["part"].text
        if part == "setting":
            values = (row[name].optional() for name in ("relativity", "from_1", "below_1"))
            contents.settings.append(Setting(row["table"].text, row["feature_1"].text, *values))
        elif part not in MEASURE_OF:
            raise ValueError(f"{row['part'].place} must be frequency or severity, but is '{part}'.")
        elif not row["feature_1"].text:
            contents.base_rates[part] = row["relativity"].positive()
        else:
            axes = [axis for axis in (1, 2) if row[f"feature_{axis}"].text]
            keys = tuple(_long_key(row, axis) for axis in axes)
            fields = ["from" if key.kind == "band" else "level" for key in keys]
            places = tuple(row[f"{name}_{axis}"].place for axis, name in enumerate(fields, 1))
            table = (part, *(row[f"feature_{axis}"].text for axis in axes))
            figures = [row[name] for name in FIGURES]
            contents.tables.setdefault(table, []).append(Line(keys, places, figures))
    return contents


def _long_key(row: dict[str, Cell], axis: int) -> Key:
    kind = row[f"kind_{axis}"]
    if kind.text == "band":
        return Key("band", row[f"from_{axis}"].number(-np.inf), row[f"below_{axis}"].number(np.inf))
    if kind.text == "level":
        return Key("levels", levels=(row[f"level_{axis}"].text,), group=row[f"group_{axis}"].text)
    if kind.text not in ("missing", "unseen"):
        raise ValueError(
            f"{kind.place} must be band, level, missing or unseen, but is '{kind.text}'."
        )
    return Key(kind.text)


def read_workbook(path: PathLike) -> Contents:
    """Read the workbook form. Sheets that are not headed as tables are left alone."""
    sheets = {name: _cells(name, rows) for name, rows in TableFile(path, []).sheets().items()}
    if BASE_SHEET not in sheets:
        raise ValueError(f"'{path}' is not an exported tariff: it has no sheet '{BASE_SHEET}'.")
    contents, in_settings = Contents(), False
    for row in sheets.pop(BASE_SHEET):
        if in_settings and row[0].text:
            values = (cell.optional() for cell in row[2:5])
            contents.settings.append(Setting(row[0].text, row[1].text, *values))
        elif row[0].text in MEASURE_OF:
            contents.base_rates[row[0].text] = row[1].positive()
        in_settings |= row[0].text == "Setting"
    for name, rows in sheets.items():
        headed = (r for r, row in enumerate(rows) if "Relativity" in (row[2].text, row[4].text))
        top = next(headed, None)
        if top is not None and top >= HEADER_ROW - 2 and name != "Calculator":
            if rows[0][0].text not in MEASURE_OF:
                raise ValueError(f"{rows[0][0].place} must be frequency or severity.")
            axes = range([cell.text for cell in rows[top]].index("Relativity") // 2)
            key = (rows[0][0].text, *(rows[top - 1][2 * axis].text for axis in axes))
            lines = _sheet_lines(rows[top], rows[top + 1 :], axes)
            contents.tables.setdefault(key, []).extend(lines)
    return contents


def _cells(sheet: str, rows: list[list]) -> list[list[Cell]]:
    def cell(value: object, row: int, column: int) -> Cell:
        return Cell(value, f"Cell {xl_rowcol_to_cell(row, column)} of sheet '{sheet}'")

    padded = ([*row, *[""] * 10] for row in rows)
    return [[cell(value, r, c) for c, value in enumerate(row)] for r, row in enumerate(padded)]


def _sheet_lines(header: list[Cell], rows: list[list[Cell]], axes: range) -> Iterator[Line]:
    lists = iter(column for column, cell in enumerate(header) if cell.text == "Level")
    factors = [axis for axis in axes if header[2 * axis].text == "Group"]
    groups = {axis: _groups(rows, next(lists, -2)) for axis in factors}
    used = {axis: {row[2 * axis].text for row in rows} for axis in groups}
    for axis, members in groups.items():
        for group, (place, _) in members.items():
            if group not in used[axis]:
                raise ValueError(f"{place} names the group '{group}', which has no relativity.")
    start = 2 * len(axes)
    for row in (row for row in rows if any(cell.text for cell in row[: start + 1])):
        keys = []
        for axis in axes:
            first, second = row[2 * axis : 2 * axis + 2]
            if first.text in (MISSING_LEVEL, UNSEEN_LEVEL):
                keys.append(Key("unseen" if axis in groups else "missing"))
            elif axis in groups:
                levels = groups[axis].get(first.text, ("", []))[1]
                keys.append(Key("levels", levels=tuple(levels), group=first.text))
            else:
                keys.append(Key("band", first.number(-np.inf), second.number(np.inf)))
        places = tuple(row[2 * axis].place for axis in axes)
        yield Line(tuple(keys), places, row[start : start + len(FIGURES)])


def _groups(rows: list[list[Cell]], column: int) -> dict[str, tuple[str, list[str]]]:
    """Map each group to where it is first named, and to its levels."""
    groups: dict[str, tuple[str, list[str]]] = {}
    for level, group in (row[column : column + 2] for row in rows if row[column].text):
        groups.setdefault(group.text, (group.place, []))[1].append(level.text)
    return groups

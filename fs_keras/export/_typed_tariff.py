"""A tariff that a user has typed: one sheet with a line for each relativity, and its template."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._warnings import deferred_warnings, warn
from fs_keras.export._lines import Cell, Contents, Line, SettingLine
from fs_keras.export._plan import Key
from fs_keras.export._settings import BASE_SHEET, qualified
from fs_keras.files.tables._cells import name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing._table_writer import write_table
from fs_keras.files.writing._workbooks import HEADING, new_workbook, write_cells
from fs_keras.models.tariff._cell_statistics import UNSEEN_LEVEL
from fs_keras.portfolio._values import MISSING_LEVEL, level_label

_BASE_RATE, _OTHER = "base rate", "(other)"
# A table whose relativities are all below this may hold loadings, such as 0.1 for +10%.
_LEAST_TOP = 0.5
_KEYS = [("factor", "level", "from"), ("factor_2", "level_2", "from_2")]
_COLUMNS = [*_KEYS[0], "relativity", *_KEYS[1], "part", "peril", "note"]
_TEMPLATE = [
    (_BASE_RATE, None, None, 400, "The annual price where every relativity is 1."),
    ("driver_age", None, 18, 1.8, "A factor is a column of your policies. Replace these examples."),
    ("driver_age", None, 25, 1.2, "A band runs from this number up to the next band's."),
    ("driver_age", None, 35, 1.0, None),
    ("driver_age", None, 70, 1.1, "The first and the last band have no outer limit."),
    ("fuel", "diesel", None, 1.1, "Spell each level as your policies do."),
    ("fuel", "petrol", None, 1.0, None),
    ("fuel", _OTHER, None, 1.0, "This optional line is for any level that is not listed."),
]
Row = dict[str, Cell]


def write_template(path: PathLike) -> None:
    """Write an example to be typed over."""
    headings = [*_COLUMNS[:4], "note"]
    if Path(path).suffix.lower() != ".xlsx":
        write_table([pd.DataFrame(_TEMPLATE, columns=headings)], path)
        return
    with new_workbook(path) as book:
        sheet = book.add_worksheet("Rates")
        # As text, a level such as 007 or 1-2 stays as it is typed.
        sheet.set_column(0, 1, 18, book.add_format({"num_format": "@"}))
        sheet.set_column(2, 3, 11, book.add_format({"align": "left"}))
        sheet.set_column(4, 4, 64)
        write_cells(sheet, 0, 0, headings, book.add_format(HEADING))
        for row, line in enumerate(_TEMPLATE, 1):
            for column in (column for column, value in enumerate(line) if value is not None):
                write_cells(sheet, row, column, [line[column]])


def is_typed(path: PathLike, is_workbook: bool) -> bool:
    """Tell a typed tariff from an exported one, by the heading "factor"."""
    with deferred_warnings():
        if not is_workbook:
            cells = next(TableFile(path, ["relativity"], verbatim=True).chunks())
            return "factor" in map(name_key, map(str, cells.columns))
        sheets = TableFile(path, []).sheets()
    texts = {name_key(str(cell)) for rows in sheets.values() for row in rows[:20] for cell in row}
    return BASE_SHEET not in sheets and "factor" in texts


def read_typed(path: PathLike, decimal: str | None) -> Contents:
    """Return the same contents as an export's, with the lines that a user need not type."""
    contents, tables = Contents(), dict[tuple[str, ...], list[Row]]()
    for row in _rows(path, decimal):
        if row["factor"].text.casefold().replace("_", " ") == _BASE_RATE:
            contents.add_base_rate(row["part"], row["relativity"])
        else:
            axes = _KEYS[: 1 + any(row[name].text for name in _KEYS[1])]
            tables.setdefault((row["part"].text, *(row[a[0]].text for a in axes)), []).append(row)
    if not contents.base_rates:
        raise ValueError(f"'{path}' needs a line with '{_BASE_RATE}' as its factor.")
    usual: dict[str, float] = {}
    for rows in tables.values():
        if max(row["relativity"].positive() for row in rows) < _LEAST_TOP:
            warn(
                f"Every relativity of '{rows[0]['factor'].text}' is below {_LEAST_TOP}. If they "
                "are loadings, write +10% as 1.1."
            )
    for (_, *names), rows in tables.items():
        factors = [rows[0][axis[0]] for axis in _KEYS[: len(names)]]
        contents.add_lines(rows[0]["part"], factors, _lines(rows, names, usual))
    parts = [part.rpartition(": ") for part in contents.base_rates]
    settings: list[tuple] = [("peril", peril) for peril in {p: 0 for p, _, _ in parts if p}]
    settings += [(qualified(peril, "target"), part) for peril, _, part in parts if part == "cost"]
    settings += [("range", name, value, -1e300, 1e300) for name, value in usual.items()]
    for values in settings:
        cells = (Cell(value, f"'{path}'") for value in (*values, "", "", "")[:5])
        contents.settings.append(SettingLine(*cells))
    return contents


def _rows(path: PathLike, decimal: str | None) -> list[Row]:
    file = TableFile(path, ["factor", "relativity"], decimal=decimal)
    cells = file.named(file.read())
    headings = {name_key(name): name for name in cells}
    found = {name: headings.pop(name_key(name)) for name in _COLUMNS if name_key(name) in headings}
    file.find("relativity", cells)
    for heading in headings.values():
        warn(f"Column '{heading}' of '{path}' is not read. The columns are: {', '.join(_COLUMNS)}.")
    numeric = [name for name in found if name in ("from", "from_2", "relativity")]
    numbers = file.numbers.read({name: cells[found[name]] for name in numeric})
    rows = []
    for position, (line, texts) in enumerate(
        zip(cells.index, cells.to_dict("records"), strict=True)
    ):
        row = {}
        for name in _COLUMNS[:-1]:
            text = texts.get(found.get(name))
            value: object = "" if pd.isna(text) else level_label(text).strip()
            place = f"Line {line}, column '{found.get(name, found['factor'])}', of '{Path(path)}'"
            if name == "relativity" and str(value).startswith("+"):
                raise ValueError(
                    f"{place} is a loading, {value}. Write +10% as the relativity 1.1."
                )
            value = MISSING_LEVEL if str(value).casefold() == MISSING_LEVEL else value
            if name in numbers and not np.isnan(number := numbers[name][0][position]):
                value = number
            row[name] = Cell(value, place)
        if any(cell.text for cell in row.values()):
            part = qualified(row["peril"].text, row["part"].text.casefold() or "cost")
            rows.append(row | {"part": row["part"]._replace(value=part)})
    return rows


def _lines(rows: list[Row], names: list[str], usual: dict[str, float]) -> list[Line]:
    """Return a table's lines. `usual` gains the number that a missing one is priced as."""
    axes = [_keys(rows, *axis[1:]) for axis in _KEYS[: len(names)]]
    blanks, lines = [Cell("", "")] * 5, []
    for row, both in zip(rows, zip(*axes, strict=True), strict=True):
        places = tuple(row[a[1 if row[a[1]].text else 2]].place for a in _KEYS[: len(names)])
        lines.append(Line(both, places, places, [row["relativity"], *blanks]))
    for axis, (name, keys) in enumerate(zip(names, axes, strict=True)):
        rule = Key("missing" if any(key.kind == "band" for key in keys) else "unseen")
        if rule in keys:
            continue
        if rule.kind == "missing":
            base = min(lines, key=lambda line: abs(np.log(line.figures[0].positive()))).keys[axis]
            usual.setdefault(name, next(filter(np.isfinite, (base.low, base.high - 1, 0.0))))
        like = [
            line for line in lines if rule.kind == "unseen" or _holds(line.keys[axis], usual[name])
        ]
        lines += _for_the_rule(rule, axis, like)
    return lines


def _holds(band: Key, value: float) -> bool:
    return band.low <= value < band.high


def _for_the_rule(rule: Key, axis: int, like: list[Line]) -> Iterator[Line]:
    """Yield a rule's line for each key of the other feature, as the mean of those `like` it."""
    pools: dict[tuple[Key, ...], list[Line]] = {}
    for line in like:
        pools.setdefault((*line.keys[:axis], rule, *line.keys[axis + 1 :]), []).append(line)
    for keys, pool in pools.items():
        values = np.array([line.figures[0].positive() for line in pool])
        mean = values[0] * np.exp(np.log(values / values[0]).mean())  # exact for one line
        first, *others = pool[0].figures
        yield pool[0]._replace(keys=keys, figures=[first._replace(value=mean), *others])


def _keys(rows: list[Row], level: str, start: str) -> list[Key]:
    starts = sorted({row[start].number() for row in rows if row[start].text})
    is_open = any(not (row[start].text or row[level].text) for row in rows)
    edges = [-np.inf, *starts[not is_open :], np.inf]
    keys = []
    for row in rows:
        text = row[level].text
        if text and row[start].text:
            raise ValueError(f"{row[level].place} is filled, and so is '{start}'. Clear one.")
        if starts and text not in ("", MISSING_LEVEL):
            raise ValueError(
                f"{row[level].place} is a level, but other lines of its factor are bands. Put the "
                f"number at which the band starts in '{start}'."
            )
        if not starts and not text:
            raise ValueError(f"{row[level].place} must hold a level, or '{start}' a band's start.")
        if not starts:
            is_other = text.casefold() in (_OTHER, UNSEEN_LEVEL)
            keys.append(Key("unseen") if is_other else Key("levels", levels=(text,), group=text))
        elif text:
            keys.append(Key("missing"))
        else:
            place = max(int(np.searchsorted(edges, row[start].number(-np.inf), "right")), 1)
            keys.append(Key("band", edges[place - 1], edges[place]))
    return keys

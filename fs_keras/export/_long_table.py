"""A tariff as one long table, with a line for each band or level: writing it, and reading it."""

import json
import re
from itertools import product

import numpy as np
import pandas as pd

from fs_keras._atomic import PathLike
from fs_keras._warnings import warn
from fs_keras.export._as_written import is_at_risk, is_respelled
from fs_keras.export._lines import Cell, Contents, Line, SettingLine
from fs_keras.export._plan import Key, Plan, all_settings
from fs_keras.export._settings import qualified
from fs_keras.files.tables._table_file import TableFile
from fs_keras.files.writing._table_writer import write_table
from fs_keras.models.tariff._cell_statistics import FIGURES, REVISION_FIGURES
from fs_keras.portfolio._frames import require_columns

_KEY_FIELDS = ("feature", "kind", "from", "below", "level", "group")
_KEY_COLUMNS = [f"{name}_{axis}" for axis in (1, 2) for name in _KEY_FIELDS]
_TEXT_COLUMNS = [name for name in _KEY_COLUMNS if name.startswith(("feature", "level"))]
_FIELDS_OF = {"band": ("from", "below"), "level": ("level", "group"), "missing": (), "unseen": ()}
COLUMNS = ["part", "table", *_KEY_COLUMNS, *FIGURES]
# A copy, as JSON, of any text in the line that a spreadsheet might take for a number or a date.
_COPY = "as_written"
_PERIL = "peril"
Row = dict[str, Cell]


def write_long_table(plans: list[Plan], path: PathLike) -> None:
    """Write the base rates, the tables and the settings."""
    rows: list[dict[str, object]] = [
        {_PERIL: plan.peril, "part": part, "table": "base rate", "relativity": rate}
        for plan in plans
        for part, rate in plan.base_rates.items()
    ]
    for table in (table for plan in plans for table in plan.tables):
        for keys, figures in zip(table.lines, table.figures.to_dict("records"), strict=True):
            choices = [_entries(name, key) for name, key in zip(table.features, keys, strict=True)]
            for position, entries in enumerate(product(*choices)):
                row: dict[str, object] = {
                    _PERIL: table.peril,
                    "part": table.heading,
                    "table": table.name,
                }
                for axis, entry in enumerate(entries, start=1):
                    row |= {f"{name}_{axis}": value for name, value in entry.items()}
                # A group's experience stands once, so that the columns add up.
                repeated = {name: figures.get(name) for name in ("relativity", "current")}
                rows.append(row | (repeated if position else figures))
    for peril, setting in all_settings(plans):
        row = {
            _PERIL: peril or None,
            "part": "setting",
            "table": setting.name,
            "feature_1": setting.text or None,
        }
        row["level_1" if isinstance(setting.value, str) else "relativity"] = setting.value
        rows.append(row | {"from_1": setting.low, "below_1": setting.high})
    for row in rows:
        texts = {name: row.get(name) for name in _TEXT_COLUMNS} | {_PERIL: row[_PERIL] or None}
        copy = {name: t for name, t in texts.items() if isinstance(t, str) and is_at_risk(t)}
        row[_COPY] = json.dumps(copy) if copy else None
    revision = REVISION_FIGURES * any("indicated" in row for row in rows)
    frame = pd.DataFrame(
        rows, columns=[*[_PERIL] * bool(plans[0].peril), *COLUMNS, *revision, _COPY]
    )
    write_table([frame.astype({"group_1": "Int64", "group_2": "Int64"})], path)


def _entries(feature: str, key: Key) -> list[dict[str, object]]:
    entry: dict[str, object] = {"feature": feature, "kind": key.kind}
    if key.kind == "levels":
        entry |= {"kind": "level", "group": int(key.group)}
        return [entry | {"level": level} for level in key.levels]
    ends = {"from": key.low, "below": key.high}
    return [entry | {name: end for name, end in ends.items() if np.isfinite(end)}]


def read_long_table(path: PathLike) -> Contents:
    """Read the CSV form, also as a spreadsheet saves it."""
    file = TableFile(path, COLUMNS, verbatim=True)
    cells = file.named(file.read())
    require_columns(COLUMNS, cells.columns, f"'{path}'")
    for name in COLUMNS:
        file.find(name, cells)  # which refuses a heading that stands twice
    for name in cells.columns.difference([*COLUMNS, *REVISION_FIGURES, _COPY, _PERIL]):
        warn(f"Column '{name}' of '{path}' is not read. Prices come from the column 'relativity'.")
    numeric = [name for name in COLUMNS if name in FIGURES or name.startswith(("from", "below"))]
    numeric += [name for name in REVISION_FIGURES if name in cells]
    numbers = file.numbers.read({name: cells[name] for name in numeric})
    contents = Contents()
    records = zip(cells.index, cells.to_dict("records"), strict=True)
    for position, (line, texts) in enumerate(records):
        row = {}
        for name in texts:
            value = numbers[name][0][position] if name in numbers else np.nan
            text = re.sub(r"^'(?=\s*[=+\-@]|[\t\r])", "", texts[name])
            place = f"Line {line}, column '{name}', of '{path}'"
            row[name] = Cell(text if np.isnan(value) else value, place)
        _add_row(contents, _as_written(row) if _COPY in row else row)
    if _COPY in cells and not contents.has_format:
        raise ValueError(
            f"'{path}' lacks its last line, the setting 'file format'. It may have been cut short."
        )
    _warn_of_split_groups(contents)
    return contents


def _as_written(row: Row) -> Row:
    """Undo what a spreadsheet did to the texts."""
    try:
        copy = json.loads(row[_COPY].text or "{}")
        originals = {name: str(copy[name]) for name in row if name in copy.keys()}  # noqa: SIM118
    except (ValueError, AttributeError) as error:
        raise ValueError(f"{row[_COPY].place} has been changed. Restore or clear it.") from error
    for name, original in originals.items():
        if not is_respelled(row[name].text, original):
            raise ValueError(
                f"{row[name].place} is '{row[name].text}', but was written as '{original}'. If "
                f"that edit is meant, clear the line's cell in the column '{_COPY}'."
            )
    for axis in (1, 2):
        level = row[name := f"level_{axis}"]
        if row[f"kind_{axis}"].text == "level" and not level.text and name not in originals:
            raise ValueError(f"{level.place} must hold a level, but is blank.")
    return row | {name: row[name]._replace(value=text) for name, text in originals.items()}


def _add_row(contents: Contents, row: Row) -> None:
    is_setting = row["part"].text == "setting"
    if _PERIL in row and (peril := row[_PERIL].text):
        cell = row[name := "table" if is_setting else "part"]
        row = row | {name: cell._replace(value=qualified(peril, cell.text))}
    if is_setting:
        value = "level_1" if row["level_1"].text and not row["relativity"].text else "relativity"
        used = ["table", "feature_1", value, "from_1", "below_1"]
        contents.settings.append(SettingLine(*(row[name] for name in used)))
    elif row["table"].text == "base rate" and not row["kind_1"].text:
        used = []
        contents.add_base_rate(row["part"], row["relativity"])
    else:
        axes = (1, 2) if row["feature_2"].text or row["kind_2"].text else (1,)
        keys, starts, ends, used = [], [], [], []
        for axis in axes:
            keys.append(_key(row, axis))
            names = [f"{name}_{axis}" for name in _FIELDS_OF[row[f"kind_{axis}"].text]]
            starts.append(row[(names or [f"kind_{axis}"])[0]].place)
            ends.append(row[(names or [f"kind_{axis}"])[-1]].place)
            used += [f"feature_{axis}", f"kind_{axis}", *names]
        figures = [row[name] for name in (*FIGURES, *REVISION_FIGURES[:2]) if name in row]
        line = Line(tuple(keys), tuple(starts), tuple(ends), figures)
        contents.add_lines(row["part"], [row[f"feature_{axis}"] for axis in axes], [line])
    for name in (name for name in _KEY_COLUMNS if row[name].text and name not in used):
        raise ValueError(f"{row[name].place} has no meaning in a line of this kind. Clear it.")


def _key(row: Row, axis: int) -> Key:
    kind = row[f"kind_{axis}"]
    if kind.text == "band":
        return Key("band", row[f"from_{axis}"].number(-np.inf), row[f"below_{axis}"].number(np.inf))
    if kind.text == "level":
        return Key("levels", levels=(row[f"level_{axis}"].text,), group=row[f"group_{axis}"].text)
    if kind.text not in _FIELDS_OF:
        raise ValueError(
            f"{kind.place} must be band, level, missing or unseen, but is '{kind.text}'."
        )
    return Key(kind.text)


def _warn_of_split_groups(contents: Contents) -> None:
    for table, lines in contents.tables.items():
        first: dict[tuple[Key, ...], Cell] = {}
        for line in lines:
            cell = tuple(key._replace(levels=()) if key.group else key for key in line.keys)
            if (other := first.setdefault(cell, line.figures[0])).value != line.figures[0].value:
                warn(
                    f"{line.figures[0].place} differs from {other.place}, in the same group. Each "
                    "level gets the relativity on its own line, whatever its group.",
                    key=table,
                )

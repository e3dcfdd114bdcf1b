"""From an exported tariff, perhaps edited, to a fitted model."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise, permutations, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import clone

from fs_keras._atomic import PathLike
from fs_keras._common import Array
from fs_keras._warnings import warning_once
from fs_keras.export._lines import Contents, Line
from fs_keras.export._long_table import read_long_table
from fs_keras.export._plan import CONTROL, Key
from fs_keras.export._read_settings import FileSettings
from fs_keras.export._read_workbook import read_workbook
from fs_keras.export._settings import qualified
from fs_keras.export._typed_tariff import is_typed, read_typed
from fs_keras.models import ByPeril, Tariff
from fs_keras.models.core._base import fitted
from fs_keras.models.fitting._baseline import Source
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._schema import Factor, Feature

WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".ods")


def read_tariff(path: PathLike, *, decimal: str | None = None) -> Any:
    """Read the workbook or the CSV file that `Tariff.export` wrote, as a fitted tariff.

    It also reads your own rates, typed in the form that `fs-keras template` writes: one sheet with
    the columns factor, level, from and relativity.

    A file with several perils gives a `ByPeril` of tariffs.

    Relativities, base rates, edges, groups and settings may have been edited. An edit that cannot
    be honoured is refused with its cell. Edits change the total premium, which `Tariff.rebalance`
    restores.

    Args:
        path: A .csv file, or a workbook in the form .xlsx, .xlsm, .xls or .ods.
        decimal: The decimal mark of a typed tariff, "." or ",", where its numbers do not show it.

    >>> import tempfile
    >>> X, count = {"town": [False, True] * 100}, [0, 1, 1, 1] * 50
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Tariff(teacher=None).fit(X, count).export(f"{folder}/tariff.xlsx")
    ...     read_tariff(f"{folder}/tariff.xlsx").predict({"town": [False, True]})
    array([0.5, 1. ])
    """
    is_workbook = Path(path).suffix.lower() in WORKBOOK_SUFFIXES
    with warning_once(), _as_sentences():
        read = read_workbook if is_workbook else read_long_table
        contents = read_typed(path, decimal) if is_typed(path, is_workbook) else read(path)
        tariffs: dict[str, Tariff] = {}
        covers: dict[str, str] = {}
        for peril, lines in contents.by_peril().items():
            settings = FileSettings(lines.settings)
            _check_base_rates(lines, settings.text("target"), f"'{path}'", peril)
            tariffs[peril] = _tariff(lines, settings, Path(path).name)
            covers |= {peril: cover} if (cover := settings.text("cover column")) else {}
        if "" in covers:
            raise ValueError(f"'{path}' has the setting 'cover column', but no perils.")
        return tariffs[""] if "" in tariffs else _by_peril(tariffs, covers)


def _check_base_rates(contents: Contents, target: str | None, file: str, peril: str) -> None:
    if (first := target or "frequency") not in contents.base_rates:
        places = "".join(f" {cell.place} has another." for cell in contents.base_rates.values())
        raise ValueError(f"{file} has no base rate for {qualified(peril, first)}.{places}")
    for part, cell in contents.base_rates.items():
        if part not in ([target] if target else ["frequency", "severity"]):
            raise ValueError(
                f"{cell.place} is a base rate for {part}, which cannot go with {first}."
            )


def _by_peril(tariffs: dict[str, Tariff], covers: dict[str, str]) -> ByPeril:
    fits = [*map(fitted, tariffs.values())]
    columns = dict.fromkeys(
        [*(name for fit in fits for name in fit.roles.columns), *covers.values()]
    )
    model = ByPeril(
        {peril: clone(tariff) for peril, tariff in tariffs.items()}, covered=covers or None
    )
    model._store(tariffs, covers, list(columns), source := fits[0].source)
    for tariff in tariffs.values() if source and source.reading else ():
        tariff._source = replace(source, reading=source.reading.without_outcomes())  # type: ignore
    return model


@contextmanager
def _as_sentences() -> Iterator[None]:
    """An address starts with a capital, which it loses inside a sentence."""
    try:
        yield
    except ValueError as error:
        inside = r"(?<=[a-z,:'] )(Cell(?= [A-Z]+\d+ of)|Line(?= \d+, column))"
        error.args = (re.sub(inside, lambda word: word[0].lower(), str(error)),)
        raise


def _tariff(contents: Contents, settings: FileSettings, source: str) -> Tariff:
    _check_headings(contents, settings)
    _restore_edges(contents, settings.exact_edges())
    features, tables = _features(contents, settings), {}
    for name, lines in contents.tables.items():
        try:
            tables[name] = table = _table(name[1:], lines, features)
        except ValueError as error:
            if "second relativity" not in str(error):
                raise
            places = " and ".join(cell.place for cell in contents.headings[name][0])
            raise ValueError(f"{error} The table is named in {places}.") from error
        for axis, banding in enumerate(table.bandings):
            by_row = np.moveaxis(table.relativities, axis, 0)
            features[banding.column] = _with_missing(features[banding.column], banding, by_row)

    parts, families = {}, {}
    for part in (part for part in MEASURE_OF if part in contents.base_rates):
        families[part], family = settings.family(part)
        rate = contents.base_rates[part].number() / (1 - getattr(family, "zero_inflation", 0))
        found = [table for name, table in tables.items() if name[0] == part]
        predictor = Tables(found, **settings.revision(part, contents.base_rates, found))
        parts[part] = Part(predictor, family, float(np.log(rate)), [None] * len(features))
    roles, tails = settings.roles(features, list(parts)), settings.tails()
    fixed = roles.offsets if set(roles.offsets) - {"frequency"} else roles.offsets.get("frequency")
    model = Tariff(
        exposure_column=roles.exposure,
        target=settings.text("target"),
        power=settings.number("power"),
        fixed=None if roles.current else fixed,
        current=roles.current,
        controls=settings.controls or None,  # type: ignore[arg-type]
        large_loss=settings.number("large loss"),
        tail="pareto" if tails.sizes else None,
        limit=settings.number("limit"),
        trials=getattr(next(iter(parts.values())).family, "trials", None),
        unknown=settings.text("unknown") or "warn",
    ).set_params(**{part: name for part, name in families.items() if part != "cost"})
    model._features, model._components, model._roles, model._tails = features, parts, roles, tails
    model._exposure_name, model._nil_share = settings.text("exposure name"), settings.nil_share()
    reading, unit = settings.reading(), settings.text("exposure unit")
    if reading or unit:
        model._source = Source(source, [], reading, None, unit or "years")
    return model


def _check_headings(contents: Contents, settings: FileSettings) -> None:
    for (name, *names), headings in contents.headings.items():
        for part, *features in headings:
            if name not in contents.base_rates:
                raise ValueError(
                    f"{part.place} puts a table in the {name}, which has no base rate."
                )
            is_held = any(feature in settings.controls for feature in names)
            if part.text.endswith(CONTROL) and not is_held:
                raise ValueError(
                    f"{part.place} marks a control's table, but no setting 'control' holds the "
                    f"feature in {features[0].place}. To price by it, write '{name}' there."
                )
            if len(names) == 2 and (is_held or names[0] == names[1]):
                raise ValueError(
                    f"{features[0].place} and {features[1].place} must name two different "
                    "features, and neither may be a control."
                )


def _restore_edges(contents: Contents, exact: dict[tuple[str, float], float]) -> None:
    def restored(name: str, key: Key) -> Key:
        low, high = (exact.get((name, end), end) for end in (key.low, key.high))
        return key._replace(low=low, high=high)

    for (_, *names), lines in contents.tables.items() if exact else ():
        lines[:] = [line._replace(keys=tuple(map(restored, names, line.keys))) for line in lines]


def _features(contents: Contents, settings: FileSettings) -> list[Feature]:
    keys: dict[str, dict[Key, str]] = {}
    for (_, *names), lines in contents.tables.items():
        for line in lines:
            for name, key, place in zip(names, line.keys, line.starts, strict=True):
                keys.setdefault(name, {}).setdefault(key, place)
    features: list[Feature] = []
    for name in settings.in_order(list(keys)):
        kinds = {key.kind in ("levels", "unseen"): place for key, place in keys[name].items()}
        if len(kinds) == 2:
            raise ValueError(
                f"{kinds[True]} gives '{name}' levels, but {kinds[False]} gives it bands."
            )
        if levels := list(dict.fromkeys(level for key in keys[name] for level in key.levels)):
            _check_same_levels(contents, name)
            features.append(settings.factor(name, levels))
        else:
            ends = [end for key in keys[name] for end in (key.low, key.high) if np.isfinite(end)]
            features.append(settings.numeric(name, ends))
    return features


def _check_same_levels(contents: Contents, feature: str) -> None:
    lists = [
        {level: line.starts[axis] for line in lines for level in line.keys[axis].levels}
        | {None: lines[0].starts[axis]}
        for (_, *names), lines in contents.tables.items()
        for axis, name in enumerate(names)
        if name == feature
    ]
    for ours, theirs in permutations(lists, 2):
        for level in (level for level in ours if level not in theirs):
            raise ValueError(
                f"{ours[level]} prices the level '{level}' of '{feature}', but {theirs[None]} "
                "starts a table without it. Every table of a feature must list the same levels."
            )


def _with_missing(feature: Feature, banding: Banding, relativities: Array) -> Feature:
    """Let a missing value reach its line, if that has been edited to differ from the median's."""
    if isinstance(feature, Factor):
        return feature
    missing, median = banding.row(np.tile([[np.nan], [feature.median]], banding.column + 1))
    is_edited = np.any(relativities[missing] != relativities[median])
    return replace(feature, has_missing=True) if is_edited else feature


def _table(names: tuple[str, ...], lines: list[Line], features: list[Feature]) -> RatingTable:
    columns = [[feature.name for feature in features].index(name) for name in names]
    axes = [_slots(features[j], lines, axis) for axis, j in enumerate(columns)]
    shape = [max(slot for covered in slots.values() for slot in covered) + 1 for slots, _ in axes]
    figures, owner = np.full((8, *shape), np.nan), np.full(shape, -1)
    for number, line in enumerate(lines):
        cells = product(*(slots[key] for key, (slots, _) in zip(line.keys, axes, strict=True)))
        values = [line.figures[0].positive(), *(cell.optional() for cell in line.figures[1:])]
        for position, cell in enumerate(cells):
            if owner[cell] >= 0:
                raise ValueError(
                    f"{' with '.join(line.starts)} starts a second relativity for what has one: "
                    f"{' with '.join(lines[owner[cell]].starts)}."
                )
            shown = 1 if position else len(values)  # a group's experience stands once
            owner[cell] = number
            np.moveaxis(figures, 0, -1)[cell][:shown] = values[:shown]
    for hole in np.argwhere(owner < 0).tolist():
        keys = [
            next(key for key, covered in slots.items() if slot in covered)
            for slot, (slots, _) in zip(hole, axes, strict=True)
        ]
        places = [
            next(line.starts[axis] for line in lines if line.keys[axis] == key)
            for axis, key in enumerate(keys)
        ]
        strays = [
            f" {place} names a group without levels."
            for line in lines
            for key, place in zip(line.keys, line.starts, strict=True)
            if key.kind == "levels" and not key.levels
        ]
        raise ValueError(f"No line combines {' with '.join(places)}.{''.join(strays[:1])}")

    bandings = []
    for axis, (j, (slots, edges)) in enumerate(zip(columns, axes, strict=True)):
        rows = np.arange(shape[axis])
        if edges is None:
            # Levels are one group while they share its name and its relativities.
            group: dict[int, str | None] = {}
            for key, covered in slots.items():
                group |= dict.fromkeys(covered, key.group if key.levels else None)
            values_of = np.moveaxis(figures[0], axis, 0)
            identities = [(group[row], values_of[row].tobytes()) for row in rows.tolist()]
            rows = pd.factorize(pd.Series(identities))[0]
            ordered = np.argsort(rows, kind="stable")
            starts = np.unique(rows[ordered], return_index=True)[1]
            figures = np.fmax.reduceat(figures.take(ordered, axis + 1), starts, axis + 1)
        elif (twin := _twin(figures[0], axis)) is not None:
            rows[-1] = twin
        bandings.append(Banding(j, edges, rows))
    with np.errstate(all="ignore"):
        error = np.log(figures[2] / figures[1]) / (2 * 1.96)
    relativities, *revision = figures[[0, 6, 7]][:, *(slice(b.size) for b in bandings)]
    experience = np.stack([*figures[3:6], error])
    return RatingTable(
        bandings, relativities, experience, *revision * bool(np.all(revision[0] > 0))
    )


def _twin(relativities: Array, axis: int) -> int | None:
    """Return the first band whose relativities the line of missing values repeats."""
    *bands, missing = np.moveaxis(relativities, axis, 0)
    return next((row for row, band in enumerate(bands) if np.array_equal(band, missing)), None)


def _slots(
    feature: Feature, lines: list[Line], axis: int
) -> tuple[dict[Key, list[int]], Array | None]:
    """Return the slots that each key covers, and a number's edges."""
    places = {line.keys[axis]: line.starts[axis] for line in reversed(lines)}
    ends = {line.keys[axis]: line.ends[axis] for line in reversed(lines)}
    kinds = ("levels", "unseen") if isinstance(feature, Factor) else ("band", "missing")
    span = f"{lines[0].starts[axis]} to {lines[-1].starts[axis]}"
    for kind in sorted(set(kinds) - {key.kind for key in places}):
        raise ValueError(f"{span} hold no '{kind}' line for '{feature.name}'.")
    if isinstance(feature, Factor):
        slots = {key: list(map(feature.position, key.levels)) for key in places}
        return slots | {Key("unseen"): [len(feature.levels)]}, None

    bands = sorted(key for key in places if key.kind == "band")
    for key in bands:
        if key.low >= key.high:
            raise ValueError(
                f"{places[key]} starts a band at {key.low:.15g}, but {ends[key]} ends it at "
                f"{key.high:.15g}."
            )
    for before, key in pairwise(bands):
        if before.high != key.low:
            fault = "a hole" if before.high < key.low else "an overlap"
            raise ValueError(
                f"{places[key]} starts a band at {key.low:.15g}, but {ends[before]} ends the one "
                f"before at {before.high:.15g}, which leaves {fault}."
            )
    for place, end in ((places[bands[0]], bands[0].low), (ends[bands[-1]], bands[-1].high)):
        if np.isfinite(end):
            raise ValueError(f"{place} is the outer edge of an outer band, so it must be blank.")
    slots = {key: [slot] for slot, key in enumerate([*bands, Key("missing")])}
    return slots, np.array([key.low for key in bands[1:]])

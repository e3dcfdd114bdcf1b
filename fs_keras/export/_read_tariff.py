"""From an exported tariff, perhaps edited, to a fitted model."""

from dataclasses import replace
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from fs_keras._atomic import PathLike
from fs_keras._common import Array, check_choice, check_number
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.export._lines import Contents, Line, read_long_table, read_workbook
from fs_keras.export._plan import FIXED_SETTINGS, Key, Setting, ranges_in
from fs_keras.models import Tariff
from fs_keras.models.fitting._nil_claims import NilShare
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._schema import Factor, Feature, Numeric
from fs_keras.portfolio._values import as_decimals


def read_tariff(path: PathLike) -> Tariff:
    """Read the workbook or the CSV file that `Tariff.export` wrote, as a fitted tariff.

    Relativities, base rates, edges and groups may have been edited. A bad edit is refused with its
    cell. Edits change the total premium, which `Tariff.rebalance` restores.

    >>> import tempfile
    >>> X, count = {"town": [False, True] * 100}, [0, 1, 1, 1] * 50
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     Tariff(teacher=None).fit(X, count).export(f"{folder}/tariff.xlsx")
    ...     read_tariff(f"{folder}/tariff.xlsx").predict({"town": [False, True]})
    array([0.5, 1. ])
    """
    is_workbook = Path(path).suffix.lower() in (".xlsx", ".xlsm", ".xls", ".ods")
    contents = read_workbook(path) if is_workbook else read_long_table(path)
    for part in {"frequency", *(name[0] for name in contents.tables)} - set(contents.base_rates):
        raise ValueError(f"'{path}' has no base rate for {part}.")
    features = _features(contents)
    settings = {setting.name: setting for setting in contents.settings}
    tables = {name: _table(name[1:], lines, features) for name, lines in contents.tables.items()}
    for table in tables.values():
        for axis, banding in enumerate(table.bandings):
            by_row = np.moveaxis(table.relativities, axis, 0)
            features[banding.column] = _with_missing(features[banding.column], banding, by_row)

    parts, options = {}, {}
    for part, rate in contents.base_rates.items():
        kinds = COUNT_FAMILIES if part == "frequency" else SEVERITY_FAMILIES
        stated = settings.get(f"{part} family", Setting("", next(iter(kinds)), 1.0))
        check_choice(f"{part} family", stated.text, kinds)
        shape = [int(stated.value or 0) if stated.text == "binomial" else stated.value or 0.0]
        family = kinds[stated.text](*shape[: stated.text != "poisson"])
        shift = float(np.log(rate / (1 - getattr(family, "zero_inflation", 0))))
        predictor = Tables([table for name, table in tables.items() if name[0] == part])
        parts[part] = Part(predictor, family, shift, [None] * len(features))
        options[part] = stated.text
    texts = {name: setting.text for name, setting in settings.items()}
    fixed = {part: texts[name] for part, name in FIXED_SETTINGS.items() if name in texts}
    exposure, names = texts.get("exposure column"), [feature.name for feature in features]
    columns = list(dict.fromkeys(filter(None, [*names, exposure, *fixed.values()])))
    roles = Roles(columns, exposure, fixed)
    fixed_setting = fixed if "severity" in fixed else fixed.get("frequency")
    model = Tariff(exposure_column=exposure, fixed=fixed_setting)
    parts = {name: parts[name] for name in MEASURE_OF if name in parts}
    state = {"_features": features, "_components": parts, "_roles": roles}
    if (nil := settings.get("nil share")) is not None:
        check_number("nil share", nil.value, "(0, 1)")
        model._nil_share = NilShare(float(nil.value or 0), float(special.logit(nil.value)))
    vars(model.set_params(**options)).update(state, _exposure_name=texts.get("exposure name"))
    return model


def _features(contents: Contents) -> list[Feature]:
    keys: dict[str, list[Key]] = {}
    for (_, *names), lines in contents.tables.items():
        for axis, name in enumerate(names):
            keys.setdefault(name, []).extend(line.keys[axis] for line in lines)
    ranges = ranges_in(contents.settings)
    features: list[Feature] = []
    for name, feature_keys in keys.items():
        if levels := list(dict.fromkeys(level for key in feature_keys for level in key.levels)):
            features.append(Factor(name, levels))
            continue
        # An edited edge may lie beyond the training range, which must then reach it.
        ends = [end for key in feature_keys for end in (key.low, key.high)]
        edges = [end for end in ends if np.isfinite(end)] or [0.0]
        stated = ranges.get(name, Setting("range with gaps", name, 0.0, -1e300, 1e300))
        low = min(float(stated.low or 0), float(np.nextafter(min(edges), -np.inf)))
        high, has_missing = max(float(stated.high or 0), *edges), stated.name != "range"
        # A range such as 1.2000000477 shows edges that were placed between single-precision values.
        marks = np.array([stated.low or 0, stated.value or 0, stated.high or 0], float)
        reads_decimals = np.array_equal(as_decimals(marks), marks)
        features.append(Numeric(name, low, float(marks[1]), high, has_missing, reads_decimals))
    return features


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
    figures, owner = np.full((6, *shape), np.nan), np.full(shape, -1)
    for number, line in enumerate(lines):
        cells = product(*(slots[key] for key, (slots, _) in zip(line.keys, axes, strict=True)))
        values = [line.figures[0].positive(), *(cell.optional() for cell in line.figures[1:])]
        for position, cell in enumerate(cells):
            if owner[cell] >= 0:
                earlier = lines[owner[cell]].figures[0].place
                raise ValueError(
                    f"{line.figures[0].place} is a second relativity for what has one: {earlier}."
                )
            shown = 1 if position else 6  # a group's experience stands once
            owner[cell] = number
            np.moveaxis(figures, 0, -1)[cell][:shown] = values[:shown]
    if (owner < 0).any():
        raise ValueError(
            f"{lines[0].figures[0].place} starts a table that lacks a line for some combination."
        )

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
    relativities = figures[0][tuple(slice(banding.size) for banding in bandings)]
    return RatingTable(bandings, relativities, np.stack([*figures[3:], error]))


def _twin(relativities: Array, axis: int) -> int | None:
    """Return the first band whose relativities the line of missing values repeats."""
    *bands, missing = np.moveaxis(relativities, axis, 0)
    return next((row for row, band in enumerate(bands) if np.array_equal(band, missing)), None)


def _slots(
    feature: Feature, lines: list[Line], axis: int
) -> tuple[dict[Key, list[int]], Array | None]:
    """Return the slots that each key covers, and a number's edges."""
    places = {line.keys[axis]: line.key_places[axis] for line in reversed(lines)}
    kinds = ("levels", "unseen") if isinstance(feature, Factor) else ("band", "missing")
    start = lines[0].key_places[axis]
    for key, place in places.items():
        if key.kind not in kinds:
            raise ValueError(
                f"{place} does not fit '{feature.name}', which has {kinds[0]} elsewhere."
            )
    for kind in set(kinds) - {key.kind for key in places}:
        raise ValueError(f"{start} starts a table that has no '{kind}' line for '{feature.name}'.")
    if isinstance(feature, Factor):
        for level in set(feature.levels) - {level for key in places for level in key.levels}:
            raise ValueError(
                f"{start} starts a table that lacks the level '{level}' of '{feature.name}'."
            )
        slots = {key: list(map(feature.position, key.levels)) for key in places}
        return slots | {Key("unseen"): [len(feature.levels)]}, None

    bands = sorted(key for key in places if key.kind == "band")
    for key in bands:
        if key.low >= key.high:
            raise ValueError(
                f"{places[key]} starts a band at {key.low:g} that ends at {key.high:g}."
            )
    for before, key in pairwise(bands):
        if before.high != key.low:
            fault = "a hole" if before.high < key.low else "an overlap"
            raise ValueError(
                f"{places[key]} starts a band at {key.low:g}, but the one before ends at "
                f"{before.high:g}, which leaves {fault}."
            )
    for key, end in ((bands[0], bands[0].low), (bands[-1], bands[-1].high)):
        if np.isfinite(end):
            raise ValueError(
                f"{places[key]} is an outer band, so its outer edge, {end:g}, must be blank."
            )
    slots = {key: [slot] for slot, key in enumerate([*bands, Key("missing")])}
    return slots, np.array([key.low for key in bands[1:]])

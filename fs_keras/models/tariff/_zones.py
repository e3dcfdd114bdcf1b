"""Cutting a map into zones, each with its relativities."""

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from fs_keras._common import Array, listed
from fs_keras._warnings import deferred_warnings, warn
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.fitting._training_data import TrainingData
from fs_keras.models.pricing._map import Map
from fs_keras.models.pricing._zoning import Zoning
from fs_keras.models.tariff._normalisation import round_to
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._schema import UNSEEN, Coordinate, Factor, learn_features
from fs_keras.portfolio._values import MISSING_LEVEL

ZONE_COLUMN = "map_zone"
_STEPS = 400


def with_zones(
    data: TrainingData,
    maps: dict[str, Map],
    zones: int,
    min_share: float,
    name: str | None,
    decimals: int | None,
) -> tuple[TrainingData, dict[str, Tables]]:
    """Put one factor in the place of the coordinates, and return each component's table of it.

    `name` is that of a new column of zones. With None, the postcode comes before the coordinates.
    """
    policies, first = data.policies, next(iter(maps.values()))
    whole = replace(first, log=np.sum([part.log for part in maps.values()], axis=0))
    position, weight = policies.codes[:, -2:], policies.exposure
    if name is None:
        code = policies.codes[:, -3].astype(np.intp)
        factor = cast(Factor, policies.features[-3])
        position, weight = centres(code, position, weight, len(factor.levels))
        weight[np.array(factor.levels) == MISSING_LEVEL] = 0
        if not weight.any():
            raise ValueError(f"No policy has both a '{factor.name}' and a position.")
    is_placed = (weight > 0) & ~np.isnan(position).any(axis=1)
    position, weight = position[is_placed], weight[is_placed]
    edges = _edges(value := whole.log_mean(position), weight, zones, min_share)
    zone, size = band_of(value, edges), len(edges) + 1
    if name is None:
        unplaced = [
            level for level in np.array(factor.levels)[~is_placed] if level != MISSING_LEVEL
        ]
        factor = replace(factor, levels=np.array(factor.levels, object)[is_placed].tolist())
        if unplaced:
            warn(f"The postcodes {listed(unplaced)} have no position, and so no zone.")
    else:
        factor = Factor(name, [str(k + 1) for k in range(size)], True, False)
    coordinates = cast(list[Coordinate], policies.features[-2:])
    of_level = zone if name is None else np.arange(size)
    zoning = Zoning(coordinates, whole, edges, factor, of_level, name is None)
    data = replace(data, roles=replace(data.roles, zoning=zoning))
    with deferred_warnings():  # encoding the coordinates has given them
        codes = factor.encode(data.roles.located(policies.source, "warn")[factor.name])
    data = data.with_last(2 + (name is None), factor, codes)

    banding, tables = Banding(len(data.policies.features) - 1, None, np.append(of_level, size)), {}
    exposure = np.bincount(zone, weight)
    for part, found in maps.items():
        log = np.log(np.bincount(zone, weight * np.exp(found.log_mean(position))) / exposure)
        log = np.append(log, np.average(log, weights=exposure))
        base = log[np.abs(log[:-1] - log[-1]).argmin()]
        tables[part] = Tables([RatingTable([banding], round_to(np.exp(log - base), decimals))])
    return data, tables


def centres(code: Array, position: Array, weight: Array, size: int) -> tuple[Array, Array]:
    """Return each postcode's median position, which strays cannot move, and its weight."""
    known = ~np.isnan(position).any(axis=1)
    medians = pd.DataFrame(position[known]).groupby(code[known]).median().reindex(range(size))
    return medians.to_numpy(), np.bincount(code, weight * known, size)


def with_postcodes(fit: Fitted, zoning: Zoning, places: pd.DataFrame) -> dict[str, object]:
    """Return the state of a tariff that knows these postcodes too. They follow the others."""
    name, names = zoning.factor.name, [feature.name for feature in zoning.coordinates]
    require_columns([name, *names], places.columns, "`places`")
    *others, known = cast(list[Factor], fit.trained_features)
    places = places[(known.encode(places[name]) == UNSEEN) & places[name].notna()]
    if places.empty:
        return {}
    (new,) = cast(list[Factor], learn_features(places[[name]], [name]))
    position = np.transpose([c.encode(places[c.name]) for c in zoning.coordinates])
    code = new.encode(places[name])
    position, weight = centres(code, position, np.ones(len(code)), len(new.levels))
    if unplaced := np.array(new.levels)[weight == 0].tolist():
        raise ValueError(
            f"The postcodes {listed(unplaced)} have no position. Add it, or drop them."
        )
    zone = zoning.zones_at(pd.DataFrame(position, new.levels, names))
    twins, end = np.array([*map(known.position, zoning.examples)])[zone], len(known.levels)

    def widened(table: RatingTable) -> RatingTable:
        bandings = [
            replace(b, rows=np.insert(b.rows, end, b.rows[twins])) if b.column == len(others) else b
            for b in table.bandings
        ]
        return replace(table, bandings=bandings)

    def with_levels(factor: Factor) -> Factor:
        return replace(
            factor, levels=[*factor.levels, *new.levels], is_text=factor.is_text or new.is_text
        )

    zoning = replace(zoning, factor=with_levels(zoning.factor), zone=np.append(zoning.zone, zone))
    return {
        "_features": [*others, with_levels(known)],
        "_roles": replace(fit.roles, zoning=zoning),
        "_components": {
            part: replace(
                c, predictor=replace(c.predictor, tables=[*map(widened, c.predictor.tables)])
            )
            for part, c in fit.trained.components.items()
        },
        "_nil_share": fit.nil_share and fit.nil_share.with_levels(len(others), len(zone)),
    }


def _edges(values: Array, weight: Array, zones: int, min_share: float = 0.0) -> Array:
    """Return the cuts that leave the least weighted variance, by Fisher's dynamic programme."""
    distinct = np.unique(values.round(9))
    marks = np.unique(np.quantile(distinct, np.linspace(0, 1, _STEPS), method="nearest"))
    candidates = (marks[1:] + marks[:-1]) / 2
    step = band_of(values, candidates)
    size, total = (np.append(0, np.cumsum(np.bincount(step, w))) for w in (weight, weight * values))
    widths = size - size[:, None]
    is_wide = widths > max(min_share, 1e-12) * size[-1]
    merit = np.where(is_wide, (total - total[:, None]) ** 2 / np.where(is_wide, widths, 1), -np.inf)
    best, choices = merit[0], list[Array]()
    while len(choices) < zones - 1 and (options := best[:, None] + merit)[:, -1].max() > -np.inf:
        choices.append(options.argmax(axis=0))
        best = options.max(axis=0)
    ends = [len(size) - 1]
    for choice in reversed(choices):
        ends.append(choice[ends[-1]])
    return candidates[np.array(ends[:0:-1], int) - 1]

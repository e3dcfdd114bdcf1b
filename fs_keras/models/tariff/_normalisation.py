"""From fitted grids to tables as an actuary writes them."""

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._marginal_totals import Columns, Grid, total_least_steps
from fs_keras.models.tariff._rating_tables import Banding, RatingTable


def finish(
    grids: dict[Columns, Grid],
    volumes: dict[Columns, Array],
    candidates: list[CandidateBands],
    decimals: int | None,
) -> list[RatingTable]:
    """Move main effects to the one-way tables, set each most exposed cell to 1, and round."""
    fixed = {(bands.column,): bands.edges for bands in candidates if bands.is_fixed}
    stated = [columns for columns, edges in fixed.items() if edges is not None and len(edges)]
    grids = {key: grid for key, grid in grids.items() if grid.log.size > 1 or key in stated}
    grids = purified(grids, volumes)
    for columns, grid in grids.items():
        base = grid.log.flat[volumes[columns].argmax()]
        grid.log[...] = np.log(round_to(np.exp(grid.log - base), decimals))
    for bands in candidates:
        if bands.sign and (bands.column,) in grids:
            _restore_order(grids, bands, int(volumes[(bands.column,)].argmax()), decimals)
    order = sorted(grids, key=lambda columns: (len(columns), columns))
    return [_table(grids[columns], volumes[columns], candidates, decimals) for columns in order]


def purified(grids: dict[Columns, Grid], volumes: dict[Columns, Array]) -> dict[Columns, Grid]:
    """Return copies that give the same prices, with all main effects in the one-way tables."""
    grids = {key: Grid(key, grid.bands, grid.log.copy()) for key, grid in grids.items()}
    for pair in (key for key in grids if len(key) == 2):
        _purify(grids, pair, volumes[pair])
    return grids


def _purify(grids: dict[Columns, Grid], columns: Columns, volume: Array) -> None:
    """Leave a pair with weighted means of zero in every row and column."""
    pair, weight = grids[columns], volume + 1e-12 * volume.sum()
    for _ in range(200):
        for axis, j in enumerate(columns):
            mean = np.average(pair.log, 1 - axis, weight)
            pair.log[...] -= np.expand_dims(mean, 1 - axis)
            if (j,) in grids:
                grids[(j,)].log[...] += mean[pair.bands[axis][grids[(j,)].first_candidates]]
        if np.abs(mean).max() < 1e-10:
            break


def _restore_order(
    grids: dict[Columns, Grid], candidates: CandidateBands, base: int, decimals: int | None
) -> None:
    """Widen each one-way step, outwards from the base, until no pair can reverse it."""
    one_way = grids[(candidates.column,)]
    needed = -total_least_steps(grids, candidates, but=one_way.columns)
    band, log = one_way.bands[0][candidates.ranked], one_way.log
    edges = np.flatnonzero(np.diff(band))
    middle = int(np.argmax(band == base))
    for k in [*edges[edges >= middle], *edges[edges < middle][::-1]]:
        inner, outer, way = (band[k], band[k + 1], 1) if k >= middle else (band[k + 1], band[k], -1)
        way *= candidates.sign
        if way * (log[outer] - log[inner]) < needed[k]:
            bound = np.exp(log[inner] + way * needed[k])
            if decimals is not None and needed[k]:
                bound = way * np.ceil(way * bound * 10**decimals) / 10**decimals
            log[outer] = np.log(bound)


def round_to(relativities: Array, decimals: int | None) -> Array:
    if decimals is None:
        return relativities
    return np.maximum(relativities.round(decimals), 10.0**-decimals)


def _table(
    grid: Grid, volume: Array, candidates: list[CandidateBands], decimals: int | None
) -> RatingTable:
    relativities, bandings = round_to(np.exp(grid.log), decimals), []
    for axis, bands in enumerate(candidates[j] for j in grid.columns):
        rows, old = pd.factorize(grid.bands[axis][bands.of_slot])
        relativities = np.take(relativities, old, axis)
        if bands.edges is None:
            # An unseen level gets the average of the others, on the log scale.
            shares = volume.sum(axis=1 - axis) if volume.ndim == 2 else volume
            average = np.average(np.log(relativities), axis, shares[old], keepdims=True)
            relativities = np.concatenate([relativities, np.exp(average)], axis)
            bandings.append(Banding(bands.column, None, np.append(rows, len(old))))
        else:
            starts = (np.diff(rows[:-1]) != 0) | (bands.is_fixed and len(grid.columns) == 1)
            kept_rows = rows[np.r_[True, starts, True]]
            bandings.append(Banding(bands.column, bands.edges[starts], kept_rows))
    return RatingTable(bandings, relativities)

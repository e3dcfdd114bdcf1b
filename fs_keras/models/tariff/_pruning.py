"""Keeping an interaction or a reversal only where the claims themselves support it.

The tables follow a teacher, which has a little noise in every direction. So each two-way table, and
each rise or fall of a one-way table, is taken out in turn, and the claims say what that loses.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import optimize

from fs_keras._common import Array
from fs_keras.models.fitting._relative_claims import RelativeClaims
from fs_keras.models.tariff._marginal_totals import Columns, Grid, Sample, WorkingTables
from fs_keras.models.tariff._normalisation import purified
from fs_keras.portfolio._bands import MOST_LEVELS

# The scaled deviance that each must gain. They allow for having been found in the same claims.
# A table's reversals are weighed together, since one real zigzag makes the next more likely.
_FOR_ANY_REVERSAL, _FOR_A_REVERSAL = 8.0, 2.0
_FOR_A_PAIR, _FOR_ITS_PARAMETER = 8.0, 0.5
# Each fades in over this much deviance. At a sharp threshold, a few claims would move many prices.
_PAIR_RAMP, _REVERSAL_RAMP = 8.0, 10.0


def pruned(
    teacher: WorkingTables,
    claims: RelativeClaims,
    rows: Sample,
    exposures: dict[Columns, Array],
    required: list[Columns],
    price: float,
) -> dict[Columns, Grid]:
    """Return the grids that the claims support, with bands joined that gain less than `price`.

    The claims' expectations include the grids, and `rows` has their candidate bands.
    """
    sample, noise = teacher.sample, claims.dispersion
    grids = purified(teacher.grids, exposures)
    before, shares = rows.logs(grids), dict[Columns, float]()
    for pair in [key for key in grids if len(key) == 2 and key not in required]:
        cells, log = grids[pair].cells(rows), grids[pair].log
        loss = _loss(cells.total(claims.actual), cells.total(claims.expected), -log.ravel()) / noise
        needed = _FOR_A_PAIR + _FOR_ITS_PARAMETER * _parameters(grids[pair], rows)
        shares[pair] = np.clip((loss - needed + _PAIR_RAMP / 4) / _PAIR_RAMP, 0, 1)
        if not shares[pair]:
            claims = claims.times(-cells.spread(log.ravel()))
            before -= cells.spread(log.ravel())
            del grids[pair]
    if min(shares.values(), default=1) < 1:
        (teacher := WorkingTables(sample, grids)).sweep(5)
        grids = purified(teacher.grids, exposures)
        grids = {k: replace(g, log=g.log * shares.get(k, 1)) for k, g in grids.items()}
        teacher = WorkingTables(sample, grids)
        for key in [key for key in grids if len(key) == 1] * 3:
            teacher.refit(key)
        claims = claims.times(rows.logs(grids := teacher.grids) - before)
    for bands in sample.candidates:
        grid = grids[key := (bands.column,)]
        weights = grid.cells(sample).total(sample.target) + 1e-12
        in_order = grid.bands[0][bands.ranked]
        chain = in_order[np.sort(np.unique(in_order, return_index=True)[1])]
        if len(chain) > 2 and not bands.sign:
            actual, due = (values[chain] for values in map(grid.cells(rows).total, claims))
            log = grid.log.copy()
            log[chain] = _without_reversals(log[chain], weights[chain], actual, due, noise)
            grid = replace(grid, log=log)
        if not bands.is_fixed:
            pairs = [
                g.bands[k.index(bands.column)]
                for k, g in grids.items()
                if k != key and bands.column in k
            ]
            grid = _joined(
                grid, chain if len(chain) else np.argsort(grid.log), weights, pairs, price
            )
        grids[key] = grid
    return grids


def _parameters(pair: Grid, rows: Sample) -> int:
    """Grouping a factor of many levels can fit noise, so each level with claims counts too."""
    many = [j for j in pair.columns if rows.candidates[j].size > MOST_LEVELS]
    many = [j for j in many if not len(rows.candidates[j].ranked)]
    levels = sum(len(np.unique(rows.codes[j][rows.target > 0])) for j in many)
    return int(np.prod(np.subtract(pair.log.shape, 1))) + levels


def _loss(actual: Array, expected: Array, change: Array) -> float:
    """Return the rise in deviance from these log changes, with the total kept."""
    level = np.log(expected @ np.exp(change) / expected.sum())
    return 2 * float(actual.sum() * level - actual @ change)


def _without_reversals(
    log: Array, weights: Array, actual: Array, expected: Array, noise: float
) -> Array:
    """Flatten the weakest run of rises or falls in turn, and average the stages that pay best."""
    stages, lost = list[tuple[float, Array]](), 0.0
    while True:
        steps = np.flatnonzero(np.abs(np.diff(log)) > 1e-12)
        signs = np.sign(np.diff(log)[steps])
        runs = np.flatnonzero(np.diff(signs, prepend=0))
        if len(runs) < 2:
            costs, logs = zip((lost, log), *stages, strict=True)
            return np.average(logs, 0, np.maximum(min(costs) + _REVERSAL_RAMP - np.array(costs), 0))
        stages.append((lost + _FOR_ANY_REVERSAL + _FOR_A_REVERSAL * (len(runs) - 1), log))
        ends, options = [0, *steps[runs[1:]], len(log) - 1], []
        for k, sign in enumerate(signs[runs]):
            span, flat = slice(ends[max(k - 1, 0)], ends[min(k + 2, len(runs))] + 1), log.copy()
            values = np.exp(log[span])
            pooled = optimize.isotonic_regression(
                values, weights=weights[span] / values, increasing=sign < 0
            )
            flat[span] = np.log(pooled.x)
            options.append((_loss(actual, expected, flat - log) / noise, flat))
        loss, flat = min(options, key=lambda option: option[0])
        expected, weights = expected * np.exp(flat - log), weights * np.exp(flat - log)
        lost, log = lost + loss, flat


def _joined(grid: Grid, chain: Array, weights: Array, pairs: list[Array], price: float) -> Grid:
    """Join neighbours along the chain, cheapest first, unless a two-way table parts them."""
    band, log, weights, order = grid.bands[0].copy(), grid.log.copy(), weights.copy(), list(chain)
    sides = [tuple(pair[candidate] for pair in pairs) for candidate in grid.first_candidates]
    while costs := {
        (a, b): (log[a] - log[b]) ** 2 / (1 / weights[a] + 1 / weights[b])
        for a, b in pairwise(order)
        if sides[a] == sides[b]
    }:
        a, b = min(costs, key=costs.__getitem__)
        if costs[a, b] > price + 1e-18:
            break
        both = weights[a] + weights[b]
        log[a], weights[a] = (weights[a] * log[a] + weights[b] * log[b]) / both, both
        band[band == b] = a
        order.remove(b)
    kept, band = np.unique(band, return_inverse=True)
    return Grid(grid.columns, (band,), log[kept])

"""Growing a tariff split by split, and choosing its size.

Splits are found from histograms of the teacher's and the fitted totals. Ranking pairs so is the
idea of Lou, Caruana, Gehrke and Hooker (2013). A pair's bands are always unions of its features'
one-way bands, so a split may have to cut those too.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._cell_sums import CellSums
from fs_keras.models.tariff._marginal_totals import Columns, Grid, Sample, WorkingTables

AUTO_MOST_CELLS = 600
# "auto" may lose this share of the teacher's gain, within these units of scaled deviance. A loss L
# has a paired standard error of about 2√L on as many new claims, so one over 4 is beyond noise.
_SHARE_LOST, _TOLERATED = 0.002, (0.25, 4.0)
# Nor does it buy cells that gain less deviance than this, which only trace the teacher's wiggles.
PRICE_OF_A_CELL = 0.02
# A table sits out the round when a constraint has undone this many splits in a row.
_MOST_FAILURES = 10
_MOST_PAIRED_FEATURES, _MOST_PAIR_CANDIDATES = 12, 100_000
# All tables are refitted, and a round ends, when the tariff has grown by these factors.
_REFIT_GROWTH, _ROUND_GROWTH = 1.04, 1.3
_TARGET, _FITTED, _WEIGHT = range(3)


@dataclass(frozen=True)
class PairRules:
    """Which two-way tables may, must and must not be there. `allowed` None is any."""

    allowed: list[Columns] | None
    required: list[Columns]
    forbidden: list[Columns]
    most: int


class Split(NamedTuple):
    """A way to divide a table.

    Attributes:
        moved: For each axis that is split, a mask of the candidates that leave their band.
        place: A number that tells it from the table's other splits.
    """

    columns: Columns
    moved: dict[int, Array]
    gain: float
    cells: int
    place: int

    @property
    def merit(self) -> float:
        return self.gain / self.cells


class Splitter:
    """Searches the working tables. No cell may have less weight than `floor`."""

    def __init__(self, working: WorkingTables, floor: float) -> None:
        self.working, self.floor = working, floor
        self.barred: dict[Columns, list[int]] = {}
        self._fixed_totals: dict[Columns, tuple[CellSums, Array, Array]] = {}

    def best(self, columns: Columns, room: int) -> Split | None:
        """Return the split with the largest gain for each cell, among those of at most `room`."""
        totals = self._totals(columns)
        axes = range(len(columns))
        if columns in self.working.grids:
            found = [split for axis in axes for split in self._splits(columns, axis, totals, room)]
        else:
            found = list(self._first_splits(columns, totals, room))
        return max(found, key=lambda split: split.merit, default=None)

    def bar(self, split: Split) -> None:
        """Keep a split that a constraint has made useless from being offered again."""
        self.barred.setdefault(split.columns, []).append(split.place)

    def _totals(self, columns: Columns) -> Array:
        """Return target, fitted and weight by candidate, as (first feature, second or 1, 3)."""
        sample = self.working.sample
        shape = [sample.candidates[j].size for j in columns] + [1] * (len(columns) == 1)
        if columns not in self._fixed_totals:
            cell = sample.codes[columns[0]]
            if len(columns) == 2:
                cell = cell * shape[1] + sample.codes[columns[1]]
            sums = CellSums(cell, shape[0] * shape[1])
            self._fixed_totals[columns] = sums, sums.total(sample.target), sums.total(sample.weight)
        cells, target, weight = self._fixed_totals[columns]
        fitted = cells.total(self.working.fitted)
        return np.stack([target, fitted, weight], axis=1).reshape(*shape, 3)

    def _splits(self, columns: Columns, axis: int, totals: Array, room: int) -> Iterator[Split]:
        grid, is_pair = self.working.grids[columns], len(columns) == 2
        band = grid.bands[axis]
        if is_pair:
            across = np.eye(grid.log.shape[1 - axis])[grid.bands[1 - axis]]
            totals = across.T @ totals.swapaxes(0, axis)
        for order, cuts, extra in self._orders(columns, axis, band, totals):
            starts = np.flatnonzero(np.diff(band[order], prepend=-1))
            running = np.cumsum(totals[order], axis=0)
            before = np.concatenate([np.zeros_like(running[:1]), running])[starts]
            whole = np.add.reduceat(totals[order], starts)
            cut_band = band[order][cuts]
            left = running[cuts] - before[cut_band]
            right = whole[cut_band] - left
            gain = (_gain(left) + _gain(right) - _gain(whole)[cut_band]).sum(axis=1)
            cells = totals.shape[1] + extra + (grid.log.size == 1)
            is_thick = np.minimum(left, right)[:, :, _WEIGHT].min(axis=1) >= self.floor
            places = 2 * order[cuts] + axis
            is_open = is_thick & (cells <= room) & ~np.isin(places, self.barred.get(columns, []))
            merit = np.where(is_open, gain / cells, -1)
            if len(merit) and merit[k := merit.argmax()] >= 0:
                moved = np.isin(np.arange(len(band)), order[starts[cut_band[k]] : cuts[k] + 1])
                yield Split(columns, {axis: moved}, float(gain[k]), int(cells[k]), int(places[k]))

    def _first_splits(self, columns: Columns, totals: Array, room: int) -> Iterator[Split]:
        """Yield the best tables of two rows and two columns."""
        first = self._orders(columns, 0, np.zeros(totals.shape[0], int), totals)
        second = self._orders(columns, 1, np.zeros(totals.shape[1], int), totals.swapaxes(0, 1))
        for (rows, row_cuts, row_extra), (others, other_cuts, other_extra) in product(
            first, second
        ):
            if not (len(row_cuts) and len(other_cuts)):
                continue
            running = totals[rows][:, others].cumsum(axis=0).cumsum(axis=1)
            corner = running[row_cuts][:, other_cuts]
            top, side = running[row_cuts, -1:], running[-1:, other_cuts]
            rest = running[-1, -1] - top - side + corner
            quarters = np.array([corner, top - corner, side - corner, rest])
            gain = _gain(quarters).sum(axis=0)
            cells = 4 + row_extra[:, None] + other_extra
            is_thick = quarters[..., _WEIGHT].min(axis=0) >= self.floor
            places = -1 - rows[row_cuts, None] * len(others) - others[other_cuts]
            is_open = is_thick & (cells <= room) & ~np.isin(places, self.barred.get(columns, []))
            merit = np.where(is_open, gain / cells, -1)
            i, k = np.unravel_index(merit.argmax(), merit.shape)
            if merit[i, k] >= 0:
                moved = {
                    0: np.isin(np.arange(len(rows)), rows[: row_cuts[i] + 1]),
                    1: np.isin(np.arange(len(others)), others[: other_cuts[k] + 1]),
                }
                yield Split(columns, moved, float(gain[i, k]), int(cells[i, k]), int(places[i, k]))

    def _orders(
        self, columns: Columns, axis: int, band: Array, totals: Array
    ) -> Iterator[tuple[Array, Array, Array]]:
        """Yield candidates sorted within bands, the places to cut, and one-way cells added."""
        candidates, is_pair = self.working.sample.candidates[columns[axis]], len(columns) == 2
        one_way = self.working.grids[(candidates.column,)].bands[0]
        for key in _keys(candidates, totals, one_way if is_pair else None):
            order = np.lexsort((key, band))
            allowed = (np.diff(band[order]) == 0) & (np.diff(key[order]) > 0)
            extra = np.zeros(len(allowed), int)
            if is_pair:
                member = np.eye(one_way.max() + 1)[one_way[order]]
                counts = member.cumsum(axis=0)
                weights = (member * totals[order, :, _WEIGHT].sum(axis=1)[:, None]).cumsum(axis=0)
                is_cut = (counts[:-1] > 0) & (counts[:-1] < counts[-1])
                is_thin = np.minimum(weights[:-1], weights[-1] - weights[:-1]) < self.floor
                allowed &= ~(is_cut & is_thin).any(axis=1)
                extra = is_cut.sum(axis=1) + (member.shape[1] == 1)
            yield order, np.flatnonzero(allowed), extra[allowed]


def _keys(candidates: CandidateBands, totals: Array, one_way: Array | None) -> list[Array]:
    """Return the ways to line up candidates. Missing values can go to either end of a band."""
    if len(candidates.ranked):
        rank = np.full(candidates.size, np.nan)
        rank[candidates.ranked] = np.arange(len(candidates.ranked))
        ends = [candidates.size, -1] if np.isnan(rank).any() else [0]
        return [np.nan_to_num(rank, nan=end) for end in ends]
    residual, fitted = totals[:, :, _TARGET] - totals[:, :, _FITTED], totals[:, :, _FITTED]
    weight = fitted.sum(axis=1) + 1e-300
    if one_way is None:
        return [residual[:, 0] / weight]
    # Levels are lined up along the strongest pattern of their residuals across the other feature.
    scaled = residual / np.sqrt(fitted.sum(axis=0) + 1e-300)
    whitened = scaled / np.sqrt(weight)[:, None]
    if len(whitened) < whitened.shape[1]:  # the smaller product has the same pattern
        pattern = np.linalg.eigh(whitened @ whitened.T)[1][:, -1] @ whitened
    else:
        pattern = np.linalg.eigh(whitened.T @ whitened)[1][:, -1]
    score = scaled @ pattern
    return [score / weight, (np.bincount(one_way, score) / np.bincount(one_way, weight))[one_way]]


def _gain(totals: Array) -> Array:
    """Return the fall in deviance from bringing each fitted total to its target."""
    target, fitted = (np.maximum(totals[..., k], 1e-100) for k in (_TARGET, _FITTED))
    return 2 * (target * np.log(target / fitted) - target + fitted)


def search(
    sample: Sample, rules: PairRules, cells: int | None, floor: float, noise: float
) -> tuple[dict[Columns, Grid], pd.DataFrame]:
    """Return the tables of at most `cells`, or of a size chosen here, and the curve of accuracy.

    `noise` is what one unit of deviance in the real claims is on the sample's scale.
    """
    working = WorkingTables(sample, starting_grids(sample.candidates))
    gain, splitter = working.deviance(), Splitter(working, floor)
    tolerated = noise * float(np.clip(_SHARE_LOST * gain / noise, *_TOLERATED))
    working.sweep(3)
    for columns in rules.required:
        if (split := splitter.best(columns, 2**30)) is None:
            raise ValueError(
                "A required pair has no table of two rows and two columns in which every cell has "
                "enough exposure. Lower `min_share`, or drop the pair."
            )
        _apply(working, split)
    if cells is not None and working.cells > cells:
        raise too_many_cells(working.cells, cells)
    most = max(AUTO_MOST_CELLS, working.cells) if cells is None else cells
    # The curve goes a little past the choice, to show what more cells would buy.
    enough = tolerated / 2 if cells is None else 1e-4 * tolerated
    least = PRICE_OF_A_CELL * noise / 4 if cells is None else 1e-3 * enough

    stages = [_Stage.of(working), *_grow(splitter, rules, most, enough, least)]
    kept = [1 - stage.loss / gain if gain > 1e-9 * noise else 1.0 for stage in stages]
    curve = pd.DataFrame({"gain_kept": kept}, pd.Index([s.cells for s in stages], name="cells"))
    lowest = min(stage.loss for stage in stages)
    thrifty = min(stages, key=lambda stage: stage.loss + PRICE_OF_A_CELL * noise * stage.cells)
    wanted = lowest if cells is not None else max(tolerated, lowest + tolerated / 20, thrifty.loss)
    return next(stage.grids for stage in stages if stage.loss <= wanted), curve


class _Stage(NamedTuple):
    cells: int
    loss: float
    grids: dict[Columns, Grid]

    @classmethod
    def of(cls, working: WorkingTables) -> "_Stage":
        return cls(working.cells, working.deviance(), dict(working.grids))


def _grow(
    splitter: Splitter, rules: PairRules, most: int, enough: float, least: float
) -> Iterator[_Stage]:
    """Split in rounds, each of which weighs every table anew."""
    working, start = splitter.working, -1
    candidates = [*starting_grids(working.sample.candidates), *pairs_to_weigh(splitter, rules)]
    while working.cells > start:
        start = refitted = working.cells
        merits = dict.fromkeys(candidates, math.inf)
        while merits and working.cells <= _ROUND_GROWTH * start + 4:
            _step(splitter, merits, rules, most, least)
            if working.cells > refitted * (_REFIT_GROWTH if merits else 1):
                working.sweep()
                refitted = working.cells
                yield (stage := _Stage.of(working))
                if stage.loss <= enough:
                    return


def _step(
    splitter: Splitter, merits: dict[Columns, float], rules: PairRules, most: int, least: float
) -> None:
    """Make the best split. Merits go stale, so the leader is weighed again until it stays ahead."""
    working, fresh, failures = splitter.working, {}, 0
    is_full = sum(len(columns) == 2 for columns in working.grids) >= rules.most
    while merits:
        columns = max(merits, key=merits.__getitem__)
        if columns not in fresh:
            is_open = columns in working.grids or not is_full
            found = splitter.best(columns, most - working.cells) if is_open else None
            if found is None or found.merit <= least:
                del merits[columns]
            else:
                fresh[columns], merits[columns] = found, found.merit
            continue
        split = fresh.pop(columns)
        is_constrained = any(working.sample.candidates[j].sign for j in columns)
        if is_constrained and working.gain_from(_divided(working, split)) < split.gain / 3:
            splitter.bar(split)
            if (failures := failures + 1) % _MOST_FAILURES == 0:
                del merits[columns]
            continue
        _apply(working, split)
        return


def _divided(working: WorkingTables, split: Split) -> Grid:
    whole = tuple(np.zeros(working.sample.candidates[j].size, int) for j in split.columns)
    grid = working.grids.get(split.columns) or Grid(split.columns, whole, np.zeros((1, 1)))
    for axis, moved in split.moved.items():
        grid = grid.split(axis, moved)
    return grid


def _apply(working: WorkingTables, split: Split) -> None:
    working.place(_divided(working, split))
    for axis, moved in split.moved.items() if len(split.columns) == 2 else ():
        working.place(working.grids[(split.columns[axis],)].split(0, moved))
    working.refit(split.columns)


def pairs_to_weigh(splitter: Splitter, rules: PairRules) -> list[Columns]:
    """Return the pairs to weigh. Of many features, only the strongest are paired."""
    candidates, allowed = splitter.working.sample.candidates, rules.allowed
    if allowed is None:
        strength = [
            math.inf if bands.is_fixed else getattr(splitter.best((bands.column,), 2), "gain", 0)
            for bands in candidates
        ]
        strongest = np.sort(np.argsort(strength, kind="stable")[-_MOST_PAIRED_FEATURES:]).tolist()
        allowed = [
            (a, b)
            for a, b in combinations(strongest, 2)
            if candidates[a].size * candidates[b].size <= _MOST_PAIR_CANDIDATES
        ]
    pairs = dict.fromkeys([*rules.required, *allowed])
    return [pair for pair in pairs if pair not in rules.forbidden]


def too_many_cells(needed: int, cells: object) -> ValueError:
    """Return the error for tables that cannot be as small as was asked."""
    return ValueError(
        f"The tables need {needed} cells, but `cells` allows {cells}. Raise it, or use fewer "
        "features, `bands` or pairs."
    )


def starting_grids(candidates: list[CandidateBands]) -> dict[Columns, Grid]:
    """Return a one-way grid for each feature: of one cell, unless the user fixed its bands."""
    bands = [np.arange(candidate.size) * candidate.is_fixed for candidate in candidates]
    return {(j,): Grid((j,), (band,), np.zeros(band.max() + 1)) for j, band in enumerate(bands)}

"""Finding a table's best next split, from histograms of the teacher's and the fitted totals.

Ranking pairs from histograms is the idea of Lou, Caruana, Gehrke and Hooker (2013). A pair's bands
are always unions of its features' one-way bands, so a split may have to cut those too.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fs_keras._common import Array
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._cell_sums import CellSums
from fs_keras.models.tariff._marginal_totals import Columns, WorkingTables

_TARGET, _FITTED, _WEIGHT = range(3)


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
        if columns not in self.working.grids:
            found = self._first_splits(columns, totals, room)
        else:
            found = (
                s for axis in range(len(columns)) for s in self._splits(columns, axis, totals, room)
            )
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
        return np.stack([target, cells.total(self.working.fitted), weight], axis=1).reshape(
            *shape, 3
        )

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
        first, second = (
            list(
                self._orders(
                    columns, axis, np.zeros(totals.shape[axis], int), totals.swapaxes(0, axis)
                )
            )
            for axis in (0, 1)
        )
        for (rows, row_cuts, row_extra), (others, other_cuts, other_extra) in (
            (a, b) for a in first for b in second if len(a[1]) and len(b[1])
        ):
            running = totals[rows][:, others].cumsum(axis=0).cumsum(axis=1)
            corner = running[row_cuts][:, other_cuts]
            top, side = running[row_cuts, -1:], running[-1:, other_cuts]
            quarters = [corner, top - corner, side - corner, running[-1, -1] - top - side + corner]
            gain = _gain(np.array(quarters)).sum(axis=0)
            cells = 4 + row_extra[:, None] + other_extra
            is_thick = (
                np.min([quarter[:, :, _WEIGHT] for quarter in quarters], axis=0) >= self.floor
            )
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
    pattern = np.linalg.eigh((scaled.T / weight) @ scaled)[1][:, -1]
    score = scaled @ pattern
    return [score / weight, (np.bincount(one_way, score) / np.bincount(one_way, weight))[one_way]]


def _gain(totals: Array) -> Array:
    """Return the fall in deviance from bringing each fitted total to its target."""
    target, fitted = (np.maximum(totals[..., k], 1e-100) for k in (_TARGET, _FITTED))
    return 2 * (target * np.log(target / fitted) - target + fitted)

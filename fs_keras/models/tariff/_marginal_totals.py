"""Tables under construction, fitted to a teacher's expected totals.

Each table in turn is set so that its cells' fitted totals equal the teacher's. That is the method
of marginal totals, and it minimises the Poisson deviance from the teacher.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from fs_keras._common import Array
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._cell_sums import CellSums

Columns = tuple[int, ...]
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows to learn from.

    Attributes:
        codes: Each feature's candidate band in every row.
        weight: The exposure, or the expected claims.
        start: The weight times the known relativities.
        target: The teacher's expected claims, or expected cost.
    """

    candidates: list[CandidateBands]
    codes: list[Array]
    weight: Array
    start: Array
    target: Array

    def take(self, rows: Array) -> "Sample":
        totals = (values[rows] for values in (self.weight, self.start, self.target))
        return Sample(self.candidates, [codes[rows] for codes in self.codes], *totals)

    def logs(self, grids: "dict[Columns, Grid]") -> Array:
        """Return each row's log relativity under these tables."""
        used = (grid for grid in grids.values() if grid.log.size > 1)
        logs = (
            g.log[tuple(b[self.codes[j]] for j, b in zip(g.columns, g.bands, strict=True))]
            for g in used
        )
        return sum(logs, np.zeros(len(self.weight)))


@dataclass(frozen=True, eq=False)
class Grid:
    """One table: the band of each of its features' candidates, and the log relativities."""

    columns: Columns
    bands: tuple[Array, ...]
    log: Array

    @property
    def first_candidates(self) -> Array:
        """A candidate from each band of a one-way table."""
        return np.unique(self.bands[0], return_index=True)[1]

    def split(self, axis: int, moved: Array) -> "Grid":
        """Give these candidates bands of their own wherever they share one. No price changes."""
        old = self.bands[axis]
        new, keys = pd.factorize(2 * old + moved)
        bands = (*self.bands[:axis], new, *self.bands[axis + 1 :])
        return Grid(self.columns, bands, np.take(self.log, keys // 2, axis))

    def cells(self, sample: Sample) -> CellSums:
        """Return the cells that the sample's rows fall in."""
        stride = self.log.size // len(self.log)
        cell = (stride * self.bands[0]).take(sample.codes[self.columns[0]])
        if len(self.columns) == 2:
            cell += self.bands[1].take(sample.codes[self.columns[1]])
        return CellSums(cell, self.log.size)

    def least_steps(self, candidates: CandidateBands) -> Array:
        """Return the smallest move in the required direction between neighbouring candidates."""
        axis = self.columns.index(candidates.column)
        along = np.moveaxis(self.log, axis, 0)[self.bands[axis][candidates.ranked]]
        return np.diff(candidates.sign * along.reshape(len(along), -1), axis=0).min(axis=1)


class WorkingTables:
    """A set of grids, with the totals that they give each row."""

    def __init__(self, sample: Sample, grids: dict[Columns, Grid]) -> None:
        self.sample = sample
        self.grids: dict[Columns, Grid] = {}
        self._cells: dict[Columns, tuple[CellSums, Array]] = {}
        self.fitted = sample.start.copy()
        for grid in grids.values():
            self.place(grid)
            self.fitted *= self._cells[grid.columns][0].spread(np.exp(grid.log).ravel())
        self.fitted *= sample.target.sum() / self.fitted.sum()
        self._entropy = special.xlogy(sample.target, sample.target).sum()

    @property
    def cells(self) -> int:
        return sum(grid.log.size for grid in self.grids.values() if grid.log.size > 1)

    def deviance(self) -> float:
        target = self.sample.target
        log_ratio = self._entropy - target @ np.log(self.fitted)
        return 2 * float(log_ratio - target.sum() + self.fitted.sum())

    def place(self, grid: Grid) -> None:
        """Put in a grid that gives the same prices as the one it replaces."""
        cells = grid.cells(self.sample)
        self.grids[grid.columns] = grid
        self._cells[grid.columns] = cells, cells.total(self.sample.target)

    def gain_from(self, grid: Grid) -> float:
        """Return the fall in deviance that refitting would give, with this grid in place."""
        cells = grid.cells(self.sample)
        target, fitted = cells.total(self.sample.target), cells.total(self.fitted)
        change = self._change(grid, target, fitted)
        return 2 * float(target @ change - fitted @ np.expm1(change))

    def refit(self, columns: Columns) -> None:
        grid, (cells, target) = self.grids[columns], self._cells[columns]
        change = self._change(grid, target, cells.total(self.fitted))
        self.fitted *= cells.spread(np.exp(change))
        self.grids[columns] = Grid(columns, grid.bands, grid.log + change.reshape(grid.log.shape))

    def sweep(self, times: int = 1) -> None:
        for columns in [key for key, grid in self.grids.items() if grid.log.size > 1] * times:
            self.refit(columns)

    def _change(self, grid: Grid, target: Array, fitted: Array) -> Array:
        tiny = _TINY * target.sum()
        target, fitted = (np.reshape(v + tiny, grid.log.shape) for v in (target, fitted))
        change = np.log(target / fitted)
        constrained = [a for a, j in enumerate(grid.columns) if self.sample.candidates[j].sign]
        for _ in range(1 if len(constrained) < 2 else 8):
            for axis in constrained:
                change = self._in_order(grid, axis, change, fitted)
        return change.ravel()

    def _in_order(self, grid: Grid, axis: int, change: Array, fitted: Array) -> Array:
        """Pool a change so that no price moves the wrong way, counting the other tables' steps."""
        candidates = self.sample.candidates[grid.columns[axis]]
        room = total_least_steps(self.grids, candidates, grid.columns)
        chain, first = np.unique(grid.bands[axis][candidates.ranked], return_index=True)
        chain, first = chain[np.argsort(first)], np.sort(first)
        # Only the others' steps at this table's own edges can make up for a fall there.
        allowance = candidates.sign * np.append(0, np.cumsum(room[first[1:] - 1]))
        log, change, weight = (
            np.moveaxis(v, axis, 0).reshape(v.shape[axis], -1).copy()
            for v in (grid.log, change, fitted)
        )
        for k in range(log.shape[1]):
            now = np.exp(log[chain, k] + allowance)
            pooled = optimize.isotonic_regression(
                now * np.exp(change[chain, k]),
                weights=weight[chain, k] / now,
                increasing=candidates.sign > 0,
            )
            change[chain, k] = np.log(pooled.x / now)
        return np.moveaxis(change, 0, axis).reshape(grid.log.shape)


def total_least_steps(grids: dict[Columns, Grid], bands: CandidateBands, but: Columns) -> Array:
    """Sum `least_steps` over all grids of a feature but one."""
    others = (grid for columns, grid in grids.items() if bands.column in columns and columns != but)
    return sum((grid.least_steps(bands) for grid in others), np.zeros(len(bands.ranked) - 1))

"""The changes that a revision may make: to a cell, to all values beyond an edge, or to a corner."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, stats

from fs_keras._common import Array
from fs_keras.models.fitting._relative_claims import RelativeClaims
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._marginal_totals import Columns, Sample, WorkingTables
from fs_keras.models.tariff._rating_tables import RatingTable
from fs_keras.models.tariff._search import PairRules, Splitter, pairs_to_weigh, starting_grids
from fs_keras.models.tariff.revision._current_tables import rows_at

# A change that adds a line to a current tariff bears this much of the penalty.
_COST_OF_A_NEW_LINE = 1.25
# A table is worth changing if its log changes have this standard deviation, or one is this large.
_LEAST_SPREAD, _LARGE_CHANGE = 0.02, 0.2
_FEW_TERMS, _MOST_TERMS, _SMALLEST_LINE = 30, 1500, 0.0005
# A new two-way table is offered about this often where there is no interaction.
_FALSE_ALARM_RATE, _CLAIMS_IN_A_CORNER = 0.02, 30


@dataclass(frozen=True, eq=False)
class PossibleChanges:
    """The terms of a lasso.

    Attributes:
        codes: Each feature's candidate band in every row.
        current: The current tables, or None where the current rates are a column.
        corners: For each new pair, a mask of each feature's candidates.
        held: The features that get no changes, and `grouped` those whose groups stay whole.
        floor: The least weight in a new cell.
    """

    candidates: list[CandidateBands]
    codes: list[Array]
    weight: Array
    current: dict[Columns, RatingTable] | None
    held: list[int]
    grouped: list[int]
    floor: float
    corners: dict[Columns, list[Array]]

    def with_pairs(self, claims: RelativeClaims, rules: PairRules) -> "PossibleChanges":
        """Add the pairs whose best four cells differ far beyond noise."""
        claims = claims.times(claims.backfit(self.codes, 4))
        sample = Sample(
            self.candidates, self.codes, claims.expected, claims.expected, claims.actual
        )
        floor = max(self.floor * claims.expected.sum() / self.weight.sum(), _CLAIMS_IN_A_CORNER)
        splitter = Splitter(WorkingTables(sample, starting_grids(self.candidates)), floor)
        known, found = self.current or {}, {}
        pairs = [pair for pair in pairs_to_weigh(splitter, rules) if pair not in known]
        for pair in pairs:
            bands = [self.candidates[j] for j in pair]
            is_open = not any(c.sign or c.column in self.grouped for c in bands)
            if is_open and (split := splitter.best(pair, 2**30)) is not None:
                freedom = np.prod([1 if len(c.ranked) else c.size - 1 for c in bands])
                tries = len(pairs) * np.prod([max(len(c.ranked) - 1, 1) for c in bands])
                found[pair] = stats.chi2.sf(split.gain / claims.dispersion, freedom) * tries, split
        room = max(rules.most - sum(len(key) == 2 for key in known), 0)
        ranked = sorted((p, pair) for pair, (p, _) in found.items() if p < _FALSE_ALARM_RATE)
        return replace(self, corners={k: [*found[k][1].moved.values()] for _, k in ranked[:room]})

    @cached_property
    def shapes(self) -> dict[Columns, tuple[int, ...]]:
        """The tables that may change, each with its numbers of candidates."""
        pairs = [key for key in [*(self.current or ()), *self.corners] if len(key) == 2]
        keys = [*((j,) for j in range(len(self.candidates))), *pairs]
        return {key: tuple(self.candidates[j].size for j in key) for key in keys}

    @cached_property
    def starts(self) -> dict[Columns, int]:
        """Where each table begins among all cells. The key () has their number."""
        ends = np.cumsum([0, *map(np.prod, self.shapes.values())]).astype(int).tolist()
        return dict(zip([*self.shapes, ()], ends, strict=True))

    @cached_property
    def rows(self) -> sparse.csr_array:
        """Marks each row's cells."""
        cells = np.empty((len(self.weight), len(self.shapes)), np.int32)
        for k, (key, shape) in enumerate(self.shapes.items()):
            cells[:, k] = self.starts[key] + np.ravel_multi_index(
                [self.codes[j] for j in key], shape
            )
        entries = np.ones(cells.size), cells.ravel(), np.arange(len(cells) + 1) * cells.shape[1]
        return sparse.csr_array(entries, (len(cells), self.starts[()]))

    @cached_property
    def terms(self) -> tuple[sparse.csr_array, Array]:
        """Marks each term's cells in a column, and gives its share of the penalty."""
        weights, whole, found = self._weights, self.weight.sum(), dict[tuple, tuple]()
        for key, shape in self.shapes.items():
            in_table = weights[self.starts[key] :][: np.prod(shape)]
            filled = np.flatnonzero(in_table)
            for cells, is_new in self._of_table(key, in_table):
                floor = self.floor if is_new else _SMALLEST_LINE * whole
                if not floor <= (weight := in_table[cells].sum()) <= whole - floor:
                    continue
                # A set and the rest of its table are the same change. The smaller one makes it.
                is_large = weight > whole / 2
                smaller = (np.setdiff1d if is_large else np.intersect1d)(filled, cells)
                term = is_large, is_new, -weight, self.starts[key] + cells
                name = key, smaller.tobytes()
                found[name] = min(found.get(name, term), term, key=lambda t: t[:3])
        kept = sorted(found.values(), key=lambda term: term[2])[:_MOST_TERMS]
        cells = np.concatenate([np.zeros(0, int), *(term[3] for term in kept)])
        ends = np.cumsum([0, *(len(term[3]) for term in kept)])
        matrix = sparse.csr_array((np.ones(len(cells)), cells, ends), (len(kept), len(weights)))
        is_dear = [term[1] and self.current is not None for term in kept]
        # Among many levels some stand out by chance, so each must stand out further.
        table = self._table_of([term[3][0] for term in kept])
        crowding = np.log(np.maximum(np.bincount(table)[table] / _FEW_TERMS, 1))
        return matrix.T.tocsr(), np.where(is_dear, _COST_OF_A_NEW_LINE, 1) * np.sqrt(1 + crowding)

    def without_small_tables(self, changes: Array) -> Array:
        """Clear, in each column of changes, the tables that hardly move a price."""
        shares, cells = self._weights / self.weight.sum(), self.terms[0] @ changes
        starts = [*self.starts.values()][:-1]
        mean, squares = (np.add.reduceat(shares[:, None] * v, starts) for v in (cells, cells**2))
        is_large = np.maximum.reduceat(np.abs(cells), starts) >= _LARGE_CHANGE
        is_kept = is_large | (squares - mean**2 >= _LEAST_SPREAD**2)
        return changes * is_kept[self._table_of(self.terms[0].argmax(axis=0))]

    @cached_property
    def _weights(self) -> Array:
        return self.rows.T @ self.weight

    def _table_of(self, cells: ArrayLike) -> Array:
        return np.searchsorted([*self.starts.values()], cells, "right") - 1

    def by_table(self, changes: Array) -> dict[Columns, Array]:
        """Return the log changes of each table's candidates."""
        cells = self.terms[0] @ changes
        return {
            key: cells[self.starts[key] :][: np.prod(shape)].reshape(shape)
            for key, shape in self.shapes.items()
        }

    def _of_table(self, key: Columns, weights: Array) -> Iterator[tuple[Array, bool]]:
        """Yield sets of a table's cells, and whether each needs a new line."""
        bands, table = [self.candidates[j] for j in key], (self.current or {}).get(key)
        if set(key) & set(self.held) or (len(key) == 2 and any(c.sign for c in bands)):
            return
        if table is None:
            axes = [[np.flatnonzero(side) for side in (m, ~m)] for m in self.corners.get(key, ())]
            row = np.zeros(bands[0].size, int)
        else:
            by_column = {banding.column: banding for banding in table.bandings}
            rows = [_rows_of(c, rows_at(by_column[c.column], c.edges)) for c in bands]
            axes, row = [[np.flatnonzero(r == k) for k in np.unique(r)] for r in rows], rows[0]
        for sets in product(*axes) if axes else ():
            yield np.ravel_multi_index(np.ix_(*sets), self.shapes[key]).ravel(), table is None
        if len(key) == 2 or key[0] in self.grouped:
            return
        ranked = bands[0].ranked
        for k in range(1, len(ranked)):
            lighter = min(ranked[:k], ranked[k:], key=lambda side: weights[side].sum())
            yield lighter, bool(row[ranked[k - 1]] == row[ranked[k]])
        for single in np.setdiff1d(np.flatnonzero(weights >= self.floor), ranked):
            yield np.array([single]), True


def _rows_of(bands: CandidateBands, row_of_slot: Array) -> Array:
    """Return each candidate's row, which is that of its first slot."""
    return row_of_slot[np.unique(bands.of_slot, return_index=True)[1]]

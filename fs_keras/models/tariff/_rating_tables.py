"""A part's rating tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._schema import Feature, level_counts

if TYPE_CHECKING:
    from fs_keras.nn._backend import Tensor
    from fs_keras.nn._graph import Graph


@record
@dataclass(frozen=True, eq=False)
class Banding:
    """How one feature picks a row of a table.

    A number's slots are its bands, closed on the left, and then a gap. A factor's are its levels,
    and then an unseen level.

    Attributes:
        edges: Where each of a number's bands but the first begins. None for a factor.
        rows: Each slot's row. Rows are numbered in order of their first slot.
    """

    column: int
    edges: Array | None
    rows: Array

    @property
    def size(self) -> int:
        """The number of rows."""
        return int(self.rows.max()) + 1

    @property
    def cells(self) -> int:
        """The number of rows that were fitted, which that of an unseen level is not."""
        return self.size - (self.edges is None)

    def row(self, codes: Array) -> Array:
        return self.rows[slots(codes[:, self.column], self.edges)]


def slots(values: Array, edges: Array | None) -> Array:
    """Return each value's slot. The code of an unseen level, -1, picks the last."""
    if edges is None:
        return values.astype(np.intp)
    return np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values, "right"))


@record
@dataclass(frozen=True, eq=False)
class RatingTable:
    """Relativities by one feature, or by two.

    Attributes:
        experience: Exposure, claims, actual over expected, and the relativity's standard error on
            the log scale, each in the shape of `relativities`.
    """

    bandings: list[Banding]
    relativities: Array
    experience: Array | None = None

    @property
    def cells(self) -> int:
        return int(np.prod([banding.cells for banding in self.bandings]))

    def cell(self, codes: Array) -> Array:
        """Return each row's position in the flattened table."""
        rows = tuple(banding.row(codes) for banding in self.bandings)
        return np.ravel_multi_index(rows, self.relativities.shape)


@record
@dataclass(frozen=True, eq=False)
class Tables:
    """The product of rating tables.

    Attributes:
        curve: The share of the teacher's gain that was kept, by the number of cells.
    """

    tables: list[RatingTable]
    curve: pd.DataFrame = field(default_factory=pd.DataFrame)

    def log_mean(self, codes: Array) -> Array:
        total = np.zeros(len(codes))
        for table, cell in zip(self.tables, self.cells(codes), strict=True):
            total += np.log(table.relativities).take(cell)
        return total

    def cells(self, codes: Array) -> Iterator[Array]:
        """Yield `RatingTable.cell` of each table, with one search for all of a feature's edges."""
        bandings = [own for table in self.tables for own in table.bandings]
        fine, examples = {}, {}
        for column in {own.column for own in bandings}:
            all_edges = [b.edges for b in bandings if b.column == column and b.edges is not None]
            edges = np.unique(np.concatenate(all_edges)) if all_edges else None
            fine[column] = slots(codes[:, column], edges).astype(np.int32)
            if edges is not None:
                examples[column] = np.r_[-np.inf, edges, np.nan]

        def row(own: Banding) -> Array:
            coarse = slice(None) if own.edges is None else slots(examples[own.column], own.edges)
            return own.rows[coarse].take(fine[own.column])

        for table in self.tables:
            first, *second = table.bandings
            yield row(first) * second[0].size + row(second[0]) if second else row(first)

    def graph(self, g: "Graph", codes: "Tensor") -> "Tensor":
        total = g.zeros(codes)
        for table in self.tables:
            cell = g.zeros(codes)[:, 0]
            for own in table.bandings:
                slot = codes[:, own.column]
                if own.edges is not None:
                    band = g.count(
                        codes[:, own.column : own.column + 1]
                        >= g.floats(np.append(own.edges, np.inf))
                    )
                    slot = g.ops.where(g.ops.isnan(slot), -1.0, band)
                cell = cell * own.size + g.take(own.rows, slot, False)[:, 0]
            total += g.take(np.log(table.relativities).ravel(), cell)
        return total

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array:
        """Sum each table's own values. In a pair, each feature comes first half of the time."""
        values = np.zeros(codes.shape)
        for table in self.tables:
            log = np.log(table.relativities)
            own = log.ravel()[table.cell(codes)] - log.ravel()[table.cell(background)].mean()
            if len(table.bandings) == 1:
                values[:, table.bandings[0].column] += own
                continue
            first, second = table.bandings
            by_first = log[:, second.row(background)].mean(axis=1)[first.row(codes)]
            by_second = log[first.row(background)].mean(axis=0)[second.row(codes)]
            values[:, first.column] += (own + by_first - by_second) / 2
            values[:, second.column] += (own + by_second - by_first) / 2
        return values

    def verify(self, features: list[Feature]) -> None:
        sizes = level_counts(features)
        for table in self.tables:
            for own in table.bandings:
                slot_count = sizes[own.column] + 1 if own.edges is None else len(own.edges) + 2
                require(
                    own.column >= 0
                    and (own.edges is None) == bool(sizes[own.column])
                    and (own.edges is None or np.all(np.diff(own.edges) > 0))
                    and own.rows.shape == (slot_count,)
                    and own.rows.min() == 0,
                    "a table's bands do not match its features",
                )
            is_whole = table.relativities.shape == tuple(own.size for own in table.bandings)
            require(
                is_whole and np.all(table.relativities > 0), "a table's relativities are unsound"
            )

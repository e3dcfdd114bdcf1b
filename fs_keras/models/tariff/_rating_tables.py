"""A part's rating tables."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import Feature, level_counts


@record
@dataclass(frozen=True, eq=False)
class Banding:
    """How one feature picks a row of a table.

    A number's slots are its bands, closed on the left, and then a missing value. A factor's are its
    levels, and then an unseen level.

    Attributes:
        edges: Where each of a number's bands but the first begins. None for a factor.
        rows: Each slot's row. That of an unseen level is the last.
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

    @property
    def lines(self) -> Array:
        """The row of each line shown. A number has a line for each slot."""
        return np.arange(self.size) if self.edges is None else self.rows

    def row(self, codes: Array) -> Array:
        return self.rows[band_of(codes[:, self.column], self.edges)]


@record
@dataclass(frozen=True, eq=False)
class RatingTable:
    """Relativities by one feature, or by two.

    Attributes:
        experience: Exposure, claims, actual over expected, and the relativity's standard error on
            the log scale, for each line. Format 2 had them for each cell.
        current, indicated: In a revision, each cell's relativity before it, and the one that the
            cell's own claims would give.
    """

    bandings: list[Banding]
    relativities: Array
    experience: Array | None = None
    current: Array | None = None
    indicated: Array | None = None

    @property
    def cells(self) -> int:
        return int(np.prod([banding.cells for banding in self.bandings]))

    @property
    def is_changed(self) -> bool:
        return self.current is not None and not np.array_equal(self.relativities, self.current)

    def cell(self, codes: Array) -> Array:
        """Return each row's position in the flattened table."""
        rows = tuple(banding.row(codes) for banding in self.bandings)
        return np.ravel_multi_index(rows, self.relativities.shape)


@record
@dataclass(frozen=True, eq=False)
class Tables:
    """The product of rating tables.

    Attributes:
        curve: The share of the teacher's gain that was kept, by the number of cells. In a
            revision, the validated gain by the mean change of price.
        current_rate, neutral_rate: In a revision, the base rate before it, and the one that keeps
            the training policies' total price.
    """

    tables: list[RatingTable]
    curve: pd.DataFrame = field(default_factory=pd.DataFrame)
    current_rate: float | None = None
    neutral_rate: float | None = None

    @property
    def before(self) -> "Tables":
        """The tables that a revision started from."""
        return Tables(
            [RatingTable(t.bandings, t.current) for t in self.tables if t.current is not None]
        )

    def log_mean(self, codes: Array) -> Array:
        total = np.zeros(len(codes))
        for table, cell in zip(self.tables, self.cells(codes), strict=True):
            total += np.log(table.relativities).take(cell)
        return total

    def cells(self, codes: Array) -> Iterator[Array]:
        """Yield `RatingTable.cell` of each table, with one search for all of a feature's edges."""
        bandings = [banding for table in self.tables for banding in table.bandings]
        fine, examples = {}, {}
        for column in {banding.column for banding in bandings}:
            all_edges = [b.edges for b in bandings if b.column == column and b.edges is not None]
            edges = np.unique(np.concatenate(all_edges)) if all_edges else None
            fine[column] = band_of(codes[:, column], edges).astype(np.int32)
            if edges is not None:
                examples[column] = np.r_[-np.inf, edges, np.nan]

        def row(banding: Banding) -> Array:
            rows = banding.rows
            if banding.edges is not None:
                rows = rows[band_of(examples[banding.column], banding.edges)]
            return rows.take(fine[banding.column])

        for table in self.tables:
            first, *second = table.bandings
            yield row(first) * second[0].size + row(second[0]) if second else row(first)

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        total = g.zeros(codes)
        for table in self.tables:
            cell = g.zeros(codes)[:, 0]
            for banding in table.bandings:
                slot = codes[:, banding.column]
                if banding.edges is not None:
                    edges = g.floats(np.append(banding.edges, np.inf))
                    band = g.count(codes[:, banding.column : banding.column + 1] >= edges)
                    slot = g.ops.where(g.ops.isnan(slot), -1.0, band)
                cell = cell * banding.size + g.take(banding.rows, slot, False)[:, 0]
            total += g.take(np.log(table.relativities).ravel(), cell)
        return total

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array:
        """Sum each table's own values. In a pair, each feature comes first half of the time."""
        values = np.zeros(codes.shape)
        for table in self.tables:
            log = np.log(table.relativities)
            effect = log.ravel()[table.cell(codes)] - log.ravel()[table.cell(background)].mean()
            if len(table.bandings) == 1:
                values[:, table.bandings[0].column] += effect
                continue
            first, second = table.bandings
            by_first = log[:, second.row(background)].mean(axis=1)[first.row(codes)]
            by_second = log[first.row(background)].mean(axis=0)[second.row(codes)]
            values[:, first.column] += (effect + by_first - by_second) / 2
            values[:, second.column] += (effect + by_second - by_first) / 2
        return values

    def verify(self, features: list[Feature]) -> None:
        sizes = level_counts(features)
        for table in self.tables:
            for banding in table.bandings:
                edges, levels = banding.edges, sizes[banding.column]
                require(
                    banding.column >= 0
                    and (edges is None) == bool(levels)
                    and (edges is None or np.all(np.diff(edges) > 0))
                    and banding.rows.shape == (levels + 1 if edges is None else len(edges) + 2,)
                    and banding.rows.min() == 0,
                    "a table's bands do not match its features",
                )
            shapes = {
                v.shape
                for v in (table.relativities, table.current, table.indicated)
                if v is not None
            }
            is_whole = shapes == {tuple(banding.size for banding in table.bandings)}
            is_positive = np.all(table.relativities > 0)
            require(is_whole and is_positive, "a table's relativities are unsound")

"""Placing FusedNet's knots, and finding a value's position among them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._monotone import as_ranks, missing_code
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._schema import Factor

_FEWEST_ROWS_AT_A_KNOT = 100
_MOST_KNOTS = 96
_QUANTILES = np.linspace(0.001, 0.999, 13)
_MOST_LEVELS = 1000


@record
@dataclass(frozen=True, eq=False)
class Axis:
    """One input of the network, along which its first layer is tabulated.

    Attributes:
        column: The feature.
        kind: "number", "levels", or "missing" for the flag of a number's missing values.
        points: A number's knots, or each level's position.
        fill: What stands in for a missing number.
        sign: 1 or -1 if the network is monotone along it.
        gap: The code of the missing level, where a factor is read as ranks.
    """

    column: int
    kind: str
    points: Array
    fill: float = 0.0
    sign: int = 0
    gap: float = math.nan

    @property
    def size(self) -> int:
        return int(self.points.max()) + 1 if self.kind == "levels" else len(self.points)

    @property
    def knots(self) -> int | list[int]:
        """What `RampEncoding` is told, given that it is fed positions."""
        return list(range(self.size)) if self.kind == "number" else self.size

    def position(self, codes: Array) -> Array:
        values = codes[:, self.column]
        if not math.isnan(self.gap):
            values = np.where(values == self.gap, np.nan, values)
        if self.kind == "levels":
            return self.points[values.astype(np.intp)]
        if self.kind == "missing":
            return np.isnan(values)
        return np.interp(np.nan_to_num(values, nan=self.fill), self.points, np.arange(self.size))

    def graph(self, g: Graph, codes: Tensor, table: Array) -> Tensor:
        """Return the table's row at each position."""
        x = codes[:, self.column : self.column + 1]
        if self.kind == "levels":
            return g.take(table, g.take(self.points, x[:, 0], False)[:, 0])
        if not math.isnan(self.gap):
            x = g.ops.where(g.ops.equal(x, self.gap), math.nan, x)
        if self.kind == "missing":
            return g.take(table, g.is_missing(x[:, 0]))
        starts, widths = g.floats(self.points[:-1]), g.floats(np.diff(self.points))
        ramps = (g.filled(x, self.fill) - starts) / widths
        return g.dense(g.ops.clip(ramps, 0.0, 1.0), np.diff(table, axis=0), table[0])


def place_axes(rows: Rows, signs: Mapping[int, int]) -> list[Axis]:
    """Return the network's inputs. A feature that never varies has none."""
    axes, ranked = [], as_ranks(rows, signs)
    for column, feature in enumerate(ranked.features):
        if isinstance(feature, Factor):
            rank = np.argsort(np.argsort(-rows.level_totals(column, rows.weight), kind="stable"))
            is_pooled = len(rank) > _MOST_LEVELS
            position = np.minimum(rank, _MOST_LEVELS) if is_pooled else np.arange(len(rank))
            axes.append(Axis(column, "levels", position))
            continue
        missing = np.isnan(values := ranked.codes[:, column])
        sign, code = signs.get(column, 0), missing_code(rows.features[column])
        if not missing.all():
            knots = _knots(values[~missing])
            axes.append(Axis(column, "number", knots, feature.median, sign, code))
            if missing.any():
                axes.append(Axis(column, "missing", np.arange(2), feature.median, 0, code))
    return [axis for axis in axes if axis.size > 1]


def _knots(values: Array) -> Array:
    """Return every common value if those cover the data, and else quantiles."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) <= len(_QUANTILES):
        return distinct
    common = np.argsort(-counts, kind="stable")[:_MOST_KNOTS]
    common = common[counts[common] >= _FEWEST_ROWS_AT_A_KNOT]
    quantiles = distinct[np.searchsorted(np.cumsum(counts), _QUANTILES * len(values))]
    if counts[common].sum() < 0.9 * len(values):
        return np.unique(quantiles)
    return np.union1d(distinct[common], quantiles[[0, -1]])

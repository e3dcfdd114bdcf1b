"""A feature as a position along knots or among levels, for splines and for FusedNet."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.fitting._monotone import as_ranks, missing_code
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._bands import distinct_labels
from fs_keras.portfolio._schema import Factor, Feature, level_counts
from fs_keras.portfolio._values import MISSING_LEVEL


@record
@dataclass(frozen=True, eq=False)
class Axis:
    """One feature's knots or levels, along which an effect is tabulated.

    Attributes:
        column: The feature.
        kind: "number", "levels", or "missing" for the flag of a number's missing values.
        points: A number's knots, or each level's position.
        fill: What stands in for a missing number.
        sign: 1 or -1 if the effect is monotone along it.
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

    def weights(self, position: Array) -> list[tuple[Array, Array]]:
        """Return the one or two points that each position lies between, with their weights."""
        if self.kind != "number":
            return [(position.astype(np.int32), np.ones(len(position), position.dtype))]
        below = np.minimum(position.astype(np.int32), self.size - 2)
        above = (position - below).astype(position.dtype)
        return [(below, 1 - above), (below + 1, above)]

    def totals(self, position: Array, values: Array) -> Array:
        """Share the rows' values out among the points."""
        each = [np.bincount(at, w * values, self.size) for at, w in self.weights(position)]
        return np.sum(each, axis=0)

    def labels(self, features: list[Feature]) -> dict[str, int]:
        """Name each knot or level, and give its position."""
        feature = features[self.column]
        names: Sequence[str] = getattr(feature, "levels", ())
        if self.kind == "missing":
            names = ["(given)", MISSING_LEVEL]
        elif self.kind == "number":  # a factor's knots are ranks
            names = [names[int(p)] for p in self.points] if names else distinct_labels(self.points)
        at = self.points if self.kind == "levels" else range(self.size)
        return {f"{feature.name}[{name}]": int(k) for name, k in zip(names, at, strict=True)}

    def fits(self, features: list[Feature]) -> bool:
        """Say whether the axis is sound, and made for these features."""
        if self.kind != "levels":
            is_sound = np.all(np.diff(self.points) > 0)
        else:
            is_sound = np.all(self.points >= 0) & (
                level_counts(features)[self.column] == len(self.points)
            )
        return bool(is_sound and 0 <= self.column < len(features) and self.size > 1)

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


def grid_weights(axes: list[Axis], positions: list[Array]) -> list[tuple[Array, Array]]:
    """Return the points of a flattened grid that each row lies between, with their weights."""
    found = axes[0].weights(positions[0])
    for axis, position in zip(axes[1:], positions[1:], strict=True):
        pairs = axis.weights(position)
        found = [(a * axis.size + b, u * v) for a, u in found for b, v in pairs]
    return found


def place_axes(
    rows: Rows,
    signs: Mapping[int, int],
    knots: Callable[[Array, Array], Array],
    most_levels: int = 5000,
) -> list[Axis]:
    """Return the axes of the features that vary.

    `knots` picks from a number's distinct values, given their shares of the rows' weight. Shares,
    and not numbers of rows, make policies and the cells that they add up to agree.
    """
    axes, ranked, weight = [], as_ranks(rows, signs), rows.rated_weight
    for column, feature in enumerate(ranked.features):
        if isinstance(feature, Factor):
            rank = np.argsort(np.argsort(-rows.level_totals(column, weight), kind="stable"))
            is_pooled = len(rank) > most_levels
            position = np.minimum(rank, most_levels) if is_pooled else np.arange(len(rank))
            axes.append(Axis(column, "levels", position))
            continue
        code, values = pd.factorize(ranked.codes[:, column], sort=True)
        weights = np.bincount(code + 1, weight)
        sign, missing = signs.get(column, 0), missing_code(rows.features[column])
        if len(values):
            points = knots(values, weights[1:] / weights[1:].sum())
            axes.append(Axis(column, "number", points, feature.median, sign, missing))
            if weights[0]:
                axes.append(Axis(column, "missing", np.arange(2), feature.median, 0, missing))
    return [axis for axis in axes if axis.size > 1]


def quantile_knots(values: Array, shares: Array, most: int, tail: float = 0.001) -> Array:
    """Return all values if they are few, and else quantiles from `tail` to 1 - `tail`."""
    if len(values) <= most:
        return values
    # Prices move fastest near the ends, so the knots lie closer there.
    even = np.linspace(0, 1, most)
    levels = tail + (1 - 2 * tail) * (even + (1 - np.cos(np.pi * even)) / 2) / 2
    # Where one value holds most of the weight, the quantiles still have to cover the others.
    steps = np.cumsum(np.minimum(shares, 0.2))
    return np.unique(values[np.searchsorted(steps, levels * steps[-1])])

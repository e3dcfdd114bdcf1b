"""A fitted spline, credibility factor or interaction."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from fs_keras._common import Array
from fs_keras.models.linear._axes import Axis, grid_weights
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._schema import Feature


@record
@dataclass(frozen=True, eq=False)
class Surface:
    """A log effect at the points of one axis or of two: linear between knots, and flat beyond."""

    axes: list[Axis]
    table: Array

    def positions(self, codes: Array) -> list[Array]:
        return [axis.position(codes).astype(float) for axis in self.axes]

    def at(self, positions: list[Array]) -> Array:
        each = (self.table.take(at) * weight for at, weight in grid_weights(self.axes, positions))
        return sum(each, np.zeros(len(positions[0])))

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        lines = self.axes[0].graph(g, codes, self.table.reshape(len(self.table), -1))
        for axis in self.axes[1:]:
            weights = axis.graph(g, codes, np.eye(axis.size))
            lines = g.ops.sum(lines * weights, axis=1, keepdims=True)
        return lines

    def shapley_values(self, codes: Array, background: Array) -> Array:
        """Return an interaction's value for each of its two features."""
        mine, others = self.positions(codes), self.positions(background)
        means = [
            axis.totals(position, np.ones(len(position))) / len(position)
            for axis, position in zip(self.axes, others, strict=True)
        ]
        first = Surface(self.axes[:1], self.table @ means[1]).at(mine[:1])
        second = Surface(self.axes[1:], means[0] @ self.table).at(mine[1:])
        whole = self.at(mine) - self.at(others).mean()
        return np.column_stack([whole + first - second, whole - first + second]) / 2

    def coefficients(self, features: list[Feature]) -> dict[str, float]:
        """Name the effect at each knot or level, or at each combination of two."""
        points = product(*(axis.labels(features).items() for axis in self.axes))
        return {
            " × ".join(label for label, _ in point): self.table[tuple(at for _, at in point)]
            for point in points
        }

    def fits(self, features: list[Feature]) -> bool:
        """Say whether the surface is sound, and made for these features."""
        is_whole = self.table.shape == tuple(axis.size for axis in self.axes)
        return len(self.axes) in (1, 2) and is_whole and all(a.fits(features) for a in self.axes)

"""A smooth map of log relativities, and a predictor that has one."""

from dataclasses import dataclass, replace

import numpy as np

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._graphs import Graph, Tensor, graph_of
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import Solvable, ValueFunction, value_function_of
from fs_keras.portfolio._schema import Numeric


@record
@dataclass(frozen=True, eq=False)
class Map:
    """Values on a grid, interpolated between its lines. It reads the last two columns of codes.

    Attributes:
        x, y: The grid's lines. Beyond the outer ones the map stays flat.
        log: The log relativities, whose average is 0. A missing position gets that.
        exposure: The exposure near each of the grid's points.
        aspect: The length of a unit of x, in units of y.
    """

    x: Array
    y: Array
    log: Array
    exposure: Array
    aspect: float

    def log_mean(self, codes: Array) -> Array:
        (i, right), (j, up) = map(grid_place, codes.T[-2:], (self.x, self.y))
        flat, corner = self.log.ravel(), i * len(self.y) + j
        west, east = (
            flat[at] + up * (flat[at + 1] - flat[at]) for at in (corner, corner + len(self.y))
        )
        return np.nan_to_num(west + right * (east - west))

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        return g.interpolate(codes[:, -2:], self.x, self.y, self.log)

    @property
    def is_sound(self) -> bool:
        lines = all(len(v) > 1 and np.all(np.diff(v) > 0) for v in (self.x, self.y))
        shapes = self.log.shape == self.exposure.shape == (len(self.x), len(self.y))
        return lines and shapes and bool(np.isfinite(self.log).all())


def grid_place(values: Array, lines: Array) -> tuple[Array, Array]:
    """Return the line below each value, and the share of the way to the next, which may be NaN."""
    place = np.interp(values, lines, np.arange(len(lines)))
    below = np.fmin(place, len(lines) - 2).astype(np.intp)
    return below, place - below


@record
@dataclass(frozen=True, eq=False)
class Mapped:
    """A predictor of all columns but the last two, plus a map of those."""

    predictor: object
    map: Map

    @property
    def inner(self) -> Predictor:
        return self.predictor  # type: ignore[return-value]

    def log_mean(self, codes: Array) -> Array:
        return (self.inner.log_mean(codes[:, :-2]).T + self.map.log_mean(codes)).T

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        others = codes[:, :-2] if codes.shape[1] > 2 else codes
        return graph_of(self.inner, g, others) + self.map.graph(g, codes)

    def value_function(self, example: Array) -> ValueFunction:
        """The first coordinate has the map's whole term, so that a position is one player."""
        inner = value_function_of(self.inner, example[:, :-2])

        def terms(codes: Array) -> Array:
            others = inner.terms(codes[:, :-2])
            wide = np.zeros((*codes.shape, others.shape[2] + 1), others.dtype)
            wide[:, :-2, :-1], wide[:, -2, -1] = others, self.map.log_mean(codes)
            return wide

        return ValueFunction(terms, lambda sums: (inner.head(sums[:, :-1]).T + sums[:, -1]).T)

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        if not isinstance(self.inner, Solvable):
            return None
        others = self.inner.shapley_values(codes[:, :-2], background[:, :-2], advance)
        effect = self.map.log_mean(codes) - self.map.log_mean(background).mean()
        return None if others is None else np.column_stack([others, effect, 0 * effect])


def with_map(part: Part, territory: Predictor) -> Part:
    """Add a map to a part that was fitted around it."""
    predictor = Mapped(part.predictor, territory)  # type: ignore[arg-type]
    return replace(part, predictor=predictor, shares=[*part.shares, None, None])


def without_map(predictor: Predictor) -> Predictor:
    return predictor.inner if isinstance(predictor, Mapped) else predictor


def territory(peril: str = "") -> Numeric:
    """Return the feature that stands for a map in a review."""
    return Numeric(f"{peril} (territory)".lstrip(), 0.0, 0.0, 0.0, True)

"""A layer that learns a smooth function of a position."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fs_keras._common import check_number
from fs_keras.nn._backend import Tensor, keras, ops, register


def grid_weights(values: Tensor, lines: ArrayLike) -> Tensor:
    """Share each value of a column between its two nearest lines. A missing one gets zeros."""
    lines = np.asarray(lines, float)
    starts, widths = lines[:-1].astype("float32"), np.diff(lines).astype("float32")
    is_missing = ops.isnan(values)
    passed = ops.clip((ops.where(is_missing, 0.0, values) - starts) / widths, 0.0, 1.0)
    steps = np.diff(np.eye(len(lines), dtype="float32"), axis=0)
    first = np.eye(len(lines), dtype="float32")[0]
    return (ops.matmul(passed, steps) + first) * (1 - ops.cast(is_missing, "float32"))


@register
class SmoothMap(keras.layers.Layer):
    """Turn two coordinates into log relativities, which are interpolated on a trainable grid.

    The layer adds smoothness·∫|∇f|² to the loss, so a place without data takes its neighbours'
    values. That integral does not depend on the unit of length. Outside the grid the map stays
    flat, and a missing position gives 0.

    Args:
        x, y: The grid's lines, in increasing order.
        smoothness: The weight of the penalty. With a loss that is the mean negative log likelihood
            of n rows, 10 / n suits motor claim counts.
        units: The number of maps, such as one for frequency and one for severity.
        aspect: The length of a unit of x in units of y. For degrees it is the latitude's cosine.

    >>> layer = SmoothMap([0, 1], [0, 1])
    >>> layer.build((None, 2))
    >>> layer.set_weights([np.array([[[0.0], [0.0]], [[1.0], [3.0]]])])
    >>> keras.ops.convert_to_numpy(layer(np.array([[0.5, 0.5], [np.nan, 1]]))).tolist()
    [[1.0], [0.0]]
    """

    def __init__(
        self,
        x: Sequence[float],
        y: Sequence[float],
        smoothness: float = 1e-4,
        units: int = 1,
        aspect: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": "float32", **kwargs})  # half precision cannot hold a position
        for name, lines in (("x", x), ("y", y)):
            if np.ndim(lines) != 1 or len(lines) < 2 or not np.all(np.diff(lines) > 0):
                raise ValueError(
                    f"`{name}` must be two or more increasing numbers, but is {lines}."
                )
        check_number("smoothness", smoothness, "[0, inf)")
        check_number("units", units, "[1, inf)", whole=True)
        check_number("aspect", aspect, "(0, inf)")
        self.x, self.y = list(map(float, x)), list(map(float, y))
        self.smoothness, self.units, self.aspect = float(smoothness), int(units), float(aspect)

    def build(self, input_shape: Any) -> None:
        """Create the grid's values, which start flat."""
        if len(input_shape) != 2 or input_shape[1] != 2:
            raise ValueError(f"SmoothMap takes two columns, but its input has shape {input_shape}.")
        shape = len(self.x), len(self.y), self.units
        self.grid = self.add_weight(name="grid", shape=shape, initializer="zeros")

    def call(self, inputs: Tensor) -> Tensor:
        """Return a column for each map."""
        across, up = grid_weights(inputs[:, :1], self.x), grid_weights(inputs[:, 1:], self.y)
        rows = ops.matmul(across, ops.reshape(self.grid, (len(self.x), -1)))
        self.add_loss(self.smoothness * self._roughness())
        rows = ops.reshape(rows, (-1, len(self.y), self.units))
        return ops.sum(rows * ops.expand_dims(up, 2), axis=1)

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, int]:
        """Return the shape of the output."""
        return input_shape[0], self.units

    def get_config(self) -> dict[str, Any]:
        """Return the arguments."""
        names = ("x", "y", "smoothness", "units", "aspect")
        return super().get_config() | {name: getattr(self, name) for name in names}

    def _roughness(self) -> Tensor:
        widths = np.diff(self.x) * self.aspect, np.diff(self.y)
        around = [np.convolve(width, [0.5, 0.5]) for width in widths]
        weights = np.outer(1 / widths[0], around[1]), np.outer(around[0], 1 / widths[1])
        steps = self.grid[1:] - self.grid[:-1], self.grid[:, 1:] - self.grid[:, :-1]
        return sum(
            ops.sum(ops.square(step) * weight[..., None].astype("float32"))
            for step, weight in zip(steps, weights, strict=True)
        )

"""The first layer of FusedNet."""

from collections.abc import Iterator, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from fs_keras._common import Array
from fs_keras.nn._backend import Tensor, keras, next_seed, ops, precise_dtype, register
from fs_keras.nn._feature_encoding import look_up, nan_if_no_code, spread_columns
from fs_keras.nn._signs import unit_signs, within_signs

Knots = Sequence[int | Sequence[float]]

# A column's height is the inverse of its price under the penalty. These did best in validation.
_TREND_HEIGHT = 4.0
_LEVEL_HEIGHT = 0.5
# Columns are multiplied in blocks of about this many knots: fewer mean more calls, and more fall
# out of the cache. A factor with more levels is looked up instead.
_BLOCK_KNOTS = 128


@register
class RampEncoding(keras.layers.Layer):
    """A dense layer on ramp-encoded columns, which never builds the ramps.

    For a number with knots k, the kernel has a row for each ramp clip((x - kᵢ)/(kᵢ₊₁ - kᵢ), 0, 1),
    a row for a spike at each knot, and a row for a steady rise over all knots. For a factor it has
    a row for each level. Under a `GroupLasso`, neighbouring values then share an effect unless the
    data separates them, and thin levels join the average. The output is flat beyond the end knots.

    All of this is piecewise linear, so the layer sums the kernel into one table for each column,
    and interpolates in it. Call `adapt` to centre the columns before training.

    Args:
        knots: For each input column, its increasing knots, or its number of levels. Codes are
            read as `FeatureEncoding` reads them.
        units: The width of the output.
        kernel_regularizer: Usually `GroupLasso(λ)`.
        monotone: For each column, 1 if no output may fall as it rises, -1 if none may rise, or 0.
            That holds for any weights. A whole model is then monotone if its later layers have
            rising activations and kernels under `keras.constraints.NonNeg`.
        mirrored: This many of the last outputs move the other way. With negative weights on them,
            a ReLU network can be concave as well as convex.

    >>> layer = RampEncoding([[18, 25, 90], 4], units=8)
    >>> tuple(layer(np.array([[30.0, 2.0]])).shape), tuple(layer.kernel.shape)
    ((1, 8), (10, 8))
    """

    def __init__(
        self,
        knots: Knots,
        units: int,
        *,
        kernel_regularizer: keras.regularizers.Regularizer | None = None,
        monotone: Sequence[int] | None = None,
        mirrored: int = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": precise_dtype(), **kwargs})
        self._columns = tuple(_Column(position, points) for position, points in enumerate(knots))
        self.units, self.mirrored = int(units), int(mirrored)
        self.monotone = [0] * len(knots) if monotone is None else [int(sign) for sign in monotone]
        if len(self.monotone) != len(knots) or not set(self.monotone) <= {1, -1, 0}:
            raise ValueError(f"`monotone` must hold 1, -1 or 0 for each column, but is {monotone}.")
        if any(sign and c.is_factor for sign, c in zip(self.monotone, self._columns, strict=True)):
            raise ValueError("A monotone column needs knots. For ordered levels, give their codes.")
        self.kernel_regularizer = keras.regularizers.get(kernel_regularizer)
        self.input_spec = keras.InputSpec(ndim=2, axes={1: len(knots)})

    def build(self, input_shape: Any) -> None:
        """Create the kernel, the bias, and each knot's or level's share of the rows."""
        self.kernel = self.add_weight(
            name="kernel",
            shape=(sum(column.kernel_rows for column in self._columns), self.units),
            initializer=keras.initializers.RandomUniform(-0.05, 0.05, next_seed()),
            regularizer=self.kernel_regularizer,
            constraint=self._allowed if any(self.monotone) else None,
        )
        self.bias = self.add_weight(name="bias", shape=(self.units,), initializer="zeros")
        points = sum(len(column.points) for column in self._columns)
        self.shares = self.add_weight(
            name="shares", shape=(1, points), initializer="zeros", trainable=False
        )

    def adapt(self, inputs: Array) -> None:
        """Centre every column's effect on its mean over these rows."""
        inputs = np.asarray(inputs)
        if not self.built:
            self.build(inputs.shape)
        shares = [column.shares(inputs[:, column.position]) for column in self._columns]
        self.shares.assign(np.concatenate(shares)[None])

    def call(self, inputs: Tensor) -> Tensor:
        """Sum the columns' effects."""
        blocks, tables = zip(*self._block_tables(), strict=True)
        output = self._intercept(tables)
        for block, table in zip(blocks, tables, strict=True):
            if block[0].is_looked_up:
                output += look_up(table, inputs[:, block[0].position])
            else:
                output += ops.matmul(_interpolation_weights(inputs, block), table)
        levels = [len(column.points) * column.is_factor for column in self._columns]
        if not any(levels):
            return output
        return output + self._unseen(inputs, tables) + nan_if_no_code(inputs, levels)

    def tabulate(self) -> tuple[list[Array], Array]:
        """Return each column's effect at each knot or level, and the constant of their sum."""
        tables = [table for _, table in self._block_tables()]
        edges = np.cumsum([len(column.points) for column in self._columns])[:-1]
        return np.split(np.vstack(tables), edges), np.asarray(self._intercept(tables))[0]

    def tables_of(self, kernel: Array) -> list[Array]:
        """Return the tables of `tabulate` for another kernel, such as one from the fast loop."""
        edges = np.cumsum([column.kernel_rows for column in self._columns])[:-1]
        rows = np.split(np.where(np.where(kernel > 0, *self._sides), kernel, 0), edges)
        return [
            _LEVEL_HEIGHT * block if column.is_factor else column.basis() @ block
            for column, block in zip(self._columns, rows, strict=True)
        ]

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, int]:
        """Return (rows, units)."""
        return input_shape[0], self.units

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        return {
            **super().get_config(),
            "knots": [len(c.points) if c.is_factor else c.points.tolist() for c in self._columns],
            "units": self.units,
            "monotone": list(self.monotone),
            "mirrored": self.mirrored,
            "kernel_regularizer": keras.regularizers.serialize(self.kernel_regularizer),
        }

    def _allowed(self, kernel: Tensor) -> Tensor:
        """Zero a monotone column's spikes, and its ramps that go the wrong way."""
        return within_signs(kernel, *self._sides)

    @property
    def _sides(self) -> tuple[Array, Array]:
        """Which weights may be positive, and which negative."""
        rises, falls = [], []
        for sign, column in zip(self.monotone, self._columns, strict=True):
            signs = np.outer(column.is_step(), sign * unit_signs(self.units, self.mirrored))
            rises.append((signs > 0) | (sign == 0))
            falls.append((signs < 0) | (sign == 0))
        return np.vstack(rises), np.vstack(falls)

    def _unseen(self, inputs: Tensor, tables: Sequence[Tensor]) -> Tensor:
        """Move the code -1 from the first level's effect, where it has landed, to the average."""
        owner = np.concatenate([[c.position] * len(c.points) for c in self._columns])
        owns = (owner == np.arange(len(self._columns))[:, None]).astype("float32")
        owns *= np.array([[column.is_factor] for column in self._columns])
        first = owns * np.append(True, np.diff(owner) > 0)
        table = ops.concatenate(list(tables), axis=0)
        moves = ops.matmul(ops.multiply(self.shares, owns) - first, table)
        return ops.matmul(ops.cast(inputs < 0, moves.dtype), moves)

    def _intercept(self, tables: Sequence[Tensor]) -> Tensor:
        return self.bias - ops.matmul(self.shares, ops.concatenate(list(tables), axis=0))

    def _block_tables(self) -> Iterator[tuple[list["_Column"], Tensor]]:
        blocks: list[list[_Column]] = []
        for column in self._columns:
            if not blocks or sum(len(c.points) for c in (*blocks[-1], column)) > _BLOCK_KNOTS:
                blocks.append([])
            blocks[-1].append(column)
        end, kernel = 0, ops.convert_to_tensor(self.kernel)
        if any(self.monotone):
            # The gradient passes straight through, so a weight at zero can leave it again.
            kernel += ops.stop_gradient(self._allowed(kernel) - kernel)
        for block in blocks:
            start, end = end, end + sum(column.kernel_rows for column in block)
            if block[0].is_looked_up:
                yield block, _LEVEL_HEIGHT * kernel[start:end]
            else:
                basis = block_diag(*(column.basis() for column in block)).astype("float32")
                yield block, ops.matmul(basis, kernel[start:end])


class _Column:
    """An input column. A factor's knots are its codes, between which nothing ever lies."""

    def __init__(self, position: int, knots: Any) -> None:
        self.position, self.is_factor = position, isinstance(knots, Integral)
        self.points = np.array(range(knots) if self.is_factor else knots, dtype=float)
        if self.points.ndim != 1 or self.points.size < 2 or not np.all(np.diff(self.points) > 0):
            raise ValueError(
                f"Column {position} needs two or more levels or increasing knots, but has {knots}."
            )
        self.kernel_rows = len(self.points) * (1 if self.is_factor else 2)
        self.is_looked_up = self.is_factor and len(self.points) > _BLOCK_KNOTS

    def basis(self) -> Array:
        """Return the values, at each knot, of the ramps, the spikes and the trend."""
        size = len(self.points)
        if self.is_factor:
            return _LEVEL_HEIGHT * np.eye(size)
        trend = np.linspace(0, _TREND_HEIGHT, size)[:, None]
        return np.hstack([np.tri(size, size - 1, k=-1), np.eye(size), trend])

    def is_step(self) -> Array:
        """Mark the kernel rows that are ramps or the trend, and not spikes."""
        size = len(self.points)
        if self.is_factor:
            return np.zeros(size, bool)
        return np.r_[[True] * (size - 1), [False] * size, True]

    def shares(self, values: Array) -> Array:
        """Return each knot's mean weight in the interpolation at these values."""
        size = len(self.points)
        above, below = np.modf(np.interp(values, self.points, np.arange(size)))
        lower, upper = (np.bincount(below.astype(np.intp), w, size) for w in (1 - above, above))
        return (lower + np.roll(upper, 1)) / len(values)

    def slopes(self) -> Array:
        """Return how fast each knot's weight falls to either side: not at all past the ends."""
        inner = 1 / np.diff(self.points)
        return np.array([np.append(0, inner), np.append(inner, 0)])


def _interpolation_weights(inputs: Tensor, block: list[_Column]) -> Tensor:
    """Return each knot's weight in the linear interpolation of its column."""
    source = np.concatenate([np.full(len(column.points), column.position) for column in block])
    points = np.concatenate([column.points for column in block]).astype("float32")
    left, right = np.hstack([column.slopes() for column in block]).astype("float32")
    offset = spread_columns(inputs, source) - points
    return ops.relu(1 - ops.maximum(-offset * left, offset * right))

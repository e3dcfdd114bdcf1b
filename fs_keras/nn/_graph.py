"""The few operations that a fitted model is written in when it is given to Keras."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fs_keras._common import Array
from fs_keras.nn._backend import Tensor, keras, ops
from fs_keras.nn._smooth_map import grid_weights


class Graph:
    """Builds on symbolic tensors with Keras's own layers. What was learned stays trainable."""

    ops = ops

    def __init__(self, for_training: bool = False) -> None:
        self.for_training = for_training

    @staticmethod
    def floats(values: ArrayLike) -> Array:
        return np.asarray(values, "float32")

    def dense(
        self, x: Tensor, kernel: Array, bias: Array | None = None, name: str = "linear"
    ) -> Tensor:
        """Apply a dense layer with these weights and this activation."""
        layer = keras.layers.Dense(kernel.shape[1], name, bias is not None, "zeros")
        output = layer(x)
        layer.set_weights([self.floats(array) for array in (kernel, bias) if array is not None])
        return output

    def activate(self, x: Tensor, name: str) -> Tensor:
        return keras.layers.Activation(name)(x)

    def times(self, x: Tensor, matrix: Array) -> Tensor:
        return ops.matmul(x, self.floats(matrix))

    def take(self, table: Array, codes: Tensor, trainable: bool = True) -> Tensor:
        """Return a row of the table for each code. The code -1 picks the last."""
        table = self.floats(table).reshape(len(table), -1)
        layer = keras.layers.Embedding(*table.shape, "zeros", trainable=trainable)
        output = layer(ops.cast(ops.where(codes < 0, codes + len(table), codes), "int32"))
        layer.set_weights([table])
        return output

    def interpolate(self, positions: Tensor, x: Array, y: Array, values: Array) -> Tensor:
        """Return a column of a grid's values at these positions, with 0 where one is missing."""
        weights = [grid_weights(positions[:, k : k + 1], lines) for k, lines in enumerate((x, y))]
        return ops.sum(self.dense(weights[0], values) * weights[1], axis=1, keepdims=True)

    def join(self, parts: Sequence[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else ops.concatenate(list(parts), axis=1)

    def is_missing(self, x: Tensor) -> Tensor:
        return ops.cast(ops.isnan(x), "float32")

    def filled(self, x: Tensor, value: float) -> Tensor:
        return ops.where(ops.isnan(x), float(value), x)

    def count(self, condition: Tensor) -> Tensor:
        """Count the true cells of each row."""
        return ops.sum(ops.cast(condition, "float32"), axis=1)

    def zeros(self, like: Tensor) -> Tensor:
        """Return a column of zeros with the rows of a matrix."""
        return ops.sum(ops.cast(ops.isnan(like), "float32"), axis=1, keepdims=True) * 0.0

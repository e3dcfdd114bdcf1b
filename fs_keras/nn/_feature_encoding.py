"""Expanding level codes one batch at a time, so that no portfolio is ever one-hot encoded whole."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fs_keras.nn._backend import Tensor, keras, next_seed, ops, precise_dtype, register

MOST_ONE_HOT_LEVELS = 40


@register
class FeatureEncoding(keras.layers.Layer):
    """Turn a matrix of numbers and level codes into numbers, one-hot columns and embeddings.

    Args:
        levels: For each input column, 0 if it is numeric and else its number of levels. Codes
            count from 0. None leaves the column out. The code -1 is an unseen level, and gets the
            average of the levels' encodings. Any other value that is no code makes its row NaN.
        embed_above: Factors with more levels than this get an embedding.
        embedding_size: The width of each embedding.
        bounded: Keep each embedding table's norm at most 1, so that it cannot grow to escape a
            penalty on the next layer.

    Attributes:
        groups: For each output column, the input column it comes from. `GroupLasso` takes this.

    >>> layer = FeatureEncoding([0, 3])
    >>> np.asarray(layer(np.array([[0.5, 2.0]]))), layer.groups
    (array([[0.5, 0. , 0. , 1. ]], dtype=float32), [0, 1, 1, 1])
    """

    def __init__(
        self,
        levels: Sequence[int | None],
        *,
        embed_above: int = MOST_ONE_HOT_LEVELS,
        embedding_size: int = 2,
        bounded: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**{"dtype": precise_dtype(), **kwargs})
        self.levels = [None if count is None else int(count) for count in levels]
        self.embed_above, self.embedding_size = int(embed_above), int(embedding_size)
        self.bounded = bounded
        self.input_spec = keras.InputSpec(ndim=2, axes={1: len(self.levels)})

        used = {column: count for column, count in enumerate(self.levels) if count is not None}
        self._embedded = [column for column, count in used.items() if count > embed_above]
        # Each plain output column is a pair: its input column, and its level or -1 for a number.
        plain = [
            (column, level)
            for column, count in used.items()
            if count <= embed_above
            for level in (range(count) or [-1])
        ]
        self._source, self._level = np.array(plain, dtype="int32").reshape(-1, 2).T
        self.groups = [*self._source.tolist(), *np.repeat(self._embedded, embedding_size).tolist()]

    def build(self, input_shape: Any) -> None:
        """Create the embedding tables."""
        self.tables = [
            self.add_weight(
                name=f"embedding_{column}",
                shape=(self.levels[column], self.embedding_size),
                initializer=keras.initializers.RandomUniform(-0.02, 0.02, next_seed()),
                constraint=keras.constraints.MaxNorm(1.0, axis=[0, 1]) if self.bounded else None,
            )
            for column in self._embedded
        ]

    def call(self, inputs: Tensor) -> Tensor:
        """Encode a batch."""
        if not any(count != 0 for count in self.levels):
            return inputs
        values = spread_columns(inputs, self._source)
        sizes = np.array([self.levels[column] or 1 for column in self._source], "float32")
        is_level = ops.cast(ops.equal(values, self._level.astype("float32")), inputs.dtype)
        parts = [ops.where(self._level < 0, values, ops.where(values < 0, 1 / sizes, is_level))]
        for column, table in zip(self._embedded, self.tables, strict=True):
            rows = ops.concatenate([ops.mean(table, axis=0, keepdims=True), table])
            parts.append(look_up(rows, inputs[:, column] + 1))
        return ops.concatenate(parts, axis=1) + nan_if_no_code(inputs, self.levels)

    def compute_output_shape(self, input_shape: Any) -> tuple[int | None, int]:
        """Return (rows, encoded columns)."""
        return input_shape[0], len(self.groups)

    def get_config(self) -> dict[str, Any]:
        """Return the arguments that rebuild the layer."""
        names = ("embed_above", "embedding_size", "bounded")
        settings = {name: getattr(self, name) for name in names}
        return {**super().get_config(), "levels": list(self.levels), **settings}


def spread_columns(inputs: Tensor, source: np.ndarray) -> Tensor:
    """Return `inputs[:, source]` as a matrix product, which XLA runs faster than a gather."""
    return ops.matmul(inputs, np.eye(inputs.shape[1], dtype="float32")[:, source])


def look_up(table: Tensor, codes: Tensor) -> Tensor:
    """Return a row of the table for each code. `nan_if_no_code` deals with those that have none."""
    return ops.take(table, ops.clip(ops.cast(codes, "int32"), 0, table.shape[0] - 1), axis=0)


def nan_if_no_code(inputs: Tensor, levels: Sequence[int | None]) -> Tensor:
    """Return a column of zeros, with NaN where a factor holds neither a level's code nor -1.

    A compiled graph cannot raise an error, and a NaN cannot be mistaken for a price.
    """
    sizes = np.array([count or 0 for count in levels], "float32")
    is_code = ops.equal(inputs, ops.minimum(ops.maximum(ops.floor(inputs), -1), sizes - 1))
    is_sound = ops.all(ops.logical_or(is_code, sizes == 0), axis=1, keepdims=True)
    return ops.cast(ops.where(is_sound, 0.0, np.nan), inputs.dtype)

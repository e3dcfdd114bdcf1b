"""Which encoded columns belong to which feature, and one token for each feature."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from fs_keras._common import check_choice, check_number
from fs_keras.nn._backend import Tensor, keras, ops
from fs_keras.nn._feature_encoding import FeatureEncoding


@dataclass(frozen=True)
class FeatureLayout:
    """The features behind the encoded columns. `KerasModel` gives one to a function that asks.

    A number has one column, and a second if any value was missing. A factor has one for each
    level, or two for its embedding if it has over 40.

    Attributes:
        names: Each feature's name.
        levels: Each feature's number of levels, with 0 for a number.
        groups: For each encoded column, the position of its feature. `GroupLasso` takes this.

    >>> layout = FeatureLayout.of([0, 3], ["age", "fuel"])
    >>> layout.groups, layout.columns("fuel")
    ([0, 1, 1, 1], [1, 2, 3])
    """

    names: list[str]
    levels: list[int]
    groups: list[int]

    @classmethod
    def of(cls, features: Sequence[int], names: Sequence[str] | None = None) -> Self:
        """Return the layout of `FeatureEncoding(features)`.

        Args:
            features: Each input column's number of levels, with 0 for a number.
            names: Each input column's name. Columns with the same name are one feature.
        """
        names = [f"x{j}" for j in range(len(features))] if names is None else list(map(str, names))
        if len(names) != len(features):
            raise ValueError(f"There are {len(features)} `features`, but {len(names)} `names`.")
        distinct = list(dict.fromkeys(names))
        groups = [distinct.index(names[column]) for column in FeatureEncoding(features).groups]
        return cls(distinct, [int(features[names.index(name)]) for name in distinct], groups)

    def columns(self, name: str) -> list[int]:
        """Return the positions of the encoded columns of the feature with this name."""
        check_choice("name", name, self.names)
        return [k for k, group in enumerate(self.groups) if self.names[group] == name]


def feature_tokens(
    layout: FeatureLayout, size: int, hidden: int | None = None, spread: float | None = None
) -> keras.Model:
    """Return a layer that makes one token for each feature, of shape (rows, features, size).

    A factor's token is an embedding of its level. A number's is tanh(W₂(W₁x + b₁) + b₂). The layer
    is made of Keras's own, so a model file and an export can hold it.

    Args:
        layout: The features behind the columns.
        size: The width of a token.
        hidden: The width of a number's first layer. The default is `size`.
        spread: The standard deviation of the initial W₁ and b₁. A larger one starts the tanh units
            steep and at many places along the number. The default is Keras's own start.

    >>> feature_tokens(FeatureLayout.of([0, 3]), size=5)(keras.Input((4,))).shape
    (None, 2, 5)
    """
    check_number("size", size, "[1, inf)", whole=True)
    encoded, tokens, layers = keras.Input((len(layout.groups),)), [], keras.layers
    for name, levels in zip(layout.names, layout.levels, strict=True):
        columns = layout.columns(name)
        if levels:
            embedding = layers.Dense(size, use_bias=False, kernel_initializer="random_uniform")
            tokens.append(embedding(encoded[:, columns[0] : columns[-1] + 1]))
        else:
            x = ops.concatenate([encoded[:, k : k + 1] for k in columns], axis=1)
            names = ("kernel_initializer", "bias_initializer") if spread else ()
            start = {name: keras.initializers.RandomNormal(0.0, spread) for name in names}
            tokens.append(layers.Dense(size, "tanh")(layers.Dense(hidden or size, **start)(x)))
    return keras.Model(encoded, ops.stack(tokens, axis=1))


def learned_tokens(x: Tensor, count: int, size: int) -> Tensor:
    """Return `count` trainable tokens, the same for each row of `x`: (rows, count, size).

    Args:
        x: A matrix, of which only the number of rows is used.
        count: The number of tokens.
        size: The width of a token.

    >>> learned_tokens(keras.Input((4,)), count=2, size=5).shape
    (None, 2, 5)
    """
    table = keras.layers.Dense(count * size, use_bias=False, kernel_initializer="random_uniform")
    return keras.layers.Reshape((count, size))(table(ops.ones_like(x[:, :1])))

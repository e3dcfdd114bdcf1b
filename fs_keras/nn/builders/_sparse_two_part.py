"""The sparse deep two-part model of Shi and Shi (2024)."""

from collections.abc import Sequence

from fs_keras._common import check_choice
from fs_keras.nn._assembly import (
    Features,
    ModelPair,
    Options,
    build_pair,
    builder,
    column_levels,
    hidden_layers,
)
from fs_keras.nn._backend import Tensor, keras
from fs_keras.nn._feature_encoding import MOST_ONE_HOT_LEVELS, FeatureEncoding
from fs_keras.nn._group_lasso import SparseGroupLasso
from fs_keras.nn._layers import CountInput


@builder
def build_sparse_two_part(
    features: Features,
    *,
    hidden: Sequence[int] = (32,),
    activation: str = "elu",
    penalty: float = 0.001,
    l1_ratio: float = 0.0,
    linear: Sequence[int] = (),
    count_effect: str = "linear",
    embed_above: int = MOST_ONE_HOT_LEVELS,
    embedding_size: int = 2,
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = True,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build log μ = x₁'β + network(x₂), with a group lasso on each variable's first-layer weights.

    That layer is named "selection". The norms of later units and of embedding tables are bounded,
    so they cannot grow to undo the penalty. Plain `fit` gives weights of exactly zero, which
    `selected_variables` reads.

    Args:
        hidden: The widths of the hidden layers. With none, the model is a GLM.
        activation: The hidden layers' activation.
        penalty: λ, on the scale of the mean loss.
        l1_ratio: The lasso's share of a sparse group lasso.
        linear: The positions of the columns x₁, which bypass the network and the penalty.
        dependent: Let severity depend on the count.
        count_effect: "linear" adds γN. "network" makes the count an input that can be dropped.
        embed_above: Factors with more levels get an embedding.
        embedding_size: The width of each embedding.

    >>> frequency, _ = build_sparse_two_part([0, 0, 3], hidden=(6,), linear=[0])
    >>> frequency.get_layer("selection").kernel_regularizer.groups
    [1, 2, 2, 2]
    """
    check_choice("count_effect", count_effect, ("linear", "network"))
    levels = column_levels(features)
    if not set(linear) < set(range(len(levels))):
        raise ValueError(
            f"`linear` must be some, not all, of {len(levels)} columns, but is {linear}."
        )
    settings = Options.among(locals() | {"dependent": dependent and count_effect == "linear"})
    bound = {"kernel_constraint": keras.constraints.MaxNorm(1.0)}

    def network(part: str, inputs: Tensor, volume: Tensor) -> Tensor:
        encoding = FeatureEncoding(
            [None if column in linear else count for column, count in enumerate(levels)],
            embed_above=embed_above,
            embedding_size=embedding_size,
            bounded=True,
            name="encoding",
        )
        encoded, groups = encoding(inputs), list(encoding.groups)
        if part == "severity" and dependent and count_effect == "network":
            encoded = keras.layers.Concatenate()([encoded, CountInput(name="count_input")(volume)])
            groups.append(len(levels))
        lasso = SparseGroupLasso(penalty, groups, l1_ratio)
        if hidden:
            first = hidden_layers(
                encoded, hidden[:1], activation, kernel_regularizer=lasso, name="selection"
            )
            last = hidden_layers(first, hidden[1:], activation, **bound)
            output = settings.level(part, **bound)(last)
        else:
            output = settings.level(part, "selection", kernel_regularizer=lasso)(encoded)
        if linear:
            output = keras.layers.Add()([output, _linear_term(inputs, levels, linear)])
        return output

    return build_pair("sparse_two_part", len(levels), network, settings)


def _linear_term(inputs: Tensor, levels: list[int], linear: Sequence[int]) -> Tensor:
    chosen = [count if column in linear else None for column, count in enumerate(levels)]
    encoded = FeatureEncoding(chosen, embed_above=max(levels), name="linear_encoding")(inputs)
    return keras.layers.Dense(1, use_bias=False, kernel_initializer="zeros", name="linear")(encoded)

"""The tree-like PIN of Richman, Scognamiglio and Wüthrich (arXiv 2508.15678)."""

from collections.abc import Sequence

from fs_keras.nn._backend import Tensor, keras, ops
from fs_keras.nn._tokens import FeatureLayout, feature_tokens, learned_tokens


def pairwise_interaction_net(
    x: Tensor,
    layout: FeatureLayout,
    *,
    token_size: int = 10,
    token_hidden: int = 20,
    hidden: Sequence[int] = (30, 20),
) -> Tensor:
    """Return Σ_{j ≤ k} wⱼₖ·gate(f(tⱼ, tₖ, eⱼₖ)), with gate(z) = min(1, max(0, (1 + z)/2)).

    t are the features' tokens, e is a learned token for each pair, and one network f serves all
    pairs. The work grows with the square of the number of features.

    Args:
        x: The encoded features.
        layout: The features behind the columns.
        token_size: The width of each token.
        token_hidden: The width of a number's first layer.
        hidden: The widths of the ReLU layers of f.

    >>> layout, x = FeatureLayout.of([0] * 7 + [11, 22]), keras.Input((40,))
    >>> keras.Model(x, pairwise_interaction_net(x, layout)).count_params()
    4147
    """
    layers, features = keras.layers, len(layout.names)
    tokens = feature_tokens(layout, token_size, token_hidden, spread=2.5)(x)
    # Tokens start within ±0.05, at which the shared network could hardly tell the pairs apart.
    pair_tokens = 20.0 * learned_tokens(x[:1, :], features * (features + 1) // 2, token_size)

    # The first layer of f is a sum over its three inputs, so each token passes through it once.
    first, second = (layers.Dense(hidden[0], use_bias=False)(tokens) for _ in range(2))
    pairs = ops.concatenate([first[:, j : j + 1] + second[:, j:] for j in range(features)], axis=1)
    units = ops.relu(pairs + layers.Dense(hidden[0])(pair_tokens))
    for width in hidden[1:]:
        units = layers.Dense(width, "relu")(units)

    gates = ops.clip((layers.Dense(1)(units)[:, :, 0] + 1.0) / 2.0, 0.0, 1.0)
    # Centring only moves the bias, and keeps the weights from all following the level.
    return layers.Dense(1, kernel_initializer="zeros")(layers.Identity(name="gates")(gates) - 0.5)

"""The Credibility Transformer of Richman, Scognamiglio and Wüthrich (arXiv 2409.16653)."""

from fs_keras.nn._backend import Tensor, keras, ops
from fs_keras.nn._tokens import FeatureLayout, feature_tokens, learned_tokens


def credibility_transformer(
    x: Tensor,
    layout: FeatureLayout,
    *,
    token_size: int = 5,
    feed_forward: int = 32,
    decoder: int = 16,
    dropout: float = 0.01,
    credibility: float = 0.9,
) -> Tensor:
    """Return the decoded summary token (CLS) of one attention layer over the features' tokens.

    In training a row gets that summary with probability `credibility`. Otherwise it gets a prior
    summary that has seen no feature, and so learns the portfolio's mean. A prediction always uses
    the informed one.

    Args:
        x: The encoded features.
        layout: The features behind the columns.
        token_size: The width of a feature's token, and of the position that is joined to it.
        feed_forward: The width of the layer after the attention.
        decoder: The width of the last hidden layer.
        dropout: The share of units dropped in training.
        credibility: The probability of the informed summary in training.

    >>> layout, x = FeatureLayout.of([6, 2, 11, 22, 0, 0, 0, 0, 0]), keras.Input((46,))
    >>> keras.Model(x, credibility_transformer(x, layout)).count_params()
    1706
    """
    layers, width = keras.layers, 2 * token_size
    positions = learned_tokens(x, len(layout.names), token_size)
    tokens = ops.concatenate([feature_tokens(layout, token_size)(x), positions], axis=2)
    tokens = ops.concatenate([tokens, learned_tokens(x, 1, width)], axis=1)
    tokens = layers.LayerNormalization()(tokens)

    # Only the summary token is read afterwards, so it alone needs a query.
    query = layers.Dense(width, "gelu")(tokens[:, -1:])
    keys, values = (layers.Dense(width, "gelu")(tokens) for _ in range(2))
    scale = layers.Dense(1, use_bias=False, kernel_initializer="ones")
    scores = scale(ops.sum(query * keys, axis=2, keepdims=True))
    attention = layers.Softmax(axis=1, name="attention")(scores[:, :, 0])
    attended = ops.sum(ops.expand_dims(attention, 2) * values, axis=1)
    summary = tokens[:, -1] + layers.Dropout(dropout)(attended)

    shared = keras.Sequential(
        [
            layers.LayerNormalization(),
            layers.Dense(feed_forward, "gelu"),
            layers.Dropout(dropout),
            layers.Dense(width, "gelu"),
        ]
    )
    informed, prior = summary + layers.Dropout(dropout)(shared(summary)), shared(values[:, -1])

    # Dropout of a 1 gives 0 or more than 1 in training, and 1 in prediction.
    is_informed = ops.minimum(layers.Dropout(1 - credibility)(ops.ones_like(x[:, :1])), 1.0)
    chosen = prior + is_informed * (informed - prior)
    return layers.Dense(1, kernel_initializer="zeros")(layers.Dense(decoder, "gelu")(chosen))

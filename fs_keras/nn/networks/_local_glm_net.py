"""The LocalGLMnet of Richman and Wüthrich (2023)."""

from collections.abc import Sequence

from fs_keras.nn._backend import Tensor, keras, ops


def local_glm_net(x: Tensor, *, hidden: Sequence[int] = (20, 15, 10)) -> Tensor:
    """Return Σⱼ βⱼ(x)·xⱼ, which is a GLM whose coefficients are a network's outputs.

    `KerasModel` adds the intercept, and its `layer_output(X, "coefficients")` gives β(x).

    Args:
        x: The encoded features.
        hidden: The widths of the tanh layers.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(2000)
    >>> model = fsk.KerasModel(local_glm_net, epochs=2).fit(book.X, book.y["count"], book.exposure)
    >>> model.layer_output(book.X, "coefficients")["driver_age"].shape
    (2000,)
    """
    features = x
    for width in hidden:
        x = keras.layers.Dense(width, "tanh")(x)
    coefficients = keras.layers.Dense(
        features.shape[1], kernel_initializer="zeros", name="coefficients"
    )
    return ops.sum(coefficients(x) * features, axis=1, keepdims=True)

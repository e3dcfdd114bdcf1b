"""Networks of plain dense layers.

They are those of Wilson et al. (2024), the NeurFS of Lim (2024), and the network with credibility
inputs, after Sakthivel and Rajitha.
"""

from collections.abc import Callable, Sequence
from typing import Any

from fs_keras.nn._assembly import (
    Features,
    ModelPair,
    Options,
    build_pair,
    column_levels,
    hidden_layers,
    skip_connection,
)
from fs_keras.nn._backend import Tensor, keras
from fs_keras.nn._feature_encoding import FeatureEncoding


def build_ann(features: Features, **options: Any) -> ModelPair:
    """Build the networks of Wilson's Tables 3 and 4, with log-scale outputs.

    The inputs are [features, exposure] and [features, count]. Besides the options that
    `fs_keras.nn` describes, each part has these, which default to the paper's layers:

        frequency_hidden, severity_hidden          the widths of the hidden layers
        frequency_activation, severity_activation  one name, or one for each layer
        frequency_loss, severity_loss              "likelihood", "squared_error", "absolute_error"

    >>> frequency, severity = build_ann(9)
    >>> [layer.units for layer in frequency.layers if hasattr(layer, "units")]
    [64, 80, 88, 1]
    """
    return _build_wilson("ann", features, lambda level, hidden: level(hidden), None, **options)


def build_hybrid(features: Features, **options: Any) -> ModelPair:
    """Build `build_ann`'s networks with a third input, `base`, that joins the last hidden layer.

    `base` is another model's log prediction at exposure 1, best centred.

    >>> [tensor.name for tensor in build_hybrid(9)[0].inputs]
    ['features', 'exposure', 'base']
    """

    def join(level: Any, hidden: Tensor, base: Tensor) -> Tensor:
        return level(keras.layers.Concatenate()([hidden, base]))

    return _build_wilson("hybrid", features, join, ("base", 1), **options)


def build_cann(features: Features, *, trainable_base: bool = False, **options: Any) -> ModelPair:
    """Build combined actuarial networks: log μ = w·base + network(x), with w = 1 unless trainable.

    `base` is another model's log prediction at exposure 1. The network starts at zero, so the
    untrained model is its base. The other options are `build_ann`'s.

    >>> import numpy as np
    >>> frequency, _ = build_cann(2)
    >>> float(frequency([np.ones((1, 2)), np.ones((1, 1)), np.full((1, 1), -2.5)])[0, 0])
    -2.5
    """

    def join(level: Any, hidden: Tensor, base: Tensor) -> Tensor:
        return skip_connection(level(hidden), base, trainable_base)

    return _build_wilson("cann", features, join, ("base", 1), **options)


def _build_wilson(
    name: str,
    features: Features,
    join: Callable[..., Tensor],
    extra_input: tuple[str, int] | None,
    *,
    frequency_hidden: Sequence[int] = (64, 80, 88),
    frequency_activation: str | Sequence[str] = ("tanh", "sigmoid", "relu"),
    frequency_loss: str = "likelihood",
    severity_hidden: Sequence[int] = (256, 32, 72, 88),
    severity_activation: str | Sequence[str] = ("sigmoid", "tanh", "tanh", "tanh"),
    severity_loss: str = "likelihood",
    **options: Any,
) -> ModelPair:
    levels, settings = column_levels(features), Options(**options)
    layers = {
        "frequency": (frequency_hidden, frequency_activation),
        "severity": (severity_hidden, severity_activation),
    }

    def network(part: str, inputs: Tensor, _: Tensor, *base: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        return join(settings.level(part), hidden_layers(encoded, *layers[part]), *base)

    losses = (frequency_loss, severity_loss)
    return build_pair(name, len(levels), network, settings, extra_input=extra_input, losses=losses)


def build_neurfs(
    features: Features,
    *,
    hidden: Sequence[int] = (50, 50),
    activation: str = "elu",
    frequency: str = "zip",
    dependent: bool = True,
    **options: Any,
) -> ModelPair:
    """Build the networks F and S of λ = t·exp F(x) and μ = exp(S(x) + γN).

    The frequency model maps [features, exposure] to [log λ, logit π]. The severity model maps
    [features, count] to [log μ, log(φ/N)]. `fs_keras.nn` describes `features` and the options.

    >>> frequency, severity = build_neurfs(9, hidden=(25, 25), mean_severity=2000)
    >>> frequency.count_params(), severity.get_layer("gamma").value
    (927, 0.0)
    """
    levels = column_levels(features)
    settings = Options(frequency=frequency, dependent=dependent, **options)

    def network(part: str, inputs: Tensor, _: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        return settings.level(part)(hidden_layers(encoded, hidden, activation))

    return build_pair("neurfs", len(levels), network, settings)


def build_credibility_ann(
    features: Features, *, hidden: Sequence[int] = (15,), activation: str = "tanh", **options: Any
) -> ModelPair:
    """Build networks with a third input, `experience`, beside the features (which may number 0).

    Its three columns are the risk's log past frequency, its credibility factor and its log Bayesian
    estimate, with both logs relative to the prior mean. The estimate also goes straight to the log
    rate, so training starts from the credibility formula.

    >>> build_credibility_ann(4)[0].input_shape
    [(None, 4), (None, 1), (None, 3)]
    """
    levels, settings = column_levels(features) if features else [], Options(**options)

    def network(part: str, inputs: Tensor, _: Tensor, experience: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        both = keras.layers.Concatenate()([encoded, experience])
        output = settings.level(part)(hidden_layers(both, hidden, activation))
        return skip_connection(output, experience[:, 2:], True) if part == "frequency" else output

    return build_pair("credibility", len(levels), network, settings, extra_input=("experience", 3))

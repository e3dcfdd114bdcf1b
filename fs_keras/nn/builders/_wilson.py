"""The networks of Wilson et al. (2024)."""

from collections.abc import Callable, Sequence
from typing import Any

from fs_keras.nn._assembly import (
    PARTS,
    Features,
    ModelPair,
    Options,
    build_pair,
    builder,
    column_levels,
    hidden_layers,
    skip_connection,
)
from fs_keras.nn._backend import Tensor, keras
from fs_keras.nn._feature_encoding import FeatureEncoding

_FREQUENCY_HIDDEN, _FREQUENCY_ACTIVATION = (64, 80, 88), ("tanh", "sigmoid", "relu")
_SEVERITY_HIDDEN, _SEVERITY_ACTIVATION = (256, 32, 72, 88), ("sigmoid", "tanh", "tanh", "tanh")


@builder
def build_ann(
    features: Features,
    *,
    frequency_hidden: Sequence[int] = _FREQUENCY_HIDDEN,
    frequency_activation: str | Sequence[str] = _FREQUENCY_ACTIVATION,
    frequency_loss: str = "likelihood",
    severity_hidden: Sequence[int] = _SEVERITY_HIDDEN,
    severity_activation: str | Sequence[str] = _SEVERITY_ACTIVATION,
    severity_loss: str = "likelihood",
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = False,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build the networks of Wilson's Tables 3 and 4, with log-scale outputs.

    The inputs are [features, exposure] and [features, count].

    >>> frequency, severity = build_ann(9)
    >>> [layer.units for layer in frequency.layers if hasattr(layer, "units")]
    [64, 80, 88, 1]
    """
    return _build("ann", lambda level, hidden: level(hidden), locals())


@builder
def build_hybrid(
    features: Features,
    *,
    frequency_hidden: Sequence[int] = _FREQUENCY_HIDDEN,
    frequency_activation: str | Sequence[str] = _FREQUENCY_ACTIVATION,
    frequency_loss: str = "likelihood",
    severity_hidden: Sequence[int] = _SEVERITY_HIDDEN,
    severity_activation: str | Sequence[str] = _SEVERITY_ACTIVATION,
    severity_loss: str = "likelihood",
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = False,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build `build_ann`'s networks with a third input, `base`, that joins the last hidden layer.

    `base` is another model's log prediction at exposure 1, which `base_input` gives.

    >>> [tensor.name for tensor in build_hybrid(9)[0].inputs]
    ['features', 'exposure', 'base']
    """

    def join(level: Any, hidden: Tensor, base: Tensor) -> Tensor:
        return level(keras.layers.Concatenate()([hidden, base]))

    return _build("hybrid", join, locals())


@builder
def build_cann(
    features: Features,
    *,
    trainable_base: bool = False,
    frequency_hidden: Sequence[int] = _FREQUENCY_HIDDEN,
    frequency_activation: str | Sequence[str] = _FREQUENCY_ACTIVATION,
    frequency_loss: str = "likelihood",
    severity_hidden: Sequence[int] = _SEVERITY_HIDDEN,
    severity_activation: str | Sequence[str] = _SEVERITY_ACTIVATION,
    severity_loss: str = "likelihood",
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = False,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build combined actuarial networks: log μ = w·base + network(x), with w = 1 unless trainable.

    `base` is another model's log prediction at exposure 1, which `base_input` gives. Leave
    `mean_frequency` and `mean_severity` at 1, and the untrained model is its base.

    Args:
        trainable_base: Learn w.

    >>> import numpy as np
    >>> frequency, _ = build_cann(2)
    >>> float(frequency([np.ones((1, 2)), np.ones((1, 1)), np.full((1, 1), -2.5)])[0, 0])
    -2.5
    """

    def join(level: Any, hidden: Tensor, base: Tensor) -> Tensor:
        return skip_connection(level(hidden), base, trainable_base)

    return _build("cann", join, locals())


def _build(name: str, join: Callable[..., Tensor], arguments: dict[str, Any]) -> ModelPair:
    levels, settings = column_levels(arguments["features"]), Options.among(arguments)

    def network(part: str, inputs: Tensor, _: Tensor, *base: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        layers = arguments[f"{part}_hidden"], arguments[f"{part}_activation"]
        return join(settings.level(part), hidden_layers(encoded, *layers), *base)

    losses, base = (
        [arguments[f"{part}_loss"] for part in PARTS],
        None if name == "ann" else ("base", 1),
    )
    return build_pair(name, len(levels), network, settings, extra_input=base, losses=losses)

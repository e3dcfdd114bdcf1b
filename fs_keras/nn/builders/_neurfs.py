"""The NeurFS of Lim (2024)."""

from collections.abc import Sequence

from fs_keras.nn._assembly import (
    Features,
    ModelPair,
    Options,
    build_pair,
    builder,
    column_levels,
    hidden_layers,
)
from fs_keras.nn._backend import Tensor
from fs_keras.nn._feature_encoding import FeatureEncoding


@builder
def build_neurfs(
    features: Features,
    *,
    hidden: Sequence[int] = (50, 50),
    activation: str = "elu",
    frequency: str = "zip",
    severity: str = "gamma",
    dependent: bool = True,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build the networks F and S of λ = t·exp F(x) and μ = exp(S(x) + γN).

    The frequency model maps [features, exposure] to [log λ, logit π]. The severity model maps
    [features, count] to [log μ, log(φ/N)].

    >>> frequency, severity = build_neurfs(9, hidden=(25, 25), mean_severity=2000)
    >>> frequency.count_params(), severity.get_layer("gamma").value
    (927, 0.0)
    """
    levels = column_levels(features)
    settings = Options.among(locals())

    def network(part: str, inputs: Tensor, _: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        return settings.level(part)(hidden_layers(encoded, hidden, activation))

    return build_pair("neurfs", len(levels), network, settings)

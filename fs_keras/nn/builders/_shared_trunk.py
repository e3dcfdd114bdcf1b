"""One encoder with a frequency head and a severity head."""

from collections.abc import Sequence

from fs_keras._common import check_number
from fs_keras.nn._assembly import Features, Options, builder, column_levels, hidden_layers
from fs_keras.nn._backend import keras, next_seed, seeded
from fs_keras.nn._fast_layers import HashDropout, activation_named
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._losses import JointLoss


@builder
def build_shared_trunk(
    features: Features,
    *,
    hidden: Sequence[int] = (128, 64),
    latent: int = 32,
    activation: str = "elu",
    dropout: float = 0.1,
    batch_norm: bool = True,
    balance_losses: bool = False,
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = True,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> keras.Model:
    """Build one model in which log λ and log μ are both linear in a latent vector h(x).

    Its inputs are [features, exposure, count], and its target is [count, average severity], with a
    severity of 0 where there is no claim. Its output is the frequency parameters followed by the
    severity parameters, as `JointLoss` reads them. h is the output of the layer named "latent".

    Args:
        latent: The width of h.
        dropout: The share of hidden units dropped in training.
        batch_norm: Normalise before each activation.
        balance_losses: Give the two losses a like magnitude, as `JointLoss` describes.

    >>> model = build_shared_trunk(9)
    >>> model.output_shape, model.get_layer("latent").units
    ((None, 3), 32)
    """
    check_number("latent", latent, "[1, inf)", whole=True)
    check_number("dropout", dropout, "[0, 1)")
    levels, settings = column_levels(features), Options.among(locals())
    with seeded(settings.seed):
        inputs = keras.Input((len(levels),), name="features")
        exposure, count = keras.Input((1,), name="exposure"), keras.Input((1,), name="count")
        trunk = FeatureEncoding(levels, name="encoding")(inputs)
        for width in hidden:
            trunk = hidden_layers(trunk, [width], "linear", use_bias=not batch_norm)
            if batch_norm:
                trunk = keras.layers.BatchNormalization(momentum=0.9)(trunk)
            trunk = keras.layers.Activation(activation_named(activation))(trunk)
            if dropout:
                trunk = HashDropout(dropout, seed=next_seed())(trunk)
        trunk = hidden_layers(trunk, [latent], "linear", name="latent")
        heads = [
            settings.output(part, settings.level(part, f"{part}_head")(trunk), volume)
            for part, volume in (("frequency", exposure), ("severity", count))
        ]
        output = keras.layers.Concatenate(name="parameters")(heads)
        model = keras.Model([inputs, exposure, count], output, name="shared_trunk")
        parts = settings.loss("frequency"), settings.loss("severity")
        return settings.compile(model, JointLoss(*parts, balance=balance_losses))

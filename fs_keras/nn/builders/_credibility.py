"""Networks with credibility inputs, after Sakthivel and Rajitha."""

from collections.abc import Sequence

from fs_keras._common import check_number
from fs_keras.nn._assembly import (
    Features,
    ModelPair,
    Options,
    build_pair,
    builder,
    column_levels,
    hidden_layers,
    skip_connection,
)
from fs_keras.nn._backend import Tensor, keras, seeded
from fs_keras.nn._feature_encoding import FeatureEncoding


@builder
def build_credibility_ann(
    features: Features,
    *,
    hidden: Sequence[int] = (15,),
    activation: str = "tanh",
    frequency: str = "poisson",
    severity: str = "gamma",
    dependent: bool = False,
    trials: int | None = None,
    mean_frequency: float = 1.0,
    mean_severity: float = 1.0,
    learning_rate: float = 1e-3,
    seed: int | None = None,
) -> ModelPair:
    """Build networks with a third input, `experience`, beside the features (which may number 0).

    Its three columns are the risk's log past frequency, its credibility factor and its log Bayesian
    estimate, with both logs relative to the prior mean. The estimate also goes straight to the log
    rate, so training starts from the credibility formula. `fsk.ExperienceEncoder` makes that input.

    >>> build_credibility_ann(4)[0].input_shape
    [(None, 4), (None, 1), (None, 3)]
    """
    levels, settings = column_levels(features) if features else [], Options.among(locals())

    def network(part: str, inputs: Tensor, _: Tensor, experience: Tensor) -> Tensor:
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        both = keras.layers.Concatenate()([encoded, experience])
        output = settings.level(part)(hidden_layers(both, hidden, activation))
        return skip_connection(output, experience[:, 2:], True) if part == "frequency" else output

    return build_pair("credibility", len(levels), network, settings, extra_input=("experience", 3))


@builder
def build_credibility_forecast(
    *,
    hidden: Sequence[int] = (15,),
    activation: str = "sigmoid",
    mean_count: float = 0.0,
    count_spread: float = 1.0,
    learning_rate: float = 0.02,
    seed: int | None = None,
) -> keras.Model:
    """Build Sakthivel and Rajitha's own network, for one risk's yearly number of claims.

    It maps two columns, the claim count and the credibility factor, to the Bayesian estimate of the
    count, under squared error. `PoissonGammaCredibility.rolling_forecast` gives those columns.

    Args:
        mean_count, count_spread: The centre and the scale with which the network standardises
            counts, in its input and its output. Pass the mean and the standard deviation.

    >>> model = build_credibility_forecast(mean_count=21_000, count_spread=5000)
    >>> model.input_shape, model.count_params()
    ((None, 2), 61)
    """
    check_number("count_spread", count_spread, "(0, inf)")
    centre, spread = float(mean_count), float(count_spread)
    with seeded(seed):
        inputs = keras.Input((2,), name="count_and_credibility")
        scaled = keras.layers.Rescaling([1 / spread, 1.0], [-centre / spread, 0.0])(inputs)
        output = hidden_layers(hidden_layers(scaled, hidden, activation), [1], "linear")
        model = keras.Model(inputs, keras.layers.Rescaling(spread, centre)(output), name="forecast")
        model.compile(keras.optimizers.Adam(learning_rate), keras.losses.MeanSquaredError())
    return model

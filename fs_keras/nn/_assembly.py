"""What every builder shares: inputs, output layers, losses and compiling."""

import inspect
import math
import re
from collections.abc import Callable, Mapping, Sequence, Sized
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any, TypeVar

from fs_keras._common import check_choice, check_number
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.nn import _layers, _losses
from fs_keras.nn._backend import Tensor, keras, next_seed, precise_dtype, seeded
from fs_keras.nn._fast_layers import activation_named
from fs_keras.nn._group_lasso import ProximalAdam

PARTS = ("frequency", "severity")
Features = int | Sequence[int]
ModelPair = tuple[keras.Model, keras.Model]

_LOSSES = {
    "poisson": _losses.PoissonLoss,
    "zip": _losses.ZeroInflatedPoissonLoss,
    "negative_binomial": _losses.NegativeBinomialLoss,
    "gamma": _losses.GammaLoss,
    "inverse_gaussian": _losses.InverseGaussianLoss,
    "normal": _losses.NormalLoss,
    "squared_error": _losses.SquaredErrorLoss,
    "absolute_error": _losses.AbsoluteErrorLoss,
}
_SHARED_ARGUMENTS = """\
    features: The number of numeric columns, or each column's number of levels with 0 for a numeric
        one, as in `Encoder.features_`. Feed factors as codes from 0, and standardise numbers.
    frequency_hidden, severity_hidden: The widths of the hidden layers. The defaults are Wilson's.
    frequency_activation, severity_activation: One activation, or one for each layer.
    frequency_loss, severity_loss: "likelihood", "squared_error" or "absolute_error".
    hidden: The widths of the hidden layers.
    activation: The hidden layers' activation.
    frequency: "poisson", "zip", "negative_binomial" or "binomial".
    severity: "gamma", "inverse_gaussian" or "normal".
    dependent: Add γN to the log severity.
    trials: The binomial's number of trials.
    power: Make the first model one of the total cost, with a Tweedie loss of this power. Its
        outputs are then the log of the expected cost, and the exposure.
    mean_frequency, mean_severity: The claims a year and the cost per claim that the untrained
        models predict. Pass the portfolio's.
    learning_rate: The learning rate of the Adam optimizer.
    seed: Seeds the initial weights.
"""
Builder = TypeVar("Builder", bound=Callable[..., Any])


def builder(function: Builder) -> Builder:
    """Add to a builder's `Args` the shared arguments that it takes and does not describe."""
    text, names = inspect.getdoc(function) or "", inspect.signature(function).parameters
    entries = re.finditer(r"^ {4}(\w+).*\n( {8}.*\n)*", _SHARED_ARGUMENTS, re.MULTILINE)
    added = "".join(e[0] for e in entries if e[1] in names and f"\n    {e[1]}:" not in text)
    before, _, example = text.partition("\n>>>")
    heading = "" if "\nArgs:" in before else "\nArgs:\n"
    function.__doc__ = f"{before}{heading}{added}\n>>>{example}"
    return function


@dataclass(frozen=True, kw_only=True)
class Options:
    """The keyword arguments that every builder takes."""

    frequency: str = "poisson"
    severity: str = "gamma"
    dependent: bool = False
    trials: int | None = None
    power: float | None = None
    mean_frequency: float = 1.0
    mean_severity: float = 1.0
    learning_rate: float = 1e-3
    seed: int | None = None

    def __post_init__(self) -> None:
        check_choice("frequency", self.frequency, COUNT_FAMILIES)
        check_choice("severity", self.severity, SEVERITY_FAMILIES)
        for name in ("mean_frequency", "mean_severity", "learning_rate"):
            check_number(name, getattr(self, name), "(0, inf)")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """Pick the options from a builder's `locals()`."""
        return cls(**{o.name: arguments[o.name] for o in fields(cls) if o.name in arguments})

    def loss(self, part: str, name: str = "likelihood") -> keras.losses.Loss:
        """Return a part's likelihood, or the error loss of that name."""
        check_choice(f"{part}_loss", name, ("likelihood", "squared_error", "absolute_error"))
        if part == "frequency" and self.power is not None:
            return _losses.ExposureTweedieLoss(self.power)
        name = getattr(self, part) if name == "likelihood" else name
        return _losses.BinomialLoss(self.trials or 0) if name == "binomial" else _LOSSES[name]()

    def start(self, part: str) -> float:
        """Return the λ or μ at which the untrained model predicts the part's mean."""
        is_inflated = part == "frequency" and self.frequency == "zip" and self.power is None
        return getattr(self, f"mean_{part}") / (1 - _layers.STARTING_ZERO_INFLATION * is_inflated)

    def level(self, part: str, name: str = "output", **arguments: Any) -> keras.layers.Dense:
        """Return the last layer, which starts at the constant model whatever it is fed."""
        start = keras.initializers.Constant(math.log(self.start(part)))
        return keras.layers.Dense(
            1, kernel_initializer="zeros", bias_initializer=start, name=name, **arguments
        )

    def output(self, part: str, log_mean: Tensor, volume: Tensor) -> Tensor:
        """Return a part's distribution parameters. `volume` is the exposure or the count."""
        if part == "frequency" and self.power is not None:
            join = keras.layers.Concatenate(name="cost_parameters", dtype=precise_dtype())
            return join([frequency_output(log_mean, volume), volume])
        if part == "frequency":
            return frequency_output(log_mean, volume, self.frequency)
        unit_variation = self.mean_severity ** (2 - SEVERITY_FAMILIES[self.severity].power)
        return severity_output(log_mean, volume, self.dependent, dispersion=unit_variation)

    def compile(self, model: keras.Model, loss: keras.losses.Loss) -> keras.Model:
        """Compile with an optimizer that serves penalised and plain models alike."""
        model.compile(ProximalAdam(self.learning_rate), loss)
        return model


def frequency_output(log_rate: Tensor, exposure: Tensor, family: str = "poisson") -> Tensor:
    """Return what a count loss reads: log λ = `log_rate` + log `exposure`, then logit π or log r.

    >>> frequency_output(keras.Input((1,)), keras.Input((1,)), "zip").shape
    (None, 2)
    """
    check_choice("family", family, COUNT_FAMILIES)
    dtype = precise_dtype()
    offset = keras.layers.Lambda(_layers.add_log_exposure, name="with_exposure", dtype=dtype)
    log_rate = offset([log_rate, exposure])
    if family == "zip":
        shared = _layers.ZeroInflation(name="zero_inflation")
    elif family == "negative_binomial":
        shared = _layers.Dispersion(name="shape")
    else:
        return log_rate
    join = keras.layers.Concatenate(name="count_parameters", dtype=dtype)
    return join([log_rate, shared(exposure)])


def severity_output(
    log_severity: Tensor, count: Tensor, dependent: bool = False, *, dispersion: float = 1.0
) -> Tensor:
    """Return what a severity loss reads: log μ, with γN if `dependent`, then log(φ/N).

    φ starts at `dispersion`.

    >>> severity_output(keras.Input((1,)), keras.Input((1,)), dependent=True).shape
    (None, 2)
    """
    if dependent:
        log_severity = _layers.Dependence(name="gamma")([log_severity, count])
    per_claim = _layers.Dispersion(dispersion, name="dispersion")(count)
    divide = keras.layers.Lambda(_layers.divide_by_count, name="per_count", dtype=precise_dtype())
    join = keras.layers.Concatenate(name="severity_parameters", dtype=precise_dtype())
    return join([log_severity, divide([per_claim, count])])


def column_levels(features: Features) -> list[int]:
    """Return each column's number of levels, with 0 for a numeric one."""
    levels = [0] * features if isinstance(features, Integral) else list(features)  # type: ignore
    if not levels or not all(isinstance(count, Integral) and count >= 0 for count in levels):
        raise ValueError(
            "`features` must be a number of numeric columns, or each column's number of levels "
            f"with 0 for a numeric one, but is {features!r}."
        )
    return levels


def hidden_layers(
    tensor: Tensor, units: Sequence[int], activations: str | Sequence[str], **arguments: Any
) -> Tensor:
    """Apply dense layers, with one activation for all or one for each."""
    activations = [activations] * len(units) if isinstance(activations, str) else activations
    if not isinstance(activations, Sized):
        raise ValueError(f'An activation is a name such as "elu" or "linear", not {activations!r}.')
    if len(activations) != len(units):
        raise ValueError(f"There must be one activation for each of {units}, not {activations}.")
    for width, activation in zip(units, activations, strict=True):
        check_number("hidden", width, "[1, inf)", whole=True)
        start = keras.initializers.GlorotUniform(next_seed())
        function = activation_named(activation)
        layer = keras.layers.Dense(int(width), function, kernel_initializer=start, **arguments)
        tensor = layer(tensor)
    return tensor


def skip_connection(output: Tensor, base: Tensor, trainable: bool) -> Tensor:
    """Return output + w·base, where w starts at 1."""
    weight = keras.layers.Dense(
        1, use_bias=False, kernel_initializer="ones", trainable=trainable, name="base_weight"
    )
    return keras.layers.Add()([output, weight(base)])


def build_pair(
    name: str,
    columns: int,
    network: Callable[..., Tensor],
    options: Options,
    *,
    extra_input: tuple[str, int] | None = None,
    losses: Sequence[str] = ("likelihood", "likelihood"),
) -> ModelPair:
    """Build and compile both parts around `network(part, features, volume[, extra])`.

    The network returns the log of the rate at exposure 1, or of the severity.
    """
    models = []
    with seeded(options.seed):
        for part, volume, loss in zip(PARTS, ("exposure", "count"), losses, strict=True):
            widths = [("features", columns), (volume, 1), *([extra_input] if extra_input else [])]
            inputs = [keras.Input((width,), name=label) for label, width in widths]
            output = options.output(part, network(part, *inputs), inputs[1])
            model = keras.Model(inputs, output, name=f"{name}_{part}")
            models.append(options.compile(model, options.loss(part, loss)))
    return models[0], models[1]

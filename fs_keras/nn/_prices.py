"""From a builder's models to expected counts, severities and costs."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from fs_keras import distributions
from fs_keras._common import Array, check_choice, listed
from fs_keras.distributions import TotalCost
from fs_keras.distributions._counts import CountFamily
from fs_keras.nn import _losses
from fs_keras.nn._assembly import PARTS
from fs_keras.nn._backend import keras
from fs_keras.nn.training._compiled import compile_once, read_weights
from fs_keras.nn.training._keras_loop import as_matrices
from fs_keras.portfolio._outcomes import check_exposure

Models: TypeAlias = keras.Model | Sequence[keras.Model]
Inputs = ArrayLike | Mapping[str, Any]
# For each part, its inputs other than the exposure and the count.
Columns = dict[str, dict[str, Array]]
_SEVERITIES: dict[type, Any] = {
    _losses.GammaLoss: distributions.Gamma,
    _losses.InverseGaussianLoss: distributions.InverseGaussian,
    _losses.NormalLoss: distributions.Normal,
    _losses.SquaredErrorLoss: distributions.Gamma,
    _losses.AbsoluteErrorLoss: distributions.Gamma,
}
_COUNTS_TRIED, _ROWS_TRIED, _MOST_COUNTS = np.array([1, 2, 3, 20]), 256, 2000


def expected_values(
    models: Models, inputs: Inputs, exposure: ArrayLike | None = None
) -> pd.DataFrame:
    """Return each policy's expected count, and with a severity model its severity and cost.

    The severity is E[cost] / E[count]. With γ ≠ 0 that is not the severity network's output at any
    one count, because policies with more claims have other claims.

    Args:
        models: A builder's (frequency, severity) pair, its shared trunk, or a frequency model.
            Models of your own need the same names for their inputs, and the losses of `nn`.
        inputs: The matrix of features. If the models have a third input, this is a dict such as
            {"features": x, "base": (frequency_base, severity_base)}.
        exposure: Each policy's years at risk. The default is one year.

    >>> from fs_keras.nn import build_neurfs
    >>> models = build_neurfs(2, frequency="poisson", mean_frequency=0.1, mean_severity=1000)
    >>> expected_values(models, np.zeros((1, 2))).round(2).to_dict("records")
    [{'count': 0.1, 'severity': 1000.0, 'cost': 100.0}]
    """
    networks = Networks(models, inputs)
    return pd.DataFrame(networks.prices(networks.columns, exposure))


def total_cost(models: Models, inputs: Inputs, exposure: ArrayLike | None = None) -> TotalCost:
    """Return the distribution of each policy's cost, with the π or r, γ and φ that were learned.

    Args:
        models: A builder's (frequency, severity) pair, or its shared trunk.
        inputs: As for `expected_values`.
        exposure: Each policy's years at risk. The default is one year.

    >>> from fs_keras.nn import build_neurfs
    >>> models = build_neurfs(2, frequency="poisson", mean_frequency=0.1, mean_severity=1000)
    >>> total_cost(models, np.zeros((1, 2))).variance().round()
    array([200000.])
    """
    networks = Networks(models, inputs)
    if "severity" not in networks.models:
        raise ValueError("A total cost needs a severity model too. Pass (frequency, severity).")
    if isinstance(
        networks.losses["severity"], _losses.SquaredErrorLoss | _losses.AbsoluteErrorLoss
    ):
        raise ValueError("An error loss does not learn the dispersion. Use `expected_values`.")
    return networks.distribution(networks.columns, exposure)


class Networks:
    """The models of both parts, with the families that their losses state."""

    def __init__(self, models: Models, inputs: Inputs) -> None:
        given = [models] if isinstance(models, keras.Model) else list(models)
        if not 0 < len(given) < 3 or not all(
            isinstance(m, keras.Model) and m.compiled for m in given
        ):
            raise ValueError("`models` must be a compiled model, or a (frequency, severity) pair.")
        losses = [model.loss for model in given]
        if isinstance(joint := losses[0], _losses.JointLoss):
            given, losses = given[:1] * 2, [joint.frequency, joint.severity]
        self.models, self.losses = (dict(zip(PARTS, xs, strict=False)) for xs in (given, losses))
        for (part, model), volume in zip(self.models.items(), ("exposure", "count"), strict=False):
            if volume not in (tensor.name for tensor in model.inputs):
                raise ValueError(
                    f"The {part} model needs an input named '{volume}'. The order is (frequency, "
                    "severity)."
                )
        self._weights = {part: read_weights(model) for part, model in self.models.items()}
        self.columns = self.columns_of(inputs)

    def columns_of(self, inputs: Inputs) -> Columns:
        """Check the user's inputs, and give each part those that it takes."""
        if isinstance(inputs, list | tuple) and len(inputs) and np.ndim(inputs[0]) == 2:
            raise ValueError("`inputs` must be the features or a dict. Pass `exposure` separately.")
        named, columns = inputs if isinstance(inputs, Mapping) else {"features": inputs}, {}
        for position, (part, model) in enumerate(self.models.items()):
            widths = {
                x.name: x.shape[1] for x in model.inputs if x.name not in ("exposure", "count")
            }
            if set(widths) != set(named):
                raise ValueError(f"`inputs` must be a dict of {listed([*widths])}.")
            if len(self.models) == 2 and not isinstance(named.get("base", ()), tuple):
                raise ValueError("Each part has its own base. Give a tuple of the two.")
            given = [x[position] if isinstance(x, tuple) else x for x in map(named.get, widths)]
            arrays = as_matrices([np.asarray(x, float) for x in given])
            for (name, width), x in zip(widths.items(), arrays, strict=True):
                if x.shape != (shape := (len(arrays[0]), width)):
                    raise ValueError(f"'{name}' must have the shape {shape}, but has {x.shape}.")
                if not np.isfinite(x).all():
                    raise ValueError(
                        f"'{name}' must be finite. `fsk.Encoder` takes missing values."
                    )
            columns[part] = dict(zip(widths, arrays, strict=True))
        return columns

    @property
    def measures(self) -> list[str]:
        return ["count", "severity", "cost"][: 2 * len(self.models) - 1]

    def prices(
        self, columns: Columns, exposure: ArrayLike | None = None, last: str | None = None
    ) -> dict[str, Array]:
        """Return the measures, or only the count if that is the `last` one needed."""
        check_choice("target", last, (None, *self.measures))
        if (last or self.measures[-1]) == "count":
            return {"count": self._count_family.mean(self._rate(columns, exposure))}
        cost = self.distribution(columns, exposure)
        count, severity = cost.count_family.mean(cost.rate), cost.severity()
        return {"count": count, "severity": severity, "cost": count * severity}

    def distribution(self, columns: Columns, exposure: ArrayLike | None) -> TotalCost:
        rate, gamma = self._rate(columns, exposure), self._gamma
        logs = [self._output("severity", columns)[:, 0] - (gamma or 0)]
        # The count is a network's input, so each count has its own severity until they level off.
        most = 0 if gamma is not None else min(int(5 * rate.max(initial=0)) + 30, _MOST_COUNTS)
        for count in range(2, most):
            logs.append(self._output("severity", columns, count)[:, 0])
        sizes = np.exp(np.column_stack(logs))
        return TotalCost(self._count_family, self._severity_family, rate, sizes, gamma or 0.0)

    def _rate(self, columns: Columns, exposure: ArrayLike | None) -> Array:
        years = check_exposure(exposure, len(next(iter(columns["frequency"].values()))))
        return np.exp(self._output("frequency", columns, years=years)[:, 0]) * (years > 0)

    def _output(
        self, part: str, columns: Columns, count: float = 1, years: Array | float = 1
    ) -> Array:
        model, rows = self.models[part], len(next(iter(columns[part].values())))
        given = columns[part] | {"exposure": np.ones(rows) * years, "count": np.full(rows, count)}
        inputs = [given[tensor.name] for tensor in model.inputs]
        output = compile_once(model).predict(self._weights[part], inputs).astype(float)
        if np.isnan(output).any():
            raise ValueError(f"The {part} model gives NaN. Check that each factor holds its codes.")
        return output[:, -2:] if part == "severity" else output

    def _sample(self, part: str, count: float = 1) -> Array:
        few = {name: x[:: max(len(x) // _ROWS_TRIED, 1)] for name, x in self.columns[part].items()}
        return self._output(part, {part: few}, count)

    def _shared(self, part: str) -> float:
        """Return the second output, on its unbounded scale."""
        if np.ptp(values := self._sample(part)[:, 1]) > 1e-5:
            raise ValueError(f"The {part} model's second output must be the same for all policies.")
        return float(values[0])

    @cached_property
    def _count_family(self) -> CountFamily:
        match loss := self.losses["frequency"]:
            case _losses.ZeroInflatedPoissonLoss():
                return distributions.ZeroInflatedPoisson(special.expit(self._shared("frequency")))
            case _losses.NegativeBinomialLoss():
                return distributions.NegativeBinomial(np.exp(self._shared("frequency")))
            case _losses.BinomialLoss():
                return distributions.Binomial(loss.trials)
            case _losses.PoissonLoss() | _losses.SquaredErrorLoss() | _losses.AbsoluteErrorLoss():
                return distributions.Poisson()
        raise ValueError(f"The frequency model must have a count loss of `nn`, but has {loss!r}.")

    @cached_property
    def _severity_family(self) -> Any:
        if (family := _SEVERITIES.get(type(loss := self.losses["severity"]))) is None:
            raise ValueError(f"The severity model must have a loss of `nn`, but has {loss!r}.")
        return family(float(np.exp(self._shared("severity"))))

    @cached_property
    def _gamma(self) -> float | None:
        """The slope of log μ in the count, or None if it has no single one."""
        logs = np.column_stack([self._sample("severity", n)[:, 0] for n in _COUNTS_TRIED])
        slopes = (logs[:, 1:] - logs[:, :1]) / (_COUNTS_TRIED[1:] - 1)
        return float(slopes[:, -1].mean()) if np.ptp(slopes) < 1e-5 else None

"""A fitted model as one Keras model, from the user's raw columns to prices."""

import json
import math
from contextlib import suppress

import numpy as np
from scipy import special

from fs_keras._common import check_choice
from fs_keras.distributions import Binomial, NegativeBinomial
from fs_keras.distributions._counts import CountFamily
from fs_keras.export._settings import FAMILY_NAMES
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._base import fitted
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.pricing._graphs import part_graph
from fs_keras.nn._assembly import Options, frequency_output, severity_output
from fs_keras.nn._backend import Tensor, keras, ops, single_precision
from fs_keras.nn._graph import Graph
from fs_keras.nn._serving import number_codes, onnx_bytes, raw_inputs, text_codes
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL, level_key

_MISSING_TEXTS = ("", "nan", "None", "<NA>")


def keras_model(
    model: FrequencySeverityModel, part: str | None = None, takes_text: bool = True
) -> keras.Model:
    """Return the whole model, or one part compiled with its likelihood."""
    fit = fitted(model)
    check_choice("part", part, (None, *fit.components))
    size_input = "count" if part == "severity" else "exposure"
    if size_input in fit.names:
        raise ValueError(f"The feature '{size_input}' is named like an input. Rename it.")
    with single_precision():
        types = {feature.name: _input_type(feature, takes_text) for feature in fit.features}
        inputs, g = raw_inputs(types | {size_input: "float32"}), Graph()
        size = ops.expand_dims(inputs[size_input], 1)
        codes = g.join(_codes(fit, inputs, g) or [size])
        if part is not None:
            return _trainable(fit, part, inputs, part_graph(fit.components[part], g, codes), size)
        means = {name: ops.exp(part_graph(p, g, codes)) for name, p in fit.components.items()}
        rate, counts = means["frequency"] * size, fit.components["frequency"].counts
        outputs = {"count": rate * (1 - getattr(counts, "zero_inflation", 0.0))}
        if "cost" in fit.measures:
            gamma = fit.components["severity"].gamma
            outputs["severity"] = _severity(counts, rate, means["severity"], gamma)
            outputs["cost"] = outputs["count"] * outputs["severity"]
        prices = {name: output[:, 0] for name, output in outputs.items()}
        return keras.Model(inputs, prices, name="prices")


def as_onnx(model: FrequencySeverityModel) -> bytes:
    """Return ONNX that takes a code for each text, with the levels in its metadata."""
    factors = [f for f in fitted(model).features if isinstance(f, Factor) and _numbers(f) is None]
    metadata = {
        "levels": json.dumps({factor.name: factor.levels for factor in factors}),
        "codes": "Give text as its position in `levels`, or -1 if it is not there.",
    }
    return onnx_bytes(keras_model(model, takes_text=False), metadata)


def _numbers(factor: Factor) -> dict[float, int] | None:
    """Map each value to its code, if the levels were numbers or booleans."""
    with suppress(ValueError):
        if not factor.is_text:
            keys = ("nan" if text == MISSING_LEVEL else level_key(text) for text in factor.levels)
            return {float(key): code for code, key in enumerate(keys)}
    return None


def _input_type(feature: Feature, takes_text: bool) -> str:
    if not isinstance(feature, Factor):
        return "float32"
    return "float64" if _numbers(feature) is not None else "string" if takes_text else "int64"


def _codes(fit: Fitted, inputs: dict[str, Tensor], g: Graph) -> list[Tensor]:
    """Do what `Fitted.encode` does, one column at a time."""
    columns = []
    for feature in fit.features:
        x = inputs[feature.name]
        if not isinstance(feature, Factor):
            x = x if feature.has_missing else g.filled(x, feature.median)
            if fit.is_flat and feature.name not in fit.unbounded:
                x = ops.where(ops.isnan(x), x, ops.clip(x, feature.low, feature.high))
        elif (numbers := _numbers(feature)) is not None:
            x = number_codes(x, numbers)
        elif x.dtype == "string":
            missing = dict.fromkeys(_MISSING_TEXTS, feature.position(MISSING_LEVEL))
            x = text_codes(x, missing | {level: code for code, level in enumerate(feature.levels)})
        else:
            x = ops.cast(x, "float32")
            x = ops.where(ops.logical_and(x >= 0, x < len(feature.levels)), x, -1.0)
        columns.append(ops.expand_dims(x, 1))
    return columns


def _severity(counts: CountFamily, rate: Tensor, sizes: Tensor, gamma: float) -> Tensor:
    """Return E[Z] / E[N], as `TotalCost.severity` does."""
    if isinstance(counts, NegativeBinomial):
        tilt = -(counts.shape + 1) * ops.log1p(rate * (-math.expm1(gamma) / counts.shape))
    elif isinstance(counts, Binomial):
        tilt = (counts.trials - 1) * ops.log1p(rate * (math.expm1(gamma) / counts.trials))
    else:
        tilt = rate * math.expm1(gamma)
    last = sizes[:, -1:]
    if sizes.shape[1] == 1:
        return last * ops.exp(tilt + gamma)
    # The count is a network's input. A claim's fellow claims number n with these probabilities.
    n, log_rate = np.arange(sizes.shape[1] - 1, dtype="float32"), ops.log(ops.maximum(rate, 1e-12))
    log_pmf = log_rate * n - special.gammaln(n + 1)
    if isinstance(counts, NegativeBinomial):
        r = counts.shape
        rising = special.gammaln(n + r + 1.0, dtype=float) - math.lgamma(r + 1) - n * math.log(r)
        log_pmf += Graph.floats(rising) - ops.log1p(rate / r) * (n + r + 1)
    elif isinstance(counts, Binomial):
        m = counts.trials
        falling = math.lgamma(m) - special.gammaln(np.maximum(m - n, 1)) - n * math.log(m)
        log_pmf += Graph.floats(falling) + ops.log1p(rate / -m) * (m - 1 - n)
    else:
        log_pmf -= rate
    return last + ops.sum(ops.exp(log_pmf) * (sizes[:, :-1] - last), axis=1, keepdims=True)


def _trainable(
    fit: Fitted, part: str, inputs: dict[str, Tensor], log_mean: Tensor, size_input: Tensor
) -> keras.Model:
    component = fit.components[part]
    family = FAMILY_NAMES[type(component.family)]
    if part == "frequency":
        output = frequency_output(log_mean, size_input, family)
    else:
        if (highest := log_mean.shape[1]) > 1:
            column = ops.cast(ops.clip(size_input, 1, highest), "int32") - 1
            log_mean = ops.take_along_axis(log_mean, column, axis=1)
        output = severity_output(log_mean + component.gamma, size_input, bool(component.gamma))
    model = keras.Model(inputs, output, name=part)
    values = vars(component.family) | {"gamma": component.gamma}
    for layer in model.layers:
        if layer.name in values:
            layer.value = max(values[layer.name], -np.inf if layer.name == "gamma" else 1e-9)
    trials = getattr(component.family, "trials", None)
    options = Options(**{part: family}, trials=trials, learning_rate=1e-4)  # type: ignore[arg-type]
    return options.compile(model, options.loss(part))

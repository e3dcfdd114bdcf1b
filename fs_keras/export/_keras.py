"""A fitted model as one Keras model, from the user's raw columns to prices."""

import json
import math
from collections.abc import Iterator
from functools import reduce
from pathlib import Path

import numpy as np
from scipy import special

from fs_keras._common import check_choice, listed
from fs_keras._warnings import SettingWarning, warn
from fs_keras.distributions import Binomial, NegativeBinomial
from fs_keras.distributions._counts import CountFamily
from fs_keras.export._keras_inputs import KerasInputs, numbers_of
from fs_keras.export._settings import FAMILY_NAMES
from fs_keras.models import FrequencySeverityModel
from fs_keras.models.core._base import fitted
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.pricing._graphs import part_graph
from fs_keras.nn._assembly import Options, frequency_output, severity_output
from fs_keras.nn._backend import Tensor, double_precision, keras, ops, single_precision
from fs_keras.nn._graph import Graph
from fs_keras.nn._serving import foreign_objects, keeping_precision, onnx_bytes, raw_inputs
from fs_keras.portfolio._schema import Factor


def keras_model(
    model: FrequencySeverityModel, part: str | None = None, takes_text: bool = True
) -> keras.Model:
    """Return the whole model, or one part compiled with its likelihood."""
    fit = fitted(model)
    check_choice("part", part, (None, *fit.components))
    size_input, reader = "count" if part == "severity" else "exposure", KerasInputs(fit, takes_text)
    if size_input in fit.names:
        raise ValueError(f"The feature '{size_input}' is named like an input. Rename it.")
    if blurred := reader.blurred():
        warn(
            f"Keras computes with seven digits, which is too few for {listed(blurred)}, so prices "
            "may differ. Subtract a typical value from the column, and fit again.",
            SettingWarning,
        )
    with single_precision(), double_precision():
        types = {feature.name: reader.type_of(feature) for feature in fit.features}
        inputs, g = raw_inputs(types | {size_input: "float32"}), Graph(part is not None)
        columns = {f: reader.code(f, inputs[f.name], g) for f in fit.features}
        size = ops.expand_dims(inputs[size_input], 1)
        codes = g.join([ops.expand_dims(column, 1) for column in columns.values()] or [size])
        if part is not None:
            log_mean = part_graph(reader.components[part], g, codes)
            built = _trainable(fit, part, inputs, log_mean, size)
        else:
            means = {n: ops.exp(part_graph(p, g, codes)) for n, p in reader.components.items()}
            tests = [t for f, c in columns.items() for t in reader.refusals(f, inputs[f.name], c)]
            is_refused = reduce(ops.logical_or, tests, inputs[size_input] < 0)
            prices = {
                n: ops.where(is_refused, np.nan, x[:, 0]) for n, x in _prices(fit, means, size)
            }
            built = keras.Model(inputs, prices, name="prices")
            # XLA cannot compile the search for unseen levels. A file keeps this setting.
            built.compile("sgd", jit_compile=False)
    return keeping_precision(built)


def write_keras_file(model: FrequencySeverityModel, path: Path) -> None:
    """Write a .keras file, and say what its reader must do to get the model's prices."""
    built = keras_model(model)
    built.save(path)
    if foreign := foreign_objects(built):
        warn(
            f"The file names {listed(foreign)}, which Keras does not have. Loading it needs that "
            "code. For a file that stands alone, export to .onnx or to a SavedModel folder.",
            SettingWarning,
        )
    if fragile := KerasInputs(fitted(model)).needing_double_precision():
        warn(
            f"The edges or codes of {listed(fragile)} need more than 32 bits. The file holds them, "
            "but Keras's `predict` rounds arrays of floats, and JAX rounds all inputs. Call the "
            "loaded model itself, or its `predict_on_batch`, and under JAX do so within "
            "`with jax.enable_x64(True)`. ONNX and SavedModel have no such limit.",
            SettingWarning,
        )


def as_onnx(model: FrequencySeverityModel) -> bytes:
    """Return ONNX that takes a code for each text, with the levels in its metadata."""
    fit = fitted(model)
    if taken := [name for name in fit.names if name in fit.measures]:
        raise ValueError(f"The feature '{taken[0]}' is named like an output. Rename it.")
    factors = [f for f in fit.features if isinstance(f, Factor) and numbers_of(f) is None]
    metadata = {
        "levels": json.dumps({factor.name: factor.levels for factor in factors}),
        "codes": "Give text as its position in `levels`, or -1 if it is not there.",
    }
    return onnx_bytes(keras_model(model, takes_text=False), metadata)


def _prices(fit: Fitted, means: dict[str, Tensor], years: Tensor) -> Iterator[tuple[str, Tensor]]:
    if fit.target is not None:
        yield fit.target, means[fit.target] * (years if fit.target == "cost" else 1.0)
        return
    rate, counts = means["frequency"] * years, fit.components["frequency"].counts
    yield "count", (count := rate * (1 - getattr(counts, "zero_inflation", 0.0)))
    if "cost" in fit.measures:
        severity = _severity(counts, rate, means["severity"], fit.components["severity"].gamma)
        yield from (("severity", severity), ("cost", count * severity))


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
    if part == "cost":
        options = Options(power=component.sizes.power, learning_rate=1e-4)
        model = keras.Model(inputs, options.output("frequency", log_mean, size_input), name=part)
        options.compile(model, options.loss("frequency")).jit_compile = False
        return model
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
    options.compile(model, options.loss(part)).jit_compile = False
    return model

"""A user's own network, between our encoding and our likelihood."""

import json
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from fs_keras._common import Array
from fs_keras.nn._assembly import PARTS, Features, Options, column_levels
from fs_keras.nn._backend import Tensor, keras, seeded, seeding_keras
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._layers import Level
from fs_keras.nn._tracing import Untraceable, source

NetworkFunction = Callable[[Tensor], Tensor]
_SUMS = ("Add", "Average", "Subtract")
_RESHAPES = ("Flatten", "GetItem", "Identity", "Reshape", "Squeeze")
_SAMPLE_ROWS = 2000


def build_user_network(
    features: Features, network: NetworkFunction | str, part: str, **options: Any
) -> keras.Model:
    """Build one part around a function of the encoded features, or around its checked layers."""
    levels, settings = column_levels(features), Options(**options)
    with seeded(settings.seed), seeding_keras(settings.seed):
        inputs = keras.Input((len(levels),), name="features")
        volume = keras.Input((1,), name=("exposure", "count")[PARTS.index(part)])
        encoded = FeatureEncoding(levels, name="encoding")(inputs)
        if isinstance(network, str):
            inner = _from_layers(network)
        else:
            inner = _from_function(network, encoded.shape[1])
        with suppress(Untraceable):
            _start_at_zero(inner.outputs[0])
        log_mean = Level(settings.start(part), name="level")(inner(encoded))
        output = settings.output(part, log_mean, volume)
        model = keras.Model([inputs, volume], output, name=f"own_{part}")
        return settings.compile(model, settings.loss(part))


def centre_level(model: keras.Model, features: Array) -> None:
    """Take from the level what the user's network adds on average, as a pretrained one does."""
    sample = features[:: max(len(features) // _SAMPLE_ROWS, 1)]
    output = model.get_layer("network")(model.get_layer("encoding")(sample))
    if 0 < (added := np.exp(np.asarray(output, float)).mean()) < np.inf:
        model.get_layer("level").value /= added


def fingerprint(model: keras.Model) -> Array:
    """Return numbers that differ between two networks that compute or train differently."""
    inner, rng = model.get_layer("network"), np.random.default_rng(0)
    state = [
        [rng.uniform(-0.3, 0.4, v.shape).astype(v.dtype) for v in inner.trainable_variables],
        [np.full(v.shape, 0.5).astype(v.dtype) for v in inner.non_trainable_variables],
    ]
    x = rng.normal(size=(8, inner.inputs[0].shape[1])).astype("float32")
    outputs = [np.ravel(inner.stateless_call(*state, x)[0])]
    for variable, value in zip(inner.trainable_variables, state[0], strict=True):
        for rule in filter(None, (variable.regularizer, variable.constraint)):
            outputs.append(np.ravel(np.sum(rule(keras.ops.convert_to_tensor(9 * value)))))
    return np.concatenate([*outputs, [len(state[0])]], dtype=float)


def layers_of(model: keras.Model) -> str:
    """Return the user's part of `build_user_network`'s model as JSON."""
    return json.dumps(keras.saving.serialize_keras_object(model.get_layer("network").get_config()))


def apply_layers(layers: str, encoded: Tensor) -> Tensor:
    """Apply new layers of a saved architecture."""
    inner = _from_layers(layers)
    if inner.inputs[0].shape[1] != encoded.shape[1]:
        raise ValueError("A network from a file fits only the features it had. Set `network` anew.")
    return inner(encoded)


def _start_at_zero(output: Tensor) -> None:
    """Zero the linear layers that add up to the output. Any other could not learn from zero."""
    layers, (layer, inputs, _) = keras.layers, source(output)
    if type(layer) is layers.Dense and layer.activation is keras.activations.linear:
        if _is_left_to_chance(layer):
            layer.kernel.assign(np.zeros(layer.kernel.shape))
    elif type(layer).__name__ in ("Functional", "Sequential") and len(layer.outputs) == 1:
        _start_at_zero(layer.outputs[0])
    elif type(layer).__name__ in _SUMS + _RESHAPES:
        for tensor in inputs:
            _start_at_zero(tensor)


def _is_left_to_chance(layer: keras.layers.Dense) -> bool:
    """Say whether a kernel is trainable, and holds what Keras's default initializer drew."""
    start, kernel = layer.kernel_initializer, layer.kernel
    is_default = (
        type(start) is keras.initializers.GlorotUniform and start.get_config()["seed"] is None
    )
    is_free = getattr(kernel, "trainable", False) and kernel.constraint is None
    return is_default and is_free and np.array_equal(kernel, start(kernel.shape, kernel.dtype))


def _from_layers(layers: str) -> keras.Model:
    wrapped = {"module": "keras", "class_name": "Model", "config": json.loads(layers)}
    return keras.saving.deserialize_keras_object(wrapped, safe_mode=True)


def _from_function(network: NetworkFunction, width: int) -> keras.Model:
    encoded = keras.Input((width,), name="encoded")
    output = network(encoded)
    if not isinstance(output, keras.KerasTensor) or tuple(output.shape[1:]) not in ((), (1,)):
        found = f"shape {tuple(output.shape)}" if hasattr(output, "shape") else repr(output)
        raise ValueError(f"`network` must return one number for each row, but returns {found}.")
    output = output if len(output.shape) == 2 else keras.layers.Reshape((1,))(output)
    return keras.Model(encoded, output, name="network")

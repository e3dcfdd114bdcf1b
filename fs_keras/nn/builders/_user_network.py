"""A user's own network, between our encoding and our likelihood."""

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from fs_keras.nn._assembly import PARTS, Features, Options, column_levels
from fs_keras.nn._backend import Tensor, keras, seeded, seeding_keras
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._layers import Level
from fs_keras.nn._tracing import source

NetworkFunction = Callable[[Tensor], Tensor]
_SUMS = ("Add", "Average", "Subtract")
_RESHAPES = ("Flatten", "GetItem", "Identity", "Reshape", "Squeeze")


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
        _start_at_zero(inner.outputs[0])
        log_mean = Level(settings.start(part), name="level")(inner(encoded))
        output = settings.output(part, log_mean, volume)
        model = keras.Model([inputs, volume], output, name=f"own_{part}")
        return settings.compile(model, settings.loss(part))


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
        layer.set_weights([np.zeros_like(array) for array in layer.get_weights()])
    elif isinstance(layer, keras.Model):
        _start_at_zero(layer.outputs[0])
    elif type(layer).__name__ in _SUMS + _RESHAPES:
        for tensor in inputs:
            _start_at_zero(tensor)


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

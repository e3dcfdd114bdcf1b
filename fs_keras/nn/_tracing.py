"""Describing a model's log mean as plain steps, which can run without Keras."""

from collections.abc import Sequence

from fs_keras.nn._backend import Tensor, keras
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._layers import CountInput, Dependence, Level, add_log_exposure

# A kind, the earlier steps that it reads, the positions of its weights, and its settings.
Step = tuple[str, list[int], list[int], list]
_ACTIVATIONS = ("linear", "relu", "elu", "tanh", "sigmoid", "softplus")


class _Unknown(Exception):
    """A layer that has no step."""


def trace(model: keras.Model, column: int, keeps_models: bool = False) -> list[Step] | None:
    """Return the steps to one output column at exposure 1, or None if a layer has none.

    With `keeps_models`, an inner model is one step, which only Keras can run.
    """
    variables = model.trainable_variables + model.non_trainable_variables
    places = {id(variable): place for place, variable in enumerate(variables)}
    steps: list[Step] = []

    def visit(tensor: Tensor, seen: dict[int, int]) -> int:
        if id(tensor) not in seen:
            layer, inputs, node = source(tensor)
            if isinstance(layer, keras.Model) and keeps_models:
                steps.append(("model", [visit(x, seen) for x in inputs], [], [layer]))
                seen[id(tensor)] = len(steps) - 1
            elif isinstance(layer, keras.Model):
                given = zip(layer.inputs, inputs, strict=True)
                inner = {id(placeholder): visit(x, seen) for placeholder, x in given}
                seen[id(tensor)] = visit(layer.outputs[0], inner)
            elif isinstance(layer, keras.layers.Dropout) or _is_exposure(layer):
                seen[id(tensor)] = visit(inputs[0], seen)
            else:
                kind, settings = _describe(layer, node)
                weights = [places[id(v)] for v in getattr(layer, "weights", ())]
                steps.append((kind, [visit(x, seen) for x in inputs], weights, settings))
                seen[id(tensor)] = len(steps) - 1
        return seen[id(tensor)]

    try:
        visit(_column(model.outputs[0], column % model.outputs[0].shape[1]), {})
    except _Unknown:
        return None
    return steps


def source(tensor: Tensor) -> tuple[keras.layers.Layer, Sequence[Tensor], object]:
    """Return the layer that made a tensor, the tensors it was given, and all its arguments."""
    layer, position, _ = tensor._keras_history
    node = layer._inbound_nodes[position]
    return layer, node.input_tensors, node.arguments


def _column(tensor: Tensor, column: int) -> Tensor:
    """Follow a column back through the layers that join a distribution's parameters."""
    while tensor.shape[1] > 1:
        for tensor in source(tensor)[1]:  # noqa: B020
            if column < tensor.shape[1]:
                break
            column -= tensor.shape[1]
    return tensor


def _is_exposure(layer: keras.layers.Layer) -> bool:
    return isinstance(layer, keras.layers.Lambda) and layer.function is add_log_exposure


def _describe(layer: keras.layers.Layer, arguments: object) -> tuple[str, list]:
    layers, kind = keras.layers, type(layer)
    if kind in (layers.Dense, layers.Activation):
        name = getattr(layer.activation, "__name__", "")
        is_known = getattr(layer.activation, "__module__", "").startswith(("keras.", "fs_keras."))
        if is_known and name in _ACTIVATIONS and not getattr(layer, "lora_rank", None):
            return "dense" if kind is layers.Dense else "activation", [name]
    elif kind is layers.InputLayer:
        return "input", [layer.name]
    elif kind is FeatureEncoding:
        return "encoding", [list(layer.levels), layer.embed_above]
    elif kind is layers.BatchNormalization:
        if layer.center and layer.scale and len(layer.weights) == 4 and len(layer.input.shape) == 2:
            return "normalisation", [layer.epsilon]
    elif kind is layers.Add or (kind is layers.Concatenate and layer.axis in (1, -1)):
        return "add" if kind is layers.Add else "join", []
    elif kind in (CountInput, Dependence, Level):
        return {CountInput: "count", Dependence: "dependence", Level: "level"}[kind], []
    elif kind.__name__ == "GetItem":
        match vars(arguments)["args"][1:]:
            case [(slice(start=None, stop=None, step=None), slice(step=None) as columns)]:
                return "columns", [columns.start, columns.stop]
    raise _Unknown

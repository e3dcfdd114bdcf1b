"""Describing a model's log mean as plain steps, which can run without Keras."""

from collections.abc import Sequence

from fs_keras.nn._backend import Tensor, every_layer, keras
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._layers import CountInput, Dependence, Level, add_log_exposure

# A kind, the earlier steps that it reads, the positions of its weights, and its settings.
Step = tuple[str, list[int], list[int], list]
_ACTIVATIONS = ("linear", "relu", "elu", "tanh", "sigmoid", "softplus")


class Untraceable(Exception):
    """A layer has no step, or Keras no longer records its graph where we look."""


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
            elif type(layer).__name__ in ("Functional", "Sequential"):
                if len(layer.outputs) > 1:
                    raise Untraceable
                given = zip(layer.inputs, inputs, strict=True)
                inner = {id(placeholder): visit(x, seen) for placeholder, x in given}
                seen[id(tensor)] = visit(layer.outputs[0], inner)
            elif _is_idle_dropout(layer, node) or _is_exposure(layer):
                seen[id(tensor)] = visit(inputs[0], seen)
            else:
                kind, settings = _describe(layer, node)
                weights = [places[id(v)] for v in getattr(layer, "weights", ())]
                steps.append((kind, [visit(x, seen) for x in inputs], weights, settings))
                seen[id(tensor)] = len(steps) - 1
        return seen[id(tensor)]

    try:
        visit(_column(model.outputs[0], column % model.outputs[0].shape[1]), {})
    except Untraceable:
        return None
    return steps


def source(tensor: Tensor) -> tuple[keras.layers.Layer, Sequence[Tensor], object]:
    """Return the layer that made a tensor, the tensors it was given, and all its arguments."""
    try:  # Keras has no public way to walk a graph
        layer, position, _ = tensor._keras_history
        node = layer._inbound_nodes[position]
        return layer, node.input_tensors, node.arguments
    except (AttributeError, TypeError, ValueError) as error:
        raise Untraceable from error


def up_to_layer(model: keras.Model, name: str) -> keras.Model:
    """Return the model from the first input to the named layer, which may be in an inner model."""
    if name in {layer.name for layer in model.layers}:
        return keras.Model(model.inputs[0], model.get_layer(name).output)
    for inner in (layer for layer in model.layers if isinstance(layer, keras.Model)):
        if name in {layer.name for layer in every_layer(inner)}:
            names = [layer.name for layer in model.layers]
            before = model.get_layer("encoding").output if "encoding" in names else model.inputs[0]
            return keras.Model(model.inputs[0], up_to_layer(inner, name)(before))
    raise ValueError(f"The network has no layer '{name}'. Give the layer that name.")


def _column(tensor: Tensor, column: int) -> Tensor:
    """Follow a column back through the layers that join a distribution's parameters."""
    while tensor.shape[1] > 1:
        for tensor in source(tensor)[1]:  # noqa: B020
            if column < tensor.shape[1]:
                break
            column -= tensor.shape[1]
    return tensor


def _is_idle_dropout(layer: keras.layers.Layer, arguments: object) -> bool:
    is_ours = type(layer).__module__.startswith(("keras.", "fs_keras."))
    return isinstance(layer, keras.layers.Dropout) and is_ours and not _is_training(arguments)


def _is_training(arguments: object) -> bool:
    return bool(getattr(arguments, "kwargs", {}).get("training"))


def _is_exposure(layer: keras.layers.Layer) -> bool:
    return isinstance(layer, keras.layers.Lambda) and layer.function is add_log_exposure


def _describe(layer: keras.layers.Layer, arguments: object) -> tuple[str, list]:
    layers, kind = keras.layers, type(layer)
    if _is_training(arguments):
        raise Untraceable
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
        match getattr(arguments, "args", ())[1:]:
            case [(slice(start=None, stop=None, step=None), slice(step=None) as columns)]:
                return "columns", [columns.start, columns.stop]
    raise Untraceable

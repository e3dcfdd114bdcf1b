"""The ends of an exported model: raw inputs, and the files that it can be written to."""

import json
import logging
import re
from collections.abc import Mapping
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from fs_keras._common import Array, chunks, listed
from fs_keras.nn._backend import BACKEND, Tensor, double_precision, keras, ops, tensorflow

_ONNX_OPSET, _BATCH_SIZE = 17, 4096


def raw_inputs(types: Mapping[str, str]) -> dict[str, Tensor]:
    """Return an input for each column. A layer's name cannot hold a slash."""
    return {
        column: keras.Input((), dtype=dtype, name=column.replace("/", "∕"))
        for column, dtype in types.items()
    }


def text_codes(text: Tensor, codes: Mapping[str, int]) -> Tensor:
    """Return each text's code as a float, or -1."""
    if BACKEND != "tensorflow":
        raise ValueError(
            "A Keras model can take text only with KERAS_BACKEND=tensorflow. Under JAX, fit on "
            "whole-number codes, and mark them with `categorical`."
        )
    # Keras keeps a vocabulary in a file of lines, which cannot hold every text; a list is safe.
    position = keras.layers.StringLookup(vocabulary=list(codes), oov_token="\0unseen")(text)
    return ops.take(np.array([-1, *codes.values()], "float32"), position, axis=0)


def differences(number: Tensor, values: Array) -> Tensor:
    """Return each number less each value, with a sign that single precision has not changed."""
    # Unlike Keras's operations, this layer keeps double precision in every version and backend.
    subtract = keras.layers.Rescaling(1.0, -np.asarray(values, "float64"), dtype="float64")
    column = ops.repeat(ops.expand_dims(number, 1), len(values), axis=1)
    return ops.cast(subtract(column), "float32")


def keeping_precision(model: keras.Model) -> keras.Model:
    """Stop this model's methods from rounding their inputs. A file of it stays a plain model."""
    call, predict = model.call, model.predict

    @wraps(call)
    def exact_call(*arguments: Any, **options: Any) -> Any:
        with double_precision():
            return call(*arguments, **options)

    @wraps(predict)
    def exact_predict(x: Any, batch_size: int | None = None, *rest: Any, **options: Any) -> Any:
        if isinstance(x, Mapping):  # Keras rounds arrays, and leaves a dataset as it is
            x, batch_size = _Batches(_inputs_of(model, x), batch_size or _BATCH_SIZE), None
        with double_precision():
            return predict(x, batch_size, *rest, **options)

    vars(model).update(call=exact_call, predict=exact_predict)
    return model


def _inputs_of(model: keras.Model, columns: Mapping[str, Any]) -> dict[str, Tensor]:
    if absent := [name for name in model.input if name not in columns]:
        raise ValueError(f"The model needs the input {listed(absent)}.")
    return {name: np.asarray(columns[name]) for name in model.input}


class _Batches(keras.utils.PyDataset):
    def __init__(self, columns: dict[str, Array], size: int) -> None:
        super().__init__()
        self.columns, self.slices = columns, [*chunks(len(next(iter(columns.values()))), size)]

    def __len__(self) -> int:
        return len(self.slices)

    def __getitem__(self, batch: int) -> tuple[dict[str, Tensor]]:
        parts = {name: x[self.slices[batch]] for name, x in self.columns.items()}
        return (
            {n: ops.convert_to_tensor(x) if x.dtype.kind in "OUS" else x for n, x in parts.items()},
        )


def foreign_objects(model: keras.Model) -> list[str]:
    """Name the classes and functions in a model that Keras alone cannot load."""
    names = []

    def visit(node: dict[str, Any]) -> dict[str, Any]:
        name, module = str(node.get("class_name")), str(node.get("module", "keras"))
        if name == "__lambda__":
            names.append("a lambda")
        elif name == "function" and not hasattr(keras.activations, str(node["config"])):
            names.append(str(node["config"]))
        elif "class_name" in node and name != "function" and not name.startswith("__"):
            names.extend([name] * (module.partition(".")[0] != "keras"))
        return node

    json.loads(model.to_json(), object_hook=visit)
    return list(dict.fromkeys(names))


def write_saved_model(model: keras.Model, folder: Path) -> None:
    """Write a SavedModel whose endpoint `serve` takes the dict of inputs."""
    archive = keras.export.ExportArchive()
    archive.track(model)
    archive.add_endpoint("serve", lambda inputs: model(inputs), [_signature(model)])
    archive.write_out(str(folder), verbose=False)


def onnx_bytes(model: keras.Model, metadata: Mapping[str, str]) -> bytes:
    """Return the model as ONNX, with inputs and outputs named as in its dicts."""
    if find_spec("tf2onnx") is None:
        raise ImportError('ONNX needs an extra. Install it with: pip install ".[onnx]"')
    import onnx
    import tf2onnx

    signature = _signature(model)
    function = tensorflow().function(
        lambda *columns: model(dict(zip(signature, columns, strict=True))), autograph=False
    )
    logging.getLogger("tf2onnx").setLevel(logging.CRITICAL)  # what it cannot convert is told below
    proto, _ = tf2onnx.convert.from_function(function, list(signature.values()), opset=_ONNX_OPSET)
    ends = [*proto.graph.input, *proto.graph.output]
    names = dict(zip((end.name for end in ends), [*signature, *sorted(model.output)], strict=True))
    for end in ends:
        end.name = names[end.name]
    for node in proto.graph.node:
        for links in (node.input, node.output):
            links[:] = [names.get(link, link) for link in links]
    _replace_erfc(proto.graph)
    if unknown := {
        node.op_type
        for node in proto.graph.node
        if not (node.domain or onnx.defs.has(node.op_type))
    }:
        raise ValueError(
            f"ONNX has no operation {listed(sorted(unknown))}, which the network uses. Export to "
            ".keras or to a SavedModel folder."
        )
    for key, value in metadata.items():
        proto.metadata_props.add(key=key, value=value)
    return proto.SerializeToString()


def _replace_erfc(graph: Any) -> None:
    """Write erfc, which GELU uses and ONNX lacks, as 1 - erf."""
    from onnx import helper

    for position, node in reversed(list(enumerate(graph.node))):
        if node.op_type == "Erfc":
            (result,), one, erf = node.output, f"{node.name}/one", f"{node.name}/erf"
            node.op_type, node.output[0] = "Erf", erf
            graph.node.insert(position + 1, helper.make_node("Sub", [one, erf], [result]))
            graph.node.insert(position, helper.make_node("Constant", [], [one], value_float=1.0))


def _signature(model: keras.Model) -> dict[str, object]:
    """Return the inputs' types, under names that keep only what TensorFlow allows."""
    names: dict[str, str] = {}
    for column in model.input:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", column, flags=re.ASCII))
        while name != column and (name in model.input or name in names.values()):
            name += "_"
        names[column] = name
    return {c: tensorflow().TensorSpec([None], x.dtype, names[c]) for c, x in model.input.items()}

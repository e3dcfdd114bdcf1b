"""The ends of an exported model: raw inputs, and the files that it can be written to."""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from fs_keras.nn._backend import BACKEND, Tensor, keras, ops, tensorflow

_ONNX_OPSET = 17


def raw_inputs(types: Mapping[str, str]) -> dict[str, Tensor]:
    """Return an input for each column. A layer's name cannot hold a slash."""
    return {
        column: keras.Input((), dtype=dtype, name=column.replace("/", "∕"))
        for column, dtype in types.items()
    }


def text_codes(text: Tensor, codes: Mapping[str, int]) -> Tensor:
    """Return each text's code as a float, or -1."""
    if BACKEND != "tensorflow":
        raise ValueError("A Keras model can take text only with KERAS_BACKEND=tensorflow.")
    # Keras keeps a vocabulary in a file of lines, which cannot hold every text; a list is safe.
    position = keras.layers.StringLookup(vocabulary=list(codes), oov_token="\0unseen")(text)
    return ops.take(np.array([-1, *codes.values()], "float32"), position, axis=0)


def number_codes(number: Tensor, codes: Mapping[float, int]) -> Tensor:
    """Return the code of each number, NaN included, as a float, or -1."""
    values, found = np.array(list(codes), "float64"), np.array(list(codes.values()), "float32") + 1
    column = ops.expand_dims(number, 1)
    margin = np.nan_to_num(np.where(values % 1 == 0, 0, np.abs(values) * 1e-7))
    is_equal = ops.logical_or(
        ops.logical_and(column >= values - margin, column <= values + margin),
        ops.logical_and(ops.isnan(column), np.isnan(values)),
    )
    return ops.max(ops.cast(is_equal, "float32") * found, axis=1) - 1.0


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
    import tf2onnx

    signature = _signature(model)
    function = tensorflow().function(
        lambda *columns: model(dict(zip(signature, columns, strict=True))), autograph=False
    )
    proto, _ = tf2onnx.convert.from_function(function, list(signature.values()), opset=_ONNX_OPSET)
    ends = [*proto.graph.input, *proto.graph.output]
    names = dict(zip((end.name for end in ends), [*signature, *sorted(model.output)], strict=True))
    for end in ends:
        end.name = names[end.name]
    for node in proto.graph.node:
        for links in (node.input, node.output):
            links[:] = [names.get(link, link) for link in links]
    for key, value in metadata.items():
        proto.metadata_props.add(key=key, value=value)
    return proto.SerializeToString()


def _signature(model: keras.Model) -> dict[str, object]:
    """Return the inputs' types, under names that keep only what TensorFlow allows."""
    names: dict[str, str] = {}
    for column in model.input:
        name = re.sub(r"^(?![A-Za-z])", "x", re.sub(r"\W", "_", column, flags=re.ASCII))
        while name != column and (name in model.input or name in names.values()):
            name += "_"
        names[column] = name
    return {c: tensorflow().TensorSpec([None], x.dtype, names[c]) for c, x in model.input.items()}

"""The model file: a zip of one JSON document, one block of raw numbers, and their digest.

Nothing in it is code. Loading makes only objects of the registered classes. The names of those
classes and of their fields are the format, so changing one needs a new FORMAT_VERSION and a
migration. docs/model-file.md describes the layout.
"""

import dataclasses
import hashlib
import io
import json
import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from fs_keras._atomic import PathLike, atomic_path
from fs_keras._version import __version__
from fs_keras.models.pricing._registry import ESTIMATORS, RECORDS
from fs_keras.models.saving._verification import require, verify_types

FORMAT_VERSION = 3
_FORMAT = "fs_keras model"
_DOCUMENT, _NUMBERS, _DIGEST = "model.json", "arrays.bin", "sha256"
_MOST_INFLATION, _ALWAYS_ALLOWED = 100, 4 * 2**20
_LARGEST = {_DOCUMENT: 64 * 2**20, _NUMBERS: 1024 * 2**20}
_FITTED_STATE = (
    "_features",
    "_components",
    "_exposure_name",
    "_roles",
    "_tails",
    "_nil_share",
    "_baseline",
    "_source",
    "_perils",
    "_covers",
    "_columns",
)


def migrated(state: dict[str, Any]) -> dict[str, Any]:
    """Return an estimator's state in today's form. Up to format 2, each part stood by itself."""
    parts = {name: state.pop(f"_{name}", None) for name in ("frequency", "severity")}
    components = {name: part for name, part in parts.items() if part is not None}
    return state | {"_components": components} if components else state


def save_model(model: BaseEstimator, path: PathLike) -> None:
    """Write a fitted estimator atomically."""
    numbers = bytearray()
    document = {
        "format": _FORMAT,
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "model": _pack(model, numbers),
    }
    members = {_DOCUMENT: json.dumps(document).encode(), _NUMBERS: bytes(numbers)}
    sizes = {name: len(content) for name, content in members.items()}
    _check_sizes(sizes, path)
    members[_DIGEST] = _digest(members[_DOCUMENT], members[_NUMBERS])
    packed = _zipped(members, zipfile.ZIP_DEFLATED)
    if _is_inflated(sizes, len(packed)):
        packed = _zipped(members, zipfile.ZIP_STORED)
    with atomic_path(path) as temporary:
        temporary.write_bytes(packed)


def read_model(path: PathLike) -> BaseEstimator:
    """Return the estimator in a file. Damage can raise any error."""
    with zipfile.ZipFile(path) as archive:
        sizes = {name: archive.getinfo(name).file_size for name in _LARGEST}
        _check_sizes(sizes, path)
        require(not _is_inflated(sizes, os.path.getsize(path)), "it unpacks far too large")
        # Reading no more than the stated size holds a false header to the limit too.
        text, numbers = (archive.open(name).read(size) for name, size in sizes.items())
        document = json.loads(text)
        _check_format(document, path)
        if document["format_version"] > 1 or _DIGEST in archive.namelist():
            is_unchanged = archive.open(_DIGEST).read(100) == _digest(text, numbers)
            require(is_unchanged, "it has changed since it was saved")
    return _unpack(document["model"], _Numbers(numbers))


def is_model_file(path: PathLike) -> bool:
    """Tell a model file by its content, whatever it is called."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _DOCUMENT in archive.namelist()


def _digest(text: bytes, numbers: bytes) -> bytes:
    return hashlib.sha256(text + numbers).hexdigest().encode()


def _zipped(members: dict[str, bytes], method: int) -> bytes:
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, method)
    return buffer.getvalue()


def _is_inflated(sizes: dict[str, int], packed: int) -> bool:
    return sum(sizes.values()) > max(_MOST_INFLATION * packed, _ALWAYS_ALLOWED)


class _Numbers:
    """The block of raw numbers. Arrays follow one another, so no byte can be used twice."""

    def __init__(self, content: bytes) -> None:
        self._content, self._end = content, 0

    def take(self, dtype: str, shape: list[int], start: int) -> np.ndarray:
        is_sane = all(0 <= size <= len(self._content) for size in shape)
        require(start == self._end and is_sane, "its arrays overlap or have holes")
        flat = np.frombuffer(self._content, dtype, math.prod(shape), start)
        self._end += flat.nbytes
        return flat.reshape(shape)


class Refused(ValueError):
    """A file that may be sound, but that this version will not read."""


def _check_sizes(sizes: dict[str, int], path: PathLike) -> None:
    for name, size in sizes.items():
        if size > _LARGEST[name]:
            raise Refused(
                f"The model in '{path}' is too large: {name} unpacks to {size // 2**20:,} MB, "
                f"and the limit is {_LARGEST[name] // 2**20:,} MB."
            )


def _check_format(document: dict[str, Any], path: PathLike) -> None:
    if document["format"] != _FORMAT:
        raise ValueError("its format is another")
    if document["format_version"] > FORMAT_VERSION:
        raise Refused(
            f"'{path}' has format version {document['format_version']}, from a newer fs_keras "
            f"({document.get('written_by')}). This one reads up to {FORMAT_VERSION}: upgrade it."
        )


def _pack(value: Any, numbers: bytearray) -> Any:
    """Return JSON for a value. Anything but a scalar or a list is an object with a "type"."""

    def each(items: dict[str, Any]) -> dict[str, Any]:
        return {name: _pack(item, numbers) for name, item in items.items()}

    kind = type(value).__name__
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return None  # a fitted model draws nothing more
    if isinstance(value, np.generic):
        return _pack(value.item(), numbers)
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        start, stored = len(numbers), value.astype(value.dtype.newbyteorder("<"))
        numbers += stored.tobytes()
        return {"type": "array", "dtype": stored.dtype.str, "shape": value.shape, "start": start}
    if isinstance(value, list | range | set | np.ndarray | pd.Index | pd.Series):
        return [_pack(item, numbers) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "items": _pack(list(value), numbers)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return {"type": "dict", "items": each(dict(value))}
        return {"type": "pairs", "items": _pack([list(pair) for pair in value.items()], numbers)}
    if isinstance(value, pd.DataFrame):
        columns = [[name, column.to_numpy()] for name, column in value.items()]
        columns.insert(0, [value.index.name, value.index.to_numpy()])
        return {"type": "table", "columns": _pack(columns, numbers)}
    if isinstance(value, BaseEstimator) and ESTIMATORS.get(kind) is type(value):
        state = {name: vars(value)[name] for name in _FITTED_STATE if name in vars(value)}
        return {
            "type": kind,
            "parameters": each(cast(Any, value)._saved_parameters()),
            "state": each(state),
        }
    if RECORDS.get(kind) is type(value) and dataclasses.is_dataclass(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"type": kind, "fields": each(fields)}
    usual = f"A model file holds only fs_keras's own classes, and {kind} is not one."
    raise ValueError(getattr(value, "why_not_saved", usual))


def _unpack(node: Any, numbers: _Numbers) -> Any:
    def each(key: str) -> dict[str, Any]:
        return {name: _unpack(item, numbers) for name, item in node[key].items()}

    if isinstance(node, list):
        return [_unpack(item, numbers) for item in node]
    if not isinstance(node, dict):
        return node
    match kind := node["type"]:
        case "float":
            return float(node["value"])
        case "array" if np.dtype(node["dtype"]).kind in "biuf":
            return numbers.take(node["dtype"], node["shape"], node["start"])
        case "tuple":
            return tuple(_unpack(node["items"], numbers))
        case "dict":
            return each("items")
        case "pairs":
            return dict(_unpack(node["items"], numbers))
        case "table":
            names, columns = zip(*_unpack(node["columns"], numbers), strict=True)
            table = pd.DataFrame(dict(enumerate(columns[1:])), pd.Index(columns[0], name=names[0]))
            return table.set_axis(list(names[1:]), axis=1)
        case _ if kind in ESTIMATORS:
            model, state = ESTIMATORS[kind](**each("parameters")), migrated(each("state"))
            require(set(state) <= set(_FITTED_STATE), "its model has unknown parts")
            vars(model).update(state)
            return model
        case _ if kind in RECORDS:
            verify_types(record := RECORDS[kind](**each("fields")))
            return record
    raise ValueError(f"it names the unknown class '{kind}'")

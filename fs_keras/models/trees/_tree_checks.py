"""Checking saved trees before XGBoost, which trusts every index in them, reads them."""

from io import BytesIO
from typing import Any

import numpy as np

from fs_keras.models.saving._verification import require

_INTEGERS = {b"i": ">i1", b"U": ">u1", b"I": ">i2", b"l": ">i4", b"L": ">i8"}
_NUMBERS = _INTEGERS | {b"d": ">f4", b"D": ">f8"}
_CONSTANTS = {b"Z": None, b"T": True, b"F": False}
_LINKS = ("parents", "left_children", "right_children", "default_left")
_SPLITS = ("split_conditions", "split_indices", "split_type")
_STATISTICS = ("base_weights", "loss_changes", "sum_hessian")
_MOST_LEVELS = 2**24


def verify_trees(content: bytes, features: int, rounds: int, depth: int) -> None:
    """Refuse anything but this many sound trees with one output."""
    stream = BytesIO(content)
    learner = _read(stream, stream.read(1))["learner"]
    sizes, booster = learner["learner_model_param"], learner["gradient_booster"]
    model = booster["model"]
    require(
        not stream.read(1)
        and booster["name"] == "gbtree"
        and [sizes[n] for n in ("num_feature", "num_class", "num_target")]
        == [str(features), "0", "1"]
        and int(model["gbtree_model_param"]["num_trees"]) == len(model["trees"]) == rounds
        and list(model["tree_info"]) == [0] * rounds
        and list(model["iteration_indptr"]) == list(range(rounds + 1)),
        "its trees do not match their description",
    )
    for position, tree in enumerate(model["trees"]):
        is_sound = tree["id"] == position and _is_sound(tree, features, depth)
        require(is_sound, f"tree {position} is not a tree")


def _is_sound(tree: dict[str, Any], features: int, depth: int) -> bool:
    size = int(tree["tree_param"]["num_nodes"])
    left, right = tree["left_children"], tree["right_children"]
    if any(len(tree[name]) != size for name in _LINKS + _SPLITS + _STATISTICS) or not size:
        return False
    inner = np.flatnonzero(left != -1)
    children, parents = np.concatenate([left[inner], right[inner]]), np.tile(inner, 2)
    lengths, levels = tree["categories_sizes"], tree["categories"]
    if not (
        tree["tree_param"]["size_leaf_vector"] in ("0", "1")
        and np.array_equal(np.sort(children), np.arange(1, size))
        and np.array_equal(tree["parents"][children], parents)
        and np.all(children > parents)
        and np.all(right[left == -1] == -1)
        and np.all((tree["split_indices"] >= 0) & (tree["split_indices"] < features))
        and np.isfinite(tree["split_conditions"][left == -1]).all()
        and np.array_equal(tree["categories_nodes"], np.flatnonzero(tree["split_type"]))
        and len(lengths) == len(tree["categories_nodes"])
        and np.array_equal(tree["categories_segments"], np.cumsum(lengths) - lengths)
        and np.all(lengths > 0)
        and lengths.sum() == len(levels)
        and np.all((levels >= 0) & (levels < _MOST_LEVELS))
    ):
        return False
    layer = np.zeros(1, int)
    for _ in range(min(depth, size)):
        layer = np.concatenate([left[layer], right[layer]])
        layer = layer[layer >= 0]
    return bool(np.all(left[layer] == -1))


def _read(stream: BytesIO, mark: bytes) -> Any:
    """Read one value of the part of UBJSON that XGBoost writes."""
    if mark in _NUMBERS:
        return _numbers(stream, mark, 1).item()
    if mark == b"S":
        return _text(stream, stream.read(1))
    if mark == b"{":
        members = {}
        while (mark := stream.read(1)) != b"}":
            name = _text(stream, mark)
            members[name] = _read(stream, stream.read(1))
        return members
    if mark == b"[":
        kind = stream.read(2)[:1] if stream.read(1) == b"$" else None
        length = _read(stream, stream.read(1))
        if kind is not None:
            return _numbers(stream, kind, length)
        return [_read(stream, stream.read(1)) for _ in range(length)]
    require(mark in _CONSTANTS, "its trees are cut short or garbled")
    return _CONSTANTS[mark]


def _numbers(stream: BytesIO, mark: bytes, length: int) -> np.ndarray:
    kind = np.dtype(_NUMBERS[mark])
    return np.frombuffer(stream.read(length * kind.itemsize), kind, length)


def _text(stream: BytesIO, mark: bytes) -> str:
    return stream.read(_read(stream, mark)).decode()

"""Exact interventional Shapley values of boosted trees, leaf by leaf.

shap's own TreeExplainer does not offer these for XGBoost's native categories.
"""

import json
from collections.abc import Iterator
from functools import cache
from math import factorial
from typing import TYPE_CHECKING, Any

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras._progress import Advance

if TYPE_CHECKING:
    from xgboost import Booster

MOST_DEPTH = 8
_ROWS_PER_CHUNK = 20_000


def tree_values(booster: "Booster", codes: Array, background: Array, advance: Advance) -> Array:
    """Return the Shapley values of the trees' sum. No tree may be deeper than MOST_DEPTH."""
    values = np.zeros(codes.shape[::-1])
    model = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]
    for part in chunks(len(codes), _ROWS_PER_CHUNK):
        both = np.ascontiguousarray(np.vstack([background, codes[part]]).T, dtype="float32")
        for tree in model["trees"]:
            for value, features, failed in _leaves(tree, both):
                shares = np.bincount(failed[: len(background)], minlength=2 ** len(features))
                table = _leaf_values(len(features)) @ shares * (value / len(background))
                values[features, part] += table[:, failed[len(background) :]]
        advance(part.stop - part.start)
    return values.T


def _leaves(tree: dict[str, Any], columns: Array) -> Iterator[tuple[float, list[int], Array]]:
    """Yield each leaf's value, the features on its path, and each row's failures as bits."""
    fields = ("categories_nodes", "categories_segments", "categories_sizes")
    segments = zip(*(tree[field] for field in fields), strict=True)
    sent_right = {node: tree["categories"][start : start + size] for node, start, size in segments}
    pending: list[tuple[int, list[int], Array]] = [(0, [], np.zeros(columns.shape[1], np.uint8))]
    while pending:
        node, features, failed = pending.pop()
        if tree["left_children"][node] < 0:
            yield tree["split_conditions"][node], features, failed
            continue
        feature = tree["split_indices"][node]
        if node in sent_right:
            right = np.isin(columns[feature].astype(np.intp), sent_right[node], kind="table")
        elif tree["default_left"][node]:
            right = columns[feature] >= np.float32(tree["split_conditions"][node])
        else:
            right = ~(columns[feature] < np.float32(tree["split_conditions"][node]))
        features = features if feature in features else [*features, feature]
        bit = np.uint8(1 << features.index(feature))
        pending.append((tree["left_children"][node], features, failed | bit * right))
        pending.append((tree["right_children"][node], features, failed | bit * ~right))


@cache
def _leaf_values(size: int) -> Array:
    """Return a unit leaf's values by feature, the row's failures and the background row's.

    A mix reaches the leaf if it takes from each row every feature that the other one fails.
    """
    values = np.zeros((size, 2**size, 2**size))
    for row, other in np.ndindex(2**size, 2**size):
        if not row & other:
            needed, barred = other.bit_count(), row.bit_count()
            share = factorial(needed) * factorial(barred) / factorial(needed + barred)
            for feature in range(size):
                if other >> feature & 1:
                    values[feature, row, other] = share / needed
                elif row >> feature & 1:
                    values[feature, row, other] = -share / barred
    return values

"""Making a builder's `base` input, and reading which variables a sparse model has kept."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fs_keras._common import Array, check_choice
from fs_keras.nn._assembly import PARTS
from fs_keras.nn._backend import every_layer, keras
from fs_keras.nn._feature_encoding import FeatureEncoding
from fs_keras.nn._group_lasso import GroupLasso


def base_input(model: Any, X: Any, part: str = "frequency") -> Array:
    """Return the `base` of `build_cann` and `build_hybrid`: a model's log prediction, as a column.

    That is log E[count] for one year, or the log mean claim of a policy with one claim.

    Args:
        model: A fitted estimator, such as a `GLM`.
        X: The policies, as its `predict` takes them.
        part: "frequency" or "severity".

    >>> import fs_keras as fsk
    >>> X = {"town": [False, True] * 50}
    >>> np.exp(base_input(fsk.GLM().fit(X, [1, 2] * 50), X)[:2]).round(2).tolist()
    [[1.0], [2.0]]
    """
    check_choice("part", part, PARTS)
    is_count = part == "frequency"
    mean = model.predict_count(X, 1.0) if is_count else model.predict_severity(X, 1.0, count=1)
    return np.log(mean).astype("float32")[:, None]


def selected_variables(model: keras.Model, names: Sequence[str] | None = None) -> list[Any]:
    """Return the input columns that a `GroupLasso` has not set to zero.

    In `build_sparse_two_part`'s models the `linear` columns are always among them, and the claim
    count comes as "count" if it is an input that was kept.

    Args:
        model: A model with one kernel under a `GroupLasso`, whose groups are the input columns.
        names: The columns' names, such as `Encoder.get_feature_names_out()`. The default is their
            positions.

    >>> from fs_keras.nn import build_sparse_two_part, train
    >>> x = (rng := np.random.default_rng(0)).normal(size=(2000, 3))
    >>> model, _ = build_sparse_two_part(3, hidden=(), penalty=0.2, learning_rate=0.02, seed=0)
    >>> _ = train(model, [x, np.ones(2000)], rng.poisson(np.exp(x[:, 1])), epochs=20)
    >>> selected_variables(model, ["age", "power", "colour"])
    ['power']
    """
    kernels = [v for v in model.weights if isinstance(v.regularizer, GroupLasso)]
    layers = {layer.name: layer for layer in every_layer(model)}
    if len(kernels) != 1 or "ramps" in layers:
        raise ValueError(
            "The model must have one kernel under a GroupLasso that groups its input columns, as "
            "those of `build_sparse_two_part` have."
        )
    kernel, groups = kernels[0].numpy(), kernels[0].regularizer.groups
    kept = set(np.array(groups or range(len(kernel)))[np.any(kernel != 0, axis=1)].tolist())
    if isinstance(linear := layers.get("linear_encoding"), FeatureEncoding):
        kept |= set(linear.groups)
    columns = model.inputs[0].shape[1]
    if names is not None and len(names) != columns:
        raise ValueError(
            f"The model has {columns} input columns, but there are {len(names)} names."
        )
    labels = [*(range(columns) if names is None else names), "count"]
    return [labels[column] for column in sorted(kept)]

"""Shapley values of a builder's Keras models."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fs_keras._common import Array, Seed, check_choice, draw_seed, generator
from fs_keras._progress import progress
from fs_keras.explanation._coalitions import shapley_values
from fs_keras.explanation._explain import draw_background
from fs_keras.models.pricing._value_functions import black_box

if TYPE_CHECKING:
    import shap

    from fs_keras.nn._prices import Inputs, Models


def explain_networks(
    models: "Models",
    inputs: "Inputs",
    target: str | None = None,
    background: "Inputs | None" = None,
    *,
    names: Sequence[str] | None = None,
    scale: str = "log",
    background_size: int = 100,
    random_state: Seed = 0,
) -> "shap.Explanation":
    """Return what `explain` does, for Keras models from a builder in place of an estimator.

    Each column of the features gets a value. So does a third input, such as `base`, as a whole.

    Args:
        models, inputs: As for `nn.expected_values`.
        target: "count", "severity" or "cost". The default is the last that the models give.
        background: The inputs of the policies to compare with. The default is `inputs`.
        names: The columns' names, such as `Encoder.get_feature_names_out()`.
        scale: "log", or "response" for values in claims or in money.
        background_size: A larger background is sampled down to this many rows.
        random_state: Seeds that sample, and the permutations beyond twelve columns.

    >>> from fs_keras import nn
    >>> x = np.random.default_rng(0).normal(size=(5, 2))
    >>> explain_networks(nn.build_neurfs(2), x, names=["age", "power"]).values.shape
    (5, 2)
    """
    from fs_keras.explanation._shap import Explanation
    from fs_keras.nn._prices import Networks

    check_choice("scale", scale, ("log", "response"))
    networks, rng = Networks(models, inputs), generator(random_state)
    ours, target = networks.columns, target or networks.measures[-1]
    pool = ours if background is None else networks.columns_of(background)
    (first, x), *others = ours["frequency"].items()
    size = len(pool["frequency"][first])
    drawn = draw_background(size, background_size, rng, is_given=background is not None)
    if names is not None and len(names) != x.shape[1]:
        raise ValueError(f"There are {x.shape[1]} columns, but {len(names)} names.")
    both = {p: {n: np.vstack([ours[p][n], pool[p][n][drawn]]) for n in ours[p]} for p in ours}
    # A further input travels as the number of its row.
    rows = np.arange(len(x) + len(drawn))
    codes = np.column_stack([both["frequency"][first], *[rows] * len(others)]).astype(float)

    def predict(mixed: Array) -> Array:
        picked = dict(zip(dict(others), mixed[:, x.shape[1] :].astype(int).T, strict=True))
        columns = {
            part: {first: mixed[:, : x.shape[1]]} | {n: given[n][picked[n]] for n in picked}
            for part, given in both.items()
        }
        prices = networks.prices(columns, last=target)[target]
        return np.log(prices) if scale == "log" else prices

    explained, reference = np.split(codes, [len(x)])
    base = np.full(len(x), predict(reference).mean())
    with progress(f"Explaining the {target}", len(x)) as advance:
        values = shapley_values(black_box(predict), explained, reference, draw_seed(rng), advance)
    labels = [f"x{j}" for j in range(x.shape[1])] if names is None else list(names)
    data = np.column_stack([x, *(extra[:, -1] for _, extra in others)])
    return Explanation(values, base, data, feature_names=[*labels, *dict(others)]).on_scale(scale)

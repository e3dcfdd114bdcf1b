"""One policy's price, split by feature into its frequency and severity causes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from fs_keras._common import Seed, draw_seed, generator
from fs_keras.explanation._explain import explain
from fs_keras.models import ByPeril, FrequencySeverityModel
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._pricing_model import priced


def price_breakdown(
    model: FrequencySeverityModel | ByPeril,
    policy: Policies,
    background: Policies,
    *,
    background_size: int = 100,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Return the relativity that each feature gives to a policy's frequency, severity and cost.

    The first row is the typical policy, which is the background's geometric mean. The last is this
    policy for one year, and is the product of all the rows above it. In every row, cost = frequency
    × severity. The relativities are exp of `explain`'s values, with the largest effect first.

    Args:
        model: An estimator that was fitted with amounts. One with a `target` has only that column.
        policy: A table of one row, or a dict or Series of one policy's values.
        background: The policies to compare with.
        background_size: A larger background is sampled down to this many rows.
        random_state: Seeds that sample, and the permutations beyond twelve features.

    >>> import fs_keras as fsk
    >>> book = fsk.datasets.simulate_motor(2000)
    >>> table = price_breakdown(model := fsk.GLM().fit(book), book.X[:1], book.X)
    >>> list(table), np.allclose(table.cost[:-1].prod(), model.predict(book.X[:1]))
    (['value', 'frequency', 'severity', 'cost'], True)
    """
    if isinstance(policy, pd.Series) or (
        isinstance(policy, Mapping) and not any(map(np.ndim, policy.values()))
    ):
        policy = pd.DataFrame([dict(policy)])
    if (rows := len((fit := priced(model)).frame(policy))) != 1:
        raise ValueError(f"`policy` must be one row, but has {rows:,}. For several, use `explain`.")
    # Both parts must get the same sample, and a whole number gives `explain`'s own.
    seed = random_state if isinstance(random_state, int) else draw_seed(generator(random_state))
    columns = {}
    parts = (
        {fit.target: fit.target} if fit.target else {"frequency": "count", "severity": "severity"}
    )
    for name, target in parts.items():
        row = explain(
            model, policy, target, background, background_size=background_size, random_state=seed
        )[0]
        columns[name] = np.exp([row.base_values, *row.values, row.base_values + row.values.sum()])
    labels = ["Typical policy", *row.feature_names, "This policy"]
    table = pd.DataFrame({"value": ["", *row.data, ""], **columns}, labels)
    if fit.target is None:
        table["cost"] = table.frequency * table.severity
    size = np.abs(np.log(table[list(parts)].to_numpy()[1:-1])).sum(axis=1)
    return table.iloc[[0, *(1 + np.argsort(-size, kind="stable")), -1]]

"""Each part's known relativities, and the share of nil claims, travel with an export."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fs_keras as fsk


@pytest.mark.parametrize("columns", [("discount", "insured"), ("insured", "insured")], ids=str)
def test_every_export_prices_both_offsets(columns, tmp_path):
    rng, fixed = (
        np.random.default_rng(0),
        dict(zip(("frequency", "severity"), columns, strict=True)),
    )
    X = pd.DataFrame({"age": rng.integers(18, 80, 3000) * 1.0})
    X = X.assign(**{name: rng.uniform(0.5, 2, 3000) for name in columns})
    count = rng.poisson(0.4 * X[columns[0]])
    amount = rng.gamma(2 * rng.binomial(count, 0.7), 500 * X.insured)
    tariff = fsk.Tariff(teacher=None, fixed=fixed).fit(X, np.c_[count, amount])
    cost = tariff.predict(X)
    assert_allclose(
        tariff.predict_severity(X.assign(insured=3 * X.insured)), 3 * tariff.predict_severity(X)
    )
    for suffix in ("csv", "xlsx"):
        tariff.export(tmp_path / f"t.{suffix}")
        again = fsk.read_tariff(tmp_path / f"t.{suffix}")
        assert_allclose(again.predict(X), cost)
        assert_allclose(again.predict_variance(X), tariff.predict_variance(X), rtol=0.02)
    tariff.export(tmp_path / "t.sql")
    with sqlite3.connect(":memory:") as database:
        X.to_sql("policies", database)
        assert_allclose(pd.read_sql((tmp_path / "t.sql").read_text(), database).expected_cost, cost)
    inputs = {name: column.to_numpy("float32") for name, column in X.assign(exposure=1).items()}
    assert_allclose(tariff.to_keras()(inputs)["cost"], cost, rtol=1e-4)
    values = fsk.explain(tariff, X[:20])
    assert_allclose(np.exp(values.base_values + values.values.sum(axis=1)), cost[:20])

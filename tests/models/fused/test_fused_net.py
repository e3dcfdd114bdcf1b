import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fs_keras as fsk

pytestmark = pytest.mark.xdist_group("steps")


@pytest.fixture(scope="module")
def steps():
    """Frequency doubles above 30 and is half as much again in town. Severity has no signal."""
    rng, rows = np.random.default_rng(0), 30_000
    X = pd.DataFrame(
        {
            "level": rng.integers(20, 40, rows),
            "town": rng.random(rows) < 0.4,
            "noise": rng.normal(size=rows),
        }
    )
    count = rng.poisson(0.2 * (1 + (X.level > 30)) * (1 + X.town / 2))
    y = np.column_stack([count, rng.gamma(count, 1000)])
    return X, y, fsk.FusedNet(random_state=0).fit(X, y)


def test_a_step_is_found_where_it_is(steps):
    model = steps[2]
    by_level, by_town = (model.relativities(name) for name in ("level", "town"))
    jumps = np.log(by_level.relativity).diff()
    assert jumps.idxmax() == 31
    assert jumps.max() > 4 * jumps.drop(31).abs().max()
    assert by_level.relativity[39] / by_level.relativity[20] == pytest.approx(2, rel=0.15)
    assert by_town.relativity["True"] / by_town.relativity["False"] == pytest.approx(1.5, rel=0.08)
    assert by_town.share @ np.log(by_town.relativity) == pytest.approx(0, abs=1e-9)
    assert {30, 31} <= set(model.knots_["frequency"]["level"])


def test_severity_without_signal_is_all_but_constant(steps):
    X, y, model = steps
    assert np.log(model.predict_severity(X)).std() < 0.015
    model = fsk.FusedNet(random_state=0).fit(X, np.c_[y[:, 0], 1000 * y[:, 0]])
    assert model.selected_features_["severity"] == []
    assert model.penalty_["severity"] == np.inf
    assert_allclose(model.predict_severity(X), 1000)


@pytest.mark.parametrize("seed", range(3))
def test_a_faint_effect_survives_the_start_of_training(seed):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"zone": rng.choice(list("abcd"), 30_000), "age": rng.integers(60, size=30_000)}
    )
    cost = rng.gamma(2 * rng.poisson(0.2 * (1 + 0.3 * (X.zone == "a"))), 500)
    model = fsk.FusedNet(target="cost", penalty=0.2, members=1, random_state=seed).fit(X, cost)
    by_zone = model.relativities("zone").relativity
    assert by_zone.a / by_zone.b == pytest.approx(1.3, abs=0.1)


def test_a_dropped_feature_changes_nothing(steps):
    X, y, _ = steps
    model = fsk.FusedNet(penalty=8.0, weight_decay=0.5, members=2, random_state=0).fit(X, y[:, 0])
    assert model.selected_features_["frequency"] == ["level", "town"]
    assert_array_equal(model.predict(X.assign(noise=5.0)), model.predict(X))
    assert not fsk.explain(model, X[:20]).values[:, 2].any()


def test_a_clear_winner_among_the_penalties_is_followed(steps):
    table = steps[2].cross_validation_["frequency"]
    chosen = table.loc[steps[2].penalty_["frequency"]]
    assert chosen.deviance < table.deviance[np.inf] - 5 * chosen.standard_error
    assert 0.9 < chosen.network_weight + chosen.linear_weight <= 1
    for ax in (fsk.plots.cross_validation(steps[2]), fsk.plots.relativities(steps[2], "level")):
        assert ax.get_xlabel()


def test_policies_and_their_cells_give_the_same_prices():
    rng, rows = np.random.default_rng(1), 200_000
    X = pd.DataFrame(
        {name: rng.integers(n, size=rows) for name, n in {"a": 8, "b": 6, "c": 5}.items()}
    )
    X["c"] = X.c.astype(str)
    truth = 0.1 * np.exp(0.2 * X.a - 0.2 * X.b + 0.6 * (X.a > 4) * (X.c == "2"))
    policies = X.assign(count=rng.poisson(truth), exposure=1.0)
    cells = policies.groupby(list(X), as_index=False).sum()
    prices = [
        fsk.FusedNet(random_state=0).fit(t[list(X)], t["count"], t.exposure).predict(X)
        for t in (policies, cells)
    ]
    errors = [np.std(np.log(price / truth)) for price in prices]
    assert max(errors) < 0.05  # a model without the interaction is out by 0.11
    assert np.std(np.log(prices[0] / prices[1])) < 0.035


def test_another_seed_and_a_few_rows_less_move_few_prices():
    book = fsk.datasets.simulate_motor(30_000, frequency=0.25)
    fewer = book.take(np.flatnonzero(np.random.default_rng(0).random(len(book)) > 0.02))
    a, b = (
        fsk.FusedNet(random_state=k).fit(t).predict(book.X) for k, t in enumerate((book, fewer))
    )
    assert np.mean(np.abs(b / b.sum() / (a / a.sum()) - 1) > 0.05) < 0.05


def test_one_huge_claim_sets_the_level_and_not_a_relativity():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"zone": rng.choice(list("abcdefgh"), 4000), "old": rng.random(4000) < 0.5})
    amount = rng.gamma(2, 500 * (1 + X.old))
    amount[0] = 3e6
    severity = fsk.FusedNet(target="severity", random_state=0).fit(X, amount).predict_severity(X)
    by_zone = pd.Series(severity).groupby(X.zone).mean()
    assert by_zone.max() / by_zone.min() < 1.2  # the claims' own averages differ fivefold
    assert severity[X.old].mean() / severity[~X.old].mean() == pytest.approx(2, rel=0.1)


def test_fitting_needs_no_keras():
    code = "import sys, fs_keras as f; f.FusedNet().fit(f.datasets.simulate_motor(900));"
    subprocess.run([sys.executable, "-c", f"{code} assert 'keras' not in sys.modules"], check=True)

"""Prices by segment against a simulation with known truth. Balancing cannot make these pass."""

from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from helpers import each_kind_of_model, quick_model
from numpy.testing import assert_allclose

import fs_keras as fsk

ROWS, MEAN_CLAIM, DISPERSION = 24_000, 1000.0, 0.25
ZONES = pd.DataFrame({"rate": [1, 1.5, 0.8], "size": [1, 0.7, 1.4], "nil": [0, 0.5, 0.2]}, [*"abc"])
# What each option sets on the estimator. `simulate` puts its cause into the data.
OPTIONS = {
    "nil claims": {},
    "groups": {},
    "missing ages": {},
    "fixed frequency": {"fixed": {"frequency": "discount"}},
    "fixed severity": {"fixed": {"severity": "insured"}},
    "control": {"controls": {"channel": "direct"}},
    "exposure column": {"exposure_column": "years"},
    "large loss": {"large_loss": 8000},
    "tail": {"tail": "pareto"},
    "monotone": {"monotone": {"young": 1}},
    "negative binomial": {"frequency": "negative_binomial"},
}


def simulate(options, seed):
    """Return a book, and each policy's true yearly cost and variance when sold direct."""
    rng = np.random.default_rng(seed)
    zone, young = ZONES.iloc[rng.integers(3, size=ROWS)], rng.random(ROWS) < 0.4
    X = pd.DataFrame({"zone": zone.index, "young": young * 1.0})
    years, rate = rng.uniform(0.5, 1, ROWS), 0.5 * zone.rate.to_numpy() * (1 + young)
    size, nil = (
        MEAN_CLAIM * zone["size"].to_numpy(),
        zone.nil.to_numpy() * ("nil claims" in options),
    )
    # The known relativities and the control go with age, so a fit that mishandles one misprices it.
    coin = {
        name: rng.random(ROWS) < 0.2 + 0.6 * young for name in ("discount", "insured", "broker")
    }
    if "fixed frequency" in options:
        X["discount"] = np.where(coin["discount"], 0.5, 1.0)
    if "fixed severity" in options:
        X["insured"] = np.where(coin["insured"], 2.0, 1.0)
    if "control" in options:
        X["channel"] = np.where(coin["broker"], "broker", "direct")
    if "exposure column" in options:
        X["years"] = years
    if "missing ages" in options:
        X["young"] = X.young.mask(young & (rng.random(ROWS) < 0.3))
    rate, size = rate * X.get("discount", 1.0), size * X.get("insured", 1.0)
    count = rng.poisson(years * rate * (1 + 0.6 * coin["broker"] * ("control" in options)))
    amount = rng.gamma(rng.binomial(count, 1 - nil) / DISPERSION, size * DISPERSION)
    group = np.arange(ROWS) // 4 if "groups" in options else None
    truth = {"cost": rate * (1 - nil) * size, "young": young, "zone": X.zone}
    truth["variance"] = truth["cost"] * size * (1 + DISPERSION)
    return fsk.Portfolio(X, np.c_[count, amount], years, group=group), pd.DataFrame(truth)


def by_segment(values, truth, column):
    totals = truth.assign(ours=values).groupby(["zone", "young"])[["ours", column]].sum()
    return totals.ours / totals[column]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", list(combinations(OPTIONS, 2)), ids=" and ".join)
def test_every_pair_of_options_gives_true_prices_tables_and_a_quiet_review(options):
    (book, truth), (later, _) = simulate(options, 0), simulate(options, 1)
    first, second = (OPTIONS[name] for name in options)
    settings = first | second
    if "fixed" in first and "fixed" in second:
        settings["fixed"] = first["fixed"] | second["fixed"]
    # Over 25 seeds, the noisiest segment's cost varies by 3.7%, and its variance by 4.7%.
    for model in (fsk.GLM(**settings), tariff := fsk.Tariff(teacher="glm", cells=30, **settings)):
        model.fit(book)
        assert_allclose(by_segment(model.predict(book, 1), truth, "cost"), 1, atol=0.11)
        assert_allclose(
            by_segment(model.predict_variance(book, 1), truth, "variance"), 1, atol=0.14
        )
    table, facts = tariff.tables_["frequency"]["zone"], book.y.assign(exposure=book.exposure)
    actual = facts.groupby(book.X.zone).sum()
    assert_allclose(table.loc[[*"abc"], ["exposure", "claims"]], actual[["exposure", "count"]])
    assert_allclose(table.relativity[[*"abc"]] / table.relativity["a"], ZONES.rate, rtol=0.06)
    result = fsk.review(tariff, later)
    assert result.alerts.empty
    assert_allclose(result.by_factor.actual_over_expected.xs("zone"), 1, atol=0.08)


@cache
def motor_with_nil_claims():
    """Diesel cars report as many claims again, all closed at nil. Their cost is as it was."""
    book = fsk.datasets.simulate_motor(
        16_000, **(plain := {"gamma": 0, "zero_inflation": 0, "frequency": 0.5})
    )
    truth, is_diesel = fsk.datasets.true_motor_cost(book.X, **plain), book.X.fuel == "diesel"
    nil = np.random.default_rng(0).poisson(truth.rate * book.exposure * is_diesel)
    return (
        replace(book, y=book.y.assign(count=book.y["count"] + nil), claims=None),
        truth,
        is_diesel,
    )


@each_kind_of_model
def test_every_estimator_prices_nil_claims_and_a_severity_offset(name):
    book, truth, is_diesel = motor_with_nil_claims()
    insured = np.where(book.X.fuel == "petrol", 3.0, 1.0)
    book = replace(
        book, X=book.X.assign(insured=insured), y=book.y * np.c_[insured * 0 + 1, insured]
    )
    model = quick_model(name, fixed={"severity": "insured"})
    sizes = {"n_estimators": 60, "members": 1}
    model.set_params(**{key: size for key, size in sizes.items() if key in model.get_params()})
    cost = model.fit(book).predict_distribution(book, 1)
    for rows in (is_diesel, ~is_diesel) if name != "constant" else ():
        assert np.sum((cost.mean() / insured)[rows]) == pytest.approx(truth.mean()[rows].sum(), 0.1)
        assert cost.nil_share[rows].mean() == pytest.approx(0.5 * (rows is is_diesel), abs=0.04)
    rows = [np.argmax(is_diesel), np.argmin(is_diesel)]
    draws = cost.take(rows).sample(100_000, random_state=0)
    assert_allclose(draws.mean(axis=1), cost.mean()[rows], rtol=0.05)
    assert_allclose(draws.var(axis=1), cost.variance()[rows], rtol=0.15)


@pytest.mark.parametrize("cause", ["a fixed column", "two features together"])
def test_the_nil_share_follows(cause):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((ROWS, 2)) < 0.5, columns=["a", "b"])
    X["insured"] = rng.choice([1.0, 10.0], ROWS)
    nil = np.where(X.insured > 1 if cause == "a fixed column" else X.a == X.b, 0.6, 0.05)
    count = rng.poisson(0.5, ROWS)
    y = np.c_[count, rng.gamma(4 * rng.binomial(count, 1 - nil), 250 * X.insured)]
    model = fsk.GLM(fixed={"severity": "insured"}).fit(X, y)
    assert_allclose(model.predict_distribution(X).nil_share, nil, atol=0.04)


def test_trees_find_an_interaction_of_two_features_and_a_segment_that_is_all_nil():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.random((ROWS, 2)) < 0.5, columns=["a", "b"])
    count = rng.poisson(rate := np.where(X.a & X.b, 0.6, 0.2))
    y = np.c_[count, rng.gamma(4 * count, 250 * (X.a | X.b))]
    model = fsk.GBM(random_state=0).fit(X, y)
    assert_allclose(model.predict_count(X), rate, rtol=0.1)
    assert_allclose(model.predict_severity(X), 1000 * (X.a | X.b), atol=50)

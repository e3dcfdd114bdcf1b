"""Development, trend, and the review's estimates of trend and of the effect of exposure."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import fs_keras as fsk
from fs_keras.portfolio._periods import period_times
from tests.helpers import peril_book

REPORTED = {2021: 1.0, 2022: 0.9, 2023: 0.5}


def history(seed=0, rows=30_000, frequency=0.0, severity=0.0, reported=None, elasticity=1):
    """In 2021 the pure premium is 300, or 900 in town, whose share grows from 20% to 60%."""
    rng = np.random.default_rng(seed)
    year, exposure = rng.integers(2021, 2024, rows), rng.choice([0.25, 0.5, 1], rows)
    town = rng.random(rows) < 0.2 * (year - 2020)
    rate = 0.3 * (1 + town) * (1 + frequency) ** (year - 2021) * exposure**elasticity
    count = rng.poisson(rate * pd.Series(year).map(reported or {}).fillna(1))
    policy = np.repeat(np.arange(rows), count)
    mean = (1000 * (1 + town / 2) * (1 + severity) ** (year - 2021))[policy]
    claims = pd.DataFrame({"policy": policy, "amount": rng.gamma(2, mean / 2)})
    y = np.c_[count, np.bincount(policy, claims.amount, rows)]
    return fsk.Portfolio({"town": town}, y, exposure, period=year, claims=claims)


@pytest.mark.parametrize("model", [fsk.GLM(), fsk.GLM(target="cost"), fsk.Tariff(teacher="glm")])
def test_developed_and_trended_claims_give_the_future_price(model):
    book = history(frequency=-0.05, severity=0.1, reported=REPORTED)
    future = book.develop({year: 1 / share for year, share in REPORTED.items()})
    future = future.trend(2026, frequency=-0.05, severity=0.1)
    truth = np.array([300, 900]) * (0.95 * 1.1) ** 5
    np.testing.assert_allclose(model.fit(future).predict({"town": [False, True]}), truth, rtol=0.05)


def test_each_step_is_a_line_of_the_reconciliation():
    book = fsk.Portfolio({"x": [0, 1]}, [[2, 100], [4, 200]], period=[2022, 2023])
    book = book.develop({2022: 1, 2023: 1.25}, pd.Series({2022: 1.1, 2023: 2}))
    assert book.trend(2024, severity=0.1).reconciliation[["claims", "amount"]].round(6).to_dict(
        "split"
    ) == {
        "index": [
            "As given",
            "Development to ultimate",
            "Severity trend of +10% a year, to 2024",
            "Kept",
        ],
        "columns": ["claims", "amount"],
        "data": [[6, 300], [1, 210], [0, 63.1], [7, 573.1]],
    }
    with pytest.raises(ValueError, match="no factor for the period '2023'"):
        book.develop({2022: 1})
    with pytest.raises(ValueError, match="pass the Portfolio itself"):
        fsk.GLM().fit(book.X, book.trend(2024, frequency=0.1).y)


def test_a_repeated_step_and_percentages_are_pointed_out():
    book = history(rows=50)
    with pytest.warns(fsk.DataWarning, match="multiplies an earlier one"):
        book.trend(2026, severity=0.1).trend(2026, severity=0.1)
    with pytest.warns(fsk.DataWarning, match="1.05, not 105"):
        book.develop({2021: 100, 2022: 105, 2023: 130})


def test_one_peril_is_developed_alone():
    book = peril_book(period=np.tile([2022, 2023], 2000))[0]
    developed = book.develop({2022: 1.5, 2023: 1.5}, {2022: 3, 2023: 3}, peril="glass")
    before, after = (fsk.ByPeril(fsk.GLM(), borrow=False).fit(b) for b in (book, developed))
    np.testing.assert_allclose(
        after.predict_perils(book), before.predict_perils(book) * [1, 3, 1], 1e-5
    )
    assert developed.y.sum().tolist() == pytest.approx(
        book.y.sum() + book.perils["glass"].sum() * [0.5, 2]
    )
    assert fsk.compare(["glm"], developed).errors == {}


def test_a_period_stands_for_its_middle():
    labels = pd.Series([2024, "2024-Q1", "Mar 2024", "2024-03", 202403, "2024 H2", "2023-07-02"])
    expected = [2024.5, 2024.125, *[2024 + 2.5 / 12] * 3, 2024.75, 2023.5]
    np.testing.assert_allclose(period_times(labels), expected, rtol=1e-12)
    with pytest.raises(ValueError, match="must be a year, a date"):
        period_times(pd.Series(["2023/24"]))


@pytest.mark.parametrize("case", ["all years", "a control", "the next year", "cost"])
def test_the_review_finds_the_trend_net_of_the_mix(case):
    book = history(1, 60_000, frequency=-0.05, severity=0.1)
    model = fsk.GLM(target="cost" if case == "cost" else None).fit(book.take(book.period == 2021))
    if case == "a control":
        book = replace(book, X=book.X.assign(year=book.period))
        model = fsk.GLM(controls={"year": 2023}).fit(book)
    found = fsk.review(
        model, book.take(book.period == 2023) if case == "the next year" else book
    ).trends
    truth = pd.Series({"frequency": -0.05, "severity": 0.1, "cost": 0.95 * 1.1 - 1})[found.index]
    assert len(found) == (1 if case == "cost" else 3)
    assert ((found.trend - truth).abs() < 0.75 * (found.high - found.low)).all()
    assert (found.high - found.low).max() < 0.06


def test_the_review_says_when_claims_are_not_proportional_to_exposure():
    model = fsk.GLM().fit(history(elasticity=0.5))
    result = fsk.review(model, history(1, elasticity=0.5))
    assert result.overpricing == pytest.approx((1, (0.5 + 0.5**0.5 + 1) / 1.75 - 1), abs=0.03)
    assert "a full year or more are overpriced" in " ".join(repr(result).split())
    assert fsk.review(model, history(1)).overpricing is None

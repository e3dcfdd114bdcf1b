from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fs_keras as fsk
from fs_keras.distributions import ParetoTail, Poisson, PortfolioCost, TotalCost

TAIL = ParetoTail(np.array([0.0, 1.0]), share=0.1, shape=0.5, scale=2.0, top=300.0)


def book_with(sizes, policies=40_000):
    rng = np.random.default_rng(0)
    count = rng.poisson(0.2, policies)
    amounts = sizes.rvs(count.sum(), random_state=rng)
    amount = np.bincount(np.repeat(np.arange(policies), count), amounts, policies)
    return fsk.Portfolio({"x": rng.normal(size=policies)}, np.column_stack([count, amount]))


def test_layers_and_moments_match_numerical_integration():
    def survival(x):
        return 1 - 0.9 * x if x < 1 else 0.1 * stats.genpareto.sf(x, 0.5, 1, 2)

    def integral(function, low, high):
        return integrate.quad(function, low, high, points=[1], limit=200)[0]

    scale = 1000 / integral(survival, 0, 300)
    cost = TotalCost(Poisson(), TAIL, [0.5], [1000.0])
    assert_allclose(
        cost.layer(500, 4000), 0.5 * scale * integral(survival, 500 / scale, 4500 / scale), 1e-4
    )
    assert_allclose(
        cost.variance(), 0.5 * scale**2 * integral(lambda x: 2 * x * survival(x), 0, 300), 1e-4
    )
    assert_allclose(cost.layer(), 500)
    factors = cost.increased_limits([10_000, 2000]).factor
    assert_allclose(
        factors,
        [1, integral(survival, 0, 10_000 / scale) / integral(survival, 0, 2000 / scale)],
        1e-4,
    )
    with pytest.warns(UserWarning, match="understated"):
        cost.layer(1e7)


@pytest.mark.parametrize(
    ("rate", "gamma", "limit"), [(0.3, 0, None), (2, -0.1, 8000), (60, 0, None)]
)
def test_quantiles_and_moments_match_samples(rate, gamma, limit):
    cost = TotalCost(Poisson(), replace(TAIL, limit=limit), [rate], [1000.0], gamma)
    draws = cost.sample(200_000, random_state=0)[0]
    levels = np.array([0.9, 0.99])
    assert_allclose([np.mean(draws > q) for q in cost.quantile(levels)[0]], 1 - levels, 0.08)
    assert abs(draws.mean() - cost.mean()) < 4 * np.sqrt(cost.variance() / len(draws))
    assert_allclose(cost.layer(), cost.mean())
    assert_allclose(draws.var(), cost.variance(), 0.3 if limit is None else 0.03)
    book = PortfolioCost(cost.take(np.zeros(200, int)), 4000, random_state=0)
    assert_allclose(book.totals.mean(), book.mean, 0.03)


def test_a_heavy_tail_is_doubted_and_then_fitted(tmp_path):
    train, test = book_with(stats.lomax(2, scale=1000), 200_000).split(0.5)
    light, heavy = (fsk.GLM(tail=tail).fit(train) for tail in (None, "pareto"))
    assert_allclose(heavy.predict(test.X), light.predict(test.X))
    with pytest.warns(UserWarning, match="contradict the Gamma tail"):
        light.predict_quantile(test.X[:2], 0.999)
    with pytest.warns(UserWarning, match='tail="pareto"'):
        PortfolioCost(light.predict_distribution(test.X[:50]), 100).value_at_risk()
    assert heavy.tail_.shape == pytest.approx(0.5, abs=0.2)
    claimants = test.take(test.y.amount > 0)
    quantiles = heavy.predict_quantile(claimants.X, 0.999)
    assert np.sum(claimants.y.amount > quantiles) == pytest.approx(100, abs=35)
    heavy.save(tmp_path / "m.fsk")
    assert_allclose(
        fsk.load_model(tmp_path / "m.fsk").predict_quantile(claimants.X[:9], 0.999), quantiles[:9]
    )
    assert fsk.plots.tail(heavy, test).get_yscale() == "log"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("policies", [12, 5000])
@pytest.mark.parametrize("sizes", [stats.uniform(900, 200), stats.lomax(0.7), stats.randint(5, 6)])
def test_a_light_thin_or_meanless_tail_stays_finite(sizes, policies):
    book = book_with(sizes, policies)
    cost = fsk.Constant(tail="pareto").fit(book).predict_distribution(book.X[:1])
    assert 0 < cost.variance() < np.inf
    assert 0 < cost.quantile(0.999) < 12 * book.y.amount.max()
    assert_allclose(cost.layer(), cost.mean())


def test_a_limit_bounds_each_claim_and_keeps_the_price():
    book = book_with(stats.truncpareto(1.2, 50, scale=100))
    cost = fsk.Constant(tail="pareto", limit=5000).fit(book).predict_distribution(book.X[:1])
    assert_allclose([cost.layer(0, 5000), cost.layer(5000)], [cost.mean(), [0]], atol=1e-3)
    for settings, message in (
        ({"tail": "pareto", "limit": 500}, "has a claim of"),
        ({"limit": 9}, "needs"),
    ):
        with pytest.raises(ValueError, match=message):
            fsk.Constant(**settings).fit(book)


def test_the_value_at_risk_allows_for_the_error_of_the_fitted_level():
    rng, misses = np.random.default_rng(0), []
    for _ in range(60):
        count = rng.poisson(0.2, 1000)
        X, y = {"x": np.ones(1000)}, np.column_stack([count, rng.gamma(count, 500)])
        cost = fsk.Constant(tail="pareto").fit(X, y).predict_distribution(X)
        fresh = rng.gamma(rng.poisson(200, 2000), 500)
        misses.append(
            [
                np.mean(fresh > PortfolioCost(variant, 1000, random_state=0).value_at_risk(0.9))
                for variant in (cost, replace(cost, level_error=0))
            ]
        )
    with_error, chance_alone = np.mean(misses, axis=0)
    assert cost.level_error == pytest.approx(np.sqrt(2 / 200), rel=0.2)
    assert with_error == pytest.approx(0.1, abs=0.035)
    assert chance_alone > with_error + 0.04

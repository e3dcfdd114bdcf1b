"""Layer costs against known truth, with claims at a limit and claims at nil."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fs_keras as fsk
from fs_keras.distributions import Gamma, NegativeBinomial, PortfolioCost, TotalCost

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SCALES, CLASSES = (5000, 20_000), {"truck": [False, True]}


def lomax_book(change, rows=12_000):
    rng = np.random.default_rng(1)
    truck, count = rng.random(rows) < 0.5, rng.poisson(1, rows)
    policy = np.repeat(np.arange(rows), count)
    paid = change(
        np.take(SCALES, truck[policy] * 1) * stats.lomax(2).rvs(len(policy), random_state=rng), rng
    )
    claims = pd.DataFrame({"policy": policy, "amount": paid})
    return fsk.Portfolio(
        {"truck": truck}, np.c_[count, np.bincount(policy, paid, rows)], claims=claims
    )


@pytest.mark.parametrize("nil", [0, 0.4])
@pytest.mark.parametrize("limit", [15_000, 50_000])
def test_claims_at_the_limit_are_censored(limit, nil):
    book = lomax_book(lambda paid, rng: np.minimum(paid, limit) * (rng.random(len(paid)) >= nil))
    model = fsk.GLM(tail="pareto", limit=limit).fit(book)
    layer = model.predict_distribution(CLASSES).layer(limit / 2, limit / 2)
    truth = [integrate.quad(stats.lomax(2, scale=s).sf, limit / 2, limit)[0] for s in SCALES]
    assert_allclose(layer, np.multiply(truth, 1 - nil), rtol=0.2)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda paid, rng: np.minimum(paid, 50_000), "If 50,000 is a policy limit, set `limit`"),
        (lambda paid, rng: np.where(rng.random(len(paid)) < 0.02, 4e5, paid.clip(0, 9e4)), "layer"),
    ],
    ids=["a limit that is not stated", "a repeated total loss"],
)
def test_a_tail_that_the_claims_contradict_warns_at_fit_and_in_each_layer(change, message):
    with pytest.warns(fsk.TailWarning, match=message):
        model = fsk.GLM(tail="pareto").fit(lomax_book(change))
    with pytest.warns(fsk.TailWarning, match="contradict the Pareto tail"):
        model.predict_distribution(CLASSES).layer(10_000, 10_000)


@pytest.mark.parametrize("gamma", [0, -0.2])
def test_nil_claims_thin_the_count_as_a_direct_simulation_does(gamma):
    rng = np.random.default_rng(0)
    count = rng.negative_binomial(3, 3 / (3 + 1.5), 400_000)
    totals = rng.gamma(2 * rng.binomial(count, 0.6), 1000 * np.exp(gamma * count) / 0.6 / 2)
    cost = TotalCost(NegativeBinomial(3.0), Gamma(0.5), [1.5], [1000.0], gamma, nil_share=0.4)
    assert cost.mean() == pytest.approx(totals.mean(), rel=0.01)
    # With γ, the nil claims' own effect on the size of the others is taken at its mean.
    assert cost.variance() == pytest.approx(totals.var(), rel=0.1 if gamma else 0.01)
    assert cost.quantile(0.95) == pytest.approx(np.quantile(totals, 0.95), 0.04 if gamma else 0.01)
    assert np.mean(cost.sample(100_000, 0) == 0) == pytest.approx(np.mean(totals == 0), abs=0.01)
    assert PortfolioCost(cost, random_state=0).totals.var() == pytest.approx(totals.var(), rel=0.12)

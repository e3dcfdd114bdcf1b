import numpy as np
import pandas as pd
import pytest
from helpers import fit
from numpy.testing import assert_allclose
from scipy import stats

import fs_keras as fsk
from fs_keras import nn
from fs_keras.nn.training._compiled import CompiledModel, read_weights

pytestmark = pytest.mark.xdist_group("trunk")


@pytest.fixture(scope="module")
def model(large_book):
    return fit(
        fsk.SharedTrunk(hidden=(32,), latent=4, balance_losses=True, random_state=0), large_book
    )


def test_gamma_is_recovered(model):
    assert abs(model.gamma_ + 0.15) < 3 * model.gamma_standard_error_ < 0.06


def test_analytic_and_monte_carlo_premiums_agree(model, large_book):
    X, draws = large_book.X[:200], 20_000
    error = model.predict_monte_carlo(X, n=draws, random_state=0) - model.predict(X)
    z = error / np.sqrt(model.predict_variance(X) / draws)
    assert abs(z.mean()) < 0.25
    assert z.std() == pytest.approx(1, abs=0.2)


def test_both_heads_are_linear_in_the_latent_features(model, large_book):
    X = large_book.X[:300]
    latent = model.latent_features(X).assign(one=1.0).to_numpy()
    logs = np.log([model.predict_count(X), model.predict_severity(X, count=1)]).T
    assert_allclose(latent @ np.linalg.lstsq(latent, logs)[0], logs, atol=1e-4)
    correlation = model.latent_correlation(X).loc["log_frequency", "log_severity"]
    assert correlation == pytest.approx(np.corrcoef(logs.T)[0, 1])


def test_balancing_weights_training_but_not_validation():
    target = np.array([[1, 9.0], [0, 0], [0, 0], [0, 0]])
    inputs = [np.zeros((4, 1)), np.ones(4), target[:, 0]]
    balanced, plain = (nn.build_shared_trunk(1, balance_losses=on) for on in (True, False))
    # Each Poisson loss is 1 and the one Gamma loss is 9, so the balancing weight is 4.
    losses = [model.evaluate(inputs, target, verbose=0) for model in (balanced, plain)]
    assert losses == pytest.approx([(4 + 4 * 9) / 4, (4 + 9) / 4])
    monitored = CompiledModel(balanced).row_losses(read_weights(balanced), inputs, target)
    assert_allclose(monitored, [10, 1, 1, 1], 1e-5)


def test_balancing_counts_every_row_that_the_severity_loss_does():
    loss = nn.JointLoss(nn.PoissonLoss(), nn.NormalLoss(), balance=True)
    target = np.array([[1, 2.0], [1, -2.0], [0, 0], [0, 0]])
    # Each Poisson loss is 1 and two rows have a claim, so the balancing weight is 2.
    severity = -stats.norm.logpdf([2, -2], loc=1).sum()
    assert float(loss(target, np.zeros((4, 3)))) == pytest.approx((4 + 2 * severity) / 4)


def test_balancing_does_not_discount_large_claims():
    rng = np.random.default_rng(0)
    count = rng.binomial(1, 0.2, 4000)
    y = pd.DataFrame({"count": count, "amount": count * rng.lognormal(0, 1.5, 4000)})
    X = pd.DataFrame({"noise": rng.normal(size=4000)})
    settings = {"epochs": 10, "validation_fraction": 0, "batch_size": 32}
    model = fsk.SharedTrunk(hidden=(), latent=1, balance_losses=True, random_state=0, **settings)
    shape, *_ = stats.gamma.fit(y.amount[count > 0], floc=0)
    trained = model.fit(X, y).history_["severity"].dispersion.iloc[-1]
    assert trained == pytest.approx(1 / shape, rel=0.05)


def test_the_dependence_test_finds_nothing_where_there_is_nothing():
    book = fsk.datasets.simulate_motor(20_000, gamma=0, frequency=0.5)
    result = fsk.dependence_test(fsk.GLM(), book)
    assert result.p_value > 0.01
    assert result.severity_gain.low < 0 < result.severity_gain.high
    with pytest.raises(ValueError, match="no γ"):
        fsk.dependence_test(fsk.GLM(), fsk.Portfolio(book.X, book.y["count"]))

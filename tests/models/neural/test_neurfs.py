import numpy as np
import pytest
from helpers import fit, quick_model

import fs_keras as fsk


@pytest.mark.parametrize(
    ("gamma", "zero_inflation", "dispersion"), [(-0.2, 0.3, 0.7), (0.15, 0.15, 1.5)]
)
@pytest.mark.xdist_group("neurfs")
def test_known_parameters_are_recovered(gamma, zero_inflation, dispersion):
    book = fsk.datasets.simulate_motor(
        60_000, gamma=gamma, zero_inflation=zero_inflation, dispersion=dispersion, frequency=0.7
    )
    model = fit(fsk.NeurFS(random_state=0), book)
    assert model.gamma_standard_error_ < 0.01
    assert abs(model.gamma_ - gamma) < 3 * model.gamma_standard_error_
    assert model.zero_inflation_ == pytest.approx(zero_inflation, abs=0.02)
    assert model.dispersion_ == pytest.approx(dispersion, rel=0.03)
    assert model.history_["severity"].gamma.iloc[-1] == pytest.approx(gamma, abs=0.03)
    assert model.history_["frequency"].zero_inflation.iloc[-1] == pytest.approx(
        zero_inflation, abs=0.03
    )


@pytest.mark.parametrize(
    ("frequency", "severity"), [("negative_binomial", "inverse_gaussian"), ("binomial", "normal")]
)
def test_other_families_learn(large_book, frequency, severity):
    model = fit(quick_model("neurfs", frequency=frequency, severity=severity), large_book)
    assert model.score(large_book.X, large_book.y, large_book.exposure) > 0.03


@pytest.mark.xdist_group("neurfs")
def test_training_starts_from_the_constant_model(book):
    untrained = fit(fsk.NeurFS(epochs=0, dependent=False), book)
    constant = fit(fsk.Constant(frequency="zip"), book)
    assert untrained.gamma_ == 0
    assert np.allclose(untrained.predict(book.X), constant.predict(book.X))


@pytest.mark.xdist_group("neurfs")
def test_divergence_raises(book):
    with pytest.raises(RuntimeError, match="diverged"):
        fit(fsk.NeurFS(learning_rate=1e5, random_state=0), book)


def test_scoring_without_the_fitted_exposure_warns(book):
    with pytest.warns(UserWarning, match="enable_metadata_routing"):
        fit(fsk.Constant(), book).score(book.X, book.y)


def test_gamma_does_not_absorb_severity_that_the_model_missed():
    rng = np.random.default_rng(0)
    risky = rng.random(40_000) < 0.5
    count = rng.poisson(0.3 + risky)
    y = np.column_stack([count, rng.gamma(count, 1000 + 500 * risky)])
    model = fsk.FusedNet(dependent=True, penalty={"frequency": 0.1, "severity": 1e4}, members=1)
    model.set_params(random_state=0).fit({"risky": risky}, y)
    assert model.selected_features_ == {"frequency": ["risky"], "severity": []}
    assert abs(model.gamma_) < 3 * model.gamma_standard_error_ < 0.02

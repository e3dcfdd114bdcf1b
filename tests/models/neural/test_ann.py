import numpy as np
import pytest
from helpers import SHALLOW, fit, quick_model
from numpy.testing import assert_allclose

import fs_keras as fsk


@pytest.mark.xdist_group("cann")
def test_an_untrained_cann_is_its_glm(book):
    cann, glm = fit(quick_model("cann", epochs=0), book), fit(fsk.GLM(), book)
    assert_allclose(cann.predict(book.X), glm.predict(book.X), rtol=1e-5)


@pytest.mark.xdist_group("cann")
def test_trees_can_be_the_base_and_are_saved_with_it(book, tmp_path):
    trees = fsk.GBM(n_estimators=20, patience=None, subsample=1, colsample=1, min_child_weight=5)
    fit(quick_model("cann", epochs=0, base=trees), book).save(tmp_path / "cann.fsk")
    cann = fsk.load_model(tmp_path / "cann.fsk")
    assert cann.base.n_estimators == 20
    assert_allclose(cann.predict(book.X), fit(trees, book).predict(book.X), rtol=1e-5)


@pytest.mark.xdist_group("cann")
def test_cann_networks_do_not_stall_beside_their_glm():
    train, test = (
        fsk.datasets.simulate_motor(20_000, frequency=0.3, random_state=seed) for seed in (0, 5)
    )

    def deviance(model):
        model.fit(train.X, train.y["count"], train.exposure)
        return fsk.metrics.poisson_deviance(test.y["count"], model.predict(test.X, test.exposure))

    networks = [deviance(fsk.CANN(members=1, random_state=seed)) for seed in range(4)]
    assert deviance(fsk.GLM()) - np.mean(networks) > 0.0065  # 0.005 at ANN's learning rate


def test_a_hybrid_learns_from_its_base(large_book):
    # With one constant hidden unit, the base is the only way for a feature to reach the output.
    model = fsk.Hybrid(frequency_hidden=(1,), frequency_activation="softmax", random_state=0)
    with pytest.warns(UserWarning, match="softmax"):
        hybrid = model.fit(large_book.X, large_book.y["count"], large_book.exposure)
    X = large_book.X[:500]
    slope, _ = np.polyfit(
        np.log(fit(fsk.GLM(), large_book).predict_count(X)), np.log(hybrid.predict(X)), 1
    )
    assert slope == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    "model", [fsk.GBM(), fsk.ANN(frequency_loss="squared_error", epochs=15, **SHALLOW)]
)
def test_absolute_error_fits_the_median_claim(model, large_book):
    fit(model.set_params(severity_loss="absolute_error", balance=False, random_state=0), large_book)
    claims = large_book.take(large_book.y.amount > 0)
    below = claims.y.amount / claims.y["count"] < model.predict_severity(claims.X)
    assert below.mean() == pytest.approx(0.5, abs=0.03)
    assert model.predict(large_book.X, large_book.exposure).sum() < 0.85 * claims.y.amount.sum()


def test_a_foreign_base_is_refused(book):
    with pytest.raises(ValueError, match="`base` must be an fs_keras model"):
        fit(fsk.CANN(base="glm"), book)

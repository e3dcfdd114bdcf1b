import keras
import numpy as np
import pandas as pd
import pytest
from helpers import quick_model
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.frozen import FrozenEstimator

import fs_keras as fsk
from fs_keras import nn

GRADES = ["low", "rare", "medium", "high"]


@pytest.fixture(scope="module")
def zigzag():
    """Both parts zigzag in `step`, the other way in town, and `grade` is out of order too."""
    rng, rows = np.random.default_rng(0), 8000
    grade = rng.choice([0, 2, 3, -1], rows)
    X = pd.DataFrame({"step": rng.integers(12, size=rows), "town": rng.random(rows) < 0.5})
    log = (
        X.step * np.where(X.town, -0.05, 0.15)
        + 0.4 * (X.step % 2)
        + np.array([0, 0, -0.8, -0.4])[grade]
    )
    count = rng.poisson(0.4 * np.exp(log))
    grade[np.flatnonzero(count == 0)[:5]] = 1  # a level that severity never sees
    X["grade"] = pd.Categorical.from_codes(grade, GRADES, ordered=True)
    return X, np.column_stack([count, rng.gamma(3 * count, 100 * np.exp(log))])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("kind", "settings"),
    [
        ("glm", {}),
        ("gbm", {}),
        ("fused", {"hidden": (8, 4)}),
        ("fused", {"penalty": "auto", "epochs": "auto"}),
        ("tariff", {"teacher": fsk.GBM(), "cells": "auto", "require_pairs": [("step", "grade")]}),
        ("tariff", {"teacher": None}),
    ],
)
def test_no_price_moves_the_wrong_way(zigzag, kind, settings, tmp_path):
    model = quick_model(kind, monotone={"step": 1, "grade": -1}, **settings).fit(*zigzag)
    model.save(tmp_path / "model.fsk")
    model, steps = fsk.load_model(tmp_path / "model.fsk"), np.arange(-2, 14, 0.25)
    grid = pd.MultiIndex.from_product(
        [steps, [*GRADES, None], [False, True]], names=["step", "grade", "town"]
    )
    for predict in (model.predict_count, model.predict_severity, model.predict):
        log = np.log(predict(grid.to_frame(index=False))).reshape(len(steps), 5, 2)
        assert np.diff(log, axis=0).min() > -1e-13
        assert np.diff(log[:, :4], axis=1).max() < 1e-13
        assert (log[-1] - log[0]).max() > 0.3
        assert (log[:, 0] - log[:, 3]).max() > 0.3


def test_a_monotone_tariff_gains_from_each_cell_and_keeps_what_its_curve_says(book, monkeypatch):
    X = book.X[["driver_age", "bonus_malus", "region"]]
    rate = np.exp(X.bonus_malus // 5 % 3 / 2 + X.bonus_malus / 50 * (X.driver_age < 40) - 3)

    class Zigzag(fsk.Constant):
        def predict_count(self, X, exposure=None):
            return rate.to_numpy()

    tariff = fsk.Tariff(teacher=FrozenEstimator(Zigzag().fit(X, book.y)), cells=150)
    monkeypatch.setattr("fs_keras.models.tariff._from_scratch.pruned", lambda w, *_: w.grids)
    prices = tariff.set_params(monotone={"bonus_malus": 1}).fit(X, book.y["count"]).predict(X)
    lost, gain = (
        fsk.metrics.poisson_deviance(rate, estimate * rate.sum() / estimate.sum())
        for estimate in (prices, np.ones(len(X)))
    )
    kept = tariff.curve_["frequency"].gain_kept
    assert kept.diff().min() > -1e-9
    assert 1 - lost / gain > kept.max() - 1e-4


def test_a_monotone_glm_is_the_constrained_maximum():
    claims, years = np.array([30, 20, 50, 45, 80]), np.array([100, 120, 90, 100, 80])
    X = pd.DataFrame({"grade": pd.Categorical(list("abcde"), ordered=True)})
    pooled = optimize.isotonic_regression(claims / years, weights=years).x
    assert_allclose(fsk.GLM(monotone={"grade": 1}).fit(X, claims, years).predict(X), pooled, 1e-6)
    flat = fsk.GLM(monotone={"x": -1}).fit({"x": range(5)}, claims, years).predict({"x": [0, 4]})
    assert_allclose(flat, claims.sum() / years.sum())


def test_what_could_not_be_kept_is_refused(book):
    with pytest.raises(ValueError, match="'fuel' cannot be monotone"):
        fsk.GBM(monotone={"fuel": 1}).fit(book.X, book.y)
    with pytest.raises(ValueError, match="dependent=False"):
        fsk.GLM(monotone={"power": 1}, dependent=True).fit(book.X, book.y)


def test_the_layer_is_monotone_for_any_weights_and_after_reloading(tmp_path):
    model = keras.Sequential(
        [keras.Input((2,)), nn.RampEncoding([[0, 1, 3], [0, 2, 5]], 6, monotone=[-1, 0])]
    )
    model.set_weights([np.random.default_rng(0).normal(size=w.shape) for w in model.get_weights()])
    model.save(tmp_path / "model.keras")
    model, line = keras.saving.load_model(tmp_path / "model.keras"), np.linspace(-1, 6, 30)
    constrained, free = (np.diff(model(np.outer(line, way)), axis=0) for way in ([1, 0], [0, 1]))
    assert constrained.min() < -0.1 < constrained.max() < 1e-6 < 0.1 < free.max()

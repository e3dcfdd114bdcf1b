import keras
import numpy as np
import pandas as pd
import pytest
from helpers import fit
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.linear_model import Lasso

import fs_keras as fsk
from fs_keras import nn


def linear_fit(regularizer, x, y, with_fit):
    inputs = keras.Input((x.shape[1],))
    dense = keras.layers.Dense(
        1, use_bias=False, kernel_initializer="zeros", kernel_regularizer=regularizer
    )
    model = keras.Model(inputs, dense(inputs))
    model.compile(nn.ProximalAdam(0.02), keras.losses.MeanSquaredError(), steps_per_execution=50)
    x, y = np.tile(x, (400, 1)), np.tile(y, 400)
    if with_fit:
        model.fit(x, y, batch_size=len(x) // 400, shuffle=False, verbose=0)
    else:
        nn.train(
            model, x[: len(x) // 400], y[: len(x) // 400], epochs=400, batch_size=len(x) // 400
        )
    return model.get_weights()[0].ravel()


@pytest.mark.parametrize("with_fit", [True, False])
def test_single_rows_give_the_lasso(with_fit):
    x = np.random.default_rng(0).normal(size=(64, 5))
    y = x @ [1.5, -1, 0, 0.05, 0]
    expected = Lasso(0.15, fit_intercept=False, tol=1e-10).fit(x, y).coef_
    weights = linear_fit(nn.GroupLasso(0.3), x, y, with_fit)
    assert_allclose(weights, expected, atol=1e-4)
    assert_array_equal(weights == 0, [False, False, True, True, True])


def test_an_orthogonal_design_gives_the_sparse_group_lassos_closed_form():
    x, truth = 2 * np.eye(4), np.array([2.0, 0.1, 0.3, -0.3])
    weights = linear_fit(nn.SparseGroupLasso(1.0, [0, 0, 1, 1], 0.5), x, x @ truth, with_fit=True)
    # Each weight loses 1/4, and then each group's norm loses 1/4.
    assert_allclose(weights, [1.5, 0, 0, 0], atol=1e-4)
    assert not weights[1:].any()


@pytest.fixture(scope="module")
def selection():
    rng, rows = np.random.default_rng(0), 1400
    X = pd.DataFrame(
        {
            "x1": rng.uniform(size=rows),
            "x2": rng.random(rows) < 0.6,
            "x3": rng.uniform(size=rows),
            "one_hot": rng.choice(list("abc"), rows),
            "embedded": rng.integers(50, size=rows).astype(str),
        }
    )
    count = rng.poisson(np.exp(1 + 2 * X.x1**0.5 + X.x2))
    return X, fsk.SparseTwoPart(hidden=(3,), random_state=0).fit(X, count)


@pytest.mark.xdist_group("selection")
def test_exactly_the_true_variables_are_kept_and_the_rest_change_nothing(selection):
    X, model = selection
    assert model.selected_features_ == {"frequency": ["x1", "x2"]}
    shuffled = X.assign(
        **{name: X[name].to_numpy()[::-1] for name in ("x3", "one_hot", "embedded")}
    )
    assert_array_equal(model.predict(shuffled), model.predict(X))
    assert_allclose(model.predict(X), np.exp(1 + 2 * X.x1**0.5 + X.x2), rtol=0.35)


@pytest.mark.xdist_group("selection")
def test_the_path_runs_from_all_to_none_and_obeys_the_one_standard_error_rule(selection):
    _, model = selection
    path, curve = model.path_["frequency"], model.cross_validation_["frequency"]
    assert (path.iloc[0] > 0).sum() >= 4
    assert not path.iloc[-1].any()
    best = curve.loc[curve.deviance.idxmin()]
    is_close = curve.deviance <= best.deviance + curve.standard_error
    assert model.penalty_["frequency"] == curve.index[is_close][-1]


def test_no_penalty_and_no_hidden_layer_give_the_glm(book):
    model, glm = (
        fit(fsk.SparseTwoPart(hidden=(), penalty=0), book),
        fit(fsk.GLM(dependent=True), book),
    )
    assert_allclose(model.predict(book.X), glm.predict(book.X), rtol=1e-8)
    assert model.selected_features_["severity"] == list(book.X)


def test_a_linear_input_stays_linear_and_is_never_dropped(book):
    model = fsk.SparseTwoPart(hidden=(3,), linear=["bonus_malus"], penalty=10.0, random_state=0)
    model.fit(book.X, book.y["count"], book.exposure)
    assert model.selected_features_ == {"frequency": ["bonus_malus"]}
    steps = np.diff(np.log(model.predict(book.X[:4].assign(bonus_malus=[50, 70, 90, 110]))))
    assert steps[0] > 0.1
    assert_allclose(steps, steps[0], rtol=1e-4)


@pytest.mark.parametrize("dispersion", ["likelihood", "pearson"])
@pytest.mark.xdist_group("count-network")
def test_the_count_as_a_network_input(dispersion):
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(2800, 1))
    count = rng.poisson(np.exp(2 + X[:, 0] ** 0.5))
    mean = np.exp(4 + X[:, 0] ** 0.5 - 2 * count ** (2 / 3))
    y = np.column_stack([count, count * rng.gamma(count / 4, 4 * mean / np.maximum(count, 1))])
    model = fsk.SparseTwoPart(
        hidden=(6,),
        count_effect="network",
        penalty=0.01,
        dispersion=dispersion,
        balance=False,
        random_state=0,
    ).fit(X, y)
    assert model.selected_features_["severity"] == ["x0", "claim count"]
    assert model.dispersion_ == pytest.approx(4, rel=0.12)
    assert np.median(model.predict_severity(X, count=count) / mean) == pytest.approx(1, abs=0.05)

    n, row = np.arange(1, 120), X[:1]
    pmf = stats.poisson.pmf(n, model.predict_count(row))
    given = model.predict_severity(np.repeat(row, len(n), axis=0), count=n)
    assert model.predict(row) == pytest.approx(pmf @ (n * given), rel=1e-6)
    second = pmf @ ((n * model.dispersion_ + n**2) * given**2)
    assert model.predict_variance(row) == pytest.approx(second - model.predict(row) ** 2, rel=1e-6)


@pytest.mark.xdist_group("count-network")
def test_the_path_ends_where_even_a_dominant_count_is_dropped():
    rng = np.random.default_rng(0)
    X, count = rng.uniform(size=(1500, 1)), 1 + rng.poisson(4, 1500)
    y = np.column_stack([count, rng.gamma(4 * count, np.exp(-0.5 * count))])
    model = fsk.SparseTwoPart(
        hidden=(6,), count_effect="network", folds=2, path_length=8, epochs=5, random_state=0
    )
    model.set_params(penalty={"frequency": 0}, balance=False).fit(X, y)
    assert model.selected_features_["severity"] == ["claim count"]
    assert not model.path_["severity"].iloc[-1].any()


def test_a_low_path_shows_a_noise_variables_weights_dropping_out():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(size=(1400, 2)), columns=["signal", "noise"])
    count = rng.poisson(np.exp(1 + X.signal))
    model = fsk.SparseTwoPart(hidden=(3,), folds=2, lowest_penalty=1e-4, random_state=0)
    path = model.fit(X, count).weight_path_["frequency"]
    assert path.index[0] == 1e-4
    assert path["noise"].iloc[0].any()
    chosen = path.loc[model.penalty_["frequency"]]
    assert chosen["signal"].any()
    assert not chosen["noise"].any()
    assert len(fsk.plots.weight_path(model, "noise", ax=Figure().subplots()).lines) == 3 + 1
    model.set_params(lowest_penalty=0.9 * path.index[-4]).fit(X, count)
    assert "signal" in model.selected_features_["frequency"]
    with pytest.warns(fsk.SettingWarning, match="`lowest_penalty` has no effect"):
        model.set_params(penalty=0.1).fit(X, count)

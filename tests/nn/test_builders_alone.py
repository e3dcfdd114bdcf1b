"""A builder's models can be fed, priced, read and explained without an estimator."""

import inspect

import keras
import numpy as np
import pytest
import shap
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.metrics import mean_tweedie_deviance

import fs_keras as fsk
from fs_keras import nn

pytestmark = pytest.mark.xdist_group("builders alone")
rng = np.random.default_rng(0)
X, YEARS = rng.normal(size=(6, 2)).astype("float32"), rng.uniform(0.5, 3, 6)


def shaken(models):
    """Give every weight a value, as training would."""
    rng = np.random.default_rng(1)
    for model in keras.tree.flatten(models):
        for variable in model.trainable_variables:
            variable.assign(rng.normal(0, 0.25, variable.shape))
    return models


BUILDS = {
    "zip": lambda: nn.build_neurfs(2, hidden=(3,)),
    "negative_binomial": lambda: nn.build_neurfs(2, hidden=(3,), frequency="negative_binomial"),
    "count network": lambda: nn.build_sparse_two_part(2, hidden=(3,), count_effect="network"),
    "trunk": lambda: nn.build_shared_trunk(2, hidden=(3,), latent=2),
}


@pytest.mark.parametrize("name", BUILDS)
def test_prices_are_the_sum_over_counts(name):
    models, counts = shaken(BUILDS[name]()), np.arange(1, 150)[:, None]
    tiled = [np.tile(X, (len(counts), 1)), np.tile(YEARS, len(counts)), np.repeat(counts, 6) * 1.0]
    if name == "trunk":
        first = np.asarray(models(tiled), float)
        second = first[:, 1:]
    else:
        first, second = (
            np.asarray(m([tiled[0], v]), float) for m, v in zip(models, tiled[1:], strict=True)
        )
    rate, shape = np.exp(first[:6, 0]), np.exp(first[0, -1])
    chance = stats.poisson.pmf(counts, rate) / (1 + shape * (name == "zip"))
    if name == "negative_binomial":
        chance = stats.nbinom.pmf(counts, shape, shape / (shape + rate))
    mean, spread = (np.exp(column).reshape(-1, 6) for column in second.T)
    cost = np.sum(chance * counts * mean, axis=0)
    square = np.sum(chance * (counts * mean) ** 2 * (1 + spread), axis=0)
    prices = nn.expected_values(models, X, YEARS)
    assert_allclose(prices["count"], np.sum(chance * counts, axis=0), 1e-4)
    assert_allclose(prices.cost, cost, 1e-4)
    assert_allclose(nn.total_cost(models, X, YEARS).variance(), square - cost**2, 1e-3)
    assert not np.allclose(prices.severity, mean[0], 1e-3)


def test_a_model_gets_the_exposure_itself():
    x, years = keras.Input((2,), name="features"), keras.Input((1,), name="exposure")
    model = keras.Model([x, years], nn.frequency_output(0 * x[:, :1], keras.ops.sqrt(years)))
    model.compile("adam", nn.PoissonLoss())
    assert_allclose(nn.expected_values(model, X, YEARS)["count"], np.sqrt(YEARS), 1e-5)


def test_an_untrained_cann_prices_as_its_base(book):
    glm, encoder = fsk.GLM().fit(book), fsk.Encoder().fit(book.X)
    base = tuple(nn.base_input(glm, book.X, part) for part in ("frequency", "severity"))
    models, inputs = nn.build_cann(encoder.features_), {"features": encoder.transform(book.X)}
    prices = nn.expected_values(models, inputs | {"base": base}, book.exposure)
    assert_allclose(prices.cost, glm.predict(book), 1e-4)
    few = {"features": inputs["features"][:3], "base": tuple(x[:3] for x in base)}
    values = fsk.explain_networks(models[0], few | {"base": base[0][:3]}).values
    assert_allclose(values[:, -1], base[0][:3, 0] - base[0][:3].mean(), atol=1e-5)
    for bad, message in ((inputs, "dict of"), (few | {"base": base[0][:3]}, "own base")):
        with pytest.raises(ValueError, match=message):
            nn.expected_values(models, bad)
    with pytest.raises(ValueError, match="The order is"):
        nn.expected_values(models[::-1], few)


def test_shapley_values_are_those_of_shap():
    models = shaken(BUILDS["zip"]())
    exact = shap.explainers.Exact(lambda x: np.log(nn.expected_values(models, x).cost.values), X)
    assert_allclose(
        fsk.explain_networks(models, X[:2], background=X).values, exact(X[:2]).values, atol=1e-5
    )


def test_experience_is_the_credibility_formula_on_earlier_years():
    panel = {"policy": np.tile(np.arange(30), 4), "year": np.repeat(np.arange(4), 30)}
    count = rng.poisson(np.tile(rng.gamma(2, 1, 30), 4))
    encoder = fsk.ExperienceEncoder("policy", "year")
    inputs = encoder.fit_transform(panel, count)
    formula = fsk.PoissonGammaCredibility().fit(count[:90], risk=panel["policy"][:90])
    forecast = formula.forecast(np.arange(30))
    assert_allclose(inputs[90:, 1], forecast.credibility, 1e-4)
    assert np.ptp(inputs[90:, 2] - np.log(forecast["count"])) < 1e-4
    assert not inputs[:30].any()
    assert not encoder.transform({"policy": [99], "year": [9]}).any()


@pytest.mark.parametrize("power", [1, 1.001, 1.5, 1.9, 2])
def test_the_tweedie_deviance_is_scikit_learns(power):
    y, log_mean = np.array([0.0, 0.3, 5000.0]) + (power == 2), np.array([[1.0], [-2.0], [7.0]])
    expected = mean_tweedie_deviance(y, np.exp(log_mean[:, 0]), power=power)
    for measure in (nn.TweedieLoss(power), nn.TweedieDeviance(power)):
        assert float(measure(y, log_mean)) == pytest.approx(expected, 1e-3)


def test_deviance_metrics_compile_and_reload(tmp_path):
    count, claim = np.array([0, 1, 2, 0, 3, 1.0]), np.array([0, 2, 0.5, 0, 1, 4])
    frequency, severity = models = shaken(BUILDS["zip"]())
    frequency.compile("adam", frequency.loss, metrics=[nn.PoissonDeviance("zip")])
    severity.compile("adam", severity.loss, metrics=[nn.GammaDeviance()])
    frequency.save(tmp_path / "f.keras")
    again = keras.saving.load_model(tmp_path / "f.keras")
    expected = fsk.metrics.poisson_deviance(count, nn.expected_values(models, X, YEARS)["count"])
    assert again.evaluate([X, YEARS], count, verbose=0)[1] == pytest.approx(expected, 1e-4)
    mean = np.exp(severity([X, count])[:, 0])[claim > 0]
    expected = mean_tweedie_deviance(claim[claim > 0], mean, power=2)
    assert severity.evaluate([X, count], claim, 4, verbose=0)[1] == pytest.approx(expected, 1e-4)
    with pytest.raises(ValueError, match="Name the family"):
        nn.PoissonDeviance()(count, frequency([X, YEARS]))


def test_selected_variables_are_those_with_a_weight():
    _, model = nn.build_sparse_two_part([0, 3, 0, 50], linear=[2], count_effect="network")
    layer = model.get_layer("selection")
    is_kept = np.isin(layer.kernel_regularizer.groups, [3, 4])
    layer.kernel.assign(layer.kernel * is_kept[:, None])
    assert nn.selected_variables(model, list("abcd")) == ["c", "d", "count"]


@pytest.mark.parametrize("name", [name for name in nn.__all__ if name.startswith("build_")])
def test_a_builder_names_and_describes_each_argument(name):
    builder = getattr(nn, name)
    described = inspect.getdoc(builder).partition("Args:")[2].partition(">>>")[0]
    for parameter in inspect.signature(builder).parameters.values():
        assert parameter.kind != parameter.VAR_KEYWORD
        assert f"{parameter.name}:" in described or f"{parameter.name}," in described

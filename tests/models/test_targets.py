"""Models of the cost alone, and of the severity alone."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import integrate, stats

import fs_keras as fsk
from fs_keras.distributions._tweedie import Tweedie
from tests.helpers import grouped, policies, quick_model

ABLE = grouped(["constant", "glm", "gbm", "fused", "tariff", "keras"])


@pytest.fixture(scope="module")
def book():
    """Gamma claims of shape 2 make the power 4/3, and the shop costs 1.6 times the web."""
    base, rng = policies(), np.random.default_rng(1)
    years = rng.uniform(0.2, 1, len(base))
    count = rng.binomial(base.y["count"], years)
    size = 500 * np.where(base.X.zone == "b", 1.5, 1)
    return fsk.Portfolio(
        base.X.drop(columns="ncd"), np.c_[count, rng.gamma(2 * count, size)], years
    )


def design(X):
    return np.c_[np.ones(len(X)), X.age, X.zone == "a", X.channel == "shop"].astype(float)


@pytest.mark.parametrize("power", [1.2, 1.7])
def test_the_cost_glm_agrees_with_statsmodels(book, power):
    model = fsk.GLM(target="cost", power=power, balance=False).fit(
        book.X, book.y.amount, book.exposure
    )
    theirs = sm.GLM(
        book.y.amount / book.exposure,
        design(book.X),
        sm.families.Tweedie(var_power=power),
        var_weights=book.exposure,
    ).fit(tol=1e-12)
    np.testing.assert_allclose(model.predict(book.X), theirs.fittedvalues, rtol=1e-6)
    error = model.coefficients_.loc[("cost", "age"), "model_standard_error"]
    assert error == pytest.approx(theirs.bse.iloc[1], rel=1e-4)


def test_the_severity_glm_agrees_with_statsmodels(book):
    claims = book.take(book.y["count"] == 1)
    model = fsk.GLM(target="severity", balance=False).fit(claims.X, claims.y.amount)
    gamma = sm.families.Gamma(sm.families.links.Log())
    theirs = sm.GLM(claims.y.amount, design(claims.X), gamma).fit(tol=1e-12)
    np.testing.assert_allclose(model.predict(claims.X), theirs.fittedvalues, rtol=1e-6)
    shape, mean = 1 / model.dispersion_, model.predict(claims.X[:3])
    expected = stats.gamma.ppf(0.9, shape, scale=mean / shape)
    np.testing.assert_allclose(model.predict_quantile(claims.X[:3], 0.9), expected, rtol=1e-4)


def test_the_tweedie_density_has_the_stated_mass_and_moments():
    family, mean, years = Tweedie(3.0, 1.4), np.array([2.0]), np.array([0.5])

    def moment(order):
        def term(y):
            return y**order * np.exp(family.log_pdf(np.array([y]), mean, years))[0]

        return integrate.quad(term, 0, 200)[0]

    assert moment(0) + np.exp(family.log_pdf(np.zeros(1), mean, years))[0] == pytest.approx(1)
    assert (moment(1), moment(2) - 1) == pytest.approx((1, 0.5 * 3 * 2**1.4))


@pytest.mark.parametrize("power", [1.1, 1.5, 1.95])
@pytest.mark.parametrize("claims", [0.05, 3, 300])  # SciPy loses digits at thousands
def test_the_density_of_many_totals_is_the_sum_over_their_claim_counts(power, claims):
    rng, family, mean = np.random.default_rng(0), Tweedie(3.0, power), np.full(2000, 50.0)
    rate, shape = family.rate(mean), (2 - power) / (power - 1)
    expected, scale = claims * rng.uniform(0.5, 1.5, 2000), mean / rate / shape
    amount = rng.gamma(shape * (1 + rng.poisson(expected)), scale) + 1e-3
    n, some = np.arange(1, 1000)[:, None], slice(20)
    terms = stats.poisson.logpmf(n, expected[some])
    terms += stats.gamma.logpdf(amount[some], n * shape, scale=scale[some])
    found = family.log_pdf(amount, mean, expected / rate)[some]
    np.testing.assert_allclose(found, np.logaddexp.reduce(terms), atol=1e-6, rtol=0)


@pytest.mark.parametrize("shape", [0.5, 2])
def test_the_power_and_the_quantiles_are_recovered(shape):
    rng = np.random.default_rng(0)
    years = rng.uniform(0.2, 1, 20_000)
    amount, X = rng.gamma(shape * rng.poisson(0.4 * years), 900), {"x": rng.random(len(years))}
    model = fsk.GLM(target="cost").fit(X, amount, years)
    assert model.power_ == pytest.approx((shape + 2) / (shape + 1), abs=0.02)
    limits = model.predict_quantile({"x": X["x"][:4000]}, 0.95, years[:4000])
    assert np.mean(amount[:4000] > limits) == pytest.approx(0.05, abs=0.01)


def test_a_heavy_tail_contradicts_the_tweedie_quantiles():
    rng = np.random.default_rng(0)
    amount = (rng.random(30_000) < 0.2) * rng.lognormal(6, 1.5, 30_000)
    model = fsk.Constant(target="cost").fit(np.zeros((30_000, 1)), amount)
    with pytest.warns(fsk.TailWarning, match="contradict the Tweedie"):
        model.predict_quantile([[0]], 0.999)


@pytest.mark.parametrize("name", ABLE)
@pytest.mark.parametrize(
    ("target", "feature", "ratio"), [("cost", "channel", 1.6), ("severity", "zone", 1.5)]
)
def test_a_target_is_learned_saved_and_explained(book, name, target, feature, ratio, tmp_path):
    rows = book if target == "cost" else book.take(book.y["count"] == 1)
    years = rows.exposure if target == "cost" else None
    model = quick_model(name, target=target, **({"epochs": 30} if name == "keras" else {}))
    prices = pd.Series(model.fit(rows.X, rows.y.amount, years).predict(rows.X), rows.X.index)
    by_level = prices.groupby(rows.X[feature]).mean()
    assert by_level.max() / by_level.min() == pytest.approx(
        1 if name == "constant" else ratio, rel=0.15
    )
    np.testing.assert_allclose(model.predict(rows.X, 2), prices * (2 if target == "cost" else 1))
    model.save(tmp_path / "m.fsk")
    np.testing.assert_array_equal(fsk.load_model(tmp_path / "m.fsk").predict(rows.X), prices)
    values = fsk.explain(model, rows.X[:3], background=rows.X[:9])
    np.testing.assert_allclose(np.exp(values.base_values + values.values.sum(1)), prices[:3], 1e-4)
    with pytest.raises(ValueError, match="knows nothing of the count"):
        model.predict_count(rows.X)


def test_the_cost_does_not_depend_on_units_or_on_grouping(book):
    model, keys = fsk.GLM(target="cost", power=1.5), ["zone", "channel"]
    prices = model.fit(book.X[keys], book.y.amount, book.exposure).predict(book.X)
    cells = (
        book.X.assign(cost=book.y.amount, years=book.exposure).groupby(keys, as_index=False).sum()
    )
    model.fit(cells[keys], cells.cost / 100, cells.years * 1e6)
    np.testing.assert_allclose(model.predict(book.X) * 1e8, prices, rtol=1e-6)


def test_fixed_and_large_loss_apply_to_the_target(book):
    X, amount = book.X.assign(size=1 + book.X.age % 2), book.y.amount.copy()
    amount[(X.zone == "a").idxmax()] = 1e7
    model = fsk.GLM(target="cost", fixed="size", large_loss=1e4).fit(X, amount, book.exposure)
    np.testing.assert_allclose(model.predict(X.assign(size=3)), 3 * model.predict(X.assign(size=1)))
    assert model.predict(X.assign(zone="a")).sum() < 2 * model.predict(X.assign(zone="b")).sum()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            fsk.NeurFS(target="cost"),
            "These can: Constant, GLM, GBM, FusedNet, Blend, Tariff, KerasModel",
        ),
        (fsk.GLM(target="cost", dependent=True), "`dependent` needs claim counts"),
        (fsk.GLM(target="cost", tail="pareto"), "`tail` needs claim counts"),
        (fsk.GLM(target="cost", power=2), "`power` must be"),
        (fsk.GLM(), 'set target="cost"'),
        (fsk.Tariff(target="cost", teacher="neurfs"), "These can"),
    ],
)
def test_what_cannot_be_done_is_refused(book, model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(book.X, book.y.amount)


@pytest.mark.parametrize("settings", [{"power": 1.5}, {"target": "cost", "frequency": "zip"}])
def test_a_setting_for_another_target_is_pointed_out(book, settings):
    with pytest.warns(fsk.SettingWarning, match="has no effect"):
        fsk.GLM(**settings).fit(book)


@pytest.mark.parametrize("target", ["cost", "severity"])
def test_amounts_alone_are_compared_and_reviewed(book, target, tmp_path):
    rows = book if target == "cost" else book.take(book.y["count"] == 1)
    years = rows.exposure if target == "cost" else None
    amounts = fsk.Portfolio(rows.X, rows.y.amount, years, target=target)
    result = fsk.compare(["constant", "glm", "neurfs"], amounts, folds=2)
    assert result.table[f"{target}_verdict"].dropna().to_dict() == {
        "glm": "best",
        "constant": "worse",
    }
    assert "These can" in result.errors["neurfs"]
    earlier, later = amounts.split(0.5)
    model = fsk.GLM().fit(earlier)
    review = fsk.review(model, later, against=fsk.Constant().fit(earlier))
    assert review.alerts.empty
    assert review.caps.gain_low[np.inf] > 0
    assert not review.warnings
    dearer = later.y * np.where(later.X.channel == "web", 3, 1)[:, None]
    moved = fsk.review(model, fsk.Portfolio(later.X, dearer, later.exposure, target=target))
    assert ("channel", "web", target) in moved.alerts.set_index(
        ["feature", "band", "measure"]
    ).index
    if target == "severity":
        result.save(tmp_path)
        assert "Cost per claim" not in repr(result)
        assert (tmp_path / "report.html").exists()


def test_each_model_is_scored_on_what_it_predicts(book):
    models = {
        "both": fsk.GLM(),
        **{target: fsk.GLM(target=target) for target in ("cost", "severity")},
    }
    table = fsk.compare(models, book).table.filter(regex="^(frequency|severity|cost)_deviance")
    assert table.notna().sum(axis=1).to_dict() == {"both": 3, "cost": 1, "severity": 1}
    assert table.severity_deviance["severity"] == pytest.approx(
        table.severity_deviance["both"], 1e-3
    )


@pytest.mark.parametrize("target", ["cost", "severity"])
@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".sql", ".keras"])
def test_a_tariff_of_one_target_is_exported(book, target, suffix, tmp_path):
    model = fsk.Tariff(target=target, teacher=None, fixed="age").fit(book)
    model.export(
        path := tmp_path / f"t{suffix}", **({"dialect": "sqlite"} if suffix == ".sql" else {})
    )
    if suffix == ".xlsx":
        np.testing.assert_allclose(
            fsk.read_tariff(path).predict_variance(book), model.predict_variance(book)
        )
    else:
        assert fsk.verify_export(path, model, book.X[:20])

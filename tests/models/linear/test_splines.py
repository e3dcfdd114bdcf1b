import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import fs_keras as fsk
from fs_keras.cli._set_flag import make_models
from fs_keras.models.linear._sparse_rows import SparseRows


@pytest.fixture(scope="module")
def book():
    """Age has a U shape, young drivers of fast cars claim more, and `noise` has no effect."""
    rng, rows = np.random.default_rng(0), 40_000
    X = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, rows),
            "fast": rng.choice(["no", "yes"], rows),
            "noise": rng.lognormal(size=rows),
            "town": rng.random(rows) < 0.5,
        }
    )
    log = ((X.age - 50) / 35) ** 2 + 0.9 * (X.fast == "yes") * np.exp((18 - X.age) / 12)
    truth = 0.15 * np.exp(log + 0.3 * X.town)
    count = rng.poisson(truth)
    return X, np.column_stack([count, rng.gamma(2 * count, 500)]), truth


def error(model, book):
    return np.std(np.log(model.predict_count(book[0]) / book[2]))


def test_each_addition_comes_nearer_to_the_truth(book):
    settings = [{}, {"splines": "auto"}, {"splines": "auto", "interactions": "auto"}]
    line, spline, whole = (fsk.GLM(**s).fit(*book[:2]) for s in settings)
    assert error(line, book) > 2 * error(spline, book) > 3 * error(whole, book)
    pairs = whole.coefficients_.index[
        whole.coefficients_.index.get_level_values(1).str.contains("×")
    ]
    found = {(part, *(t.split("[")[0] for t in term.split(" × "))) for part, term in pairs}
    assert found == {("frequency", "age", "fast")}
    by_noise = book[0][:1].merge(book[0].noise, "cross", suffixes=("_", ""))[list(book[0])]
    assert np.std(np.log(whole.predict_count(by_noise))) < 0.025  # ten bands would give 0.03


def test_a_spline_is_flat_where_a_line_runs_on(book):
    X = book[0][:3].assign(age=[80, 90, 100], noise=1.0, fast="no", town=True)
    assert np.ptp(fsk.GLM(splines="age").fit(*book[:2]).predict(X)) == 0
    assert np.ptp(fsk.GLM(splines="noise").fit(*book[:2]).predict(X)) > 0
    with pytest.warns(fsk.ExtrapolationWarning, match="stays flat"):
        fsk.GLM(splines=["age"], controls={"age": 85}).fit(*book[:2])


def test_the_other_coefficients_keep_their_standard_errors(book):
    X, y, _ = book
    ours = fsk.GLM(splines=["age", "noise"]).fit(X, y[:, 0]).coefficients_.loc["frequency"]
    columns = [X.town, X.fast == "yes", *(((X.age - 50) / 30) ** k for k in range(5))]
    theirs = sm.GLM(y[:, 0], np.column_stack(columns).astype(float), sm.families.Poisson()).fit()
    town = ours.filter(like="town", axis=0).dropna().iloc[0]
    assert abs(town.coefficient) == pytest.approx(theirs.params[0], abs=0.002)
    assert town.standard_error == pytest.approx(theirs.bse[0], rel=0.02)
    assert ours.filter(like="age[", axis=0).p_value.isna().all()


def test_the_coefficients_give_the_price(book):
    X, y, _ = book
    model = fsk.GLM(splines=["age", "fast"]).fit(X[["age", "fast"]], y[:, 0])
    table = model.coefficients_.loc["frequency"].coefficient
    by_age = table.filter(like="age[")
    log = np.interp(X.age, by_age.index.str[4:-1].astype(float), by_age)
    log += table["intercept"] + table["fast[" + X.fast + "]"].to_numpy()
    assert_allclose(model.predict(X[["age", "fast"]]), np.exp(log), rtol=2e-3)  # labels are rounded


def test_a_factor_is_shrunk_as_the_marginal_likelihood_says():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(200, 3000, 40)
    count = rng.poisson(0.1 * exposure * rng.lognormal(0, 0.1, 40))
    level = np.repeat(np.arange(40), 300)
    y = np.concatenate([rng.multinomial(n, np.full(300, 1 / 300)) for n in count])
    X = pd.DataFrame({"zone": level.astype(str)})
    ours = np.log(fsk.GLM(splines="auto").fit(X, y, exposure[level] / 300).predict(X[::300], 1.0))
    raw = np.log(count / exposure)

    def reml(variance):
        weight = 1 / (variance + 1 / count)
        residual = raw - np.average(raw, weights=weight)
        return weight @ residual**2 - np.log(weight).sum() + np.log(weight.sum())

    variance = optimize.minimize_scalar(reml, bounds=(1e-4, 1)).x
    mean = np.average(raw, weights=1 / (variance + 1 / count))
    assert_allclose(ours, mean + (raw - mean) * variance / (variance + 1 / count), atol=0.02)
    assert np.abs(ours - raw).max() > 0.06


def test_a_monotone_spline_never_turns(book):
    X, y, _ = book
    model = fsk.GLM(splines="auto", interactions="auto", monotone={"age": -1}).fit(X, y)
    prices = model.predict(X[:1].merge(X.age.sort_values(), "cross", suffixes=("_", ""))[list(X)])
    assert np.all(np.diff(prices) <= 1e-12)
    assert prices[0] > 2 * prices[-1]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"splines": ["agee"]}, "Did you mean 'age'"),
        ({"splines": 2}, "`splines` must be"),
        ({"splines": True}, "`splines` must be"),
        ({"interactions": ["age", "fast"]}, "list of pairs"),
        ({"interactions": "all"}, "list of pairs"),
        ({"interactions": 3}, "list of pairs"),
        ({"interactions": [("age", "fast")], "monotone": {"age": 1}}, "could undo"),
    ],
)
def test_bad_settings_are_refused(book, settings, message):
    with pytest.raises(ValueError, match=message):
        fsk.GLM(**settings).fit(*book[:2])


def test_interactions_are_explained_exported_and_saved(book, tmp_path):
    X, y, _ = book
    X = X.assign(age=X.age.mask(X.index % 7 == 0))
    model = fsk.GLM(splines="auto", interactions=[("age", "fast"), ("age", "noise")]).fit(X, y)
    rows, background = X[:8], X[8:40]
    solved = fsk.explain(model, rows, "cost", background).values
    by_coalitions = fsk.explain(model, rows, "cost", background, interactions=True).values
    assert_allclose(solved, by_coalitions.sum(axis=2), atol=1e-9)
    model.save(tmp_path / "model.fsk")
    assert_allclose(fsk.load_model(tmp_path / "model.fsk").predict(rows), model.predict(rows))
    model.export(tmp_path / "model.keras")
    assert fsk.verify_export(tmp_path / "model.keras", model, rows).largest_difference < 1e-4


def test_a_penalty_is_said_not_to_apply(book):
    with pytest.warns(fsk.SettingWarning, match="`penalty` does not apply"):
        fsk.GLM(splines="auto", penalty=10).fit(book[0][:2000], book[1][:2000])


def test_interactions_can_be_named_on_the_command_line():
    model = make_models("glm", ["interactions=age:fast, age:town"])["glm"]
    assert model.interactions == [("age", "fast"), ("age", "town")]


def test_sparse_rows_act_as_their_matrix():
    rng = np.random.default_rng(0)
    entries = [(3 * k + rng.integers(3, size=50), rng.normal(size=50)) for k in range(4)]
    dense, weights = sum(np.eye(12)[at] * v[:, None] for at, v in entries), rng.random(50)
    matrix = SparseRows.of(entries, 12)
    assert_allclose(matrix @ weights[:12], dense @ weights[:12])
    assert_allclose(matrix.transpose_matvec(weights), weights @ dense)
    assert_allclose(matrix.sandwich(weights), dense.T * weights @ dense, atol=1e-12)

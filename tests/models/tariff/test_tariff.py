import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import fit, fitted
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from statsmodels.genmod import families

import fs_keras as fsk
from fs_keras.models.tariff._candidate_bands import roundest

pytestmark = pytest.mark.xdist_group("tariff")


class Truth(fsk.GLM):
    """A teacher from outside that knows the simulator's rates."""

    def predict_count(self, X, exposure=None):
        return fsk.datasets.true_motor_cost(X, exposure).rate


@pytest.fixture(scope="module")
def learn(large_book):
    def learn(**settings):
        tariff = fsk.Tariff(teacher=FrozenEstimator(fit(Truth(), large_book)), **settings)
        return tariff.fit(large_book.X, large_book.y["count"], large_book.exposure)

    return learn


@pytest.fixture(scope="module")
def tariff(learn):
    return learn()


def test_auto_keeps_the_teachers_gain_on_new_policies(tariff):
    X = fsk.datasets.simulate_motor(20_000, random_state=9).X
    truth = fsk.datasets.true_motor_cost(X).rate
    lost, gain = (
        fsk.metrics.poisson_deviance(truth, rates * truth.sum() / rates.sum())
        for rates in (tariff.predict_count(X, 1), np.ones(len(X)))
    )
    assert lost / gain < 0.005
    curve = tariff.curve_["frequency"].gain_kept
    assert curve.index[curve >= 0.99][0] < tariff.n_cells_["frequency"] < curve.index[-1]
    assert fsk.plots.tariff_curve(tariff).lines[0].get_ydata()[-1] == 100 * curve.iloc[-1]


def test_the_tables_find_the_truths_shape(tariff):
    tables = tariff.tables_["frequency"]
    assert "colour" not in " ".join(tables)
    assert "driver_age × power" in tables
    jumps = np.log(tables["bonus_malus"].relativity[:-1]).diff()
    assert jumps.idxmax().startswith("[65, ")


def test_tables_read_as_an_actuary_writes_them(tariff, large_book):
    for table in tariff.tables_["frequency"].values():
        used = table[table.exposure > 0]
        assert used.relativity[used.exposure.idxmax()] == 1
        assert used.exposure.min() >= 0.001 * large_book.exposure.sum()
        assert_allclose(
            used[["exposure", "claims"]].sum(),
            [large_book.exposure.sum(), large_book.y["count"].sum()],
        )
        assert (used.relativity == used.relativity.round(4)).all()
        assert "(missing)" in str(table.index[-1])
        if table.index.nlevels == 2:
            weighted = (np.log(used.relativity) * used.exposure).groupby(level=0).sum()
            assert np.ptp(weighted / used.exposure.groupby(level=0).sum()) < 1e-3


@pytest.mark.parametrize(
    ("low", "high", "edge"),
    [(61, 62, 62), (1313, 1520, 1500), (-3, 4, 0), (0.12, 0.19, 0.15), (-27, -16, -20)],
)
def test_edges_are_round(low, high, edge):
    assert roundest(low, high) == edge


def test_the_user_sets_the_size_the_bands_and_the_pairs(learn):
    tariff = learn(
        cells=40,
        bands={"power": [60, 100], "fuel": [["electric", "petrol"]]},
        require_pairs=[("garage", "region")],
        forbid_pairs=[("power", "driver_age")],
    )
    tables = tariff.tables_["frequency"]
    assert 35 < tariff.n_cells_["frequency"] <= 40
    assert list(tables["power"].index) == ["[-inf, 60)", "[60, 100)", "[100, inf)", "(missing)"]
    assert list(tables["fuel"].index[:2]) == ["diesel", "electric, petrol"]
    assert "region × garage" in tables
    assert "driver_age × power" not in tables
    assert "×" not in " ".join(learn(cells=150, pairs=0).tables_["frequency"])
    with pytest.raises(ValueError, match="need 3 cells"):
        learn(cells=2, bands={"power": [60, 100]})
    with pytest.raises(ValueError, match="'steam' is not among its levels"):
        learn(bands={"fuel": [["steam"]]})


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")
def test_without_a_teacher_it_is_the_banded_glm_of_statsmodels(large_book):
    X, y = large_book.X[["driver_age", "fuel", "garage"]], large_book.y
    settings = {"bands": {"driver_age": [25, 40, 60]}, "pairs": [("driver_age", "garage")]}
    tariff = fsk.Tariff(teacher=None, decimals=None, balance=False, **settings).fit(
        X, y, large_book.exposure
    )
    data = X.assign(
        band=np.digitize(X.driver_age, [25, 40, 60]), n=y["count"], size=y.amount / y["count"]
    )
    terms, claims = "C(band) * garage + fuel", data[data.n > 0]
    counts = smf.glm(
        f"n ~ {terms}", data, family=families.Poisson(), exposure=large_book.exposure
    ).fit()
    sizes = smf.glm(
        f"size ~ {terms}", claims, family=families.Gamma(families.links.Log()), var_weights=claims.n
    )
    assert_allclose(tariff.predict_count(X, large_book.exposure), counts.mu, rtol=1e-6)
    assert_allclose(tariff.predict_severity(X), sizes.fit(tol=1e-12).predict(data), rtol=1e-5)


def test_another_model_says_how_to_get_tables(book, tmp_path):
    with pytest.raises(AttributeError, match=r"Tariff\(teacher=model\)"):
        _ = fitted("gbm", book).tables_
    with pytest.raises(ValueError, match=r"Tariff\(teacher=model\)"):
        fitted("gbm", book).export(tmp_path / "t.xlsx")


def test_a_gap_with_enough_exposure_gets_its_own_cell():
    rng = np.random.default_rng(0)
    age = np.where(rng.random(5000) < 0.2, np.nan, rng.integers(20, 60, 5000))
    tariff = fsk.Tariff(teacher="glm").fit(
        {"age": age}, rng.poisson(np.where(np.isnan(age), 0.9, 0.3))
    )
    assert_allclose(
        tariff.predict(pd.DataFrame({"age": [np.nan, 20, 59]})), [0.9, 0.3, 0.3], rtol=0.15
    )


def test_auto_goes_on_where_one_factor_dominates():
    X = pd.DataFrame([(a, b) for a in "abcdef" for b in "uvwxyz"], columns=["large", "small"])
    rate = np.exp(np.repeat(np.arange(6), 6) + 0.03 * np.tile(np.arange(6), 6))
    count = np.random.default_rng(0).poisson(1000 * rate)
    tariff = fsk.Tariff(teacher="glm").fit(X, count, np.full(36, 1000))
    assert_allclose(tariff.predict(X, 1), rate, rtol=0.04)
    assert len(tariff.tables_["frequency"]["small"]) > 6  # it holds 0.3% of the gain


def test_auto_does_not_trace_wiggles_that_the_claims_could_not_show():
    age = np.arange(6000) % 120
    X, count = {"age": age}, np.arange(6000) % 7 == 0

    class Wiggly(fsk.Constant):
        def predict_count(self, X, exposure=None):
            return np.exp(0.3 * (age >= 60) + 0.08 * (age % 2))

    teacher = FrozenEstimator(Wiggly().fit(X, count * 1))
    tariff = fsk.Tariff(teacher=teacher).fit(X, count * 1)
    assert list(tariff.tables_["frequency"]["age"].index[:-1]) == ["[-inf, 60)", "[60, inf)"]


def test_a_value_that_arithmetic_left_just_below_a_round_number_is_banded_with_it():
    levels = np.tile(np.arange(54, 60) / 100 * 100, 100)  # which holds 56.99999999999999
    count = np.tile([1, 1, 1, 3, 3, 3], 100)
    model = fsk.Tariff(teacher=None).fit({"level": levels}, count)
    coarse = fsk.Tariff(teacher=None, cells=3)
    for values in ([55, 56.99999999999999, 57.99999999999999, 59, 60, 61], range(55, 61)):
        prices = coarse.fit({"x": np.tile(values, 100)}, np.tile(range(1, 7), 100)).predict
        np.testing.assert_allclose(prices({"x": values}), prices({"x": np.round(values)}))
    np.testing.assert_allclose(model.predict({"level": range(54, 60)}), count[:6], rtol=1e-3)

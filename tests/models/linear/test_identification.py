"""What the GLM does where the data cannot identify it, or is overdispersed."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import shallow_model
from numpy.testing import assert_allclose

import fs_keras as fsk

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TAXIS = pd.DataFrame(
    {"body": ["taxi"] * 60 + ["car"] * 2010, "use": ["hire"] * 70 + ["own"] * 2000}
)
TAXI_CLAIMS = [1, 0, 0, 0, 0] * 12 + [0] * 10 + ([1] + [0] * 9) * 200


@pytest.mark.parametrize("kind", ["glm", "cann", "hybrid"])
def test_separation_across_factors_gives_sane_prices_and_one_warning(kind):
    with pytest.warns(UserWarning, match="'body', 'use' can single out 10 rows") as caught:
        model = shallow_model(kind).fit(TAXIS, TAXI_CLAIMS)
    assert len(caught) == 1
    rates = model.predict({"body": ["car", "taxi"], "use": ["hire", "own"]})
    assert np.all((rates > 0.05) & (rates < 0.3))


@pytest.mark.parametrize("frequency", ["poisson", "zip", "negative_binomial"])
def test_separation_by_dummies_leaves_the_other_zones_alone(frequency):
    zone = pd.Series(["alp"] * 15 + ["bay"] * 1000 + ["city"] * 1000)
    dummies, count = (
        pd.get_dummies(zone, drop_first=True, dtype=float),
        [0] * 15 + [1, 0, 0, 0] * 500,
    )
    with pytest.warns(UserWarning, match="'bay', 'city' can single out 15 rows"):
        rates = fsk.GLM(frequency=frequency).fit(dummies, count).predict(dummies)
    assert 0.1 < rates[0] < 0.25
    assert_allclose(rates[15:], 0.25, rtol=0.01)


def test_a_column_that_claims_do_not_vary_in_can_still_be_identified():
    x, count = np.tile([-1.0, -1, 0, 0, 1], 40), np.tile([0, 0, 1, 0, 0], 40)
    slope = fsk.GLM().fit({"x": x}, count).coefficients_.coefficient["frequency", "x"]
    assert slope == pytest.approx(np.log(2) / 2, rel=1e-6)


def test_an_aliased_column_is_named_once_and_left_out(book):
    X = book.X.assign(born=2025 - book.X.driver_age)
    with pytest.warns(UserWarning, match="'driver_age', 'born' are aliased") as caught:
        table = fsk.GLM().fit(X, book.y, book.exposure).coefficients_
    assert len(caught) == 1
    plain = fsk.GLM().fit(book.X, book.y, book.exposure).coefficients_
    assert_allclose(table.loc[plain.index], plain, rtol=1e-5)
    assert table.coefficient["frequency", "born"] == 0


@pytest.mark.parametrize("penalty", [0, 30])
def test_policies_and_their_cells_give_one_fit(large_book, penalty):
    X = large_book.X[["fuel", "garage"]].assign(age=large_book.X.driver_age // 30)
    cells = large_book.y.assign(years=large_book.exposure).groupby([X[n] for n in X]).sum()
    by_cell = fsk.GLM(penalty=penalty).fit(
        cells.index.to_frame(index=False), cells[["count", "amount"]], cells.years
    )
    by_policy = fsk.GLM(penalty=penalty).fit(X, large_book.y, large_book.exposure)
    assert_allclose(by_cell.predict(X), by_policy.predict(X), rtol=1e-6)


def test_a_table_with_a_coefficient_for_each_cell_is_fitted_exactly():
    claims, years = np.array([400, 150, 12, 9]), np.array([8000, 1500, 40, 15])
    model = fsk.GLM().fit({"band": list("abcd")}, claims, years)
    assert_allclose(model.predict({"band": list("abcd")}), claims / years, rtol=1e-6)
    error = model.coefficients_.standard_error["frequency", "band[d]"]
    assert error == pytest.approx(np.sqrt(1 / 9 + 1 / 400), rel=1e-6)


def overdispersed(rng, mean):
    return rng.poisson(mean * rng.gamma(0.15, 1 / 0.15, len(mean)))


def test_errors_of_overdispersed_counts_are_statsmodels_robust_ones():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(20_000, 3)), columns=list("abc"))
    count = overdispersed(rng, np.exp(X.a / 2))
    table = fsk.GLM().fit(X, count).coefficients_
    reference = sm.GLM(count, sm.add_constant(X), sm.families.Poisson())
    assert_allclose(table.standard_error, reference.fit(cov_type="HC0").bse, rtol=2e-3)
    assert_allclose(table.model_standard_error, reference.fit().bse, rtol=1e-4)


def test_noise_is_significant_about_once_in_twenty():
    rng, p_values = np.random.default_rng(0), []
    for _ in range(20):
        X = {f"n{j}": rng.normal(size=4000) for j in range(10)} | {
            "f": rng.choice(list("abcdefgh"), 4000)
        }
        p_values += list(
            fsk.GLM().fit(X, overdispersed(rng, np.ones(4000))).coefficients_.p_value[1:].dropna()
        )
    assert 0.02 < np.mean(np.array(p_values) < 0.05) < 0.09


def test_credibility_tells_overdispersion_from_signal():
    rng = np.random.default_rng(0)
    level, effect = rng.integers(200, size=30_000), rng.normal(0, 0.3, 200)
    X = pd.DataFrame({"code": level.astype(str)})
    noise = fsk.GLM().fit(X, overdispersed(rng, np.ones(len(X)))).predict(X)
    assert noise.max() / noise.min() < 1.2
    signal = fsk.GLM().fit(X, overdispersed(rng, np.exp(effect[level]))).predict(X)
    # 150 rows of variance 7.7 a level leave, at best, 1 / (150 / 7.7 + 1 / 0.3²).
    assert np.var(np.log(signal) - effect[level]) == pytest.approx(0.033, rel=0.25)

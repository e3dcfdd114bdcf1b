"""A result does not depend on how the same values are stored or written."""

import numpy as np
import pandas as pd
import pytest
from helpers import fit, fitted, quick_model
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import fs_keras as fsk
from fs_keras.portfolio._values import as_decimals


@given(st.integers(-999_999, 999_999), st.integers(0, 12))
def test_single_precision_is_read_as_the_decimal_it_was_written_from(digits, places):
    value = np.array([float(f"{digits}e-{places}")])
    assert as_decimals(value.astype("float32").astype(float)) == value == as_decimals(value)


@pytest.mark.parametrize(
    "model",
    [fsk.Tariff(teacher=None), fsk.Tariff(teacher="glm"), fsk.GLM(categorical=[0])],
    ids=str,
)
@pytest.mark.parametrize("kind", ["float32", "float64", "Float32", "float32[pyarrow]"])
def test_the_type_of_a_float_moves_no_price(model, kind):
    sizes = pd.DataFrame({"litres": [1.2, 1.3, 1.4, 1.6, 1.8, 2.0]})
    X = sizes.sample(3000, replace=True, random_state=0, ignore_index=True)
    count = np.random.default_rng(0).poisson(0.2 * np.exp(2 * (X.litres - 1.2)))
    expected = model.fit(X, count).predict(sizes)
    assert_array_equal(model.predict(sizes.astype(kind)), expected)
    assert_allclose(model.fit(X.astype(kind), count).predict(sizes), expected)


def test_a_number_far_from_zero_is_priced_as_it_is_near_zero(name, book):
    X = book.X.assign(vehicle_age=book.X.vehicle_age.astype(int) + 20_230_100)
    model = quick_model(name).fit(X, book.y, book.exposure)
    assert_allclose(model.predict(X), fitted(name, book).predict(book.X), rtol=1e-4)


def test_the_intercept_of_a_glm_is_that_at_zero(book):
    model = fit(fsk.GLM(), book := fsk.Portfolio(book.X[["power"]], book.y["count"], book.exposure))
    intercept, slope = model.coefficients_.coefficient
    assert_allclose(model.predict(book.X), np.exp(intercept + slope * book.X.power))


def test_an_explanation_keeps_a_value_on_its_side_of_an_edge():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"litres": rng.choice([0.1, 0.7, 1.3, 9.7], 3000), "town": rng.random(3000) < 0.5}
    )
    tariff = fsk.Tariff(teacher=None, bands={"litres": [0.7, 1.3, 9.7]})
    tariff.fit(X, rng.poisson(0.1 + X.litres / 5))
    values = fsk.explain(tariff, X[:40], scale="response")
    assert_allclose(values.base_values + values.values.sum(axis=1), tariff.predict(X[:40]))


def latest(periods):
    book = fsk.Portfolio(
        {"x": np.zeros(30 * len(periods))}, [0, 1] * 15 * len(periods), period=periods * 30
    )
    return set(fsk.compare(["constant"], book, test="latest").test.period)


@pytest.mark.parametrize(
    "periods",
    [
        ["Oct 2023", "Nov 2023", "Dec 2023", "Jan 2024"],
        ["2024-Feb", "2024-Mar", "2024-Apr"],
        ["janvier 2024", "février 2024", "août 2024"],
        ["Q3 2023", "Q4 2023", "Q1 2024"],
        ["2024-9", "2024-10"],
        ["11/2023", "02/2024"],
        ["2022/23", "2023/24"],
        ["2024a", "2024b"],
        ["9", "10"],
    ],
    ids=str,
)
def test_periods_are_put_in_the_order_of_time(periods):
    assert latest(periods) == latest(periods[::-1]) == {periods[-1]}


@pytest.mark.parametrize(
    "periods",
    [["Jan", "Feb"], ["2024 Spring", "2024 Autumn"], ["01/02/2024", "02/01/2024"]],
    ids=str,
)
def test_periods_without_a_clear_order_are_refused(periods):
    with pytest.raises(ValueError, match="no clear order"):
        latest(periods)


def test_a_workbook_whose_edges_lie_between_single_precision_values_keeps_its_prices(tmp_path):
    X = pd.DataFrame({"litres": [1.2, 1.3, 1.4] * 100}, dtype="float32")
    fsk.Tariff(teacher=None, bands={"litres": [1.3]}).fit(X, [0, 1, 1, 1, 2, 2] * 50).export(
        path := tmp_path / "t.csv"
    )
    low, middle, high = fsk.read_tariff(path).predict(X[:3])
    assert low < middle == high
    # Release 0.2.0 wrote the range as it was stored, and put the stored 1.3 below the edge.
    # Its files had neither the last line, which names the format, nor this column.
    old = pd.read_csv(path, dtype=str, keep_default_na=False)[:-1].drop(columns="as_written")
    old.replace("1.2", str(float(X.litres[0]))).to_csv(path, index=False)
    low, middle, high = fsk.read_tariff(path).predict(X[:3])
    assert low == middle < high

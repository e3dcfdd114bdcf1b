"""Every kind of input converts exactly, or is refused by name."""

from datetime import date, timedelta
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras import plots

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
COUNT = ([1, 1] + [0, 1] * 2 + [0, 0] * 7) * 20  # 0.1 in even rows, and 0.3 in odd ones


def arrow(values, kind=None):
    array = pa.array(values, kind) if isinstance(values, list) else values
    return pd.Series(array, dtype=pd.ArrowDtype(array.type))


@pytest.mark.parametrize(
    ("at_fit", "later"),
    [
        ([False, True], [0, 1]),
        ([0.0, 1.0], pd.array([False, True], "boolean")),
        ([1, 2], [Decimal("1.00"), Decimal("2.00")]),
        ([1.1, 1.2], np.float32([1.1, 1.2])),
        (np.float32([1.1, 1.2]), [Decimal("1.10"), Decimal("1.2")]),
        (["a", "b"], [b"a", b"b"]),
        (["a", "b"], arrow(pa.array(["a", "b"]).dictionary_encode())),
        (["é", "b"], ["e\u0301", "b"]),
        ([date(2020, 1, 1), date(2021, 1, 1)], pd.to_datetime(["2020-01-01", "2021-01-01"])),
        (pd.interval_range(0, 2), pd.interval_range(0.0, 2.0)),
        ([2**60, 2**60 + 1], arrow([2**60, 2**60 + 1])),
    ],
)
def test_equal_values_are_one_level(at_fit, later):
    X = pd.DataFrame({"f": pd.concat([pd.Series(at_fit)] * 200, ignore_index=True)})
    model = fsk.GLM(categorical="f").fit(X, COUNT)
    assert_allclose(model.predict(pd.DataFrame({"f": later})), [0.1, 0.3], rtol=1e-6)


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"x": arrow([Decimal(1), Decimal(2)] * 200)}),
        pd.DataFrame({"x": pd.arrays.SparseArray([1, 2] * 200)}),
        pd.DataFrame({"x": pd.array([1, 2] * 200, "UInt8")}),
        pd.DataFrame({"x": [Decimal(1), 2.0] * 200}),
        pd.DataFrame({("a", 1): [1, 2] * 200}),
        pl.LazyFrame({"x": [1, 2] * 200}),
        pa.table({"x": [1, 2] * 200}),
        np.array([(1,), (2,)] * 200, [("x", "i4")]),
    ],
    ids=lambda X: type(X).__name__,
)
def test_numbers_of_any_type_get_a_slope(X):
    slopes = fsk.GLM().fit(X, COUNT).coefficients_.coefficient[1:]
    assert_allclose(slopes, [np.log(3)], rtol=1e-6)


@pytest.mark.parametrize(
    "column",
    [
        pd.to_timedelta([1, 2] * 200, "D"),
        pd.Series([timedelta(1), timedelta(2)] * 200, dtype=object),
        arrow([timedelta(1), timedelta(2)] * 200),
        arrow([date(2020, 1, 1), date(2021, 1, 1)] * 200),
        pd.period_range("2020", periods=400, freq="M"),
        pd.Series([1j, 2] * 200),
        pd.Series([[1], [2]] * 200),
    ],
    ids=lambda column: str(column.dtype),
)
def test_what_has_no_exact_number_is_refused_by_name(column):
    odd, plain = pd.DataFrame({"x": column}), pd.DataFrame({"x": [1, 2] * 200})
    model = fsk.GLM().fit(plain, COUNT)
    for use in (
        lambda: fsk.GLM().fit(odd, COUNT),
        lambda: fsk.GLM().fit(plain, COUNT, odd.x),
        lambda: fsk.GLM().fit(plain, odd.x),
        lambda: model.predict(odd),
        lambda: model.predict(plain, odd.x),
    ):
        with pytest.raises(ValueError, match="Column 'x'"):
            use()


def test_a_masked_value_is_missing():
    X = np.ma.masked_array(np.ones((400, 1)), mask=[False, True] * 200)
    assert_allclose(fsk.GLM().fit(X, COUNT).predict([[1], [np.nan]]), [0.1, 0.3], rtol=1e-6)


def test_a_mask_marks_columns():
    X = pd.DataFrame({"a": [1, 1, 2, 2] * 100, "b": [1, 2] * 200})
    terms = (
        fsk.GLM(categorical=np.array([False, True])).fit(X, COUNT).coefficients_.loc["frequency"]
    )
    assert list(terms.index) == ["intercept", "a", "b[1]", "b[2]"]
    with pytest.raises(ValueError, match="each of the 2 columns"):
        fsk.GLM(categorical=[True]).fit(X, COUNT)


def test_the_same_labels_in_another_order_are_flagged(book):
    model, backwards = fsk.GLM().fit(book.X, book.y), slice(None, None, -1)
    for use in (
        lambda: fsk.GLM().fit(book.X, book.y[backwards]),
        lambda: fsk.Portfolio(book.X, book.y, book.exposure[backwards]),
        lambda: model.predict(book.X, book.exposure[backwards]),
        lambda: model.score(book.X, book.y[backwards]),
    ):
        with pytest.warns(UserWarning, match="same row labels in different orders"):
            use()


def test_exchanged_outcomes_are_flagged(book):
    whole = book.y.round().set_axis(["N", "Paid"], axis=1)
    with pytest.warns(UserWarning, match="'N' looks like the count"):
        fsk.Constant().fit(book.X, whole[["Paid", "N"]])
    with pytest.warns(UserWarning, match="'Paid' looks like an amount"):
        fsk.Constant().fit(book.X, whole.Paid)
    with pytest.warns(UserWarning, match="'Paid' looks like an outcome"):
        fsk.Constant().fit(book.X, whole.N, whole.Paid)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_count_off_by_rounding_is_whole(book, kind):
    years = book.exposure.astype(kind)
    rebuilt = book.y["count"].astype(kind) / years * years
    assert (rebuilt % 1).any()
    assert fsk.Portfolio(book.X, rebuilt).y["count"].equals(book.y["count"])


def test_ordered_levels_keep_their_order(tmp_path):
    order = ["low", "medium", "high"]
    X = pd.DataFrame({"km": pd.Categorical(["high", "low", "low", "medium"] * 100, order, True)})
    X.assign(n=COUNT).to_parquet(tmp_path / "p.parquet")
    model = fsk.GLM().fit(fsk.read_portfolio(tmp_path / "p.parquet", count="n").X, COUNT)
    assert [term[3:-1] for _, term in model.coefficients_.index[1:]] == order
    ax = plots.effect({"glm": fsk.explain(model, X)}, "km")
    assert [label.get_text() for label in ax.get_xticklabels()] == order


@pytest.mark.parametrize(
    ("levels", "spelled"), [(["no", "yes"], [False, True]), (["01", "02"], [1, 2.0])], ids=str
)
def test_a_level_that_an_import_has_respelled_is_found_with_a_warning(levels, spelled):
    model = fsk.GLM().fit({"zone": levels * 50}, [1, 3] * 50)
    with pytest.warns(fsk.ExtrapolationWarning, match="spellings not seen in training"):
        assert model.predict({"zone": spelled}).tolist() == model.predict({"zone": levels}).tolist()
    with pytest.raises(ValueError, match="spellings not seen in training"):
        model.set_params(unknown="strict").predict({"zone": spelled})

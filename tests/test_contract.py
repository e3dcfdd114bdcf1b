"""What every estimator promises."""

import pickle
import random
from copy import copy
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from helpers import (
    default_model,
    each_kind_of_model,
    fit,
    fitted,
    one_member,
    quick_model,
    shallow_model,
)
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import fs_keras as fsk
from fs_keras.models.neural._neural import NeuralModel
from fs_keras.report._model_text import model_text

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def global_random_state():
    return random.getstate(), pickle.dumps(np.random.get_state())  # noqa: NPY002


@cache
def refitted_in_cents(model, book):
    """Refit in a pipeline, on Polars tables with factors as text and amounts in cents.

    Return the pipeline, and the global random state before and after.
    """
    as_text = book.X.astype(dict.fromkeys(["region", "fuel", "colour"], "str"))
    X, y, before = pl.from_pandas(as_text), pl.from_pandas(book.y * [1, 100]), global_random_state()
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), clone(model))
        pipeline.fit(X, y, exposure=pl.Series(book.exposure))
    return pipeline, before, global_random_state()


@cache
def refitted_on_codes(model, book):
    """Refit with regions as numbers and the exposure as the first column. Return that table too."""
    coded = book.X.assign(region=book.X.region.cat.codes * 10 + 10)
    X = coded.assign(years=book.exposure).iloc[:, [9, *range(9)]]
    refitted = clone(model).set_params(categorical=["region"], exposure_column="years")
    return refitted.fit(X, book.y), X


def test_clone_pickle_and_save(model, book, tmp_path):
    with pytest.raises(NotFittedError):
        clone(model).predict(book.X)
    model.save(tmp_path / "model.fsk")
    for again in (pickle.loads(pickle.dumps(model)), fsk.load_model(tmp_path / "model.fsk")):
        unlike = {"network": None, "estimators": repr(model.get_params().get("estimators"))}
        assert again.get_params() | unlike == model.get_params() | unlike
        assert repr(again.get_params().get("estimators")) == unlike["estimators"]
        assert_array_equal(again.predict(book.X), model.predict(book.X))
        assert_array_equal(again.predict_variance(book.X), model.predict_variance(book.X))


def test_a_pipeline_routes_exposure(model, book):
    pipeline, *_ = refitted_in_cents(model, book)
    with sklearn.config_context(enable_metadata_routing=True):
        costs = pipeline.predict(book.X, exposure=book.exposure) / 100
        score = pipeline.score(book.X, book.y * [1, 100], exposure=book.exposure)
    assert_allclose(costs, model.predict(book.X, book.exposure), rtol=1e-6)
    flat = book.exposure * book.y.amount.sum() / book.exposure.sum()
    deviances = [
        sklearn.metrics.mean_tweedie_deviance(book.y.amount, mean, power=1.5)
        for mean in (costs, flat)
    ]
    assert score == pytest.approx(1 - deviances[0] / deviances[1], abs=1e-7)


@pytest.mark.long
def test_searches_route_exposure_to_other_processes(book):
    # A worker that grows after its first task is replaced, so Keras must load in the first.
    names = ("neurfs", "fused", "glm", "gbm", "tariff")
    models = [one_member(shallow_model(name)) for name in names]
    for model in models:
        if hasattr(model, "validation_fraction"):
            model.set_params(validation_fraction=0)  # each worker would compile two more functions
    models.sort(key=lambda model: not isinstance(model, NeuralModel))
    pipeline, count = sklearn.pipeline.Pipeline([("model", models[0])]), book.y["count"]
    cv = [(np.arange(1000, 2000), np.arange(1000))]
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(pipeline, {"model": models}, cv=cv, n_jobs=2, error_score="raise")
        search.set_params(refit=False).fit(book.X, count, exposure=book.exposure)
        routed = {"exposure": book.exposure}
        scores = cross_val_score(models[-2], book.X, count, cv=cv, params=routed, n_jobs=2)
    test, train = book.take(slice(1000)), book.take(slice(1000, None))
    by_hand = clone(models[-2]).fit(train.X, train.y["count"], train.exposure)
    assert scores[0] == pytest.approx(by_hand.score(test.X, test.y["count"], test.exposure))
    assert search.cv_results_["split0_test_score"][-2] == pytest.approx(scores[0])
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()


def test_types_and_column_order_do_not_matter(model, book):
    expected, factors = model.predict(book.X), ["region", "fuel", "colour"]
    as_text = book.X.astype(dict.fromkeys(factors, "str"))
    as_objects = book.X.astype(object)
    for X in (as_text, as_objects, pl.from_pandas(as_text), as_objects.to_numpy()):
        assert_array_equal(model.predict(X), expected)
    assert_array_equal(model.predict(book.X.iloc[:, ::-1].assign(other=1)), expected)
    pipeline, *_ = refitted_in_cents(model, book)
    assert_allclose(pipeline[-1].predict(book.X) / 100, expected, rtol=1e-6)
    with pytest.raises(ValueError, match=r"'power' is not in X. Did you mean 'Power'"):
        model.predict(book.X.rename(columns={"power": "Power"}))


@pytest.mark.filterwarnings("error::UserWarning")
def test_numeric_codes_can_be_marked_as_categorical(model, book):
    refitted, coded = refitted_on_codes(model, book)
    assert_allclose(
        refitted.predict(coded.astype({"region": float}), 1), model.predict(book.X), rtol=1e-6
    )


def test_counts_alone_fit_frequency_alone(model, book):
    counts = one_member(clone(model)).fit(book.X, book.y["count"], book.exposure)
    assert_array_equal(counts.predict(book.X), counts.predict_count(book.X))
    assert counts.dispersion_ is None
    for method in (counts.predict_severity, counts.predict_variance):
        with pytest.raises(ValueError, match="counts only"):
            method(book.X)


def test_predictions_are_consistent_and_balanced(model, book):
    X, exposure = book.X, book.exposure
    count, cost = model.predict_count(X, exposure), model.predict(X, exposure)
    assert_allclose(cost, count * model.predict_severity(X, exposure), rtol=1e-10)
    assert_allclose(model.predict_count(X, 2 * exposure), 2 * count, rtol=1e-12)
    assert_allclose([count.sum(), cost.sum()], book.y.sum(), rtol=1e-9)
    ratio = model.predict_severity(X, count=3) / model.predict_severity(X, count=2)
    assert_allclose(ratio, np.exp(model.gamma_))
    assert (model.gamma_standard_error_ is not None) == model.dependent


def test_samples_agree_with_the_predicted_distribution(model, book):
    X = book.X[:3]
    draws = model.sample(X, 100_000, random_state=0)
    assert_allclose(draws.mean(axis=1), model.predict(X), rtol=0.06)
    assert_allclose(draws.var(axis=1), model.predict_variance(X), rtol=0.15)
    assert_allclose(np.quantile(draws, 0.99, axis=1), model.predict_quantile(X, 0.99), rtol=0.06)


def test_a_row_alone_is_priced_as_in_a_batch(model, book):
    alone = [model.predict(book.X[row : row + 1])[0] for row in (0, 777, 1999)]
    assert_allclose(alone, model.predict(book.X)[[0, 777, 1999]], rtol=1e-6)
    assert model.predict(book.X[:0]).shape == (0,)


def test_currency_only_rescales_and_global_random_state_is_left_alone(model, book):
    pipeline, before, after = refitted_in_cents(model, book)
    cents = pipeline[-1]
    assert before == after
    assert_allclose(cents.predict(book.X), 100 * model.predict(book.X), rtol=1e-6)
    assert_allclose(cents.predict_variance(book.X), 1e4 * model.predict_variance(book.X), rtol=1e-6)


def test_a_model_can_be_shown(model):
    text = model_text(model)
    assert "SEVERITY" in text
    assert "driver_age" in text


def test_an_unseen_level_gets_the_average_and_one_warning(model, book):
    row = book.X[:1]
    with pytest.warns(UserWarning, match="'fuel'.*'hydrogen'") as caught:
        unseen = model.predict_count(row.assign(fuel="hydrogen"))
    assert len(caught) == 1
    shares = book.exposure.groupby(book.X.fuel).sum() / book.exposure.sum()
    logs = [np.log(model.predict_count(row.assign(fuel=level))[0]) for level in shares.index]
    assert_allclose(np.log(unseen), shares @ logs, atol=1e-6)
    with pytest.raises(ValueError, match="hydrogen"):
        pickle.loads(pickle.dumps(model)).set_params(unknown="error").predict(
            row.assign(fuel="hydrogen")
        )


def test_a_new_gap_or_a_wild_value_warns_once_or_is_refused(model, book):
    odd = book.X[:4].assign(driver_age=[999, 40, -1, 40], power=[80, np.nan, 80, 80])
    with pytest.warns(UserWarning, match="'driver_age' is far.*2 rows.*'power' is blank") as caught:
        model.predict(odd)
    assert [warning.filename for warning in caught] == [__file__]
    strict = copy(model).set_params(unknown="strict")
    with pytest.raises(ValueError, match="999"):
        strict.predict(odd)
    assert strict.predict(book.X[:1].assign(driver_age=book.X.driver_age.max() + 3)) > 0


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_exposure_column_is_the_exposure_and_no_feature(model, book):
    by_column, X = refitted_on_codes(model, book)
    assert (list(by_column.feature_names_in_), by_column.n_features_in_) == (list(X), 10)
    assert fsk.explain(by_column, X[:1], background=X[:1]).feature_names == list(book.X)
    for table in (X, X.to_numpy()):
        assert_allclose(by_column.predict(table), model.predict(book.X, book.exposure), rtol=1e-6)
    assert by_column.score(X, book.y) == pytest.approx(model.score(book.X, book.y, book.exposure))
    assert_allclose(by_column.predict(X, exposure=1), model.predict(book.X), rtol=1e-6)
    with pytest.warns(UserWarning, match="no column 'years'"):
        by_column.predict(X.drop(columns="years"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_fixed_relativities_multiply_and_controls_are_held(model, book, tmp_path):
    if isinstance(model, fsk.Tariff):  # another exposure picks other base cells, which round apart
        model = fit(clone(model).set_params(decimals=None), book)
    scale = np.where(book.X.index % 2, 0.5, 2.0)
    adjusted = clone(model).set_params(fixed="scale", controls={"fuel": "petrol", "power": 90})
    adjusted.fit(book.X.assign(scale=scale), book.y, book.exposure / scale).save(tmp_path / "m.fsk")
    X = book.X[:6].drop(columns=["fuel", "power"]).assign(scale=[1, 2, 3, 0.1, 1, 1])
    held = book.X[:6].assign(fuel="petrol", power=90)
    assert_allclose(
        fsk.load_model(tmp_path / "m.fsk").predict(X), model.predict(held, X.scale), 1e-5
    )
    values = fsk.explain(adjusted, X)
    assert_allclose(
        np.exp(values.base_values + values.values.sum(axis=1)), adjusted.predict(X), 1e-4
    )
    with pytest.raises(ValueError, match="'scale' must hold a positive relativity"):
        adjusted.predict(X.assign(scale=np.nan))


def test_scikit_learn_carries_an_exposure_column_and_is_caught_dropping_the_other(book):
    X, count = book.X.assign(years=book.exposure), book.y["count"]
    predicted = cross_val_predict(fsk.GLM(exposure_column="years"), X, count)
    assert predicted.sum() == pytest.approx(count.sum(), rel=0.02)
    routed = {"params": {"exposure": book.exposure}}
    with sklearn.config_context(enable_metadata_routing=True):
        with pytest.warns(UserWarning, match="exposure_column"):
            cross_val_predict(fsk.GLM(), book.X, count, **routed)
        with pytest.warns(UserWarning, match="exposure_column"):
            cross_val_score(fsk.GLM(), book.X, count, scoring="neg_mean_poisson_deviance", **routed)


@pytest.mark.filterwarnings("ignore:.*far outside")
def test_networks_stay_flat_beyond_the_range_they_saw(model, book):
    edge, beyond = (book.X[:5].assign(power=book.X.power.max() * factor) for factor in (1.0, 3.0))
    is_flat = np.array_equal(model.predict(edge), model.predict(beyond))
    assert is_flat == (isinstance(model, NeuralModel) or not isinstance(model, fsk.GLM))


@each_kind_of_model
def test_untidy_but_ordinary_rows_are_accepted(name, book, capfd):
    X = book.X.astype({"power": float, "fuel": object}).assign(same=1, blank=np.nan)
    X.loc[::7, "power"], X.loc[::11, "fuel"] = np.nan, None
    y, exposure = book.y.copy(), book.exposure.copy()
    free, claimed = y.index[y["count"] == 0], y.index[y["count"] > 0]
    exposure[free[:5]], y.loc[free[5:10], "amount"], y.loc[claimed[:5], "amount"] = 0, np.nan, 0
    model = shallow_model(name).fit(X, y, exposure)
    assert_allclose(model.predict_count(X, exposure).sum(), y["count"].sum())
    assert_allclose(model.predict(X, exposure).sum(), y.amount.sum())
    assert np.all(model.predict(X.assign(density=np.nan)) > 0)
    assert capfd.readouterr() == ("", "")


def test_large_losses_are_capped_and_loaded_back(model, book):
    def fit_with_largest(amount):
        y = book.y.copy()
        y.loc[y.amount.idxmax(), "amount"] = amount
        capped = one_member(clone(model)).set_params(large_loss=8000, balance=False)
        return capped.fit(book.X, y, book.exposure).predict(book.X) / y.amount.sum()

    assert_allclose(fit_with_largest(1e5), fit_with_largest(1e7), rtol=1e-6)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("ClaimNb", -1, "'ClaimNb' must be 0 or more, but is negative"),
        ("ClaimNb", 1.5, "'ClaimNb' must hold whole numbers, but is fractional"),
        ("ClaimNb", np.nan, "'ClaimNb' must have a value, but is missing"),
        ("ClaimNb", 0, "'Paid' must be 0 where there is no claim, but is positive"),
        ("Paid", np.inf, "'Paid' must be finite, but is infinite"),
        ("Paid", np.nan, "'Paid' must have a value, but is missing"),
        ("Years", -0.5, "'Years' must be 0 or more, but is negative"),
        ("Years", 0, "'Years' must be positive where there is a claim, but is 0"),
    ],
)
def test_impossible_rows_are_named(name, column, value, message):
    table = pd.DataFrame({"x": 1.0, "ClaimNb": 1.0, "Paid": 50.0, "Years": 1.0}, index=range(9))
    table.loc[[2, 3, 5, 8], column] = value
    with pytest.raises(ValueError, match=rf"Column {message} in 4 rows \(first: 2, 3, 5\)"):
        quick_model(name).fit(table[["x"]], table[["ClaimNb", "Paid"]], table.Years)


def test_a_failed_fit_leaves_the_earlier_one(model, book):
    again = copy(model)
    with pytest.raises(ValueError, match="none of the 2,000 rows has a claim"):
        again.fit(book.X[["power"]], book.y * 0)
    assert_array_equal(again.predict(book.X), model.predict(book.X))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_claim_is_enough_to_fit(name, book):
    y = book.y * 0
    y.loc[5] = [1, 700.0]
    model = one_member(quick_model(name)).fit(book.X, y, book.exposure)
    assert model.predict(book.X, book.exposure).sum() == pytest.approx(700)


def test_defaults_are_good_on_two_thousand_rows(name, book, large_book):
    model = fit(default_model(name).set_params(random_state=0), book)
    truth = fsk.datasets.true_motor_cost(large_book.X, frequency=0.45).mean()
    errors = [
        fsk.metrics.tweedie_deviance(truth, candidate.predict(large_book.X))
        for candidate in (model, fitted("constant", book))
    ]
    assert errors[0] <= errors[1] * (1.001 if name == "constant" else 0.95)


@each_kind_of_model
def test_any_model_can_teach(name, book):
    teacher = quick_model(name)
    tariff = fit(fsk.Tariff(teacher=teacher, cells=30, random_state=0), book)
    theirs, flat = (fitted(kind, book).predict(book.X) for kind in (name, "constant"))
    lost, gain = (
        fsk.metrics.tweedie_deviance(theirs, prices) for prices in (tariff.predict(book.X), flat)
    )
    assert lost <= 0.3 * gain + 1e-9

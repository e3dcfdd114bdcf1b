"""One model for each peril."""

import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import cross_val_score

import fs_keras as fsk
from tests.helpers import grouped, peril_book, quick_model

BOOK, TRUTH = peril_book()


@pytest.fixture(scope="module")
def glms():
    return fsk.ByPeril(fsk.GLM()).fit(BOOK)


@pytest.fixture(scope="module")
def tariffs():
    each = dict.fromkeys(BOOK.perils, fsk.Tariff(teacher="glm", cells=20))
    return fsk.ByPeril(each | {"fire": fsk.Tariff(teacher=None, fixed="age")}, random_state=0).fit(
        BOOK
    )


def error(prices, peril):
    holds = TRUTH[peril] > 0
    return np.std(np.log(prices[peril][holds] / TRUTH[peril][holds]))


def test_without_borrowing_each_peril_is_its_own_fit_on_its_holders():
    prices = fsk.ByPeril(fsk.GLM(), borrow=False).fit(BOOK).predict_perils(BOOK)
    holds = BOOK.X.has_glass
    alone = fsk.GLM().fit(
        BOOK.X[holds][["age", "zone"]], BOOK.perils["glass"][holds], BOOK.exposure[holds]
    )
    np.testing.assert_allclose(prices.glass, alone.predict(BOOK) * holds)


@pytest.mark.parametrize("name", grouped(["glm", "gbm", "fused", "tariff", "keras"]))
def test_a_thin_peril_borrows_and_a_different_one_departs(name, tmp_path):
    estimator = quick_model(name, **({"epochs": 30} if name == "keras" else {}))
    model = fsk.ByPeril(estimator).fit(BOOK)
    prices = model.predict_perils(BOOK.X)
    flat = pd.DataFrame(1.0, TRUTH.index, TRUTH.columns)
    assert error(prices, "fire") < 0.8 * error(flat, "fire")
    assert error(prices, "glass") < 0.8 * error(flat, "glass")
    np.testing.assert_allclose(model.predict(BOOK.X), prices.sum(axis=1))
    model.save(tmp_path / "m.fsk")
    for copy in (fsk.load_model(tmp_path / "m.fsk"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(copy.predict_perils(BOOK.X), prices)
    values = fsk.explain(model, BOOK.X[:3], background=BOOK.X[:9], peril="glass")
    glass = model.estimators_["glass"].predict(BOOK.X[:3])
    np.testing.assert_allclose(np.exp(values.base_values + values.values.sum(1)), glass, 1e-4)


def test_borrowing_beats_a_separate_fit_of_the_thin_peril(glms):
    separate = fsk.ByPeril(fsk.GLM(), borrow=False).fit(BOOK)
    assert (
        error(glms.predict_perils(BOOK.X), "fire")
        < error(separate.predict_perils(BOOK.X), "fire") / 2
    )


def test_a_borrowed_glms_coefficients_give_its_prices(glms):
    terms = glms.estimators_["glass"].coefficients_.coefficient.groupby("term").sum()
    expected = np.exp(terms["intercept"] + 30 * terms["age"] + terms["zone[a]"])
    assert glms.predict_perils({"age": [30], "zone": ["a"], "has_glass": [1]}).glass[
        0
    ] == pytest.approx(expected)


def test_a_cover_is_read_in_any_spelling_and_never_guessed(glms):
    X = pd.DataFrame({"age": 30, "zone": "a", "has_glass": ["Yes", "12.5", "true", "N", "0", None]})
    assert (glms.predict_perils(X).glass > 0).tolist() == [True] * 3 + [False] * 3
    with pytest.raises(ValueError, match="must have yes or no"):
        glms.predict(X.assign(has_glass="maybe"))
    with pytest.raises(ValueError, match="has_glass"):
        glms.predict(X.drop(columns="has_glass"))


def test_frames_of_outcomes_and_amounts_alone_can_be_fitted(glms):
    model = clone(glms).set_params(covered={"glass": "has_glass"})
    model.fit(BOOK.X, pd.concat(BOOK.perils, axis=1), BOOK.exposure)
    np.testing.assert_allclose(model.predict(BOOK), glms.predict(BOOK))
    amounts = pd.DataFrame({name: y.amount for name, y in BOOK.perils.items()})
    model.set_params(estimator__target="cost").fit(BOOK.X, amounts, BOOK.exposure)
    assert error(model.predict_perils(BOOK.X), "glass") < 0.15


def test_a_peril_without_claims_is_priced_at_zero_with_a_warning():
    book = BOOK.take(BOOK.perils["fire"]["count"] == 0)
    with pytest.warns(fsk.FitWarning, match="'fire' has no claims"):
        assert not fsk.ByPeril("glm").fit(book).predict_perils(book).fire.any()


def test_mistakes_are_refused():
    with pytest.raises(ValueError, match="one entry for each peril"):
        fsk.ByPeril({"glass": "glm"}).fit(BOOK)
    with pytest.raises(ValueError, match="has no perils"):
        fsk.ByPeril("glm").fit(BOOK.peril("glass"))
    with pytest.raises(ValueError, match="'fire' has claims without its cover"):
        fsk.Portfolio(BOOK.X, perils=BOOK.perils, covered={"fire": "has_glass"})
    with pytest.raises(ValueError, match="not the sum"):
        fsk.Portfolio(BOOK.X, 2 * BOOK.y, perils=BOOK.perils)


def test_the_totals_shapley_values_match_brute_force(glms):
    rows, background = BOOK.X[:4], BOOK.X[4:9]
    values = fsk.explain(glms, rows, background=background)
    for (_, row), found in zip(rows.iterrows(), values.values, strict=True):

        def worth(*names, row=row):
            others = background[background.has_glass >= row.has_glass]
            return np.log(glms.predict(others.assign(**row[["has_glass", *names]]))).mean()

        age = (worth("age") - worth() + worth("age", "zone") - worth("zone")) / 2
        assert found == pytest.approx([age, worth("age", "zone") - worth() - age], abs=1e-6)


def test_the_sum_beats_one_model_of_all_claims():
    result = fsk.compare(
        {"all": fsk.GLM(), "sum": fsk.ByPeril(fsk.GLM())}, peril_book(1, 20_000)[0], folds=2
    )
    assert result.table.frequency_verdict.to_dict() == {"sum": "best", "all": "worse"}


def test_a_review_finds_the_peril_that_moved(tariffs, tmp_path):
    later = peril_book(2)[0]
    assert fsk.review(tariffs, later).alerts.empty
    perils = later.perils | {"glass": later.perils["glass"] * [1, 1.5]}
    result = fsk.review(tariffs, fsk.Portfolio(later.X, None, later.exposure, perils=perils))
    assert result.alerts.iloc[0][["peril", "measure"]].tolist() == ["glass", "severity"]
    assert result.by_peril.actual_over_expected["glass", "cost"] == pytest.approx(1.5, rel=0.15)
    result.save(tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "By peril" in page
    assert "DO NOT" not in page
    assert "There is no .xlsx" not in page


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".sql"])
def test_tariffs_are_exported_as_one_file(tariffs, suffix, tmp_path):
    tariffs.export(path := tmp_path / f"t{suffix}")
    assert fsk.verify_export(path, tariffs, BOOK.X[:10])
    if suffix != ".sql":
        np.testing.assert_allclose(
            fsk.read_tariff(path).predict_perils(BOOK), tariffs.predict_perils(BOOK)
        )


def test_an_edit_reaches_its_own_peril_and_a_lost_peril_is_refused(tariffs, tmp_path):
    tariffs.export(path := tmp_path / "t.xlsx")
    book = openpyxl.load_workbook(path)
    label, rate = next(
        row for row in book["Base rates"]["A2:B9"] if row[0].value == "glass: severity"
    )
    rate.value *= 2
    book.save(path)
    expected = tariffs.predict_perils(BOOK) * [1, 2, 1]
    np.testing.assert_allclose(fsk.read_tariff(path).predict_perils(BOOK), expected)
    label.value = "glas: severity"
    book.save(path)
    with pytest.raises(ValueError, match="is for the peril 'glas'"):
        fsk.read_tariff(path)
    tariffs.export(path := tmp_path / "t.csv")
    path.write_text("".join(line for line in path.open() if not line.startswith("fire")))
    with pytest.raises(ValueError, match="no base rate for fire"):
        fsk.read_tariff(path)


def test_an_edited_sum_is_rebalanced_by_peril(tariffs, tmp_path):
    tariffs.export(path := tmp_path / "t.csv")
    later = peril_book(3)[0]
    ratio = fsk.read_tariff(path).rebalance(later).predict_perils(later) / tariffs.predict_perils(
        later
    )
    claims = pd.Series({name: y.amount.sum() for name, y in later.perils.items()})
    expected = claims / tariffs.predict_perils(later).sum()
    np.testing.assert_allclose([ratio.min(), ratio.max()], [expected, expected])


def test_a_perils_own_column_is_needed_only_where_it_is_covered():
    X = BOOK.X.assign(value=BOOK.X.has_glass * (1.0 + BOOK.X.age % 2))
    each = dict.fromkeys(BOOK.perils, "glm") | {"glass": fsk.GLM(fixed={"severity": "value"})}
    model = fsk.ByPeril(each, covered=BOOK.covered).fit(X, BOOK.perils, BOOK.exposure)
    values = fsk.explain(model, X[:20])
    np.testing.assert_allclose(
        np.exp(values.base_values + values.values.sum(1)), model.predict(X[:20])
    )


def test_scikit_learn_scores_the_total(glms):
    model = fsk.ByPeril(fsk.GLM(exposure_column="years"), covered=BOOK.covered)
    X, y = BOOK.X.assign(years=BOOK.exposure), pd.concat(BOOK.perils, axis=1)
    assert model.fit(X, y).score(X, y) == pytest.approx(glms.score(BOOK))
    assert len(cross_val_score(model, X, y, cv=2, error_score="raise")) == 2


def test_a_review_names_a_peril_that_the_book_lacks(glms):
    book = fsk.Portfolio(BOOK.X, None, BOOK.exposure, perils={"glass": BOOK.perils["glass"]})
    with pytest.warns(fsk.DataWarning, match="has no peril 'own damage', 'fire'"):
        fsk.review(glms, book)

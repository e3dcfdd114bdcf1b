"""What the user states is honoured or refused, and what is reported is the data."""

import inspect
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import policies
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator

import fs_keras as fsk
from fs_keras.models.pricing._registry import ESTIMATORS

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("teacher", [None, "glm"])
def test_every_given_edge_keeps_its_line_through_an_export(teacher, tmp_path):
    tariff = fsk.Tariff(teacher=teacher, bands={"age": [0, 25, 25.25, 25.5, 70, 85]})
    with pytest.warns(fsk.FitWarning, match="start at 25.25, 85"):
        tariff.fit(book := policies())
    tariff.export(tmp_path / "t.csv")
    for model in (tariff, fsk.read_tariff(tmp_path / "t.csv")):
        table = model.tables_["frequency"]["age"]
        assert len(table) == 8
        assert table.relativity["[85, inf)"] == table.relativity["[70, 85)"]
        assert table.exposure["[85, inf)"] == 0
        assert table.exposure["[70, 85)"] == np.sum(book.X.age >= 70)


def test_cells_bound_a_tariff_without_a_teacher():
    assert fsk.Tariff(teacher=None, cells=11).fit(policies()).n_cells_["frequency"] == 11
    with pytest.raises(ValueError, match="need 9 cells, but `cells` allows 8"):
        fsk.Tariff(teacher=None, cells=8).fit(policies())


def test_pairs_that_contradict_each_other_are_refused():
    pair = [("age", "zone")]
    with pytest.raises(ValueError, match="`pairs`"):
        fsk.Tariff(teacher="glm", pairs=0, require_pairs=pair).fit(policies())
    with pytest.raises(ValueError, match="forbidden"):
        fsk.Tariff(teacher=None, pairs=pair, forbid_pairs=pair).fit(policies())


def test_a_monotone_of_zero_promises_nothing_and_must_name_a_column(tmp_path):
    tariff = fsk.Tariff(teacher=None, fixed="ncd", monotone={"age": 0}).fit(policies())
    fsk.review(tariff, policies(1)).save(tmp_path)
    assert "No rating factor is constrained" in (tmp_path / "report.html").read_text()
    with pytest.raises(ValueError, match="Did you mean 'age'"):
        fsk.GLM(monotone={"agee": 0}).fit(policies())


@pytest.mark.parametrize(
    "settings",
    [{"fixed": "ncd"}, {"fixed": {"severity": "ncd"}}, {"controls": {"channel": "web"}}],
    ids=str,
)
def test_a_frozen_teacher_passes_on_its_prices(settings):
    book = policies()
    book = replace(book, X=book.X.drop(columns="age"))
    teacher = fsk.GLM(**settings).fit(book)
    tariff = fsk.Tariff(teacher=FrozenEstimator(teacher), cells=50, **settings).fit(book)
    assert_allclose(tariff.predict(book), teacher.predict(book), rtol=0.01)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fsk.GLM(trials=20), "`trials` has no effect"),
        (fsk.GLM(large_loss=1000), "`large_loss` has no effect"),
        (fsk.GLM(tail="pareto"), "`tail` has no effect"),
        (fsk.Tariff(teacher=None, min_share=0.05), "`min_share` has no effect"),
        (fsk.Tariff(teacher=fsk.GLM(monotone={"age": -1})), "teacher's `monotone`"),
    ],
    ids=str,
)
def test_a_setting_without_effect_is_pointed_out(model, message):
    with pytest.warns(fsk.SettingWarning, match=message):
        model.fit(policies().X[["age"]], policies().y["count"])


def test_groups_cluster_standard_errors_and_intervals():
    rng, holder = np.random.default_rng(0), np.repeat(np.arange(800), 8)
    town = (rng.random(800) < 0.5)[holder]
    count = rng.poisson(0.5 * rng.gamma(1, 1, 800)[holder])
    amount = rng.gamma(4 * count, 250 * rng.gamma(3, 1 / 3, 800)[holder])
    book = fsk.Portfolio({"town": town}, np.c_[count, amount], group=holder)
    glm, tariff = fsk.GLM().fit(book), fsk.Tariff(teacher=None).fit(book)
    rows, log = count > 0, sm.families.links.Log()
    peers = {
        "frequency": (slice(None), count, sm.families.Poisson(), None),
        "severity": (rows, amount[rows] / count[rows], sm.families.Gamma(log), count[rows]),
    }
    for part, (used, y, family, weights) in peers.items():
        peer = sm.GLM(y, sm.add_constant(town[used] * 1.0), family, var_weights=weights)
        with warnings.catch_warnings(action="ignore"):
            cell, slope = peer.fit(cov_type="cluster", cov_kwds={"groups": holder[used]}).bse
        assert glm.coefficients_.standard_error[part].dropna().iloc[1] == pytest.approx(slope, 0.03)
        line = tariff.tables_[part]["town"].loc["False"]
        assert np.log(line.high / line.low) / (2 * 1.96) == pytest.approx(cell, rel=0.05)
    errors = [
        fsk.GLM(dependent=True).fit(b).gamma_standard_error_
        for b in (book, replace(book, group=None))
    ]
    assert errors[0] > errors[1]


def test_missing_values_are_reported_as_missing_and_wild_ones_as_they_are():
    tariff = fsk.Tariff(teacher=None, fixed="ncd", bands={"age": [30, 60]}).fit(policies())
    later = policies(1)
    later.X["age"] = np.r_[[np.nan] * 1500, 85, later.X.age[1501:]]
    with pytest.warns(fsk.ExtrapolationWarning, match="blank in 1,500"):
        by_age = fsk.review(tariff, later).by_factor.xs("age").xs("count").exposure
    assert by_age["(missing)"] == 1500
    assert by_age.index[-2].endswith("–85")
    with pytest.warns(fsk.ExtrapolationWarning):
        table = tariff.rebalance(later).tables_["frequency"]["age"]
    assert table.exposure["(missing)"] == 1500
    assert table.exposure["[30, 60)"] == later.X.age.between(30, 59).sum()


def test_a_shift_among_small_levels_raises_an_alert_and_none_does_not():
    rng = np.random.default_rng(0)

    def book(codes):
        return fsk.Portfolio({"postcode": codes.astype(str)}, rng.poisson(0.3, len(codes)))

    model = fsk.GLM().fit(book(np.r_[rng.integers(200, size=6000), np.repeat(range(30), 30)]))
    same = np.r_[rng.integers(200, size=6000), np.repeat(range(30), 30)]
    assert fsk.review(model, book(same)).alerts.empty
    alerts = fsk.review(model, book(np.where(same > 100, 150, same))).alerts
    assert alerts[["band", "measure"]].to_numpy().tolist() == [["150", "mix"]]


def test_a_review_says_when_it_lacks_a_control():
    model, later = fsk.GLM(fixed="ncd", controls={"channel": "web"}).fit(policies()), policies(1)
    assert fsk.review(model, later).alerts.empty
    with pytest.warns(fsk.DataWarning, match="lacks the control 'channel'"):
        fsk.review(model, replace(later, X=later.X.drop(columns="channel")))


def test_different_bands_have_different_labels():
    def book(seed):
        rng = np.random.default_rng(seed)
        X = {"latitude": 50 + rng.random(4000) / 100, "make": rng.choice(["(other)", "x"], 4000)}
        X["make"][: 40 * seed] = "new"
        return fsk.Portfolio(X, np.c_[(n := rng.poisson(0.3, 4000)), 900.0 * n])

    with pytest.warns(fsk.ExtrapolationWarning):
        result = fsk.review(fsk.GLM().fit(book(0)), book(1), against=fsk.Constant().fit(book(0)))
    for table in (result.by_factor, result.mix, result.loss_ratios, result.changes_by_factor):
        assert table.index.is_unique


def test_a_portfolio_can_be_predicted_scored_and_explained():
    book = policies(exposure=np.linspace(0.1, 1, 6000))
    model = fsk.GLM(fixed="ncd").fit(book)
    assert_allclose(model.predict(book), model.predict(book.X, book.exposure))
    assert_allclose(model.predict_count(book, exposure=1), model.predict_count(book.X))
    assert model.score(book) == model.score(book.X, book.y, book.exposure)
    assert fsk.explain(model, book.take(slice(5))).shape == (5, 4)
    with pytest.raises(ValueError, match="Pass it alone"):
        model.score(book, book.y)


def test_one_kind_of_warning_can_be_silenced_or_raised_in_a_comparison():
    model = {"glm": fsk.GLM(trials=20)}
    assert "trials" in fsk.compare(model, policies()).warnings["glm"][0]
    with warnings.catch_warnings(action="ignore", category=fsk.SettingWarning):
        assert fsk.compare(model, policies()).warnings == {}
    with warnings.catch_warnings(action="error", category=fsk.SettingWarning):
        assert "SettingWarning" in fsk.compare(model, policies()).errors["glm"]


@pytest.mark.parametrize("described", [*ESTIMATORS.values(), fsk.Encoder, fsk.read_portfolio])
def test_help_describes_every_parameter_once(described):
    arguments = inspect.getdoc(described).partition("Args:")[2].partition("Attributes:")[0]
    entries = ", ".join(re.findall(r"^    (\w[\w, ]*):", arguments, re.MULTILINE)).split(", ")
    assert set(entries) == set(inspect.signature(described).parameters)
    assert len(entries) == len(set(entries))


def test_a_frozen_teachers_fixed_column_is_not_made_a_feature_in_silence():
    teacher = FrozenEstimator(fsk.GLM(fixed={"severity": "ncd"}).fit(policies()))
    with pytest.warns(fsk.SettingWarning, match="teacher's `fixed`.*Set it on the Tariff"):
        fsk.Tariff(teacher=teacher, cells=10).fit(policies())


def test_a_review_watches_the_fixed_columns_too():
    model, later = fsk.GLM(fixed="ncd").fit(policies()), policies(1)
    later.X["ncd"] = 1.0
    assert ["ncd", "mix"] in fsk.review(model, later).alerts[["feature", "measure"]].values.tolist()


def test_a_comparison_scores_a_control_at_each_policys_own_value():
    models = {"free": fsk.GLM(), "held": fsk.GLM(controls={"channel": "web"})}
    predictions = fsk.compare(models, policies()).predictions
    assert_allclose(predictions["held"], predictions["free"])


def test_a_mean_claim_above_the_limit_is_pointed_out():
    book = policies()
    model = fsk.GLM(fixed={"severity": "ncd"}, tail="pareto", limit=1e5)
    model.fit(replace(book, y=book.y.assign(amount=book.y.amount * book.X.ncd)))
    with pytest.warns(fsk.TailWarning, match="above `limit`.* for 1 policy"):
        model.predict(book.X[:2].assign(ncd=[1, 500]))

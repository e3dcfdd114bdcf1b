import json

import numpy as np
import pandas as pd
import pytest
from helpers import fit, quick_model
from scipy import stats
from sklearn.metrics import mean_gamma_deviance, mean_poisson_deviance

import fs_keras as fsk


@pytest.fixture(scope="module")
def result(large_book):
    models = {"flat": fsk.Constant(), "=glm": fsk.GLM(), "broken": fsk.GLM(frequency="?")}
    return fsk.compare(models | {"same": fsk.GLM()}, large_book, random_state=3)


def test_scores_and_intervals_match_a_fit_by_hand(result, large_book):
    train, test = large_book.split(random_state=3)
    count, claims = test.y["count"], test.take(test.y.amount > 0)
    models = [fit(model, train) for model in (fsk.Constant(), fsk.GLM())]
    flat, rated = (model.predict_count(test.X, test.exposure) for model in models)
    row = result.table.loc["flat"]
    assert row.frequency_deviance == pytest.approx(100 * mean_poisson_deviance(count, flat))
    losses = [-200 * stats.poisson.logpmf(count, mean) for mean in (flat, rated)]
    interval = stats.ttest_rel(*losses).confidence_interval()
    assert (row.frequency_gap_low, row.frequency_gap_high) == pytest.approx(interval)
    average, weight = claims.y.amount / claims.y["count"], claims.y["count"]
    severity = mean_gamma_deviance(
        average, models[0].predict_severity(claims.X), sample_weight=weight
    )
    assert row.severity_deviance == pytest.approx(severity)


def test_equal_models_tie_and_a_failure_keeps_the_others(result):
    assert sorted(result.table.frequency_verdict.dropna()) == ["best", "tie", "worse"]
    assert "`frequency` must be one of" in result.errors["broken"]
    assert "broken failed" in str(result)
    assert max(map(len, str(result).splitlines())) <= 80


def test_files_hold_seeds_and_versions_and_no_formula(result, tmp_path):
    result.save(tmp_path / "out", report=False)
    text = (tmp_path / "out/results.json").read_text(encoding="utf-8")
    saved = json.loads(text, parse_constant=pytest.fail)
    assert saved["models"]["flat"]["seeds"] == [3]
    assert saved["versions"]["numpy"] == np.__version__
    assert saved["leaderboard"]["flat"]["cost_deviance"] == pytest.approx(
        result.table.cost_deviance["flat"]
    )
    assert "'=glm" in set(pd.read_csv(tmp_path / "out/leaderboard.csv").model)


def test_folds_score_every_policy_out_of_sample(book):
    result = fsk.compare(
        {"flat": fsk.Constant(), "gbm": quick_model("gbm")}, book, folds=3, seeds=2
    )
    rate = (result.predictions["flat"]["count"] / book.exposure).round(10)
    assert rate.nunique() == 3
    for value in rate.unique():
        others = book.take(rate != value)
        assert value == pytest.approx(others.y["count"].sum() / others.exposure.sum())
    assert (
        result.table.frequency_seed_spread["gbm"] > result.table.frequency_seed_spread["flat"] == 0
    )


def test_counts_alone_and_total_failure_still_give_a_result(book, tmp_path):
    counts = fsk.compare(["constant", "glm"], fsk.Portfolio(book.X, book.y["count"], book.exposure))
    assert "cost_deviance" not in counts.table
    counts.save(tmp_path)
    failed = fsk.compare(["glm"], fsk.Portfolio(book.X, book.y * 0))
    assert "nothing to fit" in str(failed)
    failed.save(tmp_path)


def test_one_giant_claim_does_not_decide_the_gini_matrix(book):
    held = np.arange(len(book)) >= 1000
    largest = book.y.amount[held].idxmax()

    def indices(amount):
        y = book.y.assign(amount=book.y.amount.mask(book.y.index == largest, amount))
        altered = fsk.Portfolio(book.X, y, book.exposure, test_rows=held)
        return fsk.compare(["constant", "glm"], altered).gini.index

    assert indices(1e6).equals(indices(1e9))

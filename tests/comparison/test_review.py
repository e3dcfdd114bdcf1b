import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import ROOT
from model_diagnostics import scoring
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.report._review_guide import GUIDE

HOSTILE = "=1+1<script>"


def year(seed, rise=1.0, size=1.0, young=0.2, rows=20_000):
    rng = np.random.default_rng(seed)
    zone, is_young = rng.choice(["a", "b", HOSTILE], rows), rng.random(rows) < young
    age = np.where(is_young, rng.integers(18, 30, rows), rng.integers(30, 80, rows))
    count = rng.poisson(0.08 * np.where(is_young, 2.5, 1) * np.where(zone == "a", rise, 1))
    X = pd.DataFrame({"zone": zone, "age": age, "paid": 200.0})
    return fsk.Portfolio(X, np.column_stack([count, size * rng.gamma(count, 1000)]), premium="paid")


@pytest.fixture(scope="module")
def tariff():
    return fsk.Tariff(teacher=None, bands={"age": [30]}).fit(year(0))


def test_a_better_price_is_found_and_its_changes_explained(tariff):
    result = fsk.review(tariff, book := year(1), cap=0.1)
    assert "paid" not in book.X
    assert "more accurate than the current prices?\n  Yes." in repr(result)
    assert result.drivers.index[0] == "age"
    assert result.drivers.share.sum() == pytest.approx(1)
    assert_allclose(result.prices[["current", "new", "capped"]].sum(), book.premium.sum())
    assert result.prices.capped_change.abs().max() == pytest.approx(0.1)
    assert result.caps.gain_kept.is_monotonic_increasing
    assert result.loss_ratios.actual.sum() == pytest.approx(book.y.amount.sum())
    assert_allclose(result.totals.expected["count"], tariff.predict_count(book.X).sum())
    assert "prices?\n  No." in repr(fsk.review(fsk.Constant().fit(year(0)), book, against=tariff))


def test_the_score_is_split_as_model_diagnostics_splits_it(large_book):
    train, test = large_book.split(0.5)
    model = fsk.GLM().fit(train)
    # Its Poisson score refuses a recalibrated price of 0, so the cheapest policy gets a claim.
    y, rate = test.y[["count"]].copy(), model.predict_count(test.X)
    y.iloc[rate.argmin()] = 1
    theirs = scoring.decompose(
        y["count"] / test.exposure, rate, test.exposure, scoring_function=scoring.PoissonDeviance()
    )
    for name, value in fsk.review(model, replace(test, y=y)).score.loc["count"].items():
        assert value == pytest.approx(theirs[name][0])


@pytest.mark.parametrize(
    ("change", "alert"),
    [
        ({"rise": 1.5}, ("zone", "count")),
        ({"size": 1.3}, ("(all)", "severity")),
        ({"young": 0.4}, ("age", "mix")),
    ],
)
def test_what_moved_is_named(tariff, change, alert):
    alerts = fsk.review(tariff, year(1, **change)).alerts
    assert alert in set(zip(alerts.feature, alerts.measure, strict=True))
    assert set(alerts.measure) == {alert[1]}


def test_an_unchanged_book_is_quiet_even_under_a_model_of_the_wrong_shape():
    models = [fsk.GLM().fit(year(seed)) for seed in range(20)]
    assert sum(not fsk.review(glm, year(99 + n)).alerts.empty for n, glm in enumerate(models)) <= 2


def test_a_weak_basis_is_pointed_out(tariff, tmp_path):
    with pytest.warns(UserWarning, match="own training policies"):
        fsk.review(tariff, year(0))
    tariff.export(tmp_path / "t.csv")
    with pytest.warns(UserWarning, match="no record of its training"):
        result = fsk.review(fsk.read_tariff(tmp_path / "t.csv"), replace(year(1, 2), premium=None))
    assert "zone" in set(result.alerts.feature)
    result.save(tmp_path / "out")
    assert "There is no current price" in (tmp_path / "out" / "report.html").read_text()


def test_a_forgotten_exposure_is_found_or_pointed_out(book):
    train, test = book.split(0.5)
    bare = fsk.Portfolio(test.X.assign(years=test.exposure), test.y)
    inside = fsk.Constant(exposure_column="years").fit(
        train.X.assign(years=train.exposure), train.y
    )
    assert fsk.review(inside, bare).totals.exposure["count"] == pytest.approx(test.exposure.sum())
    with pytest.warns(UserWarning, match="this portfolio has none"):
        fsk.review(fsk.Constant().fit(train), bare)


def test_the_files_have_a_filing_and_keep_text_as_text(tariff, tmp_path):
    fsk.review(tariff, year(1)).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert page.count("read back. Those tables give the model") == 2
    assert ">jump<" in page
    assert re.findall(r'href="#(\w+)"', page) == re.findall(r'<h2 id="(\w+)"', page) != []
    cells = [
        c for sheet in openpyxl.load_workbook(tmp_path / "review.xlsx") for r in sheet for c in r
    ]
    assert {cell.data_type for cell in cells if cell.value == HOSTILE} == {"s"}
    assert len(pd.read_csv(tmp_path / "prices.csv")) == 20_000
    with pytest.warns(UserWarning, match="not from this review"):
        fsk.review(tariff, replace(year(1, rows=3000), premium=None)).save(tmp_path)


def test_the_first_page_gives_conclusions_and_leaves_the_statistics_below(tariff, tmp_path):
    (result := fsk.review(tariff, year(1, rise=1.5))).save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8").partition("<body>")[2]
    for text, divider in ((page, "<nav>"), (repr(result), "The statistics behind")):
        first, rest = (" ".join(part.split()) for part in text.split(divider))
        cut, raised = result.loss_ratios.loss_ratio.iloc[[0, -1]]
        assert (
            f"is {raised:.0%} on the policies whose price would rise most, and {cut:.0%}" in first
        )
        assert f"rise by more than 15% for {np.mean(result.prices.change > 0.15):.0%}" in first
        assert "a rise in the claim count for the whole portfolio." in first
        assert "For policies with zone a, actual over expected for the claim count" in rest
        for term in ("Gini", "deviance", "variance", "actual over expected"):
            assert term not in first
            assert term in rest
    book = openpyxl.load_workbook(tmp_path / "review.xlsx")
    assert [cell.value for cell in book["Guide"]["A"][1:]] == book.sheetnames[2:]
    assert set(GUIDE) >= {n for n, v in vars(result).items() if hasattr(v, "iloc")} - {"prices"}


def test_a_change_of_mix_is_not_called_drift_in_claims(tariff):
    text = " ".join(repr(fsk.review(tariff, year(1, young=0.4))).split())
    assert "no drift in claims was found. The clearest change of mix is in age." in text


def test_counts_over_a_premium_are_not_called_a_loss_ratio():
    earlier, later = (replace(book, y=book.y[["count"]]) for book in (year(0), year(1)))
    with pytest.warns(UserWarning, match="claim counts alone"):
        text = " ".join(repr(fsk.review(fsk.GLM().fit(earlier), later)).split())
    assert "loss ratio" not in text
    assert re.search(r"claims per unit of premium is [12]\d\d% of the average", text)


def test_the_trend_that_leads_is_one_that_is_significant(tariff):
    trends = pd.DataFrame(
        [[0.05, 0.01, 0.09], [-0.04, -0.1, 0.02], [0.01, -0.06, 0.08]],
        ["frequency", "severity", "cost"],
        ["trend", "low", "high"],
    )
    result = fsk.review(tariff, year(1))
    assert "claim frequency rose by about 5.0% a year" in repr(replace(result, trends=trends))
    assert "No trend was found" in repr(replace(result, trends=trends[1:]))


def test_the_commands_read_later_files_as_the_first_was(tmp_path, command_line):
    def run(words):
        code, out, errors = command_line(words)
        assert code == 0, errors
        return out

    for name in ("2024", "2025"):
        table = pd.read_csv(ROOT / "data" / f"year_{name}.csv")
        table = table.assign(
            Exposure=table.Exposure * 365.25, From="13/06/2025", Born=2025 - table.pop("DriverAge")
        )
        table.assign(ClaimNb=table.ClaimNb * (1 + (name == "2025"))).to_csv(
            tmp_path / f"{name}.csv", sep=";", decimal=",", index=False
        )
    run(
        "fit 2024.csv --model glm --count ClaimNb --amount ClaimAmount --exposure Exposure "
        "--exposure-unit days --start From --age Age=Born --premium Premium --out m.fsk"
    )
    (tmp_path / "new.csv").write_text(
        "Born;From;VehicleAge;Power;BonusMalus;Region;Fuel;Garage;Exposure\n"
        "02/03/1985;01/03/2025;3;80;50;North;diesel;True;182,625\n"
    )
    price = run("predict m.fsk new.csv --keep-format").strip().split(";")[-1]
    model = fsk.load_model(tmp_path / "m.fsk")
    X = pd.DataFrame([[3, 80, 50, "North", "diesel", True, 39]], columns=model.feature_names_in_)
    assert float(price.replace(",", ".")) == pytest.approx(model.predict(X, 0.5)[0])
    code, out, _ = command_line("review m.fsk 2025.csv --out out --fail-on-alert")
    assert (code, "was fitted?\n  Yes. Some claims experience has changed" in out) == (3, True)
    assert "PolicyID" in pd.read_csv(tmp_path / "out" / "prices.csv")

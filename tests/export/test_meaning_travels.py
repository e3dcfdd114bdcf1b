"""A tariff's workbook and long table keep all that gives the tables their meaning."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fs_keras as fsk

pytestmark = [pytest.mark.xdist_group("meaning"), pytest.mark.filterwarnings("ignore:Column")]
ZONES = ["007", "1e3", "1/2", "TRUE", "é", "NA", "=A1", "12345678901234567"]
EDGES = [0.1 + 0.2, 2 / 3]
SUFFIXES = pytest.mark.parametrize("suffix", ["xlsx", "csv"])


@pytest.fixture(scope="module")
def extract(tmp_path_factory):
    rng, n = np.random.default_rng(0), 4000
    frame = pd.DataFrame(
        {
            "months": rng.integers(1, 13, n),
            "start": "2024-01-01",
            "born": [f"{year}-06-30" for year in rng.integers(1945, 2004, n)],
            "zone": rng.choice(ZONES, n),
            "ratio": rng.choice([0.3, *EDGES, 0.9], n),
            "year": rng.choice([2023, 2024], n),
            "scale": rng.uniform(0.5, 2, n),
        }
    )
    count = rng.poisson(frame.months / 12 * frame.scale * (frame.year - 2022))
    frame = frame.assign(claims=count, paid=count * 900 * rng.pareto(2.5, n).round(4) + count)
    frame.to_csv(path := tmp_path_factory.mktemp("meaning") / "book.csv", index=False)
    return path


@pytest.fixture(scope="module")
def book(extract):
    columns = {"count": "claims", "amount": "paid", "exposure": "months", "start": "start"}
    return fsk.read_portfolio(extract, exposure_unit="months", age={"age": "born"}, **columns)


@pytest.fixture(scope="module")
def tariff(book):
    bands = {"ratio": EDGES, "year": [2024], "age": [30, 60]}
    pairs = [("ratio", "zone")]
    settings = {"fixed": "scale", "controls": {"year": 2024}, "large_loss": 5000, "tail": "pareto"}
    return fsk.Tariff(teacher=None, bands=bands, require_pairs=pairs, **settings).fit(book)


def assert_same(again, tariff, book):
    assert_allclose(again.predict(book), tariff.predict(book), rtol=1e-8)
    few = book.take(np.arange(20))
    for figure in (lambda m: m.predict_quantile(few, 0.999), lambda m: m.predict_variance(few)):
        assert_allclose(figure(again), figure(tariff), rtol=1e-6)
    assert (again.large_loss, again.controls, again.fixed) == (5000, {"year": 2024}, "scale")


@SUFFIXES
def test_the_command_prices_a_raw_file_as_the_model_does(tariff, extract, suffix, command_line):
    tariff.save("t.fsk"), tariff.export(f"t.{suffix}")
    for model in ("t.fsk", f"t.{suffix}"):
        assert command_line(f"predict {model} {extract} --out {model}.priced.csv")[0] == 0
    ours, theirs = (pd.read_csv(f"t.{end}.priced.csv").expected_cost for end in ("fsk", suffix))
    assert_allclose(theirs, ours)


@SUFFIXES
def test_rebalancing_an_unedited_tariff_changes_nothing(tariff, book, suffix, tmp_path):
    tariff.export(tmp_path / f"t.{suffix}")
    assert_same(again := fsk.read_tariff(tmp_path / f"t.{suffix}"), tariff, book)
    assert_allclose(again.rebalance(book).predict(book), tariff.predict(book), rtol=1e-8)


@pytest.mark.parametrize(
    ("suffix", "form"), [("xlsx", "xlsx"), ("xlsx", "ods"), ("xlsx", "xls"), ("csv", "csv")]
)
def test_a_file_survives_libreoffice(tariff, book, suffix, form, resaved, tmp_path):
    tariff.export(path := tmp_path / f"t.{suffix}")
    assert_same(fsk.read_tariff(resaved(path, form=form)[0]), tariff, book)


def test_an_inserted_column_does_not_drop_its_table(tariff, book, tmp_path):
    tariff.export(path := tmp_path / "t.xlsx")
    workbook = openpyxl.load_workbook(path)
    workbook["F age"].insert_cols(1), workbook["F zone"].insert_cols(3)
    workbook.save(path)
    assert_same(fsk.read_tariff(path), tariff, book)


@pytest.mark.parametrize(
    ("sheet", "cell", "value"),
    [
        ("Calculator", "B6", "=MAX(B4*B5,150)"),
        ("Calculator", "F4", "=0.9*'Base rates'!B2"),
        ("Calculator", "C10", "007"),
        ("F ratio × zone", "P5", "=E5*1.2"),
        ("F age", "C5", "=1.1*1.2"),
    ],
)
def test_a_formula_that_would_be_ignored_is_refused(tariff, sheet, cell, value, tmp_path):
    tariff.export(path := tmp_path / "t.xlsx")
    workbook = openpyxl.load_workbook(path)
    workbook[sheet if sheet in workbook else "F zone × ratio"][cell] = value
    workbook.save(path)
    with pytest.raises(ValueError, match=f"Cell {cell} .*(sets no price|without its result)"):
        fsk.read_tariff(path)


def test_a_lost_sheet_of_settings_is_refused(tariff, tmp_path):
    tariff.export(path := tmp_path / "t.xlsx")
    workbook = openpyxl.load_workbook(path)
    del workbook["Data"]
    workbook.save(path)
    with pytest.raises(ValueError, match="sheet 'Data', whose settings are gone"):
        fsk.read_tariff(path)


def test_the_long_table_survives_pandas(tariff, book, tmp_path):
    tariff.export(path := tmp_path / "t.csv")
    pd.read_csv(path).to_csv(path, index=False)
    assert_same(fsk.read_tariff(path), tariff, book)


def test_a_short_long_table_keeps_a_last_line_that_looks_like_totals(tmp_path):
    X = {"zone": ["é", "z"] * 100}
    fsk.Tariff(teacher=None).fit(X, [1, 3] * 100).export(path := tmp_path / "t.csv")
    assert_allclose(fsk.read_tariff(path).predict(X)[:2], [1, 3], rtol=1e-3)
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))
    with pytest.raises(ValueError, match="cut short"):
        fsk.read_tariff(path)

"""Every form of a tariff gives the model's prices."""

import sqlite3

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.models.core._base import fitted

pytestmark = [pytest.mark.xdist_group("export"), pytest.mark.filterwarnings("ignore:Column")]
ODD = 'fu"el]; --'
LEVELS = {"diesel": "=1+1", "electric": "O'Neil", "petrol": " 007"}


@pytest.fixture(scope="module")
def book(large_book):
    X = large_book.X[["driver_age", "power", "region", "fuel", "garage"]].astype({"power": float})
    X = X.assign(
        fuel=X.fuel.cat.rename_categories(LEVELS), scale=1 + X.index % 2 / 2, year=X.index % 3
    )
    X.loc[::9, ["power", "region"]] = np.nan
    return fsk.Portfolio(X.rename(columns={"fuel": ODD}), large_book.y, large_book.exposure)


@pytest.fixture(scope="module")
def tariff(book):
    pairs = [("driver_age", "power"), (ODD, "region"), ("power", "garage")]
    settings = {
        "fixed": "scale",
        "controls": {"year": 2},
        "bands": {"year": [1, 2]},
        "frequency": "zip",
    }
    model = fsk.Tariff(teacher="gbm", cells=90, require_pairs=pairs, random_state=0, **settings)
    return model.fit(book.X, book.y, book.exposure)


@pytest.fixture(scope="module")
def policies(book):
    """Every whole age, so every edge, with gaps and unseen levels."""
    X = book.X[:200].drop(columns="year").astype({ODD: object, "region": object})
    X["driver_age"] = np.r_[np.nan, np.arange(199) % 100]
    X.loc[::7, ODD], X.loc[::5, "region"], X.loc[::11, ODD] = "steam", "Moon", None
    return X


def prices(model, X):
    return np.column_stack([model.predict_count(X), model.predict_severity(X), model.predict(X)])


def test_the_query_gives_the_prices_in_sqlite_and_duckdb(tariff, policies, tmp_path):
    tariff.export(tmp_path / "t.sql")
    query, names = (
        (tmp_path / "t.sql").read_text(),
        ["expected_count", "expected_severity", "expected_cost"],
    )
    lite, duck = sqlite3.connect(":memory:"), duckdb.connect()
    policies.to_sql("policies", lite)
    duck.register("policies", policies)
    for result in (pd.read_sql(query, lite), duck.sql(query).df()):
        assert_allclose(result[names], prices(tariff, policies), rtol=1e-12)


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
def test_a_file_reads_back_as_the_same_tariff(tariff, policies, suffix, tmp_path):
    tariff.export(tmp_path / f"t.{suffix}")
    fsk.read_tariff(tmp_path / f"t.{suffix}").save(tmp_path / "t.fsk")
    again = fsk.load_model(tmp_path / "t.fsk")
    assert_allclose(prices(again, policies), prices(tariff, policies), rtol=1e-12)
    assert_allclose(again.predict_variance(policies), tariff.predict_variance(policies))
    assert again.n_cells_ == tariff.n_cells_
    assert_allclose(again.tables_["frequency"]["power"], tariff.tables_["frequency"]["power"])


def edited(tariff, path, sheet, **cells):
    tariff.export(path)
    workbook = openpyxl.load_workbook(path)
    for address, value in cells.items():
        workbook[sheet][address] = value
    workbook.save(path)
    return path


def test_an_edit_changes_the_price_and_rebalancing_restores_the_total(tariff, book, tmp_path):
    old = tariff.tables_["frequency"]["driver_age"].relativity.iloc[0]
    again = fsk.read_tariff(edited(tariff, tmp_path / "t.xlsx", "F driver_age", C5=old / 2))
    young_and_old = book.X[:2].assign(driver_age=[18, 60])
    assert_allclose(again.predict(young_and_old) / tariff.predict(young_and_old), [0.5, 1])
    again.rebalance(book.X, book.y, book.exposure)
    in_their_years = fitted(again).releasing(["year"]).prices(book.X, book.exposure)
    assert in_their_years.cost.sum() == pytest.approx(book.y.amount.sum())
    assert again.tables_["frequency"]["driver_age"].actual_over_expected.iloc[0] > 1.5


@pytest.mark.parametrize(
    ("sheet", "cells", "message"),
    [
        ("F driver_age", {"C6": "high"}, "Cell C6 of sheet 'F driver_age' must hold a number"),
        ("F driver_age", {"C6": -1}, "Cell C6 .* must be a positive"),
        ("F driver_age", {"B5": 10}, "Cell A6 .* leaves a hole"),
        ("F driver_age", {"A5": 10}, "Cell A5 .* must be blank"),
        ("F region", {"K5": 99}, "Cell K5 .* has no relativity"),
        ("Base rates", {"B2": None}, "Cell B2 .* is blank"),
    ],
)
def test_a_bad_edit_names_its_cell(tariff, tmp_path, sheet, cells, message):
    with pytest.raises(ValueError, match=message):
        fsk.read_tariff(edited(tariff, tmp_path / "t.xlsx", sheet, **cells))


def test_the_long_table_survives_a_spreadsheet_and_names_a_bad_line(tariff, policies, tmp_path):
    tariff.export(path := tmp_path / "t.csv")
    table = pd.read_csv(path, dtype={"level_1": str, "level_2": str})
    assert "'=1+1" in set(table.level_1) | set(table.level_2)
    table.to_csv(path, sep=";", decimal=",", index=False, encoding="utf-8-sig")
    assert_allclose(prices(fsk.read_tariff(path), policies), prices(tariff, policies))
    table.drop(3).to_csv(path, index=False)
    with pytest.raises(ValueError, match=r"Line 5, column 'from_1'.* a hole"):
        fsk.read_tariff(path)


@pytest.mark.long
def test_the_calculator_recalculates_to_the_prices(tariff, policies, tmp_path, resaved):
    tariff.export(tmp_path / "t.xlsx")
    check = fsk.verify_export(tmp_path / "t.xlsx", tariff, policies)
    assert check
    assert check.engines.rows["LibreOffice"] == 150

"""`verify_export` passes a true export, and finds a false one."""

import re
import sys
from copy import copy

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import run_python

import fs_keras as fsk

pytestmark = pytest.mark.xdist_group("verification")
X = pd.DataFrame({"age": [20, 30, 40, 50] * 60, "zone": ["a", "b", "x\n\\.\n\\q"] * 80})
COUNT = np.arange(240) % 12 + 1


@pytest.fixture(scope="module")
def tariff():
    return fsk.Tariff(teacher=None, bands={"age": [25, 45]}).fit(X, np.c_[COUNT, COUNT**2])


@pytest.mark.parametrize("name", ["t.sql", "t.csv", "t.xlsx", "t.keras"])
def test_a_true_export_passes_in_each_engine_that_is_installed(tariff, name, tmp_path):
    tariff.export(tmp_path / name)
    check = fsk.verify_export(tmp_path / name, tariff, X)
    assert check
    assert check.mismatches.empty
    assert check.engines.rows.max() > len(X)
    assert all("not installed" in note for note in check.engines.note if note)


@pytest.mark.parametrize(
    ("old", "new", "column", "value"),
    [("< 25e0", "<= 25e0", "age", 25), ("< 45e0", "< 44.999e0", "age", 45 - 45e-12)],
)
def test_the_probes_find_what_the_rows_cannot(tariff, tmp_path, old, new, column, value):
    tariff.export(path := tmp_path / "t.sql", dialect="sqlite")
    path.write_text(path.read_text().replace(old, new))
    with pytest.warns(fsk.PricingWarning, match="DOES NOT give"):
        check = fsk.verify_export(path, tariff, X)
    assert not check
    assert set(check.mismatches.index) == {("SQLite", "probe")}
    assert set(check.mismatches[column]) == {value}


def test_a_broken_query_and_a_broken_calculator_fail(tariff, tmp_path, resaved):
    tariff.export(path := tmp_path / "t.sql", dialect="sqlite")
    path.write_text(path.read_text().replace("THEN", "THAN", 1))
    with pytest.warns(fsk.PricingWarning, match="SQLite: It failed"):
        assert fsk.verify_export(path, tariff, X).largest_difference == np.inf
    tariff.export(path := tmp_path / "t.xlsx")
    workbook = openpyxl.load_workbook(path)
    workbook["Calculator"]["B6"] = "=B5*B5"
    workbook.save(path)
    with pytest.warns(fsk.PricingWarning, match="DOES NOT give"):
        differences = fsk.verify_export(path, tariff, X).engines.largest_difference
    assert differences["read_tariff"] < 1e-12 < 0.01 < differences["LibreOffice"]


@pytest.mark.parametrize("name", ["t.sql", "t.csv", "t.keras"])
def test_a_file_that_prices_what_the_model_refuses_fails(tariff, name, tmp_path):
    strict, options = (
        copy(tariff).set_params(unknown="strict"),
        {"dialect": "sqlite"} if "sql" in name else {},
    )
    strict.export(tmp_path / name, **options)
    assert fsk.verify_export(tmp_path / name, strict, X)
    tariff.export(tmp_path / name, **options)
    with pytest.warns(fsk.PricingWarning, match="DOES NOT give"):
        assert not fsk.verify_export(tmp_path / name, strict, X)


def test_a_query_without_its_guards_fails(tariff, tmp_path):
    tariff.export(path := tmp_path / "t.sql", dialect="sqlite")
    path.write_text(path.read_text().replace("THEN NULL", "THEN 1e0"))
    with pytest.warns(fsk.PricingWarning, match="DOES NOT give"):
        assert set(fsk.verify_export(path, tariff, X).mismatches.age) == {"NA", "1,5"}


def test_a_file_without_an_engine_does_not_pass(tariff, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "duckdb", None)
    tariff.export(path := tmp_path / "t.sql", dialect="duckdb")
    with pytest.warns(fsk.PricingWarning, match="(?s)NOT verified.*pip install duckdb"):
        assert not fsk.verify_export(path, tariff, X)


def test_the_command_exits_with_3_on_a_mismatch(tariff, command_line, monkeypatch):
    tariff.save("t.fsk"), X[X.zone < "x"].to_csv("policies.csv", index=False)
    command = (
        "export t.fsk --out t.sql --dialect sqlite --table rates.renewals --verify policies.csv"
    )
    status, output, _ = command_line(command)
    assert status == 0
    assert re.search("gives the model's prices.*\n  SQLite: Of 1", output)
    monkeypatch.setattr("fs_keras.export._sql._float", "{:.3f}".format)
    status, output, _ = command_line(command)
    assert status == 3
    assert "DOES NOT give" in output


EXACT = """
import sys, warnings, numpy as np, fs_keras as fsk
X = {"insured": [499_999.99, 500_000.0] * 30, "code": [100_000_001, 100_000_002, -1] * 20}
tariff = fsk.Tariff(teacher=None, bands={"insured": [5e5]}, categorical=["code"])
expected = tariff.fit(X, [1, 6, 5, 2, 3, 10] * 10).predict(X)
assert len(set(expected)) == 6
model, inputs = tariff.to_keras(), {k: np.array(x) for k, x in X.items()}
inputs["exposure"] = np.ones(60)
for outputs in (model(inputs), model.predict(inputs, verbose=0)):
    np.testing.assert_allclose(outputs["count"], expected, 1e-5)
tariff.export(sys.argv[1])
mismatches = fsk.verify_export(sys.argv[1], tariff, X).mismatches.drop("probe", level=1)
print(mismatches.groupby(level=0).insured.unique().to_dict())
"""


@pytest.mark.long
@pytest.mark.parametrize("backend", ["tensorflow", "jax"])
def test_keras_keeps_edges_and_codes_and_says_where_it_cannot(backend, tmp_path, monkeypatch):
    pytest.importorskip(backend)
    monkeypatch.setenv("KERAS_BACKEND", backend)
    done = run_python("-c", EXACT, tmp_path / "t.keras")
    assert "'insured' need more than 32 bits" in done.stderr
    assert done.stdout == "{'Keras predict': array([499999.99])}\n"


def test_policies_that_lack_a_column_are_refused_by_its_name(book, tmp_path):
    model = fsk.Tariff(teacher=None).fit(book)
    model.export(path := tmp_path / "t.csv")
    with pytest.raises(ValueError, match="driver_age"):
        fsk.verify_export(path, model, book.X.drop(columns="driver_age"))

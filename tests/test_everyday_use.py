"""A short walk through the product. `make minimum` runs it on the oldest supported libraries."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, grouped, run_python
from numpy.testing import assert_allclose

import fs_keras as fsk

COLUMNS = "--count ClaimNb --amount ClaimAmount --exposure Exposure"


@pytest.mark.parametrize("name", grouped(["glm", "gbm", "neurfs", "fused"]))
def test_fit_explain_save_and_load(model, book, tmp_path):
    model.save(tmp_path / "model.fsk")
    prices = fsk.load_model(tmp_path / "model.fsk").predict(book.X, book.exposure)
    assert prices.sum() == pytest.approx(book.y.amount.sum())
    values = fsk.explain(model, book.X[:3])
    assert_allclose(
        np.exp(values.base_values + values.values.sum(1)), model.predict(book.X[:3]), 1e-4
    )


@pytest.mark.long
def test_the_command_line_on_a_file_with_gaps(tmp_path, command_line):
    shutil.copytree(ROOT / "data", tmp_path, dirs_exist_ok=True)
    table = pd.read_csv(tmp_path / "policies.csv")
    table.loc[::9, ["Fuel", "DriverAge"]] = None
    table.to_csv(tmp_path / "policies.csv", sep=";", decimal=",", index=False)

    def run(command):
        code, _, errors = command_line(command)
        assert code == 0, errors
        return errors

    assert "--drop-invalid" in run_python("-m", "fs_keras", "fit", "--help").stdout
    assert "334 missing" in run(f"compare policies.csv {COLUMNS} --models constant,glm")
    run(f"fit policies.csv {COLUMNS} --model glm --out motor.fsk")
    run("predict motor.fsk policies.csv --out prices.csv")
    prices = pd.read_csv(tmp_path / "prices.csv")
    assert prices.expected_cost.sum() == pytest.approx(table.ClaimAmount.sum())

import csv
import io
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from helpers import ROOT, run_python
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.files.tables import _layout
from fs_keras.models.core._catalogue import MODELS

COLUMNS = "--count ClaimNb --amount ClaimAmount --exposure Exposure"


@pytest.fixture
def run(tmp_path, command_line):
    """Run a command in this process, beside the example files and a fitted motor.fsk."""
    shutil.copytree(ROOT / "data", tmp_path, dirs_exist_ok=True)
    code, out, err = command_line(f"fit policies.csv --model dglm {COLUMNS} --out motor.fsk")
    assert (code, out) == (0, "")
    assert "3,000 rows" in err
    return command_line


def test_predict_keeps_the_input_and_adds_the_librarys_prices(run, monkeypatch):
    monkeypatch.setattr(_layout, "CELLS_PER_CHUNK", 5000)
    _, out, _ = run("predict motor.fsk policies.csv")
    original = Path("policies.csv").read_text().splitlines()
    assert [line.rsplit(",", 3)[0] for line in out.splitlines()] == original
    table, prices = pd.read_csv("policies.csv"), pd.read_csv(io.StringIO(out))
    X = table.drop(columns=["PolicyID", "Exposure", "ClaimNb", "ClaimAmount"])
    model = fsk.GLM(dependent=True).fit(X, table[["ClaimNb", "ClaimAmount"]], table.Exposure)
    assert_allclose(prices.expected_cost, model.predict(X, table.Exposure), rtol=1e-9)
    assert_allclose(prices.expected_count * prices.expected_severity, prices.expected_cost)

    run("predict motor.fsk policies.csv --out prices.parquet")
    pd.read_parquet("prices.parquet").iloc[:, :-3].to_parquet("again.parquet")
    run("predict motor.fsk again.parquet --out prices.tsv")
    assert_allclose(pd.read_csv("prices.tsv", sep="\t").expected_cost, prices.expected_cost)


def test_predict_reads_columns_with_their_fitted_types(run):
    Path("codes.csv").write_text("Zone,N\n" + "01,1\n02,0\n02,1\n10,2\n" * 10)
    Path("new.csv").write_text("zone\n10\n1\n")
    run("fit codes.csv --model glm --count N --out codes.fsk")
    assert_allclose(
        pd.read_csv(io.StringIO(run("predict codes.fsk new.csv")[1])).expected_count, [2, 1], 1e-6
    )


def test_formulas_stay_text_and_negative_numbers_stay_numbers(run):
    notes = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "-12.5", "a\rb"]
    pd.read_csv("renewals.csv")[:6].assign(**{"=Note": notes}).to_csv(
        "noted.csv", index=False, quoting=csv.QUOTE_ALL
    )
    run("predict motor.fsk noted.csv --out prices.csv")
    written = pd.read_csv("prices.csv")["'=Note"].tolist()
    assert written == ["'=1+1", "'+cmd", "'-2+3", "'@SUM(A1)", "-12.5", "a\rb"]


def test_relativities_multiply_to_the_price(run):
    table = pd.read_csv(io.StringIO(run("explain motor.fsk renewals.csv")[1]))
    prices = pd.read_csv(io.StringIO(run("predict motor.fsk renewals.csv")[1]))
    assert_allclose(
        table.typical * table.filter(like="relativity_").prod(axis=1), prices.expected_cost, 1e-6
    )


def test_options_choose_features_and_parameters(run):
    options = (
        "--exclude fuel,garage --categorical VehicleAge --set frequency=zip --set balance=false"
    )
    run(f"fit policies.csv --model glm {COLUMNS} {options} --out other.fsk")
    model = fsk.load_model("other.fsk")
    assert (model.frequency, model.balance) == ("zip", False)
    assert not {"Fuel", "Garage", "PolicyID"} & set(model.feature_names_in_)
    assert ("frequency", "VehicleAge[3]") in model.coefficients_.index


def test_compare_prints_a_leaderboard_and_writes_files(run):
    code, out, _ = run(
        f"compare policies.csv {COLUMNS} --models constant,glm --folds 2 --no-report --out r"
    )
    assert code == 0
    assert "2-fold cross-validation" in " ".join(out.split())
    assert sorted(path.name for path in Path("r").iterdir()) == ["leaderboard.csv", "results.json"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("compare nowhere", "neither a file nor a built-in"),
        ("compare --models glm,gmb", "'gmb'"),
        ("compare policies.csv", "--count"),
        ("fit policies.csv --count ClaimNb --out policies.csv", "would overwrite"),
        ("fit policies.csv --count ClaimNb --out no/m.fsk", "folder does not exist"),
        ("fit policies.csv --count ClaimNb --set depth=3 --out m.fsk", "no parameter 'depth'"),
        ("predict policies.csv renewals.csv", "not an fs_keras model"),
        ("predict motor.fsk claims.csv", "'DriverAge' is not in 'claims.csv'"),
        ("predict motor.fsk gone.csv", "No such file or directory: 'gone.csv'"),
        ("predict motor.fsk renewals.csv --out p.xls", "formats are"),
    ],
)
def test_a_users_error_is_one_message_and_writes_nothing(run, command, message):
    before = sorted(Path().iterdir())
    code, out, _ = run(command)
    assert code.startswith("Error: ")
    assert message in code
    assert (out, sorted(Path().iterdir())) == ("", before)


def test_a_late_bad_line_leaves_the_earlier_output_whole(run, monkeypatch):
    monkeypatch.setattr(_layout, "CELLS_PER_CHUNK", 100)
    Path("prices.csv").write_text("earlier")
    with open("renewals.csv", "a") as file:
        file.write("P9,old,1,80,50,East,petrol,True,1\n")
    assert "'old' in 1 row (52)" in run("predict motor.fsk renewals.csv --out prices.csv")[0]
    assert Path("prices.csv").read_text() == "earlier"


def test_a_closed_pipe_ends_quietly(run):
    command = [sys.executable, "-m", "fs_keras", "predict", "motor.fsk", "policies.csv"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""


def test_help_and_a_glm_never_import_keras():
    script = """
import sys, fs_keras as fsk
from fs_keras.cli._commands import app
app(["--help"], standalone_mode=False)
assert "pandas" not in sys.modules
book = fsk.datasets.simulate_motor(1000)
fsk.GLM().fit(book.X, book.y).predict(book.X), fsk.NeurFS()
assert not {"keras", "tensorflow"} & set(sys.modules)
"""
    assert "compare" in run_python("-c", script).stdout


def test_the_help_lists_every_model():
    for command in ("compare", "fit"):
        text = run_python("-m", "fs_keras", command, "--help", env={"COLUMNS": "300"}).stdout
        assert ", ".join(MODELS) in text


def test_a_tariff_goes_from_a_file_to_a_workbook_and_prices_from_it(run):
    settings = "--set teacher=glm --set monotone=BonusMalus:1"
    run(f"fit policies.csv {COLUMNS} --model tariff {settings} --out t.fsk")
    assert fsk.load_model("t.fsk").monotone == {"BonusMalus": 1}
    assert "[-inf, " in run("show t.fsk")[1]
    assert "gamma" in run("show motor.fsk")[1]
    assert "--model tariff" in run("export motor.fsk --out t.xlsx")[0]
    run("export t.fsk --out t.xlsx")
    model, workbook = (
        pd.read_csv(io.StringIO(run(f"predict t.{s} renewals.csv")[1])) for s in ("fsk", "xlsx")
    )
    assert_allclose(workbook.expected_cost, model.expected_cost)


@pytest.mark.filterwarnings("default::UserWarning")
@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("fit b.csv --count N --model glm --set limit=5 --out x.fsk", "needs --set tail=pareto"),
        (
            "compare b.csv --count N --models glm --folds 3 --test-size 0.1",
            "--folds or --test-size",
        ),
        ("compare b.csv --count N --models sparse --set folds=1", "--set folds must be"),
        ("compare b.csv --count N --models glm --set trials=9 --no-report", "--set trials has no"),
        (
            "fit b.csv --count N --exposure-unit mnths --out x.fsk",
            "--exposure-unit must be 'months'",
        ),
        ("predict m.fsk new.csv", "('tail=1') in 1 row (2). They get the factor's training"),
        ("predict m.fsk new.csv", "To refuse such rows, add --strict."),
        ("explain m.fsk new.csv --background b.csv --strict", "Error: Column 'Area' has levels"),
    ],
)
def test_messages_name_flags_and_leave_the_users_text_alone(command_line, command, expected):
    pd.DataFrame({"Area": ["a", "b"] * 60, "N": [0, 1, 1] * 40}).to_csv("b.csv", index=False)
    Path("new.csv").write_text("Area\ntail=1\n")
    command_line("fit b.csv --count N --model glm --out m.fsk")
    assert expected in " ".join(" ".join(map(str, command_line(command))).split())


def test_repeated_settings_of_one_dict_add_up(command_line):
    pd.DataFrame({"a": [1, 2] * 60, "b": [1, 2, 3] * 40, "N": [0, 1, 1] * 40}).to_csv("b.csv")
    command_line(
        "fit b.csv --count N --model glm --set monotone=a:1 --set monotone=b:1 --out m.fsk"
    )
    assert fsk.load_model("m.fsk").monotone == {"a": 1, "b": 1}

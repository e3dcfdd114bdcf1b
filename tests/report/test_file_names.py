"""What is handed to other people names input files, but never the folders that held them."""

import shutil
import zipfile

import pandas as pd
import pytest
from helpers import ROOT

import fs_keras as fsk
from fs_keras.comparison._file_names import without_folders

pytestmark = [
    pytest.mark.xdist_group("file names"),
    pytest.mark.filterwarnings("ignore::fs_keras.PricingWarning"),
]
FOLDER = "O'Neil private"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / FOLDER


@pytest.fixture(scope="module")
def extract(folder):
    """A book whose notes name its policy file, its claim file and its file of impossible rows."""
    shutil.copytree(ROOT / "data", folder)
    policies = pd.read_csv(folder / "policies.csv").drop(columns="ClaimAmount").assign(Premium=99)
    policies.loc[0, "Exposure"] = -1
    (folder / "policies.csv").write_text("An extract\n\n" + policies.to_csv(index=False))
    claims = pd.read_csv(folder / "claims.csv")
    pd.concat([claims, claims[:1].assign(PolicyID="nobody")]).to_csv(
        folder / "claims.csv", index=False
    )
    book = fsk.read_portfolio(
        folder / "policies.csv",
        claims=folder / "claims.csv",
        drop_invalid=folder / "invalid.csv",
        **{"id": "PolicyID", "count": "ClaimNb", "amount": "Paid", "exposure": "Exposure"},
        premium="Premium",
        features=["DriverAge", "Fuel"],
    )
    for name in ("policies.csv", "claims.csv", "invalid.csv"):
        assert f"'{folder / name}'" in " ".join(book.notes)
    return book


@pytest.fixture(scope="module")
def tariff(extract):
    return fsk.Tariff(teacher=None).fit(extract)


def contents(path):
    if not zipfile.is_zipfile(path):
        return path.read_bytes()
    with zipfile.ZipFile(path) as archive:
        return b"".join(map(archive.read, archive.namelist()))


def test_a_review_and_a_comparison_name_no_folder(extract, tariff, tmp_path):
    results = fsk.review(tariff, extract), fsk.compare({"flat": fsk.Constant()}, extract)
    for number, result in enumerate(results):
        result.save(out := tmp_path / str(number))
        assert "private" not in repr(result)
        assert [file.name for file in out.iterdir() if b"private" in contents(file)] == []
        for name in ("policies.csv", "claims.csv", "invalid.csv"):
            assert f"&#39;{name}&#39;" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("suffix", ["xlsx", "csv", "sql", "keras"])
def test_an_export_names_no_folder(tariff, folder, suffix):
    tariff.export(path := folder / f"tariff.{suffix}")
    assert b"private" not in contents(path)


def test_the_check_of_an_export_names_no_folder(extract, tariff, folder):
    tariff.export(path := folder / "checked.csv")
    check = fsk.verify_export(path, tariff, extract)
    assert repr(check).startswith("'checked.csv' gives")
    assert check.path == str(path)


@pytest.mark.parametrize(
    ("note", "shown"),
    [
        (r"Column 'x/y' of 'C:\My files\a.csv' has 'n/a'.", "Column 'x/y' of 'a.csv' has 'n/a'."),
        ("'../x/b and c.csv' is not UTF-8.", "'b and c.csv' is not UTF-8."),
        ("The dates '1/2/2024', 'x/other.csv' stay.", "The dates '1/2/2024', 'x/other.csv' stay."),
    ],
)
def test_only_the_files_lose_their_folders(note, shown):
    assert without_folders(["Read from a.csv and b and c.csv.", note])[1] == shown

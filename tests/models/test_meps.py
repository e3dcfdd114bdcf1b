import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from helpers import fit, quick_model

import fs_keras as fsk


def test_an_official_file_is_read_with_its_codes(tmp_path):
    raw = {
        "OPTOTV08": [2, 0, 1, 0],
        "OPTEXP08": [350, 0, 80, 40],
        "AGE08X": [30, 64, 70, 45],
        "SEX": [2, 1, 1, 1],
        "MARRY08X": [1, -9, 1, 1],
        "FAMINC08": [-8, 0, 1, 1],
        "INDCAT31": [-1, -9, 3, 3],
        "MSA08": [1, 0, 1, 1],
        "UNINS08": [2, 1, 1, 1],
    }
    others = "RACEX EDUCYR REGION08 ANYLIM08 ADSMOK42 HIBPDX CHDDX STRKDX EMPHDX CANCERDX DIABDX"
    table = pd.DataFrame(raw).assign(
        **dict.fromkeys(others.split(), 2), ARTHDX=1, ASTHDX=[1, -1, 2, 2]
    )
    pyreadstat.write_xport(table.astype(float), str(tmp_path / "made.xpt"), file_format_version=5)
    with zipfile.ZipFile(tmp_path / "h121ssp.zip", "w") as archive:
        archive.write(tmp_path / "made.xpt", "H121.SSP")

    book = fsk.datasets.load_meps_official(tmp_path, years=[2008])
    assert book.y.to_numpy().tolist() == [[2, 350], [0, 0]]
    assert book.X.shape[1] == 13
    columns = ["female", "married", "income", "industry", "msa", "uninsured", "chronic"]
    expected = [[1, 1, -8, -1, 1, 0, 2], [0, np.nan, 0, np.nan, 0, 1, 1]]
    np.testing.assert_array_equal(book.X[columns].astype(float), expected)
    assert "less 1 whose" in book.notes[1]


@pytest.mark.real_data
@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "data"),
    [
        ("dglm", "meps2004"),
        ("dglm", "lgpif"),
        ("neurfs", "lgpif"),
        ("sparse", "meps2004"),
        ("shared-trunk", "lgpif"),
    ],
)
def test_hundreds_of_claims_a_policy_give_finite_balanced_prices(name, data):
    train, test = getattr(fsk.datasets, f"load_{data}")().split()
    model = fit(quick_model(name), train)
    assert model.predict(train.X).sum() == pytest.approx(train.y.amount.sum())
    # The fund's test year cost over twice a usual year, so the training mean is the yardstick.
    assert 0.5 < model.predict(test.X).mean() / train.y.amount.mean() < 2
    assert np.isfinite(model.predict_variance(test.X)).all()


def test_an_exploding_dependent_model_says_why():
    rng = np.random.default_rng(0)
    count = np.append(rng.poisson(30, 300), rng.poisson(1, 300))
    y = np.column_stack([count, count * np.exp(0.8 * count) * rng.gamma(5, 0.2, 600)])
    with pytest.raises(ValueError, match=r"cannot price this portfolio.*dependent=False"):
        fsk.Constant(dependent=True).fit(np.zeros((600, 1)), y)

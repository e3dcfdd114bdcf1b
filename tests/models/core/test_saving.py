import hashlib
import json
import re
import shutil
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fit, fitted, run_python
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras.models.saving import _model_file

RELEASED = ROOT / "tests" / "saved_models"
FORMATS = sorted(RELEASED.glob("format_*"))


@pytest.fixture
def saved(book, tmp_path):
    fitted("glm", book).save(tmp_path / "model.fsk")
    return tmp_path / "model.fsk"


def rewrite(path, change, change_numbers=bytes, sign=True):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        text = change(members["model.json"].decode()).encode()
        numbers = change_numbers(members["arrays.bin"])
        archive.writestr("model.json", text)
        archive.writestr("arrays.bin", numbers)
        digest = hashlib.sha256(text + numbers).hexdigest() if sign else members["sha256"]
        archive.writestr("sha256", digest)


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    """A folder with each format's prices and variances, all from one new process."""
    script = """
import sys, pathlib, pandas as pd, fs_keras as fsk
out, *folders = map(pathlib.Path, sys.argv[1:])
loaded = [{path.stem: fsk.load_model(path) for path in folder.glob("*.fsk")} for folder in folders]
assert "keras" not in sys.modules
for folder, models in zip(folders, loaded):
    X = pd.read_csv(folder / "policies.csv")
    second = {n: getattr(m, "predict_variance", m.predict_count) for n, m in models.items()}
    moments = {name: [*m.predict(X), *second[name](X)] for name, m in models.items()}
    pd.DataFrame(moments).to_csv(out / f"{folder.name}.csv")
"""
    run_python("-c", script, out := tmp_path_factory.mktemp("moments"), *FORMATS)
    return out


@pytest.mark.xdist_group("formats")
@pytest.mark.parametrize("folder", FORMATS, ids=lambda path: path.name)
def test_files_of_every_format_load_in_a_new_process(folder, moments):
    expected = pd.read_csv(folder / "expected.csv")
    found = pd.read_csv(moments / f"{folder.name}.csv")
    assert_allclose(found[expected.columns], expected, rtol=1e-5)


def test_every_kind_of_model_has_a_file_of_the_current_format(name):
    assert (RELEASED / f"format_{_model_file.FORMAT_VERSION}" / f"{name}.fsk").is_file()


def test_the_file_does_not_grow_with_the_training_rows(saved, large_book, tmp_path):
    fit(fsk.GLM(), large_book).save(tmp_path / "large.fsk")
    assert (tmp_path / "large.fsk").stat().st_size == pytest.approx(saved.stat().st_size, rel=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda text: text.replace('"format_version": 3', '"format_version": 99'),
            "newer fs_keras",
        ),
        (lambda text: text.replace('"Linear"', '"os.system"'), "unknown class 'os.system'"),
        (lambda text: text.replace('"<f8"', '"O"'), "damaged"),
        (lambda text: text.replace('"_components"', '"predict"'), "damaged"),
        (lambda text: text.replace('"levels": [', '"levels": ["new", '), "levels do not match"),
        (lambda text: re.sub(r'"shift": [^,]+', '"shift": "1"', text), "wrong type"),
        (lambda text: re.sub(r'"start": \d+', '"start": 0', text), "overlap"),
        (lambda text: text.replace('"Poisson"', '"Flat"'), "wrong type"),
        (lambda text: json.dumps([1]), "not an fs_keras model"),
    ],
)
def test_foreign_content_is_refused(saved, change, message):
    rewrite(saved, change)
    with pytest.raises(ValueError, match=message):
        fsk.load_model(saved)


def test_any_edit_breaks_the_digest(saved):
    rewrite(saved, lambda text: text.replace("diesel", "Diesel"), sign=False)
    with pytest.raises(ValueError, match="changed since it was saved"):
        fsk.load_model(saved)


@pytest.mark.parametrize(
    "array", ["left_children", "right_children", "split_indices", "categories_nodes"]
)
def test_a_wild_index_in_a_tree_never_reaches_xgboost(tmp_path, array):
    def flip(numbers):
        edited = bytearray(numbers)
        start = re.search(array.encode() + rb"\[\$l#L\0{7}[^\0]", numbers).end()
        edited[start + 1] ^= 0x40
        return bytes(edited)

    shutil.copy(RELEASED / "format_1/gbm.fsk", path := tmp_path / "model.fsk")
    rewrite(path, str, flip)
    with pytest.raises(ValueError, match="is not a tree"):
        fsk.load_model(path)


def test_a_small_file_cannot_ask_for_much_memory(saved):
    with (
        zipfile.ZipFile(saved, "a", zipfile.ZIP_DEFLATED) as archive,
        pytest.warns(match="Duplicate"),
    ):
        archive.writestr("model.json", "[" + "[]," * 5_000_000 + "[]]")
    with pytest.raises(ValueError, match="unpacks far too large"):
        fsk.load_model(saved)
    shutil.copy(RELEASED / "format_1/neurfs.fsk", saved)
    rewrite(saved, lambda text: text.replace(r"\"hidden\": [3]", r"\"hidden\": [30000000]"))
    with pytest.raises(ValueError, match="do not match"):
        fsk.load_model(saved)


def test_a_network_cannot_name_objects_for_keras_to_make(tmp_path):
    path = tmp_path / "model.fsk"
    path.write_bytes((RELEASED / "format_1/neurfs.fsk").read_bytes())
    rewrite(path, lambda text: text.replace(r"\"elu\"", r"{\"module\": \"os\"}"))
    with pytest.raises(ValueError, match="not a call of a model builder"):
        fsk.load_model(path)


def test_truncated_and_oversized_files_are_refused(saved, monkeypatch):
    content = saved.read_bytes()
    with monkeypatch.context() as patch:
        patch.setitem(_model_file._LARGEST, "arrays.bin", 10)
        with pytest.raises(ValueError, match="too large"):
            fsk.load_model(saved)
    for length in np.linspace(0, len(content) - 1, 12).astype(int):
        saved.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            fsk.load_model(saved)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_an_interrupted_save_leaves_the_earlier_file(saved, book, monkeypatch, failure):
    def fail(*_):
        raise failure

    before = saved.read_bytes()
    monkeypatch.setattr(zipfile.ZipFile, "writestr", fail)
    with pytest.raises(failure):
        fitted("constant", book).save(saved)
    assert [path.read_bytes() for path in saved.parent.iterdir()] == [before]

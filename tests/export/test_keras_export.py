"""A model given to Keras, TensorFlow or ONNX gives the estimator's prices."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, fitted, run_python, shallow_model
from numpy.testing import assert_allclose

import fs_keras as fsk

pytestmark = pytest.mark.filterwarnings("ignore:Column")
SAVED = ROOT / "tests" / "saved_models"
NAMES = ["count", "severity", "cost"]


def as_inputs(X, **volume):
    def column(values):
        is_text = not (pd.api.types.is_numeric_dtype(values) or pd.api.types.is_bool_dtype(values))
        return (
            values.astype(object).fillna("").to_numpy(object) if is_text else values.to_numpy(float)
        )

    return {name: column(values) for name, values in X.assign(**volume).items()}


def untidy(X):
    X = X[:40].astype({"region": object, "power": float})
    X.loc[::3, "region"], X.loc[::7, "region"], X.loc[::4, "power"] = "Moon", None, np.nan
    X.loc[1, "driver_age"] = 120
    return (
        X.assign(fuel=X.fuel.astype(object).mask(X.index % 2 == 0, "steam")) if "fuel" in X else X
    )


def prices(model, X, years):
    return [
        model.predict_count(X, years),
        model.predict_severity(X, years),
        model.predict(X, years),
    ]


def assert_same_prices(model, X):
    years = np.linspace(0.1, 2, len(X))
    outputs = model.to_keras()(as_inputs(X, exposure=years))
    assert_allclose([outputs[name] for name in NAMES], prices(model, X, years), rtol=1e-4)


def test_every_model_without_trees_becomes_a_keras_model(name, model, book):
    if name in ("gbm", "blend"):
        with pytest.raises(ValueError, match="holds trees"):
            model.to_keras()
    else:
        assert_same_prices(model, untidy(book.X))


@pytest.mark.parametrize("kind", ["count-network", "panel", "negative-binomial", "binomial"])
def test_so_does_each_variant_from_an_old_file(kind, book):
    model = fsk.load_model(SAVED / "format_1" / f"{kind}.fsk")
    assert_same_prices(model, untidy(book.X[list(model.feature_names_in_)]))


@pytest.mark.parametrize("frequency", ["negative_binomial", "binomial"])
def test_gamma_fixed_relativities_and_codes_cross_too(book, frequency):
    X = book.X.assign(
        scale=1 + book.X.index % 2, code=(book.X.index % 3 + 2**25).where(book.X.index % 5 > 0)
    )
    settings = {
        "fixed": "scale",
        "controls": {"colour": "red"},
        "categorical": ["code"],
        "trials": 40,
    }
    model = fsk.GLM(frequency=frequency, dependent=True, **settings).fit(X, book.y, book.exposure)
    assert_same_prices(model, untidy(X.drop(columns="colour")))


@pytest.mark.xdist_group("neurfs")
def test_each_part_can_be_trained_further(book):
    model, claims = fitted("neurfs", book), book.take(book.y["count"] > 0)
    count = claims.y["count"].to_numpy(float)
    severity = model.to_keras("severity")(as_inputs(claims.X, count=count))
    assert_allclose(np.exp(severity[:, 0]), model.predict_severity(claims.X, count=count), 1e-4)
    frequency, inputs = model.to_keras("frequency"), as_inputs(book.X, exposure=book.exposure)
    log_rate, logit = np.transpose(frequency(inputs))
    assert_allclose(
        np.exp(log_rate) / (1 + np.exp(logit)), model.predict_count(book.X, book.exposure), 1e-4
    )
    losses = frequency.fit(inputs, book.y["count"].to_numpy(), 2000, 4, verbose=0).history["loss"]
    assert losses[-1] < losses[0]


LOAD = """
import json, sys, numpy as np
def check(outputs):
    np.testing.assert_allclose([outputs[n] for n in ("count", "severity", "cost")], expected, 1e-4)
    assert "fs_keras" not in sys.modules
for folder in sys.argv[2:]:
    expected, X = np.load(folder + "/expected.npy"), json.load(open(folder + "/X.json"))
    X = {k: np.array(v, object if isinstance(v[0], str) else float) for k, v in X.items()}
    exec(sys.argv[1])
"""
IN_KERAS = """
import keras, tensorflow as tf
check(keras.saving.load_model(folder + "/m.keras", safe_mode=True).predict(X, verbose=0))
loaded = tf.saved_model.load(folder + "/served")
served = loaded.serve
check(served({k: tf.constant(X[k], s.dtype) for k, s in served.input_signature[0].items()}))
"""
IN_ONNX = """
import onnxruntime
session = onnxruntime.InferenceSession(folder + "/m.onnx")
for name, levels in json.loads(session.get_modelmeta().custom_metadata_map["levels"]).items():
    codes = {level: code for code, level in enumerate(levels)}
    X[name] = np.array([codes.get(value or "(missing)", -1) for value in X[name]])
types = {"tensor(float)": "float32", "tensor(double)": "float64", "tensor(int64)": "int64"}
feed = {node.name: X[node.name].astype(types[node.type]) for node in session.get_inputs()}
check(dict(zip([node.name for node in session.get_outputs()], session.run(None, feed))))
"""


@pytest.mark.long
def test_files_give_the_prices_in_a_process_without_this_package(book, tmp_path):
    X = book.X[["driver_age", "power", "region"]].assign(
        power=book.X.power.mask(book.X.index % 9 == 0), colour=book.X.colour.astype(str) + "\né"
    )
    X, new = (table.rename(columns={"region": "Région / zone"}) for table in (X, untidy(X)))
    inputs = {k: v.tolist() for k, v in as_inputs(new, exposure=0.5).items()}
    models = {}
    for kind in ("cann", "fused"):  # a tariff's networks are run in test_every_format.py
        (folder := tmp_path / kind).mkdir()
        models[folder] = model = shallow_model(kind).fit(X, book.y, book.exposure)
        np.save(folder / "expected.npy", prices(model, new, 0.5))
        (folder / "X.json").write_text(json.dumps(inputs))
        for name in ("m.keras", "served"):
            model.export(folder / name)
    assert "Traceback" not in run_python("-c", LOAD, IN_KERAS, *models).stderr
    pytest.importorskip("tf2onnx")
    for folder, model in models.items():
        model.export(folder / "m.onnx")
    assert run_python("-c", LOAD, IN_ONNX, *models).stderr == ""


def test_a_misleading_name_or_a_full_folder_is_pointed_out(book, tmp_path):
    with pytest.warns(UserWarning, match="use `export`"):
        fitted("glm", book).save(tmp_path / "x.keras")
    assert isinstance(fsk.load_model(tmp_path / "x.keras"), fsk.GLM)
    with pytest.raises(FileExistsError, match="something else"):
        fitted("glm", book).export(tmp_path)

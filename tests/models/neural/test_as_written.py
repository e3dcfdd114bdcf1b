"""An estimator trains the network, the weights and the callbacks that the user gave."""

import pickle
import warnings
from importlib.util import find_spec

import keras
import numpy as np
import pandas as pd
import pytest
from keras import callbacks as kc
from keras.layers import Add, Dense
from numpy.testing import assert_allclose

import fs_keras as fsk
from fs_keras import nn
from fs_keras.nn import _tracing

rng = np.random.default_rng(0)
X = np.tile([[-1.0], [1.0]], (500, 1))
COUNT = rng.poisson(0.5, 1000)
Y = np.c_[COUNT, rng.gamma(2 * COUNT, 100)]
STILL = {"epochs": 1, "learning_rate": 1e-7, "random_state": 0}


def slope(model):
    return np.diff(np.log(model.predict_count(X[:2])))[0] / 2


def loaded(x):
    output = (layer := Dense(1))(x)
    layer.set_weights([np.full((1, 1), 0.5), np.full(1, -9.0)])
    return output


def frozen_kernel(x):
    output = (layer := Dense(1, kernel_initializer=keras.initializers.Constant(0.5)))(x)
    layer.kernel.trainable = False
    return output


def frozen_skip(x):
    start = keras.initializers.Constant(0.5)
    return Add()([Dense(1, kernel_initializer=start, trainable=False)(x), Dense(1)(x)])


@pytest.mark.parametrize("network", [loaded, frozen_skip, frozen_kernel])
def test_stated_weights_are_kept(network):
    settings = (
        STILL | {"learning_rate": 0.05, "patience": None} if network is frozen_kernel else STILL
    )
    model = fsk.KerasModel(network, **settings).fit(X, COUNT)
    assert slope(model) == pytest.approx(0.5, abs=1e-3)
    assert model.history_["frequency"].validation_loss[0] < 1.2  # and not off by exp(-9)


def test_a_part_for_further_training_keeps_its_frozen_layer():
    part = fsk.KerasModel(frozen_skip, **STILL).fit(X, COUNT).to_keras("frequency")
    assert 0.5 in [weight.numpy().ravel()[0] for weight in part.non_trainable_weights]


def test_a_warm_start_keeps_the_earlier_range_and_can_freeze_a_layer():
    def network(x, trainable=True):
        return Dense(1)(Dense(3, trainable=trainable)(x))

    ages = np.arange(1000)[:, None] / 500
    model = fsk.KerasModel(network, epochs=5, random_state=0).fit(
        ages, COUNT * (1 + ages[:, 0] // 1)
    )
    before = model.predict(ages[50::300])
    model.set_params(network=lambda x: network(x, False), warm_start=True, **STILL)
    after = model.fit(ages[500:], COUNT[500:]).predict(ages[50::300])
    assert np.ptp(np.log(after / before)) < 1e-3 < np.log(before[1] / before[0])
    with pytest.raises(ValueError, match="another `scaling`"):
        model.set_params(scaling="minmax").fit(ages, COUNT)


def test_a_constraint_holds_even_if_no_epoch_is_kept():
    def network(x):
        start = keras.initializers.Constant(-1.0)
        return Dense(1, kernel_initializer=start, kernel_constraint="non_neg")(x)

    assert slope(fsk.KerasModel(network, epochs=0).fit(X, COUNT)) == 0


def test_an_edit_reaches_the_next_fit_and_not_the_last():
    class Scale(keras.layers.Layer):
        def __init__(self, by):
            super().__init__()
            self.by = by

        def call(self, x):
            return x * self.by

    def network(x):
        return Scale(by)(x)

    models = []
    for by in (0.1, 0.9):  # noqa: B007
        models.append(fsk.KerasModel(network, **STILL).fit(X, COUNT))
    assert_allclose([*map(slope, models)], [0.1, 0.9], 1e-4)
    assert slope(pickle.loads(pickle.dumps(models[0]))) == pytest.approx(0.1, 1e-4)
    with pytest.raises(ValueError, match="now builds another network"):
        models[0].to_keras()


def test_a_change_in_the_private_parts_of_keras_is_survived(monkeypatch):
    monkeypatch.setattr(_tracing, "source", lambda tensor, find=_tracing.source: find(object()))
    network = lambda x: Dense(1, kernel_initializer="ones", use_bias=False)(x)  # noqa: E731
    assert slope(fsk.KerasModel(network, **STILL).fit(X, COUNT)) == pytest.approx(1, 1e-4)


@pytest.mark.parametrize("frequency", ["epoch", 2])
def test_one_checkpoint_keeps_every_network(frequency, tmp_path):
    best = frequency == "epoch"
    saver = kc.ModelCheckpoint(tmp_path / "m.keras", save_best_only=best, save_freq=frequency)
    with pytest.warns(fsk.SettingWarning, match="m-severity.keras"):
        fsk.KerasModel(loaded, callbacks=[saver], **STILL).fit(X, Y)
    kept = {path.name: keras.saving.load_model(path).name for path in tmp_path.iterdir()}
    assert kept == {"m.keras": "own_frequency", "m-severity.keras": "own_severity"}


def test_early_stopping_is_the_users_and_starts_afresh_for_each_network():
    settings = STILL | {"epochs": 30, "callbacks": [kc.EarlyStopping(patience=14, min_delta=1e-3)]}
    model = fsk.KerasModel(loaded, **settings).fit(X, Y)
    assert [len(history) - 1 for history in model.history_.values()] == [15, 15]
    with pytest.warns(fsk.SettingWarning, match="patience=2 stops training before"):
        model.set_params(patience=2).fit(X, COUNT)


@pytest.mark.parametrize("kind", ["neurfs", "credibility_transformer"])
@pytest.mark.long
def test_a_warm_start_carries_each_level_over(kind, tmp_path):
    def year(zones, towns):
        rng = np.random.default_rng(0)
        columns = {"zone": zones, "town": towns, "age": np.arange(20, 70)}
        frame = pd.DataFrame({name: rng.choice(xs, 2000) for name, xs in columns.items()})
        return frame, rng.poisson(np.where(frame.zone == "c", 2, 0.5) * 40 / frame.age)

    towns = [f"t{n}" for n in range(50)]
    (old, count), (new, later) = year([*"bcd"], towns[5:]), year([*"acd"], towns[:48])
    model = fsk.NeurFS(hidden=(6,)) if kind == "neurfs" else fsk.KerasModel(kind)
    model.set_params(epochs=4, random_state=0).fit(old, count).save(tmp_path / "old.fsk")
    again = (
        fsk.load_model(tmp_path / "old.fsk").set_params(warm_start=True, epochs=0).fit(new, later)
    )
    common = new[(new.zone != "a") & new.town.isin(towns[5:])]
    assert np.ptp(np.log(model.predict(common))) > 1
    assert np.ptp(np.log(again.predict(common) / model.predict(common))) < 1e-4
    with pytest.raises(ValueError, match="differ in 'age'"):
        again.fit(new.drop(columns="age"), later)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Column")
@pytest.mark.parametrize(
    "name", ["local_glm_net", "credibility_transformer", "pairwise_interaction_net"]
)
@pytest.mark.long
def test_a_published_network_is_saved_explained_and_exported(name, book, tmp_path):
    frame = book.X[["power", "fuel", "driver_age"]].assign(
        power=book.X.power.mask(book.X.index % 9 == 0)
    )
    model = fsk.KerasModel(getattr(nn, name), epochs=2, patience=None, random_state=0)
    model.fit(frame, book.y["count"], book.exposure).save(tmp_path / "m.fsk")
    prices = model.predict(frame)
    assert np.ptp(prices) > 0
    assert_allclose(fsk.load_model(tmp_path / "m.fsk").predict(frame), prices, 1e-6)
    values = fsk.explain(model, frame[:3], background=frame[:10])
    assert_allclose(np.exp(values.base_values + values.values.sum(axis=1)), prices[:3], 1e-4)
    is_onnx = name == "credibility_transformer" and find_spec("tf2onnx")  # for its GELU
    model.export(path := tmp_path / ("m.onnx" if is_onnx else "m.keras"))
    assert fsk.verify_export(path, model, frame[:50])
    if name == "local_glm_net":
        beta, encoder = model.layer_output(frame, "coefficients"), fsk.Encoder().fit(frame)
        assert list(beta)[::5] == ["power", "power[(missing)]"]
        terms = beta * np.asarray(nn.FeatureEncoding(encoder.features_)(encoder.transform(frame)))
        assert np.ptp(np.log(prices) - terms.sum(axis=1)) < 1e-5


def test_the_outlier_cap_can_be_lifted_and_the_layers_values_are_reported():
    y = Y.astype(float)
    y[np.flatnonzero((COUNT == 1) & (X[:, 0] > 0))[0], 1] = 1e6
    settings = {"validation_fraction": 0, "epochs": 30, "learning_rate": 0.03, "random_state": 0}
    ratios = []
    for cap in (10, None):
        model = fsk.KerasModel(lambda x: Dense(1)(x), outlier_cap=cap, **settings).fit(X, y)
        ratios.append(np.divide(*model.predict_severity(X[1::-1])))
    means = [np.sum(y[side, 1]) / np.sum(y[side, 0]) for side in (X[:, 0] > 0, X[:, 0] < 0)]
    assert ratios[0] < 1.5 < means[0] / means[1] / 2 < ratios[1]
    last = model.history_["severity"].dispersion.iloc[-1]
    assert model.learned_parameters_ == pytest.approx({"dispersion": last})


@pytest.mark.parametrize("gathers", [True, False])
def test_the_outlier_cap_warns_where_it_moves_cost_between_segments(gathers):
    rng = np.random.default_rng(0)
    segment = rng.integers(2, size=6000)
    is_large = (rng.random(6000) < 0.02) & (segment | (not gathers) > 0)
    y = np.c_[np.ones(6000), rng.gamma(4, 250, 6000) * np.where(is_large, 50, 1)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        fsk.KerasModel(lambda x: Dense(1)(x), epochs=1).fit({"cover": segment}, y)
    assert sum("gather in one segment of 'cover'" in str(w.message) for w in caught) == gathers


def test_a_dispersion_in_other_units_has_another_name():
    model = fsk.KerasModel(lambda x: Dense(1)(x), severity="normal", epochs=1).fit(X, Y)
    assert list(model.learned_parameters_) == ["scaled_dispersion"]

"""A Keras user's way in: the encoder, a network of one's own, callbacks and validation rows."""

import pickle

import keras
import numpy as np
import pandas as pd
import pytest
from helpers import each_kind_of_model, fit, fitted, quick_model, shallow_model
from keras.layers import Dense
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone

import fs_keras as fsk
from fs_keras import nn
from fs_keras.models.core._base import fitted as view
from fs_keras.models.neural._keras_model import Layers
from fs_keras.models.neural._network import Network
from fs_keras.models.neural._neural import NeuralModel


@pytest.mark.xdist_group("neurfs")
def test_the_encoder_gives_what_an_estimator_trains_on(book):
    model, encoder = view(fitted("neurfs", book)), fsk.Encoder().fit(book.X)
    assert_array_equal(
        encoder.transform(book.X),
        model.components["frequency"].predictor.scaling.apply(model.encode(book.X)),
    )
    assert list(encoder.get_feature_names_out()) == list(book.X)
    with pytest.warns(UserWarning, match="steam"):
        x = encoder.transform(book.X[:2].assign(fuel="steam"))
    for network, _ in (nn.build_neurfs(encoder.features_), nn.build_fused_net(encoder.knots_)):
        assert np.isfinite(network([x, np.ones((2, 1))])).all()


@pytest.mark.parametrize(
    "make",
    [lambda n: nn.FeatureEncoding([0, n]), lambda n: nn.RampEncoding([[0, 1], n], 2)],
)
@pytest.mark.parametrize("levels", [3, 200])
def test_a_code_out_of_range_is_no_level(make, levels):
    layer, rows = make(levels), np.column_stack([np.zeros(levels), np.arange(levels)])
    getattr(layer, "adapt", len)(rows)
    assert_allclose(layer(np.array([[0, -1.0]]))[0], np.mean(layer(rows), axis=0), atol=1e-6)
    assert np.isnan(layer(np.array([[0, levels], [0, -2], [0, 0.5]]))).all()


def test_predictions_without_keras_are_keras_own(model, book):
    if not isinstance(model, NeuralModel) or isinstance(model, fsk.FusedNet):
        pytest.skip("This model has no traced network.")
    for part in view(model).components.values():
        predictor = part.predictor
        network = (
            predictor
            if isinstance(predictor, Network)
            else getattr(predictor, "network", None) or predictor.predictor
        )
        rng, inputs = np.random.default_rng(0), network.blueprint.compiled.model.inputs
        features = np.column_stack([rng.integers(n or 3, size=300) for n in network.scaling.levels])
        extra = [
            rng.normal(size=(300, x.shape[1])) for x in inputs if x.name in ("base", "experience")
        ]
        assert network.steps is not None
        assert_allclose(
            network.output_for(features, *extra),
            network.keras_output_for(features, *extra),
            atol=1e-5,
        )


class Shrunk(keras.layers.Layer):
    def call(self, values):
        self.add_loss(100 * keras.ops.mean(values * values))
        return values


def test_a_network_that_needs_fit_gets_it_and_says_why_it_cannot_be_saved(book, tmp_path):
    model = fsk.KerasModel(
        lambda x: Shrunk()(Dense(1)(x)), epochs=6, patience=None, learning_rate=0.02
    )
    rates = model.fit(book.X, book.y["count"], book.exposure).predict(book.X)
    assert 0 < np.log(rates).std() < 0.05
    with pytest.raises(ValueError, match=r"'Shrunk'.*model.keras"):
        model.save(tmp_path / "model.fsk")
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(book.X), rates)
    inputs = {
        name: np.array(column.tolist(), object if column.dtype == "category" else float)
        for name, column in book.X.items()
    }
    assert_allclose(
        model.to_keras()(inputs | {"exposure": np.ones(len(book))})["count"], rates, 1e-4
    )


def test_parts_have_their_own_networks_and_plain_ones_are_saved(book, tmp_path):
    def gated(x):
        hidden = keras.layers.LayerNormalization()(Dense(4, "gelu", kernel_regularizer="l2")(x))
        return Dense(1)(keras.layers.Dropout(0.1)(hidden * x[:, :4]))

    model = fit(
        fsk.KerasModel(
            {"frequency": gated, "severity": lambda x: Dense(1)(x)}, epochs=3, random_state=0
        ),
        book,
    )
    model.save(tmp_path / "model.fsk")
    again = fsk.load_model(tmp_path / "model.fsk")
    assert_array_equal(again.predict(book.X), model.predict(book.X))
    assert_allclose(fit(clone(model), book).predict(book.X), model.predict(book.X), 1e-6)
    layers = again.network["frequency"].configuration
    for edit in (('"Dense"', '"Lambda"'), ('"keras.layers"', '"os"'), ("null", '"print"')):
        with pytest.raises(ValueError, match="names the layers"):
            Layers(layers.replace(*edit))


def test_only_networks_that_are_the_same_share_a_compilation(book):
    def compiled(activation, order=1):
        def network(x):
            first, second = (Dense(1)(Dense(2, kind, name=kind)(x)) for kind in (activation, "elu"))
            return keras.layers.Subtract()([first, second][::order])

        model = fsk.KerasModel(network, epochs=0, validation_fraction=0)
        return (
            view(model.fit(book.X, book.y["count"]))
            .components["frequency"]
            .predictor.blueprint.compiled
        )

    assert compiled("tanh") is compiled("tanh")
    assert compiled("tanh") is not compiled("relu")
    assert compiled("tanh") is not compiled("tanh", order=-1)


def test_a_bad_network_is_named(book):
    shared = Dense(1)
    for network, message in [
        (lambda x: Dense(2)(x), r"\(None, 2\)"),
        (shared, "makes new layers"),
        (lambda x: shared(x), "anew"),
        (None, "no function"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(fsk.KerasModel(network), book)


@each_kind_of_model
def test_callbacks_see_every_epoch_and_validation_rows_are_not_trained_on(name, book, tmp_path):
    if not isinstance(quick_model(name), NeuralModel):
        pytest.skip("This model has no epochs.")
    train, held = book.split()
    stop = keras.callbacks.LambdaCallback(
        on_epoch_end=lambda epoch, _: setattr(stop.model, "stop_training", epoch == 1)
    )
    callbacks = [keras.callbacks.CSVLogger(tmp_path / "log.csv"), stop]
    settings = {"patience": None} if name != "fused" else {}
    model = shallow_model(name).set_params(callbacks=callbacks, members=1, epochs=5, **settings)
    prices = [
        clone(model)
        .fit(train.X, train.y, train.exposure, validation_data=(held.X, y, held.exposure))
        .predict(held.X)
        for y in (held.y * [1, 3], held.y)
    ]
    assert_allclose(*prices, rtol=1e-5)
    log = pd.read_csv(tmp_path / "log.csv")
    assert list(log.epoch) == [0, 1] * (1 if name == "shared-trunk" else 2)
    assert np.isfinite(log.val_loss).all()


@pytest.mark.xdist_group("neurfs")
def test_a_callback_sets_the_learning_rate_and_the_model_still_saves(book, tmp_path):
    freeze = keras.callbacks.LearningRateScheduler(lambda epoch, rate: 0.0)
    plateau = keras.callbacks.ReduceLROnPlateau(patience=1)
    model = fit(
        quick_model(
            "neurfs", callbacks={"frequency": [freeze], "severity": [plateau]}, patience=None
        ),
        book,
    )
    assert np.ptp(model.predict_count(book.X)) == 0 < np.ptp(model.predict_severity(book.X))
    model.save(tmp_path / "model.fsk")
    assert pickle.loads(pickle.dumps(model)).callbacks is None


def test_an_outsider_joins_the_leaderboard(book, tmp_path):
    class Flat:
        def fit(self, X, y, exposure):
            self.rate = y["count"].sum() / exposure.sum()

        def predict_count(self, X, exposure):
            return self.rate * exposure

    result = fsk.compare({"flat": Flat(), "constant": fsk.Constant()}, book)
    assert np.ptp(result.table.frequency_deviance) < 1e-9
    assert result.table.cost_deviance.isna().to_dict() == {"flat": True, "constant": False}
    result.save(tmp_path)
    assert "flat" in (tmp_path / "report.html").read_text()

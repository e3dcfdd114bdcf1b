import threading
from types import SimpleNamespace

import keras
import numpy as np
import pytest
from numpy.testing import assert_allclose

from fs_keras import nn
from fs_keras._threads import in_threads
from fs_keras.nn._backend import supports_xla
from fs_keras.nn.training._compiled import CompiledModel, read_weights
from fs_keras.nn.training._fast_loop import Schedule, Trainer


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=(256, 3)), rng.uniform(0.2, 1, 256)
    return [x, exposure], rng.poisson(exposure * np.exp(x[:, 0]))


def test_the_compiled_loop_takes_the_steps_of_keras_adam(data):
    ours, theirs = (nn.build_neurfs(3, hidden=(5,), seed=0)[0] for _ in range(2))
    for model in (ours, theirs):
        model.compile(keras.optimizers.Adam(0.01, epsilon=1e-12), model.loss)
    history = nn.train(ours, *data, epochs=10, batch_size=256)
    losses = theirs.fit(*data, epochs=10, batch_size=256, verbose=0).history["loss"]
    assert_allclose(history.loss[1:], losses, rtol=1e-5)
    for got, expected in zip(ours.get_weights(), theirs.get_weights(), strict=True):
        assert_allclose(got, expected, atol=1e-4)


def test_early_stopping_restores_the_best_weights(data):
    (x, exposure), count = data
    model, _ = nn.build_neurfs(3, learning_rate=0.03, seed=0)
    training, validation = (([x[s], exposure[s]], count[s]) for s in (slice(60), slice(60, None)))
    history = nn.train(
        model, *training, validation_data=validation, epochs=500, patience=5, random_state=0
    )
    best = history.validation_loss.idxmin()
    assert history.index[-1] == best + 5 < 500
    assert model.evaluate(*validation, verbose=0) == pytest.approx(
        history.validation_loss[best], 1e-5
    )
    assert model.get_layer("zero_inflation").value == pytest.approx(history.zero_inflation[best])


def test_subsampling_keeps_the_loss_of_the_full_data():
    rng = np.random.default_rng(0)
    inputs, count = [np.zeros((8000, 1)), rng.uniform(0.1, 1, 8000)], rng.poisson(0.05, 8000)
    model, _ = nn.build_neurfs(1, hidden=(), frequency="poisson")
    chance = np.where(count > 0, 1, inputs[1] / 3).astype("float32")
    schedule = Schedule(epochs=40, batch_size=32, learning_rate=1e-12)
    trainer = Trainer(CompiledModel(model), inputs, count, chance)
    _, history = trainer.fit(read_weights(model), schedule, rng, np.arange(8000))
    assert history.loss.mean() == pytest.approx(model.evaluate(inputs, count, verbose=0), rel=0.005)


def test_divergence_raises_and_leaves_the_weights(data):
    model, _ = nn.build_neurfs(3, learning_rate=1e4, seed=0)
    before = model.get_weights()
    with pytest.raises(RuntimeError, match="diverged"):
        nn.train(model, *data, epochs=20, batch_size=32)
    assert all(np.array_equal(a, b) for a, b in zip(before, model.get_weights(), strict=True))


def test_bad_data_is_named(data):
    model, _ = nn.build_neurfs(3)
    with pytest.raises(ValueError, match="must be 2 arrays"):
        nn.train(model, data[0][0], data[1])
    with pytest.raises(ValueError, match="finite"):
        nn.train(model, data[0], data[1] * np.nan)


@pytest.mark.parametrize(("rows", "columns"), [(40_000, 3), (1100, 3000)])
def test_blockwise_predictions_are_the_models_own(rows, columns):
    rng = np.random.default_rng(0)
    model, _ = nn.build_neurfs(columns, hidden=(4,), seed=0)
    model.get_layer("output").kernel.assign(rng.normal(size=(4, 1)))
    inputs = [rng.normal(size=(rows, columns)), rng.uniform(0.1, 1, (rows, 1))]
    predicted = CompiledModel(model).predict(read_weights(model), inputs)
    np.testing.assert_allclose(predicted, model(inputs), atol=1e-4)


def test_an_interruption_ends_the_training_in_other_threads(data, monkeypatch):
    monkeypatch.setattr("fs_keras._threads.cpu_count", lambda: 2)
    model, _ = nn.build_neurfs(3, hidden=(2,), seed=0)
    trainer, start = Trainer(CompiledModel(model), *data), read_weights(model)
    schedule = Schedule(epochs=5000, batch_size=256, learning_rate=0.01)
    started, finished = threading.Event(), []

    def interrupt():
        started.wait(120)
        raise KeyboardInterrupt

    def train():
        rng = np.random.default_rng(0)
        finished.append(trainer.fit(start, schedule, rng, np.arange(256), on_epoch=started.set))

    with pytest.raises(KeyboardInterrupt):
        in_threads(lambda job: job(), [interrupt, train])
    assert started.is_set()
    assert not finished


def test_training_works_without_xla(data, monkeypatch):
    def losses():
        model, _ = nn.build_neurfs(3, hidden=(2,), seed=0)
        return nn.train(model, *data, validation_data=data, epochs=3, random_state=0)

    compiled = losses()
    monkeypatch.setattr("platform.system", lambda: "Darwin")
    monkeypatch.setattr("platform.processor", lambda: "arm")
    monkeypatch.setattr(
        "tensorflow.config.list_physical_devices", lambda *_: [SimpleNamespace(device_type="GPU")]
    )
    assert not supports_xla(nn.build_neurfs(3)[0])
    assert_allclose(losses(), compiled, rtol=1e-4)

"""`train` ends where `Model.fit` does, on either of its paths."""

import keras
import numpy as np
import pytest
from keras import callbacks as kc
from keras import layers, ops
from keras.optimizers import SGD, Adam
from numpy.testing import assert_allclose

from fs_keras import nn
from fs_keras.nn.training import _train

rng = np.random.default_rng(0)
X, WEIGHT = rng.normal(size=(100, 3)).astype("float32"), rng.uniform(0, 3, 100)
Y = rng.poisson(np.exp(X[:, 0] / 2)).astype("float32")


class Penalty(layers.Layer):
    def call(self, values):
        self.add_loss(ops.mean(values * values))
        return values


class OwnLoss(keras.Model):
    def compute_loss(self, *given, **named):
        return super().compute_loss(*given, **named) + ops.sum(self.layers[-1].kernel ** 2)


class ColumnLoss(keras.losses.Loss):
    def call(self, y, output):
        return (ops.reshape(y, (-1, 1)) - output) ** 2


class VectorLoss(keras.losses.Loss):
    def call(self, y, output):
        return (y - output[:, 0]) ** 2


class TotalLoss(keras.losses.Loss):
    def call(self, y, output):
        return ops.mean((y - output) ** 2, axis=1) + ops.sum(output) ** 2 / 100


class Clipped(layers.Dense):
    def call(self, x):
        self.kernel.assign(ops.clip(self.kernel, -0.1, 0.1))
        return super().call(x)


def sequential():
    return keras.Sequential([keras.Input((3,)), layers.Dense(4, "tanh"), layers.Dense(1)])


class Halving(kc.Callback):
    def on_train_batch_end(self, batch, logs=None):
        self.model.set_weights([weight / 2 for weight in self.model.get_weights()])


def functional(middle=layers.Identity, kind=keras.Model, **dense):
    x = keras.Input((3,), name="x")
    return kind(x, layers.Dense(1, name="last")(middle()(layers.Dense(4, "tanh", **dense)(x))))


def two_outputs():
    model = functional()
    return keras.Model(model.input, [model.output, layers.Dense(1)(model.input)])


def slower(epoch, rate):
    return rate / 2


def stopping():
    return [kc.EarlyStopping(patience=1, min_delta=9, restore_best_weights=True)]


# Each case is whether it takes the fast loop, and what differs from a plain model under Adam.
CASES = {
    "plain": (True, {}),
    "epsilon": (True, {"optimizer": lambda: Adam(0.02, epsilon=1.0)}),
    "frozen": (True, {"model": lambda: functional(trainable=False)}),
    "regularizer": (True, {"model": lambda: functional(kernel_regularizer="l1")}),
    "constraint": (True, {"model": lambda: functional(kernel_constraint="non_neg")}),
    "batch norm": (True, {"model": lambda: functional(layers.BatchNormalization)}),
    "column loss": (True, {"loss": ColumnLoss}),
    "sample weight": (True, {"fit": {"sample_weight": WEIGHT}}),
    "scheduler": (True, {"callbacks": lambda: [kc.LearningRateScheduler(slower)]}),
    "early stopping": (True, {"callbacks": stopping, "fit": {"validation_data": (X, Y, WEIGHT)}}),
    "sequential": (True, {"model": sequential}),
    "batch total": (False, {"loss": TotalLoss, "y": Y[:, None]}),
    "own update": (False, {"model": lambda: functional(lambda: Clipped(2))}),
    "vector loss": (False, {"loss": VectorLoss}),
    "named loss": (False, {"loss": lambda: "mse"}),
    "sum": (False, {"loss": lambda: nn.PoissonLoss(reduction="sum")}),
    "add_loss": (False, {"model": lambda: functional(Penalty)}),
    "compute_loss": (False, {"model": lambda: functional(kind=OwnLoss)}),
    "two outputs": (False, {"model": two_outputs, "loss": lambda: ["mse", "mae"], "y": [Y, Y]}),
    "schedule": (
        False,
        {"optimizer": lambda: Adam(keras.optimizers.schedules.CosineDecay(0.1, 5))},
    ),
    "rate function": (False, {"optimizer": lambda: Adam(lambda: 0.03)}),
    "clipping": (False, {"optimizer": lambda: Adam(0.02, clipvalue=1e-7)}),
    "moving average": (False, {"optimizer": lambda: Adam(0.02, use_ema=True, ema_momentum=0.5)}),
    "sgd": (False, {"optimizer": lambda: SGD(0.1, momentum=0.5)}),
    "batch callback": (False, {"callbacks": lambda: [Halving()]}),
    "metric": (False, {"compile": {"metrics": ["mae"]}}),
}


def twins(case):
    models = [case.get("model", functional)() for _ in range(2)]
    models[1].set_weights(models[0].get_weights())
    for model in models:
        optimizer, loss = (
            case.get("optimizer", lambda: Adam(0.02)),
            case.get("loss", nn.PoissonLoss),
        )
        model.compile(optimizer(), loss(), **case.get("compile", {}))
    return models


def assert_same_weights(ours, theirs):
    for found, expected in zip(ours.get_weights(), theirs.get_weights(), strict=True):
        assert_allclose(found, expected, atol=2e-4)


@pytest.mark.parametrize("name", CASES)
def test_train_ends_where_fit_does(name, monkeypatch):
    (is_fast, case), fast_runs, run_fast = CASES[name], [], _train._fit_fast
    monkeypatch.setattr(_train, "_fit_fast", lambda *a: fast_runs.append(1) or run_fast(*a))
    (ours, theirs), callbacks = twins(case), case.get("callbacks", list)
    settings = {
        "x": X,
        "y": case.get("y", Y),
        "epochs": 4,
        "batch_size": 256,
        **case.get("fit", {}),
    }
    history = nn.train(ours, callbacks=callbacks(), **settings)
    logs = theirs.fit(callbacks=callbacks(), verbose=0, **settings).history
    assert_same_weights(ours, theirs)
    assert bool(fast_runs) == is_fast
    assert len(history) - 1 == len(logs["loss"])
    for ours, theirs in (("mae", "mae"), ("validation_loss", "val_loss")):
        assert_allclose(history[ours][1:] if theirs in logs else [], logs.get(theirs, []), 1e-4)


def test_a_short_last_batch_and_the_optimizers_state_are_those_of_fit():
    ours, theirs = twins({})
    order = np.random.default_rng(5)
    order.random(100, dtype="float32")
    order = order.permutation(100)
    for step in ("train", "fit", "train"):
        if step == "train":
            nn.train(ours, X, Y, epochs=1, batch_size=32, random_state=5)
        for model in [theirs] if step == "train" else [ours, theirs]:
            model.fit(X[order], Y[order], 32, shuffle=False, verbose=0)
    assert_same_weights(ours, theirs)


def test_a_checkpoint_holds_the_optimizers_state(tmp_path):
    saver = kc.ModelCheckpoint(tmp_path / "m.keras")
    nn.train(twins({})[0], X, Y, epochs=2, batch_size=50, callbacks=[saver])
    assert keras.saving.load_model(tmp_path / "m.keras").optimizer.iterations == 4


def test_a_loss_that_needs_a_column_gets_one():
    class Squared(keras.losses.Loss):
        def call(self, y, output):
            return (y - output) ** 2

    ours, theirs = twins({"loss": Squared})
    history = nn.train(ours, X, Y, validation_data=(X, Y), epochs=3, patience=None)
    theirs.fit(X, Y[:, None], 256, 3, verbose=0)
    assert_same_weights(ours, theirs)
    assert history.validation_loss[3] == pytest.approx(np.mean((Y - ours(X)[:, 0]) ** 2), 1e-5)


def test_the_same_seed_gives_the_same_weights_through_fit():
    models = twins({"optimizer": lambda: SGD(0.1)})
    for model in models:
        nn.train(model, {"x": X}, Y, epochs=3, batch_size=16, random_state=1)
    assert_same_weights(*models)

"""Training through `Model.fit`, for whatever the fast loop is not known to handle."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._threads import stop_if_abandoned
from fs_keras.nn._backend import keras, ops, single_precision
from fs_keras.nn._group_lasso import ProximalAdam
from fs_keras.nn.training._callbacks import CallbackList, Callbacks
from fs_keras.nn.training._compiled import Weights, read_weights, shared_parameters, write_weights
from fs_keras.nn.training._fast_loop import Schedule, Trainer
from fs_keras.nn.training._history import History, check_finite

# The inputs, the target and perhaps the weights, each an array or a structure of arrays.
Data = tuple[Any, ...]
_VALIDATION_BATCH = 4096


def rows_of(data: Any, rows: Array | slice) -> Any:
    """Return these rows of every array in a structure."""

    def take(values: Array) -> Any:
        return ops.convert_to_tensor(values[rows]) if values.dtype.kind in "OUS" else values[rows]

    return keras.tree.map_structure(take, data)


def fit_with_keras(
    model: keras.Model,
    training: Data,
    validation: Data | None,
    schedule: Schedule,
    rng: np.random.Generator,
    on_epoch: Callable[[], None],
    callbacks: Callbacks = (),
    monitor: Callable[[Weights], float] | None = None,
) -> tuple[Weights, pd.DataFrame]:
    """Run one `fit` with the model's own optimizer. `monitor` replaces its validation loss."""
    held = validation and _Batches(validation, max(schedule.batch_size, _VALIDATION_BATCH))
    start = model.evaluate(held, verbose=0, return_dict=True) if held and not monitor else {}
    recorder = _Recorder(schedule.patience if held else None, on_epoch, monitor)
    recorder.set_model(model)
    recorder.record({"loss": math.nan} | {f"val_{name}": x for name, x in start.items()})
    if schedule.epochs:
        batches = _Batches(training, schedule.batch_size, rng)
        settings = {"callbacks": [recorder, *callbacks], "shuffle": False, "verbose": 0}
        model.fit(batches, validation_data=held, epochs=schedule.epochs, **settings)
    return read_weights(model), recorder.history.frame()


class _Batches(keras.utils.PyDataset):
    """Shuffles with our generator, where Keras would draw from the backend's global one."""

    def __init__(self, data: Data, size: int, rng: np.random.Generator | None = None) -> None:
        super().__init__()
        self._data, self._size, self._rng = data, size, rng
        self._order = np.arange(len(keras.tree.flatten(data)[0]))
        self.on_epoch_end()

    def __len__(self) -> int:
        return math.ceil(len(self._order) / self._size)

    def __getitem__(self, batch: int) -> Data:
        rows = rows_of(self._data, self._order[batch * self._size : (batch + 1) * self._size])
        return keras.tree.lists_to_tuples(rows)

    def on_epoch_end(self) -> None:
        if self._rng is not None:
            self._order = self._rng.permutation(len(self._order))


class _Recorder(keras.callbacks.Callback):
    def __init__(
        self,
        patience: int | None,
        on_epoch: Callable[[], None],
        monitor: Callable[[Weights], float] | None,
    ) -> None:
        super().__init__()
        self.history, self._restores = History(patience), patience is not None
        self._on_epoch, self._monitor = on_epoch, monitor

    def record(self, logs: dict[str, float]) -> bool:
        weights = read_weights(self.model)
        record = {name.replace("val_", "validation_", 1): float(x) for name, x in logs.items()}
        if self._monitor is not None:
            record["validation_loss"] = self._monitor(weights)
        elif "validation_loss" in record:
            penalised = [v for v in self.model.trainable_variables if v.regularizer]
            record["validation_loss"] -= sum(float(v.regularizer(v)) for v in penalised)
        return self.history.add(weights, record | shared_parameters(self.model, weights))

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        stop_if_abandoned()
        rate = float(self.model.optimizer.learning_rate)
        check_finite(logs.get("loss", 0), read_weights(self.model).trainable, epoch, rate)
        if self.record(logs):
            self.model.stop_training = True
        self._on_epoch()

    def on_train_end(self, logs: Any = None) -> None:
        if self._restores:
            write_weights(self.model, self.history.best)


class KerasTrainer(Trainer):
    """For an estimator: each run is the `fit` of a new model, under AdamW."""

    def __init__(self, trainer: Trainer, build: Callable[[], keras.Model]) -> None:
        vars(self).update(vars(trainer), _build=build)

    def fit(
        self,
        start: Weights,
        schedule: Schedule,
        rng: np.random.Generator,
        rows: Array,
        validation: Array | None = None,
        on_epoch: Callable[[], None] = lambda: None,
        callback_list: CallbackList | None = None,
    ) -> tuple[Weights, pd.DataFrame]:
        with single_precision():
            model = callback_list.model if callback_list else vars(self)["_build"]()
            optimizer = ProximalAdam(schedule.learning_rate, weight_decay=schedule.weight_decay)
            vectors = [v for v in model.trainable_variables if len(v.shape) < 2]
            optimizer.exclude_from_weight_decay(vectors)
            model.compile(optimizer, model.loss, steps_per_execution=1 if callback_list else 32)
        write_weights(model, start)
        callbacks, held, monitor = callback_list.callbacks if callback_list else (), None, None
        if validation is not None and len(validation):
            held = self._rows(validation)
            monitor = lambda weights: self.validation_loss(weights, validation)  # noqa: E731
        data = self._rows(rows)
        return fit_with_keras(model, data, held, schedule, rng, on_epoch, callbacks, monitor)

    def _rows(self, rows: Array) -> Data:
        *inputs, target = as_matrices([values[rows] for values in (*self.inputs, self.target)])
        return inputs, target


def as_matrices(arrays: Sequence[Array]) -> list[Array]:
    """Return each array in single precision, with a vector as a column."""
    return [np.asarray(x[:, None] if x.ndim == 1 else x, "float32") for x in arrays]

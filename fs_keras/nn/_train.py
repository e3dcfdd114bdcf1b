"""Training a user's own model: in the compiled loop, or through `Model.fit` where that differs."""

import copy
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, Seed, generator
from fs_keras._progress import progress
from fs_keras._warnings import warn
from fs_keras.nn._backend import keras, single_precision, supports_xla
from fs_keras.nn._compiled import CompiledModel, Weights, read_weights, write_weights
from fs_keras.nn._fast_loop import Schedule, Trainer, check_finite
from fs_keras.nn._group_lasso import GroupLasso, ProximalAdam

_HONOURED = ("name", "learning_rate", "beta_1", "beta_2", "epsilon", "ema_momentum")


def train(
    model: keras.Model,
    x: Any,
    y: Any,
    *,
    validation_data: tuple[Any, Any] | None = None,
    epochs: int = 100,
    batch_size: int = 256,
    patience: int | None = 10,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Train a compiled model in place, several times as fast as `fit` on small networks.

    The data stays in tensors and each epoch is one compiled call. That loop takes the steps of Adam
    from a fresh state, and a proximal step for a `GroupLasso`. A model compiled with anything else,
    such as another optimizer, a schedule, clipping, weight decay or `add_loss`, goes through `fit`.

    Args:
        model: A functional model with one output, compiled with a `keras.losses.Loss` instance.
        x: An array, or a list with one for each of the model's inputs.
        y: The target.
        validation_data: (x, y) of other rows. Training then stops after `patience` epochs without
            a lower validation loss, and the best weights are restored.
        epochs: The most epochs to run.
        batch_size: Rows in a step.
        patience: None runs every epoch and keeps the last weights.
        random_state: Seeds the order of the rows.

    Returns:
        One row for each epoch, from epoch 0 before training: the losses, and the value of each
        `ZeroInflation`, `Dispersion` and `Dependence` layer under the layer's name.

    >>> from fs_keras.nn import build_neurfs
    >>> frequency, _ = build_neurfs(2, seed=0)
    >>> x, count = [np.zeros((64, 2)), np.ones(64)], np.arange(64) % 2
    >>> list(train(frequency, x, count, validation_data=(x, count), epochs=2).columns)
    ['loss', 'validation_loss', 'zero_inflation']
    """
    compiled, data = _compile_once(model), _columns(model, x, y)
    trained = len(data[0])
    if validation_data is not None:
        data = list(map(np.concatenate, zip(data, _columns(model, *validation_data), strict=True)))
    optimizer, obstacle = model.optimizer, fast_loop_obstacle(model, [v[:2] for v in data[:-1]])
    schedule = Schedule(epochs=epochs, batch_size=batch_size, patience=patience, learning_rate=1.0)
    if obstacle is None:
        trainer = Trainer(compiled, data[:-1], data[-1])
        schedule = replace(
            schedule,
            learning_rate=float(optimizer.learning_rate),
            beta_1=optimizer.beta_1,
            beta_2=optimizer.beta_2,
            keras_epsilon=optimizer.epsilon,
        )
    else:
        trainer = KerasTrainer(compiled, data[:-1], data[-1])
        is_penalised = any(isinstance(v.regularizer, GroupLasso) for v in model.trainable_variables)
        if is_penalised and not isinstance(optimizer, ProximalAdam):
            warn(f"With {obstacle}, a GroupLasso gives exact zeros only under ProximalAdam.")
    rows, validation = np.split(np.arange(len(data[0])), [trained])
    weights = read_weights(model)
    try:
        with progress(f"Training {model.name}", epochs) as advance:
            rng = generator(random_state)
            weights, history = trainer.fit(weights, schedule, rng, rows, validation, advance)
    finally:
        write_weights(model, weights)
    return history


_compiled: weakref.WeakKeyDictionary[Any, tuple[Any, CompiledModel]] = weakref.WeakKeyDictionary()


def _compile_once(model: keras.Model) -> CompiledModel:
    """Reuse a model's compiled loop until its loss or its set of trainable weights changes."""
    signature = (getattr(model, "loss", None), [id(v) for v in model.trainable_variables])
    if model not in _compiled or _compiled[model][0] != signature:
        _compiled[model] = (signature, CompiledModel(weakref.proxy(model)))
    return _compiled[model][1]


def _columns(model: keras.Model, x: Any, y: Any) -> list[Array]:
    inputs = list(x) if isinstance(x, list | tuple) else [x]
    data = [np.asarray(values, dtype="float32") for values in (*inputs, y)]
    if len(inputs) != len(model.inputs) or len({len(values) for values in data}) > 1:
        raise ValueError(
            f"`x` must be {len(model.inputs)} arrays as long as `y`, "
            f"but `x` and `y` have shapes {[values.shape for values in data]}."
        )
    if not all(np.isfinite(values).all() for values in data):
        raise ValueError("`x` and `y` must hold finite numbers only.")
    return [values[:, None] if values.ndim == 1 else values for values in data]


def fast_loop_obstacle(model: keras.Model, example: Sequence[Array]) -> str | None:
    """Name the first thing about a compiled model that only `Model.fit` honours."""
    optimizer = model.optimizer
    if type(optimizer) not in (keras.optimizers.Adam, ProximalAdam):
        return f"the optimizer {type(optimizer).__name__}"
    settings = optimizer.get_config()
    if callable(optimizer._learning_rate):
        return "a learning-rate schedule"
    if name := next((n for n, value in settings.items() if value and n not in _HONOURED), None):
        return f"the optimizer's {name}"
    if model.get_compile_config().get("loss_weights") is not None:
        return "loss_weights"
    if model.loss.reduction not in ("sum_over_batch_size", "mean"):
        return f"the reduction '{model.loss.reduction}'"
    if any(layer.compute_dtype != "float32" for layer in model._flatten_layers()):
        return "a precision other than float32"
    if not supports_xla(model) and keras.backend.backend() == "jax":
        return "a layer that XLA cannot compile"
    structured = keras.tree.pack_sequence_as(model.input, list(example))
    *_, losses = model.stateless_call(
        *read_weights(model), structured, training=True, return_losses=True
    )
    if len(losses) > sum(v.regularizer is not None for v in model.trainable_variables):
        return "add_loss or an activity regularizer"
    return None


class KerasTrainer(Trainer):
    """A `Trainer` whose epochs are those of the model's own `fit`, with its own optimizer."""

    def row_losses(self, weights: Weights, rows: Array) -> Array:
        model = self.model.model
        write_weights(model, weights)
        outputs = model.predict(self._inputs(rows), batch_size=4096, verbose=0)
        target = self.target[rows].astype(outputs.dtype)
        return np.asarray(self.model.monitored.call(target, outputs), float)

    def _epochs(
        self,
        start: Weights,
        schedule: Schedule,
        rng: np.random.Generator,
        rows: Array,
        rate_of: Callable[[int], float],
    ) -> Iterator[tuple[Weights, float]]:
        model = self.model.model
        write_weights(model, start)
        yield start, math.nan
        for epoch in range(schedule.epochs):
            self._prepare(rate_of(epoch))
            order = rng.permutation(rows)
            inputs, target = self._inputs(order), self.target[order]
            run = model.fit(inputs, target, schedule.batch_size, shuffle=False, verbose=0)
            weights, loss = read_weights(model), float(run.history["loss"][0])
            check_finite(loss, weights.trainable, epoch, float(model.optimizer.learning_rate))
            yield weights, loss

    def _prepare(self, learning_rate: float) -> None:
        """Leave the rate to the user's optimizer."""

    def _inputs(self, rows: Array) -> object:
        columns = [values[rows].reshape(len(rows), -1) for values in self.inputs]
        return keras.tree.pack_sequence_as(self.model.model.input, columns)


class SeparateTrainer(KerasTrainer):
    """For an estimator: each run has a new model, with AdamW at the schedule's settings."""

    def __init__(
        self,
        model: CompiledModel,
        inputs: Sequence[Array],
        target: Array,
        build: Callable[[], keras.Model],
    ) -> None:
        super().__init__(model, inputs, target)
        self._build = build

    def fit(
        self, start: Weights, schedule: Schedule, *arguments: Any, **named: Any
    ) -> tuple[Weights, pd.DataFrame]:
        """Train a model of this run's own, so that runs can share threads."""
        twin = copy.copy(self)
        with single_precision():
            model = self._build()
            optimizer = ProximalAdam(schedule.learning_rate, weight_decay=schedule.weight_decay)
            vectors = [v for v in model.trainable_variables if len(v.shape) < 2]
            optimizer.exclude_from_weight_decay(vectors)
            model.compile(optimizer, model.loss, steps_per_execution=32)
        twin.model = CompiledModel(model)
        return Trainer.fit(twin, start, schedule, *arguments, **named)

    def _prepare(self, learning_rate: float) -> None:
        self.model.model.optimizer.learning_rate = learning_rate

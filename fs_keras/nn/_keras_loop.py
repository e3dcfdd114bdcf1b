"""Training through `Model.fit`, for whatever the compiled loop would not do as Keras does."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.nn._backend import keras, single_precision, supports_xla
from fs_keras.nn._compiled import CompiledModel, Weights, read_weights, write_weights
from fs_keras.nn._fast_loop import Schedule, Trainer, check_finite
from fs_keras.nn._group_lasso import ProximalAdam

_HONOURED = ("name", "learning_rate", "beta_1", "beta_2", "epsilon", "ema_momentum")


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

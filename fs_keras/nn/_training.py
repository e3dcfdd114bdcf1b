"""The training loop: one compiled call an epoch, with validation and early stopping."""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, Seed, check_number, generator
from fs_keras._progress import progress
from fs_keras._threads import stop_if_abandoned
from fs_keras.nn._backend import keras, ops
from fs_keras.nn._compiled import (
    AdamState,
    CompiledModel,
    EpochPlan,
    Weights,
    arrays,
    padded,
    read_weights,
    tensors,
    write_weights,
)

_SMALLEST_CAPACITY = 2**14


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How to train.

    Attributes:
        patience: Stop after this many epochs without a better validation loss, and return the
            best weights. None runs every epoch and returns the last.
        anneal: Lower the learning rate to zero along a cosine.
        average: Validate and return a moving average of the weights over about one epoch.
        penalty: Multiplies the strength of a group lasso: a number, or one for each kernel row.
        constrained: Apply the variables' constraints.
    """

    epochs: int
    batch_size: int
    learning_rate: float
    patience: int | None = None
    weight_decay: float = 0.0
    beta_1: float = 0.9
    beta_2: float = 0.999
    anneal: bool = False
    average: bool = False
    penalty: Array | float = 1.0
    constrained: bool = True

    def __post_init__(self) -> None:
        check_number("epochs", self.epochs, "[0, inf)", whole=True)
        check_number("batch_size", self.batch_size, "[1, inf)", whole=True)
        check_number("learning_rate", self.learning_rate, "(0, inf)")
        check_number("weight_decay", self.weight_decay, "[0, inf)")
        if self.patience is not None:
            check_number("patience", self.patience, "[1, inf)", whole=True)


class Trainer:
    """One model and one data set, from which any rows can be used to train or to validate.

    `chance` is each row's chance of being in an epoch. A row that is drawn counts 1/chance times,
    so the expected gradient is the full data's.
    """

    def __init__(
        self,
        model: CompiledModel,
        inputs: Sequence[Array],
        target: Array,
        chance: Array | None = None,
    ) -> None:
        self.model, self.inputs, self.target = model, inputs, target
        self.chance = np.ones(len(target), "float32") if chance is None else chance
        self._capacity = _round_up(len(target))
        self._data = [padded(values, self._capacity) for values in (*inputs, target)]

    def repeated(self, rows: Array) -> Array:
        """Repeat few rows to fill an epoch, so that the time goes on steps and not on calls."""
        return np.tile(rows, max(_SMALLEST_CAPACITY // max(len(rows), 1), 1))

    def row_losses(self, weights: Weights, rows: Array) -> Array:
        """Return the loss of each of these rows."""
        return self.model.row_losses(weights, [x[rows] for x in self.inputs], self.target[rows])

    def fit(
        self,
        start: Weights,
        schedule: Schedule,
        rng: np.random.Generator,
        rows: Array,
        validation: Array | None = None,
        on_epoch: Callable[[], None] = lambda: None,
    ) -> tuple[Weights, pd.DataFrame]:
        """Train from `start`, and return the weights with a history whose epoch 0 is the start."""
        history: list[dict[str, float]] = []
        validates = validation is not None and len(validation) > 0
        best, best_epoch, best_loss = start, 0, math.inf
        for epoch, (weights, loss) in enumerate(self._epochs(start, schedule, rng, rows)):
            record = {"loss": loss}
            if validation is not None and validates:
                record["validation_loss"] = float(self.row_losses(weights, validation).mean())
            history.append(record | self.model.shared_parameters(weights))
            if not validates or schedule.patience is None:
                best = weights
            elif record["validation_loss"] < best_loss:
                best, best_epoch, best_loss = weights, epoch, record["validation_loss"]
            elif epoch - best_epoch >= schedule.patience:
                break
            on_epoch()
        return arrays(best), pd.DataFrame(history).rename_axis("epoch")

    def run_steps(
        self, start: Weights, schedule: Schedule, rng: np.random.Generator, rows: Array, steps: int
    ) -> tuple[Weights, pd.DataFrame]:
        """Train for as many epochs as it takes to make `steps` steps."""
        rows = self.repeated(rows)
        epochs = math.ceil(steps * schedule.batch_size / self.chance[rows].sum())
        return self.fit(start, replace(schedule, epochs=epochs), rng, rows)

    def _epochs(
        self, start: Weights, schedule: Schedule, rng: np.random.Generator, rows: Array
    ) -> Iterator[tuple[Weights, float]]:
        weights = tensors(Weights(*start))
        yield weights, math.nan
        zeros = [ops.zeros_like(value) for value in weights.trainable]
        state = AdamState(weights, weights.trainable, zeros, zeros, ops.zeros(()))
        chance, phase = self.chance[rows], rng.random(len(rows), dtype="float32")
        for epoch in range(schedule.epochs):
            stop_if_abandoned()
            # A row is drawn whenever its phase passes 1, so it comes round at regular intervals.
            phase += chance
            drawn = phase >= 1
            phase -= drawn
            plan = self._plan(rng.permutation(rows[drawn]), len(rows), schedule, epoch)
            state, loss = self.model.run_epoch(state, self._data, plan)
            if not (math.isfinite(loss) and all(np.isfinite(w).all() for w in state.average)):
                raise RuntimeError(
                    f"Training diverged in epoch {epoch + 1}: the loss or a weight is not finite. "
                    f"Lower `learning_rate`, which is {schedule.learning_rate:g}."
                )
            trainable = state.average if schedule.average else state.weights.trainable
            yield Weights(trainable, state.weights.fixed), float(loss)

    def _plan(self, order: Array, all_rows: int, schedule: Schedule, epoch: int) -> EpochPlan:
        size = min(schedule.batch_size, self._capacity)
        steps, slots = max(math.ceil(len(order) / size), 1), math.ceil(self._capacity / size)
        rows, row_weights = np.zeros((slots, size), "int32"), np.zeros((slots, size), "float32")
        # The last batch is filled from the first, so that every batch has the same shape.
        rows[:steps] = np.resize(order, (steps, size))
        row_weights[:steps] = len(order) / all_rows / self.chance[rows[:steps]]
        elapsed = (epoch + np.arange(slots) / steps) / schedule.epochs
        decay = (1 + np.cos(np.pi * elapsed)) / 2 if schedule.anneal else np.ones(slots)
        settings = (
            schedule.learning_rate * decay,
            schedule.beta_1,
            schedule.beta_2,
            schedule.weight_decay,
            np.broadcast_to(schedule.penalty, self.model.penalised_rows)[:, None],
            1 - 1 / steps,
            schedule.constrained,
        )
        floats = (np.asarray(setting, "float32") for setting in settings)
        return tensors(EpochPlan(np.int32(steps), rows, row_weights, *floats))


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

    The data stays in tensors and each epoch is one compiled call. The optimizer is Adam, with the
    settings of the model's own, and a proximal step for a `GroupLasso`. Callbacks, metrics and
    activity regularizers need `fit`.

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
    compiled, optimizer = _compile_once(model), model.optimizer
    data = _columns(model, x, y)
    trained = len(data[0])
    if validation_data is not None:
        data = list(map(np.concatenate, zip(data, _columns(model, *validation_data), strict=True)))
    schedule = Schedule(
        epochs=epochs,
        batch_size=batch_size,
        patience=patience,
        learning_rate=float(optimizer.learning_rate),
        weight_decay=optimizer.weight_decay or 0.0,
        beta_1=getattr(optimizer, "beta_1", 0.9),
        beta_2=getattr(optimizer, "beta_2", 0.999),
    )
    rows, validation = np.split(np.arange(len(data[0])), [trained])
    with progress(f"Training {model.name}", epochs) as advance:
        weights, history = Trainer(compiled, data[:-1], data[-1]).fit(
            read_weights(model), schedule, generator(random_state), rows, validation, advance
        )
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


def _round_up(rows: int) -> int:
    """Give data sets of similar size one shape, so that they share a compilation."""
    return (
        rows if rows > 2**20 else max(2 ** math.ceil(math.log2(max(rows, 1))), _SMALLEST_CAPACITY)
    )

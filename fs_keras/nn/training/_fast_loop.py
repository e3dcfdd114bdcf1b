"""The training loop: one compiled call an epoch, with validation and early stopping."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_number
from fs_keras._threads import stop_if_abandoned
from fs_keras.nn._backend import Tensor, ops
from fs_keras.nn.training._callbacks import CallbackList
from fs_keras.nn.training._compiled import (
    AdamState,
    CompiledModel,
    EpochPlan,
    Weights,
    arrays,
    padded,
    shared_parameters,
    tensors,
)
from fs_keras.nn.training._history import History, check_finite

_SMALLEST_CAPACITY = 2**14


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """How to train.

    Attributes:
        patience: Stop after this many epochs without a better validation loss, and return the
            best weights. None runs every epoch and returns the last.
        keras_epsilon: Adam's ε as Keras defines it. The default is 1e-8 as the paper does.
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
    keras_epsilon: float | None = None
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
    so the expected gradient is the full data's. Arrays have `room` for at least that many rows.
    """

    def __init__(
        self,
        model: CompiledModel,
        inputs: Sequence[Array],
        target: Array,
        chance: Array | None = None,
        room: int = 0,
    ) -> None:
        self.model, self.inputs, self.target = model, inputs, target
        self.chance = np.ones(len(target), "float32") if chance is None else chance
        self._capacity = _round_up(max(len(target), room))
        self._data = [padded(values, self._capacity) for values in (*inputs, target)]

    def repeated(self, rows: Array) -> Array:
        """Repeat few rows to fill an epoch, so that the time goes on steps and not on calls."""
        return np.tile(rows, max(_SMALLEST_CAPACITY // max(len(rows), 1), 1))

    def row_losses(self, weights: Weights, rows: Array) -> Array:
        return self.model.row_losses(weights, [x[rows] for x in self.inputs], self.target[rows])

    def validation_loss(self, weights: Weights, rows: Array) -> float:
        return float(self.row_losses(weights, rows).mean())

    def fit(
        self,
        start: Weights,
        schedule: Schedule,
        rng: np.random.Generator,
        rows: Array,
        validation: Array | None = None,
        on_epoch: Callable[[], None] = lambda: None,
        callback_list: "CallbackList | None" = None,
    ) -> tuple[Weights, pd.DataFrame]:
        """Train from `start`, and return the weights with a history whose epoch 0 is the start."""
        history = History(schedule.patience)
        if callback_list is not None:
            callback_list.begin(start, schedule.epochs, schedule.learning_rate)
        rate_of = callback_list.before_epoch if callback_list else lambda _: schedule.learning_rate
        for epoch, (weights, loss) in enumerate(self._epochs(start, schedule, rng, rows, rate_of)):
            record = {"loss": loss}
            if validation is not None and len(validation):
                record["validation_loss"] = self.validation_loss(weights, validation)
            stops = history.add(weights, record | shared_parameters(self.model.model, weights))
            if callback_list is not None and epoch:
                callback_list.after_epoch(epoch - 1, weights, record)
            if stops or (callback_list is not None and callback_list.wants_to_stop):
                break
            on_epoch()
        best = history.best if callback_list is None else callback_list.end(history.best)
        return arrays(best), history.frame()

    def paced(self, schedule: Schedule, rows: Array, steps: int) -> tuple[Schedule, Array]:
        """Return the schedule and the rows with which `fit` makes about `steps` steps."""
        rows = self.repeated(rows)
        epochs = math.ceil(steps * schedule.batch_size / self.chance[rows].sum())
        return replace(schedule, epochs=epochs), rows

    def _epochs(
        self,
        start: Weights,
        schedule: Schedule,
        rng: np.random.Generator,
        rows: Array,
        rate_of: Callable[[int], float],
    ) -> Iterator[tuple[Weights, float]]:
        weights = tensors(Weights(*start))
        state = self._first_state(weights)
        yield weights, math.nan
        chance, phase = self.chance[rows], rng.random(len(rows), dtype="float32")
        for epoch in range(schedule.epochs):
            stop_if_abandoned()
            rate = rate_of(epoch)
            # A row is drawn whenever its phase passes 1, so it comes round at regular intervals.
            phase += chance
            drawn = phase >= 1
            phase -= drawn
            plan = self._plan(rng.permutation(rows[drawn]), len(rows), schedule, epoch, rate)
            state, loss = self._run_epoch(state, plan)
            check_finite(loss, state.average, epoch, rate)
            trainable = state.average if schedule.average else state.weights.trainable
            yield Weights(trainable, state.weights.fixed), float(loss)

    def _first_state(self, weights: Weights) -> AdamState:
        zeros = [ops.zeros_like(value) for value in weights.trainable]
        return AdamState(weights, weights.trainable, zeros, zeros, ops.zeros((), "float32"))

    def _run_epoch(self, state: AdamState, plan: EpochPlan) -> tuple[AdamState, Tensor]:
        return self.model.run_epoch(state, self._data, plan)

    def _row_weights(self, batches: Array, drawn: int, all_rows: int) -> Array:
        return drawn / all_rows / self.chance[batches]

    def _plan(
        self, order: Array, all_rows: int, schedule: Schedule, epoch: int, rate: float
    ) -> EpochPlan:
        size = min(schedule.batch_size, self._capacity)
        steps, slots = max(math.ceil(len(order) / size), 1), math.ceil(self._capacity / size)
        rows, row_weights = np.zeros((slots, size), "int32"), np.zeros((slots, size), "float32")
        # The last batch is filled from the first, so that every batch has the same shape.
        rows[:steps] = np.resize(order, (steps, size))
        row_weights[:steps] = self._row_weights(rows[:steps], len(order), all_rows)
        elapsed = (epoch + np.arange(slots) / steps) / schedule.epochs
        decay = (1 + np.cos(np.pi * elapsed)) / 2 if schedule.anneal else np.ones(slots)
        settings = (
            rate * decay,
            schedule.beta_1,
            schedule.beta_2,
            1e-8 if schedule.keras_epsilon is None else 0,
            schedule.keras_epsilon or 0,
            schedule.weight_decay,
            np.broadcast_to(schedule.penalty, self.model.penalised_rows)[:, None],
            1 - 1 / steps,
            schedule.constrained,
        )
        floats = (np.asarray(setting, "float32") for setting in settings)
        return tensors(EpochPlan(np.int32(steps), rows, row_weights, *floats))


def _round_up(rows: int) -> int:
    """Give data sets of similar size one shape, so that they share a compilation."""
    power_of_two = 2 ** math.ceil(math.log2(max(rows, 1)))
    return rows if rows > 2**20 else max(power_of_two, _SMALLEST_CAPACITY)

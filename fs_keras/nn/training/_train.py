"""Training a user's own compiled model."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, Seed, generator
from fs_keras._progress import progress
from fs_keras._warnings import warn
from fs_keras.nn._backend import Tensor, keras, ops
from fs_keras.nn._group_lasso import GroupLasso, ProximalAdam, adam_moments
from fs_keras.nn._losses import JointLoss
from fs_keras.nn.training._callbacks import (
    CallbackList,
    Callbacks,
    check_callbacks,
    needs_fit,
    patience_beside,
)
from fs_keras.nn.training._compiled import (
    AdamState,
    EpochPlan,
    Weights,
    compile_once,
    constrained,
    packed,
    read_weights,
    tensors,
    write_weights,
)
from fs_keras.nn.training._fast_loop import Schedule, Trainer
from fs_keras.nn.training._keras_loop import Data, as_matrices, fit_with_keras, rows_of
from fs_keras.nn.training._obstacles import EXAMPLE_ROWS, fast_loop_obstacle


def train(
    model: keras.Model,
    x: Any,
    y: Any,
    *,
    sample_weight: ArrayLike | None = None,
    validation_data: tuple[Any, ...] | None = None,
    epochs: int = 100,
    batch_size: int = 256,
    patience: int | None = 10,
    callbacks: Callbacks = (),
    random_state: Seed = None,
) -> pd.DataFrame:
    """Train a compiled model in place as `fit` would, and on small networks several times as fast.

    A plain functional model under Adam trains in a loop that is one compiled call for each epoch.
    That loop also takes the proximal step of a `GroupLasso`. Anything else goes through `fit`.

    Args:
        model: A compiled model.
        x: An array, or a list or a dict with one for each of the model's inputs.
        y: The target. A vector is a column to any loss that needs one.
        sample_weight: A multiplier for each row's loss.
        validation_data: (x, y) or (x, y, sample_weight) of other rows. Training then stops after
            `patience` epochs without a lower validation loss, and the best weights are restored.
        epochs: The most epochs to run.
        batch_size: Rows in a step.
        patience: None runs every epoch and keeps the last weights. The default gives way to an
            `EarlyStopping` callback.
        callbacks: Keras callbacks, which see Keras's own names, such as "val_loss".
        random_state: Seeds the order of the rows.

    Returns:
        One row for each epoch, from epoch 0 before training: the losses, any compiled metrics, and
        the value of each `ZeroInflation`, `Dispersion` and `Dependence` layer under its name. The
        validation loss leaves out the penalties on weights, and in the fast loop so does the loss.

    >>> from fs_keras.nn import build_neurfs
    >>> frequency, _ = build_neurfs(2, seed=0)
    >>> x, count = [np.zeros((64, 2)), np.ones(64)], np.arange(64) % 2
    >>> list(train(frequency, x, count, validation_data=(x, count), epochs=2).columns)
    ['loss', 'validation_loss', 'zero_inflation']
    """
    if not getattr(model, "compiled", False) or model.optimizer is None:
        raise ValueError("The model must be compiled first, with an optimizer and a loss.")
    check_callbacks(callbacks := callbacks or ())
    training = _checked(model, x, y, sample_weight)
    validation = None if validation_data is None else _checked(model, *validation_data)
    patience = patience_beside(callbacks, patience)
    schedule = Schedule(epochs=epochs, batch_size=batch_size, patience=patience, learning_rate=1.0)
    if not model.built:
        model(rows_of(training[0], slice(1)))
    weights, obstacle = read_weights(model), _obstacle(model, training, callbacks)
    is_penalised = any(isinstance(v.regularizer, GroupLasso) for v in model.trainable_variables)
    if obstacle and is_penalised and not isinstance(model.optimizer, ProximalAdam):
        warn(f"With {obstacle}, a GroupLasso gives exact zeros only under ProximalAdam.")
    try:
        with progress(f"Training {model.name}", epochs) as advance:
            arguments = training, validation, schedule, generator(random_state), advance, callbacks
            if obstacle is None:
                weights, history = _fit_fast(model, *arguments)
            else:
                weights, history = fit_with_keras(model, *arguments, _monitor(model, validation))
        if validation and patience and history.validation_loss.idxmin() == 0 < epochs:
            weights = constrained(model, weights)  # which Keras does only after a step
    finally:
        write_weights(model, weights)
    return history


def _checked(model: keras.Model, x: Any, y: Any, sample_weight: Any = None) -> Data:
    """Return arrays in the structures that the model takes."""
    inputs = getattr(model, "inputs", None) or []
    x, y = _arrays(x), _arrays(y if len(getattr(model, "outputs", None) or []) > 1 else [y])
    if inputs and isinstance(x, dict) and not isinstance(getattr(model, "input", None), dict):
        x = [x[tensor.name] for tensor in inputs if tensor.name in x]
    given, y = keras.tree.flatten(x), y[0] if isinstance(y, list) and len(y) == 1 else y
    weights = [] if sample_weight is None else [_arrays([sample_weight])[0]]
    arrays = keras.tree.flatten([x, y, weights])
    if len(given) != len(inputs or given) or len({values.shape[:1] for values in arrays}) > 1:
        raise ValueError(
            f"`x` must be {len(inputs or given)} arrays as long as `y` and any `sample_weight`, "
            f"but these have shapes {[values.shape for values in arrays]}."
        )
    if not all(np.isfinite(values).all() for values in arrays if values.dtype.kind == "f"):
        raise ValueError("`x`, `y` and `sample_weight` must hold finite numbers only.")
    if inputs:
        given = [
            values[:, None] if values.ndim == 1 and len(tensor.shape) == 2 else values
            for values, tensor in zip(given, inputs, strict=True)
        ]
        x = given[0] if len(given) == 1 and not isinstance(x, dict) else packed(model, given)
    if isinstance(y, np.ndarray) and y.ndim == 1 and _broadcasts(model, y):
        y = y[:, None]
    return x, y, *weights


def _arrays(data: Any) -> Any:
    """Convert an array, or the arrays in a list or a dict. Floats are rounded as `fit` does."""

    def convert(values: Any) -> Array:
        values = np.asarray(values)
        if values.dtype == object and not isinstance(values.flat[0], str | bytes):
            values = values.astype(float)
        return values.astype(keras.config.floatx()) if values.dtype.kind in "fb" else values

    if isinstance(data, dict):
        return {name: convert(values) for name, values in data.items()}
    return list(map(convert, data)) if isinstance(data, list | tuple) else convert(data)


def _broadcasts(model: keras.Model, y: Array) -> bool:
    """Say whether the loss would set every row's output against every other row's target."""
    if not isinstance(model.loss, keras.losses.Loss) or len(getattr(model, "outputs", ())) != 1:
        return False
    shape = (EXAMPLE_ROWS, *(size or 1 for size in model.outputs[0].shape[1:]))
    try:
        losses = model.loss.call(ops.ones(EXAMPLE_ROWS), ops.ones(shape))
    except Exception:  # each backend has its own error for shapes that do not fit
        return True
    return tuple(losses.shape) == (EXAMPLE_ROWS, EXAMPLE_ROWS)


def _obstacle(model: keras.Model, training: Data, callbacks: Callbacks) -> str | None:
    # The losses that the fast loop shows to a callback leave out the penalties.
    if needs_fit(callbacks) or (
        callbacks and any(v.regularizer for v in model.trainable_variables)
    ):
        return "these callbacks"
    arrays = keras.tree.flatten(training[:2])
    if any(x.dtype.kind not in "fiu" for x in arrays) or any(w.ndim != 1 for w in training[2:]):
        return "text or a table of weights"
    *inputs, target = as_matrices([x[np.arange(EXAMPLE_ROWS) % len(x)] for x in arrays])
    return fast_loop_obstacle(model, inputs, target)


def _monitor(model: keras.Model, validation: Data | None) -> Callable[[Weights], float] | None:
    """A balanced loss cannot tell when to stop, so watch its plain likelihood."""
    if validation is None or not (isinstance(model.loss, JointLoss) and model.loss.balance):
        return None
    trainer = _ModelTrainer(model, [validation])
    return lambda weights: trainer.validation_loss(weights, np.arange(len(trainer.target)))


def _fit_fast(
    model: keras.Model,
    training: Data,
    validation: Data | None,
    schedule: Schedule,
    rng: np.random.Generator,
    on_epoch: Callable[[], None],
    callbacks: Callbacks,
) -> tuple[Weights, pd.DataFrame]:
    optimizer, trained = model.optimizer, len(training[1])
    trainer = _ModelTrainer(model, [training, validation] if validation else [training])
    schedule = replace(
        schedule,
        batch_size=min(schedule.batch_size, trained),
        learning_rate=float(optimizer.learning_rate),
        beta_1=optimizer.beta_1,
        beta_2=optimizer.beta_2,
        keras_epsilon=optimizer.epsilon,
    )
    rows, held = np.split(np.arange(len(trainer.target)), [trained])
    callback_list = CallbackList(callbacks, model) if callbacks else None
    trainer.shows_optimizer = bool(callbacks)
    result = trainer.fit(read_weights(model), schedule, rng, rows, held, on_epoch, callback_list)
    trainer.update_optimizer()
    return result


class _ModelTrainer(Trainer):
    """The fast loop with `fit`'s sample weights and short last batch, and the optimizer's state."""

    shows_optimizer = False

    def __init__(self, model: keras.Model, sets: list[Data]) -> None:
        matrices = (as_matrices(keras.tree.flatten(data[:2])) for data in sets)
        *inputs, target = map(np.concatenate, zip(*matrices, strict=True))
        super().__init__(compile_once(model), inputs, target)
        self._weight = np.concatenate([[*data, np.ones(len(data[1]))][2] for data in sets])
        self._optimizer, self._variables = model.optimizer, model.trainable_variables

    def validation_loss(self, weights: Weights, rows: Array) -> float:
        return float(np.mean(self.row_losses(weights, rows) * self._weight[rows]))

    def update_optimizer(self) -> None:
        """Let a later `train` or `fit` go on from here."""
        momenta, velocities = adam_moments(self._optimizer)
        variables = [*momenta, *velocities, self._optimizer.iterations]
        values = [*self._last.momentum, *self._last.velocity, int(self._last.steps)]
        for variable, value in zip(variables, values, strict=True):
            variable.assign(value)

    def _first_state(self, weights: Weights) -> AdamState:
        if not self._optimizer.built:
            self._optimizer.build(self._variables)
        first, second = ([m.numpy() for m in group] for group in adam_moments(self._optimizer))
        steps = np.float32(self._optimizer.iterations.numpy())
        self._last: AdamState = tensors(AdamState(weights, weights.trainable, first, second, steps))
        return self._last

    def _run_epoch(self, state: AdamState, plan: EpochPlan) -> tuple[AdamState, Tensor]:
        self._last, loss = super()._run_epoch(state, plan)
        if self.shows_optimizer:  # to a checkpoint
            self.update_optimizer()
        return self._last, loss

    def _row_weights(self, batches: Array, drawn: int, all_rows: int) -> Array:
        is_drawn = np.arange(batches.size).reshape(batches.shape) < drawn
        return self._weight[batches] * is_drawn / is_drawn.mean(axis=1, keepdims=True)

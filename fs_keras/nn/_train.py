"""Training a user's own compiled model."""

import weakref
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, Seed, generator
from fs_keras._progress import progress
from fs_keras._warnings import warn
from fs_keras.nn._backend import keras
from fs_keras.nn._compiled import CompiledModel, read_weights, write_weights
from fs_keras.nn._fast_loop import Schedule, Trainer
from fs_keras.nn._group_lasso import GroupLasso, ProximalAdam
from fs_keras.nn._keras_loop import KerasTrainer, fast_loop_obstacle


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

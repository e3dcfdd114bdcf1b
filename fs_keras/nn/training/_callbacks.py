"""Keras callbacks: which of them the fast loop can serve, and serving several networks in turn."""

import math
import os
import re
import weakref
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

import numpy as np

from fs_keras._warnings import SettingWarning, warn
from fs_keras.nn._backend import keras
from fs_keras.nn.training._compiled import Weights, read_weights, write_weights

Callbacks = Sequence[keras.callbacks.Callback]
DEFAULT_PATIENCE = 10
_BATCH_HOOKS = ("on_batch_begin", "on_batch_end", "on_train_batch_begin", "on_train_batch_end")
_BETWEEN_EPOCHS = (
    keras.callbacks.CSVLogger,
    keras.callbacks.EarlyStopping,
    keras.callbacks.History,
    keras.callbacks.LearningRateScheduler,
    keras.callbacks.ModelCheckpoint,
    keras.callbacks.ReduceLROnPlateau,
    keras.callbacks.TerminateOnNaN,
)
_first_best: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()


def check_callbacks(callbacks: object) -> None:
    for callback in callbacks if isinstance(callbacks, Sequence) else [None]:
        if not isinstance(callback, keras.callbacks.Callback):
            raise ValueError(f"`callbacks` must hold Keras callbacks, but is {callbacks!r}.")


def needs_fit(callbacks: Callbacks) -> bool:
    """Say whether a callback could need more than the two losses between epochs."""
    return any(
        type(callback) not in _BETWEEN_EPOCHS
        or _acts_on_batches(callback)
        or getattr(callback, "monitor", "loss") not in ("loss", "val_loss")
        for callback in callbacks
    )


def _acts_on_batches(callback: keras.callbacks.Callback) -> bool:
    modules = (getattr(getattr(callback, name), "__module__", "") or "" for name in _BATCH_HOOKS)
    periods = (getattr(callback, name, "epoch") for name in ("save_freq", "update_freq"))
    return not all(m.startswith("keras.") for m in modules) or set(periods) != {"epoch"}


def patience_beside(callbacks: Callbacks, patience: int | None) -> int | None:
    """Return our own patience. Its default gives way to the user's EarlyStopping."""
    theirs = [c.patience for c in callbacks if isinstance(c, keras.callbacks.EarlyStopping)]
    if not theirs or patience in (None, DEFAULT_PATIENCE):
        return None if theirs else patience
    if patience < min(theirs):
        warn(
            f"patience={patience} stops training before the EarlyStopping callback would. To leave "
            "that to the callback, set patience=None.",
            SettingWarning,
        )
    return patience


@contextmanager
def serving(callbacks: Callbacks, network: str, earlier: Callbacks) -> Iterator[None]:
    """Let callbacks start afresh on a network, and keep what they wrote for `earlier` ones."""
    with ExitStack() as restoring:

        def change(callback: keras.callbacks.Callback, name: str, value: object) -> None:
            restoring.callback(setattr, callback, name, getattr(callback, name))
            setattr(callback, name, value)

        for callback in callbacks:
            _forget_best_loss(callback)
            if isinstance(callback, keras.callbacks.CSVLogger):
                callback.append_header = True
                change(callback, "append", callback.append or callback in earlier)
            elif isinstance(callback, keras.callbacks.ModelCheckpoint) and callback in earlier:
                stated = os.fspath(callback.filepath)
                path = re.sub(r"(\.weights\.h5|\.\w+)?$", rf"-{network}\g<0>", stated, count=1)
                warn(
                    f"One ModelCheckpoint serves several networks. The first goes to '{stated}', "
                    f"and the others to names such as '{path}'.",
                    SettingWarning,
                    key=stated,
                )
                change(callback, "filepath", path)
        yield


def _forget_best_loss(callback: keras.callbacks.Callback) -> None:
    """Keras would compare a new network's loss with the best of the one before."""
    if isinstance(callback, keras.callbacks.EarlyStopping | keras.callbacks.ModelCheckpoint):
        best = _first_best.setdefault(callback, getattr(callback, "best", None))
        if best is None and (is_better := getattr(callback, "monitor_op", None)):
            best = math.inf if is_better(0.0, 1.0) else -math.inf
        callback.best = best


class CallbackList:
    """Callbacks between the fast loop's epochs. Their model holds its weights and learning rate."""

    def __init__(self, callbacks: Callbacks, model: keras.Model) -> None:
        self.callbacks, self.model = list(callbacks), model
        self._logs: dict[str, float] = {}

    @property
    def wants_to_stop(self) -> bool:
        return bool(self.model.stop_training)

    def begin(self, weights: Weights, epochs: int, learning_rate: float) -> None:
        for callback in filter(_acts_on_batches, self.callbacks):
            name = type(callback).__name__
            warn(f"This model calls {name} between epochs only, and not for each batch.")
        write_weights(self.model, weights)
        self.model.stop_training, self.model.optimizer.learning_rate = False, learning_rate
        if not self.model.optimizer.built:  # a checkpoint would warn of that when it is loaded
            self.model.optimizer.build(self.model.trainable_variables)
        self._list = keras.callbacks.CallbackList(self.callbacks, model=self.model)
        self._list.set_params({"epochs": epochs, "steps": None, "verbose": 0})
        self._list.on_train_begin()

    def before_epoch(self, epoch: int) -> float:
        """Return the learning rate that the callbacks want."""
        self._list.on_epoch_begin(epoch)
        return float(self.model.optimizer.learning_rate)

    def after_epoch(self, epoch: int, weights: Weights, record: dict[str, float]) -> None:
        write_weights(self.model, weights)
        names = {"loss": "loss", "validation_loss": "val_loss"}
        self._logs = {theirs: record[ours] for ours, theirs in names.items() if ours in record}
        self._list.on_epoch_end(epoch, self._logs)
        if not all(map(np.array_equal, weights.trainable, read_weights(self.model).trainable)):
            warn("A callback changed the weights, but this model trains on from its own.")

    def end(self, weights: Weights) -> Weights:
        """Return the weights, or those that a callback has restored."""
        write_weights(self.model, weights)
        self._list.on_train_end(self._logs)
        return read_weights(self.model)

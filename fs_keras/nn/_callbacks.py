"""Showing Keras callbacks a training run between its epochs."""

from collections.abc import Sequence

from fs_keras._warnings import warn
from fs_keras.nn._backend import keras
from fs_keras.nn._compiled import (
    Weights,
    read_weights,
    write_weights,
)

_BATCH_HOOKS = ("on_batch_begin", "on_batch_end", "on_train_batch_begin", "on_train_batch_end")


class CallbackList:
    """Callbacks on a model of their own, which holds each epoch's weights and learning rate.

    `continues` says that they have already seen another network of the same fit.
    """

    def __init__(
        self, callbacks: Sequence[keras.callbacks.Callback], model: keras.Model, continues: bool
    ) -> None:
        for callback in callbacks:
            if not isinstance(callback, keras.callbacks.Callback):
                raise ValueError(f"`callbacks` must hold Keras callbacks, but holds {callback!r}.")
            hooks = (getattr(callback, name) for name in _BATCH_HOOKS)
            if any(not getattr(hook, "__module__", "").startswith("keras.") for hook in hooks):
                name = type(callback).__name__
                warn(f"{name} is called between epochs only, not for each batch.")
        self._callbacks, self._model, self._continues = list(callbacks), model, continues
        self._list = keras.callbacks.CallbackList(self._callbacks, model=model)
        self._logs: dict[str, float] = {}

    @property
    def wants_to_stop(self) -> bool:
        return bool(self._model.stop_training)

    def begin(self, weights: Weights, epochs: int, learning_rate: float) -> None:
        write_weights(self._model, weights)
        self._model.stop_training, self._model.optimizer.learning_rate = False, learning_rate
        self._list.set_params({"epochs": epochs, "steps": None, "verbose": 0})
        # A log file must not be emptied by the next network.
        loggers = [c for c in self._callbacks if isinstance(c, keras.callbacks.CSVLogger)]
        kept = [logger for logger in loggers if self._continues and not logger.append]
        for logger in loggers:
            logger.append_header = True
        for logger in kept:
            logger.append = True
        self._list.on_train_begin()
        for logger in kept:
            logger.append = False

    def before_epoch(self, epoch: int) -> float:
        """Return the learning rate that the callbacks want."""
        self._list.on_epoch_begin(epoch)
        return float(self._model.optimizer.learning_rate)

    def after_epoch(self, epoch: int, weights: Weights, record: dict[str, float]) -> None:
        write_weights(self._model, weights)
        names = {"loss": "loss", "validation_loss": "val_loss"}
        self._logs = {theirs: record[ours] for ours, theirs in names.items() if ours in record}
        self._list.on_epoch_end(epoch, self._logs)

    def end(self, weights: Weights) -> Weights:
        """Return the weights, or those that a callback has restored."""
        write_weights(self._model, weights)
        self._list.on_train_end(self._logs)
        return read_weights(self._model)

"""Training one member of FusedNet's ensemble, with its history and the user's callbacks."""

import math
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.fused._trainer import Trainer

if TYPE_CHECKING:
    from fs_keras.nn.training._callbacks import CallbackList
    from fs_keras.nn.training._compiled import Weights


def train_member(
    trainer: Trainer,
    template: "Weights | None",
    callback_list: "CallbackList | None",
    penalty: float,
    seed: int,
    is_first: bool,
) -> tuple[list[Array], pd.DataFrame]:
    """Return each layer's kernel and bias, and the losses by epoch.

    `template` has the weights of a Keras model at the constant, for callbacks to see.
    """
    rng, rows, schedule = np.random.default_rng(seed), trainer.rows, trainer.schedule
    arrays = trainer.architecture.arrays(weights := trainer.architecture.start(rng))
    held = np.flatnonzero(rows.held if callback_list and rows.held is not None else [])

    def record(loss: float) -> dict[str, float]:
        if not len(held):
            return {"loss": loss}
        return {"loss": loss, "validation_loss": trainer.loss(held, trainer.outputs(weights, held))}

    records, rate_of = [record(math.nan)], callback_list.before_epoch if callback_list else None
    if callback_list and template:
        callback_list.begin(_for_keras(arrays, template), schedule.epochs, schedule.learning_rate)
    for epoch, drawn in enumerate(trainer.epochs(weights, penalty, rows.training, rng, rate_of)):
        if is_first or callback_list:
            records.append(record(trainer.loss(*drawn, is_drawn=True)))
        if callback_list and template:
            callback_list.after_epoch(epoch, _for_keras(arrays, template), records[-1])
            if callback_list.wants_to_stop:
                break
    if callback_list and template:  # they may restore earlier weights
        arrays = [w for w in callback_list.end(_for_keras(arrays, template)).trainable if w.ndim]
    return arrays, pd.DataFrame(records).rename_axis("epoch")


def _for_keras(arrays: list[Array], template: "Weights") -> "Weights":
    """Put the layers in a Keras model's weights, among which π, γ and φ are single numbers."""
    level = [w for w in template.trainable if w.ndim][-1]
    layers = map(np.array, [*arrays[:-1], arrays[-1] + level])
    return template._replace(trainable=[next(layers) if w.ndim else w for w in template.trainable])

"""The record of a training run, and the rule for when it stops."""

import math

import numpy as np
import pandas as pd

from fs_keras.nn._backend import Tensor
from fs_keras.nn.training._compiled import Weights


class History:
    """Each epoch's losses, from epoch 0 before training, and the weights to return."""

    best: Weights

    def __init__(self, patience: int | None) -> None:
        self._patience, self._best_epoch, self._best_loss = patience, 0, math.inf
        self._records: list[dict[str, float]] = []

    def add(self, weights: Weights, record: dict[str, float]) -> bool:
        """Record an epoch, and say whether training should stop."""
        epoch, loss = len(self._records), record.get("validation_loss")
        self._records.append(record)
        if loss is None or self._patience is None:
            self.best = weights
            return False
        if loss < self._best_loss or not epoch:
            self.best, self._best_epoch = weights, epoch
            self._best_loss = math.inf if math.isnan(loss) else loss
        return epoch - self._best_epoch >= self._patience

    def frame(self) -> pd.DataFrame:
        return pd.DataFrame(self._records).rename_axis("epoch")


def check_finite(loss: float, weights: list[Tensor], epoch: int, learning_rate: float) -> None:
    """Refuse to go on from an epoch that has diverged."""
    if not (math.isfinite(loss) and all(np.isfinite(values).all() for values in weights)):
        raise RuntimeError(
            f"Training diverged in epoch {epoch + 1}: the loss or a weight is not finite. "
            f"Lower `learning_rate`, which is {learning_rate:g}."
        )

"""Scoring networks on held-out rows."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from fs_keras._common import Array
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows

if TYPE_CHECKING:
    from fs_keras.nn._compiled import Weights
    from fs_keras.nn._fast_loop import Trainer


def held_out_mean(
    trainer: "Trainer", weights: "Weights", held_out: Array, rows: Rows, families: Families
) -> Array:
    """Return the expected count, or the mean claim given the count, of some training rows."""
    outputs = trainer.model.predict(weights, [x[held_out] for x in trainer.inputs]).astype(float)
    is_inflated = rows.is_frequency and families.frequency == "zip"
    mean = np.exp(outputs[:, 0] + (0 if rows.is_frequency else rows.offset[held_out]))
    return mean * (special.expit(-outputs[:, 1]) if is_inflated else 1)


def row_deviance(mean: Array, held_out: Array, rows: Rows, families: Families) -> Array:
    """Return each row's Poisson deviance, or its severity deviance times its count."""
    if rows.is_frequency:
        return unit_deviance(rows.target[held_out], mean, 1)
    power = SEVERITY_FAMILIES[families.severity].power
    target = rows.network_data[1][held_out] * np.exp(rows.offset[held_out])
    return rows.count[held_out] * unit_deviance(target, mean, power)

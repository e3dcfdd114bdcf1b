"""Scores for counts, severities and prices."""

from fs_keras.metrics._errors import (
    Difference,
    actual_over_expected,
    gamma_deviance,
    mae,
    paired_difference,
    poisson_deviance,
    rmse,
    tweedie_deviance,
)
from fs_keras.metrics._gini import Gini, GiniMatrix, calibration, gini, gini_matrix, lorenz_curve

__all__ = [
    "Difference",
    "Gini",
    "GiniMatrix",
    "actual_over_expected",
    "calibration",
    "gamma_deviance",
    "gini",
    "gini_matrix",
    "lorenz_curve",
    "mae",
    "paired_difference",
    "poisson_deviance",
    "rmse",
    "tweedie_deviance",
]

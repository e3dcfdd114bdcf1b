"""Plots of comparisons, explanations and models.

Each draws on the matplotlib Axes `ax`, or on a new one, and returns it.

>>> import fs_keras as fsk
>>> result = fsk.compare(["constant", "glm"], fsk.datasets.simulate_motor(5000))
>>> fsk.plots.lorenz(result).get_ylabel()
'Share of claim amounts (%)'
"""

from fs_keras.plots._explanations import breakdown, effect, importance, interactions, waterfall
from fs_keras.plots._models import (
    cross_validation,
    penalty_path,
    relativities,
    tail,
    tariff_curve,
    weight_path,
)
from fs_keras.plots._prices import by_factor, calibration, double_lift, leaderboard, lift, lorenz
from fs_keras.plots._review_charts import dislocation
from fs_keras.plots._territory import territory

__all__ = [
    "breakdown",
    "by_factor",
    "calibration",
    "cross_validation",
    "dislocation",
    "double_lift",
    "effect",
    "importance",
    "interactions",
    "leaderboard",
    "lift",
    "lorenz",
    "penalty_path",
    "relativities",
    "tail",
    "tariff_curve",
    "territory",
    "waterfall",
    "weight_path",
]

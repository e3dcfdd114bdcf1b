"""Actual against expected, in bands of predicted risk."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, check_number
from fs_keras.metrics._arrays import aligned, require
from fs_keras.metrics._gini import tie_groups


def calibration(
    actual: ArrayLike, expected: ArrayLike, exposure: ArrayLike | None = None, *, bins: int = 10
) -> pd.DataFrame:
    """Total the policies in bands of equal exposure, sorted by expected / exposure.

    Tied policies stay together, so a model with few distinct prices fills fewer bands.

    >>> calibration([0, 1, 2, 5], expected=[1, 1, 3, 3], bins=2)
          exposure  actual  expected  actual_over_expected
    band
    1          2.0     1.0       2.0              0.500000
    2          2.0     7.0       6.0              1.166667
    """
    check_number("bins", bins, "[1, inf)", whole=True)
    y, mean, years = aligned(actual=actual, expected=expected, exposure=exposure)
    require((years > 0) | ((years == 0) & (y == 0)), "exposure", "be positive")
    rows = pd.DataFrame({"exposure": years, "actual": y, "expected": mean})[years > 0]
    band = equal_bands((rows.expected / rows.exposure).to_numpy(), years[years > 0], bins)
    table = rows.groupby(band + 1).sum().rename_axis("band")
    return table.assign(actual_over_expected=table.actual / table.expected)


def equal_bands(values: Array, weight: Array, bins: int) -> Array:
    """Number each row's band of equal weight from 0, keeping ties together."""
    group = tie_groups(values)
    weights = np.bincount(group, weight)
    middle = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.minimum((middle * bins).astype(int), bins - 1)[group]

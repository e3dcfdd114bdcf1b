"""Actual against expected in bands, with the noise of the actual."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import stats

from fs_keras._common import Array
from fs_keras.metrics._arrays import squares_by_band


def band_experience(
    band: Array,
    labels: Sequence[object],
    actual: Array,
    expected: Array,
    others: Mapping[str, Array],
    groups: Array | None = None,
) -> pd.DataFrame:
    """Total the filled bands: "actual", its 95% interval, "expected", and the `others`.

    The actual is taken as φ times a Poisson count, which gives Garwood's interval. φ is the squared
    residuals over the total, in the band or in the whole book, whichever is larger. So a band that
    has had no large claim is not thought safe from one.
    """
    size = len(labels)
    columns = {"actual": actual, "expected": expected, **others}
    table = pd.DataFrame({name: np.bincount(band, columns[name], size) for name in columns})
    residual = actual - expected * (table.actual / table.expected.clip(1e-300)).to_numpy()[band]
    squares = squares_by_band(residual, band, size, groups)
    in_the_book = squares.sum() / max(actual.sum(), 1e-300)
    unit = np.maximum(squares / table.actual.clip(1e-300), in_the_book)
    unit = unit.clip(lower=1e-12 if actual.any() else 1)
    table.insert(1, "low", unit * np.nan_to_num(stats.gamma.ppf(0.025, table.actual / unit)))
    table.insert(2, "high", unit * stats.gamma.ppf(0.975, table.actual / unit + 1))
    table.index = pd.Index(labels, name="band")
    return table[np.bincount(band, minlength=size) > 0]

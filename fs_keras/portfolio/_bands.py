"""Grouping policies by the value of a feature, for one-way tables and charts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.portfolio._schema import Factor, Feature, learn_features
from fs_keras.portfolio._values import MISSING_LEVEL

_MOST_LEVELS, _MOST_VALUES, _MOST_ROWS = 24, 14, 100_000
# Bands are narrow at the ends, where the young drivers and the old cars are.
_SHARES = (0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99)


@dataclass(frozen=True, eq=False)
class FeatureBands:
    """A factor's largest levels and then the rest, or a number's bands and then its gaps.

    Attributes:
        points: The codes of those levels, or where each band but the first begins.
    """

    name: str
    points: Array
    labels: list[str]
    is_factor: bool
    is_ordered: bool

    @classmethod
    def of(cls, feature: Feature, codes: Array, weight: Array) -> "FeatureBands":
        """Choose the bands from a feature's encoded values."""
        if isinstance(feature, Factor):
            sizes = np.bincount(codes.astype(np.intp) + 1, weight, len(feature.levels) + 1)[1:]
            largest = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
            labels = [*(feature.levels[code] for code in largest), "(other)"]
            return cls(feature.name, largest, labels, True, feature.ordered)
        some = slice(None, None, len(codes) // _MOST_ROWS + 1)
        known = ~np.isnan(codes[some]) & (weight[some] > 0)
        values, weight = codes[some][known], weight[some][known]
        starts = distinct = np.unique(values) if len(values) else np.zeros(1)
        if len(distinct) > _MOST_VALUES:
            ends = np.quantile(values, _SHARES, weights=weight, method="inverted_cdf")
            after = np.unique(np.searchsorted(distinct, ends, "right"))
            starts = distinct[[0, *after[after < len(distinct)]]]
        lasts = distinct[np.searchsorted(distinct, [*starts[1:], np.inf]) - 1]
        labels = [
            brief_number(low) if low == high else f"{brief_number(low)}–{brief_number(high)}"
            for low, high in zip(starts, lasts, strict=True)
        ]
        return cls(feature.name, starts[1:], [*labels, MISSING_LEVEL], False, True)

    def place(self, codes: Array) -> Array:
        """Return each row's band."""
        if self.is_factor:
            bands = np.full(self.points.max(initial=0) + 2, len(self.points))
            bands[self.points] = np.arange(len(self.points))
            return bands[np.minimum(codes, len(bands) - 1).astype(np.intp)]
        bands = np.searchsorted(self.points, codes, "right")
        return np.where(np.isnan(codes), len(self.labels) - 1, bands)


def feature_bands(column: pd.Series, weight: Array) -> tuple[Array, list[str], bool]:
    """Return each row's band among those that are filled, their labels, and whether in order."""
    (feature,) = learn_features(column.to_frame(), None)
    bands = FeatureBands.of(feature, codes := feature.encode(column), weight)
    filled, band = np.unique(bands.place(codes), return_inverse=True)
    return band, [bands.labels[position] for position in filled], bands.is_ordered


def brief_number(value: float) -> str:
    """Write a number to four figures, or whole if it is large."""
    return f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"

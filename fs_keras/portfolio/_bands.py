"""Placing values in bands, and labelling the bands. Every table and chart uses these rules."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.portfolio._schema import Factor, Feature, learn_features
from fs_keras.portfolio._values import MISSING_LEVEL

MOST_LEVELS, _MOST_VALUES, _MOST_ROWS = 24, 14, 100_000
# Bands are narrow at the ends, where the young drivers and the old cars are.
_SHARES = (0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99)


def band_of(values: Array, edges: Array | None) -> Array:
    """Return each number's band, which holds its lower edge. A missing value follows the last.

    Without `edges` the values are a factor's codes, where an unseen level's -1 picks the last.
    """
    if edges is None:
        return values.astype(np.intp)
    return np.where(np.isnan(values), len(edges) + 1, np.searchsorted(edges, values, "right"))


@dataclass(frozen=True, eq=False)
class FeatureBands:
    """A factor's largest levels and then the rest, or a number's bands and then its missing values.

    Attributes:
        points: The codes of those levels, or where each band but the first begins.
        ranges: The lowest and the highest number in each band. Format 2 did not keep them.
    """

    name: str
    points: Array
    labels: list[str]
    is_factor: bool
    is_ordered: bool
    ranges: Array | None = None

    @classmethod
    def of(cls, feature: Feature, codes: Array, weight: Array) -> "FeatureBands":
        """Choose the bands from a feature's encoded values."""
        if isinstance(feature, Factor):
            sizes = level_totals(feature, codes, weight)[:-1]
            largest = np.sort(np.argsort(-sizes, kind="stable")[:MOST_LEVELS])
            labels = numbered([*(feature.levels[code] for code in largest), "(other)"])
            return cls(feature.name, largest, labels, True, feature.ordered)
        some = slice(None, None, len(codes) // _MOST_ROWS + 1)
        known = ~np.isnan(codes[some]) & (weight[some] > 0)
        values, weight = codes[some][known], weight[some][known]
        starts = distinct = np.unique(values) if len(values) else np.zeros(1)
        if len(distinct) > _MOST_VALUES:
            ends = np.quantile(values, _SHARES, weights=weight, method="inverted_cdf")
            after = np.unique(np.searchsorted(distinct, ends, "right"))
            starts = distinct[[0, *after[after < len(distinct)]]]
        bands = cls(feature.name, starts[1:], [], False, True, np.tile(starts, (2, 1)))
        return bands.holding(codes)

    def holding(self, codes: Array) -> "FeatureBands":
        """Return the same bands, with labels that cover these values too."""
        if self.ranges is None:
            return self
        ranges, known = self.ranges.copy(), codes[~np.isnan(codes)]
        np.minimum.at(ranges[0], band := self.place(known), known)
        np.maximum.at(ranges[1], band, known)
        ends = np.reshape(distinct_labels(ranges.ravel()), ranges.shape).T.tolist()
        labels = [low if low == high else f"{low}–{high}" for low, high in ends]
        return replace(self, labels=[*labels, MISSING_LEVEL], ranges=ranges)

    def place(self, codes: Array) -> Array:
        """Return each row's band."""
        if not self.is_factor:
            return band_of(codes, self.points)
        bands = np.full(self.points.max(initial=0) + 2, len(self.points))
        bands[self.points] = np.arange(len(self.points))
        return bands[np.minimum(codes, len(bands) - 1).astype(np.intp)]


def level_totals(factor: Factor, codes: Array, values: Array) -> Array:
    """Sum the values in each level, and then in the unseen levels."""
    size = len(factor.levels) + 1
    return np.bincount(codes.astype(np.intp) % size, values, size)


def feature_bands(column: pd.Series, weight: Array) -> tuple[Array, list[str], bool]:
    """Return each row's band among those that are filled, their labels, and whether in order."""
    (feature,) = learn_features(column.to_frame(), None)
    bands = FeatureBands.of(feature, codes := feature.encode(column), weight)
    filled, band = np.unique(bands.place(codes), return_inverse=True)
    return band, [bands.labels[position] for position in filled], bands.is_ordered


def brief_number(value: float, more: int = 0) -> str:
    """Write a number to four figures, or whole if it is large, with `more` digits."""
    return f"{value:,.{more}f}" if abs(value) >= 1e4 else f"{value:.{4 + more}g}"


def distinct_labels(values: Iterable[float], write: Callable[..., str] = brief_number) -> list[str]:
    """Write the numbers with as many more digits as it takes to tell them apart."""
    values = [value + 0.0 for value in values]  # which turns -0 into 0
    attempts = ([write(value, more) for value in values] for more in range(20))
    return next((a for a in attempts if len(set(a)) == len(set(values))), list(map(str, values)))


def numbered(labels: Iterable[str]) -> list[str]:
    """Tell labels that read the same apart by a number."""
    repeats = (texts := pd.Series(list(labels))).groupby(texts).cumcount()
    return [f"{text} ({n + 1})" if n else text for text, n in zip(texts, repeats, strict=True)]

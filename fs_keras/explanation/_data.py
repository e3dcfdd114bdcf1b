"""Feature values in a form that shap's plots can draw."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, finite_floats
from fs_keras.portfolio._values import level_labels, plain


class Level(str):
    """A level's text, which acts as its position wherever shap needs a number."""

    position: int = 0
    is_ordered: bool = False

    def __float__(self) -> float:
        return float(self.position)

    def __radd__(self, other: Any) -> Any:
        return other + (str(self) if isinstance(other, str) else self.position)

    def __rsub__(self, other: float) -> float:
        return other - self.position

    def __lt__(self, other: object) -> bool:
        if isinstance(other, Level | Real):
            return self.position < float(other)
        return str(self) < str(other)

    def __gt__(self, other: object) -> bool:
        return self != other and not self < other


def plottable(frame: pd.DataFrame, features: Sequence[Feature]) -> Array:
    """Return the features' values: floats alone if there is no factor."""
    has_factor = any(isinstance(feature, Factor) for feature in features)
    data = np.empty((len(frame), len(features)), object if has_factor else float)
    for j, feature in enumerate(features):
        column = plain(frame[feature.name])
        if isinstance(feature, Factor):
            data[:, j] = _levels(column, feature)
        else:
            data[:, j] = finite_floats(column)
    return data


def as_column(values: Array, name: str) -> pd.Series:
    """Return one column of `plottable` as a Series, with ordered levels in their order."""
    column = pd.Series(values, name=name, dtype=object)
    if len(values) and isinstance(values[0], Level) and values[0].is_ordered:
        order = list(map(str, sorted(set(values))))
        return column.map(str).astype(pd.CategoricalDtype(order, ordered=True))
    return column


def _levels(column: pd.Series, factor: Factor) -> Array:
    values = column.to_numpy(object)
    is_number = all(isinstance(value, Real | np.bool_) for value in column.dropna().unique())
    if is_number and not column.hasnans:
        return values
    codes, labels = level_labels(column)
    levels = np.empty(len(labels), object)
    for code, label in enumerate(labels):
        levels[code] = level = Level(label)
        position = factor.position(label)
        level.position = len(factor.levels) + code if position == UNSEEN else position
        level.is_ordered = factor.ordered
    return levels[codes]

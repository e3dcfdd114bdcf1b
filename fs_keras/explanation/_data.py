"""Feature values in a form that shap's plots can draw."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.core._fitted import Priced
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


def by_player(
    fit: Priced, features: list[Feature], frame: pd.DataFrame, values: Array, bases: Array
) -> dict[str, Any]:
    """Return the arguments of an Explanation, in which each map's coordinates are one feature."""
    features = list(features)
    for pair in {
        (*(m.roles.coordinates or ()),) for m in fit.members.values() if not m.roles.zoning
    }:
        if not pair:
            continue
        first, second = ([feature.name for feature in features].index(name) for name in pair)
        for axis in range(1, values.ndim):
            np.moveaxis(values, axis, 0)[first] += np.moveaxis(values, axis, 0)[second]
            values = np.delete(values, second, axis)
        name = ", ".join(pair) if "territory" in frame else "territory"
        places = zip(*(finite_floats(frame[column]) for column in pair), strict=True)
        frame = frame.assign(**{name: [f"{x:.6g}, {y:.6g}" for x, y in places]})
        features[first] = Factor(name, sorted(set(frame[name])))
        del features[second]
    data, names = plottable(frame, features), [feature.name for feature in features]
    return {"values": values, "base_values": bases, "data": data, "feature_names": names}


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

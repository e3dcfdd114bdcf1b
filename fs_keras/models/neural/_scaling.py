"""Putting numeric features on the scale that a network trains well on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from fs_keras._common import Array
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._registry import record
from fs_keras.portfolio._schema import Feature, level_counts

SCALINGS = ("auto", "standard", "minmax")
_SKEWED = 2.0
# A network is wild along a thin tail, so it stays flat over this many of the most extreme rows.
_THIN_ROWS, _THIN_SHARE = 1000, 0.001


@record
@dataclass(frozen=True, eq=False)
class NumericScale:
    """Clip to the training range, take log(x - low + log_shift) if skewed, then standardise."""

    column: int
    low: float
    high: float
    log_shift: float | None
    centre: float
    scale: float
    has_missing: bool

    @classmethod
    def fit(cls, column: int, values: Array, method: str) -> "NumericScale":
        known = values[~np.isnan(values)]
        has_missing = len(known) < len(values)
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 0.0)
        if method == "minmax" or low == high:
            return cls(column, low, high, None, low, high - low or 1.0, has_missing)
        log_shift, thin = None, int(min(_THIN_ROWS, _THIN_SHARE * len(known)))
        if method == "auto":
            inner = np.partition(known, [thin, -1 - thin])[[thin, -1 - thin]].tolist()
            low, high = inner if inner[0] < inner[1] else (low, high)
            known = np.clip(known, low, high)
        if method == "auto" and stats.skew((known - low) / (high - low)) > _SKEWED:
            log_shift = float(np.quantile(known[known > low] - low, 0.1))
            known = np.log(known - low + log_shift)
        centre, scale = float(known.mean()), float(known.std())
        return cls(column, low, high, log_shift, centre, scale, has_missing)

    def apply(self, values: Array) -> Array:
        values = np.clip(values, self.low, self.high)
        if self.log_shift is not None:
            values = np.log(values - self.low + self.log_shift)
        return np.nan_to_num((values - self.centre) / self.scale, copy=False)


@record
@dataclass(frozen=True, eq=False)
class Scaling:
    """From encoded features to a network's input. Missing values get a 0/1 column."""

    feature_levels: list[int]
    numeric: list[NumericScale]
    method: str | None = None

    @classmethod
    def fit(
        cls, features: list[Feature], codes: Array, method: str, linear: Sequence[str] = ()
    ) -> "Scaling":
        """Learn the scales. Columns that must enter linearly are never put on a log scale."""
        numeric = [
            NumericScale.fit(j, codes[:, j], "standard" if features[j].name in linear else method)
            for j, levels in enumerate(level_counts(features))
            if not levels
        ]
        return cls(level_counts(features), numeric, method)

    @property
    def owners(self) -> list[int]:
        """The feature that each input column comes from."""
        flagged = [scale.column for scale in self.numeric if scale.has_missing]
        return [*range(len(self.feature_levels)), *flagged]

    @property
    def levels(self) -> list[int]:
        """What a builder takes as `features`."""
        return [self.feature_levels[owner] for owner in self.owners]

    def apply(self, codes: Array) -> Array:
        inputs = np.empty((len(codes), len(self.owners)), dtype="float32")
        for position, owner in enumerate(self.owners):
            if position >= len(self.feature_levels):
                inputs[:, position] = np.isnan(codes[:, owner])
            elif self.feature_levels[owner]:
                inputs[:, position] = codes[:, owner]
        for scale in self.numeric:
            inputs[:, scale.column] = scale.apply(codes[:, scale.column])
        return inputs

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        """Return `apply` of a tensor."""
        columns = [codes[:, j : j + 1] for j in range(len(self.feature_levels))]
        flags = [g.is_missing(columns[scale.column]) for scale in self.numeric if scale.has_missing]
        for scale in self.numeric:
            x = g.ops.clip(g.filled(columns[scale.column], scale.low), scale.low, scale.high)
            if scale.log_shift is not None:
                x = g.ops.log(x - scale.low + scale.log_shift)
            is_known = 1.0 - g.is_missing(columns[scale.column])
            columns[scale.column] = (x - scale.centre) / scale.scale * is_known
        return g.join([*columns, *flags] or [codes])

"""From a raw frame to a builder's input."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fs_keras._common import Array, check_choice
from fs_keras.models.neural._scaling import SCALINGS, Scaling
from fs_keras.portfolio._frames import Column, Table, as_frame, named_as
from fs_keras.portfolio._schema import UNKNOWN_RULES, encode, imputed, learn_features
from fs_keras.portfolio._values import MISSING_LEVEL

_KNOTS = 13


@dataclass(kw_only=True, eq=False, repr=False)
class Encoder(TransformerMixin, BaseEstimator):
    """The estimators' own encoding, as the float32 matrix that the builders of `fs_keras.nn` take.

    A factor becomes its level's code, and an unseen level -1, with a warning. A number is held
    inside its training range and standardised, with a further 0/1 column if any was missing.

    Args:
        categorical: Numeric columns that hold categorical codes, by name or position.
        unknown: "warn" encodes an unseen level, a new missing value or a number far out of range,
            with a warning. "error" refuses the level, and "strict" all three.
        scaling: "standard", "minmax", or "auto", which first takes the log of a skewed number.

    Attributes:
        features_: A builder's first argument: each column's number of levels, or 0 for a number.
        knots_: The same for `build_fused_net`: a factor's number of levels, or a number's knots.

    >>> encoder = Encoder().fit(X := {"age": [20, 40], "fuel": ["petrol", "diesel"]})
    >>> encoder.features_, encoder.transform(X).tolist()
    ([0, 2], [[-1.0, 1.0], [1.0, 0.0]])
    """

    categorical: Sequence[Column] | None = None
    scaling: str = "auto"
    unknown: str = "warn"

    def fit(self, X: Table, y: object = None) -> Self:
        """Learn the levels and the scales."""
        check_choice("scaling", self.scaling, SCALINGS)
        check_choice("unknown", self.unknown, UNKNOWN_RULES)
        if not len(frame := as_frame(X)):
            raise ValueError("`X` has no rows to learn the encoding from.")
        features = learn_features(frame, self.categorical)
        codes = encode(frame, features)
        self._features, self._scaling = features, Scaling.fit(features, codes, self.scaling)
        self.feature_names_in_ = np.array(frame.columns, object)
        self.n_features_in_, self.features_ = len(features), self._scaling.levels
        self.knots_ = [
            max(levels, 2) if levels else _knots(values)
            for levels, values in zip(self.features_, self._scaling.apply(codes).T, strict=True)
        ]
        return self

    def transform(self, X: Table) -> Array:
        """Return one row for each policy."""
        check_is_fitted(self)
        frame = named_as(X, list(self.feature_names_in_))
        codes = encode(frame, self._features, self.unknown)
        return self._scaling.apply(imputed(codes, self._features))

    def get_feature_names_out(self, input_features: object = None) -> Array:
        """Return the name of each column of the matrix."""
        check_is_fitted(self)
        names = self.feature_names_in_[self._scaling.owners]
        names[self.n_features_in_ :] += f"[{MISSING_LEVEL}]"
        return names

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.sparse, tags.transformer_tags.preserves_dtype = True, ["float32"]
        return tags


def _knots(values: Array) -> list[float]:
    knots = np.unique(np.quantile(values, np.linspace(0, 1, _KNOTS), method="nearest")).tolist()
    return knots if len(knots) > 1 else [knots[0], knots[0] + 1]

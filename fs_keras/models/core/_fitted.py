"""A fitted model, as explanations, plots, reports and the command line see it."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, describe_rows
from fs_keras._warnings import callers, caution
from fs_keras.distributions import TotalCost
from fs_keras.models.fitting._baseline import Baseline, Source
from fs_keras.models.fitting._tails import Tails
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles, fixed_relativities
from fs_keras.portfolio._frames import Table, check_same_order, named_as
from fs_keras.portfolio._outcomes import check_exposure
from fs_keras.portfolio._schema import Feature, Numeric, encode

# These call `predict(X)` alone, even when metadata routing is on.
_BLIND_CALLERS = (
    "sklearn.metrics",
    "sklearn.model_selection._validation",
    "sklearn.inspection._permutation_importance",
)


@dataclass(frozen=True, eq=False)
class Fitted:
    """What turns policies into prices.

    Attributes:
        features: The columns that a price depends on, which the parts read in this order.
        severity: None if only counts were fitted.
        exposure_name: The name of the exposure in training, or None if there was none.
        unknown: What to do with a value that training never saw.
        is_flat: Whether numbers are held inside their training range.
        unbounded: The numeric features that have no such range.
        trained_features, trained_parts: As they were fitted: with the controls, and without the
            fixed relativities.
        baseline: None for a model that was read from rating tables or from format 1.
        source: None unless the model was fitted to a Portfolio.
    """

    features: list[Feature]
    frequency: Part
    severity: Part | None
    roles: Roles
    exposure_name: str | None
    unknown: str
    is_flat: bool
    unbounded: Collection[str]
    trained_features: list[Feature]
    trained_parts: dict[str, Part]
    tails: Tails
    baseline: Baseline | None
    source: Source | None

    @property
    def parts(self) -> dict[str, Part]:
        """The parts by name."""
        severity = {} if self.severity is None else {"severity": self.severity}
        return {"frequency": self.frequency, **severity}

    @property
    def names(self) -> list[str]:
        """The names of the features."""
        return [feature.name for feature in self.features]

    def frame(self, X: Table) -> pd.DataFrame:
        """Return a frame, in which the columns of an array have the names that training gave."""
        return named_as(X, self.roles.columns, self.names)

    def encode(self, X: Table) -> Array:
        """Return the matrix of numbers and level codes that the parts read."""
        frame = self.frame(X)
        codes = encode(frame, self.features, self.unknown, self.unbounded)
        if self.roles.fixed is not None:
            fixed_relativities(frame[self.roles.fixed])
        for values, feature in zip(codes.T, self.features, strict=True):
            if self.is_flat and isinstance(feature, Numeric) and feature.name not in self.unbounded:
                np.clip(values, feature.low, feature.high, out=values)
        return codes

    def exposure(self, X: Table, given: ArrayLike | None) -> ArrayLike | None:
        """Return the exposure that was given, or else that in the model's column of `X`."""
        if given is not None:
            check_same_order(X, exposure=given)
            return given
        if (name := self.roles.exposure) is not None:
            if name in (frame := self.frame(X)):
                return frame[name]
            caution(
                f"`X` has no column '{name}', so prices are for one year. "
                "Pass exposure=1 if that is meant."
            )
        elif self.exposure_name and any(name.startswith(_BLIND_CALLERS) for name in callers()):
            caution(
                "The model was fitted with exposure, but scikit-learn is predicting without it, so "
                "every policy counts as a full year. Put the exposure in `X`, and name it with "
                "`exposure_column`."
            )
        return None

    def prices(self, X: Table, exposure: ArrayLike | None = None) -> pd.DataFrame:
        """Return each policy's expected count and, if amounts were fitted, severity and cost."""
        codes, exposure = self.encode(X), self.exposure(X, exposure)
        if self.severity is None:
            return pd.DataFrame({"count": self.count(codes, exposure)})
        cost = self.total_cost(codes, exposure)
        count, severity = cost.count_family.mean(cost.rate), cost.severity()
        return pd.DataFrame({"count": count, "severity": severity, "cost": count * severity})

    def rate(self, codes: Array, exposure: ArrayLike | None) -> Array:
        """Return λ."""
        return check_exposure(exposure, len(codes)) * _mean(self.frequency, codes)

    def count(self, codes: Array, exposure: ArrayLike | None) -> Array:
        """Return the expected number of claims."""
        return self.frequency.counts.mean(self.rate(codes, exposure))

    def total_cost(self, codes: Array, exposure: ArrayLike | None) -> TotalCost:
        """Return the distribution of the cost."""
        if self.severity is None:
            raise ValueError(
                "This model was fitted on claim counts only, so it knows nothing of costs. "
                "Fit it with two columns in `y`: the count and the total amount."
            )
        return TotalCost(
            self.frequency.counts,
            self.tails.sizes or self.severity.sizes,
            self.rate(codes, exposure),
            _mean(self.severity, codes),
            self.severity.gamma,
            self.tails.doubt,
            self.tails.level_error,
        )


def _mean(part: Part, codes: Array) -> Array:
    with np.errstate(over="ignore"):
        mean = np.exp(part.log_mean(codes))
    if not np.isfinite(mean).all():
        overflows = ~np.isfinite(mean).reshape(len(mean), -1).all(axis=1)
        raise ValueError(
            f"The prediction overflows in {describe_rows(np.asarray(overflows))}, "
            "where a feature lies far outside its training range."
        )
    return mean

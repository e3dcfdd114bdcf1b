"""The arguments that every estimator takes, and the hooks through which a family differs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from fs_keras._common import Array, Seed, check_choice, check_dict, check_number
from fs_keras._warnings import SettingWarning, warn
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._tails import TAILS
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.pricing._roles import Fixed, by_component
from fs_keras.portfolio._frames import Column, column_names
from fs_keras.portfolio._schema import UNKNOWN_RULES, Feature

# These say what the data means, and what holds of the final prices. A teacher or a base takes the
# first from the model that it serves, and cannot pass the second on to it.
DATA_SETTINGS = ("exposure_column", "fixed", "controls", "large_loss")
PRICE_SETTINGS = ("monotone", "tail", "limit")


@dataclass(kw_only=True, eq=False, repr=False)
class Settings(BaseEstimator):
    """An estimator before it is fitted.

    Args:
        frequency: The claim count's family: "poisson", "zip", "negative_binomial" or "binomial".
        severity: The claim size's family: "gamma", "inverse_gaussian" or "normal".
        dependent: Let the mean claim depend on the number of claims N, through exp(γN).
        trials: The binomial's number of trials. The default is the highest count.
        balance: Scale counts and costs so that they add up to the training totals.
        large_loss: Cap claims at this amount while fitting severity, and load the excess back onto
            all policies in proportion to their cost. Unless a Portfolio gives the single claims,
            it is each policy's average that is capped.
        tail: "pareto" takes variances, quantiles, samples and layers from the claims' own shape
            with a generalised Pareto tail, and not from `severity`. Prices stay as they are.
        limit: With that tail, the most that one claim can cost. A claim of that size is censored.
        categorical: Numeric columns that hold categorical codes, by name or position.
        unknown: "warn" prices an unseen level, a new spelling of a level, a new missing value or a
            number far out of range, with a warning. "error" refuses the first, and "strict" all.
        exposure_column: The column of `X` that is the exposure, and no feature. scikit-learn's
            tools then carry it everywhere.
        fixed: A column of `X` with known relativities, which multiply the count exactly: its log is
            an offset. A dict such as {"severity": "SumInsured"} gives either part its column.
        controls: Features that are fitted as usual, and held at these values in every price, such
            as {"Year": 2025}.
        random_state: The seed.
    """

    frequency: str = "poisson"
    severity: str = "gamma"
    dependent: bool = False
    trials: int | None = None
    balance: bool = True
    large_loss: float | None = None
    tail: str | None = None
    limit: float | None = None
    categorical: Sequence[str | int] | None = None
    unknown: str = "warn"
    exposure_column: Column | None = None
    fixed: Fixed = None
    controls: Mapping[Column, object] | None = None
    random_state: Seed = None

    _can_be_base: ClassVar[bool] = True
    _is_flat_outside: ClassVar[bool] = True

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        """Fit a predictor to one component's rows, and return `families.complete` of it."""
        raise NotImplementedError

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        return {name: self._fit_part(rows[name], families, rng) for name in rows}

    def _check_parameters(self) -> None:
        check_choice("frequency", self.frequency, COUNT_FAMILIES)
        check_choice("severity", self.severity, SEVERITY_FAMILIES)
        check_choice("unknown", self.unknown, UNKNOWN_RULES)
        check_choice("dependent", self.dependent, (True, False))
        check_choice("balance", self.balance, (True, False))
        if self.large_loss is not None:
            check_number("large_loss", self.large_loss, "(0, inf]")
        check_choice("tail", self.tail, TAILS)
        if self.limit is not None:
            check_number("limit", self.limit, "(0, inf)")
            if self.tail is None:
                raise ValueError('`limit` bounds the tail, so it needs tail="pareto".')
        check_dict("controls", self.controls, "{'Year': 2025}")
        check_component_keys("fixed", self.fixed)

    def _warn_of_idle_settings(self, has_amounts: bool) -> None:
        if self.trials is not None and self.frequency != "binomial":
            warn('`trials` has no effect without frequency="binomial".', SettingWarning)
        given = {"large_loss": self.large_loss, "tail": self.tail}
        given["fixed"] = by_component(self.fixed).get("severity")
        for name in (name for name in given if given[name] is not None and not has_amounts):
            warn(f"There are no amounts, so `{name}` has no effect on severity.", SettingWarning)

    def _warn_of_inner_settings(self, inner: object, role: str, names: Sequence[str]) -> None:
        """Warn of what is set on a teacher or a base, and does not carry over to this model."""
        for name in names:
            value = getattr(inner, name, None)
            if value and value not in (getattr(type(inner), name, None), getattr(self, name, None)):
                advice = f" Set it on the {type(self).__name__}." * hasattr(self, name)
                warn(f"The {role}'s `{name}` does not hold for the prices.{advice}", SettingWarning)

    def _categorical(self, columns: list[str]) -> list[str]:
        return column_names(self.categorical, columns)

    def _final_features(self, features: list[Feature]) -> list[Feature]:
        """Return the features to fit with, given those that the training rows show."""
        return features

    def _families(self, count: Array) -> Families:
        highest = int(count.max(initial=1))
        if self.trials is not None:
            check_number("trials", self.trials, f"[{highest}, inf)", whole=True)
        return Families(self.frequency, self.severity, self.dependent, int(self.trials or highest))


def check_component_keys(name: str, value: object) -> None:
    """Refuse a setting that is a dict, unless its keys name components."""
    for key in value if isinstance(value, Mapping) else ():
        check_choice(f"a key of {name}", key, MEASURE_OF)

"""The arguments that every estimator takes, and the hooks through which a family differs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from sklearn.base import BaseEstimator

from fs_keras._common import Array, Seed, check_choice, check_dict, check_number
from fs_keras._warnings import SettingWarning, deferred_warnings, warn
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.models.fitting._tails import TAILS
from fs_keras.models.fitting._training_data import FitInputs, TrainingData
from fs_keras.models.pricing._borrowed import Borrowed
from fs_keras.models.pricing._map import Map, with_map
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.models.pricing._registry import ESTIMATORS
from fs_keras.models.pricing._roles import Fixed, Roles, by_component
from fs_keras.portfolio._frames import Column, as_frame, column_names
from fs_keras.portfolio._outcomes import TARGETS
from fs_keras.portfolio._schema import UNKNOWN_RULES, Feature

# These say what the data means, and what holds of the final prices. A teacher or a base takes the
# first from the model that it serves, and cannot pass the second on to it.
DATA_SETTINGS = (
    "target",
    "power",
    "exposure_column",
    "fixed",
    "controls",
    "current",
    "coordinates",
    "large_loss",
)
PRICE_SETTINGS = ("monotone", "tail", "limit")
# A base or a member of a blend takes its families from the model that it serves, too.
OUTER_SETTINGS = (*DATA_SETTINGS, *PRICE_SETTINGS, "frequency", "severity", "dependent")
_BY_COMPONENT = ("fixed", "penalty", "callbacks", "network")
_USED_BY = {
    "frequency": "frequency",
    "severity": "severity",
    "severity_loss": "severity",
    "power": "cost",
}


@dataclass(kw_only=True, eq=False, repr=False)
class Settings(BaseEstimator):
    """An estimator before it is fitted.

    Args:
        target: Fit one model to amounts alone. With "cost", `y` is each policy's total, and the
            pure premium is fitted with a Tweedie loss. With "severity", `y` is each claim's amount.
            The default is a Portfolio's own target, or else frequency and severity.
        power: The Tweedie power for the cost, between 1 and 2. The default estimates it.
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
            With a `target`, the column multiplies that.
        controls: Features that are fitted as usual, and held at these values in every price, such
            as {"Year": 2025}.
        random_state: The seed.
    """

    target: str | None = None
    power: float | str | None = None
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
    _fits_amounts_alone: ClassVar[bool] = False
    _is_flat_outside: ClassVar[bool] = True

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        """Fit a predictor to one component's rows, and return `families.complete` of it."""
        raise NotImplementedError

    def _cross_fit(
        self, rows: Rows, families: Families, folds: Folds, rng: np.random.Generator
    ) -> tuple[Predictor, Array]:
        """Return a predictor, and the log predictions for each fold from a fit to the others."""
        logs = []
        with deferred_warnings():
            for seen, held in folds.splits:
                part = self._fit_part(folds.rows.take(seen).without_held(), folds.families, rng)
                logs.append(part.log_mean(folds.rows.codes[held]))
        return self._fit_part(rows, families, rng).predictor, folds.joined(logs)

    def _fit_components(
        self, rows: dict[str, Rows], families: Families, rng: np.random.Generator
    ) -> dict[str, Part]:
        return {name: self._fit_part(rows[name], families, rng) for name in rows}

    def _roles_in(self, inputs: FitInputs) -> tuple[FitInputs, Roles]:
        """Return the inputs as this model reads them, and what their columns are for."""
        frame, fixed = as_frame(inputs.X), by_component(self.fixed, inputs.target)
        roles = Roles.find(list(frame.columns), self.exposure_column, fixed)
        unused = [name for name in inputs.prices if name not in roles.offset_columns]
        columns = [name for name in roles.columns if name not in unused]
        return replace(inputs, X=frame[columns] if unused else frame), replace(
            roles, columns=columns
        )

    def _against_current(self, rows: Rows) -> Rows:
        """Return the rows with any current tables in their offset."""
        return rows

    def _territory(
        self, data: TrainingData, maps: dict[str, Map], peril: str
    ) -> tuple[TrainingData, Mapping[str, Predictor]]:
        """Return the data and each component's predictor of its last columns, which are a place."""
        return data, maps

    def _starting_rows(self, rows: Rows, families: Families, rng: np.random.Generator) -> Rows:
        """Return the rows with the prior that the model's own settings give them."""
        return rows

    def _assembled(
        self,
        parts: dict[str, Part],
        territory: Mapping[str, Predictor],
        data: TrainingData,
        families: Families,
    ) -> dict[str, Part]:
        """Return the components as they are kept, given those that were fitted around a map."""
        return parts | {name: with_map(parts[name], territory[name]) for name in territory}

    def _with_prior(self, part: Part, prior: Prior) -> Part:
        """Return the whole of a component that was fitted with a prior in its offset."""
        whole = Borrowed(prior.part.predictor, prior.weight, part.predictor)
        return replace(part, predictor=whole, shares=prior.part.shares)

    def _check_parameters(self) -> None:
        check_choice("target", self.target, TARGETS)
        if self.power not in (None, "auto"):
            check_number("power", self.power, "(1, 2)")
        self._check_target(self.target)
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

    def _check_target(self, target: str | None) -> None:
        """Refuse what cannot be done for the model's target, or for its portfolio's."""
        if target is not None and not self._fits_amounts_alone:
            able = [
                name
                for name, kind in ESTIMATORS.items()
                if getattr(kind, "_fits_amounts_alone", False)
            ]
            raise ValueError(
                f"A {type(self).__name__} needs claim counts, and cannot fit the {target} from "
                f"amounts alone. These can: {', '.join(able)}."
            )
        needs_counts = {"dependent": self.dependent, "tail": self.tail and target == "cost"}
        for name in (name for name, is_set in needs_counts.items() if target and is_set):
            raise ValueError(f"`{name}` needs claim counts, which a model of the {target} lacks.")

    def _warn_of_idle_settings(self, has_amounts: bool, target: str | None) -> None:
        parts = [target] if target else ["frequency", "severity"]
        for name, value in self.get_params(deep=False).items():
            is_by_part = name in _BY_COMPONENT and isinstance(value, Mapping)
            for key in (key for key in (value if is_by_part else ()) if key not in parts):
                warn(f"There is no {key} model, so `{name}` has no effect on it.", SettingWarning)
            if (
                name in _USED_BY
                and _USED_BY[name] not in parts
                and value != getattr(type(self), name)
            ):
                warn(
                    f"There is no {_USED_BY[name]} model, so `{name}` has no effect.",
                    SettingWarning,
                )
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

    def _flat_columns(self, columns: list[str]) -> list[str]:
        """Name the columns whose effect stays flat beyond their training range."""
        return columns if self._is_flat_outside else []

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

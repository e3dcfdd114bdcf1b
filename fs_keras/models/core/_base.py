"""The base of every estimator: checking, fitting, balancing and predicting, written once."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fs_keras._atomic import PathLike
from fs_keras._common import (
    Array,
    Seed,
    check_choice,
    check_number,
)
from fs_keras._shortcuts import supplied
from fs_keras._warnings import caution, warning_once
from fs_keras.distributions import ParetoTail, TotalCost
from fs_keras.distributions._counts import COUNT_FAMILIES
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import COST_POWER, tweedie_deviance
from fs_keras.models.core._dask import partitionwise
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.fitting._baseline import Baseline
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._pipeline import Given, fit_state
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._tails import TAILS, Tails
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.saving._model_file import save_model
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Column, Table, check_same_order, column_names
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._schema import UNKNOWN_RULES, Feature

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras

Model = TypeVar("Model", bound="FrequencySeverityModel")


@dataclass(kw_only=True, eq=False, repr=False)
class FrequencySeverityModel(RegressorMixin, BaseEstimator):
    """A claim count N with rate λ = exposure·exp F(x), and claims of mean μ = exp(S(x) + γN).

    Every estimator takes these arguments, and differs only in how it finds F and S.

    Args:
        frequency: "poisson", "zip", "negative_binomial" or "binomial".
        severity: "gamma", "inverse_gaussian" or "normal".
        dependent: Estimate γ. Otherwise it is 0.
        trials: The binomial's number of trials. The default is the highest count.
        balance: Scale counts and costs so that they add up to the training totals.
        large_loss: Cap claims at this amount while fitting severity, and load the excess back onto
            all policies in proportion to their cost. Unless a Portfolio gives the single claims,
            it is each policy's average that is capped.
        tail: "pareto" takes variances, quantiles, samples and layers from the claims' own shape
            with a generalised Pareto tail, and not from `severity`. Prices stay as they are.
        limit: With that tail, the most that one claim can cost.
        categorical: Numeric columns that hold codes, by name or position.
        unknown: "warn" prices an unseen level, a new gap or a number far out of range, with a
            warning. "error" refuses the level, and "strict" all three.
        exposure_column: The column of `X` that is the exposure, and no feature. scikit-learn's
            tools then carry it everywhere.
        fixed: A column of `X` with known relativities, which multiply the count exactly.
        controls: Features that are fitted as usual, and held at these values in every price.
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
    fixed: Column | None = None
    controls: Mapping[Column, object] | None = None
    random_state: Seed = None

    if TYPE_CHECKING:  # what `fit` stores
        _features: list[Feature] = field(init=False)
        _frequency: Part = field(init=False)
        _severity: Part | None = field(init=False)
        _roles: Roles = field(init=False)
        _exposure_name: str | None = field(init=False)
        _baseline: Baseline | None = field(init=False)

    _can_be_base: ClassVar[bool] = True
    _is_flat_outside: ClassVar[bool] = True
    __metadata_request__fit: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    # A Pipeline's `score` passes sample_weight=None, and fails unless the name is known.
    __metadata_request__score: ClassVar = {"exposure": True, "sample_weight": None}

    def fit(
        self,
        X: Table | Portfolio,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to features `X` and outcomes `y`: the count and the total amount, or the count.

        Rows with the same label in `groups`, such as one policyholder's years, stay together
        wherever the model holds rows out to validate on.

        A Portfolio alone gives all of these, with its single claims and how its file was read.
        """
        return self._fit_and_store(X, y, exposure, groups)

    @partitionwise
    def predict(self, X: Table, exposure: ArrayLike | None = None) -> Array:
        """Return the expected total cost, or the expected count if only counts were fitted.

        With γ ≠ 0 the cost is not proportional to exposure: more exposure means more claims, and
        more claims change their size.
        """
        if fitted(self).severity is None:
            return self.predict_count(X, exposure)
        return self._total_cost(X, exposure).mean()

    @partitionwise
    def predict_count(self, X: Table, exposure: ArrayLike | None = None) -> Array:
        """Return the expected number of claims."""
        fit = fitted(self)
        return fit.count(fit.encode(X), fit.exposure(X, exposure))

    @partitionwise
    def predict_severity(
        self, X: Table, exposure: ArrayLike | None = None, count: ArrayLike | None = None
    ) -> Array:
        """Return expected cost over expected count, or the mean claim given `count` claims."""
        cost = self._total_cost(X, exposure)
        if count is not None:
            check_same_order(X, count=count)
            count = np.asarray(count, dtype=float)
            if count.shape not in ((), cost.rate.shape) or not np.all(
                (count >= 0) & (count % 1 == 0)
            ):
                raise ValueError("`count` must be a whole number from 0 up, or one for each row.")
        return cost.severity(count)

    @partitionwise
    def predict_variance(self, X: Table, exposure: ArrayLike | None = None) -> Array:
        """Return the variance of the total cost."""
        return self._total_cost(X, exposure).variance()

    def predict_quantile(self, X: Table, q: ArrayLike, exposure: ArrayLike | None = None) -> Array:
        """Return the `q` quantile of the total cost. Several levels give one column each."""
        return self._total_cost(X, exposure).quantile(q)

    def predict_distribution(self, X: Table, exposure: ArrayLike | None = None) -> TotalCost:
        """Return the distribution of the total cost."""
        return self._total_cost(X, exposure)

    def sample(
        self, X: Table, n: int, exposure: ArrayLike | None = None, random_state: Seed = None
    ) -> Array:
        """Draw total costs, in an array of shape (rows, n)."""
        return self._total_cost(X, exposure).sample(n, random_state)

    def score(
        self,
        X: Table,
        y: Table,
        exposure: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the share of deviance explained, against one rate for everybody.

        This is the Tweedie deviance (power 1.5) of the cost, or the Poisson deviance of the count
        if `y` or the fit has counts only.
        """
        fit = fitted(self)
        if exposure is None and fit.exposure_name and fit.roles.exposure is None:
            caution(
                "The model was fitted with exposure but is scored without. In a search or a "
                "cross-validation, put the exposure in `X` and name it with `exposure_column`, or "
                "call sklearn.set_config(enable_metadata_routing=True) first."
            )
        else:
            exposure = fit.exposure(X, exposure)
        check_same_order(X, y=y)
        outcomes = check_outcomes(y, exposure)
        exposure = outcomes.exposure
        if self._severity is None or outcomes.amount is None:
            actual, expected, power = outcomes.count, self.predict_count(X, exposure), 1.0
        else:
            actual, expected, power = outcomes.amount, self.predict(X, exposure), COST_POWER
        weight = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        flat = outcomes.exposure * (weight @ actual) / (weight @ outcomes.exposure)
        own, null = (
            tweedie_deviance(actual, mean, sample_weight, power=power) for mean in (expected, flat)
        )
        return 1 - own / null if null > 0 else float("nan")

    def save(self, path: PathLike) -> None:
        """Write the fitted model to one file, which `fs_keras.load_model` reads."""
        check_is_fitted(self)
        save_model(self, path)
        if (suffix := Path(path).suffix.lower()) in (
            ".keras",
            ".h5",
            ".onnx",
            ".xlsx",
            ".csv",
            ".sql",
        ):
            caution(
                f"'{path}' is an fs_keras model file, which only `load_model` reads. Name it .fsk, "
                f"or call `export` for a real {suffix} file."
            )

    def export(self, path: PathLike) -> None:
        """Write the model for another system, in the form that the name asks for.

        A `Tariff` can be a workbook (.xlsx), one long table (.csv) or a query (.sql). A model
        without trees can be .keras, .onnx, or without a suffix a SavedModel folder.
        """
        supplied("export_model")(self, path)

    def to_keras(self, part: str | None = None) -> "keras.Model":
        """Return a Keras model from a dict of the raw columns and "exposure" to a dict of prices.

        Its outputs are "count" and, if amounts were fitted, "severity" and "cost". A gap is NaN
        among numbers and "" in text. It is made of Keras's own layers, and gives no warnings.

        With `part`, it is that part alone, compiled with its likelihood so that it can be trained
        further. "severity" then takes "count" in place of "exposure".
        """
        return supplied("keras_model")(self, part)

    @property
    def tables_(self) -> dict[str, dict[str, pd.DataFrame]]:
        """Rating tables, which only a `Tariff` has."""
        raise AttributeError(how_to_tabulate(self))

    @property
    def tail_(self) -> ParetoTail | None:
        """The distribution of a claim that `tail="pareto"` fitted."""
        return fitted(self).tails.sizes

    @property
    def reading_(self) -> dict[str, Any]:
        """The arguments with which `read_portfolio` reads another file like the training one."""
        source = fitted(self).source
        return source.reading.arguments if source and source.reading else {}

    @property
    def feature_names_in_(self) -> Array:
        """The names of the features. Those of an array are x0, x1, ..."""
        check_is_fitted(self)
        return np.array([feature.name for feature in self._features], dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of features."""
        return len(self.feature_names_in_)

    @property
    def zero_inflation_(self) -> float:
        """The share π of structural zeros, which is 0 unless `frequency="zip"`."""
        return getattr(self._parts["frequency"].family, "zero_inflation", 0.0)

    @property
    def gamma_(self) -> float:
        """γ: each further claim multiplies a policy's mean claim by exp(γ)."""
        return self._parts.get("severity", self._frequency).gamma

    @property
    def gamma_standard_error_(self) -> float | None:
        """The standard error of γ, or None where γ was not estimated."""
        return self._parts.get("severity", self._frequency).gamma_standard_error

    @property
    def dispersion_(self) -> float | None:
        """The dispersion φ of one claim, or None if only counts were fitted."""
        severity = self._parts.get("severity")
        return None if severity is None else severity.sizes.dispersion

    def __sklearn_is_fitted__(self) -> bool:
        return "_frequency" in vars(self)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.target_tags.multi_output = tags.target_tags.positive_only = True
        return tags

    def _fit_and_store(
        self,
        X: Table | Portfolio,
        y: Table | None,
        exposure: ArrayLike | None,
        groups: ArrayLike | None,
        validation: Portfolio | None = None,
    ) -> Self:
        self._check_parameters()
        with warning_once():
            state = fit_state(self, Given.of(X, y, exposure, groups), validation)
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        self.__dict__.update(state)
        return self

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        """Fit a predictor to one part's rows, and return `families.complete` of it."""
        raise NotImplementedError

    def _fit_parts(
        self, policies: Rows, claims: Rows | None, families: Families, rng: np.random.Generator
    ) -> tuple[Part, Part | None]:
        frequency = self._fit_part(policies, families, rng)
        return frequency, None if claims is None else self._fit_part(claims, families, rng)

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
        if not isinstance(self.controls, Mapping | None):
            raise ValueError(
                f"`controls` must be a dict such as {{'Year': 2025}}, but is {self.controls!r}."
            )

    def _categorical(self, columns: list[str]) -> list[str]:
        return column_names(self.categorical, columns)

    def _saved_parameters(self) -> dict[str, object]:
        return self.get_params(deep=False)

    def _unbounded(self) -> list[str]:
        """Name the fitted features that are meant to run past their training range."""
        return []

    def _families(self, count: Array) -> Families:
        highest = int(count.max(initial=1))
        if self.trials is not None:
            check_number("trials", self.trials, f"[{highest}, inf)", whole=True)
        return Families(self.frequency, self.severity, self.dependent, int(self.trials or highest))

    @property
    def _parts(self) -> dict[str, Part]:
        check_is_fitted(self)
        severity = {} if self._severity is None else {"severity": self._severity}
        return {"frequency": self._frequency, **severity}

    def _total_cost(self, X: Table, exposure: ArrayLike | None) -> TotalCost:
        fit = fitted(self)
        return fit.total_cost(fit.encode(X), fit.exposure(X, exposure))


def how_to_tabulate(model: FrequencySeverityModel) -> str:
    """Say how a model that is not made of tables becomes one that is."""
    return (
        f"A {type(model).__name__} is not made of tables. To make a tariff from it, fit "
        "fsk.Tariff(teacher=model), or run: fs-keras fit DATA --model tariff --set teacher=NAME"
    )


def assembled(
    model: Model,
    features: list[Feature],
    parts: dict[str, Part],
    roles: Roles,
    exposure_name: str | None,
) -> Model:
    """Make an estimator a fitted one, from parts that were read and not trained."""
    model._features, model._roles, model._exposure_name = features, roles, exposure_name
    model._frequency, model._severity = parts["frequency"], parts.get("severity")
    return model


def fitted(model: FrequencySeverityModel) -> Fitted:
    """Return the interface through which other folders read a fitted estimator."""
    if not isinstance(model, FrequencySeverityModel):
        raise TypeError(f"`model` must be an fs_keras estimator, but is a {type(model).__name__}.")
    check_is_fitted(model)
    features = model._features
    roles = vars(model).get("_roles") or Roles([feature.name for feature in features])
    parts = {
        name: roles.on_inputs(part, features, name == "frequency")
        for name, part in model._parts.items()
    }
    return Fitted(
        roles.inputs(features),
        parts["frequency"],
        parts.get("severity"),
        roles,
        model._exposure_name,
        model.unknown,
        model._is_flat_outside,
        [*model._unbounded(), *([] if roles.fixed is None else [roles.fixed])],
        features,
        model._parts,
        vars(model).get("_tails") or Tails(),
        vars(model).get("_baseline"),
        vars(model).get("_source"),
    )

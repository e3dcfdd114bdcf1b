"""The base of every estimator: fitting, predicting, scoring and saving, written once."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from fs_keras._atomic import PathLike
from fs_keras._common import Array, Seed
from fs_keras._warnings import SettingWarning, warn, warning_once
from fs_keras.distributions import ParetoTail, TotalCost
from fs_keras.metrics._errors import COST_POWER, tweedie_deviance
from fs_keras.models.core._dask import partitionwise
from fs_keras.models.core._docstrings import describe_parameters
from fs_keras.models.core._fitted import Fitted, Policies
from fs_keras.models.core._pipeline import fit_state
from fs_keras.models.core._settings import Settings
from fs_keras.models.fitting._baseline import Baseline, Source
from fs_keras.models.fitting._nil_claims import NilShare
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import Pricing, Tails
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.saving._model_file import migrated, save_model
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table, check_same_order
from fs_keras.portfolio._outcomes import check_outcomes
from fs_keras.portfolio._portfolio import check_same_length
from fs_keras.portfolio._schema import Feature

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras


_EXPORT_SUFFIXES = (".keras", ".h5", ".onnx", ".xlsx", ".csv", ".sql")


class FrequencySeverityModel(RegressorMixin, Settings):
    """A claim count N with rate λ = exposure·exp F(x), and claims of mean μ = exp(S(x) + γN).

    Every estimator takes these arguments, and differs only in how it finds F and S. Claims that
    close at nil count in both N and μ. Wherever a method takes `X`, it takes a Portfolio too, and
    then uses that portfolio's exposure unless it is given another.
    """

    _features: list[Feature]
    _components: dict[str, Part]
    _exposure_name: str | None
    # A model that was read from rating tables or from format 1 lacks some of these.
    _roles: Roles | None = None
    _tails: Tails = Tails()
    _nil_share: NilShare | None = None
    _baseline: Baseline | None = None
    _source: Source | None = None

    __metadata_request__fit: ClassVar = {"exposure": True}
    __metadata_request__predict: ClassVar = {"exposure": True}
    # A Pipeline's `score` passes sample_weight=None, and fails unless the name is known.
    __metadata_request__score: ClassVar = {"exposure": True, "sample_weight": None}

    def fit(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to features `X` and outcomes `y`: the count and the total amount, or the count.

        Rows with the same label in `groups`, such as one policyholder's years, stay together
        wherever the model holds rows out to validate on, and standard errors are clustered by it.

        A Portfolio alone gives all of these, with its single claims and how its file was read.
        """
        return self._fit_and_store(X, y, exposure, groups)

    @partitionwise
    def predict(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the expected total cost, or the expected count if only counts were fitted.

        With γ ≠ 0 the cost is not proportional to exposure: more exposure means more claims, and
        more claims change their size.
        """
        return np.array((fit := fitted(self)).prices(X, exposure, fit.measures[-1]))[:, 0]

    @partitionwise
    def predict_count(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the expected number of claims."""
        return np.array(fitted(self).prices(X, exposure, "count"))[:, 0]

    @partitionwise
    def predict_severity(
        self, X: Policies, exposure: ArrayLike | None = None, count: ArrayLike | None = None
    ) -> Array:
        """Return expected cost over expected count, or the mean claim given `count` claims."""
        cost = fitted(self).distribution(X, exposure)
        if count is not None:
            check_same_order(X, count=count)
            count = np.asarray(count, dtype=float)
            if count.shape not in ((), cost.rate.shape) or not np.all(
                (count >= 0) & (count % 1 == 0)
            ):
                raise ValueError("`count` must be a whole number from 0 up, or one for each row.")
        return cost.severity(count)

    @partitionwise
    def predict_variance(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the variance of the total cost."""
        return fitted(self).distribution(X, exposure).variance()

    def predict_quantile(
        self, X: Policies, q: ArrayLike, exposure: ArrayLike | None = None
    ) -> Array:
        """Return the `q` quantile of the total cost. Several levels give one column each."""
        return fitted(self).distribution(X, exposure).quantile(q)

    def predict_distribution(self, X: Policies, exposure: ArrayLike | None = None) -> TotalCost:
        """Return the distribution of the total cost."""
        return fitted(self).distribution(X, exposure)

    def sample(
        self, X: Policies, n: int, exposure: ArrayLike | None = None, random_state: Seed = None
    ) -> Array:
        """Draw total costs, in an array of shape (rows, n)."""
        return fitted(self).distribution(X, exposure).sample(n, random_state)

    def score(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the share of deviance explained, against one rate for everybody.

        This is the Tweedie deviance (power 1.5) of the cost, or the Poisson deviance of the count
        if `y` or the fit has counts only.
        """
        fit, inputs = fitted(self), FitInputs.of(X, y, exposure, None)
        X, exposure = inputs.X, inputs.exposure
        if exposure is None and fit.exposure_name and fit.roles.exposure is None:
            warn(
                "The model was fitted with exposure but is scored without. In a search or a "
                "cross-validation, put the exposure in `X` and name it with `exposure_column`, or "
                "call sklearn.set_config(enable_metadata_routing=True) first."
            )
        else:
            exposure = fit.exposure(X, exposure)
        outcomes = check_outcomes(inputs.y, exposure)
        check_same_length(len(fit.frame(X)), len(outcomes.count))
        exposure = outcomes.exposure
        if "cost" not in fit.measures or outcomes.amount is None:
            actual, expected, power = outcomes.count, self.predict_count(X, exposure), 1.0
        else:
            actual, expected, power = outcomes.amount, self.predict(X, exposure), COST_POWER
        weight = np.ones(len(actual)) if sample_weight is None else np.asarray(sample_weight)
        flat = outcomes.exposure * (weight @ actual) / (weight @ outcomes.exposure)
        deviance, null = (
            tweedie_deviance(actual, mean, sample_weight, power=power) for mean in (expected, flat)
        )
        return 1 - deviance / null if null > 0 else float("nan")

    def save(self, path: PathLike) -> None:
        """Write the fitted model to one file, which `fs_keras.load_model` reads."""
        check_is_fitted(self)
        save_model(self, path)
        if (suffix := Path(path).suffix.lower()) in _EXPORT_SUFFIXES:
            warn(
                f"'{path}' is an fs_keras model file, which other programs cannot read. Name it "
                f".fsk, or use `export` for a real {suffix} file.",
                SettingWarning,
            )

    def export(
        self, path: PathLike, *, dialect: str | None = None, table: str | None = None
    ) -> None:
        """Write the model for another system, in the form that the name asks for.

        A `Tariff` can be a workbook (.xlsx), one long table (.csv) or a query (.sql). A model
        without trees can be .keras, .onnx, or without a suffix a SavedModel folder.
        `fs_keras.verify_export` runs the file and compares its prices with the model's.

        Args:
            path: The file or folder to write.
            dialect: For a query, "sqlite", "duckdb" or "postgresql". The default is one text that
                runs in all three, and tests its numbers at greater length.
            table: For a query, the table to price, such as "pricing.renewals". The default is
                "policies".
        """
        from fs_keras.export._formats import export_model

        export_model(self, path, dialect, table)

    def to_keras(self, part: str | None = None) -> "keras.Model":
        """Return a Keras model from a dict of the raw columns and "exposure" to a dict of prices.

        Its outputs are "count" and, if amounts were fitted, "severity" and "cost". A missing value
        is NaN among floats, -2**63 among integers and "" in text. The model never warns, and gives
        NaN for a level or a number that `predict` would refuse. `model.input` has the types.

        With `part`, it is that part alone, compiled with its likelihood so that it can be trained
        further. "severity" then takes "count" in place of "exposure".
        """
        from fs_keras.export._keras import keras_model

        return keras_model(self, part)

    @property
    def tables_(self) -> dict[str, dict[str, pd.DataFrame]]:
        """Rating tables, which only a `Tariff` has."""
        raise AttributeError(how_to_tabulate(self))

    @property
    def tail_(self) -> ParetoTail | None:
        """The distribution of a claim that `tail="pareto"` fitted."""
        return fitted(self).trained.tails.sizes

    @property
    def reading_(self) -> dict[str, Any]:
        """The arguments with which `read_portfolio` reads another file like the training one."""
        source = fitted(self).source
        return source.reading.arguments if source and source.reading else {}

    @property
    def feature_names_in_(self) -> Array:
        """The names of the columns that `fit` saw. Those of an array are x0, x1, ..."""
        return np.array(fitted(self).roles.columns, dtype=object)

    @property
    def n_features_in_(self) -> int:
        """The number of columns that `fit` saw."""
        return len(self.feature_names_in_)

    @property
    def zero_inflation_(self) -> float:
        """The share π of structural zeros, which is 0 unless `frequency="zip"`."""
        return getattr(self._parts["frequency"].family, "zero_inflation", 0.0)

    @property
    def gamma_(self) -> float:
        """γ: each further claim multiplies a policy's mean claim by exp(γ)."""
        return [*self._parts.values()][-1].gamma

    @property
    def gamma_standard_error_(self) -> float | None:
        """The standard error of γ, or None where γ was not estimated."""
        return [*self._parts.values()][-1].gamma_standard_error

    @property
    def dispersion_(self) -> float | None:
        """The dispersion φ of one claim, or None if only counts were fitted."""
        severity = self._parts.get("severity")
        return None if severity is None else severity.sizes.dispersion

    def __sklearn_is_fitted__(self) -> bool:
        return "_components" in vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(dict(state)))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.sparse = tags.target_tags.multi_output = tags.target_tags.positive_only = (
            True
        )
        return tags

    def _fit_and_store(
        self,
        X: Policies,
        y: Table | None,
        exposure: ArrayLike | None,
        groups: ArrayLike | None,
        validation: Portfolio | None = None,
    ) -> Self:
        self._check_parameters()
        with warning_once():
            state = fit_state(self, FitInputs.of(X, y, exposure, groups), validation)
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        self.__dict__.update(state, _source=Source.of(X) if isinstance(X, Portfolio) else None)
        return self

    def _saved_parameters(self) -> dict[str, object]:
        return self.get_params(deep=False)

    def _unbounded(self) -> list[str]:
        """Name the fitted features that are meant to run past their training range."""
        return []

    @property
    def _parts(self) -> dict[str, Part]:
        check_is_fitted(self)
        return self._components

    @property
    def _predictors(self) -> dict[str, Any]:
        return {name: part.predictor for name, part in self._parts.items()}


describe_parameters(FrequencySeverityModel)


def how_to_tabulate(model: FrequencySeverityModel) -> str:
    """Say how a model that is not made of tables becomes one that is."""
    return (
        f"A {type(model).__name__} is not made of tables. To make a tariff from it, fit "
        "fsk.Tariff(teacher=model), or run: fs-keras fit DATA --model tariff --set teacher=NAME"
    )


def fitted(model: FrequencySeverityModel) -> Fitted:
    """Return the interface through which other folders read a fitted estimator."""
    if not isinstance(model, FrequencySeverityModel):
        raise TypeError(f"`model` must be an fs_keras estimator, but is a {type(model).__name__}.")
    check_is_fitted(model)
    roles = model._roles or Roles([feature.name for feature in model._features])
    return Fitted(
        model._features,
        Pricing(model._components, model._tails),
        roles,
        model._exposure_name,
        model.unknown,
        model._is_flat_outside,
        [*model._unbounded(), *roles.offset_columns],
        model._nil_share,
        model._baseline,
        model._source,
    )

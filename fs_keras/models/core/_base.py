"""The base of every estimator: fitting, and the distribution of the cost."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from fs_keras._common import Array, Seed
from fs_keras._warnings import warning_once
from fs_keras.distributions import ParetoTail, TotalCost
from fs_keras.distributions._counts import CountFamily
from fs_keras.distributions._severities import SeverityFamily
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models.core._dask import partitionwise
from fs_keras.models.core._docstrings import describe_parameters
from fs_keras.models.core._fitted import Fitted, Policies
from fs_keras.models.core._pipeline import Shared, fit_state
from fs_keras.models.core._pricing_model import PricingModel
from fs_keras.models.core._settings import Settings
from fs_keras.models.fitting._baseline import Baseline, Source
from fs_keras.models.fitting._nil_claims import NilShare
from fs_keras.models.fitting._training_data import FitInputs
from fs_keras.models.pricing._map import without_map
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._pricing import LAYOUTS, Pricing, Tails
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.saving._model_file import migrated
from fs_keras.models.saving._verification import require, verify_features, verify_part
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table, check_same_order
from fs_keras.portfolio._schema import Feature

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras


class FrequencySeverityModel(PricingModel, Settings):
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

    def fit(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to features `X` and outcomes `y`: the count and the total amount, or the count.

        With a `target`, `y` is the amount.

        Rows with the same label in `groups`, such as one policyholder's years, stay together
        wherever the model holds rows out to validate on, and standard errors are clustered by it.

        A Portfolio alone gives all of these, with its single claims and how its file was read.
        """
        return self._fit_and_store(X, y, exposure, groups)

    @partitionwise
    def predict_severity(
        self, X: Policies, exposure: ArrayLike | None = None, count: ArrayLike | None = None
    ) -> Array:
        """Return expected cost over expected count, or the mean claim given `count` claims."""
        (fit := fitted(self)).trained.require("severity")
        cost = fit.distribution(X, exposure)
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

    def to_keras(self, part: str | None = None) -> "keras.Model":
        """Return a Keras model from a dict of the raw columns and "exposure" to a dict of prices.

        Its outputs are "count" and, if amounts were fitted, "severity" and "cost"; or else the
        `target` alone. A missing value is NaN among floats, -2**63 among integers and "" in text.
        The model never warns, and gives NaN for a level or a number that `predict` would refuse.
        `model.input` has the types.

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
    def zero_inflation_(self) -> float:
        """The share π of structural zeros, which is 0 unless `frequency="zip"`."""
        return getattr(next(iter(self._parts.values())).family, "zero_inflation", 0.0)

    @property
    def power_(self) -> float | None:
        """The Tweedie power that was given or estimated, or None unless `target="cost"`."""
        return None if (cost := self._parts.get("cost")) is None else cost.sizes.power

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
        """The dispersion φ of one claim or of a Tweedie cost. A model of counts has None."""
        return getattr([*self._parts.values()][-1].family, "dispersion", None)

    def __sklearn_is_fitted__(self) -> bool:
        return "_components" in vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(migrated(dict(state)))

    def _fit_and_store(
        self,
        X: Policies,
        y: Table | None,
        exposure: ArrayLike | None,
        groups: ArrayLike | None,
        validation: Portfolio | None = None,
        shared: Shared | None = None,
    ) -> Self:
        self._check_parameters()
        with warning_once():
            inputs = FitInputs.of(X, y, exposure, groups, self.target)
            state = fit_state(self, inputs, validation, shared or Shared())
        # Nothing is stored until here, so a fit that fails leaves the estimator as it was.
        self.__dict__.update(state, _source=Source.of(X) if isinstance(X, Portfolio) else None)
        return self

    def _priced(self) -> Fitted:
        return fitted(self)

    def _verify(self) -> None:
        self._check_parameters()
        verify_features(self._features)
        require(tuple(self._parts) in LAYOUTS, "a part is unknown")
        for name, part in self._parts.items():
            family = {"frequency": CountFamily, "severity": SeverityFamily, "cost": Tweedie}[name]
            require(isinstance(part.family, family), f"its {name} has the wrong family")
            verify_part(part, self._features)
        fit = fitted(self)
        if (zoning := fit.roles.zoning) is not None:
            zones = np.arange(len(zoning.edges) + 1)
            is_whole = zoning.zone.shape == (len(zoning.factor.levels),)
            is_used = np.array_equal(np.unique(zoning.zone), zones)
            require(zoning.map.is_sound and is_whole and is_used, "its zones are unsound")
        if fit.nil_share is not None:
            fit.nil_share.verify(fit.releasing(fit.roles.controls).features)

    def _unbounded(self) -> list[str]:
        """Name the fitted features that are meant to run past their training range."""
        return []

    @property
    def _parts(self) -> dict[str, Part]:
        check_is_fitted(self)
        return self._components

    @property
    def _predictors(self) -> dict[str, Any]:
        """What each component fitted: for a peril that borrowed, its changes."""
        inner = {name: without_map(part.predictor) for name, part in self._parts.items()}
        return {name: getattr(predictor, "change", predictor) for name, predictor in inner.items()}


describe_parameters(FrequencySeverityModel)


def how_to_tabulate(model: PricingModel) -> str:
    """Say how a model that is not made of tables becomes one that is."""
    if not isinstance(model, FrequencySeverityModel):
        return (
            "Not every peril's model is made of tables. Fit fsk.ByPeril(fsk.Tariff()), or run: "
            "fs-keras fit DATA --model tariff"
        )
    return (
        f"A {type(model).__name__} is not made of tables. To make a tariff from it, fit "
        "fsk.Tariff(teacher=model), or run: fs-keras fit DATA --model tariff --set teacher=NAME"
    )


def fitted(model: FrequencySeverityModel) -> Fitted:
    """Return the interface through which other folders read a fitted estimator."""
    if not isinstance(model, FrequencySeverityModel):
        remedy = " Pass one of its `estimators_`." * isinstance(model, PricingModel)
        kind = "one fs_keras estimator" if remedy else "an fs_keras estimator"
        raise TypeError(f"`model` must be {kind}, but is a {type(model).__name__}.{remedy}")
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

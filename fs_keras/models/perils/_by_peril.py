"""One estimator for each peril."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from fs_keras._common import Array, Seed, check_choice, check_dict, draw_seed, generator, listed
from fs_keras._progress import progress
from fs_keras._warnings import FitWarning, deferred_warnings, warn, warning_once
from fs_keras.models.core._base import FrequencySeverityModel, fitted
from fs_keras.models.core._catalogue import estimator, make_model
from fs_keras.models.core._dask import partitionwise
from fs_keras.models.core._fitted import Policies
from fs_keras.models.core._pipeline import Shared
from fs_keras.models.core._pricing_model import PricingModel
from fs_keras.models.fitting._baseline import ActualAndExpected, Baseline, Source
from fs_keras.models.perils._all_claims import fit_all_claims
from fs_keras.models.perils._current import at_one_loss_ratio, check_bound, current_of, for_peril
from fs_keras.models.perils._sum import PerilSum
from fs_keras.models.saving._verification import require
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table, as_frame, column_names
from fs_keras.portfolio._outcomes import check_exposure, outcome_frame
from fs_keras.portfolio._perils import by_peril

Estimator = FrequencySeverityModel | str


@estimator()
@dataclass(kw_only=True, eq=False, repr=False)
class ByPeril(PricingModel):
    """One model for each peril, fitted on the policies that hold its cover. The price is their sum.

    The expected cost is Σₖ coverₖ · costₖ(x). A peril borrows strength from the others: the log of
    its frequency, and of its severity, is w·A(x) + Dₖ(x). A is the same estimator's fit to all
    claims, and w is 1 unless the peril's claims show otherwise. The changes Dₖ are fitted only
    where they depart from w·A beyond noise. Every peril keeps its own level.

    A peril whose estimator has `current` rates starts from those instead. With `max_change` on
    every peril, they keep today's shares of the premium, so that the bound holds for their sum.

    Args:
        estimator: An estimator or its name on the command line, or a dict with one for each peril.
        borrow: With False, each peril is fitted to its own claims alone.
        covered: For each peril that not every policy holds, the column of `X` that says who does.
            The default is the Portfolio's.
        random_state: Seeds each estimator that has no seed of its own.

    >>> import fs_keras as fsk
    >>> perils = {"glass": [[1, 300], [0, 0]] * 20, "theft": [[1, 2000], *[[0, 0]] * 3] * 10}
    >>> X = {"has_theft": [True, True, False, False] * 10}
    >>> model = ByPeril(fsk.Constant(), covered={"theft": "has_theft"}).fit(X, perils)
    >>> model.predict_perils({"has_theft": ["yes", "no"]}).round()
       glass   theft
    0  150.0  1000.0
    1  150.0     0.0
    """

    estimator: Estimator | Mapping[str, Estimator] = field(default="fused", kw_only=False)
    borrow: bool = True
    covered: Mapping[str, str] | None = None
    random_state: Seed = None

    def fit(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit to a Portfolio with perils, or to features `X` and each peril's outcomes `y`.

        `y` is a dict by peril, or a frame whose columns have the peril as their first level.
        scikit-learn's tools need the frame, which `pandas.concat(outcomes, axis=1)` makes.
        """
        self._check_parameters()
        book = self._portfolio(X, y, exposure, groups)
        templates, rng = self._by_peril(list(book.perils or ())), generator(self.random_state)
        is_common = len({str(template.fixed) for template in templates.values()}) == 1
        unfitted = {p: for_peril(clone(model), p, [*templates]) for p, model in templates.items()}
        is_bounded, books = check_bound(unfitted), {}
        shared: dict[int, Shared] = {}
        models: dict[str, Any] = dict.fromkeys(templates)
        with warning_once(), progress("Fitting the perils", len(templates)) as advance:
            for peril, model in unfitted.items():
                holders, key = _holders(book, peril, model), id(templates[peril])
                if model.random_state is None:
                    model.random_state = draw_seed(rng)
                if not holders.y.iloc[:, -1].any():
                    warn(
                        f"The peril '{peril}' has no claims to fit, and is priced at 0.", FitWarning
                    )
                    continue
                is_new = getattr(model, "current", None) is None
                if key not in shared and is_new and self.borrow and len(templates) > 1:
                    with _about("In the model of all claims"):
                        shared[key] = fit_all_claims(model, book, is_common)
                start = replace(shared[key] if is_new and key in shared else Shared(), peril=peril)
                with _about(f"In the peril '{peril}'"):
                    model._fit_and_store(holders, None, None, None, None, start)
                models[peril], books[peril] = model, holders
                advance()
        if not books:
            raise ValueError(
                f"There is nothing to fit: none of the {len(book):,} rows has a claim."
            )
        if is_bounded:
            models |= at_one_loss_ratio({peril: models[peril] for peril in books}, books)
        self._store(models, dict(book.covered or {}), list(book.X), Source.of(book))
        self._baseline: Baseline | None = _baseline(self._priced(), book)
        return self

    def predict_perils(self, X: Policies, exposure: ArrayLike | None = None) -> pd.DataFrame:
        """Return what `predict` adds up, with a column for each peril. An uncovered one costs 0."""
        index = (fit := self._priced()).frame(X).index
        years = check_exposure(fit.exposure(X, exposure), len(index))
        prices = fit.pricing.by_peril(fit.measures[-1], fit.logs(X), years)
        return pd.DataFrame(prices, index).reindex(columns=list(self._perils), fill_value=0.0)

    @partitionwise
    def predict_severity(self, X: Policies, exposure: ArrayLike | None = None) -> Array:
        """Return the expected cost over the expected count, of all perils together."""
        return np.array(self._priced().prices(X, exposure, "severity"))[:, 0]

    def score(
        self,
        X: Policies,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Return the share of the total's deviance that is explained. `y` is as in `fit`."""
        keys = y if isinstance(y, pd.DataFrame | Mapping) else ()
        if set(self._perils) <= {key[0] if isinstance(key, tuple) else key for key in keys}:
            y = self._portfolio(X, y, exposure, None).y
        return super().score(X, y, exposure, sample_weight)

    def rebalance(
        self, X: Policies, y: Table | None = None, exposure: ArrayLike | None = None
    ) -> Self:
        """Set each peril's base rates so that its prices equal its claims, as `Tariff` does."""
        book, tariffs = self._portfolio(X, y, exposure, None, self._covers), {}
        for peril, model in self.estimators_.items():
            if not hasattr(model, "rebalance"):
                raise ValueError(f"Only tariffs can be rebalanced, and '{peril}' has none.")
            with _about(f"In the peril '{peril}'"):
                tariffs[peril] = copy(model).rebalance(_holders(book, peril, model))
        self._perils |= tariffs
        self._baseline = _baseline(self._priced(), book)
        return self

    def add_postcodes(self, places: Table) -> Self:
        """Enter new postcodes in the zones of each peril's tariff, as `Tariff` does."""
        members = self._members
        for peril in (peril for peril in members if not hasattr(members[peril], "zones_")):
            raise ValueError(
                f"The peril '{peril}' has no tariff with `coordinates` and `postcode`."
            )
        self._perils |= {peril: copy(m).add_postcodes(places) for peril, m in members.items()}
        return self

    @property
    def estimators_(self) -> dict[str, FrequencySeverityModel]:
        """Each peril's fitted estimator, which prices any policy as if it held the cover."""
        check_is_fitted(self)
        return {peril: model for peril, model in self._perils.items() if model is not None}

    @property
    def _members(self) -> dict[str, Any]:
        return self.estimators_

    def __sklearn_is_fitted__(self) -> bool:
        return "_perils" in vars(self)

    def _store(
        self,
        models: Mapping[str, FrequencySeverityModel | None],
        covers: dict[str, str],
        columns: list[str],
        source: Source | None,
    ) -> None:
        self._perils, self._covers, self._columns = dict(models), covers, columns
        self._source = source
        self._baseline = None

    def _priced(self) -> PerilSum:
        fits = {peril: fitted(model) for peril, model in self.estimators_.items()}
        covers = {peril: column for peril, column in self._covers.items() if peril in fits}
        return PerilSum(fits, covers, self._columns, self._baseline, self._source)

    def _verify(self) -> None:
        require(self.estimators_ and set(self._covers) <= set(self._perils), "a peril is unknown")
        for model in self.estimators_.values():
            model._verify()

    def _check_parameters(self) -> None:
        check_choice("borrow", self.borrow, (True, False))
        check_dict("covered", self.covered, "{'glass': 'HasGlass'}")
        given = self.estimator if isinstance(self.estimator, Mapping) else ["all"]
        models = self._by_peril(list(map(str, given))).values()
        for model in models:
            model._check_parameters()
            if model.target == "severity":
                raise ValueError('Severities do not add up, so ByPeril refuses target="severity".')
        if len({str(model.exposure_column) for model in models}) > 1:
            raise ValueError("Every peril's estimator must have the same `exposure_column`.")

    def _by_peril(self, perils: list[str]) -> dict[str, FrequencySeverityModel]:
        """Return each peril's estimator. Perils that were given the same one still share it."""
        given = self.estimator
        chosen = (
            {str(k): v for k, v in given.items()}
            if isinstance(given, Mapping)
            else dict.fromkeys(perils, given)
        )
        if set(chosen) != set(perils):
            raise ValueError(
                f"`estimator` must have one entry for each peril ({listed(perils, 12)}), but has "
                f"{listed(list(chosen), 12)}."
            )
        named = {name: make_model(name) for name in chosen.values() if isinstance(name, str)}
        models = {p: named[m] if isinstance(m := chosen[p], str) else m for p in perils}
        for model in (m for m in models.values() if not isinstance(m, FrequencySeverityModel)):
            raise ValueError(
                f"`estimator` must be one of fs_keras's, such as GLM(), but is {model!r}."
            )
        return models

    def _portfolio(
        self,
        X: Policies,
        y: Any,
        exposure: Any,
        groups: Any,
        covers: Mapping[str, str] | None = None,
    ) -> Portfolio:
        if not isinstance(X, Portfolio):
            perils = by_peril(y)
            target = next(iter(self._by_peril(list(perils)).values())).target
            target = target if outcome_frame(next(iter(perils.values()))).shape[1] == 1 else None
            given: dict[str, Any] = {
                "covered": self.covered,
                "current": self._price_columns(X, list(perils)),
            }
            X = Portfolio(X, None, exposure, perils=perils, target=target, **given)
            y = exposure = None
        if y is not None or exposure is not None:
            raise ValueError("A Portfolio has its own outcomes and exposure. Pass it alone.")
        if not X.perils:
            raise ValueError(
                "The portfolio has no perils. Read it with `peril` or `perils`, or make it with "
                "Portfolio(X, perils={...})."
            )
        covered = {**(X.covered or {}), **(self.covered or {}), **(covers or {})}
        column = next(iter(self._by_peril(list(X.perils)).values())).exposure_column
        if column is not None and X._stated_exposure is None:
            X = replace(X, exposure=X.X[column_names([column], list(X.X))[0]])
        current = [*dict.fromkeys([*X.current, *self._price_columns(X.X, [*(X.perils or ())])])]
        group = X.group if groups is None else groups
        return replace(X, covered=covered, current=current, group=group)

    def _price_columns(self, X: Table, perils: list[str]) -> list[str]:
        """One peril's current prices are no feature of the others."""
        named = [current_of(model, p, perils) for p, model in self._by_peril(perils).items()]
        columns = list(as_frame(X))
        return column_names([n for n in named if isinstance(n, int) or n in columns], columns)


def _holders(book: Portfolio, peril: str, model: FrequencySeverityModel) -> Portfolio:
    """Return a peril's portfolio, with the premium if its model may start from that."""
    holders = book.peril(peril)
    if book.premium is None or getattr(model, "current", None) is None:
        return holders
    return replace(holders, premium=book.premium[book._holds(peril)])


@contextmanager
def _about(place: str) -> Iterator[None]:
    """Say which fit a warning or an error comes from."""
    try:
        with deferred_warnings() as given:
            yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error
    for key, warning in given.items():
        is_about_claims = isinstance(warning, FitWarning)
        message = f"{place}: {warning}" if is_about_claims else str(warning)
        warn(message, type(warning), (place, key) if is_about_claims else key)


def _baseline(fit: PerilSum, book: Portfolio) -> Baseline:
    book = book.take(book._is_at_risk)
    with deferred_warnings():  # the perils' own fits have given them
        seen = ActualAndExpected.of_book(fit.pricing, fit.expected_logs(book), book)
        columns = fit.reviewed(fit.frame(book))
    return Baseline.of(seen, columns)

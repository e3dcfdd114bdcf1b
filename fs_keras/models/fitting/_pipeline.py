"""The steps of every fit: from what the user gives to the state that an estimator keeps."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, Seed, generator
from fs_keras.models.fitting._aftermath import baseline_of, mean_claims, tails_of
from fs_keras.models.fitting._balancing import balance_counts, price_severity
from fs_keras.models.fitting._baseline import Source
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows, frequency_rows, severity_rows
from fs_keras.models.fitting._tails import Tails, level_error
from fs_keras.models.fitting._validation import with_validation
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Column, Table, as_frame, check_same_order
from fs_keras.portfolio._outcomes import check_outcomes, states_exposure
from fs_keras.portfolio._portfolio import check_same_length, group_codes
from fs_keras.portfolio._schema import encode, learn_features


class Estimator(Protocol):
    """The settings and hooks that a fit reads."""

    balance: bool
    large_loss: float | None
    tail: str | None
    limit: float | None
    exposure_column: Column | None
    fixed: Column | None
    controls: Mapping[Column, object] | None
    random_state: Seed
    _is_flat_outside: ClassVar[bool]

    def _categorical(self, columns: list[str]) -> list[str]: ...

    def _families(self, count: Array) -> Families: ...

    def _fit_parts(
        self, policies: Rows, claims: Rows | None, families: Families, rng: np.random.Generator
    ) -> tuple[Part, Part | None]: ...


@dataclass(frozen=True, eq=False)
class Given:
    """The arguments of `fit`."""

    X: Table
    y: Table
    exposure: ArrayLike | None
    groups: ArrayLike | None
    claims: pd.DataFrame | None = None
    source: Source | None = None

    @classmethod
    def of(
        cls, X: Table | Portfolio, y: Table, exposure: ArrayLike | None, groups: ArrayLike | None
    ) -> "Given":
        """Unpack a Portfolio."""
        if not isinstance(X, Portfolio):
            return cls(X, y, exposure, groups)
        if y is not None or exposure is not None:
            raise ValueError("A Portfolio has its own outcomes and exposure. Pass it alone.")
        source = Source(X.name, list(X.notes), X.reading, X.reconciliation)
        groups = X.group if groups is None else groups
        return cls(X.X, X.y, X.exposure if X._states_exposure else None, groups, X.claims, source)

    def capped(self, amount: Array, cap: float | None) -> Array:
        """Return each policy's amount with each of its claims capped, where they are known."""
        if self.claims is None or cap is None:
            return amount
        return np.bincount(self.claims.policy, self.claims.amount.clip(upper=cap), len(amount))


def fit_state(model: Estimator, given: Given, validation: Portfolio | None) -> dict[str, object]:
    """Check and encode the policies, fit both parts, balance them, and look at the result."""
    check_same_order(given.X, y=given.y, exposure=given.exposure, groups=given.groups)
    frame = as_frame(given.X)
    roles = Roles.find(list(frame.columns), model.exposure_column, model.fixed)
    outcomes = check_outcomes(given.y, roles.exposure_in(frame, given.exposure))
    check_same_length(len(frame), len(outcomes.count))
    is_given = states_exposure(outcomes.exposure, outcomes.exposure_name)
    exposed = outcomes.exposure > 0

    marked = [name for name in model._categorical(roles.columns) if name in roles.feature_names]
    features = learn_features(frame[roles.feature_names], marked)
    roles = roles.holding(model.controls or {}, features, model._is_flat_outside)
    group, cap = group_codes(given.groups, len(frame)), model.large_loss
    policies, amount = frequency_rows(
        features, encode(frame, features), roles.with_fixed(outcomes, frame), frame, group
    )
    capped = None if outcomes.amount is None else given.capped(outcomes.amount, cap)[exposed]
    claims = None if capped is None else severity_rows(policies, capped, cap)
    families, seen = model._families(outcomes.count), (policies, claims)
    if validation is not None:
        seen = with_validation(policies, claims, capped, validation, roles, cap)
    frequency, severity = model._fit_parts(*seen, families, generator(model.random_state))

    log_rate = frequency.log_mean(policies.codes) + np.log(policies.volume)
    if model.balance:
        frequency, log_rate = balance_counts(frequency, log_rate, policies)
    if severity is not None and claims is not None and amount is not None:
        if families.dependent and severity.gamma_standard_error is None:
            rate = np.exp(log_rate[claims.policy])
            severity = families.with_controlled_gamma(claims, severity, rate)
        severity = price_severity(
            severity, frequency, log_rate, policies, claims, amount, model.balance
        )

    mean, tails = mean_claims(frequency, severity, policies), Tails()
    expected = frequency.counts.mean(np.exp(log_rate))
    if severity is not None and mean is not None and outcomes.amount is not None:
        tails = tails_of(
            severity, outcomes.count, outcomes.amount, mean, given.claims, model.tail, model.limit
        )
        if tails.sizes is not None and amount is not None:
            tails = replace(tails, level_error=level_error(policies.target, amount, expected, mean))
    return {
        "_features": features,
        "_frequency": frequency,
        "_severity": severity,
        "_roles": roles,
        "_exposure_name": roles.exposure or (outcomes.exposure_name if is_given else None),
        "_tails": tails,
        "_baseline": baseline_of(policies, outcomes.exposure[exposed], expected, amount, mean),
        "_source": given.source,
    }

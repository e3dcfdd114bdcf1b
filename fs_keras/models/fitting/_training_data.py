"""From what the user gives to the checked rows of each component."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, counted
from fs_keras._warnings import FitWarning, deferred_warnings, warn
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._roles import Roles
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table, check_same_order, named_as
from fs_keras.portfolio._labels import group_codes
from fs_keras.portfolio._outcomes import Outcomes, check_outcomes
from fs_keras.portfolio._portfolio import check_same_length
from fs_keras.portfolio._schema import UNSEEN, Feature, encode, imputed

_FEWEST_RELIABLE_CLAIMS = 10


@dataclass(frozen=True, eq=False)
class FitInputs:
    """The arguments of `fit`, and what a Portfolio adds. `prices` are its `current` columns."""

    X: Table
    y: Table
    exposure: ArrayLike | None
    groups: ArrayLike | None = None
    claims: pd.DataFrame | None = None
    target: str | None = None
    count_factor: Array | None = None
    premium: pd.Series | None = None
    prices: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        X: Table | Portfolio,
        y: Table,
        exposure: ArrayLike | None,
        groups: ArrayLike | None = None,
        target: str | None = None,
    ) -> "FitInputs":
        """Unpack a Portfolio, whose own target serves where the model has none."""
        if not isinstance(X, Portfolio):
            check_same_order(X, y=y, exposure=exposure, groups=groups)
            return cls(X, y, exposure, groups, target=target)
        if y is not None or exposure is not None:
            raise ValueError("A Portfolio has its own outcomes and exposure. Pass it alone.")
        check_same_order(X.X, groups=groups)
        if target is not None and target not in X._measures:
            raise ValueError(
                f'A model of the {target} cannot use this portfolio, whose target is "{X.target}". '
                f'Read it with target="{target}", or leave the model\'s `target` out.'
                if X.target
                else f"A model of the {target} needs amounts, but the portfolio has only counts."
            )
        groups = X.group if groups is None else groups
        given = X.X, X.y, X._stated_exposure, groups, X.claims, target or X.target
        return cls(*given, X._count_factor(), X.premium, tuple(X.current))

    def outcomes(self, frame: pd.DataFrame, roles: Roles) -> Outcomes:
        """Check the counts, the amounts and the exposure of the policies in `frame`."""
        exposure = roles.exposure_in(frame, self.exposure)
        outcomes = check_outcomes(self.y, exposure, self.target, self.count_factor)
        check_same_length(len(frame), len(outcomes.count))
        return outcomes


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The policies that have exposure.

    Attributes:
        policies: All of them. With the target "severity", those with claims, as their exposure.
        rows: What each component is fitted on. There is no severity without amounts.
        roles, offsets: The columns' roles, and the components' offsets on all of these policies.
        amount: Their total reported claims at ultimate cost, uncapped.
        singles: Each claim's position among the severity rows, and its amount, if they are known.
        unit: The amount of money that a severity of 1 stands for.
        count_factor: Their ultimate over their reported count, which is in the offset.
    """

    policies: Rows
    rows: dict[str, Rows]
    roles: Roles
    offsets: dict[str, Array]
    amount: Array | None = None
    singles: tuple[Array, Array] | None = None
    unit: float = 1.0
    count_factor: Array | float = 1.0

    @classmethod
    def of(
        cls,
        inputs: FitInputs,
        outcomes: Outcomes,
        frame: pd.DataFrame,
        features: list[Feature],
        roles: Roles,
        cap: float | None,
        unknown: str = "warn",
    ) -> "TrainingData":
        """Encode the policies, and cap their claims. Missing values stay missing."""
        if not outcomes.count.any():
            raise ValueError(
                f"There is nothing to fit: none of the {len(frame):,} rows has a claim."
            )
        exposure = outcomes.count if outcomes.target == "severity" else outcomes.exposure
        exposed = slice(None) if exposure.all() else exposure > 0
        count, group = outcomes.count[exposed], group_codes(inputs.groups, len(frame))
        offsets = roles.offsets_in(source := frame.iloc[exposed])
        zeros, factor = np.broadcast_to(0.0, len(count)), np.broadcast_to(1.0, len(count))
        if outcomes.count_factor is not None:
            factor = outcomes.count_factor[exposed]
            offsets["frequency"] = offsets.get("frequency", zeros) - np.log(factor)
        policies = Rows(
            "frequency",
            features,
            source,
            encode(frame, features, unknown)[exposed],
            target=count,
            exposure=exposure[exposed],
            count=count,
            offset=offsets.get("frequency", zeros),
            nil_share=zeros,
            policy=np.arange(len(count)),
            group=None if group is None else group[exposed],
            is_capped=cap is not None,
            known_count=None if outcomes.known_count is None else outcomes.known_count[exposed],
        )
        if outcomes.amount is None:
            return cls(policies, {"frequency": policies}, roles, offsets, count_factor=factor)
        amount, claims, singles = outcomes.amount[exposed] / factor, policies.take(count > 0), None
        if not (paid := int(np.count_nonzero(amount))):
            raise ValueError("Every amount is 0. To fit frequency alone, leave the amounts out.")
        if count[amount > 0].sum() < _FEWEST_RELIABLE_CLAIMS:
            warn(
                f"{(outcomes.target or 'severity').capitalize()} rests on the claims of only "
                f"{counted(paid, 'policy', 'policies')}.",
                FitWarning,
            )
        severity = np.minimum(amount[claims.policy] / claims.count, cap or np.inf)
        if inputs.claims is not None:
            known = inputs.claims[outcomes.count[inputs.claims.policy] > 0]
            row = np.cumsum(outcomes.count > 0)[known.policy] - 1
            singles = row, known.amount.to_numpy() / factor[claims.policy][row]
            severity = np.bincount(row, np.minimum(singles[1], cap or np.inf)) / claims.count
        # Fitting in units of the mean claim makes every model indifferent to the currency.
        if outcomes.target == "cost":
            offset, unit = offsets.get("cost", zeros), float(severity.mean())
            totals = np.bincount(claims.policy, severity / unit, len(count))
            policies = replace(policies, part="cost", target=totals, offset=offset)
            return cls(policies, {"cost": policies}, roles, offsets, amount, singles, unit)
        offset = offsets.get("severity", zeros)[claims.policy]
        unit = float(np.average(severity / np.exp(offset), weights=claims.count))
        claims = replace(claims, part="severity", target=severity / unit, offset=offset)
        rows = (
            {"severity": claims} if outcomes.target else {"frequency": policies, "severity": claims}
        )
        return cls(policies, rows, roles, offsets, amount, singles, unit, factor)

    @property
    def target(self) -> str | None:
        """The one component, where there is no frequency."""
        return None if "frequency" in self.rows else next(iter(self.rows))

    def inputs(self, rows: Array | slice = slice(None)) -> tuple[list[Feature], Array]:
        """Return the fitted features and then the fixed columns, with these policies' values."""
        features = replace(self.roles, controls={}).inputs(self.policies.features)
        fixed = [
            f.encode(self.policies.source[f.name])[rows]
            for f in features[len(self.policies.features) :]
        ]
        codes = self.policies.codes[rows]
        return features, np.column_stack([codes, *fixed]) if fixed else codes

    def with_last(self, columns: int, feature: Feature, codes: Array) -> "TrainingData":
        """Put one feature in the place of the last columns."""
        features = [*self.policies.features[:-columns], feature]
        matrix = np.asfortranarray(np.column_stack([self.policies.codes[:, :-columns], codes]))
        policies = replace(self.policies, features=features, codes=matrix)
        rows = {
            name: replace(r, features=features, codes=matrix[r.policy])
            if r.is_severity
            else policies
            for name, r in self.rows.items()
        }
        return replace(self, policies=policies, rows=rows)

    def log_mean(self, name: str, part: Part) -> Array:
        """Return a component's log mean for all policies, with its offset and at exposure 1."""
        return (part.log_mean(self.policies.codes).T + self.offsets.get(name, 0.0)).T

    def with_validation(self, book: Portfolio, cap: float | None) -> dict[str, Rows]:
        """Return each component's rows with those of `book` appended, and marked as held."""
        roles, features = self.roles, self.policies.features
        frame = book._with_premium(named_as(book.X, roles.columns), roles.offset_columns)
        inputs = FitInputs.of(book, None, None, None, self.target)
        outcomes = inputs.outcomes(frame, roles)
        if not outcomes.count.any() or (self.amount is not None and outcomes.amount is None):
            raise ValueError("`validation_data` must have claims, and the same outcomes as `y`.")
        with deferred_warnings():
            other = TrainingData.of(inputs, outcomes, frame, features, roles, cap)
        is_factor = np.array(self.policies.levels) > 0
        is_known = ~np.any((other.policies.codes == UNSEEN) & is_factor, axis=1)
        if not is_known.all():
            warn(f"Validation leaves out {counted(np.sum(~is_known), 'row')} with an unseen level.")
        joined, place = {}, len(self.policies) + np.cumsum(is_known) - 1
        for name, rows in self.rows.items():
            held = other.rows[name].take(is_known[other.rows[name].policy])
            target = held.target if held.is_frequency else held.target * other.unit / self.unit
            held = replace(held, codes=imputed(held.codes, features), target=target)
            joined[name] = rows.with_held(replace(held, policy=place[held.policy]))
        return joined

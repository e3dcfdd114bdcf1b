"""The table of policies that loaders return and the comparison takes."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, Seed, check_choice, check_number, describe_rows, generator
from fs_keras._read_options import Reading
from fs_keras.portfolio._adjustments import ALL, Adjustment, Factors, development, trends
from fs_keras.portfolio._frames import (
    as_frame,
    check_same_order,
    column_names,
    require_columns,
)
from fs_keras.portfolio._labels import beside, group_codes
from fs_keras.portfolio._outcomes import (
    TARGETS,
    Outcomes,
    check_claims,
    check_outcomes,
    check_premium,
    outcome_frame,
    states_exposure,
)
from fs_keras.portfolio._perils import by_peril, holds_cover, total_of, with_covers
from fs_keras.portfolio._premiums import with_annual_premium
from fs_keras.portfolio._units import kept_unit, read_unit, total_exposure

_BESIDE = ("premium", "group", "period")


@dataclass(eq=False, repr=False)
class Portfolio:
    """Checked policies: features `X`, outcomes `y` and `exposure`, matched by position.

    Args:
        X: The features, as a frame or an array.
        y: The claim count and the total amount, or the count alone. It is kept as a frame with
            the columns "count" and "amount". With `perils`, the default is their sum.
        exposure: Years at risk, or another measure of size. The default is 1.
        target: Says that `y` is the amount alone: a policy's total with "cost", and one claim's
            with "severity". A single column that is named "amount" is taken for "cost".
        perils: Each peril's outcomes by its name, in the form of `y`.
        covered: For each peril that not every policy holds, a column of `X` or its values. Yes,
            true or a positive number holds the cover. It is kept in `X`, as True and False.
        exposure_unit: What the exposure is measured in, such as "payroll", for messages and tables.
        name: What reports call the portfolio.
        notes: Where the data comes from and what cleaning did, a sentence each.
        test_rows: A mask of the standard test set, if the data has one.
        premium: What each policy is charged today, for its exposure.
        current: Columns of `X` that hold today's annual prices. Each is no feature, and serves only
            a model that names it as its `current`.
        group: Labels, such as the policyholder. Splits keep a group together, and standard errors
            and intervals are clustered by it.
        period: Each row's year or other period, for testing on later experience.
        claims: The single claims, with the columns "policy" (a position), "amount" and perhaps
            "peril".
        ids: Columns that name the policies, which a review writes beside their prices.
        count_factors: What `develop` and `trend` have multiplied each row's counts by.

    `premium`, `group` and `period` take values, or the name of a column of `X`, which is then no
    feature. A portfolio from `read_portfolio` also has a `reconciliation` with its files.

    >>> book = Portfolio({"age": [25, 40, 60, 33]}, [[0, 0], [1, 900], [0, 0], [2, 300]])
    >>> book
    <Portfolio 'portfolio': 4 policies, 3 claims, 4 years of exposure, 1 features>
    >>> [len(part) for part in book.split(0.25)]
    [3, 1]
    """

    X: pd.DataFrame
    y: pd.DataFrame = None
    exposure: pd.Series = None
    _: KW_ONLY
    target: str | None = None
    perils: dict[str, pd.DataFrame] | None = None
    covered: Mapping[str, Any] | None = None
    exposure_unit: str = "years"
    name: str = "portfolio"
    notes: tuple[str, ...] = ()
    test_rows: Array | None = None
    premium: pd.Series = None
    current: Sequence[str] = ()
    group: pd.Series = None
    period: pd.Series = None
    claims: pd.DataFrame | None = None
    ids: pd.DataFrame | None = None
    count_factors: pd.DataFrame | None = None
    reconciliation: pd.DataFrame | None = None
    reading: Reading | None = None

    def __post_init__(self) -> None:
        check_same_order(self.X, y=self.y, exposure=self.exposure)
        self.X = as_frame(self.X)
        check_choice("target", self.target, TARGETS)
        if (unit := read_unit(self.exposure_unit)) != kept_unit(unit):
            raise ValueError(
                f"A Portfolio's time is in years. Turn the exposure's {unit} into years."
            )
        self.exposure_unit = unit
        self.current = tuple(column_names(self.current, list(self.X)))
        self._check_perils()
        outcomes, self.y = self._checked(self.y)
        self.exposure = pd.Series(outcomes.exposure, self.X.index, name=outcomes.exposure_name)
        if self.test_rows is not None:
            self.test_rows = np.asarray(self.test_rows)
            if self.test_rows.dtype != bool or self.test_rows.shape != (len(self),):
                raise ValueError("`test_rows` must hold True or False for each policy.")
        named = [value for name in _BESIDE if isinstance(value := getattr(self, name), str)]
        require_columns(named, self.X.columns, "X")
        for name in _BESIDE:
            setattr(self, name, beside(self.X, name, getattr(self, name)))
        self.X = self.X.drop(columns=named) if named else self.X
        if self.premium is not None:
            self.premium = check_premium(self.premium, self.exposure)
        if self.period is not None and (blank := self.period.isna().to_numpy()).any():
            raise ValueError(f"The period is missing in {describe_rows(blank, self.X.index)}.")
        if self.claims is not None:
            self.claims = check_claims(self.claims, outcomes)

    def __len__(self) -> int:
        return len(self.X)

    def __repr__(self) -> str:
        perils = f", {len(self.perils)} perils" if self.perils else ""
        features = self.X.shape[1] - len(self.current)
        return f"<Portfolio '{self.name}': {self._totals()}, {features} features{perils}>"

    def _totals(self, rows: str = "policies", decimals: int = 0, with_cost: bool = False) -> str:
        """Write "4 policies, 3 claims, 4 years of exposure"."""
        cost = f" costing {self.y.amount.sum():,.0f}" if "amount" in self.y else ""
        claims = f"{self._claim_counts.sum():,.0f} {'with ' * (self.target == 'cost')}claims"
        claims += cost * with_cost
        exposure = total_exposure(self.exposure.sum(), self.exposure_unit, decimals)
        return (
            claims if self.target == "severity" else f"{len(self):,} {rows}, {claims}, {exposure}"
        )

    @property
    def _claim_counts(self) -> Array:
        """The counts, or where there are none, 1 for each row that is known to have a claim."""
        if self.target is None:
            return self.y["count"].to_numpy(float)
        return ((self.y.amount.to_numpy() > 0) | (self.target == "severity")) * 1.0

    @property
    def _measures(self) -> list[str]:
        """What the outcomes show."""
        both = ["count", "severity", "cost"] if "amount" in self.y else ["count"]
        return [self.target] if self.target else both

    @property
    def _is_at_risk(self) -> Array:
        """Mark the policies that have exposure, and hold some cover."""
        covers = [self._holds(peril) for peril in self.perils or [ALL]]
        return (self.exposure.to_numpy() > 0) & np.any(covers, axis=0)

    def _holds(self, peril: str) -> Array:
        column = (self.covered or {}).get(peril)
        return np.ones(len(self), bool) if column is None else holds_cover(self.X[column])

    @property
    def _cover_flags(self) -> list[str]:
        """The columns that only say who holds a cover."""
        return list({*(self.covered or {}).values()} - {*self.current})

    def _with_premium(self, frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
        return with_annual_premium(frame, names, self.premium, self.exposure)

    def _count_factor(self, peril: str = ALL) -> Array | None:
        factors = self.count_factors
        return None if factors is None or factors[peril].eq(1).all() else factors[peril].to_numpy()

    def _checked(self, y: object, peril: str = ALL) -> tuple[Outcomes, pd.DataFrame]:
        frame = outcome_frame(y)
        self.target = self.target or ("cost" if list(frame.columns) == ["amount"] else None)
        if self.target and frame.shape[1] == 2:
            raise ValueError("With a `target`, a Portfolio's `y` must be the amount alone.")
        check_same_length(len(self.X), len(frame))
        outcomes = check_outcomes(frame, self.exposure, self.target, self._count_factor(peril))
        return outcomes, outcomes.frame.set_axis(self.X.index)

    def _check_perils(self) -> None:
        """Check each peril's outcomes against its cover, and `y` against their sum."""
        if self.perils is None:
            if self.covered:
                raise ValueError(
                    "`covered` says who holds each of the `perils`, but there are none."
                )
            return
        given = by_peril(self.perils)
        check_same_order(self.X, **given)
        self.perils = {name: self._checked(y, name)[1] for name, y in given.items()}
        self.X, self.covered = with_covers(self.X, self.covered, list(given), self.current)
        total = total_of(self.perils, {name: self._holds(name) for name in given}, self.target)
        if self.y is None:
            self.y = total
        elif self.count_factors is None:
            stated = self._checked(self.y)[1].to_numpy()
            if stated.shape != np.shape(total) or not np.allclose(stated, total):
                raise ValueError(
                    "`y` is not the sum of the `perils`. Leave it out, to get that sum."
                )

    @property
    def _stated_exposure(self) -> pd.Series | None:
        is_stated = states_exposure(self.exposure.to_numpy(), self.exposure.name)
        return self.exposure if is_stated else None

    def take(self, rows: ArrayLike | slice) -> "Portfolio":
        """Return the policies at these positions, or under this mask, without a standard split."""
        rows = rows if isinstance(rows, slice) else np.asarray(rows)
        return replace(
            self,
            X=self.X.iloc[rows],
            y=self.y.iloc[rows],
            exposure=self.exposure.iloc[rows],
            test_rows=None,
            claims=None if self.claims is None else _claims_of(self.claims, rows, len(self)),
            ids=None if self.ids is None else self.ids.iloc[rows],
            perils=self.perils and {name: y.iloc[rows] for name, y in self.perils.items()},
            count_factors=None if self.count_factors is None else self.count_factors.iloc[rows],
            reconciliation=None,
            **{n: column.iloc[rows] for n in _BESIDE if (column := getattr(self, n)) is not None},
        )

    def split(
        self, test_size: float | None = None, random_state: Seed = 0
    ) -> tuple["Portfolio", "Portfolio"]:
        """Return a training and a test portfolio.

        Without `test_size` this is the standard split, or a seeded 20% where there is none.
        A seeded split holds out that share of the groups, if there are any.
        """
        test = holdout_mask(self, test_size, random_state)
        return self.take(~test), self.take(test)

    def peril(self, name: str) -> "Portfolio":
        """Return the policies that hold this peril's cover, with its claims alone.

        The covers' columns and the premium, which is for all perils, are left out.

        >>> perils = {"glass": [0, 1, 0], "theft": [1, 0, 0]}
        >>> book = Portfolio({"age": [25, 40, 60]}, perils=perils, covered={"theft": [1, 1, 0]})
        >>> book.y["count"].tolist(), len(book.peril("theft"))
        ([1, 1, 0], 2)
        """
        check_choice("peril", name, perils := self.perils or {})
        claims, factors = self.claims, self.count_factors
        has_singles = claims is not None and "peril" in claims
        alone = replace(
            self,
            X=self.X.drop(columns=self._cover_flags),
            y=perils[name],
            name=f"{self.name}, {name}",
            perils=None,
            covered=None,
            premium=None,
            claims=claims[claims.peril == name] if has_singles else None,  # type: ignore
            count_factors=None if factors is None else factors[[name]].set_axis([ALL], axis=1),
            reconciliation=None,
            reading=self.reading and self.reading.without_outcomes(),
        )
        return alone.take(self._holds(name))

    def develop(
        self, count: Factors = None, amount: Factors = None, *, peril: str | None = None
    ) -> "Portfolio":
        """Return the portfolio with each period's claims multiplied by its factors to ultimate.

        Counts may then be fractional, so pass estimators the Portfolio and not its `X` and `y`.

        Args:
            count: Each period's ultimate over reported number of claims, as a dict or a Series.
            amount: Its ultimate over reported total amount. The default is `count`, so that the
                claims still to come are as large as the known ones.
            peril: Develop only this peril. The default is all claims.

        >>> book = Portfolio({"age": [25, 40]}, [[1, 900], [2, 500]], period=[2023, 2024])
        >>> book.develop({2023: 1, 2024: 1.1}, {2023: 1, 2024: 1.5}).y.to_numpy().tolist()
        [[1.0, 900.0], [2.2, 750.0]]
        """
        self._check_adjustable("develop", counts=count is not None, amounts=amount is not None)
        return self._adjusted(development(self.period, count, amount), peril)

    def trend(
        self,
        to: object,
        *,
        frequency: float = 0.0,
        severity: float = 0.0,
        cost: float = 0.0,
        peril: str | None = None,
    ) -> "Portfolio":
        """Return the portfolio with its claims multiplied by (1 + rate)^years.

        The years run from the middle of each row's period to the middle of `to`. The exposure and
        the premium stay as they are.

        Args:
            to: The period that the rates are for, such as 2026 or "2026-Q3", or the average date
                of its claims.
            frequency: The yearly change in the number of claims, such as -0.01.
            severity: The yearly change in the size of a claim, such as 0.04.
            cost: The yearly change in the pure premium, for a portfolio without counts.
            peril: Trend only this peril. The default is all claims.

        >>> book = Portfolio({"age": [25, 40]}, [[1, 100], [1, 100]], period=[2023, 2024])
        >>> book.trend(2025, severity=0.1).y.amount.round(2).tolist()
        [121.0, 110.0]
        """
        rates = {"frequency": frequency, "severity": severity, "cost": cost}
        if not any(rates.values()):
            raise ValueError("Give a yearly rate for `frequency`, `severity` or `cost`.")
        if cost and self.target != "cost":
            raise ValueError(
                "`cost` is for a portfolio of costs alone. Use `frequency` or `severity`."
            )
        counts = bool(frequency) and self.target != "cost"
        self._check_adjustable("trend", counts=counts, amounts=bool(severity))
        book = self
        for step in trends(self.period, to, rates):
            book = book._adjusted(step, peril)
        return book

    def _check_adjustable(self, verb: str, *, counts: bool, amounts: bool) -> None:
        if self.period is None:
            raise ValueError(f"To {verb} claims, give the portfolio a `period`.")
        for name, is_asked in (("count", counts), ("amount", amounts)):
            if is_asked and name not in self.y:
                raise ValueError(f"The portfolio has no {name}s to {verb}.")

    def _adjusted(self, step: Adjustment, peril: str | None) -> "Portfolio":
        check_choice("peril", peril, (None, *(self.perils or ())))
        step = replace(step, entry=step.entry + f" ({peril})" * (peril is not None), peril=peril)
        step.warn_if_repeated(self.notes)
        changes = step.changes(self.y, self.perils, self.claims, self.count_factors, self.period)
        entries = step.entered(self.reconciliation, self.y, changes["y"], self.exposure)
        return replace(
            self, **changes, reconciliation=entries, notes=(*self.notes, f"{step.entry}.")
        )


def holdout_mask(portfolio: Portfolio, test_size: float | None, random_state: Seed) -> Array:
    """Mark the rows that `Portfolio.split` holds out."""
    if test_size is None and portfolio.test_rows is not None:
        return portfolio.test_rows
    test_size = 0.2 if test_size is None else test_size
    check_number("test_size", test_size, "(0, 1)")
    place = shuffled_places(portfolio, random_state)
    return place < round(test_size * (place.max(initial=-1) + 1))


def shuffled_places(portfolio: Portfolio, random_state: Seed) -> Array:
    """Return each row's place in a shuffle of the groups, or of the rows if there are none."""
    rng, group = generator(random_state), group_codes(portfolio.group, len(portfolio))
    if group is None:
        return rng.permutation(len(portfolio))
    return rng.permutation(group.max(initial=-1) + 1)[group]


def _claims_of(claims: pd.DataFrame, rows: Array | slice, policies: int) -> pd.DataFrame:
    old = np.arange(policies)[rows]
    places = pd.DataFrame({"policy": old, "place": np.arange(len(old))})
    kept = places.merge(claims, on="policy")
    return kept.assign(policy=kept.pop("place"))


def check_same_length(feature_rows: int, outcome_rows: int) -> None:
    """Refuse features and outcomes that cannot belong together."""
    if feature_rows != outcome_rows:
        raise ValueError(f"`X` has {feature_rows:,} rows, but `y` has {outcome_rows:,}.")

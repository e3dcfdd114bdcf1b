"""The table of policies that loaders return and the comparison takes."""

from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, Seed, check_number, describe_rows, generator
from fs_keras._read_options import Reading
from fs_keras.portfolio._frames import as_frame, check_same_order, require_columns, to_pandas
from fs_keras.portfolio._outcomes import (
    check_claims,
    check_outcomes,
    check_premium,
    states_exposure,
)

_BESIDE = ("premium", "group", "period")


@dataclass(eq=False, repr=False)
class Portfolio:
    """Checked policies: features `X`, outcomes `y` and `exposure`, matched by position.

    Args:
        X: The features, as a frame or an array.
        y: The claim count and the total amount, or the count alone. It is kept as a frame with
            the columns "count" and "amount".
        exposure: Years at risk. The default is 1.
        name: What reports call the portfolio.
        notes: Where the data comes from and what cleaning did, a sentence each.
        test_rows: A mask of the standard test set, if the data has one.
        premium: What each policy is charged today, for its exposure.
        group: Labels, such as the policyholder. Splits keep a group together, and standard errors
            and intervals are clustered by it.
        period: Each row's year or other period, for testing on later experience.
        claims: The single claims, with the columns "policy" (a position) and "amount".
        ids: Columns that name the policies, which a review writes beside their prices.

    `premium`, `group` and `period` take values, or the name of a column of `X`, which is then no
    feature. A portfolio from `read_portfolio` also has a `reconciliation` with its files.

    >>> book = Portfolio({"age": [25, 40, 60, 33]}, [[0, 0], [1, 900], [0, 0], [2, 300]])
    >>> book
    <Portfolio 'portfolio': 4 policies, 3 claims, 4 years of exposure, 1 features>
    >>> [len(part) for part in book.split(0.25)]
    [3, 1]
    """

    X: pd.DataFrame
    y: pd.DataFrame
    exposure: pd.Series = None
    _: KW_ONLY
    name: str = "portfolio"
    notes: tuple[str, ...] = ()
    test_rows: Array | None = None
    premium: pd.Series = None
    group: pd.Series = None
    period: pd.Series = None
    claims: pd.DataFrame | None = None
    ids: pd.DataFrame | None = None
    reconciliation: pd.DataFrame | None = None
    reading: Reading | None = None

    def __post_init__(self) -> None:
        check_same_order(self.X, y=self.y, exposure=self.exposure)
        self.X = as_frame(self.X)
        outcomes = check_outcomes(self.y, self.exposure)
        check_same_length(len(self.X), len(outcomes.count))
        self.y = pd.DataFrame({"count": outcomes.count.astype(np.int64)}, index=self.X.index)
        if outcomes.amount is not None:
            self.y["amount"] = outcomes.amount
        self.exposure = pd.Series(outcomes.exposure, self.X.index, name=outcomes.exposure_name)
        if self.test_rows is not None:
            self.test_rows = np.asarray(self.test_rows)
            if self.test_rows.dtype != bool or self.test_rows.shape != (len(self),):
                raise ValueError("`test_rows` must hold True or False for each policy.")
        named = [value for name in _BESIDE if isinstance(value := getattr(self, name), str)]
        require_columns(named, self.X.columns, "X")
        for name in _BESIDE:
            setattr(self, name, _beside(self.X, name, getattr(self, name)))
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
        return (
            f"<Portfolio '{self.name}': {len(self):,} policies, {self.y['count'].sum():,} claims, "
            f"{self.exposure.sum():,.0f} years of exposure, {self.X.shape[1]} features>"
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


def _beside(X: pd.DataFrame, name: str, given: object) -> pd.Series | None:
    if given is None:
        return None
    check_same_order(X, **{name: given})
    values = X[given] if isinstance(given, str) else to_pandas(given)
    if np.shape(values) != (len(X),):
        raise ValueError(
            f"`{name}` must have one value for each of the {len(X):,} rows, "
            f"but has shape {np.shape(values)}."
        )
    column = pd.Series(values).set_axis(X.index)
    return column if isinstance(column.name, str) else column.rename(name)


def _claims_of(claims: pd.DataFrame, rows: Array | slice, policies: int) -> pd.DataFrame:
    old = np.arange(policies)[rows]
    places = pd.DataFrame({"policy": old, "place": np.arange(len(old))})
    kept = places.merge(claims, on="policy")
    return kept.assign(policy=kept.pop("place"))


def check_same_length(feature_rows: int, outcome_rows: int) -> None:
    """Refuse features and outcomes that cannot belong together."""
    if feature_rows != outcome_rows:
        raise ValueError(f"`X` has {feature_rows:,} rows, but `y` has {outcome_rows:,}.")


def group_codes(groups: ArrayLike | None, rows: int) -> Array | None:
    """Number the distinct labels. A row without a label is a group of its own."""
    if groups is None:
        return None
    if np.shape(groups := to_pandas(groups)) != (rows,):
        raise ValueError(
            f"There must be one group for each of the {rows:,} rows, not {np.shape(groups)}."
        )
    codes = pd.factorize(pd.Series(groups))[0]
    return np.where(codes < 0, codes.max(initial=0) + np.cumsum(codes < 0), codes)

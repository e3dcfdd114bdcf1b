"""The training rows of one part of a model, and ways to split them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, counted
from fs_keras._warnings import caution
from fs_keras.portfolio._frames import Column, column_names
from fs_keras.portfolio._outcomes import Outcomes
from fs_keras.portfolio._schema import Feature, level_counts

_FEWEST_RELIABLE_CLAIMS = 10


@dataclass(frozen=True, eq=False)
class Rows:
    """What a part is fitted on.

    Attributes:
        part: "frequency" has every exposed policy, and "severity" those whose claims cost money.
        codes: The encoded features.
        target: The count, or the average severity in units of the portfolio's mean.
        volume: The exposure, or the count.
        policy: Each row's position among the frequency rows.
        source: The user's frame of the frequency rows, with all of its columns.
        group: Numbers the rows that no split may part.
        held: Marks the user's validation rows, which nothing is fitted to.
    """

    part: str
    features: list[Feature]
    codes: Array
    target: Array
    volume: Array
    policy: Array
    source: pd.DataFrame
    group: Array | None = None
    held: Array | None = None

    def __len__(self) -> int:
        return len(self.target)

    @property
    def is_frequency(self) -> bool:
        return self.part == "frequency"

    @property
    def levels(self) -> list[int]:
        """Each feature's number of levels, with 0 for a numeric one."""
        return level_counts(self.features)

    def position(self, column: Column) -> int:
        """Return the position among the features of a column that a setting names."""
        (name,), names = column_names([column], list(self.source)), [f.name for f in self.features]
        if name not in names:
            raise ValueError(f"Column '{name}' has another role, and is not a feature.")
        return names.index(name)

    def take(self, rows: Array) -> "Rows":
        return replace(
            self,
            codes=self.codes[rows],
            target=self.target[rows],
            volume=self.volume[rows],
            policy=self.policy[rows],
            group=None if self.group is None else self.group[rows],
            held=None if self.held is None else self.held[rows],
        )

    @property
    def training(self) -> Array:
        """The positions of the rows that may be fitted to."""
        return np.arange(len(self)) if self.held is None else np.flatnonzero(~self.held)

    def without_held(self) -> "Rows":
        return self if self.held is None else replace(self.take(self.training), held=None)

    def with_held(self, others: "Rows") -> "Rows":
        """Append validation rows."""
        names = ("codes", "target", "volume", "policy")
        joined: dict[str, Any] = {
            n: np.concatenate([getattr(self, n), getattr(others, n)]) for n in names
        }
        return replace(
            self, **joined, group=None, held=np.arange(len(joined["target"])) >= len(self)
        )

    def with_columns(self, columns: list[int]) -> "Rows":
        features = [self.features[column] for column in columns]
        return replace(self, features=features, codes=self.codes[:, columns])

    def level_totals(self, column: int, values: Array) -> Array:
        """Sum `values` within each level of a factor."""
        return np.bincount(self.codes[:, column].astype(np.intp), values, self.levels[column])

    def folds(self, folds: int, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Return (training, validation) positions for each fold. Claims are spread evenly."""
        if self.held is not None:
            return [self.holdout(0, rng)] if self.held.any() else []
        unit, order, claimed = self._dealing_order(rng)
        if (folds := min(folds, claimed)) < 2:
            return []
        fold = np.empty(len(order), dtype=np.int16)
        fold[order] = np.arange(len(order)) % folds
        return [
            (np.flatnonzero(fold[unit] != k), np.flatnonzero(fold[unit] == k)) for k in range(folds)
        ]

    def holdout(self, fraction: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return training and validation positions, with their shares of the claims."""
        if self.held is not None:
            return self.training, np.flatnonzero(self.held)
        unit, order, _ = self._dealing_order(rng)
        held = np.zeros(len(order), dtype=bool)
        held[order] = np.diff(np.floor(np.arange(len(order) + 1) * fraction)) > 0
        return np.flatnonzero(~held[unit]), np.flatnonzero(held[unit])

    def _dealing_order(self, rng: np.random.Generator) -> tuple[Array | slice, Array, int]:
        """Return each row's group, the groups shuffled with claimants first, and their number."""
        unit = slice(None) if self.group is None else pd.factorize(self.group)[0]
        claimed = (self.target if isinstance(unit, slice) else np.bincount(unit, self.target)) > 0
        order = rng.permutation(len(claimed))
        return (
            unit,
            np.concatenate([order[claimed[order]], order[~claimed[order]]]),
            int(claimed.sum()),
        )


def frequency_rows(
    features: list[Feature],
    codes: Array,
    outcomes: Outcomes,
    frame: pd.DataFrame,
    group: Array | None = None,
) -> tuple[Rows, Array | None]:
    """Return the policies with exposure, and their amounts."""
    if not outcomes.count.any():
        raise ValueError(f"There is nothing to fit: none of the {len(codes):,} rows has a claim.")
    exposed = slice(None) if outcomes.exposure.all() else outcomes.exposure > 0
    count, exposure = outcomes.count[exposed], outcomes.exposure[exposed]
    rows = Rows(
        "frequency",
        features,
        codes[exposed],
        count,
        exposure,
        np.arange(len(count)),
        frame.iloc[exposed],
    )
    rows = rows if group is None else replace(rows, group=group[exposed])
    return rows, None if outcomes.amount is None else outcomes.amount[exposed]


def severity_rows(policies: Rows, amount: Array, cap: float | None) -> Rows:
    """Return the policies whose claims cost money."""
    paid = policies.take(np.flatnonzero(amount > 0))
    if not len(paid):
        raise ValueError(
            "Every amount is 0. To fit frequency alone, give `y` the count column only."
        )
    if paid.target.sum() < _FEWEST_RELIABLE_CLAIMS:
        few = counted(len(paid), "policy", "policies")
        caution(f"Severity rests on the claims of only {few}.")
    severity = np.minimum(amount[paid.policy] / paid.target, cap or np.inf)
    # Fitting in units of the mean claim makes every model indifferent to the currency.
    unit = float(np.average(severity, weights=paid.target))
    return replace(paid, part="severity", target=severity / unit, volume=paid.target)

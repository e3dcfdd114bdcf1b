"""The training rows of one component of a model, and ways to split them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._frames import Column, column_names
from fs_keras.portfolio._schema import Feature, level_counts

Pairs = Sequence[Sequence[Column]]
_BY_ROW = ("codes", "target", "exposure", "count", "offset", "nil_share", "policy")
# A Gamma likelihood needs positive claims, so nil ones count as this share of the mean. A network
# also learns the dispersion, which the smaller share would throw far out.
_NIL, _NIL_IN_NETWORKS = 1e-6, 1e-3


@dataclass(frozen=True, eq=False)
class Rows:
    """What a part is fitted on.

    Attributes:
        part: "frequency" and "cost" have every exposed policy, and "severity" those with a claim.
        source: The user's frame of the frequency rows, with all of its columns.
        codes: The encoded features.
        target: The count; or in units of the mean claim, the total or the average claim with nil
            ones included.
        count: The number of claims. For the cost it is not known, and is 1 if there is any.
        offset: The log of the known relativities, and of the prior's.
        nil_share: The chance that a claim closes at nil.
        policy: Each row's position among the frequency rows.
        group: Numbers the rows that no split may part, and that standard errors cluster by.
        held: Marks the user's validation rows, which nothing is fitted to.
        prior: The model that this part starts from, and is shrunk towards.
        is_capped: Whether the user has said where claims are capped.
        known_count: For the cost, the true number of claims, if it was given.
    """

    part: str
    features: list[Feature]
    source: pd.DataFrame
    codes: Array
    target: Array
    exposure: Array
    count: Array
    offset: Array
    nil_share: Array
    policy: Array
    group: Array | None = None
    held: Array | None = None
    prior: "Prior | None" = None
    is_capped: bool = False
    known_count: Array | None = None

    def __len__(self) -> int:
        return len(self.target)

    @property
    def is_frequency(self) -> bool:
        return self.part == "frequency"

    @property
    def is_severity(self) -> bool:
        """Whether the target is an average claim, and not a total that grows with exposure."""
        return self.part == "severity"

    @property
    def claims(self) -> Array:
        """The number of claims, as far as it is known."""
        return self.count if self.known_count is None else self.known_count

    @property
    def weight(self) -> Array:
        """How much data a row is: its exposure, or in severity its number of claims."""
        return self.count if self.is_severity else self.exposure

    @property
    def rated_weight(self) -> Array:
        """The weight, with an exposure multiplied by the known relativities."""
        return self.count if self.is_severity else self.exposure * np.exp(self.offset)

    @property
    def known(self) -> Array:
        """What is known of the target's log mean: the offset, and for a total the log exposure."""
        return self.offset if self.is_severity else np.log(self.exposure) + self.offset

    @property
    def is_settled(self) -> bool:
        """Whether the prior is to stand as it is, so that only the level is left to fit."""
        return self.prior is not None and self.prior.is_final

    @property
    def pattern(self) -> "Rows":
        """The rows that set a network's knots and sizes, so that all perils have the same."""
        return self if self.prior is None else self.prior.rows

    @property
    def positive_target(self) -> Array:
        """The average claim, with a trifle in place of nil."""
        return np.where(self.target > 0, self.target, _NIL * np.exp(self.offset))

    @property
    def paid_count(self) -> Array:
        """The expected number of a row's claims that cost money, given that any does."""
        return self.count * (1 - self.nil_share) / (1 - self.nil_share**self.count)

    @property
    def network_data(self) -> tuple[Array, Array]:
        """A network's second input and its target, which between them carry the offset."""
        if not self.is_severity:
            return self.rated_weight, self.target
        return self.count, np.where(
            self.target, self.target / np.exp(self.offset), _NIL_IN_NETWORKS
        )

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

    def pair_positions(self, setting: str, pairs: Pairs | str) -> list[tuple[int, ...]]:
        """Return the positions of the pairs of features that a setting lists."""
        for pair in [pairs] if isinstance(pairs, str | float | int) else pairs:
            if isinstance(pair, str | float | int) or not len(pair) == len(set(pair)) == 2:
                raise ValueError(
                    f"`{setting}` must be a list of pairs of features, such as [('age', 'power')], "
                    f"but holds {pair!r}."
                )
        return [tuple(sorted(map(self.position, pair))) for pair in pairs]

    def take(self, rows: Array) -> "Rows":
        arrays = {name: getattr(self, name) for name in (*_BY_ROW, "group", "held", "known_count")}
        return replace(self, **{name: a[rows] for name, a in arrays.items() if a is not None})

    def paid_only(self) -> "Rows":
        """Return the rows that a median claim is fitted to."""
        if not self.target.all():
            warn(
                "The median is that of the claims that cost money, so policies with more nil "
                'claims are overpriced. Use severity_loss="likelihood".',
                SettingWarning,
            )
        paid = self.take(self.target > 0)
        return replace(paid, nil_share=np.zeros(len(paid)))

    @property
    def training(self) -> Array:
        """The positions of the rows that may be fitted to."""
        return np.arange(len(self)) if self.held is None else np.flatnonzero(~self.held)

    def without_held(self) -> "Rows":
        return self if self.held is None else replace(self.take(self.training), held=None)

    def without_prior(self) -> "Rows":
        if self.prior is None:
            return self
        return replace(self, offset=self.offset - self.prior.log_mean(self.codes), prior=None)

    def with_held(self, others: "Rows") -> "Rows":
        """Append validation rows."""
        joined = {n: np.concatenate([getattr(self, n), getattr(others, n)]) for n in _BY_ROW}
        held = np.arange(len(self) + len(others)) >= len(self)
        return replace(self, **cast(Any, joined), group=None, held=held, known_count=None)

    def with_columns(self, columns: list[int]) -> "Rows":
        features = [self.features[column] for column in columns]
        return replace(self, features=features, codes=self.codes[:, columns])

    def around(self, log: Array, columns: int) -> "Rows":
        """Return the rows without their last columns, whose effect `log` joins the offset."""
        features, codes = self.features[:-columns], self.codes[:, :-columns]
        return replace(self, features=features, codes=codes, offset=self.offset + log)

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
        claimed = (self.count if isinstance(unit, slice) else np.bincount(unit, self.count)) > 0
        order = rng.permutation(len(claimed))
        return unit, order[np.argsort(~claimed[order], kind="stable")], int(claimed.sum())


@dataclass(frozen=True, eq=False)
class Prior:
    """A component that was fitted to other `rows`, such as the claims of all perils.

    Attributes:
        weight: The power to which its relativities are raised.
        is_final: Whether the claims show no departure from it, so that nothing more is fitted.
    """

    part: Part
    rows: Rows
    weight: float = 1.0
    is_final: bool = False

    def log_mean(self, codes: Array) -> Array:
        return self.weight * self.part.predictor.log_mean(codes)

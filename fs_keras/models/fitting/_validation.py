"""Scoring changes to the current rates on rows that they were not fitted to."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fs_keras._common import Array
from fs_keras._warnings import FitWarning, warn
from fs_keras.models.fitting._relative_claims import RelativeClaims, rough_bands
from fs_keras.models.fitting._rows import Rows

# Changes are searched for twice: with the usual cap on amounts, and with a tenth of them capped.
# That removes most of their noise, and finds faint changes. Validation keeps the usual cap, so it
# notices where the lower one misleads.
CAPPED_SHARES = (None, 0.1)
# Changes must gain this many standard errors, and the second search's must lead by _LEAD.
_EVIDENCE, _LEAD = (1.5, 2.3), 0.75
# Within a search, a set of changes pays for its standard error and for its number of changes.
_PRUDENCE, _PRICE_OF_A_CHANGE = 0.5, 0.2
_FEWEST_CLAIMS, _FEWEST_UNITS, _BATCHES = 50, 10, 1000


@dataclass(frozen=True, eq=False)
class Validation:
    """The rows' claims and folds.

    Attributes:
        noise: The part of each row's claims that no change could explain.
        fold: The fold in which each row is held out, or -1.
        batch: Gains are summed in batches of whole groups, whose spread gives the standard error.
    """

    claims: RelativeClaims
    noise: Array
    fold: Array
    batch: Array

    @classmethod
    def of(
        cls, rows: Rows, claims: RelativeClaims, folds: int, rng: np.random.Generator
    ) -> "Validation":
        """Deal the rows into folds. With too little data there are none."""
        fold = np.full(len(rows), -1)
        for k, (_, held) in enumerate([] if _shortage(rows) else rows.folds(folds, rng)):
            fold[held] = k
        unit = np.arange(len(rows)) if rows.group is None else rows.group
        return cls(claims, claims.noise(rough_bands(rows)), fold, unit % _BATCHES)

    @property
    def folds(self) -> range:
        return range(self.fold.max() + 1)

    @cached_property
    def dispersion(self) -> float:
        return max(float(self.noise @ self.noise / self.claims.actual.sum()), 1e-3)

    def gains(self, logs: Array) -> Array:
        """Return the fall in scaled deviance in batches, given a column of log changes by fold.

        Each batch has its own noise, and an equal share of the rest.
        """
        (actual, expected), ratios = self.claims, np.exp(logs)
        held = ratios[np.arange(len(ratios)), self.fold]
        ratio = np.where(self.fold < 0, 1, held / (expected @ ratios / expected.sum())[self.fold])
        total = actual @ (log := np.log(ratio)) - expected @ (ratio - 1)
        noise = np.bincount(self.batch, self.noise * log, _BATCHES)
        return 2 * (noise - noise.mean() + total / _BATCHES) / self.dispersion


class Trial(NamedTuple):
    """Some changes, their validated gains, and how many they are."""

    changes: Any
    gains: Array
    size: int = 0


def standard_error(gains: Array) -> float:
    """Return that of the batches' total."""
    return float(gains.std() * np.sqrt(len(gains)))


def chosen(searches: Sequence[Sequence[Trial]]) -> Trial | None:
    """Return the trial to adopt, or None where no change gains beyond noise."""

    def merit(trial: Trial) -> float:
        price = _PRUDENCE * standard_error(trial.gains) + _PRICE_OF_A_CHANGE * trial.size
        return trial.gains.sum() - price

    def exceeds(gains: Array, errors: float) -> bool:
        return gains.sum() > max(errors * standard_error(gains), 1e-6)

    choice = None
    for trials, evidence in zip(searches, _EVIDENCE, strict=False):
        best = max((t for t in trials if exceeds(t.gains, evidence)), key=merit, default=None)
        if best and (choice is None or exceeds(best.gains - choice.gains, _LEAD)):
            choice = best
    return choice


def _shortage(rows: Rows) -> str:
    """Say what there is too little of for a validation, if anything."""
    if rows.claims.sum() < _FEWEST_CLAIMS:
        return f"under {_FEWEST_CLAIMS} claims"
    units = len(rows) if rows.group is None else len(np.unique(rows.group))
    kind = "rows" if rows.group is None else "`groups`"
    return f"under {_FEWEST_UNITS} {kind}" if units < _FEWEST_UNITS else ""


def warn_of_no_change(rows: Rows, condition: str = "") -> None:
    cause = (
        f"With {shortage}, a change to the current rates cannot be validated"
        if (shortage := _shortage(rows))
        else f"The claims support no change to the current rates{condition} beyond noise"
    )
    warn(f"{cause}, so no relativity changes. Only the overall level is fitted.", FitWarning)

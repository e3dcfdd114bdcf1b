"""Validation folds, and the weights that stack several models' predictions on them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fs_keras._common import Array
from fs_keras.metrics._errors import Difference, paired_difference
from fs_keras.models.fitting._families import Families, level_shares
from fs_keras.models.fitting._likelihoods import Likelihood
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._resampling import dealt_out, is_small_table, thinned
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Kind, Part

_FOLDS, _FEWEST_FOLDS = 4, 2
# Folds are added until they hold this many rows with a claim.
_VALIDATION_CLAIMS = {"frequency": 5000, "severity": 20_000, "cost": 20_000}


@dataclass(frozen=True, eq=False)
class Folds:
    """A sample of a component's rows, with the training and validation positions of each fold.

    Counts are taken as Poisson, which estimates the mean under any family.
    """

    rows: Rows
    families: Families
    splits: list[tuple[Array, Array]]

    @classmethod
    def of(cls, rows: Rows, families: Families, rng: np.random.Generator) -> "Folds":
        is_dealt = is_small_table(rows) and not families.has_gamma(rows)
        rows = dealt_out(rows, rng) if is_dealt else thinned(rows, rng)
        needed = math.ceil(_FOLDS * _VALIDATION_CLAIMS[rows.part] / np.count_nonzero(rows.count))
        splits = rows.folds(_FOLDS, rng)[: max(needed, _FEWEST_FOLDS)]
        return cls(rows, replace(families, frequency="poisson"), splits)

    @property
    def size(self) -> int:
        return sum(len(held) for _, held in self.splits)

    @cached_property
    def held_out(self) -> Rows:
        """The validation rows of one fold after another."""
        return self.rows.take(np.concatenate([held for _, held in self.splits]))

    def joined(self, logs: list[Array]) -> Array:
        """Join each fold's log predictions, without its level, which reflects the other folds."""
        weights = (self.rows.rated_weight[held] for _, held in self.splits)
        centred = [log - np.average(log, weights=w) for log, w in zip(logs, weights, strict=True)]
        return np.concatenate([[], *centred])

    def deviance(self, log: Array) -> Array:
        """Return each validation row's deviance, given log predictions up to a constant."""
        return self._likelihood.deviance(self._levelled(log))

    def against_constant(self, log: Array) -> Difference:
        """Return the mean deviance less that of the constant model."""
        return paired_difference(self.deviance(log), self._flat, groups=self.held_out.group)

    def stacking_weights(self, logs: Array, prior: Array) -> Array:
        """Return positive weights, adding up to 1, for the columns of log predictions.

        They maximise the log-likelihood of the weighted sum plus Σ prior·log(weight). So they vary
        smoothly with the data, and where it says little they are in proportion to the prior.
        """
        weights = prior / prior.sum()
        for _ in range(50):
            score, curvature, *_ = self._likelihood.information(self._levelled(logs @ weights), 0)
            dispersion, centred = (
                self._dispersion(score, curvature),
                logs - np.average(logs, 0, curvature),
            )
            gradient = score @ centred / dispersion + prior / weights
            hessian = (centred.T * curvature) @ centred / dispersion + np.diag(prior / weights**2)
            free, level = np.linalg.solve(hessian, np.c_[gradient, np.ones(len(prior))]).T
            step = free - level * free.sum() / level.sum()
            weights = weights + step / max(np.max(-step / weights) / 0.9, 1)
            if step @ gradient < 1e-3:
                break
        return weights

    def complete(
        self, rows: Rows, families: Families, predictor: Kind, is_balanced: bool
    ) -> Part[Kind]:
        """Do `families.complete`, on this sample if that only sets a level to be balanced."""
        if not (is_balanced and rows.is_frequency and families == self.families):
            return families.complete(rows, predictor)
        part = families.complete(self.rows, predictor)
        return replace(part, shares=level_shares(rows.without_held()))

    @cached_property
    def _likelihood(self) -> Likelihood:
        return self.families.likelihood(self.held_out)

    @cached_property
    def _flat(self) -> Array:
        return self.deviance(np.zeros(len(self.held_out)))

    def _levelled(self, log: Array) -> Array:
        """Add the offset, and the level and the γN that suit the validation rows best."""
        rows = self.held_out
        eta = log + rows.known
        if self.families.has_gamma(rows):
            return maximise(self._likelihood, Design.of(len(rows), rows.count), eta).eta
        score, curvature, *_ = self._likelihood.information(eta, 0)
        return eta + np.log(max(1 + score.sum() / curvature.sum(), 1e-12))

    def _dispersion(self, score: Array, curvature: Array) -> float:
        group = self.held_out.group
        totals = score if group is None else np.bincount(group, score)
        return max(float(max(totals @ totals, score @ score) / curvature.sum()), 1e-9)

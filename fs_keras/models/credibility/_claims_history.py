"""A risk's claims experience, as inputs that never hold a row's own claims."""

from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array
from fs_keras.models.credibility._poisson_gamma import fit_prior
from fs_keras.models.fitting._overdispersion import level_variance
from fs_keras.models.pricing._registry import record

_FOLDS = 10


@record
@dataclass(frozen=True, eq=False)
class Experience:
    """Each risk's claims and exposure by period, and a prior from the periods before each.

    Attributes:
        periods: The distinct periods, in order.
        cells: The sorted numbers risk × len(periods) + period of the cells that have data.
        totals: Claims and exposure summed over all cells before each cell, and then over all.
        priors: α and β from the periods before each period, and then from all. NaN without claims.
    """

    periods: Array
    cells: Array
    totals: Array
    priors: Array

    @classmethod
    def fit(cls, risk: Array, period: Array, count: Array, exposure: Array) -> "Experience":
        periods, position = np.unique(period, return_inverse=True)
        numbers = risk.astype(np.int64) * len(periods) + position
        cells, cell = np.unique(numbers, return_inverse=True)
        sums = np.column_stack([np.bincount(cell, count), np.bincount(cell, exposure)])
        priors = np.full((len(periods) + 1, 2), np.nan)
        for end in range(1, len(periods) + 1):
            earlier = cells % len(periods) < end
            risks = cells[earlier] // len(periods)
            claims, years = (np.bincount(risks, values) for values in sums[earlier].T)
            if claims.any():
                priors[end] = fit_prior(claims, years)
        return cls(periods, cells, np.vstack([[0, 0], sums.cumsum(axis=0)]), priors)

    @classmethod
    def pooled(cls, risk: Array, count: Array, exposure: Array) -> "Experience":
        """Fit without periods. Overdispersed counts tell as much as fewer Poisson counts would."""
        expected = exposure * count.sum() / max(exposure.sum(), 1e-300)
        ratio = level_variance(risk.astype(np.intp), count - expected, expected)[1]
        return cls.fit(risk, np.zeros(len(risk)), count / ratio, exposure / ratio)

    def before(self, risk: Array, period: Array | float) -> Array:
        """Return the log past frequency, the credibility factor and the log Bayesian estimate.

        Both logs are relative to the prior mean, so a risk without a past gets three zeros.
        """
        end = np.broadcast_to(np.searchsorted(self.periods, period), risk.shape)
        first = risk.astype(np.int64) * len(self.periods)
        low, high = np.searchsorted(self.cells, [first, first + end])
        claims, exposure = (self.totals[high] - self.totals[low]).T
        alpha, beta = self.priors[end].T
        expected = exposure * alpha / beta
        inputs = [
            np.log((claims + 0.5) / (expected + 0.5)),  # half a claim keeps the log finite
            exposure / (beta + exposure),
            np.log((alpha + claims) / (alpha + expected)),
        ]
        return np.nan_to_num(np.column_stack(inputs))


def out_of_fold(risk: Array, count: Array, exposure: Array, rng: np.random.Generator) -> Array:
    """Give each row the experience, and the prior, of the rows in the other folds."""
    fold, inputs = rng.permutation(len(risk)) % _FOLDS, np.zeros((len(risk), 3))
    for in_fold in (fold == k for k in range(min(_FOLDS, len(risk)))):
        others = Experience.pooled(risk[~in_fold], count[~in_fold], exposure[~in_fold])
        inputs[in_fold] = others.before(risk[in_fold], np.inf)
    return inputs

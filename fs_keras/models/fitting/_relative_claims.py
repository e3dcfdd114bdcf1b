"""Any component's claims as actual and expected totals, which behave as overdispersed counts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.portfolio._bands import MOST_LEVELS, FeatureBands

CAPPED_SHARE = 0.01
# A row of many policies may have this multiple of its expected total before any of it is capped.
_ORDINARY_MULTIPLE = 3
# In `backfit`, a band's own claims get half of the weight when there are this many.
_HALF_CREDIBLE = 3.0
_MOST_ROWS = 100_000


def capped(rows: Rows, share: float | None = None) -> Rows:
    """Cap this share of the amounts, or by default 1% unless the user has set a cap.

    The cap rises with the offset as far as the claims' sizes do, as with a sum insured.
    """
    if rows.is_frequency or (share is None and rows.is_capped):
        return rows
    paid, log = rows.target > 0, rows.offset - rows.offset.mean()
    size, centred = np.log(rows.target[paid]), log[paid] - log[paid].mean()
    slope = np.clip(size @ centred / max(centred @ centred, 1e-9), 0, 1)
    cap = np.exp(np.quantile(size - slope * log[paid], 1 - (share or CAPPED_SHARE)) + slope * log)
    if not rows.is_severity:
        cap += _ORDINARY_MULTIPLE * _scaled(rows.exposure * np.exp(log), rows.target)
    return replace(rows, target=np.minimum(rows.target, cap))


def winsorised(rows: Rows, power: float) -> Rows:
    """Cap the few rows that could move the relativities on their own, unless the user has a cap.

    A residual r is capped at the τ for which Σ min(r², τ²) = z·τ², with z from 10 to 80, as in the
    adaptive Huber regression of Wang, Zheng, Zhou and Zhou (2021). So τ grows with the data, the
    bias fades, and claims without a heavy tail are left alone.
    """
    if rows.is_capped and not rows.is_frequency:
        return rows
    seen = rows.without_held()
    claims, rough = (RelativeClaims.of(some, power) for some in (seen, capped(seen)))
    if claims.actual.max() ** 2 < claims.actual.sum() / 400:  # no row comes near any cap
        return rows
    expected = rough.times(rough.backfit(rough_bands(seen), 2)).expected
    excess, total = claims.actual - _ORDINARY_MULTIPLE * expected, (claims.actual - expected) ** 2
    z = np.clip(np.sqrt(np.count_nonzero(seen.target)) / 2, 10, 80)
    squares = total.sum() / z
    for _ in range(30):
        squares = np.minimum(total, squares).sum() / z
    is_over = excess > np.sqrt(squares)
    if not is_over.any():
        return rows
    target = rows.target.astype(float)
    target[rows.training[is_over]] *= (
        1 - (excess[is_over] - np.sqrt(squares)) / claims.actual[is_over]
    )
    return replace(rows, target=np.ceil(target) if rows.is_frequency else target)


class RelativeClaims(NamedTuple):
    """Rows' totals, weighted so that each one's variance is about `dispersion` times its mean."""

    actual: Array
    expected: Array

    @classmethod
    def of(cls, rows: Rows, power: float) -> "RelativeClaims":
        """Hold the claims against the rows' offset. Both add up to the number of claims."""
        rate = np.exp(rows.offset - rows.offset.mean())
        amount = rows.target * rows.count if rows.is_severity else rows.target
        weight = rate ** {"frequency": 0, "severity": -1, "cost": 1 - power}[rows.part]
        actual = _scaled(amount * weight, rows.claims)
        return cls(actual, _scaled(rows.weight * rate * weight, actual))

    def times(self, log: Array) -> "RelativeClaims":
        """Return the claims against expectations with these log relativities, at the same total."""
        return self._replace(expected=_scaled(self.expected * np.exp(log), self.actual))

    @property
    def dispersion(self) -> float:
        residual = self.actual - self.expected
        return max(float(residual @ residual / self.actual.sum()), 1e-3)

    def noise(self, bands: Sequence[Array]) -> Array:
        """Return the residuals about rough effects of these bands, at the size of pure noise.

        Where a row is a cell of many policies, the rest of its residual is mostly misfit.
        """
        rows, fitted = len(self.actual), self
        parameters = sum(np.count_nonzero(np.bincount(band)) - 1 for band in bands)
        if rows < 2 * parameters:
            return self.actual - self.expected
        for _ in range(3):
            fitted = fitted.times(fitted.backfit(bands, 1))
        return (self.actual - fitted.expected) * np.sqrt(rows / (rows - parameters))

    def backfit(self, bands: Sequence[Array], sweeps: int) -> Array:
        """Return the rows' log relativities by the method of marginal totals on these bands."""
        fitted, prior = self.expected.copy(), _HALF_CREDIBLE * self.dispersion
        totals = [np.bincount(band, self.actual) + prior for band in bands]
        for band, total in [*zip(bands, totals, strict=True)] * sweeps:
            fitted *= (total / (np.bincount(band, fitted) + prior))[band]
        return np.log(fitted / self.expected)


def rough_bands(rows: Rows, columns: int | None = None) -> list[Array]:
    """Band the first features. A factor with many levels, such as a postcode, is left out."""
    step = len(rows) // _MOST_ROWS + 1
    return [
        FeatureBands.of(feature, np.sort(codes)[::step], np.ones(len(codes[::step])))
        .place(codes)
        .astype(np.uint8)
        for feature, codes, levels in zip(
            rows.features[:columns], rows.codes.T, rows.levels, strict=False
        )
        if levels <= MOST_LEVELS
    ]


def _scaled(values: Array, totals: Array) -> Array:
    return values * (totals.sum() / values.sum())

"""The power and the dispersion of a Tweedie cost, by maximum likelihood given the means."""

import numpy as np
from scipy import optimize

from fs_keras._common import Array
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.models.fitting._rows import Rows
from fs_keras.portfolio._bands import FeatureBands

# Nearer to 1 the density has a peak at every multiple of the mean claim, which fixed sums mimic.
POWER_RANGE = (1.1, 1.95)
_SWEEPS = 3
_MOST_ROWS = {"paid": 4000, "others": 20_000}


def fit_tweedie(rows: Rows, eta: Array, power: float | None = None) -> Tweedie:
    """Return the family around the log expected totals `eta`. Without a power, profile over it."""
    kinds = np.flatnonzero(rows.target > 0), np.flatnonzero(rows.target == 0)
    drawn = [k[:: len(k) // most + 1] for k, most in zip(kinds, _MOST_ROWS.values(), strict=True)]
    weight = np.repeat(
        [len(k) / max(len(d), 1) for k, d in zip(kinds, drawn, strict=True)], [*map(len, drawn)]
    )
    chosen = np.concatenate(drawn)
    amount, exposure = rows.target[chosen], rows.exposure[chosen]
    mean = np.exp(eta[chosen]) / exposure

    def best(p: float) -> tuple[float, Tweedie]:
        def loss(log_dispersion: float) -> float:
            with np.errstate(all="ignore"):
                value = weight @ Tweedie(np.exp(log_dispersion), p).log_pdf(amount, mean, exposure)
            return -value if np.isfinite(value) else 1e300

        # At this dispersion, the model expects one claim for each row that has a cost.
        start = np.log(weight @ (exposure * mean ** (2 - p)) / (2 - p) / len(kinds[0]))
        found = _minimum(loss, (start - 12, start + 2))
        return found.fun, Tweedie(float(np.exp(found.x)), p)

    return best(power or round(float(_minimum(lambda p: best(p)[0], POWER_RANGE).x), 2))[1]


def estimate_power(rows: Rows) -> float:
    """Profile the likelihood around rough means. Its estimate of the power hardly depends on them.

    The means are a product of one factor for each band of each feature, by Bailey's iteration.
    """
    rows, mean = rows.without_held(), np.exp(rows.without_held().known)
    mean *= rows.target.sum() / mean.sum()
    columns = zip(rows.features, rows.codes.T, strict=True)
    bands = [FeatureBands.of(f, codes, rows.exposure).place(codes) for f, codes in columns]
    for band in bands * _SWEEPS:
        # One more claim in each band keeps a band without any from a mean of 0.
        mean *= ((np.bincount(band, rows.target) + 1) / (np.bincount(band, mean) + 1))[band]
    return fit_tweedie(rows, np.log(mean)).power


def _minimum(function: object, bounds: tuple[float, float]) -> optimize.OptimizeResult:
    return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 2e-3})

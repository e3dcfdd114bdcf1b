"""The Tweedie family of a policy's total cost."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate, special

from fs_keras._common import Array, check_number
from fs_keras.distributions._severities import Gamma

_GRID_STEP = 0.2


@dataclass(frozen=True)
class Tweedie:
    """With exposure e and pure premium μ, the total has mean eμ and variance eφμ^power.

    It is the sum of a Poisson number of Gamma claims.
    """

    dispersion: float
    power: float

    def __post_init__(self) -> None:
        check_number("dispersion", self.dispersion, "(0, inf)")
        check_number("power", self.power, "(1, 2)")

    @property
    def claims(self) -> Gamma:
        """The family of one claim."""
        return Gamma((self.power - 1) / (2 - self.power))

    def rate(self, pure_premium: Array) -> Array:
        """Return the expected number of claims at exposure 1."""
        return pure_premium ** (2 - self.power) / (self.dispersion * (2 - self.power))

    def log_pdf(self, amount: Array, pure_premium: Array, exposure: Array) -> Array:
        """Return the log density of a total, or at 0 its log probability."""
        rate, shape, paid = self.rate(pure_premium), 1 / self.claims.dispersion, amount > 0
        log = -exposure * rate
        scaled = (amount * shape * rate / pure_premium)[paid]
        series = _log_series(shape, -log[paid] * scaled**shape)
        log[paid] += series - scaled - np.log(amount[paid])
        return log


def _log_series(shape: float, x: Array) -> Array:
    """Return the log of Wright's function. It is slow, so many values share a spline in log x."""
    log_x = np.log(x)
    points = np.ptp(log_x) / _GRID_STEP + 8 if len(x) else np.inf
    if not 2 * points < len(x):  # which also holds where an x has overflowed
        return special.log_wright_bessel(shape, 0, x)

    def growth(at: Array) -> Array:
        """Return the leading term, without which the function is nearly a straight line."""
        return (1 + shape) * np.exp((at - shape * np.log(shape)) / (1 + shape))

    grid = log_x.min() + _GRID_STEP * (np.arange(int(points)) - 3)
    rest = special.log_wright_bessel(shape, 0, np.exp(grid)) - growth(grid)
    return interpolate.make_interp_spline(grid, rest, 5, check_finite=False)(log_x) + growth(log_x)

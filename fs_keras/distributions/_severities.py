"""Families for the size of a claim.

One claim has mean μ and variance φ μ^power. The average of n claims is in the same family with
dispersion φ/n, so every method takes the `count` that was averaged.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats

from fs_keras._common import Array, check_number


@dataclass(frozen=True)
class SeverityFamily(ABC):
    """An exponential dispersion family with φ = `dispersion`."""

    dispersion: float
    power: ClassVar[int]

    def __post_init__(self) -> None:
        check_number("dispersion", self.dispersion, "(0, inf)")

    @abstractmethod
    def _scipy(self, mean: Array, dispersion: Array | float) -> tuple[Any, dict[str, Any]]:
        """Return SciPy's family and its arguments; freezing one would cost more than using it."""

    def variance(self, mean: Array, count: Array | int = 1) -> Array:
        """Return φ μ^power / count."""
        return self.dispersion * np.asarray(mean, dtype=float) ** self.power / count

    def log_pdf(self, severity: Array, mean: Array, count: Array | int = 1) -> Array:
        """Return the log density of the average of `count` claims."""
        family, arguments = self._scipy(mean, self.dispersion / count)
        return family.logpdf(severity, **arguments)

    def cdf(self, severity: Array, mean: Array, count: Array | int = 1) -> Array:
        """Return the probability that the average of `count` claims is at most `severity`."""
        family, arguments = self._scipy(mean, self.dispersion / count)
        return family.cdf(severity, **arguments)

    def sample(self, mean: Array, count: Array | int, rng: np.random.Generator) -> Array:
        """Draw the average of `count` claims for each mean."""
        family, arguments = self._scipy(mean, self.dispersion / count)
        return family.rvs(size=np.shape(mean), random_state=rng, **arguments)


class Gamma(SeverityFamily):
    """Shape 1/φ and scale μφ, so the variance is φμ².

    >>> float(Gamma(dispersion=2.0).variance(10.0, count=4))
    50.0
    """

    power = 2

    def _scipy(self, mean: Array, dispersion: Array | float) -> tuple[Any, dict[str, Any]]:
        return stats.gamma, {"a": 1 / dispersion, "scale": mean * dispersion}


class InverseGaussian(SeverityFamily):
    """Density exp(-(y - μ)² / (2φμ²y)) / √(2πφy³), so the variance is φμ³.

    >>> float(InverseGaussian(dispersion=2.0).variance(10.0))
    2000.0
    """

    power = 3

    def _scipy(self, mean: Array, dispersion: Array | float) -> tuple[Any, dict[str, Any]]:
        return stats.invgauss, {"mu": mean * dispersion, "scale": 1 / dispersion}


class Normal(SeverityFamily):
    """Mean μ and variance φ. Draws and low quantiles can be negative.

    >>> float(Normal(dispersion=2.0).variance(10.0))
    2.0
    """

    power = 0

    def _scipy(self, mean: Array, dispersion: Array | float) -> tuple[Any, dict[str, Any]]:
        return stats.norm, {"loc": mean, "scale": np.sqrt(dispersion)}


SEVERITY_FAMILIES: dict[str, type[SeverityFamily]] = {
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "normal": Normal,
}

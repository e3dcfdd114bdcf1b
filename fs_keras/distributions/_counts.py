"""Families for the number of claims.

A family holds what all policies share. Each policy's `rate` λ is an argument of the methods.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from fs_keras._common import Array, check_number, describe_rows

_NEGLIGIBLE_TAIL = 1e-13


class CountFamily(ABC):
    """What the total cost needs to know of a claim count N."""

    @abstractmethod
    def _scipy(self, rate: Array) -> Any:
        """Return the SciPy distribution, before any zero inflation."""

    @abstractmethod
    def _tilt(self, rate: Array, t: float) -> tuple[Array, Array]:
        """Return E[N e^(tN)] / E[N], and E[N(N - 1) e^(tN)] / E[N e^(tN)]."""

    def mean(self, rate: Array) -> Array:
        """Return E[N]."""
        return np.asarray(rate, dtype=float)

    def log_pmf(self, count: Array, rate: Array) -> Array:
        """Return log P(N = count)."""
        return self._scipy(rate).logpmf(count)

    def sample(self, rate: Array, rng: np.random.Generator) -> Array:
        """Draw one count for each rate."""
        return np.reshape(self._scipy(rate).rvs(np.shape(rate), random_state=rng), np.shape(rate))

    def moment(self, rate: Array, order: int, t: float = 0.0) -> Array:
        """Return E[N^order e^(tN)], a derivative of the moment generating function (order 1, 2)."""
        check_number("order", order, "[1, 2]", whole=True)
        per_claim, pairs = self._tilt(np.asarray(rate, dtype=float), t)
        return self.mean(rate) * per_claim * (1 + pairs if order == 2 else 1)

    def _largest_count(self, rate: Array) -> int:
        """Return a count that none of the policies will exceed in practice."""
        highest = np.max(rate, initial=1e-9)
        return max(int(self._scipy(highest).isf(_NEGLIGIBLE_TAIL)), 1)


@dataclass(frozen=True)
class Poisson(CountFamily):
    """P(N = n) = e^(-λ) λⁿ / n!, with mean and variance λ.

    >>> float(Poisson().moment(2.0, order=2))
    6.0
    """

    def _scipy(self, rate: Array) -> Any:
        return stats.poisson(rate)

    def _tilt(self, rate: Array, t: float) -> tuple[Array, Array]:
        return np.exp(t + rate * np.expm1(t)), rate * np.exp(t)


@dataclass(frozen=True)
class ZeroInflatedPoisson(Poisson):
    """Zero with probability π = `zero_inflation`, and otherwise Poisson. The mean is (1 - π)λ.

    >>> float(ZeroInflatedPoisson(0.25).mean(2.0))
    1.5
    """

    zero_inflation: float

    def __post_init__(self) -> None:
        check_number("zero_inflation", self.zero_inflation, "[0, 1)")

    def mean(self, rate: Array) -> Array:
        """Return (1 - π)λ."""
        return (1 - self.zero_inflation) * super().mean(rate)

    def log_pmf(self, count: Array, rate: Array) -> Array:
        """Return log P(N = count)."""
        poisson = np.log1p(-self.zero_inflation) + super().log_pmf(count, rate)
        structural = special.xlogy(1, self.zero_inflation)
        return np.where(np.equal(count, 0), np.logaddexp(structural, poisson), poisson)

    def sample(self, rate: Array, rng: np.random.Generator) -> Array:
        """Draw one count for each rate."""
        return super().sample(rate, rng) * (rng.random(np.shape(rate)) >= self.zero_inflation)


@dataclass(frozen=True)
class NegativeBinomial(CountFamily):
    """Mean λ and variance λ + λ²/r, where r = `shape`.

    E[e^(tN)] = (1 - λ(eᵗ - 1)/r)^(-r) is finite only for t < log(1 + r/λ). Moments beyond that
    limit do not exist, and asking for one raises a ValueError.

    >>> float(NegativeBinomial(shape=4.0).moment(2.0, order=2))
    7.0
    """

    shape: float

    def __post_init__(self) -> None:
        check_number("shape", self.shape, "(0, inf)")

    def _scipy(self, rate: Array) -> Any:
        return stats.nbinom(self.shape, self.shape / (self.shape + rate))

    def _tilt(self, rate: Array, t: float) -> tuple[Array, Array]:
        load = rate * np.expm1(t) / self.shape
        if np.any(load >= 1):
            raise ValueError(
                "This moment of the cost does not exist. A negative binomial count has a finite "
                "E[exp(tN)] only for t < log(1 + shape/rate), where t is γ for the mean and 2γ for "
                f"the variance. Here t = {t:.3g}, and the limit is as low as "
                f"{np.log1p(self.shape / np.max(rate)):.3g}. Use an independent model "
                "(dependent=False) or another count family."
            )
        per_claim = np.exp(t - (self.shape + 1) * np.log1p(-load))
        return per_claim, (1 + 1 / self.shape) * rate * np.exp(t) / (1 - load)


@dataclass(frozen=True)
class Binomial(CountFamily):
    """m = `trials` chances of a claim, each with probability λ/m. The rate must not exceed m.

    >>> float(Binomial(trials=4).moment(2.0, order=2))
    5.0
    """

    trials: int

    def __post_init__(self) -> None:
        check_number("trials", self.trials, "[1, inf)", whole=True)

    def _probability(self, rate: Array) -> Array:
        if np.any(rate > self.trials):
            raise ValueError(
                f"A binomial count with {self.trials} trials cannot have a higher mean than that, "
                f"but does in {describe_rows(rate > self.trials)}. Raise `trials`."
            )
        return rate / self.trials

    def _scipy(self, rate: Array) -> Any:
        return stats.binom(self.trials, self._probability(rate))

    def _tilt(self, rate: Array, t: float) -> tuple[Array, Array]:
        probability = self._probability(rate)
        one_trial = 1 + probability * np.expm1(t)
        others = self.trials - 1
        return np.exp(t) * one_trial**others, others * probability * np.exp(t) / one_trial


COUNT_FAMILIES: dict[str, type[CountFamily]] = {
    "poisson": Poisson,
    "zip": ZeroInflatedPoisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}

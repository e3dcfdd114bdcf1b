"""Log-likelihoods as functions of the linear predictor η, with the derivatives Newton needs."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from fs_keras._common import Array
from fs_keras.distributions import Binomial, NegativeBinomial, Poisson, ZeroInflatedPoisson
from fs_keras.distributions._counts import CountFamily
from fs_keras.metrics._errors import unit_deviance

_LEAST_DISPERSION = 1e-9


class Derivatives(NamedTuple):
    """Scores and negative second derivatives, in η and in the shape. Its curvature is a total."""

    score: Array
    curvature: Array
    shape_score: Array | float = 0.0
    shape_curvature: float = 0.0
    cross_curvature: Array | None = None


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """A log-likelihood up to a constant. `shape` is logit π or log r, where there is one."""

    target: Array
    has_shape = False

    @abstractmethod
    def value(self, eta: Array, shape: float) -> float: ...

    @abstractmethod
    def derivatives(self, eta: Array, shape: float) -> Derivatives: ...

    @abstractmethod
    def level(self, offset: Array) -> float:
        """Return an intercept to start from."""

    def information(self, eta: Array, shape: float) -> Derivatives:
        """Return the derivatives that standard errors are made from."""
        return self.derivatives(eta, shape)

    def deviance(self, eta: Array, rows: Array | slice = slice(None)) -> Array:
        """Return some rows' deviances, given their η. Counts are taken as Poisson."""
        return unit_deviance(self.target[rows], np.exp(eta), 1)

    def scale(self, eta: Array, parameters: int) -> float:
        """Return the dispersion that multiplies the covariance."""
        return 1.0


class CountLikelihood(Likelihood):
    @abstractmethod
    def family(self, shape: float) -> CountFamily: ...

    def level(self, offset: Array) -> float:
        return float(np.log(self.target.sum()) - special.logsumexp(offset))


class PoissonLikelihood(CountLikelihood):
    def family(self, shape: float) -> CountFamily:
        return Poisson()

    def value(self, eta: Array, shape: float) -> float:
        return np.sum(self.target * eta - np.exp(eta))

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        rate = np.exp(eta)
        return Derivatives(self.target - rate, rate)


class ZeroInflatedLikelihood(CountLikelihood):
    has_shape = True

    def family(self, shape: float) -> CountFamily:
        return ZeroInflatedPoisson(float(special.expit(shape)))

    def value(self, eta: Array, shape: float) -> float:
        poisson = self.target * eta - np.exp(eta)
        mixed = np.where(self.target > 0, poisson, np.logaddexp(shape, poisson))
        return mixed.sum() - len(eta) * np.logaddexp(0, shape)

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        rate, prior = np.exp(eta), special.expit(shape)
        structural = special.expit(shape + rate) * (self.target == 0)
        spread, at_risk = structural * (1 - structural), (1 - structural) * rate
        return Derivatives(
            self.target - at_risk,
            at_risk - spread * rate**2,
            structural - prior,
            len(eta) * prior * (1 - prior) - spread.sum(),
            -spread * rate,
        )


class NegativeBinomialLikelihood(CountLikelihood):
    has_shape = True

    def family(self, shape: float) -> CountFamily:
        return NegativeBinomial(float(np.exp(shape)))

    def value(self, eta: Array, shape: float) -> float:
        r, claims = np.exp(shape), self.target[self.target > 0]
        rising = -np.sum(special.betaln(claims, r) + claims * shape)
        return rising + np.sum(self.target * eta - (self.target + r) * np.logaddexp(0, eta - shape))

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        r, rate, claims = np.exp(shape), np.exp(eta), self.target[self.target > 0]
        share, residual = rate / (r + rate), (self.target - rate) / (r + rate)
        first = -np.log1p(rate / r) - residual
        first[self.target > 0] += special.digamma(claims + r) - special.digamma(r)
        second = np.sum(special.polygamma(1, claims + r) - special.polygamma(1, r))
        second += np.sum(share / r + residual / (r + rate))
        return Derivatives(
            r * residual,
            r * share * (1 + residual),
            r * first,
            -r * first.sum() - r * r * second,
            -r * share * residual,
        )


@dataclass(frozen=True, eq=False)
class BinomialLikelihood(CountLikelihood):
    trials: int

    def family(self, shape: float) -> CountFamily:
        return Binomial(self.trials)

    def level(self, offset: Array) -> float:
        return min(super().level(offset), np.log(0.9 * self.trials) - offset.max())

    def value(self, eta: Array, shape: float) -> float:
        p = np.exp(eta) / self.trials
        return np.sum(self.target * eta + (self.trials - self.target) * np.log1p(-p))

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        p, misses = np.exp(eta) / self.trials, self.trials - self.target
        return Derivatives(self.target - misses * p / (1 - p), misses * p / (1 - p) ** 2)


@dataclass(frozen=True, eq=False)
class SeverityLikelihood(Likelihood):
    """Minus half the deviance of average severities, whose variance is φ μ^power / count."""

    count: Array
    power: float

    def level(self, offset: Array) -> float:
        return float(np.log(np.average(self.target * np.exp(-offset), weights=self.count)))

    def value(self, eta: Array, shape: float) -> float:
        return -np.sum(self.deviance(eta)) / 2

    def deviance(self, eta: Array, rows: Array | slice = slice(None)) -> Array:
        return self.count[rows] * unit_deviance(self.target[rows], np.exp(eta), self.power)

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        score, expected, *_ = self.information(eta, shape)
        return Derivatives(score, expected + (self.power - 1) * score)

    def information(self, eta: Array, shape: float) -> Derivatives:
        expected = self.count * np.exp((2 - self.power) * eta)
        return Derivatives(expected * (self.target * np.exp(-eta) - 1), expected)

    def scale(self, eta: Array, parameters: int) -> float:
        """Return Pearson's estimate of φ."""
        mean = np.exp(eta)
        squares = np.sum(self.count * (self.target - mean) ** 2 / mean**self.power)
        return max(float(squares) / max(len(eta) - parameters, 1), _LEAST_DISPERSION)

    def dispersion(self, eta: Array) -> float:
        """Return the maximum-likelihood estimate of φ."""
        mean_deviance = -2 * float(self.value(eta, 0.0)) / len(eta)
        if self.power != 2 or mean_deviance < 1e-6:
            return max(mean_deviance, _LEAST_DISPERSION)

        def score(dispersion: float) -> float:
            shape = self.count / dispersion
            return (
                2 * np.mean(self.count * (np.log(shape) - special.digamma(shape))) - mean_deviance
            )

        # 1/(2a) < log a - ψ(a) < 1/a puts the root between half the mean deviance and all of it.
        return float(optimize.brentq(score, mean_deviance / 2.01, mean_deviance * 1.01, rtol=1e-13))


class TweedieLikelihood(SeverityLikelihood):
    """The same for total amounts, with η including the log exposure e, and `count` = e^(power - 1).

    That equals a fit to the pure premiums, weighted by their exposure.
    """

    def level(self, offset: Array) -> float:
        return float(np.log(self.target.sum()) - special.logsumexp(offset))


def count_likelihood(family: str, count: Array, trials: int) -> CountLikelihood:
    """Return the likelihood of a count family by its name."""
    if family == "binomial":
        return BinomialLikelihood(count, trials)
    if family == "zip":
        return ZeroInflatedLikelihood(count)
    return PoissonLikelihood(count) if family == "poisson" else NegativeBinomialLikelihood(count)

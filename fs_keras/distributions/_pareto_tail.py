"""The size of a claim as its mean times one shared variable with a heavy tail."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from fs_keras._common import Array, check_number
from fs_keras.distributions._piecewise_linear import PiecewiseLinear

_TAIL_POINTS, _SMALLEST_CHANCE = 600, 1e-10
# Averages of several claims are tabulated at limits, and at large counts, this far apart.
_STEP, _MOST_EXACT = 0.05, 32


@dataclass(frozen=True, eq=False)
class ParetoTail:
    """A claim is min(cR, limit), where c gives it its policy's mean μ.

    R follows the data up to a threshold u. It passes u with chance `share`, and then
    P(R > u + x | R > u) = (1 + ξx/σ)^(-1/ξ), up to `top`. So every moment is finite, whatever ξ.

    Args:
        body: Evenly spaced quantiles of R below the threshold, which is the last of them.
        share, shape, scale: The chance of the tail, and its ξ and σ.
        top: The largest value of R.
        limit: The largest claim, in money.

    >>> tail = ParetoTail(np.array([0.0, 1.0]), share=0.1, shape=0.5, scale=2.0, top=1000.0)
    >>> float(tail.limited_mean(1000.0, 5000.0).round())
    784.0
    """

    body: Array
    share: float
    shape: float
    scale: float
    top: float
    limit: float | None = None

    def __post_init__(self) -> None:
        check_number("share", self.share, "(0, 1)")
        check_number("shape", self.shape, "[0, inf)")
        check_number("scale", self.scale, "(0, inf)")
        if len(self.body) < 2 or not np.all(np.diff([0, *self.body, self.top]) >= 0):
            raise ValueError("`body` must hold two or more values that rise from 0 up to `top`.")

    @property
    def threshold(self) -> float:
        """Where the tail begins, as a multiple of the mean claim."""
        return float(self.body[-1] / self._ratio.limited(np.inf))

    def largest(self, mean: Array) -> Array:
        """Return the largest claim that can happen."""
        scale, cap = self._scale_and_cap(mean)
        return scale * cap

    def limited_mean(self, mean: Array, amount: float) -> Array:
        """Return E[min(claim, amount)]."""
        scale, cap = self._scale_and_cap(mean)
        return scale * self._ratio.limited(np.minimum(cap, amount / scale))

    def variance(self, mean: Array, count: Array | int = 1) -> Array:
        """Return the variance of the average of `count` claims."""
        scale, cap = self._scale_and_cap(mean)
        return np.maximum(scale**2 * self._ratio.limited(cap, 2) - np.square(mean), 0) / count

    def cdf(self, severity: Array, mean: Array, count: Array | int = 1) -> Array:
        """Return the probability that the average of `count` claims is at most `severity`."""
        severity, mean, count = np.broadcast_arrays(severity, mean, count)
        shape, (y, mean, count) = mean.shape, (values.ravel() for values in (severity, mean, count))
        scale, cap = self._scale_and_cap(mean)
        below, several = 1 - self._ratio.survival(y / scale), np.flatnonzero(count > 1)
        near = np.where(count <= _MOST_EXACT, count, np.round(_on_ladder(count)))[several]
        caps = self.top if self.limit is None else _on_ladder(cap[several])
        keys = pd.DataFrame({"count": near, "cap": caps})
        for (n, ratio_cap), at in keys.groupby(["count", "cap"]).indices.items():
            rows = several[at]
            ratio = 1 + (y[rows] / mean[rows] - 1) * np.sqrt(count[rows] / n)
            if (n, ratio_cap) not in self._averages:
                self._averages[n, ratio_cap] = self._ratio.average_of(int(n), ratio_cap)
            below[rows] = 1 - self._averages[n, ratio_cap].survival(ratio)
        return np.where(y >= scale * cap, 1, below * (y >= 0)).reshape(shape)

    def sample(self, mean: Array, count: Array | int, rng: np.random.Generator) -> Array:
        """Draw the average of `count` claims. Many claims of the body are summed as one Gamma."""
        mean, count = np.broadcast_arrays(mean, count)
        (scale, cap), count = self._scale_and_cap(mean.ravel()), count.ravel().astype(np.int64)
        is_many, drawn, total = count > _MOST_EXACT, count.copy(), np.zeros(len(count))
        drawn[is_many] = rng.binomial(count[is_many], self.share)
        owner = np.repeat(np.arange(len(count)), drawn)
        chance = rng.random(len(owner)) * np.where(is_many, self.share, 1)[owner]
        sizes = np.minimum(self._ratio.exceeded(chance), cap[owner])
        total += np.bincount(owner, sizes, len(count))
        edge, rest = np.minimum(cap[is_many], self.body[-1]), (count - drawn)[is_many]
        first, second = (
            (self._ratio.limited(edge, k) - self.share * edge**k) / (1 - self.share) for k in (1, 2)
        )
        unit = np.maximum((second - first**2) / np.maximum(first, 1e-300), 1e-12)
        total[is_many] += rng.gamma(rest * np.maximum(first, 0) / unit, unit)
        return (scale * total / count).reshape(mean.shape)

    @cached_property
    def _ratio(self) -> PiecewiseLinear:
        tail = stats.genpareto(self.shape, self.body[-1], self.scale)
        chances = np.geomspace(1, np.clip(tail.sf(self.top), _SMALLEST_CHANCE, 0.999), _TAIL_POINTS)
        values = np.append(self.body, np.minimum(tail.isf(chances[1:]), self.top))
        body = np.linspace(1, self.share, len(self.body))
        return PiecewiseLinear(values, np.append(body, self.share * chances[1:]))

    @cached_property
    def _averages(self) -> dict[tuple[float, float], PiecewiseLinear]:
        return {}

    def _scale_and_cap(self, mean: Array) -> tuple[Array, Array]:
        """Return c, and the largest value of R that the limit leaves."""
        ratio, mean = self._ratio, np.maximum(mean, 1e-300)
        cap = np.full(np.shape(mean), ratio.values[-1])
        if self.limit is not None:
            caps = np.geomspace(ratio.values[-1], 1e-3 * ratio.limited(np.inf), 4000)
            # At counts that hardly happen, exp(γN) can take a mean past the limit.
            cap = np.interp(mean / self.limit, ratio.limited(caps) / caps, caps)
        return mean / ratio.limited(cap), cap


def _on_ladder(values: Array) -> Array:
    return np.exp(np.round(np.log(np.maximum(values, 1e-9)) / _STEP) * _STEP)

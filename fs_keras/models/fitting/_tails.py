"""Fitting a tail to the training claims, and checking any family against them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, stats

from fs_keras._common import Array, counted
from fs_keras._warnings import caution
from fs_keras.distributions import ParetoTail
from fs_keras.distributions._severities import SeverityFamily
from fs_keras.models.pricing._registry import record

TAILS = (None, "pareto")
_SHARES, _FEWEST_IN_TAIL, _FEWEST_CLAIMS = (0.1, 0.05, 0.03, 0.02, 0.01), 40, 20
_BODY_POINTS, _TIMES_THE_LARGEST = 400, 6
# A weak prior for ξ, which decides only where the tail has a handful of claims.
_USUAL_SHAPE, _SHAPE_SPREAD = 0.3, 0.5


@record
@dataclass(frozen=True, eq=False)
class Tails:
    """What `TotalCost` is told besides the means. `sizes` stands in for the severity family."""

    sizes: ParetoTail | None = None
    doubt: str = ""
    level_error: float = 0.0


def fit_tail(
    amount: Array,
    count: Array,
    mean: Array,
    singles: tuple[Array, Array] | None,
    limit: float | None,
) -> ParetoTail:
    """Fit the ratios of claims to their means. `singles` gives each claim's row and amount."""
    if singles is None:
        singles = np.flatnonzero(count == 1), amount[count == 1]
    rows, sizes = singles
    if np.count_nonzero(sizes) < _FEWEST_CLAIMS:
        caution(
            f"Only {counted(int(np.sum(sizes > 0)), 'single claim')} can be told apart, so the "
            "tail rests on policies' averages and may be too light. Fit with a claim file."
        )
        rows, sizes = np.arange(len(count)), amount / count
    if limit is not None and np.max(sizes) > limit:
        raise ValueError(
            f"`limit` is {limit:,.0f}, but training has a claim of {np.max(sizes):,.0f}. For the "
            "cost under a lower limit, use predict_distribution(X).layer(limit=...)."
        )
    ratios = np.sort(sizes / mean[rows])
    fewest = min(_FEWEST_IN_TAIL, max(len(ratios) // 4, 1))
    lengths = {max(round(share * len(ratios)), fewest) for share in _SHARES}
    ratios = np.append(ratios[0], ratios)  # so that even one claim leaves a body
    # The shape moves with the threshold, and a tail that is too light is the worse error.
    tails = (_above(ratios, length, limit) for length in sorted(lengths))
    return max(tails, key=lambda tail: float(replace(tail, limit=None).variance(np.ones(()))))


def level_error(count: Array, amount: Array, expected: Array, mean: Array) -> float:
    """Return the relative standard error of the total cost. `mean` is of policies with claims."""
    severity = np.full(len(count), mean.mean())
    severity[count > 0] = mean
    return float(np.linalg.norm(amount - expected * severity) / np.abs(amount).sum())


def doubt_of(family: SeverityFamily, amount: Array, count: Array, mean: Array) -> str:
    """Say how far more claims than are due lie beyond the family's high quantiles, if they do."""
    beyond = 1 - family.cdf(amount / count, mean, count)
    for chance in (0.01, 0.001, 0.0001):
        seen, due = int(np.sum(beyond < chance)), chance * len(count)
        if seen > 2 * due and stats.poisson.sf(seen - 1, due) < 1e-4:
            return (
                f"The training claims contradict the {type(family).__name__} tail: {seen:,} pass "
                f"its {1 - chance:.2%} quantile, where {due:,.1f} are due. High quantiles and the "
                'value at risk are too low. Fit with tail="pareto".'
            )
    return ""


def _above(ratios: Array, length: int, limit: float | None) -> ParetoTail:
    """Fit a generalised Pareto to the last `length` of the sorted ratios."""
    excess = ratios[-length:] - ratios[-length - 1]
    unit = max(float(np.median(excess)), excess.mean() / 100, 1e-9 * ratios[-1])

    def loss(own: Array) -> float:
        shape, log_scale = own
        fit = (1 + 1 / shape) * np.log1p(shape * excess / unit / np.exp(log_scale)) + log_scale
        return float(fit.sum() + ((shape - _USUAL_SHAPE) / _SHAPE_SPREAD) ** 2 / 2)

    shape, log_scale = optimize.minimize(loss, [_USUAL_SHAPE, 0], bounds=[(1e-6, 2), (-5, 5)]).x
    body = np.quantile(ratios[:-length], np.linspace(0, 1, _BODY_POINTS))
    scale, top = float(unit * np.exp(log_scale)), _TIMES_THE_LARGEST * ratios[-1]
    return ParetoTail(body, length / len(ratios), float(shape), scale, top, limit)

"""Deviances and other average errors."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from fs_keras._common import Array, check_number
from fs_keras.metrics._arrays import aligned, group_sums, require

# Between the Poisson's 1 and the Gamma's 2: the usual choice for a policy's total cost.
COST_POWER = 1.5


def unit_deviance(actual: Array, expected: Array, power: float) -> Array:
    """Return each row's Tweedie deviance.

    scikit-learn gives only the mean, and refuses the zero prediction of a row without exposure.
    """
    if power == 0:
        return (actual - expected) ** 2
    if power == 1:
        return 2 * special.kl_div(actual, expected)
    if power == 2:
        return 2 * (actual / expected - np.log(actual / expected) - 1)
    divisor = np.where(expected > 0, expected, 1.0)
    return 2 * (
        actual ** (2 - power) / ((1 - power) * (2 - power))
        - actual * divisor ** (1 - power) / (1 - power)
        + expected ** (2 - power) / (2 - power)
    )


def average_claims(amount: Array, count: Array) -> Array:
    """Return each average claim. Gamma deviance is infinite at 0, so nil is 0.1% of the mean."""
    return np.where(
        amount > 0, amount / np.where(count, count, 1), 1e-3 * amount.sum() / count.sum()
    )


def tweedie_deviance(
    actual: ArrayLike,
    expected: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    power: float = COST_POWER,
) -> float:
    """Return the mean of 2(y^(2-p)/((1-p)(2-p)) - yμ^(1-p)/(1-p) + μ^(2-p)/(2-p)), for p ≥ 1.

    Below p = 2 the actual y may be zero, and then so may the expected μ.

    >>> tweedie_deviance([0, 4], [1, 4])
    2.0
    """
    check_number("power", power, "[1, inf)")
    y, mean, weights = aligned(actual=actual, expected=expected, weight=weight)
    require(y > 0 if power >= 2 else y >= 0, "actual", "be positive" + " or zero" * (power < 2))
    require((mean > 0) | ((mean == 0) & (y == 0)), "expected", "be positive")
    return _average(unit_deviance(y, mean, power), weights)


def poisson_deviance(
    actual: ArrayLike, expected: ArrayLike, weight: ArrayLike | None = None
) -> float:
    """Return the mean of 2(y log(y/μ) - y + μ). The literature quotes it times 100.

    >>> poisson_deviance([0, 1], [0.5, 1])
    0.5
    """
    return tweedie_deviance(actual, expected, weight, power=1)


def gamma_deviance(
    actual: ArrayLike, expected: ArrayLike, weight: ArrayLike | None = None
) -> float:
    """Return the mean of 2(y/μ - log(y/μ) - 1). Weight average severities by their counts.

    >>> round(gamma_deviance([200], [100]), 4)
    0.6137
    """
    return tweedie_deviance(actual, expected, weight, power=2)


def actual_over_expected(actual: ArrayLike, expected: ArrayLike) -> float:
    """Return Σy / Σμ. Above 1, the prices do not pay for the claims.

    >>> actual_over_expected([0, 300], [100, 100])
    1.5
    """
    y, mean = aligned(actual=actual, expected=expected)
    if mean.sum() <= 0:
        raise ValueError("`expected` must have a positive total.")
    return float(y.sum() / mean.sum())


def mae(actual: ArrayLike, expected: ArrayLike, weight: ArrayLike | None = None) -> float:
    """Return the mean of |y - μ|. It rewards the median, so never rank prices by it.

    >>> mae([0, 300], [100, 100])
    150.0
    """
    y, mean, weights = aligned(actual=actual, expected=expected, weight=weight)
    return _average(np.abs(y - mean), weights)


def rmse(actual: ArrayLike, expected: ArrayLike, weight: ArrayLike | None = None) -> float:
    """Return the square root of the mean of (y - μ)².

    >>> rmse([0, 200], [100, 100])
    100.0
    """
    y, mean, weights = aligned(actual=actual, expected=expected, weight=weight)
    return _average((y - mean) ** 2, weights) ** 0.5


class Difference(NamedTuple):
    """A mean difference, its standard error and its 95% interval."""

    mean: float
    standard_error: float
    low: float
    high: float


def paired_difference(
    loss: ArrayLike,
    other_loss: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
) -> Difference:
    """Compare two models' losses on the same rows. An interval that holds zero is a tie.

    With d = loss - other_loss and its weighted mean m, the standard error is
    √(n/(n - 1) · Σw²(d - m)²) / Σw, and the interval is Student's. With `groups`, the terms
    w(d - m) are first summed within each group, and n is the number of groups.

    >>> [round(value, 2) for value in paired_difference([2, 3, 4, 7], [1, 2, 3, 4])]
    [1.5, 0.5, -0.09, 3.09]
    """
    first, second, weights = aligned(loss=loss, other_loss=other_loss, weight=weight)
    mean = _average(first - second, weights)
    terms = group_sums(weights * (first - second - mean), groups)
    if (rows := len(terms)) < 2:
        return Difference(mean, np.inf, -np.inf, np.inf)
    error = float(np.linalg.norm(terms) / weights.sum())
    error *= (rows / (rows - 1)) ** 0.5
    margin = float(stats.t.ppf(0.975, rows - 1)) * error
    return Difference(mean, error, mean - margin, mean + margin)


def _average(values: Array, weights: Array) -> float:
    require(weights >= 0, "weight", "be positive or zero")
    if not weights.any():
        raise ValueError("`weight` must have a positive total.")
    return float(np.average(values, weights=weights))

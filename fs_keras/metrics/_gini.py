"""Policies ranked by price: calibration in bands, and the ordered Lorenz curve.

The curve and its Gini index are those of Frees, Meyers and Cummings (2011).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import permutations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, check_number
from fs_keras.metrics._arrays import aligned, group_sums, require

# Ratios this close differ only by the rounding of a multiplication.
_TIE_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Gini:
    """A Gini index and its standard error, both times 100."""

    index: float
    standard_error: float


@dataclass(frozen=True, eq=False)
class GiniMatrix:
    """Gini indices with the base premium in the rows and the challenger in the columns."""

    index: pd.DataFrame
    standard_error: pd.DataFrame

    @property
    def minimax(self) -> str:
        """The base whose strongest challenger gains least."""
        return self.index.max(axis=1).fillna(0).idxmin()


def lorenz_curve(loss: ArrayLike, score: ArrayLike, base: ArrayLike | None = None) -> pd.DataFrame:
    """Return the cumulative shares of `base` and `loss`, with policies sorted by score / base.

    Tied policies are pooled into one point. Pass exposure as `base` for the ordinary curve.

    >>> lorenz_curve([0, 1, 3], score=[1, 1, 2]).round(2)
       base  loss
    0  0.00  0.00
    1  0.67  0.25
    2  1.00  1.00
    """
    losses, premiums, group = _rank(loss, score, base)
    return pd.DataFrame({"base": _cumulate(premiums, group), "loss": _cumulate(losses, group)})


def gini(
    loss: ArrayLike,
    score: ArrayLike,
    base: ArrayLike | None = None,
    *,
    groups: ArrayLike | None = None,
) -> Gini:
    """Measure how well `score` finds the policies that the premium `base` misprices.

    With F and L the cumulative shares of base and loss, G = 1 - Σ(Fᵢ - Fᵢ₋₁)(Lᵢ + Lᵢ₋₁). With the
    loss y and base P scaled to mean 1, h = (PL + y(1 - F))/2 and m = (1 - G)/2, the standard error
    is 2·sd(2h - m(y + P))/√n. Ties are pooled, so row order does not matter. With `groups`,
    the error is clustered by them.

    >>> round(gini([0, 0, 1, 3], score=[1, 2, 3, 4]).index, 1)
    62.5
    """
    losses, premiums, group = _rank(loss, score, base)
    base_share, loss_share = _cumulate(premiums, group), _cumulate(losses, group)
    index = 1 - np.sum(np.diff(base_share) * (loss_share[1:] + loss_share[:-1]))
    # A pooled policy sits, on average, half way through its group.
    base_at = (base_share[group] + base_share[group + 1]) / 2
    loss_at = (loss_share[group] + loss_share[group + 1]) / 2
    influence = premiums * loss_at + losses * (1 - base_at) - (1 - index) / 2 * (losses + premiums)
    if groups is not None and base is not None:
        groups = np.asarray(groups)[np.asarray(base) > 0]
    terms = group_sums(influence - influence.mean(), groups)
    error = 2 * np.std(terms, ddof=1) * np.sqrt(len(terms)) / len(losses)
    return Gini(100 * float(index), 100 * float(error))


def gini_matrix(
    loss: ArrayLike, premiums: Mapping[str, ArrayLike], *, groups: ArrayLike | None = None
) -> GiniMatrix:
    """Let every premium challenge every other, and find the minimax choice.

    >>> gini_matrix([0, 1, 2, 5], {"flat": [2, 2, 2, 2], "rated": [0.5, 1, 2, 4.5]}).minimax
    'rated'
    """
    names = pd.Index(list(premiums))
    index = pd.DataFrame(np.nan, names.rename("base"), names.rename("challenger"))
    error = index.copy()
    for base, challenger in permutations(premiums, 2):
        result = gini(loss, premiums[challenger], premiums[base], groups=groups)
        index.loc[base, challenger] = result.index
        error.loc[base, challenger] = result.standard_error
    return GiniMatrix(index, error)


def _tie_groups(values: Array) -> Array:
    """Number the distinct values from the lowest up, ignoring rounding error."""
    distinct, position = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct) > _TIE_TOLERANCE * np.abs(distinct[1:])
    return np.concatenate([[0], np.cumsum(is_new)])[position]


def _rank(loss: ArrayLike, score: ArrayLike, base: ArrayLike | None) -> tuple[Array, Array, Array]:
    losses, scores, premiums = aligned(loss=loss, score=score, base=base)
    require(losses >= 0, "loss", "be positive or zero")
    require((premiums > 0) | ((premiums == 0) & (losses == 0)), "base", "be positive")
    if not losses.any():
        raise ValueError("`loss` is zero in every row, so there is no Lorenz curve.")
    losses, scores, premiums = (values[premiums > 0] for values in (losses, scores, premiums))
    return losses / losses.mean(), premiums / premiums.mean(), _tie_groups(scores / premiums)


def _cumulate(values: Array, group: Array) -> Array:
    totals = np.cumsum(np.bincount(group, values))
    return np.concatenate([[0], totals / totals[-1]])


def calibration(
    actual: ArrayLike, expected: ArrayLike, exposure: ArrayLike | None = None, *, bins: int = 10
) -> pd.DataFrame:
    """Total the policies in bands of equal exposure, sorted by expected / exposure.

    Tied policies stay together, so a model with few distinct prices fills fewer bands.

    >>> calibration([0, 1, 2, 5], expected=[1, 1, 3, 3], bins=2)
          exposure  actual  expected  actual_over_expected
    band
    1          2.0     1.0       2.0              0.500000
    2          2.0     7.0       6.0              1.166667
    """
    check_number("bins", bins, "[1, inf)", whole=True)
    y, mean, years = aligned(actual=actual, expected=expected, exposure=exposure)
    require((years > 0) | ((years == 0) & (y == 0)), "exposure", "be positive")
    rows = pd.DataFrame({"exposure": years, "actual": y, "expected": mean})[years > 0]
    band = equal_bands((rows.expected / rows.exposure).to_numpy(), years[years > 0], bins)
    table = rows.groupby(band + 1).sum().rename_axis("band")
    return table.assign(actual_over_expected=table.actual / table.expected)


def equal_bands(values: Array, weight: Array, bins: int) -> Array:
    """Number each row's band of equal weight from 0, keeping ties together."""
    group = _tie_groups(values)
    weights = np.bincount(group, weight)
    middle = (np.cumsum(weights) - weights / 2) / weights.sum()
    return np.minimum((middle * bins).astype(int), bins - 1)[group]

"""Splines, credibility factors and interactions, each with its normal prior."""

from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy import linalg

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._axes import Axis, grid_weights


@dataclass(frozen=True, eq=False)
class Term:
    """An effect with a coefficient at each point of one axis, or of a grid of two.

    Attributes:
        positions: The training rows' positions along each axis.
        shares: Each axis's share of the weight at each of its points.
        is_ordered: Whether each axis's points have an order.
    """

    axes: list[Axis]
    positions: list[Array]
    shares: list[Array]
    is_ordered: list[bool]

    @classmethod
    def of(cls, axis: Axis, rows: Rows) -> "Term":
        position = axis.position(rows.codes).astype(float)
        feature, totals = rows.features[axis.column], axis.totals(position, rows.rated_weight)
        has_ranks = getattr(feature, "ordered", False) and axis.size == len(axis.points)
        is_ordered = axis.size > 2 and (axis.kind == "number" or has_ranks)
        return cls([axis], [position], [totals / totals.sum()], [is_ordered])

    def times(self, other: "Term") -> "Term":
        """Return the interaction."""
        return Term(*(getattr(self, n) + getattr(other, n) for n in self.__dataclass_fields__))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def entries(self) -> list[tuple[Array, Array]]:
        """Return the rows' columns and values in this term's part of a design matrix."""
        return grid_weights(self.axes, self.positions)

    @cached_property
    def covariances(self) -> list[Array]:
        """The kinds of effect that the prior adds up, each with a variance of 1 over the book."""
        if self.is_ordered == [False]:
            return [np.eye(self.size)]
        kinds = list(map(_covariances, self.axes, self.shares, self.is_ordered))
        if len(kinds) == 1:
            return kinds[0]
        return [reduce(np.kron, (np.mean(each, axis=0) for each in kinds))]

    def precision(self, variances: Array) -> Array:
        """Return the inverse of the prior's covariance, given the variance of each kind."""
        if self.is_ordered == [False]:
            return self.covariances[0] / variances[0]
        covariance = np.tensordot(variances, self.covariances, 1)
        return inverse(covariance + 1e-6 * variances.sum() * np.eye(self.size))

    def evidence(self, variances: Array, precision: Array, mean: Array, covariance: Array) -> Array:
        """Return each kind's sum of squares and its degrees of freedom, given the posterior."""
        if self.is_ordered == [False]:  # the same as below, without products of large matrices
            return np.array([[mean @ mean], self.size - np.trace(covariance) / variances])
        pull, spread = precision @ mean, precision - precision @ covariance @ precision
        found = np.array([(pull @ kind @ pull, np.vdot(kind, spread)) for kind in self.covariances])
        return np.maximum(found.T * [variances**2, variances], 0)


def inverse(matrix: Array) -> Array:
    """Invert a positive definite matrix."""
    half, _ = linalg.lapack.dpotri(linalg.cholesky(matrix, check_finite=False))
    return half + np.triu(half, 1).T


def _covariances(axis: Axis, shares: Array, is_ordered: bool) -> list[Array]:
    """Return independent levels, or a trend, a random walk and a smooth curve along the ranks.

    Ranks are far apart where the data is thin, so an effect levels off there.
    """

    def standardised(effects: Array) -> Array:
        centred = effects - shares @ effects
        return centred @ centred.T / max(shares @ np.sum(centred**2, axis=1), 1e-12)

    if not is_ordered:
        centred = np.eye(axis.size) - shares
        return [centred @ centred.T]
    rank, walk = np.arange(axis.size, dtype=float), np.tri(axis.size, axis.size - 1, -1)
    line = axis.points - axis.points[0] if axis.kind == "number" else rank
    trend = (standardised(rank[:, None]) + standardised(line[:, None] / line[-1])) / 2
    curve, centred = np.cumsum(walk, axis=0), rank - shares @ rank
    curve -= np.outer(centred, shares * centred @ curve) / max(shares @ centred**2, 1e-12)
    kinds = [trend, standardised(walk), standardised(curve)]
    return kinds + [standardised(np.eye(axis.size))] * (axis.kind == "levels")

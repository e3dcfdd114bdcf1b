"""Maximum likelihood for a log-linear model.

One solver serves every family. GLM libraries lack the zero-inflated Poisson, which EM around them
approaches only slowly, and they give no joint standard errors for π or r.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import optimize
from sklearn.exceptions import ConvergenceWarning

from fs_keras._common import Array
from fs_keras._warnings import FitWarning, warn
from fs_keras.models.fitting._likelihoods import Derivatives, Likelihood

if TYPE_CHECKING:
    from tabmat import SplitMatrix

# Picks one solution among collinear columns, and moves no other by a visible amount.
_RIDGE = 1e-8
# Beyond this, π or 1/r is zero for every purpose, and its derivatives are rounding error.
_SHAPE_LIMIT = 14.0


class _Unconverged(FitWarning, ConvergenceWarning):
    """Filters for scikit-learn's class catch this too."""


@dataclass(frozen=True, eq=False)
class Design:
    """A design matrix whose first column is the intercept.

    Attributes:
        matrix: A NumPy or tabmat matrix.
        free: Which coefficients are estimated. The others stay at zero.
        precision: Each coefficient's ridge penalty.
        directions: Combinations of coefficients, one to a column, with standard normal priors.
        constraints: Combinations of coefficients, one to a row, that may not be negative.
        smoothing: A further precision matrix of the coefficients.
    """

    matrix: "Array | SplitMatrix"
    free: Array
    precision: Array
    directions: Array | None = None
    constraints: Array | None = None
    smoothing: Array | None = None

    @classmethod
    def of(cls, rows: int, *columns: Array) -> "Design":
        """Return an intercept and these columns, without a penalty."""
        matrix = np.column_stack([np.ones(rows), *columns])
        return cls(matrix, np.ones(matrix.shape[1], bool), np.zeros(matrix.shape[1]))

    @cached_property
    def prior(self) -> Array:
        """The precision matrix of the coefficients, followed by the shape."""
        prior = np.diag(np.concatenate([[0], self.precision[1:] + _RIDGE, [0]]))
        if self.directions is not None:
            prior[:-1, :-1] += self.directions @ self.directions.T
        if self.smoothing is not None:
            prior[:-1, :-1] += self.smoothing
        return prior

    def transpose_times(self, values: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return values @ self.matrix
        return self.matrix.transpose_matvec(values)

    def gram(self, weights: Array) -> Array:
        if isinstance(self.matrix, np.ndarray):
            return (self.matrix.T * weights) @ self.matrix
        return self.matrix.sandwich(weights)


@dataclass(frozen=True, eq=False)
class Estimate:
    """The coefficients, followed by the shape, at some point of the search."""

    likelihood: Likelihood
    design: Design
    offset: Array
    parameters: Array

    @property
    def coefficients(self) -> Array:
        return self.parameters[:-1]

    @property
    def shape(self) -> float:
        return float(self.parameters[-1])

    @cached_property
    def eta(self) -> Array:
        return self.offset + self.design.matrix @ self.coefficients

    @cached_property
    def objective(self) -> float:
        with np.errstate(all="ignore"):
            value = self.likelihood.value(self.eta, self.shape)
        return value - self.parameters @ self.design.prior @ self.parameters / 2

    @property
    def scale(self) -> float:
        return self.likelihood.scale(self.eta, int(self.design.free.sum()))

    def covariance(self) -> Array:
        """Return the covariance of the parameters."""
        _, curvature = self._quadratic(self.likelihood.information(self.eta, self.shape))
        return self.scale * self._invert(curvature)

    def robust_covariance(self, group: Array | None = None, of: Array | None = None) -> Array:
        """Return the sandwich estimate, which needs only the mean to be right.

        With `group`, the rows of one group may be correlated too. With `of`, it is the covariance
        of those combinations of the coefficients, one to a row.
        """
        terms = self.likelihood.information(self.eta, self.shape)
        score, shape_score = terms.score, np.broadcast_to(terms.shape_score, terms.score.shape)
        inverse = self._invert(self._quadratic(terms)[1])
        inverse = inverse if of is None else of @ inverse[:-1]
        if group is None:
            squares = Derivatives(
                score, score**2, 0, shape_score @ shape_score, score * shape_score
            )
            return inverse @ self._quadratic(squares)[1] @ inverse.T
        spread, groups = inverse @ self.design.prior, len(np.unique(group))
        # One combination at a time, so that no matrix of groups by coefficients is ever held.
        for j in np.flatnonzero(inverse.any(axis=1)):
            column = score * (self.design.matrix @ inverse[j, :-1]) + inverse[j, -1] * shape_score
            totals = np.bincount(group, column)[group] * groups / max(groups - 1, 1)
            spread[j] += np.append(
                self.design.transpose_times(score * totals), shape_score @ totals
            )
        return spread @ inverse.T

    def newton_step(self) -> tuple[Array, float]:
        """Return the step, and twice the gain that it promises."""
        gradient, curvature = self._quadratic(self.likelihood.derivatives(self.eta, self.shape))
        inverse = self._invert(curvature)
        step = inverse @ gradient
        if self.design.constraints is not None:
            step = self._constrained(step, inverse, self.design.constraints)
        return step, float(step @ gradient)

    def moved(self, step: Array) -> "Estimate":
        return Estimate(self.likelihood, self.design, self.offset, self.parameters + step)

    def _constrained(self, step: Array, inverse: Array, constraints: Array) -> Array:
        """Return the best step that keeps the constraints, from the dual least-squares problem."""
        normals = np.column_stack([constraints, np.zeros(len(constraints))])
        room, moves = normals @ (self.parameters + step), inverse @ normals.T
        if room.min() >= 0:
            return step
        values, vectors = np.linalg.eigh(normals @ moves)
        root = np.sqrt(np.maximum(values, 1e-14 * values.max()))
        forces = optimize.nnls(
            (vectors * root).T, -(room @ vectors) / root, maxiter=50 * len(room)
        )[0]
        return step + moves @ forces

    def _quadratic(self, derivatives: Derivatives) -> tuple[Array, Array]:
        gradient = np.append(
            self.design.transpose_times(derivatives.score), np.sum(derivatives.shape_score)
        )
        curvature = self.design.prior.copy()
        curvature[:-1, :-1] += self.design.gram(derivatives.curvature)
        curvature[-1, -1] = derivatives.shape_curvature
        if derivatives.cross_curvature is not None:
            cross = self.design.transpose_times(derivatives.cross_curvature)
            curvature[-1, :-1] = curvature[:-1, -1] = cross
        return gradient - self.design.prior @ self.parameters, curvature

    def _invert(self, curvature: Array) -> Array:
        """Invert the free block. Taking eigenvalues as positive keeps every step uphill."""
        shape_is_free = self.likelihood.has_shape and abs(self.shape) < _SHAPE_LIMIT
        free = np.append(self.design.free, shape_is_free)
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        values = np.maximum(np.abs(values), 1e-14 * np.abs(values).max() + 1e-300)
        inverse = np.zeros_like(curvature)
        inverse[np.ix_(free, free)] = (vectors / values) @ vectors.T
        return inverse


def maximise(
    likelihood: Likelihood, design: Design, offset: Array, start: Array | None = None
) -> Estimate:
    """Run Newton's method with step halving, from the constant model unless given a `start`."""
    if start is None:
        start = np.zeros(len(design.free) + 1)
        start[0] = likelihood.level(offset)
    estimate = Estimate(likelihood, design, offset, start)
    for _ in range(200):
        step, gain = estimate.newton_step()
        if gain < 1e-13 * (abs(estimate.objective) + 1):
            last = estimate.moved(step)
            return last if np.isfinite(last.objective) and np.abs(step).max() < 1e-2 else estimate
        step /= max(abs(step[-1]) / 2, 1)
        for _ in range(40):
            candidate = estimate.moved(step)
            if candidate.objective > estimate.objective:
                break
            step /= 2
        else:
            return estimate  # on the edge of the parameter space, or within rounding of the top
        estimate = candidate
    warn("The likelihood was still rising after 200 steps.", _Unconverged)
    return estimate

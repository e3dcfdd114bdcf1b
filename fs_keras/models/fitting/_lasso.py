"""The lasso on changes to expected claims, along a path of penalties and for all folds at once."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path

from fs_keras._common import Array
from fs_keras.models.fitting._relative_claims import RelativeClaims

_NEWTON_STEPS, _LONGEST_STEP, _RIDGE = 2, 1.0, 1e-3
# A concave penalty has fallen by half where a change is this many times the penalty.
_CONCAVITY = 0.6
# A smaller change is not worth a line in a table.
_LEAST_CHANGE = 0.02


@dataclass(frozen=True, eq=False)
class Lasso:
    """Each term is a set of cells whose log relativities change by one amount.

    Attributes:
        rows: Marks each row's cells, one in each table.
        terms: Marks each term's cells, in a column.
        costs: How much of the penalty each term bears.
        trained: Marks the rows that each fit may use, in a column.
    """

    rows: sparse.csr_array
    terms: sparse.csr_array
    costs: Array
    trained: Array
    expected: Array

    def logs(self, changes: Array) -> Array:
        """Return the rows' log relativities."""
        return self.rows @ (self.terms @ changes)

    def path(
        self, claims: RelativeClaims, noise: float, penalties: Sequence[float], is_concave: bool
    ) -> Iterator[Array]:
        """Yield each fit's changes as a column. Penalties are in standard errors, given `noise`."""
        actual, expected = (values[:, None] * self.trained for values in claims)
        totals, variance = self._totals(actual), np.diag(self._covariance)
        error = self.costs * np.sqrt(noise * variance)
        changes = np.zeros(totals.shape)
        for penalty in penalties:
            for _ in range(_NEWTON_STEPS):
                fitted = expected * np.exp(self.logs(changes)) if changes.any() else expected
                whole = actual.sum(axis=0)
                due = self._totals(fitted) * whole / fitted.sum(axis=0)
                # The curvature follows each term's fitted total, and its correlations stay.
                curvature = np.maximum(due * (1 - due / whole), 0.1 * variance[:, None])
                for k, share in enumerate(self.trained.mean(axis=0)):
                    bound = penalty * error * np.sqrt(share)
                    size = np.abs(changes[:, k]) * curvature[:, k] / (_CONCAVITY * bound)
                    self._step(
                        changes[:, k],
                        (totals - due)[:, k],
                        np.sqrt(curvature[:, k] / variance),
                        bound / (1 + size * is_concave),
                    )
            yield changes * (np.abs(changes) >= _LEAST_CHANGE)

    def _totals(self, values: Array) -> Array:
        return self.terms.T @ (self.rows.T @ values)

    @cached_property
    def _covariance(self) -> Array:
        """That of the terms' totals, given the total of all rows."""
        cells = self.rows.T @ (self.rows * self.expected[:, None])
        totals = self._totals(self.expected)
        products = (self.terms.T @ cells @ self.terms).toarray()
        return products - np.outer(totals, totals) / self.expected.sum()

    def _step(self, changes: Array, score: Array, scale: Array, bound: Array) -> None:
        """Solve the quadratic approximation in place, for the terms that are or want to be in."""
        used = np.flatnonzero((changes != 0) | (np.abs(score) > bound))
        if not len(used):
            return
        unit = scale[used] / bound[used]
        gram = self._covariance[np.ix_(used, used)] * np.outer(unit, unit)
        root = linalg.cholesky(gram + np.diag(_RIDGE * np.diag(gram)))
        start = changes[used] * bound[used]
        target = linalg.solve_triangular(root, score[used] / bound[used], trans="T") + root @ start
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            found = lasso_path(root, target, alphas=[1 / len(used)], coef_init=start, tol=1e-5)[1]
        step = found[:, 0] / bound[used] - changes[used]
        longest = np.abs(step).max() / _LONGEST_STEP
        changes[used] = (
            found[:, 0] / bound[used] if longest <= 1 else changes[used] + step / longest
        )

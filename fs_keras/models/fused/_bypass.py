"""FusedNet's bypass: a GLM with a spline on each of the network's axes.

The lasso does poorly on many weak, smooth effects, which a GLM finds easily.
"""

from dataclasses import dataclass

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._newton import Design
from fs_keras.models.linear._axes import Axis
from fs_keras.models.linear._smoothness import Smoothed, fit_smoothed
from fs_keras.models.linear._sparse_rows import SparseRows
from fs_keras.models.linear._surface import Surface
from fs_keras.models.linear._terms import Term


@dataclass(frozen=True, eq=False)
class Bypass:
    """The fit to a sample of the rows.

    Attributes:
        gain: The fall in scaled deviance from the constant model.
    """

    folds: Folds
    fit: Smoothed
    gamma: float
    gain: float

    @classmethod
    def of(cls, folds: Folds, axes: list[Axis]) -> "Bypass":
        rows = folds.rows.without_held()
        likelihood, has_gamma = folds.families.likelihood(rows), folds.families.has_gamma(rows)
        columns = [np.ones(len(rows)), *[rows.count] * has_gamma]
        matrix = SparseRows.of(list(enumerate(columns)), len(columns))
        design = Design(matrix, np.ones(len(columns), bool), np.zeros(len(columns)))
        fit = fit_smoothed(likelihood, design, [Term.of(axis, rows) for axis in axes], rows)
        flat = rows.known + likelihood.level(rows.known)
        gain = 2 * (likelihood.value(fit.estimate.eta, 0) - likelihood.value(flat, 0))
        gamma = fit.estimate.coefficients[1] * has_gamma
        return cls(folds, fit, gamma, max(gain / fit.dispersion, 0))

    def tables(self, positions: Array | None = None) -> list[Array]:
        """Return the centred effect at each point of each axis, from all rows or from these."""
        coefficients = self.fit.estimate.coefficients
        if positions is not None:
            likelihood = self.folds.families.likelihood(self.folds.rows.take(positions))
            coefficients = self.fit.refitted(likelihood, positions).coefficients
        tables = zip(self.fit.tables(coefficients), self.fit.terms, strict=True)
        return [table - term.shares[0] @ table for table, term in tables]

    def log_mean(self, codes: Array, positions: Array | None = None) -> Array:
        """Return the log relativities of `tables`."""
        tables = zip(self.fit.terms, self.tables(positions), strict=True)
        surfaces = [Surface(term.axes, table) for term, table in tables]
        return sum((s.at(s.positions(codes)) for s in surfaces), np.zeros(len(codes)))

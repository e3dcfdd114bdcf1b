"""Choosing a GLM's splines and interactions, and fitting them beside its other coefficients."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations, product

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._likelihoods import Likelihood
from fs_keras.models.fitting._newton import Design
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._axes import place_axes, quantile_knots
from fs_keras.models.linear._smoothness import Smoothed, fit_smoothed
from fs_keras.models.linear._sparse_rows import SparseRows
from fs_keras.models.linear._terms import Term

_KNOTS = 30
# An interaction has fewer knots, and a factor's rarest levels share one line of it.
_INTERACTION_KNOTS, _INTERACTION_LEVELS = 7, 15
_MOST_INTERACTING_FEATURES, _MOST_INTERACTIONS, _MOST_COEFFICIENTS = 12, 12, 700
# An interaction must raise the log marginal likelihood by this much.
_EVIDENCE = 3.0


@dataclass(frozen=True)
class Splines:
    """The positions of the features that are smoothed, and of those that interact.

    With `pairs` None, the interactions are searched for among the features that are not `barred`.
    """

    columns: Sequence[int] = ()
    pairs: Sequence[tuple[int, ...]] | None = ()
    barred: Sequence[int] = ()

    def __bool__(self) -> bool:
        return bool(self.columns) or self.pairs is None or bool(self.pairs)

    def fit(
        self, likelihood: Likelihood, design: Design, rows: Rows, signs: Mapping[int, int]
    ) -> Smoothed:
        """Fit a design of `SparseRows` with the splines and the interactions added."""
        fine = place_axes(rows.pattern, signs, partial(quantile_knots, most=_KNOTS))
        terms = [Term.of(axis, rows) for axis in fine if axis.column in self.columns]
        margins = [] if self.pairs is not None and not self.pairs else _margins(rows)
        for pair in self.pairs or ():
            first, second = ([t for t in margins if t.axes[0].column == j] for j in pair)
            terms += [a.times(b) for a, b in product(first, second)]
        fit = fit_smoothed(likelihood, design, terms, rows)
        margins = [term for term in margins if term.axes[0].column not in self.barred]
        if self.pairs is None and (found := _interactions(fit, margins)):
            return fit_smoothed(likelihood, design, terms + found, rows, fit)
        return fit


def _margins(rows: Rows) -> list[Term]:
    knots = partial(quantile_knots, most=_INTERACTION_KNOTS, tail=0.01)
    return [Term.of(a, rows) for a in place_axes(rows.pattern, {}, knots, _INTERACTION_LEVELS)]


def _interactions(fit: Smoothed, margins: list[Term]) -> list[Term]:
    """Return the interactions that the residuals give most evidence of."""
    estimate = fit.estimate
    score, curvature, *_ = estimate.likelihood.information(estimate.eta, estimate.shape)
    score, curvature = score / fit.dispersion, np.maximum(curvature, 0) / fit.dispersion
    effects = estimate.eta - estimate.offset
    effects -= np.average(effects, weights=curvature)
    strong = sorted(margins, key=lambda term: -_evidence(term, curvature * effects, curvature))
    strong = [term for term in margins if term in strong[:_MOST_INTERACTING_FEATURES]]
    pairs = [a.times(b) for a, b in combinations(strong, 2) if a.axes[0].column != b.axes[0].column]
    evidence = np.array([_evidence(term, score, curvature) for term in pairs])
    best = [pairs[k] for k in np.argsort(-evidence)[:_MOST_INTERACTIONS] if evidence[k] > _EVIDENCE]
    return best[: np.count_nonzero(np.cumsum([term.size for term in best]) <= _MOST_COEFFICIENTS)]


def _evidence(term: Term, score: Array, curvature: Array) -> float:
    """Return the most that a term could add to the log marginal likelihood, with all else held."""
    matrix = SparseRows.of(term.entries(), term.size)
    values, vectors = np.linalg.eigh(np.mean(term.covariances, axis=0))
    root = vectors * np.sqrt(np.maximum(values, 0))
    information, turned = np.linalg.eigh(root.T @ matrix.sandwich(curvature) @ root)
    squares = (matrix.transpose_matvec(score) @ root @ turned) ** 2
    variances = np.logspace(-7, 0, 29)[:, None]
    ratios = 1 + variances * np.maximum(information, 0)
    return float(np.sum(variances * squares / ratios - np.log(ratios), axis=1).max() / 2)

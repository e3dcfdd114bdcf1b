"""Estimating how large and how smooth each term is, by its marginal likelihood.

Each term has a normal prior, whose variances follow MacKay's fixed point on the quadratic form of
the likelihood at every Newton step. For a GLM that is restricted maximum likelihood (REML).
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import cast

import numpy as np
from scipy import linalg

from fs_keras._common import Array
from fs_keras.models.fitting._likelihoods import Likelihood
from fs_keras.models.fitting._monotone import in_order
from fs_keras.models.fitting._newton import Design, Estimate, maximise
from fs_keras.models.fitting._resampling import has_cells
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._sparse_rows import SparseRows
from fs_keras.models.linear._terms import Term, inverse

_MOST_STEPS, _UPDATES_IN_A_STEP = 25, 3
_FIRST_VARIANCE, _VARIANCES = 0.02, (1e-9, 4.0)
# Each variance is drawn to the others' geometric mean, as if by this many degrees of freedom.
_POOLING = 0.3
_INTERACTION_SHARE = 0.1
# Between large cells, differences beyond this are taken as real.
_MOST_DISPERSION_IN_CELLS = {"frequency": 2.0, "severity": 5.0}


@dataclass(frozen=True, eq=False)
class Smoothed:
    """A fit whose design ends with the terms' columns, and holds their estimated prior.

    Attributes:
        variances: For each term, the variance of each kind of effect.
        dispersion: How many times the likelihood's own variance the claims have.
    """

    estimate: Estimate
    terms: list[Term]
    variances: list[Array]
    dispersion: float

    def tables(self, coefficients: Array) -> list[Array]:
        """Return each term's effect at the points of its axes."""
        spans = _spans(self.terms, len(coefficients))
        tables = [coefficients[s].reshape(t.shape) for t, s in zip(self.terms, spans, strict=True)]
        signs = (term.axes[0].sign for term in self.terms)
        return [in_order(t, sign) if sign else t for t, sign in zip(tables, signs, strict=True)]

    def refitted(self, likelihood: Likelihood, rows: Array) -> Estimate:
        """Return the fit to some of the rows, given their likelihood, with this prior."""
        whole = self.estimate
        design = replace(whole.design, matrix=whole.design.matrix.take(rows))
        estimate = Estimate(likelihood, design, whole.offset[rows], whole.parameters)
        if design.constraints is not None:
            return maximise(likelihood, design, estimate.offset, whole.parameters)
        for _ in range(2):  # the start is so near that two steps leave nothing of the other rows
            information, pull = _quadratic(estimate)
            best = _free_inverse(information, design) @ pull
            estimate = _improved(estimate, best)
        return estimate


def fit_smoothed(
    likelihood: Likelihood,
    design: Design,
    terms: list[Term],
    rows: Rows,
    start: Smoothed | None = None,
) -> Smoothed:
    """Fit a design of `SparseRows` with these terms added. `start` had the first few of them."""
    plain, design = len(design.free), _extended(design, terms)
    spans = _spans(terms, len(design.free))
    shares = [1 if len(term.axes) == 1 else _INTERACTION_SHARE for term in terms]
    variances = [
        np.full(len(term.covariances), _FIRST_VARIANCE * share)
        for term, share in zip(terms, shares, strict=True)
    ]
    earlier = np.array([likelihood.level(rows.known), 0.0])
    if start is not None:
        earlier, variances[: len(start.terms)] = start.estimate.parameters, start.variances
    parameters = np.insert(earlier, -1, np.zeros(len(design.free) + 1 - len(earlier)))
    estimate, freedom = Estimate(likelihood, design, rows.known, parameters), 1.0

    for _ in range(_MOST_STEPS):
        dispersion = _dispersion(estimate, rows, freedom)
        information, pull = _quadratic(estimate)
        for _ in range(_UPDATES_IN_A_STEP):
            precisions = list(map(Term.precision, terms, variances))
            blocks = np.zeros((plain, plain)), *precisions
            design = replace(design, smoothing=dispersion * linalg.block_diag(*blocks))
            covariance = _free_inverse(information, design)
            best, logs = covariance @ pull, np.log(np.concatenate([[], *variances]))
            for k, (term, span) in enumerate(zip(terms, spans, strict=True)):
                posterior = best[span], dispersion * covariance[span, span]
                squares, used = term.evidence(variances[k], precisions[k], *posterior)
                pooled = (squares + _POOLING * np.exp(logs.mean()) * shares[k]) / (used + _POOLING)
                variances[k] = np.clip(pooled, *_VARIANCES)
        freedom, step = float(np.vdot(covariance, information)), best - estimate.coefficients
        estimate = _with_shape(_improved(replace(estimate, design=design), best))
        if step @ information @ step < 0.2 * dispersion:
            break
    if design.constraints is not None:  # the search must start where they hold
        estimate = maximise(likelihood, design, rows.known)
    return Smoothed(estimate, terms, variances, dispersion)


def _spans(terms: list[Term], width: int) -> list[slice]:
    sizes = [term.size for term in terms]
    return [slice(*ends) for ends in pairwise(np.cumsum([width - sum(sizes), *sizes]))]


def _extended(design: Design, terms: list[Term]) -> Design:
    """Add the terms' columns, and the constraints of those that are monotone."""
    added = sum(term.size for term in terms)
    width, given = len(design.free) + added, design.constraints
    entries = cast(SparseRows, design.matrix).entries()
    constraints = [] if given is None else [np.pad(given, [(0, 0), (0, added)])]
    for term, span in zip(terms, _spans(terms, width), strict=True):
        entries += [(span.start + column, value) for column, value in term.entries()]
        if sign := term.axes[0].sign:
            constraints.append(sign * np.diff(np.eye(term.size, width, span.start), axis=0))
    return Design(
        SparseRows.of(entries, width),
        np.append(design.free, np.ones(added, bool)),
        np.pad(design.precision, (0, added)),
        None if design.directions is None else np.pad(design.directions, [(0, added), (0, 0)]),
        np.vstack(constraints) if constraints else None,
    )


def _quadratic(estimate: Estimate) -> tuple[Array, Array]:
    """Return I and b, for which the log-likelihood is about b'β - β'Iβ/2."""
    score, curvature, *_ = estimate.likelihood.information(estimate.eta, estimate.shape)
    information = estimate.design.gram(np.maximum(curvature, 0))
    return information, estimate.design.transpose_times(score) + information @ estimate.coefficients


def _free_inverse(information: Array, design: Design) -> Array:
    found, free = np.zeros_like(information), np.ix_(design.free, design.free)
    found[free] = inverse((information + design.prior[:-1, :-1])[free])
    return found


def _improved(estimate: Estimate, coefficients: Array) -> Estimate:
    """Move to the coefficients, or as far towards them as raises the objective."""
    step = np.append(coefficients - estimate.coefficients, 0)
    for halvings in range(30):
        if (moved := estimate.moved(step / 2**halvings)).objective > estimate.objective:
            return moved
    return estimate


def _with_shape(estimate: Estimate) -> Estimate:
    """Refit the level together with π or r, where the family has one."""
    if not estimate.likelihood.has_shape:
        return estimate
    level = Design.of(len(estimate.eta))
    shift, shape = maximise(estimate.likelihood, level, estimate.eta).parameters
    others = np.zeros(len(estimate.coefficients) - 1)
    return estimate.moved(np.r_[shift, others, shape - estimate.shape])


def _dispersion(estimate: Estimate, rows: Rows, parameters: float) -> float:
    """Return the ratio of the scores' variance to their curvature, with groups counted as one."""
    score, curvature, *_ = estimate.likelihood.information(estimate.eta, estimate.shape)
    squares, curvature = float(score @ score), np.maximum(curvature, 1e-300)
    if rows.group is not None:
        squares = max(squares, float(np.sum(np.bincount(rows.group, score) ** 2)))
    ratio = squares / curvature.sum()
    if rows.is_frequency and rows.group is None:
        # In a large cell a residual is mostly misfit, and in a short policy Pearson's is wild.
        ratio = min(ratio, np.mean(score**2 / curvature))
    ratio *= len(score) / max(len(score) - parameters, len(score) / 4)
    if has_cells(rows):
        ratio = min(ratio, _MOST_DISPERSION_IN_CELLS[rows.part])
    return max(float(ratio), 1.0 if rows.is_frequency else 1e-6)

"""Standard errors and credibility that hold when counts vary more than their family allows."""

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._newton import Estimate, maximise
from fs_keras.models.fitting._rows import Rows

# Overdispersion must be this many standard errors from none, which chance gives once in 100.
_EVIDENCE = 2.33
# A sandwich from few rows misses the rare large counts, so the overall ratio weighs as this many.
_PRIOR_ROWS = 100
_CREDIBILITY_ROUNDS = 10


def overdispersion(score: Array, curvature: Array, shared: float = 0.0) -> float:
    """Return how many times its stated variance a count has, or 1 if chance explains the excess.

    `shared` is the variance of log effects that are known to be missing from the fit.
    """
    variance = curvature + shared * curvature**2
    excess, noise = (
        score @ score - variance.sum(),
        np.sqrt(np.sum(np.abs(variance) + 2 * variance**2)),
    )
    return float(1 + excess / curvature.sum()) if excess > _EVIDENCE * noise else 1.0


def robust_variances(estimate: Estimate, rows: Rows, restore: Array, support: Array) -> Array:
    """Return the variances of `restore` @ coefficients, each resting on `support` rows with claims.

    They are the model's own unless the data contradicts them or has groups, and never below them.
    """
    stated = np.sum(restore @ estimate.covariance()[:-1, :-1] * restore, axis=1)
    score, curvature, *_ = estimate.likelihood.information(estimate.eta, estimate.shape)
    lost = len(score) / max(len(score) - estimate.design.free.sum(), 1)
    if rows.is_frequency:
        ratio = overdispersion(score * np.sqrt(lost), curvature)
    else:
        ratio = _averaging_shortfall(score**2 / curvature, rows.count) if rows.is_severity else 1.0
    # A cost seldom has the variance that its power says, so it always gets the sandwich.
    if ratio == 1 and rows.group is None and rows.part != "cost":
        return stated
    robust = lost * np.diag(estimate.robust_covariance(rows.group, restore))
    # A few huge residuals leave the sandwich resting on them alone.
    support = np.minimum(support, 10 * (score @ score) ** 2 / np.sum(score**4))
    return np.maximum(stated, steadied(robust, ratio * stated, support))


def steadied(sandwich: Array, usual: Array, support: Array) -> Array:
    """Lift a sandwich estimate towards the usual variance, where it rests on few claims."""
    trust = support**2 / (support**2 + _PRIOR_ROWS**2)
    return np.maximum(sandwich, trust * sandwich + (1 - trust) * usual)


def _averaging_shortfall(squares: Array, count: Array) -> float:
    """Return how much more averages of N claims vary than φ/N says, or 1 if that is little.

    Large claims leave a test of this without power, so its size alone decides.
    """
    ratio = float(np.average(squares, weights=count) / max(squares.mean(), 1e-300))
    return ratio if ratio > 1.1 else 1.0


def fit_credibility(
    estimate: Estimate, rows: Rows, factors: list[int]
) -> tuple[Estimate, dict[int, Array]]:
    """Fit each factor's levels as normal random effects, in turn with the other coefficients.

    Their variance is the moment estimate from the residuals of the fit without them.
    """
    effects = {j: np.zeros((rows.levels[j], 2)) for j in factors}
    moments: dict[int, tuple[float, float]] = {}
    for _ in range(_CREDIBILITY_ROUNDS):
        for j in factors:
            terms, scale = (
                estimate.likelihood.information(estimate.eta, estimate.shape),
                estimate.scale,
            )
            score, curvature = terms.score / scale, terms.curvature / scale
            if j not in moments:
                moments[j] = level_variance(
                    rows.codes[:, j].astype(np.intp), score, curvature, rows.is_frequency
                )
            (variance, ratio), effect = moments[j], effects[j][:, 0]
            score, curvature = (rows.level_totals(j, v) / ratio for v in (score, curvature))
            precision = np.maximum(curvature, 0) + 1 / variance
            step = np.clip((score - effect / variance) / precision, -1, 1)
            effects[j] = np.column_stack([effect + step, precision**-0.5])
            offset = estimate.offset + step[rows.codes[:, j].astype(np.intp)]
            estimate = maximise(estimate.likelihood, estimate.design, offset, estimate.parameters)
    return estimate, effects


def level_variance(
    level: Array, score: Array, curvature: Array, is_count: bool = True
) -> tuple[float, float]:
    """Return the variance of a factor's true log effects, and the overdispersion within its levels.

    Products of different rows' residuals in one level see the first alone, whatever the second is.
    """
    total, weight = (np.bincount(level, values) for values in (score, curvature))
    weight, squares = np.maximum(weight, 0), np.bincount(level, score**2)
    pairs = weight @ weight - curvature @ curvature
    has_pairs, ratio = pairs > 1e-9 * (weight @ weight), 1.0
    if has_pairs:
        between = np.sum(total**2 - squares)
        ratio = overdispersion(score, curvature, max(between / pairs, 0))
    if has_pairs and (ratio > 1 or not is_count):
        noise = 2 * np.sum(squares**2 - np.bincount(level, score**4))
    else:
        between, pairs = np.sum(total**2 - weight), weight @ weight
        noise = np.sum(2 * weight**2 + weight)
    # Up to two standard errors of this estimate are put down to chance.
    variance = (between - 4 * noise / between) / pairs if between > 0 else 0.0
    return float(np.clip(variance, 1e-10, 4.0)), ratio if is_count else 1.0

"""Borrowing strength: how far a peril's claims follow the model of all claims."""

from dataclasses import replace

import numpy as np
from scipy import stats

from fs_keras._common import Array
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._newton import Design, Estimate, maximise
from fs_keras.models.fitting._rows import Prior, Rows
from fs_keras.portfolio._bands import FeatureBands

# A weight moves from 1 once the claims are this many standard errors from it.
_EVIDENCE, _MOST_WEIGHT, _FEWEST_CLAIMS = 1.5, 1.5, 100
# A peril that follows the prior exactly is still fitted further about this often.
_FALSE_ALARM_RATE = 0.1
_EVIDENCE_ROUNDS, _HIGHEST_PRECISION = 50, 1e10


def with_prior(rows: Rows, prior: Prior, families: Families) -> Rows:
    """Put the prior in the rows' offset, with the weight that their claims give it."""
    families, weight = replace(families, frequency="poisson"), 1.0
    if np.ptp(log := prior.log_mean(rows.codes)) > 1e-9 and rows.count.sum() >= _FEWEST_CLAIMS:
        # The prior has seen these claims, which flatters it as much in all claims as in the peril.
        (slope, variance), (usual, shared) = (
            _slope(some, prior, families) for some in (rows, prior.rows)
        )
        variance = max(variance - shared, variance / 10)  # the two estimates share claims
        credibility = max(1 - _EVIDENCE**2 * variance / max((slope - usual) ** 2, 1e-300), 0)
        weight = float(np.clip(1 + credibility * (slope - usual), 0, _MOST_WEIGHT))
    rows = replace(rows, offset=rows.offset + weight * log)
    level = maximise(families.likelihood(rows), Design.of(len(rows)), rows.known)
    return replace(rows, prior=replace(prior, weight=weight, is_final=not _departs(rows, level)))


def _slope(rows: Rows, prior: Prior, families: Families) -> tuple[float, float]:
    """Regress the claims on the prior's log mean. Return the slope less 1, and its variance."""
    log = prior.log_mean(rows.codes)
    fit = maximise(
        families.likelihood(rows), Design.of(len(rows), log - log.mean()), rows.known + log
    )
    return fit.coefficients[1], max(fit.covariance()[1, 1], fit.robust_covariance()[1, 1])


def _departs(rows: Rows, level: Estimate) -> bool:
    """Test each feature for a difference between its bands, and each number for a slope."""
    score, curvature, *_ = level.likelihood.information(level.eta, 0)
    p_values, usual = [], curvature * _dispersion(level, rows)
    for feature, codes, levels in zip(rows.features, rows.codes.T, rows.levels, strict=True):
        band = FeatureBands.of(feature, codes, rows.weight).place(codes)
        total, squares, variance = (np.bincount(band, v) for v in (score, score**2, usual))
        variance, is_filled = np.maximum(variance, squares), variance > 0
        if is_filled.sum() > 1:
            statistic = np.sum(total[is_filled] ** 2 / variance[is_filled])
            p_values.append(stats.chi2.sf(statistic, is_filled.sum() - 1))
        if is_filled.sum() > 2 and not levels:
            rank = np.arange(len(total)) - variance @ np.arange(len(total)) / variance.sum()
            p_values.append(stats.chi2.sf((rank @ total) ** 2 / (rank**2 @ variance), 1))
    return min(p_values, default=1) * len(p_values) < _FALSE_ALARM_RATE * bool(p_values)


def shrunk_design(level: Estimate, rows: Rows, owners: list[str]) -> Design:
    """Give each feature's coefficients a normal prior around 0, with the likeliest variance.

    This is MacKay's evidence procedure on the likelihood's quadratic form at the `level`. A feature
    whose claims differ by no more than noise gets a variance of 0.
    """
    design, noise = level.design, _dispersion(level, rows)
    score, curvature, *_ = level.likelihood.information(level.eta, level.shape)
    gradient, information = design.transpose_times(score) / noise, design.gram(curvature) / noise
    feature = np.unique(owners[1:], return_inverse=True)[1]
    precision = np.full(
        feature.max(initial=-1) + 1, _HIGHEST_PRECISION if rows.is_settled else 25.0
    )
    for _ in range(0 if rows.is_settled else _EVIDENCE_ROUNDS):
        covariance = np.linalg.inv(information + np.diag(np.append(1e-9, precision[feature])))
        determined = np.bincount(feature, 1 - precision[feature] * np.diag(covariance)[1:])
        squares = np.bincount(feature, (covariance @ gradient)[1:] ** 2)
        precision = np.clip(determined / np.maximum(squares, 1e-300), 1, _HIGHEST_PRECISION)
        precision[determined < 1e-3] = _HIGHEST_PRECISION
    free = np.append(True, precision[feature] < _HIGHEST_PRECISION)
    return replace(design, free=free, precision=noise * np.append(0, precision[feature]) * free)


def _dispersion(level: Estimate, rows: Rows) -> float:
    score, curvature, *_ = level.likelihood.information(level.eta, level.shape)
    squares: Array = score @ score
    return max(float(squares / curvature.sum()), 1.0 if rows.is_frequency else 1e-9)

"""Fitting a part's level and distribution around its predictor."""

from dataclasses import dataclass, replace

import numpy as np

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.distributions import Poisson
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import COST_POWER
from fs_keras.models.fitting._likelihoods import (
    Likelihood,
    SeverityLikelihood,
    TweedieLikelihood,
    count_likelihood,
)
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fitting._tweedie_fit import fit_tweedie
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._part import Kind, Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction


@record
@dataclass(frozen=True)
class Flat:
    """The predictor of the constant model."""

    def log_mean(self, codes: Array) -> Array:
        return np.zeros(len(codes))

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        return g.zeros(codes)

    def value_function(self, example: Array) -> ValueFunction:
        return ValueFunction(
            lambda codes: np.zeros((*codes.shape, 1), "float32"), lambda sums: sums[:, 0]
        )

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array:
        return np.zeros(codes.shape)


@dataclass(frozen=True)
class Families:
    """The distributions that a fit assumes."""

    frequency: str
    severity: str
    dependent: bool
    trials: int
    power: float = COST_POWER

    def likelihood(self, rows: Rows) -> Likelihood:
        if rows.is_frequency:
            return count_likelihood(self.frequency, rows.target, self.trials)
        if not rows.is_severity:
            return TweedieLikelihood(rows.target, rows.exposure ** (self.power - 1), self.power)
        power = SEVERITY_FAMILIES[self.severity].power
        return SeverityLikelihood(rows.positive_target, rows.count, power)

    def has_gamma(self, rows: Rows) -> bool:
        """Only policies with different counts can tell γ from the level."""
        return self.dependent and rows.is_severity and bool(np.ptp(rows.count) > 0)

    def constant(self, rows: Rows) -> Part:
        """Fit the constant model, which training starts from."""
        return self.complete(rows, Flat())

    def scores(self, rows: Rows, part: Part) -> tuple[Array, Array]:
        """Return each row's gradient and curvature in its log mean. Counts are taken as Poisson."""
        eta = part.log_mean(rows.codes) + rows.known
        if rows.is_frequency:
            mean = part.counts.mean(np.exp(eta))
            return rows.target - mean, mean
        score, curvature, *_ = self.likelihood(rows).information(eta + part.gamma * rows.count, 0)
        dispersion = part.sizes.dispersion if rows.is_severity else 1.0  # as in a network's loss
        return score / dispersion, curvature / dispersion

    def complete(
        self,
        rows: Rows,
        predictor: Kind,
        *,
        output: Array | None = None,
        level: float | None = None,
        pearson_parameters: int | None = None,
    ) -> Part[Kind]:
        """Estimate the level, π or r, γ and φ by maximum likelihood, given the predictor.

        Early stopping leaves these few numbers short of their optimum, and trees have none.

        Args:
            rows: All training rows, those used for validation included.
            predictor: The fitted predictor.
            output: Its output on the rows, where that is not what it would predict for them now.
            level: The shift of a predictor that was not fitted to the mean, and must not be moved.
            pearson_parameters: Estimate φ from Pearson residuals, after this many parameters.
        """
        if rows.held is not None:
            rows, output = rows.without_held(), None if output is None else output[rows.training]
        part = Part(predictor, Poisson(), 0.0, level_shares(rows))  # the family is still to come
        output = part.log_mean(rows.codes) if output is None else output
        if output.ndim == 2:
            column = np.minimum(rows.count, output.shape[1]).astype(int) - 1
            output = output[np.arange(len(rows)), column]
        if not np.isfinite(output).all():
            raise RuntimeError(f"The {rows.part} fit diverged: its predictions are not finite.")

        likelihood = self.likelihood(rows)

        counts = [rows.count] if self.has_gamma(rows) else []
        estimate = maximise(likelihood, Design.of(len(rows), *counts), output + rows.known)
        part = replace(part, shift=float(estimate.coefficients[0]) if level is None else level)
        if not isinstance(likelihood, SeverityLikelihood):
            return replace(part, family=likelihood.family(estimate.shape))  # type: ignore
        if not rows.is_severity:
            return replace(part, family=fit_tweedie(rows, estimate.eta, self.power))

        family = SEVERITY_FAMILIES[self.severity]
        dispersion = _dispersion(rows, estimate.eta, family.power, pearson_parameters)
        gamma = float(estimate.coefficients[1]) if counts else 0.0
        return replace(part, family=family(dispersion), gamma=gamma)

    def with_controlled_gamma(self, claims: Rows, severity: Part, rate: Array) -> Part:
        """Estimate γ and its standard error from the part of the count that nothing predicts.

        An early-stopped model leaves some severity unexplained. Where that goes with the claim
        rate, a plain estimate of γ would absorb it, so the rate and the fitted severity are
        controlled for.
        """
        if not self.has_gamma(claims):
            return replace(severity, gamma_standard_error=np.inf)
        likelihood, output = self.likelihood(claims), severity.log_mean(claims.codes)
        # E[N | N > 0] for a Poisson count, zero-inflated or not.
        expected_count = -rate / np.expm1(-rate)
        controls = [v - v.mean() for v in (expected_count, output) if np.ptp(v) > 1e-9]
        offset = output + claims.offset
        estimate = maximise(likelihood, Design.of(len(claims), claims.count, *controls), offset)
        gamma, variance = float(estimate.coefficients[1]), estimate.covariance()[1, 1]
        if claims.group is not None:
            variance = max(variance, estimate.robust_covariance(claims.group)[1, 1])
        level = maximise(likelihood, Design.of(len(claims)), offset + gamma * claims.count)
        shift, error = severity.shift + float(level.coefficients[0]), float(np.sqrt(variance))
        return replace(severity, shift=shift, gamma=gamma, gamma_standard_error=error)


def _dispersion(claims: Rows, eta: Array, power: int, pearson_parameters: int | None) -> float:
    """Return φ of one claim that costs money, given the log mean of all reported claims."""
    if claims.target.any() and not claims.target.all():
        claims, eta = claims.take(claims.target > 0), eta[claims.target > 0]
    count, nil, paid = claims.count, claims.nil_share, claims.paid_count
    likelihood = SeverityLikelihood(claims.positive_target * count / paid, paid, power)
    eta, parameters = eta - np.log1p(-nil), pearson_parameters
    total = likelihood.dispersion(eta) if parameters is None else likelihood.scale(eta, parameters)
    # Part of that spread is only the unknown number of nil claims among a policy's several.
    unknown = np.mean((nil + count * (1 - nil) - paid) * np.exp((2 - power) * eta))
    return max(total - float(unknown), total / 10)


def level_shares(rows: Rows) -> list[Array | None]:
    """Return what `Part.shares` holds."""
    return [
        rows.level_totals(column, rows.weight) / rows.weight.sum() if levels else None
        for column, levels in enumerate(rows.levels)
    ]

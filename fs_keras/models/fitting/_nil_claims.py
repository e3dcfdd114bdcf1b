"""The chance that a claim closes at nil.

Severity is the mean of all reported claims, so prices need no such chance. The spread of the cost
does: where half of the claims cost nothing, the others cost twice the mean.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fs_keras._common import Array
from fs_keras.distributions import Binomial
from fs_keras.models.fitting._likelihoods import Derivatives, Likelihood
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._overdispersion import fit_credibility
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._bands import FeatureBands, band_of
from fs_keras.portfolio._schema import Factor, Feature


@record
@dataclass(frozen=True, eq=False)
class NilOdds:
    """Effects on the log odds of a nil claim, by each feature's levels or bands."""

    overall_share: float
    edges: list[Array | None]
    effects: list[Array]

    def log_mean(self, codes: Array) -> Array:
        terms = zip(codes.T, self.edges, self.effects, strict=False)
        return sum((effect[band_of(x, edges)] for x, edges, effect in terms), np.zeros(len(codes)))

    def verify(self, features: list[Feature]) -> None:
        sizes = [_size(f, edges) for f, edges in zip(features, self.edges, strict=False)]
        require(sizes == list(map(len, self.effects)), "its nil claims do not match its features")


def nil_share_of(part: Part | None, codes: Array) -> Array:
    """Return each policy's chance that a claim closes at nil."""
    return np.minimum(special.expit(-np.inf if part is None else part.log_mean(codes)), 0.999)


def fit_nil_share(claims: Rows, singles: tuple[Array, Array] | None) -> Part[NilOdds] | None:
    """Fit a logistic model in which every feature's levels or bands get credibility estimates."""
    rows, is_nil = claims, claims.target == 0
    if singles is not None:
        rows = replace(claims.take(singles[0]), count=np.ones(len(singles[0])))
        is_nil = singles[1] == 0
    if not is_nil.any():
        return None
    edges = [
        None if isinstance(feature, Factor) else FeatureBands.of(feature, x, rows.count).points
        for feature, x in zip(rows.features, rows.codes.T, strict=True)
    ]
    banded = replace(rows, features=[], codes=np.empty(rows.codes.shape, order="F"))
    for j, feature in enumerate(rows.features):
        banded.features.append(Factor(feature.name, [""] * _size(feature, edges[j])))
        banded.codes[:, j] = band_of(rows.codes[:, j], edges[j])
    level = maximise(_AllNil(is_nil, rows.count), Design.of(len(rows)), np.zeros(len(rows)))
    estimate, effects = fit_credibility(level, banded, list(range(len(edges))))
    overall = float(special.expit(level.coefficients[0]))
    odds = NilOdds(overall, edges, [effect[:, 0].copy() for effect in effects.values()])
    return Part(odds, Binomial(1), float(estimate.coefficients[0]), [None] * len(edges))


def _size(feature: Feature, edges: Array | None) -> int:
    return len(feature.levels) + 1 if isinstance(feature, Factor) else np.asarray(edges).size + 2


@dataclass(frozen=True, eq=False)
class _AllNil(Likelihood):
    """All of a row's n claims are nil with chance qⁿ, where logit q = η."""

    count: Array

    def level(self, offset: Array) -> float:
        return float(special.logit(self.target.mean()))

    def value(self, eta: Array, shape: float) -> float:
        log_chance = self.count * special.log_expit(eta)
        return np.sum(np.where(self.target, log_chance, np.log(-np.expm1(log_chance))))

    def derivatives(self, eta: Array, shape: float) -> Derivatives:
        log_chance, slope = self.count * special.log_expit(eta), self.count * special.expit(-eta)
        chance, weight = np.exp(log_chance), slope / -np.expm1(log_chance)
        return Derivatives((self.target - chance) * weight, chance * slope * weight)

"""The chance that a claim closes at nil.

Severity is the mean of all reported claims, so prices need no such chance. The spread of the cost
does: where half of the claims cost nothing, the others cost twice the mean.
"""

from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
from scipy import special

from fs_keras._common import Array
from fs_keras.models.fitting._likelihoods import Derivatives, Likelihood
from fs_keras.models.fitting._newton import Design, Estimate, maximise
from fs_keras.models.fitting._overdispersion import fit_credibility, level_variance
from fs_keras.models.fitting._training_data import TrainingData
from fs_keras.models.pricing._registry import record
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._bands import FeatureBands, band_of
from fs_keras.portfolio._schema import Factor, Feature

_MOST_PAIRS, _MOST_PAIR_CELLS = 4, 500


@record
@dataclass(frozen=True, eq=False)
class NilShare:
    """A logistic model of the chance that a claim closes at nil.

    Attributes:
        overall: That chance among all training claims.
        edges: Each column's bands, or None for a factor.
        terms, effects: One or two columns, and their table of effects on the log odds.
    """

    overall: float
    intercept: float
    edges: list[Array | None] = field(default_factory=list)
    terms: list[list[int]] = field(default_factory=list)
    effects: list[Array] = field(default_factory=list)

    def predict(self, codes: Array) -> Array:
        """Return the chance, given the codes of the fitted features and the fixed columns."""
        log_odds = np.full(len(codes), self.intercept)
        for term, effect in zip(self.terms, self.effects, strict=True):
            log_odds += effect[tuple(band_of(codes[:, j], self.edges[j]) for j in term)]
        return np.minimum(special.expit(log_odds), 0.999)

    def with_levels(self, column: int, count: int) -> "NilShare":
        """Give a factor more levels, with the effect of an unseen one."""
        effects = [
            np.pad(effect, [(0, count * (j == column)) for j in term], "edge")
            for term, effect in zip(self.terms, self.effects, strict=True)
        ]
        return replace(self, effects=effects)

    def verify(self, features: list[Feature]) -> None:
        shapes = [tuple(_size(features[j], self.edges[j]) for j in term) for term in self.terms]
        require(shapes == list(map(np.shape, self.effects)), "its nil share has other features")


def fit_nil_share(data: TrainingData) -> NilShare | None:
    """Give credibility estimates to every column's levels or bands, and to the strongest pairs'."""
    rows, is_nil = data.rows["severity"], data.rows["severity"].target == 0
    if data.singles is not None:
        rows = replace(rows.take(data.singles[0]), count=np.ones(len(data.singles[0])))
        is_nil = data.singles[1] == 0
    if not is_nil.any():
        return None
    features, codes = data.inputs(rows.policy)
    edges = [
        None if isinstance(feature, Factor) else FeatureBands.of(feature, x, rows.count).points
        for feature, x in zip(features, codes.T, strict=True)
    ]
    sizes = np.array(list(map(_size, features, edges)), int)
    bands = np.array(list(map(band_of, codes.T, edges)))

    def cell(term: list[int]) -> Array:
        return np.ravel_multi_index(tuple(bands[term]), sizes[term], mode="wrap")

    def add(estimate: Estimate, terms: list[list[int]]) -> tuple[Estimate, list[Array]]:
        factors: list[Feature] = [Factor("", [""] * sizes[term].prod()) for term in terms]
        by_cell = replace(rows, features=factors, codes=np.transpose(list(map(cell, terms))))
        estimate, effects = fit_credibility(estimate, by_cell, list(range(len(terms))))
        return estimate, [effects[k][:, 0].reshape(sizes[term]) for k, term in enumerate(terms)]

    level = maximise(_AllNil(is_nil, rows.count), Design.of(len(rows)), np.zeros(len(rows)))
    estimate, effects = add(level, terms := [[j] for j in range(len(features))])
    score, curvature, *_ = estimate.likelihood.derivatives(estimate.eta, 0)
    pairs = [[*pair] for pair in combinations(range(len(features)), 2)]
    pairs = [pair for pair in pairs if sizes[pair].prod() <= _MOST_PAIR_CELLS]
    pairs.sort(key=lambda pair: -level_variance(cell(pair), score, curvature, False)[0])
    estimate, interactions = add(estimate, pairs := pairs[:_MOST_PAIRS])
    overall, intercept = (
        float(special.expit(level.coefficients[0])),
        float(estimate.coefficients[0]),
    )
    return NilShare(overall, intercept, edges, terms + pairs, effects + interactions)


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

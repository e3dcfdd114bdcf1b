"""Fitting a log-linear predictor to encoded features."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import in_order, keeping_order
from fs_keras.models.fitting._newton import maximise
from fs_keras.models.fitting._overdispersion import fit_credibility, robust_variances
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._design import Layout, Slope
from fs_keras.models.pricing._graphs import Graph, Tensor
from fs_keras.models.pricing._part import Part
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import ValueFunction
from fs_keras.models.saving._verification import require
from fs_keras.portfolio._schema import Factor, Feature, level_counts

MOST_UNSHRUNK_LEVELS = 50


@record
@dataclass(frozen=True, eq=False)
class Linear:
    """A sum of one effect for each feature.

    Attributes:
        effects: A factor's coefficient for each level. For a numeric feature, its slope and the
            effect of a missing value.
        terms: The coefficient table, in which the intercept still lacks the part's shift.
        origins: Where each slope starts, so that a number far from zero cannot overflow.
    """

    is_factor: list[bool]
    effects: list[Array]
    terms: pd.DataFrame
    origins: Array | None = None

    def origin(self, column: int) -> float:
        return 0.0 if self.origins is None else float(self.origins[column])

    def contributions(self, codes: Array) -> Array:
        terms = np.empty(codes.shape, order="F")
        for j, (values, effect) in enumerate(zip(codes.T, self.effects, strict=True)):
            if self.is_factor[j]:
                terms[:, j] = effect[values.astype(np.intp)]
            else:
                line = effect[0] * (values - self.origin(j))
                terms[:, j] = np.where(np.isnan(values), effect[1], line)
        return terms

    def log_mean(self, codes: Array) -> Array:
        return self.contributions(codes).sum(axis=1)

    def plus(self, other: "Linear", weight: float) -> "Linear":
        """Add a multiple of another fit. They share claims, so the sum has no standard errors."""
        effects = [a + weight * b for a, b in zip(self.effects, other.effects, strict=True)]
        both = pd.concat([weight * other.terms, self.terms])
        terms = both.groupby(level=0, sort=False).sum() * [1, np.nan, np.nan]
        return replace(self, effects=effects, terms=terms)

    def verify(self, features: list[Feature]) -> None:
        sizes = level_counts(features)
        require(
            [effect.shape for effect in self.effects] == [(size or 2,) for size in sizes]
            and self.is_factor == [size > 0 for size in sizes],
            "its coefficients do not match its features",
        )

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        total = g.zeros(codes)
        for j, effect in enumerate(self.effects):
            if self.is_factor[j]:
                total += g.take(effect, codes[:, j])
            else:
                x = codes[:, j : j + 1] - self.origin(j)
                total += g.dense(g.join([g.filled(x, 0), g.is_missing(x)]), effect[:, None])
        return total

    def value_function(self, example: Array) -> ValueFunction:
        return ValueFunction(
            lambda codes: self.contributions(codes)[:, :, None], lambda sums: sums[:, 0]
        )

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array:
        return self.contributions(codes) - self.contributions(background).mean(axis=0)


def fit_linear(
    rows: Rows,
    families: Families,
    penalty: float = 0.0,
    max_levels: int = MOST_UNSHRUNK_LEVELS,
    signs: Mapping[int, int] | None = None,
    is_reported: bool = False,
) -> Part[Linear]:
    """Fit a GLM. Factors with more than `max_levels` levels get credibility estimates.

    Clustering the standard errors takes time, and so is done only if the fit `is_reported`.
    """
    rows, signs = rows if is_reported else replace(rows, group=None), signs or {}
    large_factors = [j for j, n in enumerate(rows.levels) if n > max_levels and j not in signs]
    factors = [j for j, size in enumerate(rows.levels) if size and j not in large_factors]
    layout = Layout.of(rows, factors, families.has_gamma(rows))
    likelihood, columns = families.likelihood(rows), layout.columns
    design = (
        layout.identified(penalty) if rows.prior is None else layout.shrunk(likelihood, penalty)
    )
    design = replace(design, constraints=layout.constraints(signs))

    estimate = maximise(likelihood, design, rows.known)
    estimate, credible = fit_credibility(estimate, rows, large_factors)
    level_effects = {j: effect[:, [0, 1, 1]] for j, effect in credible.items()}

    # Undo the standardising, for the coefficients and for their covariance.
    restore = np.eye(len(design.free))
    for position, column in enumerate(columns, start=1):
        restore[[0, position], position] = -column.centre / column.scale, 1 / column.scale
    coefficients = restore @ estimate.coefficients
    stated = np.sqrt(np.diag(restore @ estimate.covariance()[:-1, :-1] @ restore.T))
    errors = np.sqrt(robust_variances(estimate, rows, restore, layout.support))
    terms = np.column_stack([coefficients, *np.where(design.free, [errors, stated], np.nan)])
    start = 1 + len(columns)
    for j in factors:
        level_effects[j], start = terms[start : start + rows.levels[j]], start + rows.levels[j]

    for j, sign in signs.items():
        # The solver keeps the order only to rounding. A level without data follows its neighbour.
        if j in level_effects:
            ranked, effects = layout.ranked_levels(j), level_effects[j][:, 0]
            has_data = rows.level_totals(j, rows.weight)[ranked] > 0
            filled = pd.Series(effects[ranked]).where(has_data).ffill().bfill().fillna(0)
            effects[ranked] = in_order(filled.to_numpy(), sign)
        else:
            slope = layout.terms.index(rows.features[j].name, 1)
            terms[slope, 0] = sign * max(sign * terms[slope, 0], 0)
    linear = _predictor(rows, columns, terms, level_effects)
    gamma_error = (float(errors[len(columns)]) or np.inf) if families.has_gamma(rows) else None
    part = keeping_order(families.complete(rows, linear), signs)
    return replace(part, gamma_standard_error=gamma_error)


def _predictor(
    rows: Rows, columns: list[Slope], terms: Array, level_effects: dict[int, Array]
) -> Linear:
    """Collect each feature's coefficients and errors from the layout of the design."""
    by_feature: dict[int | None, list[tuple[str, Array]]] = {}
    for column, term in zip(columns, terms[1:], strict=False):
        by_feature.setdefault(column.feature, []).append((column.name, term))
    table, effects = [("intercept", terms[0] * [0, 1, 1])], []
    origins = np.array([getattr(feature, "median", 0.0) for feature in rows.features])
    for j, feature in enumerate(rows.features):
        if isinstance(feature, Factor):
            seen = rows.level_totals(j, rows.weight) > 0
            names = [f"{feature.name}[{level}]" for level in feature.levels]
            table += [(names[level], level_effects[j][level]) for level in np.flatnonzero(seen)]
            effects.append(level_effects[j][:, 0].copy())
        else:
            slope, *if_missing = (term[0] for _, term in by_feature[j])
            table += by_feature[j]
            effects.append(np.array([slope, sum(if_missing)]))
            table[0][1][0] -= slope * origins[j]
    labels, values = zip(*table, *by_feature.get(None, []), strict=True)
    headings = ["coefficient", "standard_error", "model_standard_error"]
    frame = pd.DataFrame(values, pd.Index(labels, name="term"), headings)
    return Linear([levels > 0 for levels in rows.levels], effects, frame, origins)

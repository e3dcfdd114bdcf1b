"""Fitting a log-linear predictor to encoded features."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._threads import one_blas_thread
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import in_order, keeping_order
from fs_keras.models.fitting._newton import maximise
from fs_keras.models.fitting._overdispersion import fit_credibility, robust_variances
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._design import Layout, Slope
from fs_keras.models.linear._linear import Linear
from fs_keras.models.linear._smoothness import Smoothed
from fs_keras.models.linear._sparse_rows import SparseRows
from fs_keras.models.linear._splines import Splines
from fs_keras.models.linear._surface import Surface
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._schema import Factor, Feature

MOST_UNSHRUNK_LEVELS = 50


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
    rows = rows if is_reported else replace(rows, group=None)
    return fit_with_splines(rows, families, penalty, max_levels, signs or {}, Splines())[0]


def fit_with_splines(
    rows: Rows,
    families: Families,
    penalty: float,
    max_levels: int,
    signs: Mapping[int, int],
    splines: Splines,
) -> tuple[Part[Linear], Smoothed | None]:
    """Return the GLM, and its smoothed fit if it has one."""
    large_factors = credibility_factors(rows, max_levels, signs)
    splines, fit = Splines() if rows.is_settled else splines, None
    smoothed = [j for j in splines.columns if j not in large_factors]
    factors = [j for j, n in enumerate(rows.levels) if n and j not in (*large_factors, *smoothed)]
    layout = Layout.of(rows, factors, families.has_gamma(rows), smoothed)
    plain_signs = {j: sign for j, sign in signs.items() if j not in smoothed}
    likelihood, columns = families.likelihood(rows), layout.columns
    design = (
        layout.identified(penalty) if rows.prior is None else layout.shrunk(likelihood, penalty)
    )
    design = replace(design, constraints=layout.constraints(plain_signs))

    if splines:
        design = replace(design, matrix=SparseRows.of(layout.entries, len(design.free)))
        with one_blas_thread():
            fit = replace(splines, columns=smoothed).fit(likelihood, design, rows, signs)
    estimate = fit.estimate if fit else maximise(likelihood, design, rows.known)
    estimate, credible = fit_credibility(estimate, rows, large_factors)
    level_effects = {j: effect[:, [0, 1, 1]] for j, effect in credible.items()}

    # Undo the standardising, for the coefficients and for their covariance.
    restore = np.eye(len(design.free), len(estimate.coefficients))
    for position, column in enumerate(columns, start=1):
        restore[[0, position], position] = -column.centre / column.scale, 1 / column.scale
    coefficients = restore @ estimate.coefficients
    stated = np.sqrt(np.diag(restore @ estimate.covariance()[:-1, :-1] @ restore.T))
    errors = np.sqrt(robust_variances(estimate, rows, restore, layout.support))
    terms = np.column_stack([coefficients, *np.where(design.free, [errors, stated], np.nan)])
    start = 1 + len(columns)
    for j in factors:
        level_effects[j], start = terms[start : start + rows.levels[j]], start + rows.levels[j]

    for j, sign in plain_signs.items():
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
    if fit:
        tables = fit.tables(estimate.coefficients)
        surfaces = [Surface(t.axes, table) for t, table in zip(fit.terms, tables, strict=True)]
        linear = _with_surfaces(linear, surfaces, rows.features)
    gamma_error = (float(errors[len(columns)]) or np.inf) if families.has_gamma(rows) else None
    part = keeping_order(families.complete(rows, linear), signs)
    return replace(part, gamma_standard_error=gamma_error), fit


def credibility_factors(rows: Rows, max_levels: int, signs: Mapping[int, int]) -> list[int]:
    """Return the positions of the factors that get credibility estimates."""
    return [j for j, n in enumerate(rows.levels) if n > max_levels and j not in signs]


def validation_logs(fit: Smoothed, folds: Folds, factors: list[int]) -> list[Array]:
    """Return each fold's log relativities from a fit to the others, with the same smoothness."""
    logs = []
    for seen, held in folds.splits:
        rows, codes = folds.rows.take(seen), folds.rows.codes[held]
        estimate = fit.refitted(folds.families.likelihood(rows), seen)
        estimate, effects = fit_credibility(estimate, rows, factors)
        log = fit.estimate.design.matrix.take(held) @ estimate.coefficients
        logs.append(sum((effects[j][codes[:, j].astype(np.intp), 0] for j in factors), log))
    return logs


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
        if j not in level_effects and j not in by_feature:  # it has a spline
            effects.append(np.zeros(rows.levels[j] or 2))
        elif isinstance(feature, Factor):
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


def _with_surfaces(linear: Linear, surfaces: list[Surface], features: list[Feature]) -> Linear:
    """Add the splines and interactions. They are shrunk, and so have no standard errors."""
    effects = {k: v for surface in surfaces for k, v in surface.coefficients(features).items()}
    lines = pd.Series(effects, name="coefficient", dtype=float).rename_axis("term").to_frame()
    return replace(linear, terms=pd.concat([linear.terms, lines]), surfaces=surfaces)

"""Each cell's own claims, and tables as frames."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd

from fs_keras.metrics._arrays import squares_by_band
from fs_keras.models.fitting._overdispersion import overdispersion, steadied
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.tariff._cell_sums import CellSums
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL

UNSEEN_LEVEL = "(unseen)"
FIGURES = ["relativity", "low", "high", "exposure", "claims", "actual_over_expected"]
REVISION_FIGURES = ["current", "indicated", "credibility"]


def with_experience(part: Part[Tables], policies: Rows, rows: Rows) -> Part[Tables]:
    """Total the part's `rows`, and all policies' exposure, on each line of its tables."""
    mean = np.exp(part.log_mean(rows.codes) + rows.known + part.gamma * rows.count)
    if rows.is_frequency:
        actual = rows.count
        expected = information = part.counts.mean(mean)
        residual, dispersion = actual - expected, overdispersion(actual - expected, expected)
    elif not rows.is_severity:
        actual = rows.target
        expected = information = mean * actual.sum() / mean.sum()
        residual = actual - expected
        dispersion = residual @ residual / expected.sum()
    else:
        actual, expected, information = rows.target * rows.count, rows.count * mean, rows.count
        expected *= actual.sum() / expected.sum()
        residual = rows.count * (actual / expected - 1)
        dispersion = residual @ residual / rows.count.sum()
    # A missing value has a line of its own even where it shares a band's relativity.
    by_line = Tables([_by_line(table) for table in part.predictor.tables])
    tables, policy_lines = [], None if rows is policies else by_line.cells(policies.codes)
    for table, line in zip(part.predictor.tables, by_line.cells(rows.codes), strict=True):
        rows_of_lines = np.ix_(*(banding.lines for banding in table.bandings))
        cell = np.ravel_multi_index(rows_of_lines, table.relativities.shape)
        sums = CellSums(line, cell.size)
        claims, paid, due, weight = map(sums.total, (rows.claims, actual, expected, information))
        exposure = sums if policy_lines is None else CellSums(next(policy_lines), cell.size)
        weight = np.bincount(cell.ravel(), weight)
        variance = dispersion * weight
        if rows.group is not None:
            squares = squares_by_band(residual, cell.take(line), len(weight), rows.group)
            usual = weight * squares.sum() / weight.sum()
            support = np.bincount(cell.ravel(), claims)
            variance = np.maximum(variance, steadied(squares, usual, support))
        with np.errstate(invalid="ignore"):
            error = np.where(due > 0, (np.sqrt(variance) / weight)[cell.ravel()], np.nan)
            figures = [exposure.total(policies.exposure), claims, paid / due, error]
        tables.append(replace(table, experience=np.reshape(figures, (4, *cell.shape))))
    return replace(part, predictor=replace(part.predictor, tables=tables))


def _by_line(table: RatingTable) -> RatingTable:
    """Return a table in which every line is a cell."""
    bandings = [
        banding if banding.edges is None else replace(banding, rows=np.arange(len(banding.rows)))
        for banding in table.bandings
    ]
    return RatingTable(bandings, np.zeros(0))


def table_name(table: RatingTable, features: list[Feature]) -> str:
    """Return the feature's name, or those of a pair joined by ×."""
    return " × ".join(features[banding.column].name for banding in table.bandings)


def shown_rows(banding: Banding, feature: Feature) -> list[tuple[str, int]]:
    """Return each line's label and row."""
    if isinstance(feature, Factor):
        groups = pd.Series([*feature.levels, UNSEEN_LEVEL]).groupby(banding.rows).agg(", ".join)
        if MISSING_LEVEL not in feature.levels:
            groups.iloc[-1] += f", {MISSING_LEVEL}"
        return [(label, row) for row, label in groups.items()]
    edges = () if banding.edges is None else banding.edges
    ends = ["-inf", *(np.format_float_positional(edge, trim="-") for edge in edges), "inf"]
    labels = [f"[{low}, {high})" for low, high in pairwise(ends)]
    return list(zip([*labels, MISSING_LEVEL], banding.rows.tolist(), strict=True))


def as_frame(table: RatingTable, features: list[Feature]) -> pd.DataFrame:
    """Return the table's lines, with their experience."""
    used = [features[banding.column] for banding in table.bandings]
    lines = [shown_rows(banding, f) for banding, f in zip(table.bandings, used, strict=True)]
    cells = list(product(*([row for _, row in axis] for axis in lines)))
    at, experience = tuple(np.transpose(cells)), np.full((4, len(cells)), np.nan)
    if table.experience is not None and table.experience[0].size == len(cells):
        experience = table.experience.reshape(4, -1)
    elif table.experience is not None:  # by cell, so a line that repeats one has none of its own
        experience = table.experience[:, *at]
        experience[:, pd.Series(cells).duplicated()] = [[0], [0], [np.nan], [np.nan]]
    relativity, margin = table.relativities[at], np.exp(1.96 * np.minimum(experience[3], 100))
    labels = [[label for label, _ in axis] for axis in lines]
    index = pd.MultiIndex.from_product(labels, names=[feature.name for feature in used])
    figures = np.vstack([relativity, relativity / margin, relativity * margin, experience[:3]])
    frame = pd.DataFrame(figures.T, index if len(used) == 2 else index.get_level_values(0), FIGURES)
    if table.current is None or table.indicated is None:
        return frame
    current, indicated = table.current[at], table.indicated[at]
    with np.errstate(all="ignore"):
        share = np.where(relativity == current, 0, (relativity - current) / (indicated - current))
    for place, column in enumerate((current, indicated, np.clip(share, 0, 1))):
        frame.insert(1 + place, REVISION_FIGURES[place], column)
    return frame

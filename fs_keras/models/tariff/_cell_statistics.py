"""Each cell's own claims, and tables as frames."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from fs_keras.models.fitting._overdispersion import overdispersion
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._part import Part
from fs_keras.models.tariff._cell_sums import CellSums
from fs_keras.models.tariff._rating_tables import Banding, RatingTable, Tables
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL

UNSEEN_LEVEL = "(unseen)"
FIGURES = ["relativity", "low", "high", "exposure", "claims", "actual_over_expected"]


def with_experience(part: Part[Tables], policies: Rows, rows: Rows) -> Part[Tables]:
    """Total the part's `rows`, and all policies' exposure, in each cell."""
    mean = np.exp(part.log_mean(rows.codes))
    if rows.is_frequency:
        actual, expected = rows.target, part.counts.mean(mean * rows.volume)
        claims, information = actual, expected / overdispersion(actual - expected, expected)
    else:
        actual, expected = (
            rows.target * rows.volume,
            rows.volume * mean * np.exp(part.gamma * rows.volume),
        )
        expected *= actual.sum() / expected.sum()
        residual = rows.volume * (actual / expected - 1)
        claims = rows.volume
        information = claims * claims.sum() / max(residual @ residual, 1e-300)

    tables, own = [], part.predictor
    policy_cells = None if rows is policies else own.cells(policies.codes)
    for table, cell in zip(own.tables, own.cells(rows.codes), strict=True):
        size = table.relativities.size
        cells = CellSums(cell, size)
        totals = [cells.total(v) for v in (claims, actual, expected, information)]
        of_policies = cells if policy_cells is None else CellSums(next(policy_cells), size)
        exposure = of_policies.total(policies.volume)
        known = np.where(totals[2] > 0, 1, np.nan)
        figures = [
            exposure,
            totals[0],
            totals[1] / (totals[2] * known),
            (totals[3] * known) ** -0.5,
        ]
        tables.append(
            replace(table, experience=np.reshape(figures, (4, *table.relativities.shape)))
        )
    return replace(part, predictor=replace(own, tables=tables))


def table_name(table: RatingTable, features: list[Feature]) -> str:
    """Return the feature's name, or those of a pair joined by ×."""
    return " × ".join(features[banding.column].name for banding in table.bandings)


def shown_rows(banding: Banding, feature: Feature) -> list[tuple[str, int]]:
    """Return each line's label and row. A gap has a line even where it shares a band's row."""
    if isinstance(feature, Factor):
        groups = pd.Series([*feature.levels, UNSEEN_LEVEL]).groupby(banding.rows).agg(", ".join)
        if MISSING_LEVEL not in feature.levels:
            groups.iloc[-1] += f", {MISSING_LEVEL}"
        return [(label, row) for row, label in groups.items()]
    edges = [
        np.format_float_positional(e, trim="-")
        for e in (() if banding.edges is None else banding.edges)
    ]
    labels = [
        f"[{low}, {high})" for low, high in zip(["-inf", *edges], [*edges, "inf"], strict=True)
    ]
    return list(zip([*labels, MISSING_LEVEL], banding.rows.tolist(), strict=True))


def as_frame(table: RatingTable, features: list[Feature]) -> pd.DataFrame:
    """Return a line for each cell. One that repeats another's row has no experience of its own."""
    own = [features[banding.column] for banding in table.bandings]
    lines = [shown_rows(banding, f) for banding, f in zip(table.bandings, own, strict=True)]
    cells = list(product(*([row for _, row in axis] for axis in lines)))
    at = tuple(np.transpose(cells))
    experience = np.full((4, len(cells)), np.nan)
    if table.experience is not None:
        experience = table.experience[:, *at]
        experience[:, pd.Series(cells).duplicated()] = [[0], [0], [np.nan], [np.nan]]
    relativity, margin = table.relativities[at], np.exp(1.96 * np.minimum(experience[3], 100))
    labels = [[label for label, _ in axis] for axis in lines]
    index = pd.MultiIndex.from_product(labels, names=[feature.name for feature in own])
    figures = np.vstack([relativity, relativity / margin, relativity * margin, experience[:3]])
    return pd.DataFrame(figures.T, index if len(own) == 2 else index.get_level_values(0), FIGURES)

"""What a FusedNet learned about each feature."""

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._values import MISSING_LEVEL

_POLICIES_AVERAGED = 300


def relativity_tables(
    predictor: FusedTables, rows: Rows, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Return each feature's partial dependence on the log scale, as relativities to its average."""
    drawn = rng.choice(len(rows), _POLICIES_AVERAGED, p=rows.weight / rows.weight.sum())
    sample, tables = rows.codes[drawn], []
    terms = predictor.terms(sample)
    for column in range(len(rows.features)):
        labels, values, shares = _values(predictor, rows, column)
        varied = np.repeat(sample[:1], len(values), axis=0)
        varied[:, column] = values
        # Pooled levels share a term, so each distinct term is run once.
        distinct, which = np.unique(predictor.terms(varied)[:, column], axis=0, return_inverse=True)
        others = terms.sum(axis=1) - terms[:, column]
        effect = np.array([predictor.head(others + term).mean() for term in distinct])[which]
        columns = {"relativity": np.exp(effect - shares @ effect), "share": shares}
        tables.append(pd.DataFrame(columns, pd.Index(labels, name=rows.features[column].name)))
    return tables


def kept_knots(predictor: FusedTables) -> dict[int, list[float]]:
    """Return, for each numeric feature in use, its end knots and those where the effect bends."""
    knots = {}
    for axis, table in zip(predictor.axes, predictor.tables, strict=True):
        if axis.kind == "number":
            bends = np.abs(np.diff(table, n=2, axis=0)).max(axis=1) > 1e-5
            knots[axis.column] = axis.points[np.concatenate([[True], bends, [True]])].tolist()
    return knots


def _values(predictor: FusedTables, rows: Rows, column: int) -> tuple[list, Array, Array]:
    """Return the labels and codes to tabulate, and each one's share of the exposure or claims."""
    feature, weights = rows.features[column], rows.weight / rows.weight.sum()
    if isinstance(feature, Factor):
        shares = rows.level_totals(column, weights)
        seen = np.flatnonzero(shares)
        return [feature.levels[level] for level in seen], seen, shares[seen]
    axes = [axis for axis in predictor.axes if (axis.column, axis.kind) == (column, "number")]
    knots = axes[0].points if axes else np.array([feature.median])
    nearest = band_of(rows.codes[:, column], (knots[1:] + knots[:-1]) / 2)
    shares = np.bincount(nearest, weights, len(knots))
    if len(shares) > len(knots):
        return [*knots.tolist(), MISSING_LEVEL], np.append(knots, np.nan), shares
    return knots.tolist(), knots, shares

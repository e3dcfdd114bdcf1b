"""What a FusedNet learned about each feature."""

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.linear._axes import Axis
from fs_keras.models.pricing._borrowed import Borrowed
from fs_keras.models.pricing._map import without_map
from fs_keras.models.pricing._part import Predictor
from fs_keras.models.pricing._value_functions import value_function_of
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL

_POLICIES_AVERAGED = 300


def axes_in(predictor: Predictor) -> list[Axis]:
    predictor = without_map(predictor)
    inner = predictor.predictors if isinstance(predictor, Borrowed) else [predictor]
    return [axis for tables in inner for axis in getattr(tables, "axes", ())]


def relativity_tables(
    predictor: Predictor, rows: Rows, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Return each feature's partial dependence on the log scale, as relativities to its average."""
    drawn = rng.choice(len(rows), _POLICIES_AVERAGED, p=rows.weight / rows.weight.sum())
    sample, tables = rows.codes[drawn], []
    function = value_function_of(predictor, sample)
    terms = function.terms(sample)
    for column in range(len(rows.features)):
        labels, values, shares = _values(axes_in(predictor), rows, column)
        varied = np.repeat(sample[:1], len(values), axis=0)
        varied[:, column] = values
        # Pooled levels share a term, so each distinct term is run once.
        distinct, which = np.unique(function.terms(varied)[:, column], axis=0, return_inverse=True)
        others = terms.sum(axis=1) - terms[:, column]
        effect = np.array([function.head(others + term).mean() for term in distinct])[which]
        columns = {"relativity": np.exp(effect - shares @ effect), "share": shares}
        tables.append(pd.DataFrame(columns, pd.Index(labels, name=rows.features[column].name)))
    return tables


def kept_knots(predictor: FusedTables, features: list[Feature]) -> dict[str, list[float]]:
    """Return, for each numeric feature in use, its end knots and those where the effect bends."""
    knots = {}
    for axis, table in zip(predictor.axes, predictor.tables, strict=True):
        if axis.kind == "number":
            bends = np.abs(np.diff(table, n=2, axis=0)).max(axis=1) > 1e-5
            knots[features[axis.column].name] = axis.points[np.r_[True, bends, True]].tolist()
    return knots


def _values(axes: list[Axis], rows: Rows, column: int) -> tuple[list, Array, Array]:
    """Return the labels and codes to tabulate, and each one's share of the exposure or claims."""
    feature, weights = rows.features[column], rows.weight / rows.weight.sum()
    if isinstance(feature, Factor):
        shares = rows.level_totals(column, weights)
        seen = np.flatnonzero(shares)
        return [feature.levels[level] for level in seen], seen, shares[seen]
    axes = [axis for axis in axes if (axis.column, axis.kind) == (column, "number")]
    knots = axes[0].points if axes else np.array([feature.median])
    nearest = band_of(rows.codes[:, column], (knots[1:] + knots[:-1]) / 2)
    shares = np.bincount(nearest, weights, len(knots))
    if len(shares) > len(knots):
        return [*knots.tolist(), MISSING_LEVEL], np.append(knots, np.nan), shares
    return knots.tolist(), knots, shares

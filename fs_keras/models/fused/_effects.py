"""What a FusedNet learned about each feature."""

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._axes import Axis
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import Factor
from fs_keras.portfolio._values import MISSING_LEVEL

_POLICIES_AVERAGED = 300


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

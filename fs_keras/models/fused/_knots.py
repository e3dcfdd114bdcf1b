"""Placing FusedNet's knots."""

from collections.abc import Mapping

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._axes import Axis, place_axes, quantile_knots

_MOST_KNOTS, _QUANTILES, _FEWEST_CLAIMS_AT_A_KNOT = 96, (13, 64), 2
# A factor's rarest levels share one position, since the bypass's time grows as their cube.
_FEWEST_LEVELS, _MOST_LEVELS, _MOST_LEVELS_IN_ALL = 100, 1000, 1500


def fused_axes(rows: Rows, signs: Mapping[int, int]) -> list[Axis]:
    """Return the network's inputs. A feature that never varies has none."""
    claims = float(rows.claims.sum())
    count = int(np.clip(0.3 * np.sqrt(claims), *_QUANTILES))

    def knots(values: Array, shares: Array) -> Array:
        """Return every common value if those cover the data, and else quantiles."""
        common = np.argsort(-shares, kind="stable")[:_MOST_KNOTS]
        common = common[shares[common] * claims >= _FEWEST_CLAIMS_AT_A_KNOT]
        quantiles = quantile_knots(values, shares, count)
        if len(values) <= count or shares[common].sum() < 0.9:
            return quantiles
        return np.union1d(values[common], quantiles[[0, -1]])

    most = np.arange(_FEWEST_LEVELS, np.clip(claims // 3, _FEWEST_LEVELS, _MOST_LEVELS) + 1)
    fitting = np.minimum.outer(most, rows.levels).sum(axis=1) <= _MOST_LEVELS_IN_ALL
    return place_axes(rows, signs, knots, int(most[fitting].max(initial=most[0])))

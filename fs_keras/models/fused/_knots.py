"""Placing FusedNet's knots."""

from collections.abc import Mapping

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._axes import Axis, place_axes, quantile_knots

K = dict(
    q=13,
    claims=4,
    init=0.05,
    v0=0.1,
    ew=4,
    grid=(0.04, 0.12, 0.36),
    prior=(1, 1, 0.3),
    ev=(-1, 1),
    see=200,
    lo=1e5,
    hi=2e6,
    effort=0.5,
    steps=40,
)
_MOST_KNOTS = 96
# A factor's rarest levels share one position, since the bypass's time grows as their cube.
_MOST_LEVELS, _MOST_LEVELS_IN_ALL = 1000, 1500


def fused_axes(rows: Rows, signs: Mapping[int, int]) -> list[Axis]:
    """Return the network's inputs. A feature that never varies has none."""
    claims = rows.claims.sum()

    def knots(values: Array, shares: Array) -> Array:
        """Return every common value if those cover the data, and else quantiles."""
        common = np.argsort(-shares, kind="stable")[:_MOST_KNOTS]
        common = common[shares[common] * claims >= K["claims"]]
        quantiles = quantile_knots(values, shares, K["q"])
        if len(values) <= K["q"] or shares[common].sum() < 0.9:
            return quantiles
        return np.union1d(values[common], quantiles[[0, -1]])

    most = np.arange(100, _MOST_LEVELS + 1)
    fitting = np.minimum.outer(most, rows.levels).sum(axis=1) <= _MOST_LEVELS_IN_ALL
    return place_axes(rows, signs, knots, int(most[fitting].max(initial=most[0])))

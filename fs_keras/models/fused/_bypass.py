"""FusedNet's linear bypass: a GLM, shrunk feature by feature and tabulated on the network's axes.

The lasso does poorly on many weak, smooth effects, which a GLM finds easily.
"""

from dataclasses import replace

import numpy as np

from fs_keras._common import Array
from fs_keras._warnings import deferred_warnings
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import as_ranks
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._knots import Axis
from fs_keras.models.linear._linear import MOST_UNSHRUNK_LEVELS, fit_linear

_CLAIM_FREE_ROWS_PER_CLAIM, _FEWEST_ROWS = 8, 100_000


def linear_tables(
    rows: Rows, families: Families, axes: list[Axis], rng: np.random.Generator
) -> list[Array]:
    """Return the centred effect on the log mean at each position of each axis.

    An effect with d coefficients and Wald statistic W is multiplied by James and Stein's
    max(0, 1 - d/W), which drops a feature that explains no more than noise would.
    """
    rows = _thinned(rows, rng) if rows.is_frequency and families.frequency == "poisson" else rows
    signs = {axis.column: axis.sign for axis in axes if axis.sign}
    ranked = as_ranks(rows, {axis.column: 1 for axis in axes if axis.kind != "levels"})
    with deferred_warnings():  # validation decides how far this fit is trusted
        glm = fit_linear(ranked, families, signs=signs)
    score, weight = families.scores(ranked, glm)
    precision = weight * weight.sum() / max(score @ score, 1e-300)

    tables = []
    for axis in axes:
        effect, shares = glm.predictor.effects[axis.column], glm.shares[axis.column]
        if shares is not None:
            totals = np.bincount(axis.points, shares * (effect - shares @ effect))
            table = totals / np.maximum(np.bincount(axis.points, shares), 1e-300)
        elif axis.kind == "number":
            table = effect[0] * (axis.points - axis.fill)
        else:
            origin = glm.predictor.origin(axis.column)
            table = np.array([0, effect[1] - effect[0] * (axis.fill - origin)])
        values = np.interp(axis.position(rows.codes), np.arange(axis.size), table)
        centre = np.average(values, weights=weight)
        wald = precision @ (values - centre) ** 2
        freedom = axis.size - 1 if shares is not None else 1
        is_shrunk_already = freedom >= MOST_UNSHRUNK_LEVELS
        kept = 1 if is_shrunk_already else 1 - freedom / max(wald, freedom)
        tables.append((table - centre) * kept)
    return tables


def _thinned(rows: Rows, rng: np.random.Generator) -> Rows:
    """Let a sample of the policies without a claim carry the exposure of them all."""
    is_free = rows.target == 0
    wanted = max(_CLAIM_FREE_ROWS_PER_CLAIM * np.sum(~is_free), _FEWEST_ROWS)
    if wanted >= is_free.sum():
        return rows
    size = np.exp(rows.known)
    chance = np.where(is_free, np.minimum(wanted * size / size[is_free].sum(), 1), 1)
    drawn = np.flatnonzero(rng.random(len(rows)) < chance)
    return replace(rows.take(drawn), exposure=rows.exposure[drawn] / chance[drawn])

"""The banded GLM: given tables, fitted to the claims by maximum likelihood."""

from dataclasses import replace

import numpy as np

from fs_keras._common import Array
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._fit import fit_linear
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._marginal_totals import Columns, Grid
from fs_keras.portfolio._bands import distinct_labels
from fs_keras.portfolio._schema import Factor, Feature
from fs_keras.portfolio._values import MISSING_LEVEL

_MOST_CELLS = 3000


def fit_banded_glm(
    rows: Rows, families: Families, candidates: list[CandidateBands], pairs: list[Columns]
) -> dict[Columns, Grid]:
    """Fit a cell for every candidate band, and for every combination of a pair's candidates."""
    if any(candidates[j].sign for pair in pairs for j in pair):
        raise ValueError("Without a teacher, a monotone feature cannot be in a two-way table.")
    codes = [bands.of_rows(rows.codes) for bands in candidates]
    features: list[Feature] = [_as_factor(rows.features[c.column], c) for c in candidates]
    levels = [_interaction_levels(rows, candidates, codes, pair) for pair in pairs]
    for (a, b), level in zip(pairs, levels, strict=True):
        codes.append(level[codes[a], codes[b]])
        name = f"{features[a].name} × {features[b].name}"
        features.append(Factor(name, list(map(str, range(level.max() + 1)))))
    cells = sum(bands.size for bands in candidates) + sum(table.size for table in levels)
    if cells > _MOST_CELLS:
        raise ValueError(
            f"Without a teacher the tables would have {cells:,} cells, and the limit is "
            f"{_MOST_CELLS:,}. Group the levels with `bands`."
        )
    matrix = np.array(codes, float).reshape(len(codes), len(rows)).T
    signs = {bands.column: bands.sign for bands in candidates if bands.sign}
    banded = replace(rows, features=features, codes=matrix)
    part = fit_linear(banded, families, 0, _MOST_CELLS, signs)

    grids: dict[Columns, Grid] = {}
    effects = part.predictor.effects
    for j in range(len(candidates)):
        effect, shares = effects[j], part.shares[j]
        log = effect if shares is None else np.where(shares > 0, effect, shares @ effect)
        grids[(j,)] = Grid((j,), (np.arange(len(log)),), log)
    for pair, level, effect in zip(pairs, levels, effects[len(candidates) :], strict=True):
        grids[pair] = Grid(pair, tuple(map(np.arange, level.shape)), effect[level])
    return grids


def _as_factor(feature: Feature, candidates: CandidateBands) -> Factor:
    """Name each candidate band by its first slot, so that a warning can point to it."""
    if isinstance(feature, Factor):
        names = feature.levels
    else:
        starts = [-np.inf, *(() if candidates.edges is None else candidates.edges)]
        names = [*(f"from {start}" for start in distinct_labels(starts)), MISSING_LEVEL]
    first = np.unique(candidates.of_slot, return_index=True)[1]
    return Factor(feature.name, [names[slot] for slot in first], ordered=True)


def _interaction_levels(
    rows: Rows, candidates: list[CandidateBands], codes: list[Array], pair: Columns
) -> Array:
    """Number a pair's cells, with 0 for those that its one-way tables already settle."""
    weight = np.zeros([candidates[j].size for j in pair])
    np.add.at(weight, (codes[pair[0]], codes[pair[1]]), rows.weight)
    row, column = np.unravel_index(weight.argmax(), weight.shape)
    is_free = weight > 0
    is_free[row] = is_free[:, column] = False
    return np.cumsum(is_free).reshape(weight.shape) * is_free

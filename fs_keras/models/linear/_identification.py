"""Finding the coefficients that the data cannot identify.

A column is aliased if earlier ones add up to it. The data is separated if some combination of
columns is zero wherever there is a claim, and never positive elsewhere: the likelihood then rises
without end as the other rows' rate goes to zero.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from fs_keras._common import Array
from fs_keras.models.fitting._newton import Design

# A column is dependent if the earlier ones leave less than this share of its sum of squares.
_TOLERANCE = 1e-11
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class Defects:
    """What is wrong with a design.

    Attributes:
        aliased: For each aliased column, the earlier ones that it is made from.
        separated: A mask of the rows whose rate would go to zero.
        directions: The combinations of coefficients that only those rows tell of, as columns.
    """

    aliased: dict[int, list[int]]
    separated: Array
    directions: Array

    def __bool__(self) -> bool:
        return bool(self.aliased) or bool(self.separated.any())


def _dependent(design: Design, rows: Array, free: Array) -> dict[int, Array]:
    """Map each column that depends on earlier ones in these rows to a combination that is zero."""
    gram = design.gram(rows.astype(float))
    factor, found = np.zeros_like(gram), {}
    kept: list[int] = []
    for j in np.flatnonzero(free).tolist():
        lower = factor[: len(kept), : len(kept)]
        shared = gram[kept, j]
        shared = linalg.solve_triangular(lower, shared, lower=True) if kept else shared
        if (left := gram[j, j] - shared @ shared) > _TOLERANCE * max(gram[j, j], 1e-6):
            factor[len(kept), : len(kept) + 1] = *shared, np.sqrt(left)
            kept.append(j)
            continue
        found[j] = np.zeros(len(gram))
        found[j][j], found[j][kept] = 1, -linalg.solve_triangular(lower.T, shared)
    return found


def _separated_rows(design: Design, directions: list[Array]) -> Array:
    """Mark the rows that some mix of the directions lowers while it raises none."""
    columns = []
    for direction in directions:
        values = design.matrix @ direction
        values = np.round(values / np.abs(values).max(), 8)
        columns.append(sparse.csc_array(values[:, None]))
    moves = sparse.hstack(columns, format="csr")
    # Rows that move alike are one constraint.
    signature = moves @ np.random.default_rng(0).random(len(directions))
    _, first, kind = np.unique(signature, return_index=True, return_inverse=True)
    moves, separated = moves[first], np.zeros(len(first), bool)
    while True:
        # One solution may leave out rows that another would lower.
        gain = np.asarray(moves[np.flatnonzero(~separated)].sum(axis=0)).ravel()
        best = optimize.linprog(gain, moves, np.zeros(len(first)), bounds=(-1, 1))
        if best.x is None or not (new := (moves @ best.x < -_NEGLIGIBLE) & ~separated).any():
            return separated[kind]
        separated |= new

"""Estimating a smooth map from the claims.

The map is a Gaussian Markov random field on a grid, with the precision τ(κ²C + G) of Lindgren, Rue
and Lindström (2011). C holds the area around each point, and G the squared slopes. The reach 1/κ
and the stiffness τ maximise Laplace's approximation to the marginal likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize, sparse

from fs_keras._common import Array
from fs_keras.models.fitting._grid import LINES
from fs_keras.models.fitting._relative_claims import RelativeClaims, capped, rough_bands
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.pricing._map import Map, grid_place

# Positions are rounded to this part of the grid's cells.
_PARTS, _ROUNDS = 8, 3
# The map stays flat unless it raises the log of the marginal likelihood by this much.
_EVIDENCE = np.log(100)
_LOG_BOUNDS = [(-1.0, 6.0), (-2.0, 12.0)]  # of κ and τ, on a map whose size is 1


def fit_map(rows: Rows, power: float, start: Map) -> Map:
    """Add to a map what the claims show, allowing for rough effects of the other features."""
    rows = (
        replace(rows, offset=rows.offset + start.log_mean(rows.codes)) if start.log.any() else rows
    )
    claims, others = (
        RelativeClaims.of(capped(rows), power),
        rough_bands(rows, len(rows.features) - 2),
    )
    place, basis = _places(rows.codes, start)
    field, actual = _Field(start), np.bincount(place, claims.actual)
    log, parameters = np.zeros(start.log.size), None
    for _ in range(_ROUNDS):
        claims = claims.times(claims.backfit(others, 1 + (parameters is None)))
        noise = max(claims.dispersion, rows.is_frequency)
        expected = np.bincount(place, claims.expected)
        information = basis.T @ (basis * expected[:, None]) / noise
        score = basis.T @ (actual - expected) / noise + information @ log
        if parameters is None:
            parameters, evidence = field.likeliest(information, score)
            if evidence < _EVIDENCE:
                return start
        log, before = field.posterior(parameters, field.banded(information), score)[0], log
        claims = claims.times((basis @ (log - before))[place])
    whole = start.log + log.reshape(start.log.shape)
    return replace(start, log=whole - np.average(whole, weights=start.exposure))


def _places(codes: Array, grid: Map) -> tuple[Array, sparse.csr_array]:
    """Number the rows' rounded positions, and give each its weights on the four nearest points."""
    side = _PARTS * LINES
    x, y = (_PARTS * np.add(*at) for at in map(grid_place, codes.T[-2:], (grid.x, grid.y)))
    cell = np.nan_to_num(x.round() * side + y.round(), nan=side**2).astype(np.intp)
    filled = np.flatnonzero(counts := np.bincount(cell))
    lines = np.arange(LINES) * _PARTS
    (i, right), (j, up) = (grid_place(values, lines) for values in divmod(filled, side))
    weights = np.c_[1 - right, 1 - right, right, right] * np.c_[1 - up, up, 1 - up, up]
    weights[filled == side**2] = 0
    points = (i * LINES + j)[:, None] + [0, 1, LINES, LINES + 1]
    entries = weights.ravel(), points.ravel(), 4 * np.arange(len(filled) + 1)
    return (np.cumsum(counts > 0) - 1)[cell], sparse.csr_array(entries, (len(filled), LINES**2))


class _Field:
    """The prior on a grid. Its matrices are banded, so one evaluation takes milliseconds."""

    def __init__(self, grid: Map) -> None:
        lines = grid.x * grid.aspect, grid.y
        size = max(np.subtract(*np.quantile(values, [0.95, 0.05])) for values in lines)
        (cx, gx), (cy, gy) = axes = [_area_and_slopes(np.diff(values) / size) for values in lines]
        self.area = self.banded(sparse.kron(cx, cy))
        self.slopes = self.banded(sparse.kron(gx, cy) + sparse.kron(cx, gy))
        self.spectrum = np.add.outer(*(linalg.eigvalsh(g, c) for c, g in axes)).clip(0).ravel()

    @staticmethod
    def banded(matrix: sparse.sparray) -> Array:
        lower, bands = sparse.coo_array(sparse.tril(matrix)), np.zeros((LINES + 2, LINES**2))
        lower.eliminate_zeros()
        bands[lower.row - lower.col, lower.col] = lower.data
        return bands

    def posterior(self, parameters: Array, information: Array, score: Array) -> tuple[Array, float]:
        """Return the likeliest map, and the log marginal likelihood over that of a flat one."""
        kappa, tau = np.exp(parameters)
        precision = information + tau * (kappa**2 * self.area + self.slopes)
        root = linalg.cholesky_banded(precision, lower=True, check_finite=False)
        log = linalg.cho_solve_banded((root, True), score, check_finite=False)
        prior = np.log(tau * (kappa**2 + self.spectrum) * self.area[0]).sum()
        return log, float((score @ log + prior) / 2 - np.log(root[0]).sum())

    def likeliest(self, information: sparse.sparray, score: Array) -> tuple[Array, float]:
        """Return log κ and log τ, and their evidence."""
        banded, start = self.banded(information), np.array([[1.5, 3], [2.5, 3], [1.5, 4]])
        best = optimize.minimize(
            lambda parameters: -self.posterior(parameters, banded, score)[1],
            start[0],
            method="Nelder-Mead",
            bounds=_LOG_BOUNDS,
            options={"initial_simplex": start, "xatol": 0.3, "fatol": 0.1},
        )
        return best.x, -best.fun


def _area_and_slopes(widths: Array) -> tuple[Array, Array]:
    steps = np.diff(np.eye(len(widths) + 1), axis=0)
    return np.diag(np.abs(steps).T @ widths / 2), steps.T @ (steps / widths[:, None])

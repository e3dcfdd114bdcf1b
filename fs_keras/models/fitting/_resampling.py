"""Rows that stand for a portfolio: fewer of them for many policies, and more for a few cells."""

from dataclasses import replace

import numpy as np

from fs_keras._warnings import FitWarning, warn
from fs_keras.models.fitting._rows import Rows

# Rows without a claim add little noise, so a few for each claim can stand for them all.
_CLAIM_FREE_ROWS_PER_CLAIM, _FEWEST_ROWS = 6, 10_000
_MOST_ROWS = 1_000_000
_CLAIMS_IN_A_CELL, _ROWS_PER_EFFECT, _FEWEST_PIECES, _MOST_PIECES = 5, 10, 4, 10_000
# The squared coefficient of variation of a claim, which a cell's average cannot show.
_CLAIM_DISPERSION = 3.0


def has_cells(rows: Rows) -> bool:
    """Say whether the rows add up many policies each, so that a residual is mostly misfit."""
    return rows.group is None and bool(np.median(rows.count) >= _CLAIMS_IN_A_CELL)


def is_small_table(rows: Rows) -> bool:
    """Say whether the rows are cells, and too few to tell about each other. Warn for costs."""
    if rows.held is not None or len(rows) > _MOST_PIECES or np.mean(rows.target > 0) < 0.8:
        return False
    sizes = zip(rows.levels, rows.codes.T, strict=True)
    effects = sum(levels or min(len(np.unique(codes)), 20) for levels, codes in sizes)
    is_small = len(rows) < _ROWS_PER_EFFECT * effects
    if is_small and rows.part == "cost" and rows.prior is None:
        warn(
            f"There are only {len(rows):,} rows, and nearly all have a cost. If they are cells of "
            "many policies, the amounts alone cannot tell real differences from noise, so the "
            "prices may be too flat. Give the claim counts too, or fit a GLM without splines.",
            FitWarning,
            key="few cells",
        )
    return is_small and has_cells(rows)


def thinned(rows: Rows, rng: np.random.Generator) -> Rows:
    """Let a sample of the policies without a claim carry the exposure of them all."""
    is_free, chance = rows.target == 0, np.ones(len(rows))
    wanted = max(_CLAIM_FREE_ROWS_PER_CLAIM * np.sum(~is_free), _FEWEST_ROWS)
    if not rows.is_severity and 1.5 * wanted < is_free.sum():
        size = np.exp(rows.known[is_free])
        chance[is_free] = np.minimum(wanted * size / size.sum(), 1)
    share = min(_MOST_ROWS / chance.sum(), 1)
    if share * chance.min() == 1:
        return rows
    drawn = np.flatnonzero(rng.random(len(rows)) < share * chance)
    return replace(rows.take(drawn), exposure=rows.exposure[drawn] / chance[drawn])


def dealt_out(cells: Rows, rng: np.random.Generator) -> Rows:
    """Deal each cell's claims out among several rows, as its policies might have had them.

    A fold that held out a whole cell could learn nothing about it from the others.
    """
    count = np.ceil(cells.count).astype(int)
    pieces = np.clip(count // _CLAIMS_IN_A_CELL, 1, max(_MOST_PIECES // len(cells), _FEWEST_PIECES))
    rows = cells.take(cell := np.repeat(np.arange(len(cells)), pieces))
    if cells.is_frequency:
        dealt = [rng.multinomial(n, np.full(k, 1 / k)) for n, k in zip(count, pieces, strict=True)]
        claims = np.concatenate(dealt, dtype=float)
        return replace(rows, target=claims, count=claims, exposure=rows.exposure / pieces[cell])
    claims = rows.count / pieces[cell]
    sizes = rng.gamma(claims / _CLAIM_DISPERSION) + 1e-12
    return replace(
        rows, target=rows.target * sizes / (np.bincount(cell, sizes) / pieces)[cell], count=claims
    )

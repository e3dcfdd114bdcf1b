"""From current tables and their changes to the tables that are proposed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import optimize

from fs_keras._common import Array
from fs_keras.models.tariff._candidate_bands import CandidateBands
from fs_keras.models.tariff._marginal_totals import Columns
from fs_keras.models.tariff._rating_tables import Banding, RatingTable
from fs_keras.models.tariff.revision._current_tables import rows_at

_ROUNDING_ERROR = 1e-12


def changed_tables(
    changes: dict[Columns, Array],
    current: dict[Columns, RatingTable],
    candidates: list[CandidateBands],
) -> dict[Columns, RatingTable]:
    """Return tables in which every slot has its own row. An unseen level keeps its relativity."""
    tables = {}
    for key, change in changes.items():
        order = [b.column for b in current[key].bandings] if key in current else list(key)
        bands, change = [candidates[j] for j in order], change if order == [*key] else change.T
        slots = [c.of_slot if c.edges is not None else np.append(c.of_slot, -1) for c in bands]
        log = np.pad(change, (0, 1))[np.ix_(*slots)]
        before = np.ones(log.shape)
        if key in current:
            rows = (rows_at(b, c.edges) for b, c in zip(current[key].bandings, bands, strict=True))
            before = current[key].relativities[np.ix_(*rows)]
        bandings = [
            Banding(c.column, c.edges, np.arange(len(s))) for c, s in zip(bands, slots, strict=True)
        ]
        tables[key] = RatingTable(bandings, before * np.exp(log), current=before)
    return tables


def in_order(
    tables: dict[Columns, RatingTable], column: int, sign: int, chain: Array, weights: Array
) -> tuple[RatingTable, bool]:
    """Pool a one-way table so that no price moves the wrong way along these slots.

    Also say whether the current tables kept that order.
    """
    room = np.zeros(len(chain) - 1)
    for pair in (table for key, table in tables.items() if column in key and len(key) == 2):
        axis = [banding.column for banding in pair.bandings].index(column)
        along = np.moveaxis(np.log(pair.relativities), axis, 0)[chain]
        room += np.diff(sign * along, axis=0).min(axis=1)
    table, allowance = tables[(column,)], np.append(0, np.cumsum(room))
    before, after = (
        sign * np.log(np.asarray(v)[chain]) + allowance for v in (table.current, table.relativities)
    )
    pooled = optimize.isotonic_regression(after, weights=weights[chain] + 1e-9 * weights.sum()).x
    relativities, is_moved = table.relativities.copy(), np.abs(pooled - after) > _ROUNDING_ERROR
    relativities[chain[is_moved]] = np.exp(sign * (pooled - allowance))[is_moved]
    return replace(table, relativities=relativities), bool(
        np.all(np.diff(before) > -_ROUNDING_ERROR)
    )


def rounded(table: RatingTable, decimals: int | None) -> RatingTable:
    """Round the relativities that have changed, and never past the current ones."""
    new, old = table.relativities, np.asarray(table.current)
    if decimals is None:
        return table
    near = np.maximum(new.round(decimals), 10.0**-decimals)
    return replace(table, relativities=np.where((near - old) * (new - old) > 0, near, old))


def compact(
    table: RatingTable, kept: Sequence[Banding | None], is_needed: bool
) -> RatingTable | None:
    """Join the slots that have the same relativities, unless the `kept` bandings part them."""
    if not (is_needed or table.is_changed):
        return None
    figures, bandings = np.stack([table.relativities, np.asarray(table.current)], axis=-1), []
    for axis, (banding, stated) in enumerate(zip(table.bandings, kept, strict=True)):
        by_slot, edges = np.moveaxis(figures, axis, 0)[banding.rows], banding.edges
        lines = np.zeros(len(by_slot), int) if stated is None else rows_at(stated, edges)
        keys = np.column_stack([lines, by_slot.reshape(len(by_slot), -1)])
        key = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if edges is None:
            order = np.append((lines * len(key) + pd.factorize(key)[0])[:-1], np.inf)
            rows, slots = np.unique(order, return_inverse=True)[1], np.arange(len(key))
        else:
            is_stated = np.isin(edges, [] if stated is None else stated.edges)  # type: ignore[arg-type]
            starts = (np.diff(key[:-1]) != 0) | is_stated
            edges, slots = edges[starts], np.flatnonzero(np.r_[True, starts, True])
            twins = np.flatnonzero(key[slots] == key[-1])
            rows = np.append(np.arange(len(slots) - 1), twins[0])
        first = slots[np.unique(rows, return_index=True)[1]]
        figures = np.moveaxis(by_slot[first], 0, axis)
        bandings.append(Banding(banding.column, edges, rows))
    return RatingTable(bandings, figures[..., 0], current=figures[..., 1])

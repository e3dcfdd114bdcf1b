"""Bounding every price's change within the tables.

The largest rises of all tables, taken together, stay within the bound, and so do the largest falls.
So it holds for any policy, and not only for the combinations that the book has today.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import optimize

from fs_keras._common import Array
from fs_keras.models.tariff._rating_tables import RatingTable

_ROUNDS, _LEAST_CHANGE = 8, 0.005
# Rounding moves the total a little, so the bound is drawn in by more and more until it holds.
_MARGINS = (1e-6, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3)


def log_changes(tables: Sequence[RatingTable]) -> list[Array]:
    return [np.log(table.relativities / np.asarray(table.current)).ravel() for table in tables]


def bounded(
    tables: list[RatingTable],
    cells: list[Array],
    price: Array,
    most: float,
    finish: Callable[[RatingTable], RatingTable] = lambda table: table,
) -> list[RatingTable]:
    """Trim the largest changes and `finish` the tables, given policies' cells and prices."""
    wanted = log_changes(tables)
    weights = [
        np.bincount(c, price / price.sum(), len(w)) + 1e-9
        for c, w in zip(cells, wanted, strict=True)
    ]

    def level(changes: list[Array]) -> float:
        total = sum(map(np.take, changes, cells), np.zeros(len(price)))
        return float(np.log(price.sum() / (price @ np.exp(total))))

    def holds(changes: list[Array]) -> bool:
        shift = level(changes)
        low, high = (shift + sum(map(end, changes)) for end in (np.min, np.max))
        return bool(1 - most <= np.exp(low) and np.exp(high) <= 1 + most)

    if holds(log_changes(found := list(map(finish, tables)))):
        return found
    shift = 0.0
    for margin in _MARGINS:
        fall, rise = np.log1p(np.array([-most, most]) * (1 - margin))
        for _ in range(_ROUNDS):
            highs = _limits(wanted, weights, rise - shift)
            lows = _limits([-change for change in wanted], weights, shift - fall)
            changes = [
                np.clip(c, -low, high) for c, low, high in zip(wanted, lows, highs, strict=True)
            ]
            changes = [c * (np.abs(c) >= min(_LEAST_CHANGE, most / 10)) for c in changes]
            shift = level(changes)
        if holds(log_changes(found := list(map(finish, map(_changed, tables, changes))))):
            return found
    return [_changed(table, 0 * change) for table, change in zip(tables, wanted, strict=True)]


def _limits(changes: list[Array], weights: list[Array], room: float) -> list[float]:
    """Share out the room, so that each table's limit cuts off the same amount of premium."""
    curves = []
    for change, weight in zip(changes, weights, strict=True):
        order = np.argsort(-change)[: np.sum(change > 0)]
        points = np.append(change[order], 0)
        curves.append(
            (np.append(0, np.cumsum(-np.diff(points) * np.cumsum(weight[order]))), points)
        )

    def limits(cut: float) -> list[float]:
        return [float(np.interp(cut, *curve)) for curve in curves]

    if sum(limits(0)) <= room:
        return [points[0] for _, points in curves]
    largest = max(cuts[-1] for cuts, _ in curves)
    return limits(
        optimize.brentq(lambda cut: sum(limits(cut)) - max(room, 0), 0, largest, xtol=1e-16)
    )


def _changed(table: RatingTable, change: Array) -> RatingTable:
    return replace(
        table, relativities=table.current * np.exp(change).reshape(table.relativities.shape)
    )

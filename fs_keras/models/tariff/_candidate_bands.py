"""The finest bands that a feature's tables are made from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fs_keras._common import Array, listed
from fs_keras._warnings import FitWarning, warn
from fs_keras.models.fitting._monotone import missing_code
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric
from fs_keras.portfolio._values import MISSING_LEVEL, as_decimals, level_label

Bands = Sequence[float] | Sequence[Sequence[object]] | Mapping[str, Sequence[object]]
_ROUNDING_ERROR = 1e-15
MOST_EDGES = 130


@dataclass(frozen=True, eq=False)
class CandidateBands:
    """The smallest bands, or groups of levels, that a feature's tables are made from.

    Attributes:
        edges: A number's candidate edges. None for a factor.
        of_slot: The candidate of each of a number's bands and missing values, or of each level.
        ranked: The candidates that have an order, in that order. Empty for an unordered factor.
        is_fixed: The one-way table has a row for every candidate band.
        sign: 1 or -1 if the price must be monotone.
    """

    column: int
    edges: Array | None
    of_slot: Array
    ranked: Array
    is_fixed: bool
    sign: int

    @property
    def size(self) -> int:
        return int(self.of_slot.max()) + 1

    def of_rows(self, codes: Array) -> Array:
        return self.of_slot[band_of(codes[:, self.column], self.edges)]


def candidate_bands(
    feature: Feature, column: int, values: Array, given: Bands | None, sign: int, most_edges: int
) -> CandidateBands:
    """Return the user's bands or groups, or else the candidates for a search."""
    if isinstance(feature, Numeric):
        if given is None:
            edges = _round_edges(values[:: len(values) // 200_000 + 1], most_edges)
            bands = np.arange(len(edges) + 1)
        else:
            bands = _filled_bands(feature, values, edges := _given_edges(feature, given))
        median = bands[band_of(np.array(feature.median), edges)]
        of_slot = np.append(bands, bands[-1] + 1 if feature.has_missing else median)
        return CandidateBands(column, edges, of_slot, np.unique(bands), given is not None, sign)
    of_slot = _given_groups(feature, given or ())
    in_order = of_slot[np.arange(len(of_slot)) != missing_code(feature)]
    if sign and np.any(np.diff(in_order) < 0):
        raise ValueError(
            f"'{feature.name}' is monotone, so each group must hold neighbouring levels."
        )
    ranked = np.unique(in_order) if feature.ordered or sign else in_order[:0]
    return CandidateBands(column, None, of_slot, ranked, given is not None, sign)


def roundest(low: float, high: float) -> float:
    """Return the number in (low, high] with the fewest digits, best ending in 5."""
    if low < 0 <= high:
        return 0.0
    power = math.ceil(math.log10(max(abs(low), abs(high))))
    for exponent in range(power, power - 17, -1):
        for digit in (10, 5):
            step = digit * 10.0 ** (exponent - 1)
            for multiple in (round((low + high) / 2 / step), round(high / step)):
                if low < (candidate := float(f"{multiple * digit}e{exponent - 1}")) <= high:
                    return candidate
    return high


def _round_edges(values: Array, most: int) -> Array:
    known = np.sort(values[~np.isnan(values)])
    marks = np.unique(known)
    if len(marks) > most + 1:
        # More marks are spent on the tails, where prices move fastest.
        shares = np.linspace(0, 1, most + 1)
        shares = (shares + (1 - np.cos(np.pi * shares)) / 2) / 2
        marks = np.unique(np.quantile(known, shares, method="nearest"))
    edges = np.array([roundest(low, high) for low, high in pairwise(marks.tolist())])
    # Arithmetic leaves 57 as 56.99999999999999, which must not fall below an edge at 57.
    first = np.searchsorted(known, edges - _ROUNDING_ERROR * np.abs(edges))
    for k in np.flatnonzero(known[first] < edges):
        low, high = known[[first[k] - 1, first[k]]].tolist()
        edges[k] = roundest(low + _ROUNDING_ERROR * abs(low), high) if first[k] else np.nan
    return np.unique(edges[~np.isnan(edges)])


def _given_edges(feature: Numeric, given: Bands) -> Array:
    try:
        edges = np.array(given, dtype=float)
    except (TypeError, ValueError):
        edges = np.array(np.nan)
    if edges.ndim != 1 or np.isnan(edges).any() or np.any(np.diff(edges) <= 0):
        raise ValueError(
            f"The bands of the number '{feature.name}' must be increasing edges, but are {given!r}."
        )
    return as_decimals(edges[np.isfinite(edges)])


def _filled_bands(feature: Numeric, values: Array, edges: Array) -> Array:
    """Number the user's bands. One without a policy shares the cell of the band below it."""
    is_filled = np.bincount(band_of(values, edges), minlength=len(edges) + 2)[:-1] > 0
    # Edges often start at the youngest age, or at zero, and nobody is expected below that.
    if empty := [f"{e:.15g}" for e in edges[~is_filled[1:] & (edges > feature.low)]]:
        warn(
            f"No policy falls in the bands of '{feature.name}' that start at {', '.join(empty)}. "
            "Each keeps its line in the table, with the relativity of the band below it.",
            FitWarning,
        )
    return np.maximum(np.cumsum(is_filled) - 1, 0)


def _given_groups(factor: Factor, given: Bands) -> Array:
    """Return each level's group. A level that is not listed is a group of its own."""
    leader, listed_levels = np.arange(len(factor.levels)), set()
    for group in given.values() if isinstance(given, Mapping) else given:
        members = list(group) if isinstance(group, list | tuple | set | np.ndarray) else [group]
        labels = [MISSING_LEVEL if level is None else level_label(level) for level in members]
        positions = [factor.position(label) for label in labels]
        for label, position in zip(labels, positions, strict=True):
            if position == UNSEEN or position in listed_levels:
                fault = "is not among its levels" if position == UNSEEN else "is in two groups"
                raise ValueError(
                    f"In `bands` of '{factor.name}' ({listed(factor.levels)}), '{label}' {fault}."
                )
            listed_levels.add(position)
        leader[positions] = min(positions, default=0)
    return np.unique(leader, return_inverse=True)[1]

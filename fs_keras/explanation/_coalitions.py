"""Interventional Shapley values of a value function, one (row, background row) pair at a time.

A feature whose term is the same in both rows of a pair is a null player. Leaving it out halves the
pair's coalitions, and gives a variable that the model dropped a value of exactly zero.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras._threads import in_threads
from fs_keras.models.pricing._value_functions import ValueFunction

MOST_EXACT_PLAYERS = 12
_PERMUTATIONS = 4  # for each background row, each also run backwards
_CELLS_PER_BATCH, _CELLS_IN_CACHE = 2**24, 2**20


def shapley_values(
    function: ValueFunction,
    codes: Array,
    background: Array,
    seed: int,
    advance: Callable[[int], None],
    interactions: bool = False,
) -> Array:
    """Return one value for each row and feature, in memory that does not grow with the rows.

    With `interactions`, each row has a matrix, whose rows add up to those values.
    """
    values, reference = (
        np.zeros(codes.shape + codes.shape[1:] * interactions),
        function.terms(background),
    )
    # A background row's permutations are the same for every row, which makes rows independent.
    ranks = np.random.default_rng(seed).random((_PERMUTATIONS, *background.shape))
    for part in chunks(len(codes), _CELLS_PER_BATCH // max(reference.size, 1)):
        terms = function.terms(codes[part])
        # Equal values can give terms that differ in the last bit, by their place in a batch.
        differs = np.any(terms[:, None] != reference, axis=3) & (codes[part, None] != background)
        solve = partial(_mean_over_background, function, terms, reference, differs, ranks)
        values[part] = _interaction_values(solve, codes.shape[1]) if interactions else solve()
        advance(part.stop - part.start)
    return values


def _interaction_values(solve: Callable[..., Array], features: int) -> Array:
    """Φⱼₖ is half of what k's value gains when j is the row's own and not the background's."""
    halves = np.stack([solve(j, True) - solve(j, False) for j in range(features)], axis=1) / 2
    matrices, diagonal = (halves + halves.transpose(0, 2, 1)) / 2, np.arange(features)
    matrices[:, diagonal, diagonal] = solve() - matrices.sum(axis=2)
    return matrices


def _mean_over_background(
    function: ValueFunction,
    terms: Array,
    reference: Array,
    differs: Array,
    ranks: Array,
    held: int | None = None,
    is_own: bool = False,
) -> Array:
    """A `held` feature is no player: it always has the row's own value, or the background's."""
    values, starts = np.zeros(terms.shape[:2]), reference.sum(axis=1)

    def play(row: Array, other: Array, players: Array) -> Array:
        """Return the players' values in pairs that have equally many."""
        size = players.shape[1]
        is_exact = size <= MOST_EXACT_PLAYERS
        members = _all_coalitions(size) if is_exact else _growing_coalitions(size)
        # The first row adds the background row's sum, and the others swap one feature each.
        mixing = np.vstack([np.ones(len(members)), members.T]).astype(terms.dtype)
        width = terms.shape[2]
        pairs_in_cache = max(_CELLS_IN_CACHE // (len(members) * max(width, 16)), 1)

        def outputs(changes: Array) -> Array:
            sums = changes.transpose(2, 0, 1).reshape(-1, size + 1) @ mixing
            return function.head(sums.reshape(width, -1).T)

        def attribute(part: slice) -> Array:
            rows, others, who = row[part, None], other[part, None], players[part]
            changes = np.hstack([starts[others], terms[rows, who] - reference[others, who]])
            if is_own:
                changes[:, :1] += terms[rows, held] - reference[others, held]
            each = [outputs(changes[some]) for some in chunks(len(rows), pairs_in_cache)]
            by_pair = np.concatenate(each, dtype=float).reshape(len(rows), -1)
            return _weigh_gains(by_pair) if is_exact else _average_gains(by_pair)

        return np.vstack(in_threads(attribute, chunks(len(row), 8 * pairs_in_cache)))

    if held is not None:  # it has no effect on the others where the two rows share its value
        differs = differs & differs[:, :, held, None] & (np.arange(terms.shape[1]) != held)
    sizes = differs.sum(axis=2)
    for size in np.unique(sizes[sizes > 0]).tolist():
        row, other = np.nonzero(sizes == size)
        players = np.nonzero(differs[row, other])[1].reshape(-1, size)
        if size > MOST_EXACT_PLAYERS:
            order = np.argsort(ranks[:, other[:, None], players], axis=2)
            players = np.take_along_axis(players[None], order, axis=2).reshape(-1, size)
            row, other = np.tile(row, _PERMUTATIONS), np.tile(other, _PERMUTATIONS)
        np.add.at(values, (row[:, None], players), play(row, other, players))
    return values / len(reference)


def _all_coalitions(size: int) -> Array:
    return np.arange(2**size)[:, None] >> np.arange(size) & 1


def _weigh_gains(outputs: Array) -> Array:
    """Apply Shapley's formula to the outputs of `_all_coalitions`."""
    size = outputs.shape[1].bit_length() - 1
    by_size = np.array([1 / (size * math.comb(size - 1, others)) for others in range(size)])
    weights = by_size[np.bitwise_count(np.arange(2 ** (size - 1)))]
    by_coalition, values = np.ascontiguousarray(outputs.T), []
    for player in range(size):
        pairs = by_coalition.reshape(-1, 2, 2**player * len(outputs))
        values.append(weights @ (pairs[:, 1] - pairs[:, 0]).reshape(-1, len(outputs)))
    return np.column_stack(values)


def _growing_coalitions(size: int) -> Array:
    forwards = np.tri(size + 1, size, k=-1)
    return np.vstack([forwards, forwards[:, ::-1]])


def _average_gains(outputs: Array) -> Array:
    """Average the gains along `_growing_coalitions`, as one of the pair's permutations."""
    forwards, backwards = (np.diff(half) for half in np.hsplit(outputs, 2))
    return (forwards + backwards[:, ::-1]) / (2 * _PERMUTATIONS)

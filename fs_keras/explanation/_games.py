"""Predictions written as head(Σⱼ termⱼ(xⱼ)), so that mixing two rows' features is an addition.

A network's first layer has this form. Everything before the sum is computed once for each row,
and not once for each coalition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from fs_keras._common import Array
from fs_keras.models._ann import Nested
from fs_keras.models._credibility_ann import Experienced
from fs_keras.models._families import Flat
from fs_keras.models._fused_tables import FusedTables
from fs_keras.models._linear import Linear
from fs_keras.models._network import Network
from fs_keras.models._sparse_two_part import Selected


@dataclass(frozen=True)
class Game:
    """`terms` maps (rows, features) to (rows, features, width), and `head` a sum to outputs."""

    terms: Callable[[Array], Array]
    head: Callable[[Array], Array]


def black_box(predict: Callable[[Array], Array]) -> Game:
    """Write any function this way: each feature's term is its value, and whether it is missing."""

    def terms(codes: Array) -> Array:
        values = np.hstack([np.nan_to_num(codes), np.isnan(codes)])
        return _owned(values, [*range(codes.shape[1])] * 2, codes.shape[1])

    def head(sums: Array) -> Array:
        values, missing = np.hsplit(sums, 2)
        return predict(np.where(missing > 0.5, np.nan, values))

    return Game(terms, head)


def combine(games: Sequence[Game], head: Callable[..., Array], example: Array) -> Game:
    """Return the game of a function of several games' outputs."""
    edges = np.cumsum([game.terms(example[:1]).shape[2] for game in games])[:-1]
    return Game(
        lambda codes: np.concatenate([game.terms(codes) for game in games], axis=2),
        lambda sums: head(*(g.head(s) for g, s in zip(games, np.hsplit(sums, edges), strict=True))),
    )


@singledispatch
def game_of(predictor: Any, example: Array) -> Game:
    """Return the cheapest game whose output is `predictor.log_mean`. `example` is some codes."""
    return black_box(predictor.log_mean)


@game_of.register
def _flat(predictor: Flat, example: Array) -> Game:
    return Game(lambda codes: np.zeros((*codes.shape, 1), "float32"), lambda sums: sums[:, 0])


@game_of.register
def _linear(predictor: Linear, example: Array) -> Game:
    return Game(lambda codes: predictor.contributions(codes)[:, :, None], lambda sums: sums[:, 0])


@game_of.register
def _fused(predictor: FusedTables, example: Array) -> Game:
    return Game(predictor.terms, predictor.head)


@game_of.register
def _network(predictor: Network, example: Array) -> Game:
    return Game(_inputs(predictor, range(example.shape[1]), example).terms, predictor.output_for)


@game_of.register
def _nested(predictor: Nested, example: Array) -> Game:
    network, base = predictor.network, predictor.base
    if base.unseen(example):
        return black_box(predictor.log_mean)
    inner = game_of(base.predictor, example)
    clipped = Game(lambda codes: inner.terms(np.clip(codes, *predictor.ranges)), inner.head)
    games = [_inputs(network, range(example.shape[1]), example), clipped]
    return combine(games, lambda x, log: network.output_for(x, log + base.shift), example)


@game_of.register
def _experienced(predictor: Experienced, example: Array) -> Game:
    if predictor.period is not None or predictor.risk is None:
        return black_box(predictor.log_mean)  # experience then depends on two features at once
    risk = predictor.risk

    def past(codes: Array) -> Array:
        inputs = predictor.experience.before(codes[:, risk], np.inf).astype("float32")
        return _owned(inputs, [risk] * 3, codes.shape[1])

    games = [_inputs(predictor.network, predictor.columns, example), Game(past, lambda sums: sums)]
    return combine(games, predictor.network.output_for, example)


@game_of.register
def _selected(predictor: Selected, example: Array) -> Game:
    if predictor.highest_count or not isinstance(predictor.predictor, Network):
        return black_box(predictor.log_mean)
    game = _network(predictor.predictor, example)
    is_kept = np.isin(range(example.shape[1]), predictor.kept)[:, None]
    return Game(lambda codes: game.terms(codes) * is_kept, game.head)


def _inputs(network: Network, columns: Sequence[int], example: Array) -> Game:
    """Return the game whose output is the network's scaled input."""
    owners = [columns[owner] for owner in network.scaling.owners]
    return Game(
        lambda codes: _owned(network.scaling.apply(codes[:, columns]), owners, example.shape[1]),
        lambda sums: sums,
    )


def _owned(values: Array, owners: Sequence[int], features: int) -> Array:
    """Give each column of `values` to the term of the feature that it comes from."""
    return values[:, None, :] * (np.arange(features)[:, None] == np.array(owners))

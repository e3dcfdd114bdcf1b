"""Predictions written as head(Σⱼ termⱼ(xⱼ)), so that mixing two rows' features is an addition.

A network's first layer has this form. Everything before the sum is computed once for each row,
and not once for each coalition.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Protocol, runtime_checkable

import numpy as np

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._part import Part, Predictor


@dataclass(frozen=True)
class ValueFunction:
    """`terms` maps (rows, features) to (rows, features, width), and `head` a sum to outputs.

    The sum comes with its columns contiguous, and `head` may overwrite it.
    """

    terms: Callable[[Array], Array]
    head: Callable[..., Array]


def black_box(predict: Callable[[Array], Array]) -> ValueFunction:
    """Write any function this way. A value travels as the two halves of its bits.

    Sums of those are exact, so no rounding can move a value across the edge of a band.
    """

    def terms(codes: Array) -> Array:
        halves = np.ascontiguousarray(codes, float).view("uint32").astype(float)
        return feature_terms(halves, [j // 2 for j in range(halves.shape[1])], codes.shape[1])

    return ValueFunction(terms, lambda sums: predict(sums.astype("uint32", "C").view(float)))


def combine(
    functions: Sequence[ValueFunction], head: Callable[..., Array], example: Array
) -> ValueFunction:
    """Return the value function of a function of several value functions' outputs."""
    edges = np.cumsum([function.terms(example[:1]).shape[2] for function in functions])
    spans = [slice(*ends) for ends in pairwise([0, *edges])]
    return ValueFunction(
        lambda codes: np.concatenate([function.terms(codes) for function in functions], axis=2),
        lambda sums: head(*(g.head(sums[:, s]) for g, s in zip(functions, spans, strict=True))),
    )


@runtime_checkable
class Decomposable(Protocol):
    """A predictor that can be written as a value function more cheaply than as a black box."""

    def value_function(self, example: Array) -> ValueFunction:
        """Return the value function whose output is `log_mean`. `example` is some codes."""


@runtime_checkable
class Solvable(Protocol):
    """A predictor whose Shapley values need no coalitions."""

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        """Return the values of `log_mean`, or None where this one has no such short cut."""


def value_function_of(predictor: Predictor, example: Array) -> ValueFunction:
    """Return the cheapest value function whose output is `predictor.log_mean`."""
    if isinstance(predictor, Decomposable):
        return predictor.value_function(example)
    return black_box(predictor.log_mean)


def feature_terms(values: Array, owners: Sequence[int], features: int) -> Array:
    """Give each column of `values` to the term of the feature that it comes from."""
    return values[:, None, :] * (np.arange(features)[:, None] == np.array(owners))


def function_of_part(part: Part, example: Array) -> ValueFunction:
    """Return the value function of a part's log mean, on levels that it has seen."""
    inner = value_function_of(part.predictor, example)
    return ValueFunction(inner.terms, lambda sums: inner.head(sums).astype(float) + part.shift)

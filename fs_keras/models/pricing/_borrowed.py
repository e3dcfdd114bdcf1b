"""Predictors that add up others on the log scale."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._graphs import Graph, Tensor, graph_of
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import (
    Solvable,
    ValueFunction,
    combine,
    value_function_of,
)


class WeightedSum:
    """A sum of other predictors' outputs, each with a weight."""

    predictors: list[Any]
    weights: list[float]

    def log_mean(self, codes: Array) -> Array:
        return self._sum(*(predictor.log_mean(codes) for predictor in self.predictors))

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        each = zip(self.predictors, self.weights, strict=True)
        first, *others = (graph_of(predictor, g, codes) * weight for predictor, weight in each)
        return sum(others, first)

    def value_function(self, example: Array) -> ValueFunction:
        return combine([value_function_of(p, example) for p in self.predictors], self._sum, example)

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        if not all(isinstance(predictor, Solvable) for predictor in self.predictors):
            return None
        each = [p.shapley_values(codes, background, lambda *_: None) for p in self.predictors]
        return None if any(values is None for values in each) else self._sum(*each)

    def _sum(self, *outputs: Array) -> Array:
        return np.transpose(sum(w * each.T for w, each in zip(self.weights, outputs, strict=True)))


@record
@dataclass(frozen=True, eq=False)
class Borrowed(WeightedSum):
    """A peril's predictor: `weight` times the output of all claims' `prior`, plus its `change`."""

    prior: object
    weight: float
    change: object

    @property
    def predictors(self) -> list[Any]:  # type: ignore[override]
        return [self.prior, self.change]

    @property
    def weights(self) -> list[float]:  # type: ignore[override]
        return [self.weight, 1.0]

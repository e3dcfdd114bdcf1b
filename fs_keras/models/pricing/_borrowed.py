"""A peril's predictor: the relativities of all claims, times the peril's own changes."""

from dataclasses import dataclass

from fs_keras._common import Array
from fs_keras._progress import Advance
from fs_keras.models.pricing._graphs import Graph, Tensor, graph_of
from fs_keras.models.pricing._part import Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import (
    Solvable,
    ValueFunction,
    combine,
    value_function_of,
)


@record
@dataclass(frozen=True, eq=False)
class Borrowed:
    """`weight` times the output of `prior`, plus that of `change`."""

    prior: object
    weight: float
    change: object

    @property
    def predictors(self) -> list[Predictor]:
        return [self.prior, self.change]  # type: ignore[list-item]

    def log_mean(self, codes: Array) -> Array:
        return self._sum(*(predictor.log_mean(codes) for predictor in self.predictors))

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        prior, change = (graph_of(predictor, g, codes) for predictor in self.predictors)
        return change + prior * self.weight

    def value_function(self, example: Array) -> ValueFunction:
        return combine([value_function_of(p, example) for p in self.predictors], self._sum, example)

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        prior, change = self.predictors
        if not (isinstance(prior, Solvable) and isinstance(change, Solvable)):
            return None
        first = prior.shapley_values(codes, background, lambda *_: None)
        second = None if first is None else change.shapley_values(codes, background, advance)
        return None if first is None or second is None else self.weight * first + second

    def _sum(self, prior: Array, change: Array) -> Array:
        return (change.T + self.weight * prior).T

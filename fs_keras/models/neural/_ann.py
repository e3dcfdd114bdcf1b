"""The networks of Wilson et al. (2024): ANN, Hybrid and CANN."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice
from fs_keras._warnings import deferred_warnings
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._settings import OUTER_SETTINGS
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._glm import GLM
from fs_keras.models.linear._linear import Linear
from fs_keras.models.neural._early_stopping import EarlyStoppingModel
from fs_keras.models.neural._network import Network
from fs_keras.models.pricing._graphs import Graph, Tensor, part_graph
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import (
    ValueFunction,
    black_box,
    combine,
    value_function_of,
)
from fs_keras.models.saving._verification import verify_part
from fs_keras.portfolio._schema import Feature, Numeric

_LAYER_SETTINGS = ("hidden", "activation", "loss")


@estimator("ann")
@dataclass(kw_only=True, eq=False, repr=False)
class ANN(EarlyStoppingModel):
    """Wilson's feed-forward networks for F and S, trained on the likelihood with exposure.

    Args:
        frequency_hidden, severity_hidden: The widths of the hidden layers.
        frequency_activation, severity_activation: One activation, or one for each layer.
        frequency_loss, severity_loss: "likelihood", or the paper's "squared_error" for frequency
            and "absolute_error" for severity. The latter fits the median claim, and only balancing
            then lifts the prices to the level of the claims.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> ANN(epochs=3).fit(book.X, book.y["count"], book.exposure).predict(book.X).shape
    (2000,)
    """

    learning_rate: float = 0.005
    weight_decay: float = 0.1
    frequency_hidden: Sequence[int] = (64, 80, 88)
    frequency_activation: str | Sequence[str] = ("tanh", "sigmoid", "relu")
    frequency_loss: str = "likelihood"
    severity_hidden: Sequence[int] = (256, 32, 72, 88)
    severity_activation: str | Sequence[str] = ("sigmoid", "tanh", "tanh", "tanh")
    severity_loss: str = "likelihood"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.frequency_loss != "likelihood" and self.frequency != "poisson":
            raise ValueError(f"frequency='{self.frequency}' needs frequency_loss='likelihood'.")
        if self.severity_loss != "likelihood" and self.dependent:
            raise ValueError("`dependent=True` needs severity_loss='likelihood'.")

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        rows = self._usable(rows)
        network = self._fit_network("build_ann", rows, families, rng, **self._layers(rows))
        return self._complete(rows, families, network)

    def _usable(self, rows: Rows) -> Rows:
        return rows if rows.is_frequency or self.severity_loss == "likelihood" else rows.paid_only()

    def _layers(self, rows: Rows) -> dict[str, Any]:
        names = (f"{rows.part}_{setting}" for setting in _LAYER_SETTINGS)
        return {name: getattr(self, name) for name in names}

    def _complete(self, rows: Rows, families: Families, predictor: Predictor) -> Part:
        fits_mean = getattr(self, f"{rows.part}_loss") == "likelihood"
        return families.complete(rows, predictor, level=None if fits_mean else 0.0)


@record
@dataclass(frozen=True, eq=False)
class Nested:
    """A network whose third input is another model's centred log prediction.

    Attributes:
        ranges: The features' training ranges. The base sees values held inside them, so that the
            whole stays flat beyond.
    """

    base: Part
    network: Network
    ranges: Array

    @property
    def history(self) -> pd.DataFrame:
        return self.network.history

    def log_mean(self, codes: Array) -> Array:
        return self.network.log_mean(codes, self.base.log_mean(np.clip(codes, *self.ranges)))

    def verify(self, features: list[Feature]) -> None:
        verify_part(self.base, features)
        self.network.verify(features)

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        low, high = g.floats(np.clip(self.ranges, -3e38, 3e38))
        clipped = g.ops.minimum(g.ops.maximum(codes, low), high)
        held = g.ops.where(g.ops.isnan(codes), codes, clipped)
        return self.network.graph(g, codes, part_graph(self.base, g, held))

    def value_function(self, example: Array) -> ValueFunction:
        base, network = self.base, self.network.value_function(example)
        if base.unseen(example):
            return black_box(self.log_mean)
        inner = value_function_of(base.predictor, example)
        # Single precision is twice as fast, but could move a value across a tree's threshold.
        kind = "float32" if isinstance(base.predictor, Linear) else float

        def base_terms(codes: Array) -> Array:
            return inner.terms(np.clip(codes, *self.ranges)).astype(kind)

        first_layer = ValueFunction(network.terms, lambda sums: sums)
        functions = [first_layer, ValueFunction(base_terms, inner.head)]
        return combine(functions, lambda sums, log: network.head(sums, log + base.shift), example)


@dataclass(kw_only=True, eq=False, repr=False)
class _OnBase(ANN):
    base: FrequencySeverityModel | None = None

    _builder: ClassVar[str] = "build_hybrid"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.base is not None:
            if not getattr(self.base, "_can_be_base", False):
                raise ValueError(
                    "`base` must be an fs_keras model that fits its two parts separately, "
                    f"such as GLM() or GBM(), but is {self.base!r}."
                )
            self.base._check_parameters()

    def _categorical(self, columns: list[str]) -> list[str]:
        theirs = [] if self.base is None else self.base._categorical(columns)
        return [*super()._categorical(columns), *theirs]

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        builder, arguments = self._builder, self._layers(rows)
        base, rows = GLM() if self.base is None else self.base, self._usable(rows)
        self._warn_of_inner_settings(base, "base", OUTER_SETTINGS)
        training, validation = split = self._split(rows, rng)
        # A base that had seen the validation rows would look better there than it is.
        with deferred_warnings() if len(validation) else nullcontext():
            fitted = base._fit_part(rows.take(training).without_held(), families, rng)
            centred, output = _centred(fitted, rows)
        start = families.complete(rows, centred, output=output) if builder == "build_cann" else None
        network = self._fit_network(
            builder, rows, families, rng, split=split, extra=[output], start=start, **arguments
        )
        if len(validation):
            centred, _ = _centred(base._fit_part(rows.without_held(), families, rng), rows)
        ranges = [
            (f.low, f.high) if isinstance(f, Numeric) else (-np.inf, np.inf) for f in rows.features
        ]
        return self._complete(rows, families, Nested(centred, network, np.transpose(ranges)))


@estimator("hybrid")
@dataclass(kw_only=True, eq=False, repr=False)
class Hybrid(_OnBase):
    """`ANN` with a base model's log prediction as one more input to the output layer.

    Args:
        base: An estimator such as `GBM()`, fitted afresh with this model's families. The default
            is `GLM()`.

    >>> from fs_keras import GBM
    >>> Hybrid(base=GBM(max_depth=3)).get_params()["base__max_depth"]
    3
    """


@estimator("cann")
@dataclass(kw_only=True, eq=False, repr=False)
class CANN(_OnBase):
    """The combined actuarial neural network: log μ = w·log μ_base(x) + network(x).

    Args:
        base: An estimator such as `GBM()`, fitted afresh with this model's families. The default
            is `GLM()`. Training starts from it.
        trainable_base: Learn w, which is otherwise 1.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(2000)
    >>> untrained, glm = (m.fit(book.X, book.y).predict(book.X) for m in (CANN(epochs=0), GLM()))
    >>> np.allclose(untrained, glm)
    True
    """

    # The base leaves little gradient at first. Longer steps, mostly noise, then kill the ReLUs.
    learning_rate: float = 0.001
    members: int = 2
    trainable_base: bool = False

    _builder: ClassVar[str] = "build_cann"

    def _layers(self, rows: Rows) -> dict[str, Any]:
        check_choice("trainable_base", self.trainable_base, (True, False))
        return {"trainable_base": self.trainable_base} | super()._layers(rows)


def _centred(base: Part, rows: Rows) -> tuple[Part, Array]:
    output = base.log_mean(rows.codes)
    centre = output[rows.training].mean()
    return replace(base, shift=float(base.shift - centre)), output - centre

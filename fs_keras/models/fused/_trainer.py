"""Training FusedNet's networks on one set of rows."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from fs_keras._common import Array, chunks
from fs_keras._threads import in_threads, stop_if_abandoned
from fs_keras.models.fitting import _likelihoods
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused import _gradient_steps as steps
from fs_keras.models.fused._architecture import Architecture
from fs_keras.models.fused._bypass import Bypass

_FAMILIES = {
    _likelihoods.ZeroInflatedLikelihood: steps.ZERO_INFLATED,
    _likelihoods.NegativeBinomialLikelihood: steps.NEGATIVE_BINOMIAL,
    _likelihoods.BinomialLikelihood: steps.BINOMIAL,
}
# A row is drawn in proportion to its claims plus this many times its expected claims.
_EXPECTED_CLAIMS_WEIGHT = 8
_WARM_UP = 0.25
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


class Schedule(NamedTuple):
    """How to train. The learning rate falls to zero along a cosine."""

    epochs: int
    steps_per_epoch: int
    batch_size: int
    learning_rate: float
    weight_decay: float
    subsample: bool


class Trainer:
    """The rows' inputs and likelihood, with the constant model's log mean as the offset.

    A row is drawn as often as it has claims and exposure, and weighted back. So a cell of many
    policies is seen as often as those policies would be.
    The `bypass` gives γ, π or r, which are held while the networks train, and the dispersion.
    """

    def __init__(
        self,
        architecture: Architecture,
        rows: Rows,
        families: Families,
        schedule: Schedule,
        bypass: Bypass,
    ) -> None:
        self.architecture, self.rows, self.schedule = architecture, rows, schedule
        self.likelihood = likelihood = families.likelihood(rows)
        self._family = _FAMILIES.get(type(likelihood), steps.TWEEDIE)
        offset, training, shape = rows.known + bypass.gamma * rows.count, rows.without_held(), 0.0
        offset += families.likelihood(training).level(offset[rows.training])
        if likelihood.has_shape:
            eta = training.known + bypass.log_mean(training.codes)
            shape = maximise(families.likelihood(training), Design.of(len(eta)), eta).shape
        offset += np.logaddexp(0, shape) * (self._family == steps.ZERO_INFLATED)
        power, weight = getattr(likelihood, "power", 1), getattr(likelihood, "count", 1.0)
        self._shape = shape if likelihood.has_shape else getattr(likelihood, "trials", power)
        expected = weight * np.exp((2 - power) * offset)
        self._variance = bypass.fit.dispersion * expected
        self._importance = expected * (likelihood.target / np.exp(offset) + _EXPECTED_CLAIMS_WEIGHT)
        if not schedule.subsample:
            self._importance[:] = self._importance.mean()
        others = likelihood.target, offset, weight / self._importance
        self._data = np.empty((len(rows), len(architecture.axes) + 3), "float32")

        def fill(some: slice) -> None:
            positions = [axis.position(rows.codes[some]) for axis in architecture.axes]
            self._data[some] = np.array([*positions, *(v[some] for v in others)], "float32").T

        in_threads(fill, chunks(len(rows), 2**15))

    def epochs(
        self,
        weights: Array,
        penalty: float,
        rows: Array,
        rng: np.random.Generator,
        rate_of: Callable[[int], float] | None = None,
    ) -> Iterator[tuple[Array, Array]]:
        """Train `weights` in place with the penalty c. Yield each epoch's rows and outputs."""
        epochs, length, size, rate, decay, _ = self.schedule
        state = weights, *(steps.aligned_zeros(len(weights)) for _ in range(2))
        running = np.cumsum(self._importance[rows])
        strength = penalty * math.sqrt(self._variance[rows].sum()) / running[-1]
        first = rng.random()
        for epoch in range(epochs):
            stop_if_abandoned()
            # Evenly spaced draws give every row very nearly its share of each epoch, and shifting
            # them by the golden ratio brings the rows that were missed round soonest.
            phase = (first + epoch * _GOLDEN_RATIO) % 1
            draws = (np.arange(length * size) + phase) * (running[-1] / length / size)
            order = rows.take(rng.permutation(np.searchsorted(running, draws)), mode="clip")
            elapsed = (epoch + np.arange(length) / length) / epochs
            rate = rate if rate_of is None else rate_of(epoch)
            rates = rate * (1 + np.cos(np.pi * elapsed)) / 2
            outputs = self._run(state, order, rates, epoch * length, strength, decay)
            if not (np.isfinite(weights).all() and np.isfinite(outputs).all()):
                raise RuntimeError(
                    f"Training diverged in epoch {epoch + 1}: the loss or a weight is not finite. "
                    f"Lower `learning_rate`, which is {rate:g}."
                )
            yield order, outputs

    def outputs(self, weights: Array, rows: Array) -> Array:
        """Return a network's log relativities."""
        return self._run((weights,) * 3, rows, np.zeros(1), 0, 0, 0).astype(float)

    def loss(self, rows: Array, outputs: Array, is_drawn: bool = False) -> float:
        """Return the mean deviance of these rows, or of the rows that they were drawn from."""
        deviance = self.likelihood.deviance(self._data[rows, -2] + outputs.astype(float), rows)
        return float(np.average(deviance, weights=1 / self._importance[rows] if is_drawn else None))

    def _run(
        self, state: tuple[Array, ...], order: Array, rates: Array, taken: int, *strengths: float
    ) -> Array:
        layers, outputs = self.architecture.layers, np.empty(len(order), "float32")
        early = _WARM_UP * self.schedule.epochs * self.schedule.steps_per_epoch
        settings = np.array(
            [*strengths, self._shape, self.architecture.hidden[0], early], "float32"
        )
        steps.run_steps(
            layers,
            state,
            self._data,
            order.astype(np.int64),
            rates.astype("float32"),
            taken,
            settings,
            self._family,
            outputs,
            steps.scratch_for(layers, self._data.shape[1]),
        )
        return outputs

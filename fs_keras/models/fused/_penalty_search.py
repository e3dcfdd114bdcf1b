"""Training FusedNet's networks, and choosing their penalty."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from fs_keras._common import Array, draw_seed
from fs_keras._progress import progress
from fs_keras._threads import in_threads
from fs_keras.metrics import paired_difference
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._bypass import linear_tables
from fs_keras.models.fused._knots import Axis
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.neural._network import Blueprint
from fs_keras.models.neural._neural import initial_weights, row_deviance
from fs_keras.models.pricing._part import Part

if TYPE_CHECKING:
    from fs_keras.nn.training._callbacks import CallbackList
    from fs_keras.nn.training._compiled import Weights
    from fs_keras.nn.training._fast_loop import Schedule, Trainer

# The search starts from these, and doubles or halves the best until both neighbours are worse.
_FIRST_PENALTIES = (0.08, 0.16)
_LEAST, _MOST = 0.04, 1.28
# The weights of the networks and of the linear bypass. Below a sum of 1, all effects shrink.
_BLENDS = [(a / 5, b / 5) for a in range(6) for b in range(6 - a)]
_FOLDS = 4
_VALIDATION_CLAIMS = {"frequency": 5000, "severity": 20_000, "cost": 20_000}
_MOST_HELD_OUT = 500_000
# The bypass copies its rows, and on more than this it has nothing left to learn.
_MOST_LINEAR_ROWS = 2_000_000
# Training sees about this many rows, within a range of passes over the claims.
_ROWS_TO_SEE, _PASSES = 1.1e6, (3, 14)
# Where claims are common, each row tells more, and there is more to learn.
_STEPS_PER_CLAIM_RATE, _FEWEST_STEPS = 3000, (400, 1600)
# Ranking penalties takes fewer passes than pricing does.
_SEARCH_EFFORT = 0.5
# A penalty is given in order to prune, and weights take longer to reach exactly zero.
_GIVEN_PENALTY_EFFORT = 2.0
# Severity is mostly noise, so it must beat the constant by this many standard errors.
_EVIDENCE = {"frequency": 0.0, "severity": 1.28, "cost": 0.0}


class _Blend(NamedTuple):
    network: float
    linear: float


class _Score(NamedTuple):
    deviance: float
    standard_error: float
    network_weight: float
    linear_weight: float


@dataclass(frozen=True, eq=False)
class FusedTraining:
    """Trains one part's networks, which all share a compiled loop."""

    rows: Rows
    families: Families
    axes: list[Axis]
    blueprint: Blueprint
    trainer: "Trainer"
    schedule: "Schedule"
    epochs: int | None
    each_member: Callable[..., list[tuple["Weights", pd.DataFrame]]]

    def fit(self, penalty: float | None, members: int, rng: np.random.Generator) -> FusedTables:
        """Train with this penalty, or with None choose it and the blend on validation folds."""
        effort, blend, search = _GIVEN_PENALTY_EFFORT, _Blend(1, 0), pd.DataFrame()
        if penalty is None:
            effort = 1.0
            penalty, blend, search = self._search(rng)
        linear = None
        if blend.linear:
            linear = [blend.linear * table for table in self._linear(self.rows.training, rng)]
        if not blend.network:
            return replace(self._tables([], linear), search=search)
        weights, history = self._ensemble(penalty, members, rng, effort)
        result = self._tables(weights, linear, blend.network)
        return replace(result, penalty=penalty, search=search, history=history)

    def _tables(
        self, members: list["Weights"], linear: list[Array] | None = None, weight: float = 1.0
    ) -> FusedTables:
        ramps = self.trainer.model.model.get_layer("ramps")
        linear = linear or [np.zeros(axis.size) for axis in self.axes]
        return FusedTables.of(self.axes, linear, ramps, members, weight)

    def _flat_mean(self, positions: Array) -> Array:
        """Return the constant model's expected count, or its mean claim given the count."""
        rows, part = self.rows, self._constant
        mean = np.exp(rows.known[positions] + part.shift + part.gamma * rows.count[positions])
        return part.counts.mean(mean) if rows.is_frequency else mean

    def _search(self, rng: np.random.Generator) -> tuple[float, _Blend, pd.DataFrame]:
        """Return the best penalty, the weights of the networks and the bypass, and all scores."""
        rows = self.rows
        needed = math.ceil(_FOLDS * _VALIDATION_CLAIMS[rows.part] / np.count_nonzero(rows.count))
        folds = [
            (seen, held[:: math.ceil(len(held) / _MOST_HELD_OUT)])
            for seen, held in rows.folds(_FOLDS, rng)[:needed]
        ]
        if not folds:
            return math.inf, _Blend(0, 0), pd.DataFrame()
        # Every penalty sees the same start and the same batches, so they differ by little else.
        start, seed = self._start(rng), draw_seed(rng)
        held_out = np.concatenate([validation for _, validation in folds])
        flat, linear = self._flat_mean(held_out), np.zeros(len(held_out))

        def validate(penalty: float | None, fold: tuple[Array, Array]) -> Array:
            if penalty is None:
                tables = self._linear(fold[0], np.random.default_rng(seed))
                return self._tables([], tables).log_mean(rows.codes[fold[1]])
            weights, _ = self._train(start, penalty, fold[0], seed, effort=_SEARCH_EFFORT)
            return self._tables([weights]).log_mean(rows.codes[fold[1]])

        def deviance(log_relativity: Array) -> Array:
            mean = flat * np.exp(log_relativity)
            return row_deviance(mean * flat.sum() / mean.sum(), held_out, rows, self.families)

        def score(network: Array) -> _Score:
            blend = min(
                map(_Blend._make, _BLENDS),
                key=lambda w: deviance(w.network * network + w.linear * linear).mean(),
            )
            best = deviance(blend.network * network + blend.linear * linear)
            gain = paired_difference(best, constant, groups=groups)
            return _Score(best.mean(), gain.standard_error, *blend)

        constant = deviance(np.zeros(len(flat)))
        groups = None if rows.group is None else rows.group[held_out]
        scores: dict[float, _Score] = {}
        untried: list[float | None] = [*_FIRST_PENALTIES, None]  # None is the bypass
        with progress(f"Choosing the {rows.part} penalty"):
            while untried:
                outputs = in_threads(validate, *zip(*product(untried, folds), strict=True))
                by_penalty = np.concatenate(outputs).reshape(len(untried), -1)
                found = dict(zip(untried, by_penalty, strict=True))
                linear = found.pop(None) if None in found else linear
                scores |= {penalty: score(log) for penalty, log in found.items() if penalty}
                best = min(scores, key=lambda c: (scores[c].deviance, c))
                nearby = (best / 2, best * 2) if scores[best].network_weight else ()
                untried = [c for c in nearby if c not in scores and _LEAST <= c <= _MOST]

        scores[math.inf] = _Score(constant.mean(), 0, 0, 0)
        table = pd.DataFrame(scores.values(), pd.Index(scores, name="penalty")).sort_index()
        needed_gain = _EVIDENCE[rows.part] * scores[best].standard_error
        is_convincing = constant.mean() - scores[best].deviance > needed_gain
        chosen = _Blend(scores[best].network_weight, scores[best].linear_weight)
        return best, chosen if is_convincing else _Blend(0, 0), table

    def _linear(self, positions: Array, rng: np.random.Generator) -> list[Array]:
        if len(positions) > _MOST_LINEAR_ROWS:
            positions = np.sort(rng.choice(positions, _MOST_LINEAR_ROWS, replace=False))
        rows = self.rows.take(positions).without_held()
        return linear_tables(rows, self.families, self.axes, rng)

    def _ensemble(
        self, penalty: float, members: int, rng: np.random.Generator, effort: float
    ) -> tuple[list["Weights"], pd.DataFrame]:
        """Train on all rows, and return the members and the first one's history."""

        def train(
            callback_list: "CallbackList | None", start: "Weights", member_penalty: float, seed: int
        ) -> tuple["Weights", pd.DataFrame]:
            held = None
            if callback_list is not None and self.rows.held is not None:
                held = np.flatnonzero(self.rows.held)
            rows = self.rows.training
            result = self._train(start, member_penalty, rows, seed, held, callback_list, effort)
            advance()
            return result

        # The search cannot tell penalties apart within a step of its grid, so members spread there.
        penalties = penalty * 2 ** ((np.arange(members) + 0.5) / members - 0.5)
        starts, seeds = zip(*((self._start(rng), draw_seed(rng)) for _ in penalties), strict=True)
        with progress(f"Training the {self.rows.part} networks", members) as advance:
            results = self.each_member(train, starts, penalties, seeds)
        return [weights for weights, _ in results], results[0][1]

    @cached_property
    def _constant(self) -> Part:
        return self.families.constant(self.rows)

    @cached_property
    def _noise(self) -> float:
        """The spread of the rows' gradients at the constant model."""
        return float(np.std(self.families.scores(self.rows.without_held(), self._constant)[0]))

    @cached_property
    def _first_start(self) -> "Weights":
        starts, features = [(self.rows, self._constant)], self.trainer.inputs[0]
        return initial_weights(self.blueprint, starts, np.random.default_rng(0), features)

    def _start(self, rng: np.random.Generator) -> "Weights":
        """Shuffle each kernel, which is a new draw at a hundredth of the cost of a new model."""
        shuffled = [rng.permuted(w) if w.ndim == 2 else w for w in self._first_start.trainable]
        return self._first_start._replace(trainable=shuffled)

    def _train(
        self,
        start: "Weights",
        penalty: float,
        rows: Array,
        seed: int,
        validation: Array | None = None,
        callback_list: "CallbackList | None" = None,
        effort: float = 1.0,
    ) -> tuple["Weights", pd.DataFrame]:
        schedule = replace(self.schedule, penalty=penalty * self._noise / math.sqrt(len(rows)))
        if self.epochs is not None:
            schedule = replace(schedule, epochs=self.epochs)
        else:
            per_pass = self.trainer.chance[rows].sum() / self.trainer.chance.max()
            passes = np.clip(_ROWS_TO_SEE / per_pass, *_PASSES)
            rate = 0 if self.rows.is_severity else self.rows.count.mean()
            fewest = np.clip(_STEPS_PER_CLAIM_RATE * rate, *_FEWEST_STEPS)
            steps = int(effort * max(passes * per_pass / schedule.batch_size, fewest))
            schedule, rows = self.trainer.paced(schedule, rows, steps)
        rng = np.random.default_rng(seed)
        return self.trainer.fit(start, schedule, rng, rows, validation, callback_list=callback_list)

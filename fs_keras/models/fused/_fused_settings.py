"""FusedNet's arguments, and the steps of its fit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_number, draw_seed
from fs_keras._progress import progress
from fs_keras._threads import one_blas_thread
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._architecture import Architecture
from fs_keras.models.fused._bypass import Bypass
from fs_keras.models.fused._knots import fused_axes
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.fused._members import train_member
from fs_keras.models.fused._penalty_search import Choice, search
from fs_keras.models.fused._trainer import Schedule, Trainer
from fs_keras.models.neural._neural import (
    NeuralModel,
    chance_in_epoch,
    for_part,
    initial_weights,
    part_penalty,
)
from fs_keras.models.pricing._part import Predictor

# A network sees this many rows for each unit of deviance that the bypass gains, within limits.
_ROWS_PER_GAIN, _ROWS_TO_SEE, _MOST_PASSES = 200, (40_000, 1_200_000), 300
_EPOCHS, _STEPS, _BATCH_SIZES = 8, 1000, (128, 1024)
# A penalty is given in order to prune, and weights take longer to reach exactly zero.
_SEARCH_EFFORT, _GIVEN_PENALTY_EFFORT = 0.8, 2.0
# It can also empty a network whose output weights start small, and then no bypass is left to price.
_GIVEN_PENALTY_OUTPUT_LIMIT = 0.3


@dataclass(kw_only=True, eq=False, repr=False)
class FusedSettings(NeuralModel, CurrentAndMap):
    """A FusedNet before it is fitted."""

    epochs: int | str = "auto"  # type: ignore[assignment]
    learning_rate: float = 0.01
    hidden: Sequence[int] = (32,)
    penalty: float | str | Mapping[str, float | str] = "auto"
    members: int = 12
    monotone: Monotone = None

    _fits_amounts_alone: ClassVar[bool] = True

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        if self.epochs != "auto":
            check_number("epochs", self.epochs, "[0, inf)", whole=True)
        check_number("learning_rate", self.learning_rate, "(0, inf)")
        check_number("weight_decay", self.weight_decay, "[0, inf)")
        if np.ndim(self.hidden) != 1 or not len(self.hidden):
            raise ValueError(
                f"`hidden` must list at least one layer, such as (32,), but is {self.hidden}."
            )
        for width in self.hidden:
            check_number("hidden", width, "[1, inf)", whole=True)

    def _cross_fit(
        self, rows: Rows, families: Families, folds: Folds, rng: np.random.Generator
    ) -> tuple[Predictor, Array]:
        if part_penalty(self.penalty, rows.part) is not None:
            return super()._cross_fit(rows, families, folds, rng)
        return self._fit_tables(rows, families, folds, rng)

    def _fit_tables(
        self, rows: Rows, families: Families, folds: Folds, rng: np.random.Generator
    ) -> tuple[FusedTables, Array]:
        """Return the predictor, and the search's log predictions for the validation rows."""
        signs, penalty = directions(self.monotone, rows), part_penalty(self.penalty, rows.part)
        axes = fused_axes(rows.pattern.without_held(), signs)
        if not axes or rows.is_settled:
            return FusedTables(), np.zeros(folds.size)
        with one_blas_thread():
            bypass = Bypass.of(folds, axes)
        shares = [term.shares[0] for term in bypass.fit.terms]
        architecture = Architecture(axes, tuple(self.hidden), shares)
        if penalty is not None:
            architecture = replace(architecture, output_limit=_GIVEN_PENALTY_OUTPUT_LIMIT)

        def trainer(some: Rows, kinds: Families, effort: float) -> Trainer:
            return Trainer(architecture, some, kinds, self._pace(some, bypass.gain, effort), bypass)

        if penalty is None:
            choice = search(trainer(folds.rows, folds.families, _SEARCH_EFFORT), bypass, rng)
        else:
            choice = Choice(penalty, 1, 0, pd.DataFrame(), np.zeros(0))
        members, history = list[list[Array]](), pd.DataFrame()
        if choice.network_weight:
            final = trainer(rows, families, 1 if penalty is None else _GIVEN_PENALTY_EFFORT)
            members, history = self._train_members(final, families, choice.penalty, rng)
        linear = [choice.linear_weight * table for table in bypass.tables()]
        tables = FusedTables.of(architecture, linear, members, choice.network_weight)
        return replace(
            tables, penalty=choice.penalty, search=choice.table, history=history
        ), choice.validated

    def _pace(self, rows: Rows, gain: float, effort: float) -> Schedule:
        """Return the training settings. The more that there is to learn, the longer it takes."""
        seen = np.clip(min(_ROWS_PER_GAIN * gain, _MOST_PASSES * len(rows.training)), *_ROWS_TO_SEE)
        size = int(np.clip(seen / _STEPS, *_BATCH_SIZES))
        size = size if isinstance(self.batch_size, str) else self.batch_size
        epochs, length = _EPOCHS, effort * seen / _EPOCHS
        if not isinstance(self.epochs, str):
            epochs, training = self.epochs, rows.without_held()
            length = chance_in_epoch(training).sum() if self.subsample else len(training)
        steps = math.ceil(length / size)
        return Schedule(epochs, steps, size, self.learning_rate, self.weight_decay, self.subsample)

    def _train_members(
        self, trainer: Trainer, families: Families, penalty: float, rng: np.random.Generator
    ) -> tuple[list[list[Array]], pd.DataFrame]:
        """Train on all rows, and return the members and the first one's history."""
        rows, axes, template = trainer.rows, trainer.architecture.axes, None
        layers = {"knots": [axis.knots for axis in axes], "monotone": [axis.sign for axis in axes]}
        blueprint = self._blueprint(
            "build_fused_net", rows, families, **layers, hidden=self.hidden, penalty=0.0
        )
        if for_part(self.callbacks, rows.part):
            starts = [(rows, families.constant(rows))]
            template = initial_weights(blueprint, starts, np.random.default_rng(0))
            template.fixed[0] = trainer.architecture.layers.shares[None]
        # The search cannot tell penalties apart within a factor of 2, so the members spread there.
        places = np.arange(self.members)
        penalties = penalty * 2 ** ((places + 0.5) / self.members - 0.5)
        seeds, train = [draw_seed(rng) for _ in places], partial(train_member, trainer, template)
        with progress(f"Training the {rows.part} networks"):
            results = self._each_member(blueprint, rows, train, penalties, seeds, places == 0)
        return [arrays for arrays, _ in results], results[0][1]

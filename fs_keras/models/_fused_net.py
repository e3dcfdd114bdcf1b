"""FusedNet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice, check_number, draw_seed
from fs_keras._progress import progress
from fs_keras.metrics import paired_difference
from fs_keras.models._families import Families
from fs_keras.models._folds import held_out_deviance, in_threads
from fs_keras.models._fused_effects import kept_knots, relativity_tables
from fs_keras.models._fused_tables import FusedTables
from fs_keras.models._knots import place_axes
from fs_keras.models._network import Blueprint
from fs_keras.models._neural import NeuralModel, initial_weights, part_penalty
from fs_keras.models._part import Part
from fs_keras.models._rows import Rows
from fs_keras.portfolio._frames import require_columns

# The search starts from these, and doubles or halves the best until both neighbours are worse.
_FIRST_PENALTIES = {"frequency": (0.08, 0.16), "severity": (0.32, 0.64)}
_LEAST, _MOST = 0.02, 1.28
_FOLDS = 4
_FEWEST_STEPS = 600
_VALIDATION_CLAIMS = 5000
# Severity is mostly noise, so it must beat the constant in a one-sided test at 5%.
_SEVERITY_EVIDENCE = 1.645


@dataclass(kw_only=True, eq=False, repr=False)
class FusedNet(NeuralModel):
    """Small networks on ramp-encoded features, pruned by a fused penalty. Our recommended model.

    The first layer is a `fs_keras.nn.RampEncoding`, so the network can follow sharp steps in
    ordered factors as trees do. Each part minimises its mean loss + c·s·Σᵢ‖Wᵢ‖₂ over that layer's
    rows, where s is the standard error of the loss's gradient at the constant model.

    Args:
        hidden: The widths of the hidden layers.
        penalty: c: a number, or a dict with one for "frequency" and "severity". "auto" chooses on
            validation folds, where the constant model competes too.
        members: The number of networks whose log predictions are averaged.
        epochs: "auto" sets the length of training by the size of the data. The learning rate falls
            along a cosine, and the penalty does the work of early stopping.

    The other arguments are those of `NeurFS`, less those of early stopping.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(20_000)
    >>> model = FusedNet(random_state=0).fit(book.X, book.y["count"], book.exposure)
    >>> by_age = model.relativities("driver_age").relativity
    >>> bool(by_age.iloc[0] > 1.5 > 1 > by_age[45])
    True
    """

    epochs: int | str = "auto"  # type: ignore[assignment]
    learning_rate: float = 0.005
    weight_decay: float = 0.02
    hidden: Sequence[int] = (32,)
    penalty: float | str | Mapping[str, float | str] = "auto"
    members: int = 4

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The features that each part uses. With none, the part is a constant."""
        return {
            name: list(dict.fromkeys(self._features[axis.column].name for axis in own.axes))
            for name, own in self._predictors.items()
        }

    @property
    def knots_(self) -> dict[str, dict[str, list[float]]]:
        """For each part and numeric feature, the knots at which the effect bends or ends."""
        return {
            name: {self._features[column].name: knots for column, knots in kept_knots(own).items()}
            for name, own in self._predictors.items()
        }

    @property
    def penalty_(self) -> dict[str, float]:
        """Each part's c. Infinity is the constant model."""
        return {name: own.penalty for name, own in self._predictors.items()}

    @property
    def cross_validation_(self) -> dict[str, pd.DataFrame]:
        """For each part, each c's deviance, and the standard error of its gap to the constant."""
        return {name: own.search for name, own in self._predictors.items()}

    def relativities(self, feature: str, part: str = "frequency") -> pd.DataFrame:
        """Return a feature's effect at each level or knot, with the share of the data there.

        The relativity is exp of the mean log prediction over a sample of training policies that
        are all given that value, scaled so that the portfolio's geometric mean is 1.
        """
        check_choice("part", part, self._parts)
        names = list(self.feature_names_in_)
        require_columns([feature], names, "the model")
        return self._predictors[part].relativities[names.index(feature)].copy()

    @property
    def _predictors(self) -> dict[str, FusedTables]:
        return {name: part.predictor for name, part in self._parts.items()}

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("members", self.members, "[1, inf)", whole=True)
        if self.epochs != "auto":
            check_number("epochs", self.epochs, "[0, inf)", whole=True)

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        axes, penalty = place_axes(rows), part_penalty(self.penalty, rows.part)
        predictor = FusedTables()
        if axes:
            knots = [axis.knots for axis in axes]
            blueprint = self._blueprint(
                "build_fused_net", rows, families, knots=knots, hidden=self.hidden, penalty=1.0
            )
            inputs = np.empty((len(rows), len(axes)), "float32")
            for position, axis in enumerate(axes):
                inputs[:, position] = axis.position(rows.codes)
            trainer = self._trainer(blueprint, rows, [inputs, rows.volume], rows.target)
            schedule = self._schedule(trainer, smallest=256, epochs=0, anneal=True)
            epochs = None if isinstance(self.epochs, str) else self.epochs
            fitter = _Fitter(rows, families, blueprint, trainer, schedule, epochs)
            if penalty is None:
                penalty, search = fitter.search(rng)
                predictor = replace(predictor, search=search)
            if math.isfinite(penalty):
                members, history = fitter.ensemble(penalty, self.members, rng)
                predictor = replace(predictor.of(axes, members), penalty=penalty, history=history)
        predictor = replace(predictor, relativities=relativity_tables(predictor, rows, rng))
        return families.complete(rows, predictor)


@dataclass(frozen=True, eq=False)
class _Fitter:
    """Trains one part's networks, which all share a compiled loop."""

    rows: Rows
    families: Families
    blueprint: Blueprint
    trainer: Any
    schedule: Any
    epochs: int | None

    def search(self, rng: np.random.Generator) -> tuple[float, pd.DataFrame]:
        """Return the best penalty, which is infinite for the constant model, and all scores."""
        needed = math.ceil(_FOLDS * _VALIDATION_CLAIMS / np.count_nonzero(self.rows.target))
        folds = self.rows.folds(_FOLDS, rng)[:needed]
        if not folds:
            return math.inf, pd.DataFrame()
        # Every penalty sees the same start and the same batches, so they differ by little else.
        start, seed = self._start(rng), draw_seed(rng)

        def validate(penalty: float, fold: tuple[Array, Array]) -> Array:
            weights = (
                start if math.isinf(penalty) else self._train(start, penalty, fold[0], seed)[0]
            )
            return held_out_deviance(self.trainer, weights, self.rows, fold[1], self.families)

        scores: dict[float, Array] = {}
        untried = [*_FIRST_PENALTIES[self.rows.part], math.inf]
        with progress(f"Choosing the {self.rows.part} penalty"):
            while untried:
                results = in_threads(validate, *zip(*product(untried, folds), strict=True))
                scores |= zip(
                    untried, np.concatenate(results).reshape(len(untried), -1), strict=True
                )
                leader = min(scores.keys() - {math.inf}, key=lambda penalty: scores[penalty].mean())
                neighbours = [leader / 2, leader * 2]
                untried = [c for c in neighbours if c not in scores and _LEAST <= c <= _MOST]
        penalties = sorted(scores)
        deviances = np.array([scores[penalty] for penalty in penalties])
        gains = [paired_difference(deviances[-1], own) for own in deviances]
        table = pd.DataFrame(
            {
                "deviance": deviances.mean(axis=1),
                "standard_error": [g.standard_error for g in gains],
            },
            pd.Index(penalties, name="penalty"),
        )
        best, evidence = (
            int(table.deviance.argmin()),
            0 if self.rows.is_frequency else _SEVERITY_EVIDENCE,
        )
        is_convincing = gains[best].mean > evidence * gains[best].standard_error
        return float(penalties[best]) if is_convincing else math.inf, table

    def ensemble(
        self, penalty: float, members: int, rng: np.random.Generator
    ) -> tuple[list[Any], pd.DataFrame]:
        """Train on all rows, and return the Keras models and the first one's history."""
        from fs_keras.nn._compiled import write_weights

        def train(start: Any, own_penalty: float, seed: int) -> Any:
            result = self._train(start, own_penalty, np.arange(len(self.rows)), seed)
            advance()
            return result

        # The search cannot tell penalties apart within a step of its grid, so members spread there.
        penalties = penalty * 2 ** ((np.arange(members) + 0.5) / members - 0.5)
        starts, seeds = zip(*((self._start(rng), draw_seed(rng)) for _ in penalties), strict=True)
        with progress(f"Training the {self.rows.part} networks", members) as advance:
            results = in_threads(train, starts, penalties, seeds)
        models = [self.blueprint.build(seed=0) for _ in results]
        for model, (weights, _) in zip(models, results, strict=True):
            write_weights(model, weights)
        return models, results[0][1]

    @cached_property
    def _constant(self) -> Part:
        return self.families.constant(self.rows)

    @cached_property
    def _noise(self) -> float:
        """The spread of the rows' gradients at the constant model."""
        return float(np.std(self.families.scores(self.rows, self._constant)[0]))

    def _start(self, rng: np.random.Generator) -> Any:
        features = self.trainer.inputs[0]
        return initial_weights(self.blueprint, [(self.rows, self._constant)], rng, features)

    def _train(self, start: Any, penalty: float, rows: Array, seed: int) -> Any:
        schedule = replace(self.schedule, penalty=penalty * self._noise / math.sqrt(len(rows)))
        rng = np.random.default_rng(seed)
        if self.epochs is not None:
            return self.trainer.fit(start, replace(schedule, epochs=self.epochs), rng, rows)
        per_epoch = self.trainer.chance[rows].sum()
        steps = max(
            _FEWEST_STEPS, min(25 * per_epoch, max(2.5e6, 3 * per_epoch)) / schedule.batch_size
        )
        return self.trainer.run_steps(start, schedule, rng, rows, int(steps))

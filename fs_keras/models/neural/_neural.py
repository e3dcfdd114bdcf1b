"""What the neural estimators share: settings, starting values and training."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from fs_keras._common import Array, check_choice, check_number, draw_seed
from fs_keras._progress import progress
from fs_keras._threads import Result, in_threads
from fs_keras._warnings import deferred_warnings
from fs_keras.distributions import ZeroInflatedPoisson
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._settings import check_component_keys
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.linear._linear import fit_linear
from fs_keras.models.neural._network import Blueprint, Network
from fs_keras.models.neural._scaling import SCALINGS, Scaling
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras
    from fs_keras.nn._callbacks import CallbackList
    from fs_keras.nn._compiled import Weights
    from fs_keras.nn._fast_loop import Schedule, Trainer

Callbacks: TypeAlias = "Sequence[keras.callbacks.Callback]"
# Rows without a claim add little noise to a gradient, so an epoch needs only a few for each claim.
_CLAIM_FREE_ROWS_PER_CLAIM = 4
_FEWEST_ROWS_PER_EPOCH = 20_000
# On millions of rows a full epoch would be too coarse a unit to stop by.
_MOST_ROWS_PER_EPOCH = 500_000
_MOST_VALIDATION_ROWS = 300_000
_STARTING_RANGES = {"zero_inflation": (0.01, 0.99), "shape": (1e-3, 100), "dispersion": (1e-3, 1e6)}
_MOST_TIMES_THE_MEAN = 10.0
# A fit to the capped claims sets the next cap, which a giant claim has then not inflated.
_CAPPING_ROUNDS = 2


@dataclass(kw_only=True, eq=False, repr=False)
class NeuralModel(FrequencySeverityModel):
    """An estimator made of Keras networks, which start from the constant model.

    Args:
        epochs: The most epochs for each part.
        batch_size: Rows in a step. "auto" picks from 32 to 1,024 by the size of the data.
        learning_rate: The learning rate of the Adam optimiser.
        weight_decay: AdamW's weight decay, on kernels and embeddings.
        subsample: Show each epoch every policy with a claim, but only a rotating, reweighted
            sample of the others. The expected gradient is the same, at a fraction of the work.
            An epoch is also held to 500,000 rows.
        members: The number of networks whose log predictions are averaged, which steadies prices.
        callbacks: Keras callbacks that act between epochs: a list, or a dict of lists by part.
            They see each network in turn, with the logs "loss" and "val_loss".
    """

    epochs: int = 100
    batch_size: int | str = "auto"
    learning_rate: float = 0.005
    weight_decay: float = 0.02
    subsample: bool = True
    members: int = 1
    callbacks: "Callbacks | Mapping[str, Callbacks] | None" = None

    def fit(
        self,
        X: Table | Portfolio,
        y: Table | None = None,
        exposure: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        validation_data: Portfolio | tuple[Table, ...] | None = None,
    ) -> Self:
        """Fit as every estimator does.

        `validation_data` is a Portfolio, or (X, y) or (X, y, exposure). Training then stops, and a
        penalty is chosen, on those rows and not on some of the training rows.
        """
        if validation_data is not None and not isinstance(validation_data, Portfolio):
            validation_data = Portfolio(*validation_data)
        return self._fit_and_store(X, y, exposure, groups, validation_data)

    @property
    def history_(self) -> dict[str, pd.DataFrame]:
        """Each part's losses by epoch, with π, γ and φ as training had them.

        Severities are in units of the mean claim.
        """
        return {name: predictor.history for name, predictor in self._predictors.items()}

    def __sklearn_clone__(self) -> Self:
        # A callback that has run holds open files, and its owner expects to see what it records.
        settings = self.get_params(deep=False)
        copies = {n: v if n == "callbacks" else clone(v, safe=False) for n, v in settings.items()}
        twin = type(self)(**copies)
        if hasattr(self, "_metadata_request"):
            twin._metadata_request = self._metadata_request
        return twin

    def __getstate__(self) -> dict[str, Any]:
        state = dict(super().__getstate__())
        if self.callbacks is not None and self.__sklearn_is_fitted__():
            state["callbacks"] = None  # their work is done, and they may hold open files
        return state

    def _saved_parameters(self) -> dict[str, object]:
        return super()._saved_parameters() | {"callbacks": None}

    def _each_member(
        self,
        blueprint: Blueprint,
        rows: Rows,
        train: Callable[..., Result],
        *arguments: Iterable[object],
    ) -> list[Result]:
        """Call `train(callback_list, ...)` for each member: side by side, or else in turn."""
        from fs_keras.nn._callbacks import CallbackList

        if not (given := for_part(self.callbacks, rows.part)):
            return in_threads(partial(train, None), *arguments)
        is_later_part = not isinstance(self.callbacks, Mapping) and not rows.is_frequency
        return [
            train(CallbackList(given, blueprint.build(seed=0), member > 0 or is_later_part), *job)
            for member, job in enumerate(zip(*arguments, strict=True))
        ]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_number("members", self.members, "[1, inf)", whole=True)
        if not isinstance(self.callbacks, Sequence | Mapping | None):
            raise ValueError(f"`callbacks` must be a list, but is {self.callbacks!r}.")
        check_component_keys("callbacks", self.callbacks)
        check_choice("subsample", self.subsample, (True, False))
        if self.batch_size != "auto":
            check_number("batch_size", self.batch_size, "[1, inf)", whole=True)

    def _blueprint(
        self, builder: str, rows: Rows, families: Families, **arguments: Any
    ) -> Blueprint:
        options = asdict(families) | {"trials": families.trials * (self.frequency == "binomial")}
        return Blueprint.of(builder, int(not rows.is_frequency), **options, **arguments)

    def _trainer(
        self, blueprint: Blueprint, rows: Rows, inputs: list[Array], target: Array
    ) -> "Trainer":
        from fs_keras.nn._fast_loop import Trainer

        chance = _chance(rows) if self.subsample else None
        return Trainer(blueprint.compiled, inputs, target, chance)

    def _schedule(
        self, trainer: "Trainer", smallest: int = 32, largest: int = 1024, **settings: Any
    ) -> "Schedule":
        """Return the training settings. An automatic batch gives about 64 steps an epoch."""
        from fs_keras.nn._fast_loop import Schedule

        names = ("epochs", "batch_size", "learning_rate", "weight_decay")
        shared = {name: getattr(self, name) for name in names}
        if self.batch_size == "auto":
            size = np.clip(trainer.chance.sum() / 64, smallest, largest)
            shared["batch_size"] = 2 ** round(math.log2(size))
        return Schedule(**(shared | settings))


@dataclass(kw_only=True, eq=False, repr=False)
class EarlyStoppingModel(NeuralModel):
    """A neural estimator that trains once, and stops on validation data.

    Args:
        validation_fraction: The share of rows held out. "auto" is 10%, rising to 30% where claims
            are few. With 0, every epoch runs.
        patience: Stop after this many epochs without a better validation loss, and restore the
            best weights. An epoch's weights are a moving average over its steps, which removes
            most of Adam's jitter.
        scaling: "standard" standardises numeric features, and "minmax" maps them to [0, 1]. "auto"
            standardises too, after taking the log of a heavily skewed feature.
    """

    validation_fraction: float | str = "auto"
    patience: int | None = 10
    scaling: str = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("scaling", self.scaling, SCALINGS)
        if self.validation_fraction != "auto":
            check_number("validation_fraction", self.validation_fraction, "[0, 1)")

    def _scaling(self, rows: Rows) -> Scaling:
        return Scaling.fit(rows.features, rows.without_held().codes, self.scaling)

    def _capped_outliers(self, rows: Rows, families: Families) -> Rows:
        fits_mean = getattr(self, "severity_loss", "likelihood") == "likelihood"
        return _capped_claims(rows, families) if fits_mean and not rows.is_frequency else rows

    def _split(self, rows: Rows, rng: np.random.Generator) -> tuple[Array, Array]:
        fraction = self.validation_fraction
        if isinstance(fraction, str):
            fraction = float(np.clip(1000 / np.count_nonzero(rows.count), 0.1, 0.3))
            fraction = min(fraction, _MOST_VALIDATION_ROWS / len(rows))
        return rows.holdout(fraction, rng)

    def _fit_network(
        self,
        builder: str,
        rows: Rows,
        families: Families,
        rng: np.random.Generator,
        *,
        split: tuple[Array, Array] | None = None,
        extra: Sequence[Array] = (),
        start: Part | None = None,
        **arguments: Any,
    ) -> Network:
        """Train one part's network from `start`, which is the constant model by default."""
        scaling, rows = self._scaling(rows), self._capped_outliers(rows, families)
        blueprint = self._blueprint(builder, rows, families, features=scaling.levels, **arguments)
        (size, target), starts = rows.network_data, [(rows, start or families.constant(rows))]
        trainer = self._trainer(blueprint, rows, [scaling.apply(rows.codes), size, *extra], target)
        split = split or self._split(rows, rng)
        weights = [initial_weights(blueprint, starts, rng) for _ in range(self.members)]
        members, history = self._train_members(blueprint, trainer, rows, weights, split, rng)
        return Network.of(blueprint, scaling, members, history)

    def _train_members(
        self,
        blueprint: Blueprint,
        trainer: "Trainer",
        rows: Rows,
        starts: list["Weights"],
        split: tuple[Array, Array],
        rng: np.random.Generator,
        **settings: Any,
    ) -> tuple[list["Weights"], pd.DataFrame]:
        """Return each member's weights, and the first one's history."""
        schedule = self._schedule(trainer, patience=self.patience, average=True, **settings)

        def train(
            callback_list: "CallbackList | None", start: "Weights", member_rng: np.random.Generator
        ) -> tuple["Weights", pd.DataFrame]:
            with progress(f"Training the {rows.part} network", self.epochs) as advance:
                return trainer.fit(start, schedule, member_rng, *split, advance, callback_list)

        fits = self._each_member(blueprint, rows, train, starts, rng.spawn(len(starts)))
        return [weights for weights, _ in fits], fits[0][1]


def initial_weights(
    blueprint: Blueprint,
    starts: list[tuple[Rows, Part]],
    rng: np.random.Generator,
    features: Array | None = None,
) -> "Weights":
    """Draw random hidden weights, with each part's level, π or r, γ and φ taken from its start."""
    from fs_keras.nn._compiled import read_weights
    from fs_keras.nn._layers import STARTING_ZERO_INFLATION

    levels: dict[str, float] = {}
    shared: dict[str, float] = {}
    for rows, start in starts:
        count = rows.count[rows.training].mean()
        levels[f"mean_{rows.part}"] = math.exp(start.shift + start.gamma * count)
        shared |= vars(start.family) | {"gamma": start.gamma}
        if isinstance(start.family, ZeroInflatedPoisson):
            levels["mean_frequency"] *= 1 - STARTING_ZERO_INFLATION  # the builder divides by this
    # At the edge of its range a parameter has no gradient to come back by.
    for name, (low, high) in _STARTING_RANGES.items():
        shared[name] = float(np.clip(shared.get(name, low), low, high))
    model = blueprint.build(seed=draw_seed(rng), **levels)
    for layer in model.layers:
        if layer.name in shared:
            layer.value = shared[layer.name]
        if layer.name in ("gamma", "count_input") and not starts[-1][0].is_frequency:
            layer.adapt(starts[-1][0].without_held().count)
        if layer.name == "ramps" and features is not None:
            layer.adapt(features[:: max(len(features) // 200_000, 1)])
    return read_weights(model)


def for_part(setting: Any, part: str, default: object = None) -> Any:
    """Read a setting that is given for both parts, or as a dict by part."""
    return setting.get(part, default) if isinstance(setting, Mapping) else setting


def part_penalty(penalty: float | str | Mapping[str, float | str], part: str) -> float | None:
    """Read a penalty given for both parts or for each. None stands for "auto"."""
    check_component_keys("penalty", penalty)
    value = for_part(penalty, part, "auto")
    if isinstance(value, str) and value == "auto":
        return None
    check_number("penalty", value, "[0, inf)")
    return float(value)


def _chance(rows: Rows) -> Array:
    """Return each row's chance of being in an epoch: 1 with a claim, else by its exposure."""
    claimed, chance = rows.count > 0, np.ones(len(rows), "float32")
    wanted = max(_CLAIM_FREE_ROWS_PER_CLAIM * claimed.sum(), _FEWEST_ROWS_PER_EPOCH)
    if wanted < np.sum(~claimed):
        exposure = np.exp(rows.known[~claimed])
        chance[~claimed] = np.clip(wanted * exposure / exposure.sum(), 1e-3, 1)
    return chance * min(_MOST_ROWS_PER_EPOCH / float(chance.sum()), 1)


def _capped_claims(claims: Rows, families: Families) -> Rows:
    """Cap each average claim at ten times what a GLM, or the constant, expects of a paid claim.

    One claim of 1,000 times the mean has the gradient of 1,000 others, and a network builds a spike
    around it. The level, γ and φ are estimated afterwards, from the claims as they are.
    """
    capped = claims
    for _ in range(_CAPPING_ROUNDS):
        with deferred_warnings():
            parts = fit_linear(capped.without_held(), families), families.constant(capped)
        log = np.max([p.log_mean(claims.codes) + p.gamma * claims.count for p in parts], axis=0)
        cap = _MOST_TIMES_THE_MEAN * np.exp(log + claims.offset) / (1 - claims.nil_share)
        capped = replace(claims, target=np.minimum(claims.target, cap))
    return capped


def row_deviance(mean: Array, held_out: Array, rows: Rows, families: Families) -> Array:
    """Return each row's Poisson deviance, or its severity deviance times its count."""
    if rows.is_frequency:
        return unit_deviance(rows.target[held_out], mean, 1)
    power = SEVERITY_FAMILIES[families.severity].power
    target = rows.network_data[1][held_out] * np.exp(rows.offset[held_out])
    return rows.count[held_out] * unit_deviance(target, mean, power)

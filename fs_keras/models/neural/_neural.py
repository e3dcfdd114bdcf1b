"""What the neural estimators share: settings, starting values and training."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from fs_keras._common import Array, check_choice, check_number, draw_seed
from fs_keras._threads import Result, in_threads
from fs_keras.distributions import ZeroInflatedPoisson
from fs_keras.distributions._severities import SEVERITY_FAMILIES
from fs_keras.metrics._errors import unit_deviance
from fs_keras.models.core._base import FrequencySeverityModel
from fs_keras.models.core._settings import check_component_keys
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._network import Blueprint
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio import Portfolio
from fs_keras.portfolio._frames import Table

if TYPE_CHECKING:
    from fs_keras.nn._backend import keras
    from fs_keras.nn.training._compiled import Weights
    from fs_keras.nn.training._fast_loop import Schedule, Trainer

Callbacks: TypeAlias = "Sequence[keras.callbacks.Callback]"
# Rows without a claim add little noise to a gradient, so an epoch needs only a few for each claim.
_CLAIM_FREE_ROWS_PER_CLAIM = 4
_FEWEST_ROWS_PER_EPOCH = 20_000
# On millions of rows a full epoch would be too coarse a unit to stop by.
_MOST_ROWS_PER_EPOCH = 500_000
_STARTING_RANGES = {"zero_inflation": (0.01, 0.99), "shape": (1e-3, 100), "dispersion": (1e-3, 1e6)}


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
        callbacks: Keras callbacks: a list, or a dict of lists by part. They see each network in
            turn, and a `ModelCheckpoint` adds the network's name to all files but the first.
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
        if not for_part(self.callbacks, rows.part):
            return in_threads(partial(train, None), *arguments)
        from fs_keras.nn.training._callbacks import CallbackList, serving

        given = self._callbacks_of(rows.part)
        results, earlier = [], self._callbacks_of("frequency") if rows.is_severity else []
        for member, job in enumerate(zip(*arguments, strict=True), 1):
            name = rows.part if member == 1 else f"{rows.part}-{member}"
            with serving(given, name, earlier if member == 1 else given):
                results.append(train(CallbackList(given, blueprint.build(seed=0)), *job))
        return results

    def _callbacks_of(self, part: str) -> Callbacks:
        from fs_keras.nn.training._callbacks import check_callbacks

        check_callbacks(callbacks := for_part(self.callbacks, part) or [])
        return callbacks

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
        if rows.part != "cost":
            del options["power"]
        return Blueprint.of(builder, int(rows.is_severity), **options, **arguments)

    def _trainer(
        self, blueprint: Blueprint, rows: Rows, inputs: list[Array], target: Array
    ) -> "Trainer":
        from fs_keras.nn.training._fast_loop import Trainer

        chance = chance_in_epoch(rows) if self.subsample else None
        return Trainer(blueprint.compiled, inputs, target, chance, len(rows.pattern))

    def _schedule(
        self, rows: Rows, smallest: int = 32, largest: int = 1024, **settings: Any
    ) -> "Schedule":
        """Return the training settings. An automatic batch gives about 64 steps an epoch."""
        from fs_keras.nn.training._fast_loop import Schedule

        names = ("epochs", "batch_size", "learning_rate", "weight_decay")
        shared = {name: getattr(self, name) for name in names}
        if self.batch_size == "auto":
            drawn = chance_in_epoch(rows.pattern).sum() if self.subsample else len(rows.pattern)
            size = np.clip(drawn / 64, smallest, largest)
            shared["batch_size"] = 2 ** round(math.log2(size))
        return Schedule(**(shared | settings))


def initial_weights(
    blueprint: Blueprint,
    starts: list[tuple[Rows, Part]],
    rng: np.random.Generator,
    features: Array | None = None,
) -> "Weights":
    """Draw random hidden weights, with each part's level, π or r, γ and φ taken from its start."""
    from fs_keras.nn._layers import STARTING_ZERO_INFLATION
    from fs_keras.nn.builders._user_network import centre_level
    from fs_keras.nn.training._compiled import read_weights

    levels: dict[str, float] = {}
    shared: dict[str, float] = {}
    for rows, start in starts:
        count = rows.count[rows.training].mean()
        levels["mean_severity" if rows.is_severity else "mean_frequency"] = math.exp(
            start.shift + start.gamma * count
        )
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
        if layer.name in ("gamma", "count_input") and starts[-1][0].is_severity:
            layer.adapt(starts[-1][0].without_held().count)
        if layer.name == "level" and features is not None:
            centre_level(model, features)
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


def chance_in_epoch(rows: Rows) -> Array:
    """Return each row's chance of being in an epoch: 1 with a claim, else by its exposure."""
    claimed, chance = rows.count > 0, np.ones(len(rows), "float32")
    wanted = max(_CLAIM_FREE_ROWS_PER_CLAIM * claimed.sum(), _FEWEST_ROWS_PER_EPOCH)
    if wanted < np.sum(~claimed):
        exposure = np.exp(rows.known[~claimed])
        chance[~claimed] = np.clip(wanted * exposure / exposure.sum(), 1e-3, 1)
    return chance * min(_MOST_ROWS_PER_EPOCH / float(chance.sum()), 1)


def row_deviance(mean: Array, held_out: Array, rows: Rows, families: Families) -> Array:
    """Return each row's Poisson or Tweedie deviance, or its severity deviance times its count."""
    if rows.is_frequency:
        return unit_deviance(rows.target[held_out], mean, 1)
    if not rows.is_severity:
        weight = rows.exposure[held_out] ** (families.power - 1)
        return weight * unit_deviance(rows.target[held_out], mean, families.power)
    power = SEVERITY_FAMILIES[families.severity].power
    target = rows.network_data[1][held_out] * np.exp(rows.offset[held_out])
    return rows.count[held_out] * unit_deviance(target, mean, power)

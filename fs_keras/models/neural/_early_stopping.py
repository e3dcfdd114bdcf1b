"""Estimators that train each network once, and stop on validation data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice, check_number
from fs_keras._progress import progress
from fs_keras.distributions import Gamma
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.neural._network import Blueprint, Network
from fs_keras.models.neural._neural import NeuralModel, initial_weights
from fs_keras.models.neural._outliers import capped_claims
from fs_keras.models.neural._scaling import SCALINGS, Scaling
from fs_keras.models.neural._warm_start import WarmStart, with_earlier_ranges
from fs_keras.models.pricing._part import Part
from fs_keras.portfolio._schema import Feature

if TYPE_CHECKING:
    from fs_keras.nn.training._callbacks import CallbackList
    from fs_keras.nn.training._compiled import Weights
    from fs_keras.nn.training._fast_loop import Trainer

_MOST_VALIDATION_ROWS = 300_000


@dataclass(kw_only=True, eq=False, repr=False)
class EarlyStoppingModel(NeuralModel):
    """A neural estimator that trains once, and stops on validation data.

    Args:
        validation_fraction: The share of rows held out. "auto" is 10%, rising to 30% where claims
            are few. With 0, every epoch runs.
        patience: Stop after this many epochs without a better validation loss, and restore the
            best weights. An epoch's weights are a moving average over its steps, which removes
            most of Adam's jitter. The default gives way to an `EarlyStopping` callback.
        scaling: "standard" standardises numeric features, and "minmax" maps them to [0, 1]. "auto"
            standardises too, after taking the log of a heavily skewed feature.
        outlier_cap: A severity or cost network is trained on claims capped at this many times what
            a GLM expects, because it would build a spike around a giant one. The level, γ and φ are
            then estimated from the claims as they are. None trains on those too.
        warm_start: Let `fit` train the fitted networks further, on the new rows alone. The features
            must be the same, but a factor may gain and lose levels.
    """

    validation_fraction: float | str = "auto"
    patience: int | None = 10
    scaling: str = "auto"
    outlier_cap: float | None = 10.0
    warm_start: bool = False

    @property
    def learned_parameters_(self) -> dict[str, float]:
        """π or r, γ and φ as the networks' own layers learned them, averaged over the members.

        Prices use the values that are estimated again after training, such as `gamma_`. A network
        sees claims in units of their mean. That changes φ unless the family is the Gamma, so the
        other families have the key "scaled_dispersion" in place of "dispersion".
        """
        from fs_keras.nn.training._compiled import Weights, shared_parameters

        found: dict[str, float] = {}
        for predictor in self._predictors.values():
            network = getattr(predictor, "network", getattr(predictor, "predictor", predictor))
            if isinstance(network, Network):
                model = network.blueprint.compiled.model
                members = [shared_parameters(model, Weights(*w)) for w in network.members]
                found |= pd.DataFrame(members).mean().to_dict()
        if "dispersion" in found and not isinstance(self._parts["severity"].family, Gamma):
            found["scaled_dispersion"] = found.pop("dispersion")
        return found

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_choice("scaling", self.scaling, SCALINGS)
        if self.outlier_cap is not None:
            check_number("outlier_cap", self.outlier_cap, "(1, inf)")
        check_choice("warm_start", self.warm_start, (True, False))
        if self.validation_fraction != "auto":
            check_number("validation_fraction", self.validation_fraction, "[0, 1)")

    def _scaling(self, rows: Rows) -> Scaling:
        fresh = Scaling.fit(rows.features, rows.without_held().codes, self.scaling)
        return fresh if (warm := self._warm_start(rows)) is None else warm.scaling(fresh)

    def _final_features(self, features: list[Feature]) -> list[Feature]:
        is_warm = self.warm_start and self.__sklearn_is_fitted__()
        return with_earlier_ranges(features, self._features) if is_warm else features

    def _warm_start(self, rows: Rows) -> WarmStart | None:
        if not (self.warm_start and self.__sklearn_is_fitted__()):
            return None
        if (predictor := self._predictors.get(rows.part)) is None:
            raise ValueError(f"The earlier fit has no {rows.part} network. Set warm_start=False.")
        columns = getattr(predictor, "columns", range(len(self._features)))
        earlier = [self._features[column] for column in columns]
        return WarmStart(getattr(predictor, "network", predictor), earlier, rows.features)

    def _starting_weights(
        self,
        blueprint_for: Callable[[Scaling], Blueprint],
        scaling: Scaling,
        starts: list[tuple[Rows, Part]],
        features: Array,
        rng: np.random.Generator,
    ) -> list["Weights"]:
        if (warm := self._warm_start(starts[0][0])) is not None:
            earlier = warm.weights(blueprint_for, scaling)
            return [earlier[member % len(earlier)] for member in range(self.members)]
        blueprint = blueprint_for(scaling)
        return [initial_weights(blueprint, starts, rng, features) for _ in range(self.members)]

    def _as_written(
        self, builder: str, rows: Rows, families: Families, scaling: Scaling, **arguments: Any
    ) -> Blueprint:
        """Return the blueprint that initial weights come from."""
        return self._blueprint(builder, rows, families, features=scaling.levels, **arguments)

    def _as_kept(self, blueprint: Blueprint) -> Blueprint:
        """Return the blueprint that is trained, and that the fitted model holds."""
        return blueprint

    def _finished(self, blueprint: Blueprint, weights: "Weights") -> "Weights":
        return weights

    def _capped_outliers(self, rows: Rows, families: Families) -> Rows:
        fits_mean = getattr(self, "severity_loss", "likelihood") == "likelihood"
        if rows.is_frequency or not fits_mean or self.outlier_cap is None:
            return rows
        return capped_claims(rows, families, self.outlier_cap)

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
        blueprint_for: Callable = partial(self._as_written, builder, rows, families, **arguments)
        blueprint, features = self._as_kept(blueprint_for(scaling)), scaling.apply(rows.codes)
        (size, target), starts = rows.network_data, [(rows, start or families.constant(rows))]
        trainer = self._trainer(blueprint, rows, [features, size, *extra], target)
        split = split or self._split(rows, rng)
        weights = self._starting_weights(blueprint_for, scaling, starts, features, rng)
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
        from fs_keras.nn.training._callbacks import needs_fit, patience_beside
        from fs_keras.nn.training._keras_loop import KerasTrainer

        patience = patience_beside(callbacks := self._callbacks_of(rows.part), self.patience)
        schedule = self._schedule(rows, patience=patience, average=True, **settings)
        schedule = replace(schedule, epochs=0) if rows.is_settled else schedule
        if needs_fit(callbacks) and not settings:  # which only the fast loop has
            trainer = KerasTrainer(trainer, partial(blueprint.build, seed=0))

        def train(
            callback_list: "CallbackList | None", start: "Weights", member_rng: np.random.Generator
        ) -> tuple["Weights", pd.DataFrame]:
            with progress(f"Training the {rows.part} network", self.epochs) as advance:
                return trainer.fit(start, schedule, member_rng, *split, advance, callback_list)

        fits = self._each_member(blueprint, rows, train, starts, rng.spawn(len(starts)))
        return [self._finished(blueprint, weights) for weights, _ in fits], fits[0][1]

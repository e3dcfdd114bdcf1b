"""FusedNet."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from fs_keras._common import Array, check_choice, check_number, draw_seed
from fs_keras._progress import progress
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting._cross_validation import Folds
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions, keeping_order
from fs_keras.models.fitting._newton import Design, maximise
from fs_keras.models.fitting._relative_claims import winsorised
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._architecture import Architecture
from fs_keras.models.fused._bypass import Bypass
from fs_keras.models.fused._effects import _POLICIES_AVERAGED, _values
from fs_keras.models.fused._knots import K, fused_axes
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.fused._members import train_member
from fs_keras.models.fused._penalty_search import Choice, search
from fs_keras.models.fused._trainer import Schedule, Trainer
from fs_keras.models.linear._axes import Axis
from fs_keras.models.neural._neural import (
    NeuralModel,
    chance_in_epoch,
    for_part,
    initial_weights,
    part_penalty,
)
from fs_keras.models.pricing._borrowed import Borrowed
from fs_keras.models.pricing._map import without_map
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._value_functions import value_function_of
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._schema import Feature

_EPOCHS = 8
# A penalty is given in order to prune, and weights take longer to reach exactly zero.
_GIVEN_PENALTY_EFFORT = 2.0


@estimator("fused")
@dataclass(kw_only=True, eq=False, repr=False)
class FusedNet(NeuralModel, CurrentAndMap):
    """Small networks on ramp-encoded features, pruned by a fused penalty. Our recommended model.

    The first layer is a `fs_keras.nn.RampEncoding`, so the network can follow sharp steps in
    ordered factors as trees do. Each part minimises its mean loss + c·s·Σᵢ‖Wᵢ‖₂ over that layer's
    rows, where s is the standard error of the loss's gradient at the constant model.

    Args:
        hidden: The widths of the hidden layers.
        penalty: c: a number, or a dict with one for "frequency" and "severity". "auto" chooses on
            validation folds, and with it the weights a and b of log μ = a·networks + b·GLM. The GLM
            serves weak, smooth effects. With a = b = 0, the part is a constant.
        members: The number of networks whose log predictions are averaged.
        epochs: "auto" sets the length of training by the size of the data. The learning rate falls
            along a cosine, and the penalty does the work of early stopping.
        monotone: Such as {"BonusMalus": 1}: count, severity and cost never fall as that number or
            ordered factor rises. With -1 they never rise.

    >>> from fs_keras.datasets import simulate_motor
    >>> book = simulate_motor(20_000)
    >>> model = FusedNet(random_state=0).fit(book.X, book.y["count"], book.exposure)
    >>> by_age = model.relativities("driver_age").relativity
    >>> bool(by_age.iloc[0] > 1.5 > 1 > by_age[45])
    True
    """

    epochs: int | str = "auto"  # type: ignore[assignment]
    learning_rate: float = 0.01
    hidden: Sequence[int] = (32,)
    penalty: float | str | Mapping[str, float | str] = "auto"
    members: int = 10
    monotone: Monotone = None

    _fits_amounts_alone: ClassVar[bool] = True

    @property
    def selected_features_(self) -> dict[str, list[str]]:
        """The features that each part uses. With none, the part is a constant."""
        return {
            name: [
                self._features[j].name for j in sorted({a.column for a in _axes_in(p.predictor)})
            ]
            for name, p in self._parts.items()
        }

    @property
    def knots_(self) -> dict[str, dict[str, list[float]]]:
        """For each part and numeric feature, the knots at which the effect bends or ends."""
        return {name: _kept_knots(p, self._features) for name, p in self._predictors.items()}

    @property
    def penalty_(self) -> dict[str, float]:
        """Each part's c. Infinity means that the networks are not used."""
        return {name: predictor.penalty for name, predictor in self._predictors.items()}

    @property
    def cross_validation_(self) -> dict[str, pd.DataFrame]:
        """For each part, each c's best blend, its deviance, and its error against the constant."""
        return {name: predictor.search for name, predictor in self._predictors.items()}

    def relativities(self, feature: str, part: str | None = None) -> pd.DataFrame:
        """Return a feature's effect at each level or knot, with the share of the data there.

        The relativity is exp of the mean log prediction over a sample of training policies that
        are all given that value, scaled so that the portfolio's geometric mean is 1.

        The default `part` is the frequency, or the only one.

        These are averages over interactions, so their product is not the price. For tables that
        are the price, fit a `Tariff`.
        """
        check_choice("part", part := part or next(iter(self._parts)), self._parts)
        names = [feature.name for feature in self._features]
        require_columns([feature], names, "the model")
        if feature in (fitted(self).roles.coordinates or ()):
            raise ValueError(f"'{feature}' is a coordinate. Draw the map with plots.territory.")
        return self._predictors[part].relativities[names.index(feature)].copy()

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_monotone(self.monotone, self.dependent)
        if self.epochs != "auto":
            check_number("epochs", self.epochs, "[0, inf)", whole=True)

        check_number("learning_rate", self.learning_rate, "(0, inf)")
        check_number("weight_decay", self.weight_decay, "[0, inf)")
        if np.ndim(self.hidden) != 1 or not len(self.hidden):
            raise ValueError(
                f"`hidden` must have at least one layer of units, but is {self.hidden}."
            )
        for width in self.hidden:
            check_number("hidden", width, "[1, inf)", whole=True)

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        some = winsorised(rows, families.power)
        predictor, _ = self._fit_tables(some, families, folds := Folds.of(some, families, rng), rng)
        part = folds.complete(rows, families, predictor, self.balance)
        part = keeping_order(part, directions(self.monotone, rows))
        whole = part if rows.prior is None else self._with_prior(part, rows.prior)
        tables = _relativity_tables(whole.predictor, rows.without_held(), rng)
        return replace(part, predictor=replace(predictor, relativities=tables))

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
        predictor, validated = FusedTables(), np.zeros(folds.size)
        if axes and not rows.is_settled:
            bypass = Bypass.of(folds, axes)
            shares = [term.shares[0] for term in bypass.fit.terms]
            architecture = Architecture(axes, tuple(self.hidden), shares)
            choice = Choice(penalty or 0.0, 1, 0, pd.DataFrame(), validated)
            if penalty is None:
                schedule = self._pace(folds.rows, bypass.signal, K["effort"])
                known = bypass.gamma, bypass.fit.dispersion
                trainer = Trainer(architecture, folds.rows, folds.families, schedule, *known)
                choice = search(trainer, bypass, rng)
            effort = 1.0 if penalty is None else _GIVEN_PENALTY_EFFORT
            members, history = [], pd.DataFrame()
            if choice.network_weight:
                schedule = self._pace(rows, bypass.signal, effort)
                members, history = self._members(
                    architecture, rows, families, schedule, bypass, choice.penalty, rng
                )
            linear = [choice.linear_weight * table for table in bypass.tables()]
            predictor = replace(
                FusedTables.of(architecture, linear, members, choice.network_weight),
                penalty=choice.penalty if members else math.inf,
                search=choice.table,
                history=history,
            )
            validated = choice.validated
        return predictor, validated

    def _pace(self, rows: Rows, signal: float, effort: float) -> Schedule:
        """Return the training settings. The more that there is to learn, the longer it takes."""
        seen = np.clip(min(K["see"] * signal, K.get("passes", 800) * len(rows)), K["lo"], K["hi"])
        size = self.batch_size
        size = (
            32 * math.ceil(math.sqrt(seen / K["steps"] * 10) / 32)
            if isinstance(size, str)
            else size
        )
        epochs, length = _EPOCHS, effort * seen / _EPOCHS
        if not isinstance(self.epochs, str):
            training = rows.without_held()
            epochs, length = (
                self.epochs,
                chance_in_epoch(training).sum() if self.subsample else len(training),
            )
        steps = math.ceil(length / size)
        return Schedule(epochs, steps, size, self.learning_rate, self.weight_decay, self.subsample)

    def _members(
        self,
        architecture: Architecture,
        rows: Rows,
        families: Families,
        schedule: Schedule,
        bypass: Bypass,
        penalty: float,
        rng: np.random.Generator,
    ) -> tuple[list[list[Array]], pd.DataFrame]:
        """Train on all rows, and return the members and the first one's history."""
        training, shape = rows.without_held(), 0.0
        if (likelihood := families.likelihood(training)).has_shape:
            offset = training.known + bypass.log_mean(training.codes)
            shape = maximise(likelihood, Design.of(len(training)), offset).shape
        trainer = Trainer(
            architecture, rows, families, schedule, bypass.gamma, bypass.fit.dispersion, shape
        )
        layers = {"knots": [axis.knots for axis in architecture.axes], "hidden": self.hidden}
        monotone = [axis.sign for axis in architecture.axes]
        blueprint = self._blueprint(
            "build_fused_net", rows, families, **layers, penalty=0.0, monotone=monotone
        )
        template = None
        if for_part(self.callbacks, rows.part):
            template = initial_weights(
                blueprint, [(rows, families.constant(rows))], np.random.default_rng(0)
            )
            template.fixed[0] = np.concatenate(architecture.shares)[None]
        # The search cannot tell penalties apart within a step of its grid, so members spread there.
        places = np.arange(self.members)
        penalties = penalty * 2 ** (K.get("spread", 1) * ((places + 0.5) / self.members - 0.5))
        seeds, train = [draw_seed(rng) for _ in places], partial(train_member, trainer, template)
        with progress(f"Training the {rows.part} networks"):
            results = self._each_member(blueprint, rows, train, penalties, seeds, places == 0)
        return [arrays for arrays, _ in results], results[0][1]


def _axes_in(predictor: Predictor) -> list[Axis]:
    predictor = without_map(predictor)
    inner = predictor.predictors if isinstance(predictor, Borrowed) else [predictor]
    return [axis for tables in inner for axis in getattr(tables, "axes", ())]


def _relativity_tables(
    predictor: Predictor, rows: Rows, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Return each feature's partial dependence on the log scale, as relativities to its average."""
    drawn = rng.choice(len(rows), _POLICIES_AVERAGED, p=rows.weight / rows.weight.sum())
    sample, tables = rows.codes[drawn], []
    function = value_function_of(predictor, sample)
    terms = function.terms(sample)
    for column in range(len(rows.features)):
        labels, values, shares = _values(_axes_in(predictor), rows, column)
        varied = np.repeat(sample[:1], len(values), axis=0)
        varied[:, column] = values
        # Pooled levels share a term, so each distinct term is run once.
        distinct, which = np.unique(function.terms(varied)[:, column], axis=0, return_inverse=True)
        others = terms.sum(axis=1) - terms[:, column]
        effect = np.array([function.head(others + term).mean() for term in distinct])[which]
        columns = {"relativity": np.exp(effect - shares @ effect), "share": shares}
        tables.append(pd.DataFrame(columns, pd.Index(labels, name=rows.features[column].name)))
    return tables


def _kept_knots(predictor: FusedTables, features: list[Feature]) -> dict[str, list[float]]:
    """Return, for each numeric feature in use, its end knots and those where the effect bends."""
    knots = {}
    for axis, table in zip(predictor.axes, predictor.tables, strict=True):
        if axis.kind == "number":
            bends = np.abs(np.diff(table, n=2, axis=0)).max(axis=1) > 1e-5
            knots[features[axis.column].name] = axis.points[np.r_[True, bends, True]].tolist()
    return knots

"""FusedNet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import pandas as pd

from fs_keras._common import check_choice, check_number
from fs_keras.models.core._base import fitted
from fs_keras.models.core._catalogue import estimator
from fs_keras.models.core._current_and_map import CurrentAndMap
from fs_keras.models.fitting._families import Families
from fs_keras.models.fitting._monotone import Monotone, check_monotone, directions, keeping_order
from fs_keras.models.fitting._rows import Rows
from fs_keras.models.fused._effects import _POLICIES_AVERAGED, _values
from fs_keras.models.fused._knots import Axis, place_axes
from fs_keras.models.fused._lookup_tables import FusedTables
from fs_keras.models.fused._penalty_search import FusedTraining
from fs_keras.models.neural._neural import NeuralModel, part_penalty
from fs_keras.models.pricing._borrowed import Borrowed
from fs_keras.models.pricing._map import without_map
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._value_functions import value_function_of
from fs_keras.portfolio._frames import require_columns
from fs_keras.portfolio._schema import Feature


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
    members: int = 4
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

    def _fit_part(self, rows: Rows, families: Families, rng: np.random.Generator) -> Part:
        signs = directions(self.monotone, rows)
        axes = place_axes(rows.pattern.without_held(), signs)
        penalty = part_penalty(self.penalty, rows.part)
        predictor = FusedTables()
        if axes and not rows.is_settled:
            layers = {"knots": [axis.knots for axis in axes], "hidden": self.hidden}
            monotone = [axis.sign for axis in axes]
            blueprint = self._blueprint(
                "build_fused_net", rows, families, **layers, penalty=1.0, monotone=monotone
            )
            inputs = np.empty((len(rows), len(axes)), "float32")
            for position, axis in enumerate(axes):
                inputs[:, position] = axis.position(rows.codes)
            size, target = rows.network_data
            trainer = self._trainer(blueprint, rows, [inputs, size], target)
            schedule = self._schedule(rows, smallest=256, epochs=0, anneal=True)
            epochs = None if isinstance(self.epochs, str) else self.epochs
            each = partial(self._each_member, blueprint, rows)
            training = FusedTraining(
                rows, families, axes, blueprint, trainer, schedule, epochs, each
            )
            predictor = training.fit(penalty, self.members, rng)
        part = keeping_order(families.complete(rows, predictor), signs)
        whole = part if rows.prior is None else self._with_prior(part, rows.prior)
        tables = _relativity_tables(whole.predictor, rows.without_held(), rng)
        return replace(part, predictor=replace(predictor, relativities=tables))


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

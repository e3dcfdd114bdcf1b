"""Carrying a fitted network over to new data, whose factors may have other levels."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from fs_keras._common import Array, listed
from fs_keras._warnings import SettingWarning, warn
from fs_keras.models.neural._network import Blueprint, Network
from fs_keras.models.neural._scaling import NumericScale, Scaling
from fs_keras.portfolio._schema import Factor, Feature, Numeric

if TYPE_CHECKING:
    from fs_keras.nn.training._compiled import Weights

_REMEDY = "To start afresh, set warm_start=False."
_DATA_ARGUMENTS = ("features", "trials")


@dataclass(frozen=True, eq=False)
class WarmStart:
    """An earlier fit's network and its features, and the same features in the new data."""

    network: Network
    earlier: list[Feature]
    features: list[Feature]

    def __post_init__(self) -> None:
        before, now = ([(f.name, type(f)) for f in fs] for fs in (self.earlier, self.features))
        if before != now:
            names = dict.fromkeys(name for name, _ in set(before) ^ set(now))
            fault = f"differ in {listed(sorted(names))}" if names else "are in another order"
            raise ValueError(f"The earlier fit's features and these {fault}. {_REMEDY}")

    def scaling(self, fresh: Scaling) -> Scaling:
        """Return the earlier scales, which the weights are for, over the range of both books."""

        def widened(old: NumericScale, new: NumericScale) -> NumericScale:
            if new.has_missing and not old.has_missing:
                name = self.features[old.column].name
                warn(
                    f"The earlier network has no input for a missing '{name}', so such rows get a "
                    f"typical value. {_REMEDY}",
                    SettingWarning,
                )
            low = min(old.low, new.low) if old.log_shift is None else old.low
            return replace(old, low=low, high=max(old.high, new.high))

        if self.network.scaling.method not in (None, fresh.method):
            raise ValueError(f"The earlier network has another `scaling`. {_REMEDY}")
        return replace(fresh, numeric=[*map(widened, self.network.scaling.numeric, fresh.numeric)])

    def weights(
        self, blueprint_for: Callable[[Scaling], Blueprint], scaling: Scaling
    ) -> "list[Weights]":
        """Return each member's weights. A new level starts at the average of the earlier ones."""
        from fs_keras.nn.training._compiled import Weights

        blueprint, levels = blueprint_for(scaling), list(self.network.scaling.feature_levels)
        old, new = (json.loads(b.arguments) for b in (self.network.blueprint, blueprint))
        if changed := [n for n in new if n not in _DATA_ARGUMENTS and old.get(n) != new[n]]:
            raise ValueError(f"The earlier network has another `{changed[0]}`. {_REMEDY}")
        # A layer may have been frozen since, so the weights travel in the order of the layers.
        earlier, model = self.network.blueprint.compiled.model, blueprint.build(seed=0)
        grouped = earlier.trainable_variables + earlier.non_trainable_variables
        members = [
            _reordered([*a, *b], grouped, earlier.variables) for a, b in self.network.members
        ]
        shapes = [tuple(variable.shape) for variable in model.variables]
        try:
            for column, (before, now) in enumerate(zip(self.earlier, self.features, strict=True)):
                if (
                    isinstance(before, Factor)
                    and isinstance(now, Factor)
                    and before.levels != now.levels
                ):
                    probe = _shapes(blueprint_for(_resized(scaling, column)))
                    move = _Move(levels, column, np.array([*map(before.position, now.levels)]))
                    members = [[*map(move.apply, w, shapes, probe)] for w in members]
                    levels = [*levels[:column], len(now.levels), *levels[column + 1 :]]
            is_same = [w.shape for w in members[0]] == shapes
        except IndexError:
            is_same = False
        if not is_same:
            raise ValueError(f"The earlier network's weights do not fit this one. {_REMEDY}")
        groups = model.trainable_variables, model.non_trainable_variables
        return [Weights(*(_reordered(w, model.variables, g) for g in groups)) for w in members]


def with_earlier_ranges(features: list[Feature], earlier: list[Feature]) -> list[Feature]:
    """Keep the range of each number that the earlier network knows, or prices would be flat."""
    known = {feature.name: feature for feature in earlier if isinstance(feature, Numeric)}
    return [
        replace(f, low=min(f.low, known[f.name].low), high=max(f.high, known[f.name].high))
        if isinstance(f, Numeric) and f.name in known
        else f
        for f in features
    ]


def _reordered(values: list[Array], variables: list, wanted: list) -> list[Array]:
    by_variable = dict(zip(map(id, variables), values, strict=True))
    return [by_variable[id(variable)] for variable in wanted]


@dataclass(frozen=True, eq=False)
class _Move:
    """One factor's change of levels. `sources` has each new level's earlier code, or -1."""

    levels: list[int]
    column: int
    sources: Array

    def apply(self, weight: Array, shape: tuple[int, ...], probe: tuple[int, ...]) -> Array:
        """Rearrange each axis that grows with the factor, as the shapes of a `probe` show."""
        from fs_keras.nn._feature_encoding import FeatureEncoding

        count = self.levels[self.column]
        for axis in np.flatnonzero(np.not_equal(shape, probe)):
            is_whole = weight.shape[axis] == count
            start = 0 if is_whole else FeatureEncoding(self.levels).groups.index(self.column)
            head, block, tail = np.split(weight, [start, start + count], axis)
            block = np.concatenate([block, block.mean(axis, keepdims=True)], axis)
            weight = np.concatenate([head, block.take(self.sources, axis), tail], axis)
        return weight


def _resized(scaling: Scaling, column: int) -> Scaling:
    """Give a factor one level more, or one fewer where more would make it an embedding."""
    from fs_keras.nn._feature_encoding import MOST_ONE_HOT_LEVELS

    levels = list(scaling.feature_levels)
    levels[column] += -1 if levels[column] == MOST_ONE_HOT_LEVELS else 1
    return replace(scaling, feature_levels=levels)


def _shapes(blueprint: Blueprint) -> list[tuple[int, ...]]:
    return [tuple(variable.shape) for variable in blueprint.build(seed=0).variables]

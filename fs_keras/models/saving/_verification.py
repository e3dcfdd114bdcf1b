"""Checking that what a model file holds fits together."""

import dataclasses
import types
import typing
from typing import Protocol, runtime_checkable

import numpy as np

from fs_keras.models.pricing._borrowed import WeightedSum
from fs_keras.models.pricing._map import Mapped
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.portfolio._schema import Factor, Feature, level_counts


@runtime_checkable
class Verifiable(Protocol):
    """A predictor that can check its own shapes and indices."""

    def verify(self, features: list[Feature]) -> None:
        """Raise an error unless the predictor is sound, and made for these features."""


def require(condition: object, fault: str) -> None:
    """Refuse a file that has this fault."""
    if not condition:
        raise ValueError(fault)


def verify_types(record: object) -> None:
    """Refuse a record whose fields are not what their annotations say."""
    for field in dataclasses.fields(record) if dataclasses.is_dataclass(record) else ():
        is_right = _has_type(getattr(record, field.name), field.type)
        require(is_right, f"the {field.name} of a {type(record).__name__} has the wrong type")


def verify_features(features: list[Feature]) -> None:
    """Refuse features that no training could have given."""
    require(_has_type(features, list[Feature]), "its features are not features")
    require(len({f.name for f in features}) == len(features), "a feature is repeated")
    for feature in features:
        if isinstance(feature, Factor):
            is_sound = 0 < len(feature.levels) == len(set(feature.levels))
        else:
            is_sound = -np.inf < feature.low <= feature.median <= feature.high < np.inf
        require(is_sound, f"the levels or range of '{feature.name}' are impossible")


def verify_part(part: Part, features: list[Feature]) -> None:
    """Refuse a part that was not fitted on these features."""
    require(np.isfinite([part.shift, part.gamma]).all(), "a part's level is not finite")
    for shares, size in zip(part.shares, level_counts(features), strict=True):
        is_sound = shares is None or shares.shape == (size,)
        require(is_sound, "a factor's levels do not match its effects")
    verify_predictor(part.predictor, features)


def verify_predictor(predictor: Predictor, features: list[Feature]) -> None:
    """Refuse anything but a sound predictor."""
    require(hasattr(predictor, "log_mean"), "a part has no predictor")
    if isinstance(predictor, Mapped):
        require(predictor.map.is_sound and len(features) >= 2, "its map is unsound")
        verify_predictor(predictor.inner, features[:-2])
    if isinstance(predictor, Verifiable):
        predictor.verify(features)
    if isinstance(predictor, WeightedSum):
        is_weighted = len(predictor.weights) == len(predictor.predictors) > 0
        require(is_weighted and np.isfinite(predictor.weights).all(), "its weights are unsound")
        for inner in predictor.predictors:
            verify_predictor(inner, features)


def _has_type(value: object, kind: object) -> bool:
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return any(_has_type(value, argument) for argument in arguments)
    if origin is list:
        return isinstance(value, list) and all(_has_type(item, arguments[0]) for item in value)
    kind = origin or kind
    if kind is float:
        return isinstance(value, int | float)
    return isinstance(value, kind) if isinstance(kind, type) and kind is not typing.Any else True

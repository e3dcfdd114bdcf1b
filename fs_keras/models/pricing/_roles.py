"""Columns of X that are no ordinary feature: the exposure, fixed relativities and controls."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, describe_rows, listed
from fs_keras._progress import Advance
from fs_keras._warnings import caution
from fs_keras.models.pricing._graphs import graph_of
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import Solvable, ValueFunction, value_function_of
from fs_keras.portfolio._frames import Column, column_names
from fs_keras.portfolio._outcomes import Outcomes, check_exposure
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric, finite_floats

if TYPE_CHECKING:
    from fs_keras.nn._backend import Tensor
    from fs_keras.nn._graph import Graph


@record
@dataclass(frozen=True, eq=False)
class Roles:
    """What the columns of the training frame were for.

    Attributes:
        columns: All of them, in order.
        controls: Each control's value in every price, as a number or a level's code.
    """

    columns: list[str]
    exposure: str | None = None
    fixed: str | None = None
    controls: dict[str, float] = field(default_factory=dict)

    @classmethod
    def find(cls, columns: list[str], exposure: Column | None, fixed: Column | None) -> "Roles":
        """Resolve the exposure's and the fixed relativities' columns."""
        names = [None if c is None else column_names([c], columns)[0] for c in (exposure, fixed)]
        if names[0] is not None and names[0] == names[1]:
            raise ValueError(f"Column '{names[0]}' cannot be both the exposure and `fixed`.")
        return cls(columns, names[0], names[1])

    @property
    def feature_names(self) -> list[str]:
        """The columns that are fitted."""
        return [name for name in self.columns if name not in (self.exposure, self.fixed)]

    def exposure_in(self, frame: pd.DataFrame, given: ArrayLike | None) -> ArrayLike | None:
        """Return the training exposure, from its column or as it was given."""
        if self.exposure is None:
            return given
        own = frame[self.exposure]
        if given is not None and not np.allclose(
            check_exposure(own, len(own)), check_exposure(given, len(own))
        ):
            raise ValueError(
                f"`exposure` differs from the exposure column '{self.exposure}'. Give only one."
            )
        return own

    def with_fixed(self, outcomes: Outcomes, frame: pd.DataFrame) -> Outcomes:
        """Multiply the exposure by the fixed relativities, which then act as an offset."""
        if self.fixed is None:
            return outcomes
        return replace(outcomes, exposure=outcomes.exposure * fixed_relativities(frame[self.fixed]))

    def holding(
        self, controls: Mapping[Column, object], features: list[Feature], is_flat: bool
    ) -> "Roles":
        """Add the controls. `is_flat` says that the model stays flat beyond the training range."""
        by_name, held = {feature.name: feature for feature in features}, {}
        for column, value in controls.items():
            (name,) = column_names([column], self.columns)
            if name not in by_name:
                raise ValueError(f"Column '{name}' has another role, and cannot be a control too.")
            held[name] = _held_value(by_name[name], value, is_flat)
        return replace(self, controls=held)

    def inputs(self, features: list[Feature]) -> list[Feature]:
        """Return the columns that a price depends on."""
        own = [feature for feature in features if feature.name not in self.controls]
        return own if self.fixed is None else [*own, Numeric(self.fixed, 1.0, 1.0, 1.0, True)]

    def widened(self, codes: Array, features: list[Feature]) -> Array:
        """Turn the codes of `inputs` into those of all fitted features."""
        return _widen(codes, *self._layout(features))

    def on_inputs(self, part: Part, features: list[Feature], is_frequency: bool) -> Part:
        """Return the part as a function of `inputs`."""
        if self.fixed is None and not self.controls:
            return part
        row, free = self._layout(features)
        for j, shares in enumerate(part.shares):
            if shares is not None and not shares[int(row[j])]:
                row[j] = shares.argmax()  # severity knows nothing of a level without claims
        held = _Held(part.predictor, row, free, is_frequency and self.fixed is not None)
        shares_of_inputs = [part.shares[j] for j in free] + [None] * (self.fixed is not None)
        return replace(part, predictor=held, shares=shares_of_inputs)

    def _layout(self, features: list[Feature]) -> tuple[Array, list[int]]:
        row = np.array([self.controls.get(feature.name, 0.0) for feature in features])
        return row, [j for j, feature in enumerate(features) if feature.name not in self.controls]


def fixed_relativities(column: pd.Series) -> Array:
    """Read a column of known relativities."""
    values = finite_floats(column)
    if (bad := ~(values > 0)).any():
        raise ValueError(
            f"Column '{column.name}' must hold a positive relativity, but is blank, 0 or negative "
            f"in {describe_rows(bad, column.index)}."
        )
    return values


def _held_value(feature: Feature, value: object, is_flat: bool) -> float:
    column = pd.Series([value], name=feature.name)
    if isinstance(feature, Factor):
        if (code := feature.encode(column)[0]) == UNSEEN:
            raise ValueError(
                f"The control '{feature.name}' must be held at one of its levels "
                f"({listed(feature.levels)}), but is {value!r}."
            )
        return float(code)
    if np.isnan(number := float(finite_floats(column)[0])):
        raise ValueError(f"The control '{feature.name}' must be held at a number.")
    low, high = (feature.low, feature.high) if is_flat else feature.plausible
    if not low <= number <= high:
        outcome = (
            "The model stays flat there, so no trend is carried on"
            if is_flat
            else "Its slope is extrapolated"
        )
        caution(
            f"The control '{feature.name}' is held at {number:g}, outside its training range of "
            f"{feature.low:g} to {feature.high:g}. {outcome}."
        )
    return float(np.clip(number, low, high)) if is_flat else number


@dataclass(frozen=True, eq=False)
class _Held:
    """A predictor with its controls held, times the fixed relativities in the last column."""

    predictor: Predictor
    row: Array
    free: list[int]
    has_fixed: bool

    def log_mean(self, codes: Array) -> Array:
        output = self.predictor.log_mean(self._widened(codes))
        return output + np.log(codes[:, -1]) if self.has_fixed else output

    def graph(self, g: "Graph", codes: "Tensor") -> "Tensor":
        free = {j: codes[:, k : k + 1] for k, j in enumerate(self.free)}
        wide = [
            free[j] if j in free else g.zeros(codes) + float(held)
            for j, held in enumerate(self.row)
        ]
        output = graph_of(self.predictor, g, g.join(wide or [codes]))
        return output + g.ops.log(codes[:, -1:]) if self.has_fixed else output

    def value_function(self, example: Array) -> ValueFunction:
        inner = value_function_of(self.predictor, self._widened(example))
        held = np.delete(inner.terms(self.row[None])[0], self.free, axis=0).sum(axis=0)

        def terms(codes: Array) -> Array:
            own = np.zeros((*codes.shape, len(held) + 1), held.dtype)
            own[:, : len(self.free), :-1] = inner.terms(self._widened(codes))[:, self.free]
            if self.has_fixed:
                own[:, -1, -1] = np.log(codes[:, -1])
            return own

        return ValueFunction(
            terms, lambda sums: (inner.head(sums[:, :-1] + held).T + sums[:, -1]).T
        )

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        if not isinstance(self.predictor, Solvable):
            return None
        inner = self.predictor.shapley_values(
            self._widened(codes), self._widened(background), advance
        )
        if inner is None:
            return None
        values = np.zeros(codes.shape)
        values[:, : len(self.free)] = inner[:, self.free]
        if self.has_fixed:
            values[:, -1] = np.log(codes[:, -1]) - np.log(background[:, -1]).mean()
        return values

    def _widened(self, codes: Array) -> Array:
        return _widen(codes, self.row, self.free)


def _widen(codes: Array, row: Array, free: list[int]) -> Array:
    wide = np.tile(row, (len(codes), 1))
    wide[:, free] = codes[:, : len(free)]
    return wide

"""Columns of X that are no ordinary feature: the exposure, offsets, controls and coordinates."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fs_keras._common import Array, describe_rows, listed
from fs_keras._progress import Advance
from fs_keras._warnings import ExtrapolationWarning, deferred_warnings, warn
from fs_keras.models.pricing._graphs import Graph, Tensor, graph_of
from fs_keras.models.pricing._map import Mapped
from fs_keras.models.pricing._part import Part, Predictor
from fs_keras.models.pricing._registry import record
from fs_keras.models.pricing._value_functions import Solvable, ValueFunction, value_function_of
from fs_keras.models.pricing._zoning import Zoning
from fs_keras.portfolio._frames import Column, column_names, require_columns
from fs_keras.portfolio._outcomes import check_exposure
from fs_keras.portfolio._premiums import ANNUAL
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric, finite_floats

Fixed = Column | Mapping[str, Column] | None


@record
@dataclass(frozen=True, eq=False)
class Roles:
    """What the columns of the training frame were for.

    Attributes:
        columns: All of them, in order.
        fixed: Each component's column of known relativities. One name alone is frequency's.
        controls: Each control's value in every price, as a number or a level's code.
        current: The column of today's annual prices, which is among `fixed` too.
        coordinates: The two columns of a map. Without `zoning`, they are the last features.
        postcode, zoning: The column that a tariff's zones are made of, and those zones.
    """

    columns: list[str]
    exposure: str | None = None
    fixed: dict[str, str] | str | None = None
    controls: dict[str, float] = field(default_factory=dict)
    current: str | None = None
    coordinates: list[str] | None = None
    postcode: str | None = None
    zoning: Zoning | None = None

    @classmethod
    def find(cls, columns: list[str], exposure: Column | None, fixed: Fixed) -> "Roles":
        """Resolve the exposure's and the fixed relativities' columns."""
        name = None if exposure is None else column_names([exposure], columns)[0]
        offsets = {part: column_names([c], columns)[0] for part, c in by_component(fixed).items()}
        if name in offsets.values():
            raise ValueError(f"Column '{name}' cannot be both the exposure and `fixed`.")
        return cls(columns, name, offsets)

    @property
    def offsets(self) -> dict[str, str]:
        """The column whose log is each component's offset."""
        return {part: str(column) for part, column in by_component(self.fixed).items()}

    @property
    def offset_columns(self) -> list[str]:
        """Those columns, each once."""
        return list(dict.fromkeys(self.offsets.values()))

    @property
    def feature_names(self) -> list[str]:
        """The columns that are fitted."""
        place = filter(None, [self.postcode, *(self.coordinates or ())])
        last = [self.zoning.factor.name] if self.zoning else [*place]
        taken = (self.exposure, *self.offset_columns, *last, *(self.coordinates or ()))
        return [*(name for name in self.columns if name not in taken), *last]

    def located(self, frame: pd.DataFrame, unknown: str) -> pd.DataFrame:
        """Return a frame in which a tariff's zones can be read."""
        if self.zoning is None:
            return frame
        return self.zoning.with_known_postcodes(self.zoning.with_zones(frame, unknown), unknown)

    def territory(self, parts: Iterable[Part], frame: pd.DataFrame) -> Array | None:
        """Return each policy's zone of postcodes, or its relativity on the map, or None."""
        with deferred_warnings():  # pricing has given them
            if (zoning := self.zoning) is not None and zoning.has_postcodes:
                code = zoning.factor.encode(self.located(frame, "warn")[zoning.factor.name])
                return np.append(zoning.zone + 1, np.nan)[code]
        maps = [part.predictor.map for part in parts if isinstance(part.predictor, Mapped)]
        if not maps:
            return None
        position = np.transpose([finite_floats(frame[name]) for name in self.coordinates or ()])
        return np.exp(sum(found.log_mean(position) for found in maps)).round(3)

    def exposure_in(self, frame: pd.DataFrame, given: ArrayLike | None) -> ArrayLike | None:
        """Return the training exposure, from its column or as it was given."""
        if self.exposure is None or self.exposure not in frame:
            return given
        column = frame[self.exposure]
        if given is not None and not np.allclose(
            check_exposure(column, len(column)), check_exposure(given, len(column))
        ):
            raise ValueError(
                f"`exposure` differs from the exposure column '{self.exposure}'. Give only one."
            )
        return column

    def offsets_in(self, frame: pd.DataFrame) -> dict[str, Array]:
        """Return the log of each component's known relativities, which must be positive."""
        if (current := self.current) is not None and current not in frame:
            source = current.removeprefix(ANNUAL)
            raise ValueError(
                f"The model starts from today's annual prices, but `X` has no column '{current}'. "
                f"Add it{f', as {source!r} over the exposure' * (source != current)}."
            )
        require_columns(self.offset_columns, frame.columns, "X")
        if current is not None and pd.api.types.is_bool_dtype(frame[current]):
            raise ValueError(
                f"Column '{current}' holds True and False, and no prices. If it marks a cover too, "
                "name it as `current` when you read or make the portfolio."
            )
        relativities = {part: finite_floats(frame[name]) for part, name in self.offsets.items()}
        for part, values in relativities.items():
            if (bad := ~(values > 0)).any():
                raise ValueError(
                    f"Column '{self.offsets[part]}' must hold a positive "
                    f"{'price' if current else 'relativity'}, but is blank, "
                    f"0 or negative in {describe_rows(bad, frame.index)}."
                )
        return {part: np.log(values) for part, values in relativities.items()}

    def holding(
        self, controls: Mapping[Column, object], features: list[Feature], flat: list[str]
    ) -> "Roles":
        """Add the controls. The `flat` columns' effects stay flat beyond their training range."""
        by_name, held = {feature.name: feature for feature in features}, {}
        for column, value in controls.items():
            (name,) = column_names([column], self.columns)
            if name not in by_name or name in (self.coordinates or ()):
                raise ValueError(f"Column '{name}' has another role, and cannot be a control too.")
            held[name] = _held_value(by_name[name], value, name in flat)
        return replace(self, controls=held)

    def inputs(self, features: list[Feature]) -> list[Feature]:
        """Return the columns that a price depends on."""
        free = [feature for feature in features if feature.name not in self.controls]
        return [*free, *(Numeric(name, 1.0, 1.0, 1.0, True) for name in self.offset_columns)]

    def widened(self, codes: Array, features: list[Feature]) -> Array:
        """Turn the codes of `inputs` into those of all fitted features."""
        return _widen(codes, *self._layout(features))

    def on_inputs(self, part: Part, features: list[Feature], component: str = "") -> Part:
        """Return the part as a function of `inputs`, with the offset of this component."""
        if not (self.offsets or self.controls):
            return part
        (row, free), columns = self._layout(features), self.offset_columns
        for j, shares in enumerate(part.shares):
            if shares is not None and not shares[int(row[j])]:
                row[j] = shares.argmax()  # severity knows nothing of a level without claims
        name = self.offsets.get(component)
        held = _Held(part.predictor, row, free, len(free) + columns.index(name) if name else None)
        shares_of_inputs = [part.shares[j] for j in free] + [None] * len(columns)
        return replace(part, predictor=held, shares=shares_of_inputs)

    def _layout(self, features: list[Feature]) -> tuple[Array, list[int]]:
        row = np.array([self.controls.get(feature.name, 0.0) for feature in features])
        return row, [j for j, feature in enumerate(features) if feature.name not in self.controls]


def by_component(fixed: Fixed, target: str | None = None) -> Mapping[str, Column]:
    """Read the argument `fixed`. One column alone is the target's, or else frequency's."""
    if isinstance(fixed, Mapping):
        return fixed
    return {} if fixed is None else {target or "frequency": fixed}


def _held_value(feature: Feature, value: object, is_flat: bool) -> float:
    held = float(feature.encode(pd.Series([value], name=feature.name))[0])
    if isinstance(feature, Factor):
        if held == UNSEEN:
            raise ValueError(
                f"The control '{feature.name}' must be held at one of its levels "
                f"({listed(feature.levels)}), but is {value!r}."
            )
        return held
    if np.isnan(held):
        raise ValueError(f"The control '{feature.name}' must be held at a number.")
    low, high = (feature.low, feature.high) if is_flat else feature.plausible
    if not low <= held <= high:
        outcome = "stays flat there, so no trend is carried on" if is_flat else "extrapolates"
        warn(
            f"The control '{feature.name}' is held at {held:.10g}, outside its training range of "
            f"{feature.low:.10g} to {feature.high:.10g}. The model {outcome}.",
            ExtrapolationWarning,
        )
    return float(np.clip(held, low, high)) if is_flat else held


@dataclass(frozen=True, eq=False)
class _Held:
    """A predictor with its controls held, plus the log of the input in the column `fixed`."""

    predictor: Predictor
    row: Array
    free: list[int]
    fixed: int | None

    def log_mean(self, codes: Array) -> Array:
        output = self.predictor.log_mean(self._widened(codes))
        return output if self.fixed is None else (output.T + np.log(codes[:, self.fixed])).T

    def graph(self, g: Graph, codes: Tensor) -> Tensor:
        free = {j: codes[:, k : k + 1] for k, j in enumerate(self.free)}
        wide = [free[j] if j in free else g.zeros(codes) + float(x) for j, x in enumerate(self.row)]
        output = graph_of(self.predictor, g, g.join(wide or [codes]))
        return output if (j := self.fixed) is None else output + g.ops.log(codes[:, j : j + 1])

    def value_function(self, example: Array) -> ValueFunction:
        inner = value_function_of(self.predictor, self._widened(example))
        held = np.delete(inner.terms(self.row[None])[0], self.free, axis=0).sum(axis=0)

        def terms(codes: Array) -> Array:
            wide = np.zeros((*codes.shape, len(held) + 1), held.dtype)
            wide[:, : len(self.free), :-1] = inner.terms(self._widened(codes))[:, self.free]
            wide[:, :, -1] = self._offset(codes)
            return wide

        return ValueFunction(
            terms, lambda sums: (inner.head(sums[:, :-1] + held).T + sums[:, -1]).T
        )

    def shapley_values(self, codes: Array, background: Array, advance: Advance) -> Array | None:
        wide = self._widened(codes), self._widened(background)
        is_solvable = isinstance(solver := self.predictor, Solvable)
        if (
            not is_solvable
            or (inner := cast(Solvable, solver).shapley_values(*wide, advance)) is None
        ):
            return None
        values = self._offset(codes) - self._offset(background).mean(axis=0)
        values[:, : len(self.free)] = inner[:, self.free]
        return values

    def _offset(self, codes: Array) -> Array:
        """Return what each input adds to the offset."""
        return np.log(codes, np.zeros(codes.shape), where=np.arange(codes.shape[1]) == self.fixed)

    def _widened(self, codes: Array) -> Array:
        return _widen(codes, self.row, self.free)


def _widen(codes: Array, row: Array, free: list[int]) -> Array:
    wide = np.tile(row, (len(codes), 1))
    wide[:, free] = codes[:, : len(free)]
    return wide

"""From a user's raw columns to a model's codes, in Keras, as `Fitted.encode` does in NumPy.

Networks compute in single precision. So whatever must be exact, which is a categorical code or a
tariff's band, is looked up first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fs_keras._common import Array
from fs_keras.models.core._fitted import Fitted
from fs_keras.models.pricing._part import Part
from fs_keras.models.tariff._rating_tables import Banding, Tables
from fs_keras.nn._backend import Tensor, ops
from fs_keras.nn._graph import Graph
from fs_keras.nn._serving import differences, text_codes
from fs_keras.portfolio._bands import band_of
from fs_keras.portfolio._schema import UNSEEN, Factor, Feature, Numeric
from fs_keras.portfolio._spellings import number_in
from fs_keras.portfolio._values import MISSING_LEVEL

# Single precision holds every whole number up to this.
_EXACT_FLOATS = 2**24
# An integer input cannot be NaN, so this stands for a missing code.
MISSING_CODE = -(2**63)
_CENT, _COARSE_SHARE = 0.01, 1e-4


@dataclass(frozen=True, eq=False)
class KerasInputs:
    """Reads each feature. Without `takes_text`, a text comes as its position among the levels."""

    fit: Fitted
    takes_text: bool = True

    @cached_property
    def edges(self) -> dict[str, Array]:
        """For each number in a tariff's tables, the edges of all of them."""
        edges: dict[str, Array] = {}
        for part in self.fit.trained.components.values():
            tables = part.predictor.tables if isinstance(part.predictor, Tables) else []
            for banding in (b for table in tables for b in table.bandings):
                if banding.edges is not None:
                    name = self.fit.trained_features[banding.column].name
                    edges[name] = np.union1d(edges.get(name, []), banding.edges)
        return edges

    @cached_property
    def components(self) -> dict[str, Part]:
        """The components that read `codes`. A tariff's then read the number of edges passed."""

        def ranked(banding: Banding) -> Banding:
            if banding.edges is None:
                return banding
            edges = self.edges[self.fit.trained_features[banding.column].name]
            return replace(banding, edges=band_of(banding.edges, edges))

        parts = dict(self.fit.trained.components)
        for name, part in parts.items():
            if isinstance(part.predictor, Tables):
                tables = part.predictor.tables
                tables = [replace(t, bandings=list(map(ranked, t.bandings))) for t in tables]
                parts[name] = replace(part, predictor=Tables(tables))
        held = {
            name: float(band_of(np.array(value), self.edges[name])) if name in self.edges else value
            for name, value in self.fit.roles.controls.items()
        }
        roles = replace(self.fit.roles, controls=held)
        trained = replace(self.fit.trained, components=parts)
        return replace(self.fit, trained=trained, roles=roles).components

    def type_of(self, feature: Feature) -> str:
        if isinstance(feature, Numeric):
            return "float64" if feature.name in self.edges else "float32"
        if (numbers := numbers_of(feature)) is None:
            return "string" if self.takes_text else "int64"
        return "int64" if _needs_integers(numbers) else "float64"

    def code(self, feature: Feature, x: Tensor, g: Graph) -> Tensor:
        """Return a feature's code, in single precision."""
        if isinstance(feature, Factor):
            return _level_code(feature, x)
        if feature.name in self.edges:
            return _edges_passed(feature, self.edges[feature.name], x, g)
        x = x if feature.has_missing else g.filled(x, feature.median)
        if self.fit.is_flat and feature.name not in self.fit.unbounded:
            low, high = np.clip([feature.low, feature.high], -3e38, 3e38).tolist()
            x = ops.where(ops.isnan(x), x, ops.clip(x, low, high))
        return x

    def refusals(self, feature: Feature, x: Tensor, code: Tensor) -> Iterator[Tensor]:
        """Mark the rows for which `predict` raises an error."""
        if isinstance(feature, Factor):
            yield from [code < 0] if self.fit.unknown != "warn" else ()
            return
        x = ops.cast(x, "float32")
        yield ops.abs(x) > 3.4e38
        if feature.name in self.fit.roles.offset_columns:
            yield ops.logical_not(x > 0)
        elif self.fit.unknown == "strict":
            yield from [ops.isnan(x)] if feature.unusual(np.array(np.nan), True)[0] else ()
            low, high = np.clip(feature.plausible, -3e38, 3e38).tolist()
            yield from () if feature.name in self.fit.unbounded else [x < low, x > high]

    def needing_double_precision(self) -> list[str]:
        """Name the features whose price can change if their input is rounded to 32 bits."""

        def is_fragile(feature: Feature) -> bool:
            if isinstance(feature, Factor):
                numbers = [x for x in numbers_of(feature) or [] if x == x]
                if _needs_integers(numbers):
                    return max(map(abs, numbers)) >= 2**31
                return len(np.unique(np.array(numbers, "float32"))) < len(numbers)
            edges = self.edges.get(feature.name, np.zeros(0))
            on, below = (_as_read(feature, edges - step) for step in (0, _CENT))
            return bool(np.any((on < edges) | (below >= edges)))

        return [feature.name for feature in self.fit.features if is_fragile(feature)]

    def blurred(self) -> list[str]:
        """Name the numbers that a network reads coarsely, because they lie so far from zero."""
        return [
            f.name
            for f in self.fit.features
            if isinstance(f, Numeric)
            and not isinstance(next(iter(self.fit.trained.components.values())).predictor, Tables)
            and 0 < (f.high - f.low) * _COARSE_SHARE < abs(f.median) / _EXACT_FLOATS
        ]


def numbers_of(factor: Factor) -> list[int | float] | None:
    """Return the levels as numbers, or None if no type of number holds them all."""
    known = [number for number in factor.numbers or [] if number == number]
    largest = 2**63 if all(isinstance(number, int) for number in known) else 2**53
    return factor.numbers if all(abs(number) < largest for number in known) else None


def _needs_integers(numbers: list[int | float]) -> bool:
    known = [number for number in numbers if number == number]
    return all(isinstance(n, int) for n in known) and any(abs(n) >= _EXACT_FLOATS for n in known)


def _as_read(feature: Numeric, values: Array) -> Array:
    with np.errstate(over="ignore"):
        return feature.decimals(values.astype("float32").astype(float))


def _edges_passed(feature: Numeric, edges: Array, x: Tensor, g: Graph) -> Tensor:
    is_missing = ops.isnan(ops.cast(x, "float32"))
    passed = g.count(differences(x, edges) >= 0) if len(edges) else ops.cast(is_missing, "float32")
    exceptions = {edge: at for edge in edges.tolist() if (at := feature.exception_at(edge))}
    if exceptions:
        values = np.unique([*exceptions.values()])
        change = g.floats(band_of(feature.decimals(values), edges))
        is_exception = ops.cast(ops.equal(differences(x, values), 0), "float32")
        passed += ops.sum(is_exception * (-ops.expand_dims(passed, 1) + change), axis=1)
    median = np.nan if feature.has_missing else float(band_of(np.array(feature.median), edges))
    return ops.where(is_missing, median, passed)


def _level_code(factor: Factor, x: Tensor) -> Tensor:
    if (numbers := numbers_of(factor)) is None:
        if x.dtype == "string":
            return text_codes(x, _vocabulary(factor))
        x = ops.cast(x, "float32")
        return ops.where(ops.logical_and(x >= 0, x < len(factor.levels)), x, -1.0)
    codes = {number: code for code, number in enumerate(numbers) if number == number}
    if x.dtype == "int64":
        is_equal = ops.equal(ops.expand_dims(x, 1), np.array([*codes], "int64"))
        is_missing = ops.cast(x, "float32") <= float(MISSING_CODE)
    else:
        # `Model.predict` rounds its arrays to single precision.
        singles = np.array([*codes], "float32").tolist()
        rounded = dict(zip(singles, codes.values(), strict=True))
        codes = (rounded if len(rounded) == len(codes) else {}) | codes or {np.inf: UNSEEN}
        is_equal = ops.equal(differences(x, np.array([*codes], float)), 0)
        is_missing = ops.isnan(ops.cast(x, "float32"))
    found = ops.max(
        ops.cast(is_equal, "float32") * Graph.floats([c + 1 for c in codes.values()]), 1
    )
    is_missing = ops.logical_and(is_missing, found < 1)
    return ops.where(is_missing, float(factor.position(MISSING_LEVEL)), found - 1.0)


def _vocabulary(factor: Factor) -> dict[str, int]:
    """List the usual spellings of each level, since a lookup cannot trim zeros."""
    texts = [*factor.spellings[0]]
    for number in filter(lambda number: number is not None, map(number_in, factor.levels)):
        plain = f"{number:f}"
        plain = plain.rstrip("0").rstrip(".") if "." in plain else plain
        point = "" if "." in plain else "."
        texts += [plain, f"0{plain}", f"00{plain}", f"{plain}{point}0", f"{plain}{point}00"]
    return {text: factor.position(text) for text in texts}

"""What a column's values mean: its type, which values are missing, and which are one level.

Fitting, predicting, the review and the exports all read a column through its feature.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Number

import numpy as np
import pandas as pd

from fs_keras._common import Array, describe_rows, listed
from fs_keras._warnings import ExtrapolationWarning, warn
from fs_keras.portfolio._frames import Column, Table, as_frame, column_names, require_columns
from fs_keras.portfolio._spellings import UNSEEN as UNSEEN
from fs_keras.portfolio._spellings import number_in, numeral_key, spellings_of
from fs_keras.portfolio._values import (
    MISSING_LEVEL,
    as_decimals,
    is_numeric,
    level_key,
    level_label,
    level_labels,
    plain,
    refuse_times,
    to_floats,
)

UNKNOWN_RULES = ("warn", "error", "strict")


@dataclass(frozen=True, eq=False)
class Numeric:
    """A numeric feature. A missing value is priced as the median, unless training had some.

    Attributes:
        reads_decimals: Whether 1.3 in single precision is read as 1.3. A model of format 2 placed
            its edges without that rule, and so goes on without it.
    """

    name: str
    low: float
    median: float
    high: float
    has_missing: bool
    reads_decimals: bool = False

    @property
    def plausible(self) -> tuple[float, float]:
        """The training range, widened on each side by half of that side's reach from the median.

        Whole numbers may go one further, as next year does.
        """
        least = max((self.high - self.low) / 10, self.low % 1 == 0 == self.high % 1)
        below, above = (max(abs(end - self.median) / 2, least) for end in (self.low, self.high))
        return self.low - below, self.high + above

    def encode(self, column: pd.Series) -> Array:
        """Return the values as floats, with NaN where they are missing."""
        return self.decimals(finite_floats(column))

    def decimals(self, values: Array) -> Array:
        """Return the numbers that these floats stand for."""
        return as_decimals(values) if self.reads_decimals else values

    def unusual(self, values: Array, is_bounded: bool) -> tuple[Array, Array]:
        """Mark the values that are missing though none was in training, and those far out."""
        low, high = self.plausible
        return np.isnan(values) & (not self.has_missing), (
            (values < low) | (values > high)
        ) & is_bounded

    def exception_at(self, edge: float) -> float | None:
        """Return the one value, if any, that `encode` takes across this edge.

        For an edge at 1.3 it is 1.2999999523, which is 1.3 in single precision.
        """
        with np.errstate(over="ignore"):
            single = np.array([edge]).astype("float32").astype(float)
        crosses = (single >= edge) != (self.decimals(single) >= edge)
        return float(single[0]) if crosses else None


@dataclass(frozen=True, eq=False)
class Coordinate(Numeric):
    """One of a map's two columns. A missing value is never ordinary, and is never imputed."""

    def unusual(self, values: Array, is_bounded: bool) -> tuple[Array, Array]:
        return np.isnan(values), super().unusual(values, is_bounded)[1]


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical feature. Levels are text, so that the column's dtype does not matter.

    Attributes:
        ordered: Whether the levels' order means something. A missing level is last, and outside it.
        is_text: Whether the column held anything but numbers or booleans. None if that is unknown.
    """

    name: str
    levels: list[str]
    ordered: bool = False
    is_text: bool | None = None

    @property
    def ranks(self) -> list[str]:
        """The levels other than the missing one."""
        return [level for level in self.levels if level != MISSING_LEVEL]

    @property
    def numbers(self) -> list[int | float] | None:
        """Each level's value, with NaN for the missing one, or None if the levels are text."""
        values: list[int | float] = []
        for level in () if self.is_text else self.levels:
            if level in (MISSING_LEVEL, "True", "False"):
                values.append(np.nan if level == MISSING_LEVEL else int(level == "True"))
            elif (number := number_in(level)) is not None and level_label(number) == level:
                values.append(int(number) if number == int(number) else float(number))
        return values if len(values) == len(self.levels) else None

    @cached_property
    def spellings(self) -> tuple[dict[str, int], dict[str, int]]:
        """The two lookups of `spellings_of`."""
        texts, numerals = spellings_of(self.levels)
        equal = {text: found for text in texts if (found := self._equal(text)) != UNSEEN}
        return texts | equal, numerals

    def encode(self, column: pd.Series) -> Array:
        """Return each row's position in `levels`, or UNSEEN."""
        return self.read(column)[0]

    def read(self, column: pd.Series) -> tuple[Array, dict[str, str]]:
        """Return `encode`, and the level that each label with another spelling was taken for."""
        codes, labels = level_labels(column)
        positions = list(map(self.position, labels))
        respelled = {
            label: self.levels[position]
            for label, position in zip(labels, positions, strict=True)
            if position != UNSEEN and self._equal(label) == UNSEEN
        }
        return np.array(positions, np.intp)[codes], respelled

    def position(self, label: str) -> int:
        """Return the position of the level that this label spells, or UNSEEN."""
        if (position := self._equal(label)) != UNSEEN:
            return position
        texts, numerals = self.spellings
        return max(texts.get(label, numerals.get(numeral_key(label), UNSEEN)), UNSEEN)

    def _equal(self, label: str) -> int:
        """Return the position of the level with this label or an equal value, or UNSEEN."""
        exact, equal = self._positions
        return exact[label] if label in exact else equal.get(level_key(label), UNSEEN)

    @cached_property
    def _positions(self) -> tuple[dict[str, int], dict[str, int]]:
        exact = {level: position for position, level in enumerate(self.levels)}
        return exact, {level_key(level): position for level, position in exact.items()}


Feature = Numeric | Factor


def learn_features(
    X: Table, categorical: Sequence[Column] | Column | None, coordinates: Collection[str] = ()
) -> list[Feature]:
    """Decide each column's type, and record its levels or its range."""
    frame = as_frame(X)
    marked = column_names(categorical, list(frame.columns))
    for name in set(marked) & set(coordinates):
        raise ValueError(f"Column '{name}' cannot be both a coordinate and categorical.")
    return [
        _coordinate(frame[name])
        if name in coordinates
        else _learn(plain(frame[name]), name in marked)
        for name in frame.columns
    ]


def level_counts(features: Sequence[Feature]) -> list[int]:
    """Return each feature's number of levels, with 0 for a numeric one."""
    return [len(f.levels) if isinstance(f, Factor) else 0 for f in features]


def encode(
    frame: pd.DataFrame,
    features: Sequence[Feature],
    unknown: str = "warn",
    unbounded: Collection[str] = (),
) -> Array:
    """Return one column for each feature, with one warning for all that training never saw.

    `unknown` is "warn", "error" to refuse an unseen level, or "strict" to refuse a new
    spelling, a new missing value and a number far out of range too. The `unbounded` features have
    no range.
    """
    require_columns([feature.name for feature in features], frame.columns, "X")
    codes = np.empty((len(frame), len(features)), order="F")
    levels: list[tuple[str, str]] = []
    others: list[tuple[str, str]] = []
    for position, feature in enumerate(features):
        if isinstance(feature, Factor):
            values, respelled = feature.read(frame[feature.name])
            levels += _new_levels(frame[feature.name], values == UNSEEN)
            others += _new_spellings(feature.name, respelled)
        else:
            values = feature.encode(frame[feature.name])
            others += _new_numbers(feature, values, frame.index, feature.name not in unbounded)
        codes[:, position] = values
    if refused := {"error": levels, "strict": levels + others}.get(unknown):
        raise ValueError(" ".join(fact for fact, _ in refused))
    if levels or others:
        told = " ".join(f"{fact} {outcome}" for fact, outcome in levels + others)
        warn(f'{told} To refuse such rows, set unknown="strict".', ExtrapolationWarning)
    return codes


def refused_rows(
    frame: pd.DataFrame, features: Sequence[Feature], unknown: str, unbounded: Collection[str]
) -> Array:
    """Mark the rows for whose levels or numbers `encode` would refuse the frame."""
    is_refused = np.zeros(len(frame), bool)
    for feature in features if unknown != "warn" else ():
        values = feature.encode(frame[feature.name])
        if isinstance(feature, Factor):
            is_refused |= values == UNSEEN
        elif unknown == "strict":
            is_refused |= np.logical_or(*feature.unusual(values, feature.name not in unbounded))
    return is_refused


def imputed(codes: Array, features: Sequence[Feature]) -> Array:
    """Put the median, in place, wherever a number is missing that never was in training."""
    for values, feature in zip(codes.T, features, strict=True):
        if isinstance(feature, Numeric) and not feature.has_missing:
            values[np.isnan(values)] = feature.median
    return codes


def finite_floats(column: pd.Series) -> Array:
    """Return numbers and missing values, and refuse anything else."""
    values, is_other = to_floats(column)
    if (invalid := is_other | np.isinf(values)).any():
        raise ValueError(
            f"Column '{column.name}' must hold finite numbers, but has values such as "
            f"'{column[invalid].iloc[0]}' in {describe_rows(invalid, column.index)}."
        )
    return values


def _new_levels(column: pd.Series, is_new: Array) -> list[tuple[str, str]]:
    if not is_new.any():
        return []
    fact = (
        f"Column '{column.name}' has levels not seen in training "
        f"({listed(level_labels(column[is_new])[1])}) in {describe_rows(is_new, column.index)}."
    )
    return [(fact, "They get the factor's training average, or a tariff's line for them.")]


def _new_spellings(name: str, respelled: dict[str, str]) -> list[tuple[str, str]]:
    fact = f"Column '{name}' has spellings not seen in training ({listed([*respelled])})."
    return [(fact, f"They are read as {listed([*respelled.values()])}.")] if respelled else []


def _new_numbers(
    feature: Numeric, values: Array, rows: pd.Index, is_bounded: bool
) -> list[tuple[str, str]]:
    found, (blank, wild) = [], feature.unusual(values, is_bounded)
    is_position = isinstance(feature, Coordinate)
    if blank.any() and is_position:
        found.append((f"is blank in {describe_rows(blank, rows)}.", "They get the map's average."))
    elif blank.any():
        fact = f"is blank in {describe_rows(blank, rows)}, which was not seen in training."
        found.append((fact, f"They get its median, {feature.median:.10g}."))
    if wild.any():
        fact = (
            f"is far outside its training range of {feature.low:.10g} to {feature.high:.10g}, "
            f"with values such as {values[wild][0]:.10g}, in {describe_rows(wild, rows)}."
        )
        usual = "A GLM's straight line extrapolates there, and splines and other models stay flat."
        found.append((fact, "They get the value at the map's edge." if is_position else usual))
    return [(f"Column '{feature.name}' {fact}", outcome) for fact, outcome in found]


def _learn(column: pd.Series, marked: bool) -> Feature:
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if not (marked or is_category):
        refuse_times(column)
    if is_category and column.cat.ordered:
        present = {level_key(label): label for label in level_labels(column)[1]}
        order = dict.fromkeys(level_key(level_label(level)) for level in column.cat.categories)
        levels = [present[key] for key in order | {MISSING_LEVEL: None} if key in present]
        return Factor(column.name, levels, True, _is_text(column))
    if marked or not is_numeric(column):
        distinct = {level_key(label): label for label in sorted(level_labels(column)[1])}
        levels = sorted(distinct.values(), key=_natural_order)
        return Factor(column.name, levels, False, _is_text(column))
    values = as_decimals(finite_floats(column))
    return Numeric(column.name, *_range(values), bool(np.isnan(values).any()), True)


def _coordinate(column: pd.Series) -> Coordinate:
    return Coordinate(column.name, *_range(finite_floats(column)), has_missing=True)


def _range(values: Array) -> tuple[float, float, float]:
    known = values[~np.isnan(values)]
    return tuple(np.quantile(known, [0, 0.5, 1]).tolist()) if len(known) else (0.0, 0.0, 0.0)


def _is_text(column: pd.Series) -> bool:
    return not all(isinstance(value, Number | np.bool_) for value in column.dropna().unique())


def _natural_order(label: str) -> tuple[int, str]:
    return (len(label) if label.isdigit() else 1000, label)

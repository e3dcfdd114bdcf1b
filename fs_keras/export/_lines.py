"""The lines of an exported tariff, each with the place that it was read from."""

from dataclasses import dataclass, field
from numbers import Real
from typing import NamedTuple

import numpy as np

from fs_keras.export._plan import CONTROL, Key
from fs_keras.export._settings import unqualified
from fs_keras.models.pricing._pricing import MEASURE_OF
from fs_keras.portfolio._values import level_label


class Cell(NamedTuple):
    """A value, its address, and in a workbook the formula that gave it."""

    value: object
    place: str
    formula: str = ""

    @property
    def text(self) -> str:
        return level_label(self.value)

    def number(self, if_blank: float | None = None) -> float:
        if self.value == "" and self.formula:
            raise ValueError(
                f"{self.place} holds a formula without its result. Open the workbook in a "
                "spreadsheet, and save it."
            )
        if self.value == "" and if_blank is not None:
            return if_blank
        if isinstance(self.value, bool) or not isinstance(self.value, Real):
            found = f"the text '{self.value}'" if self.value != "" else "blank"
            raise ValueError(f"{self.place} must hold a number, but is {found}.")
        return float(self.value)

    def positive(self) -> float:
        if not 0 < (number := self.number()) < np.inf:
            raise ValueError(f"{self.place} must be a positive number, but is {number:g}.")
        return number

    def optional(self) -> float:
        return float(self.value) if isinstance(self.value, Real) else np.nan


class Line(NamedTuple):
    """One relativity, with the keys that pick it, and the places of each key's two cells."""

    keys: tuple[Key, ...]
    starts: tuple[str, ...]
    ends: tuple[str, ...]
    figures: list[Cell]


class SettingLine(NamedTuple):
    """The cells of a `Setting`."""

    name: Cell
    text: Cell
    value: Cell
    low: Cell
    high: Cell


@dataclass
class Contents:
    """What a file holds.

    Attributes:
        tables: Each table's lines, by its part and then its features.
        headings: The cells that name those, wherever they stand.
    """

    base_rates: dict[str, Cell] = field(default_factory=dict)
    tables: dict[tuple[str, ...], list[Line]] = field(default_factory=dict)
    headings: dict[tuple[str, ...], list[tuple[Cell, ...]]] = field(default_factory=dict)
    settings: list[SettingLine] = field(default_factory=list)

    @property
    def has_format(self) -> bool:
        """Whether the file states its format, which those of release 0.2.0 do not."""
        return any(line.name.text == "file format" for line in self.settings)

    def by_peril(self) -> dict[str, "Contents"]:
        """Return what belongs to each peril, or under "" everything."""
        listed = [line.text.text for line in self.settings if line.name.text == "peril"]
        perils = {peril: Contents() for peril in listed or [""]}

        def owner(text: str, cell: Cell) -> tuple[Contents, str]:
            peril, name = unqualified(text)
            if peril not in perils:
                found = f"the peril '{peril}'" if peril else "no peril"
                raise ValueError(
                    f"{cell.place} is for {found}, but the settings 'peril' name {listed}."
                )
            return perils[peril], name

        for part, rate in self.base_rates.items():
            contents, name = owner(part, rate)
            contents.base_rates[name] = rate
        for key, headings in self.headings.items():
            contents, name = owner(key[0], headings[0][0])
            contents.tables[name, *key[1:]], contents.headings[name, *key[1:]] = (
                self.tables[key],
                headings,
            )
        for line in self.settings:
            peril, name = unqualified(line.name.text)
            for contents in [owner(line.name.text, line.name)[0]] if peril else perils.values():
                contents.settings.append(line._replace(name=line.name._replace(value=name)))
        return perils

    def add_base_rate(self, part: Cell, rate: Cell) -> None:
        if unqualified(part.text)[1] not in MEASURE_OF:
            raise ValueError(
                f"{part.place} must be frequency, severity or cost, but is '{part.text}'."
            )
        rate.positive()
        if (earlier := self.base_rates.setdefault(part.text, rate)) is not rate:
            raise ValueError(f"{part.place} gives a second base rate, after {earlier.place}.")

    def add_lines(self, part: Cell, features: list[Cell], lines: list[Line]) -> None:
        if unqualified(name := part.text.removesuffix(CONTROL))[1] not in MEASURE_OF:
            raise ValueError(
                f"{part.place} must be frequency, severity or cost, but is '{part.text}'."
            )
        for cell in (cell for cell in features if not cell.text):
            raise ValueError(f"{cell.place} must name a feature, but is blank.")
        key = (name, *(cell.text for cell in features))
        self.tables.setdefault(key, []).extend(lines)
        self.headings.setdefault(key, []).append((part, *features))

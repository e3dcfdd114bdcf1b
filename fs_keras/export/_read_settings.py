"""From the settings in a tariff's file to the state of a model. A bad one is refused by address."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from math import isclose
from typing import Any

import numpy as np
from scipy import special

from fs_keras._common import check_choice, check_number
from fs_keras._read_options import Reading
from fs_keras.distributions import ParetoTail
from fs_keras.distributions._counts import COUNT_FAMILIES, CountFamily
from fs_keras.distributions._severities import SEVERITY_FAMILIES, SeverityFamily
from fs_keras.distributions._tweedie import Tweedie
from fs_keras.export._lines import Cell, SettingLine
from fs_keras.export._settings import (
    FILE_FORMAT,
    FIXED_SETTINGS,
    KINDS,
    READING_DEFAULTS,
    TAIL_PARAMETERS,
    option_setting,
)
from fs_keras.files.tables._dates import DATE_ORDERS
from fs_keras.metrics._errors import COST_POWER
from fs_keras.models.fitting._nil_claims import NilShare
from fs_keras.models.pricing._pricing import Tails
from fs_keras.models.pricing._roles import Roles
from fs_keras.models.tariff._rating_tables import RatingTable
from fs_keras.portfolio._schema import UNKNOWN_RULES, Factor, Feature, Numeric
from fs_keras.portfolio._units import read_unit
from fs_keras.portfolio._values import MISSING_LEVEL, as_decimals

_CHOICES: dict[str, Collection[object]] = {
    "frequency family": COUNT_FAMILIES,
    "severity family": SEVERITY_FAMILIES,
    "cost family": ["tweedie"],
    "target": ("cost", "severity"),
    "unknown": UNKNOWN_RULES,
    option_setting("target"): ("cost", "severity"),
    option_setting("decimal"): (".", ","),
    option_setting("date_order"): DATE_ORDERS,
    option_setting("covers_end"): ("yes", "no"),
    option_setting("has_claim_file"): ("yes", "no"),
}
_INTERVALS = {
    "nil share": "(0, 1)",
    "power": "(1, 2)",
    **{name: "(0, inf)" for name in KINDS if name.endswith((" rate", " ratio"))},
    "tail share": "(0, 1)",
    "file format": f"[1, {FILE_FORMAT}]",
    **dict.fromkeys(("tail shape", "level error", "tail quantile"), "[0, inf)"),
    **dict.fromkeys(("large loss", "limit", "tail scale", "tail top", "column"), "(0, inf)"),
}


@contextmanager
def blaming(*cells: Cell) -> Iterator[None]:
    """Add the cells' addresses to an error."""
    try:
        yield
    except ValueError as error:
        places = " or ".join(cell.place for cell in cells)
        raise ValueError(f"{places} cannot be used. {error}") from error


class FileSettings:
    """The settings of a file, each of which is known, stands once, and fills the right cells."""

    def __init__(self, lines: list[SettingLine]) -> None:
        self._lines: dict[str, list[SettingLine]] = {name: [] for name in KINDS}
        seen: dict[tuple[str, ...], Cell] = {}
        for line in sorted(lines, key=lambda line: line.name.text != "file format"):
            _check(line)
            name = line.name.text
            about = (line.text.text, line.low.text * ("high" not in KINDS[name].fields))
            key = (name.removesuffix(" with gaps"), *(about if KINDS[name].repeats else ()))
            if (earlier := seen.setdefault(key, line.name)) is not line.name:
                raise ValueError(f"{line.name.place} repeats the setting of {earlier.place}.")
            self._lines[name].append(line)

    def text(self, name: str) -> str | None:
        return next((line.text.text for line in self._lines[name]), None)

    def number(self, name: str) -> float | None:
        return next((line.value.number() for line in self._lines[name]), None)

    def columns(self) -> list[str]:
        return self.in_order([line.text.text for line in self._lines["column"]])

    def _about(self, feature: str, *names: str) -> list[SettingLine]:
        return [line for name in names for line in self._lines[name] if line.text.text == feature]

    def exact_edges(self) -> dict[tuple[str, float], float]:
        """Map a feature and an edge, as a spreadsheet has rounded it, to the exact edge."""
        edges = {}
        for _, feature, value, low, _ in self._lines["exact edge"]:
            with blaming(value, low):
                exact = float(value.text.removeprefix("exactly "))
                if not isclose(exact, low.number(), rel_tol=1e-5):
                    raise ValueError("The two differ. Edit edges in the tables, and not here.")
            edges[feature.text, low.number()] = exact
        return edges

    def factor(self, name: str, levels: list[str]) -> Factor:
        return Factor(name, levels, is_text=True if self._about(name, "text levels") else None)

    def numeric(self, name: str, edges: list[float]) -> Numeric:
        marks, has_missing = [-1e300, 0.0, 1e300], True
        for line in self._about(name, "range", "range with gaps"):
            cells, has_missing = (line.low, line.value, line.high), line.name.text != "range"
            if (marks := [cell.number() for cell in cells]) != sorted(marks):
                with blaming(*cells):
                    raise ValueError("The median must lie between the lowest and the highest.")
        reads_decimals = not self._about(name, "exact numbers")
        if self.number("file format") is None:
            # A range such as 1.2000000477 shows edges placed between single-precision values.
            reads_decimals = np.array_equal(as_decimals(np.array(marks)), marks)
        # An edited edge may lie beyond the training range, which must then reach it.
        low = min([marks[0], *np.nextafter(edges, -np.inf).tolist()])
        return Numeric(name, low, marks[1], max([marks[2], *edges]), has_missing, reads_decimals)

    def family(self, part: str) -> tuple[str, CountFamily | SeverityFamily | Tweedie]:
        """Return the name of a part's family, and the family."""
        if part == "cost":
            with blaming(*(line.value for line in self._lines["cost family"])):
                dispersion = self.number("cost family")
                return "tweedie", Tweedie(
                    1.0 if dispersion is None else dispersion, self.number("power") or COST_POWER
                )
        kinds: Any = COUNT_FAMILIES if part == "frequency" else SEVERITY_FAMILIES
        for line in self._lines[f"{part} family"]:
            with blaming(line.text, line.value):
                if (name := line.text.text) == "poisson":
                    if line.value.text:
                        raise ValueError("The Poisson family has no parameter.")
                    return name, kinds[name]()
                shape = line.value.number()
                return name, kinds[name](int(shape) if shape % 1 == 0 else shape)
        return (name := next(iter(kinds))), kinds[name](*[1.0] * (part == "severity"))

    def in_order(self, names: list[str]) -> list[str]:
        """Sort columns as they stood in training, with any new ones last."""
        places = {line.text.text: line.value.number() for line in self._lines["column"]}
        return sorted(names, key=lambda name: places.get(name, np.inf))

    def roles(self, features: list[Feature], parts: list[str]) -> Roles:
        names = [feature.name for feature in features]
        for setting in (*FIXED_SETTINGS.values(), "exposure column"):
            for line in self._lines[setting]:
                if line.text.text in names:
                    raise ValueError(f"{line.text.place} names a column that has a table.")
        fixed = {part: text for part, n in FIXED_SETTINGS.items() if (text := self.text(n))}
        for part in set(fixed) - set(parts):
            place = self._lines[FIXED_SETTINGS[part]][0].name.place
            raise ValueError(f"{place} is for the {part}, which has no base rate.")
        exposure = self.text("exposure column")
        columns = dict.fromkeys(filter(None, [*self.columns(), *names, exposure, *fixed.values()]))
        with blaming(*(line.text for line in self._lines["exposure column"])):
            roles = Roles.find(self.in_order(list(columns)), exposure, fixed)
        held: dict[str, float] = {}
        for line in self._lines["control"]:
            with blaming(line.text, line.value):
                if line.text.text in names:
                    value: dict = {line.text.text: self.controls[line.text.text]}
                    held |= roles.holding(value, features, roles.columns).controls
                elif line.text.text not in roles.feature_names:
                    raise ValueError("The control is not one of the tariff's columns.")
        for line in self._lines["current column"]:
            if line.text.text not in fixed.values():
                raise ValueError(f"{line.text.place} must name the same column as the fixed one.")
        return replace(roles, controls=held, current=self.text("current column"))

    def revision(
        self, part: str, base_rates: dict[str, Cell], tables: list[RatingTable]
    ) -> dict[str, Any]:
        """Return a part's base rates of today, unless an edit has left a table without its own."""
        rate, ratio = self.number(f"current {part} rate"), self.number("loss ratio")
        if rate is None or ratio is None or any(table.current is None for table in tables):
            return {}
        neutral = base_rates[part].number() / (ratio if part == next(iter(base_rates)) else 1)
        return {"current_rate": rate, "neutral_rate": neutral}

    @property
    def controls(self) -> dict[str, object]:
        values = {line.text.text: line.value.value for line in self._lines["control"]}
        return {name: None if x == MISSING_LEVEL else x for name, x in values.items()}

    def reading(self) -> Reading | None:
        """Return how the training file was read, if the tariff was fitted to one."""
        options: dict[str, Any] = {}
        for option, default in vars(READING_DEFAULTS).items():
            if texts := [line.text.text for line in self._lines.get(option_setting(option), ())]:
                one = texts[0] == "yes" if isinstance(default, bool) else texts[0]
                options[option] = texts if isinstance(default, list | dict) else one
        for option in {"age", "end"} & set(options) if "start" not in options else ():
            place = self._lines[option_setting(option)][0].name.place
            raise ValueError(f"{place} needs the setting '{option_setting('start')}' too.")
        usual: dict = {} if "end" in options else {"exposure": self.text("exposure name")}
        return Reading(**usual | options) if options else None

    def nil_share(self) -> NilShare | None:
        share = self.number("nil share")
        return None if share is None else NilShare(share, float(special.logit(share)))

    def tails(self) -> Tails:
        names = [*(f"tail {name}" for name in TAIL_PARAMETERS), "tail quantile"]
        lines, tail = [line for name in (*names, "limit") for line in self._lines[name]], None
        if lines:
            for name in (name for name in names if not self._lines[name]):
                raise ValueError(f"{lines[0].name.place} needs the setting '{name}' too.")
            points = sorted(self._lines["tail quantile"], key=lambda line: line.low.number())
            cells = [*(line.value for line in points), self._lines["tail top"][0].value]
            for before, cell in pairwise(cells):
                if cell.number() < before.number():
                    raise ValueError(f"{cell.place} must be at least as large as {before.place}.")
            body = np.array([cell.number() for cell in cells[:-1]])
            parameters = [self._lines[name][0].value.number() for name in names[:-1]]
            with blaming(cells[0]):
                tail = ParetoTail(body, *parameters, limit=self.number("limit"))  # type: ignore[misc]
        return Tails(tail, self.text("tail diagnostic") or "", self.number("level error") or 0.0)


def _check(line: SettingLine) -> None:
    if (name := line.name.text) not in KINDS:
        raise ValueError(f"{line.name.place} must name a setting, but is '{name}'.")
    for field, cell in zip(line._fields[1:], line[1:], strict=True):
        is_used = field in KINDS[name].fields.split()
        if bool(cell.text) != is_used and not (field == "value" and name.endswith("family")):
            must = "be filled" if is_used else "be blank"
            raise ValueError(f"{cell.place} must {must}, since {line.name.place} is '{name}'.")
    with blaming(line.text):
        check_choice(name, line.text.text, _CHOICES.get(name, [line.text.text]))
        if name == option_setting("exposure_unit") and read_unit(line.text.text) != line.text.text:
            raise ValueError(f"Write it as '{read_unit(line.text.text)}'.")
    if name == "file format" and line.value.number() > FILE_FORMAT:
        raise ValueError(f"{line.value.place} shows a later release's file. Upgrade fs_keras.")
    if name in _INTERVALS:
        number = line.value.number()
        with blaming(line.value):
            check_number(name, number, _INTERVALS[name])

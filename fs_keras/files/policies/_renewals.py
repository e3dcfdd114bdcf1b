"""Reading the policies to be priced as the model's own file was read."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fs_keras._common import listed
from fs_keras._read_options import Reading
from fs_keras._warnings import ExtrapolationWarning, warn
from fs_keras.files.policies._columns import model_columns
from fs_keras.files.policies._covers import cover_rules, read_covers, tested_values
from fs_keras.files.policies._mistakes import warn_of_unit
from fs_keras.files.policies._terms import read_terms
from fs_keras.files.tables._cells import name_key
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._premiums import ANNUAL
from fs_keras.portfolio._schema import Factor, Feature, Numeric
from fs_keras.portfolio._units import PER_YEAR, kept_unit, one_unit, read_unit


@dataclass(frozen=True)
class Renewals:
    """What to take from each chunk of a file.

    Attributes:
        covers: The rule for each cover's column that is to be made.
        years: The exposure of every row, where `reading` names no column or dates for it.
        premium: Reads the premium and its own exposure, if the model starts from their ratio.
    """

    file: TableFile
    features: Sequence[Feature]
    reading: Reading
    covers: dict[str, str]
    years: float = 1.0
    unknown: str = "warn"
    premium: "Renewals | None" = None

    @classmethod
    def of(
        cls,
        file: TableFile,
        first: pd.DataFrame,
        features: Sequence[Feature],
        earlier: Reading,
        exposure: str | None,
        unit: str | None = None,
        unknown: str = "warn",
    ) -> "Renewals":
        """Decide from the headings. `exposure` is a column or a number, in place of the usual."""
        unit = unit and read_unit(unit)
        if kept_unit(unit or earlier.exposure_unit) != (
            usual_unit := kept_unit(earlier.exposure_unit)
        ):
            raise ValueError(f"The model's exposure is in {usual_unit}, so it cannot be in {unit}.")
        headings = set(map(name_key, file.named(first).columns))
        needed = {feature.name for feature in features if name_key(feature.name) not in headings}
        ages = {name: column for name, column in earlier.age.items() if name in needed}
        names, rules = {f.name for f in features if isinstance(f, Factor)}, cover_rules(earlier)
        covers = {n: r for n, r in rules.items() if n in needed or (n == r and n in names)}
        reading = replace(earlier, age=ages)
        dates = [reading.start, reading.end] if reading.end else []
        usual = [reading.exposure] if reading.exposure else dates
        years, absent = 1.0, [name for name in usual if name_key(name) not in headings]
        if exposure is not None:
            is_usual = name_key(exposure) == name_key(reading.exposure)
            reading = replace(reading, exposure=exposure, end=None)
            reading = reading if is_usual else replace(reading, exposure_unit=usual_unit)
            with suppress(ValueError):
                years = float(exposure) / PER_YEAR.get(unit or "years", 1)
                reading = replace(reading, exposure=None)
        elif absent:
            warn(f"There is no column '{absent[0]}', so prices are for one {one_unit(usual_unit)}.")
            reading = replace(reading, exposure=None, end=None)
        end = None if reading.exposure else reading.end
        reading = replace(reading, end=end, start=reading.start if end or reading.age else None)
        reading = replace(reading, exposure_unit=unit or reading.exposure_unit)
        premium = None
        if (annual := f"{ANNUAL}{earlier.premium}") in needed:
            if absent:
                raise ValueError(
                    f"The model starts from '{earlier.premium}' over the exposure, but there is no "
                    f"column '{absent[0]}'. Add it, or the annual price as '{annual}'."
                )
            features = [feature for feature in features if feature.name != annual]
            premium = cls.of(
                file, first, [Numeric(str(earlier.premium), 1, 1, 1, True)], earlier, None
            )
        return cls(file, features, reading, covers, years, unknown, premium)

    def read(self, cells: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series | float]:
        """Return the features and the years at risk."""
        reading, cells = self.reading, self.file.named(cells)
        self._check_tested_values(cells)
        terms = read_terms(self.file, cells, reading, is_quote=True)
        cells = cells.assign(**terms.ages, **read_covers(self.file, cells, self.covers))
        X, stated = model_columns(self.file, cells, self.features, reading.exposure, terms.faults)
        if self.premium is not None:
            charged, term = self.premium.read(cells)
            X = X.join(charged.div(term, axis=0).replace(np.inf, np.nan).add_prefix(ANNUAL))
        if stated is None:
            return X, self.years if reading.end is None else pd.Series(terms.years, X.index)
        years = stated / PER_YEAR.get(reading.exposure_unit, 1)
        warn_of_unit(years, reading.exposure_unit)
        return X, years

    def _check_tested_values(self, cells: pd.DataFrame) -> None:
        known = {value.casefold() for value in self.reading.cover_values}
        found = tested_values(self.file, cells, self.covers)
        if new := [value for value in found if known and value.casefold() not in known]:
            fault = f"A cover's test meets values that training never saw: {listed(new)}."
            if self.unknown != "warn":
                raise ValueError(fault)
            warn(
                f"{fault} Check that the test gives those policies their covers.",
                ExtrapolationWarning,
            )

"""A policy's term: its exposure in years, and ages at its start."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._read_options import Reading
from fs_keras.files.tables._cells import as_levels, clean_text
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault
from fs_keras.portfolio._units import PER_YEAR


@dataclass(frozen=True, eq=False)
class Terms:
    """What a file's dates say.

    Attributes:
        covers_end: Whether the end date is the last day at risk, and not the first day after.
    """

    start: Array | None
    end: Array | None
    covers_end: bool
    ages: dict[str, Array]
    faults: list[Fault]

    @property
    def years(self) -> Array:
        """The days at risk over 365.25."""
        days = np.subtract(self.end, self.start) / np.timedelta64(1, "D")  # type: ignore[arg-type]
        return np.maximum(days + self.covers_end, 0) / PER_YEAR["days"]


def read_terms(
    file: TableFile, cells: pd.DataFrame, reading: Reading, covers_end: bool = False
) -> Terms:
    """Read the dates. `covers_end` stands unless whole years in the file show otherwise."""
    if reading.start is None:
        return Terms(None, None, covers_end, {}, [])
    start, end = file.find(reading.start, cells), reading.end and file.find(reading.end, cells)
    births = {feature: file.find(name, cells) for feature, name in reading.age.items()}
    years = {name: year for name in births.values() if (year := as_years(cells[name])) is not None}
    dated = [n for n in dict.fromkeys([start, end, *births.values()]) if n and n not in years]
    days, faults = file.dates.read(cells[dated]), []
    for name in dated:
        is_blank, is_missing = as_levels(cells[name]).isna().to_numpy(), np.isnat(days[name])
        if (is_stray := is_missing & ~is_blank).any():
            found = repr(clean_text(cells[name][is_stray].iloc[0])[:40])
            faults.append(Fault(name, "hold dates", found, is_stray))
        faults.append(Fault(name, "have a value", "missing", is_blank & (name in (start, end))))
    first = pd.DatetimeIndex(days[start])
    if end:
        faults.append(Fault(end, "not be before the start", "earlier", days[end] < days[start]))
        on_the_day, on_the_eve = (
            np.sum(_day_of_year(days[end] + np.timedelta64(n, "D")) == _day_of_year(days[start]))
            for n in (0, 1)
        )
        on_the_day -= np.sum(days[end] == days[start])
        covers_end = covers_end if on_the_day == on_the_eve else bool(on_the_eve > on_the_day)
    ages = {}
    for feature, name in births.items():
        if (born := years.get(name)) is None:
            is_to_come = _day_of_year(days[name]) > _day_of_year(days[start])
            born = pd.DatetimeIndex(days[name]).year.to_numpy(float) + is_to_come
        ages[feature] = first.year.to_numpy(float) - born
        # A new car is often registered a few days after its cover begins.
        faults.append(Fault(name, "be before the start", "over a year later", ages[feature] < -1))
        ages[feature] = np.maximum(ages[feature], 0)
    return Terms(days[start], days[end] if end else None, covers_end, ages, faults)


def as_years(column: pd.Series) -> Array | None:
    """Return a column of calendar years as numbers, and None for any other."""
    levels = as_levels(column).cat
    if not len(levels.categories) or not levels.categories.str.fullmatch(r"(19|20)\d\d").all():
        return None
    return np.append(levels.categories.astype(float), np.nan)[levels.codes]


def _day_of_year(days: Array) -> Array:
    dates = pd.DatetimeIndex(days)
    return (100 * dates.month + dates.day).to_numpy(float)

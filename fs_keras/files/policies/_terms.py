"""A policy's term: its exposure in years, and ages at its start."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
import pandas as pd

from fs_keras._common import Array, counted
from fs_keras._read_options import Reading
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import as_levels, clean_text
from fs_keras.files.tables._table_file import TableFile
from fs_keras.portfolio._outcomes import Fault
from fs_keras.portfolio._units import PER_YEAR


@dataclass(frozen=True, eq=False)
class Terms:
    """What a file's dates say.

    Attributes:
        covers_end: Whether the end date is the last day at risk, and not the first day after.
        unearned: The years that were cut off after the valuation date.
    """

    start: Array | None
    end: Array | None
    covers_end: bool
    ages: dict[str, Array]
    faults: list[Fault]
    unearned: Array | float = 0.0

    @property
    def years(self) -> Array:
        """The days at risk over 365.25."""
        days = np.subtract(self.end, self.start) / np.timedelta64(1, "D")  # type: ignore[arg-type]
        return np.maximum(days + self.covers_end, 0) / PER_YEAR["days"]


def read_terms(
    file: TableFile, cells: pd.DataFrame, reading: Reading, is_quote: bool = False
) -> Terms:
    """Read the dates. `covers_end` stands unless whole years in the file show otherwise.

    A blank end is a policy in force, or where the row `is_quote` one for a year.
    """
    covers_end = reading.covers_end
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
        faults.append(Fault(name, "have a value", "missing", is_blank & (name == start)))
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
    terms = Terms(days[start], days[end] if end else None, covers_end, ages, faults)
    return _closed(terms, days[start], days[end], reading, is_quote) if end else terms


def _closed(terms: Terms, start: Array, end: Array, reading: Reading, is_quote: bool) -> Terms:
    """Give each open term an end, and cut all at the valuation date."""
    is_open, after = np.isnat(end) & ~np.isnat(start), np.timedelta64(not terms.covers_end, "D")
    blank = f"Column '{reading.end}' is blank in {counted(is_open.sum(), 'row')}"
    if reading.valuation_date is not None:
        last = valuation_day(reading.valuation_date) + after
        cut = replace(terms, end=np.where(is_open | (end > last), last, end))
        return replace(cut, unearned=np.nan_to_num(terms.years - cut.years))
    if not is_open.any():
        return terms
    if is_quote:
        warn(f"{blank}. Their prices are for one year.", key="open terms")
        year = (pd.DatetimeIndex(start) + pd.DateOffset(years=1)).to_numpy()
        return replace(terms, end=np.where(is_open, year + after - np.timedelta64(1, "D"), end))
    last = np.nanmax(np.concatenate([start, end]))
    warn(
        f"{blank}. Those policies are taken to be in force until {pd.Timestamp(last):%Y-%m-%d}, "
        "the latest date in the file. If the claims run to another day, set --valuation-date."
    )
    return replace(terms, end=np.where(is_open, last + after, end))


def valuation_day(text: object) -> np.datetime64:
    """Read the option `valuation_date`."""
    try:
        return np.datetime64(date.fromisoformat(str(text)[:10]))
    except ValueError:
        raise ValueError(f"--valuation-date must be like 2024-12-31, but is '{text}'.") from None


def as_years(column: pd.Series) -> Array | None:
    """Return a column of calendar years as numbers, and None for any other."""
    levels = as_levels(column).cat
    if not len(levels.categories) or not levels.categories.str.fullmatch(r"(19|20)\d\d").all():
        return None
    return np.append(levels.categories.astype(float), np.nan)[levels.codes]


def _day_of_year(days: Array) -> Array:
    dates = pd.DatetimeIndex(days)
    return (100 * dates.month + dates.day).to_numpy(float)

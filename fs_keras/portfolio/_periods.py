"""Putting periods in order, whichever way they are written."""

import re

import numpy as np
import pandas as pd

from fs_keras._common import Array, listed
from fs_keras.portfolio._values import level_label

# The starts of the months' names in English, French, German, Dutch, Spanish, Italian, Portuguese.
MONTHS = re.split(
    " ",
    "jan|jän|ene|gen feb|f[eé]v mar|mär|mrz|maa|mrt apr|avr|abr ma[yijg]|mei jun|juin|giu "
    "jul|juil|lug aug|ao[uû]|ago se[pt] o[ckut]t nov d[eé][cz]|dic",
)


def month_number(word: str) -> int:
    """Return the number of the month that a word names, or 0."""
    return next((n for n, names in enumerate(MONTHS, 1) if re.match(names, word.lower())), 0)


def period_codes(period: pd.Series) -> tuple[Array, list[str]]:
    """Return each row's position among the periods in order, and their labels."""
    is_ordered = isinstance(period.dtype, pd.CategoricalDtype) and period.cat.ordered
    if is_ordered or not any(isinstance(value, str) for value in period.unique()):
        codes, values = pd.factorize(period if is_ordered else period.astype(object), sort=True)
        return codes, [level_label(value) for value in values]
    codes, labels = pd.factorize(period.astype(object).map(level_label))
    times, patterns = zip(*map(_time_and_pattern, labels), strict=True)
    has_distinct_years = len({time[:1] for time in times}) == len(times)
    if not (all(times) and len(set(times)) == len(times)) or not (
        has_distinct_years or len(set(patterns)) == 1
    ):
        raise ValueError(
            f"The periods ({listed(list(labels))}) have no clear order. Give numbers, dates, an "
            "ordered category, or labels with the year, such as 2024-Q1 or Jan 2024."
        )
    order = sorted(range(len(times)), key=times.__getitem__)
    return np.argsort(order)[codes], list(labels[order])


def _time_and_pattern(label: str) -> tuple[tuple[float, ...], tuple[str, ...]]:
    """Return a label's year, month and other numbers, or none if unclear, and its other words."""
    if re.fullmatch(r"[0-9]+", label):
        return (int(label),), ()
    tokens = re.findall(r"[0-9]+|[^\W\d_]+", label)
    numbers = [token for token in tokens if token.isdigit()]
    words = [token for token in tokens if not token.isdigit()]
    months = [month for month in map(month_number, words) if month]
    year = next((number for number in numbers if len(number) >= 4), None)
    # In 01/02/2024 the day and the month could be swapped.
    if year is None or (numbers[0] != year and len(numbers) > 2):
        return (), ()
    numbers.remove(year)
    letter = [ord(words.pop().lower())] if words[-1:] == tokens[-1:] and len(words[-1]) == 1 else []
    pattern = tuple("month" if month_number(word) else word.lower() for word in words)
    return (int(year), *months, *map(int, numbers), *letter), pattern


def period_times(period: pd.Series, name: str = "The period") -> Array:
    """Return the middle of each row's period in years, such as 2024.125 for 2024-Q1."""
    codes, labels = pd.factorize(period.astype(object).map(level_label))
    times = np.array([*map(_middle, labels)])
    if np.isnan(times).any():
        raise ValueError(
            f"{name} must be a year, a date, or a label such as 2024-Q1, 2024-03 or Jan 2024, but "
            f"is {listed(list(labels[np.isnan(times)]), 3)}."
        )
    return times[codes]


def _middle(label: str) -> float:
    if re.match(r"\d{4}-\d\d-\d\d", label):
        day = pd.Timestamp(label[:10])
        return day.year + (day.day_of_year - 0.5) / (365 + day.is_leap_year)
    if re.fullmatch(r"\d{1,4}(\.\d+)?", label):
        return float(label) + 0.5
    (year, *others), words = (found := _time_and_pattern(label))[0] or (np.nan,), found[1]
    if re.fullmatch(r"\d{6}", label):
        year, *others = divmod(int(label), 100)
    if not others:
        return year + 0.5 if year < 3000 else np.nan
    parts = 4 if {"q", "t"} & {*words} else 2 if {"h", "s"} & {*words} else 12
    is_known = len(others) == 1 and {*words} <= {"q", "t", "h", "s", "m", "month"}
    return year + (others[0] - 0.5) / parts if is_known and 1 <= others[0] <= parts else np.nan

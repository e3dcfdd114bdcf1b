"""Dates in any common spelling. A day and a month that could be swapped are never guessed."""

import re
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
from pandas.api import types

from fs_keras._common import Array
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import clean_text, name_words
from fs_keras.portfolio._periods import MONTHS, month_number

DATE_ORDERS = (None, "dmy", "mdy")
_DAY, _NAME = r"(?P<day>\d{1,2})", rf"(?P<month>(?:{'|'.join(MONTHS)})[^\W\d]*)\.?"
_YEAR, _TIME = r"(?P<year>\d{4}|\d{2})", r"(?:[T :]\d{1,2}:\d{2}.*)?"
_SPELLINGS = [
    re.compile(pattern + _TIME, re.IGNORECASE)
    for pattern in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d{{1,2}})[-/.]{_DAY}",
        r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])(?P<day>[0-3]\d)",
        rf"(?P<first>\d{{1,2}})[-/.](?P<second>\d{{1,2}})[-/.]{_YEAR}",
        rf"{_DAY}\.?[- /]?{_NAME}[- /]?{_YEAR}",
        rf"{_NAME} {_DAY},? {_YEAR}",
    )
]
_DAY_NUMBER, _SPREADSHEET_EPOCH = re.compile(r"\d{5}(\.\d+)?"), date(1899, 12, 30)


def is_date(name: str, cells: pd.Series) -> bool:
    """Whether the column holds dates: typed, spelled out, or as a spreadsheet's day numbers."""
    if types.infer_dtype(cells.dropna()[:1000]).startswith(("date", "time", "period")):
        return True
    texts = [text for text in map(clean_text, cells.dropna()[:1000]) if text]
    if "date" in name_words(name) and texts and all(map(_DAY_NUMBER.fullmatch, texts)):
        return True
    return sum(map(is_spelled_date, texts)) > 0.8 * len(texts)


def is_spelled_date(text: str) -> bool:
    """Whether the text is a date in any of the known spellings."""
    return bool(_parts(text))


@dataclass
class DateReader:
    """Reads a file's dates, in the order of day and month that it was given or that they prove.

    Attributes:
        usual: The order of an earlier file like this one, which settles what this one leaves open.
    """

    order: str | None
    usual: str | None = None

    def read(self, cells: pd.DataFrame) -> dict[str, Array]:
        """Return each column as days, with NaT for a blank and for what is no date."""
        distinct = {name: pd.factorize(column) for name, column in cells.items()}
        texts = {name: list(map(clean_text, values)) for name, (_, values) in distinct.items()}
        parts = {name: list(map(_parts, spellings)) for name, spellings in texts.items()}
        self.order = self.order or _proven_order([p for parsed in parts.values() for p in parsed])
        days = {}
        for name, (codes, _) in distinct.items():
            if texts[name] and all(_DAY_NUMBER.fullmatch(text) for text in texts[name] if text):
                dates = _day_numbers(name, texts[name])
            else:
                spellings = zip(texts[name], parts[name], strict=True)
                dates = [self._day(name, text, parsed) for text, parsed in spellings]
            days[name] = np.array([*dates, None], "datetime64[D]")[codes]
        return days

    def _day(self, column: str, text: str, parts: dict[str, str]) -> date | None:
        if not parts:
            return None
        if len(parts["year"]) == 2:
            raise ValueError(
                f"In column '{column}', '{text}' does not say which number is the year, or its "
                "century. Save the dates with years of four digits."
            )
        if "first" in parts:
            day, month, order = parts["first"], parts["second"], self.order or self.usual
            if order is None and int(day) != int(month):
                raise ValueError(
                    f"In column '{column}', '{text}' could have the day or the month first. "
                    "Settle it with --date-order dmy or --date-order mdy."
                )
            day, month = (month, day) if order == "mdy" else (day, month)
        else:
            day, month = parts["day"], parts["month"]
        try:
            return date(int(parts["year"]), month_number(month) or int(month), int(day))
        except ValueError:
            return None


def _parts(text: str) -> dict[str, str]:
    return next((m.groupdict() for form in _SPELLINGS if (m := form.fullmatch(text))), {})


def _proven_order(dates: list[dict[str, str]]) -> str | None:
    day_first, month_first = (
        next((parts for parts in dates if int(parts.get(place, 0)) > 12), None)
        for place in ("first", "second")
    )
    if day_first and month_first:
        # --date-order would swap the day and the month of some in silence.
        one, other = ("{first}/{second}/{year}".format(**p) for p in (day_first, month_first))
        raise ValueError(
            f"Some dates have the day first ({one}) and others the month ({other}), so the rest "
            "cannot be told. Save them all as YYYY-MM-DD."
        )
    return "dmy" if day_first else "mdy" if month_first else None


def _day_numbers(column: str, texts: list[str]) -> list[date | None]:
    if any(texts):
        warn(
            f"Column '{column}' is read as a spreadsheet's day numbers, in which 45292 is "
            "2024-01-01. If it counts from another day, save it as YYYY-MM-DD."
        )
    return [_SPREADSHEET_EPOCH + timedelta(int(float(text))) if text else None for text in texts]

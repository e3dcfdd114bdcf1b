"""Telling a header of two rows from a title or a first policy, and naming its columns."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import pandas as pd

from fs_keras.files.tables._cells import UNNAMED, Spelling, clean_text, name_key
from fs_keras.files.tables._dates import is_spelled_date

_YEAR = re.compile(r"(19|20)\d\d")


def group_labels(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """Carry each upper heading to the right, as a merged cell leaves blanks there."""
    labels, carried = [], ""
    for above, below in zip_longest(upper, lower, fillvalue=""):
        labels.append(above or (carried if below else ""))
        carried = labels[-1] if below else ""
    return labels


class TwoRows:
    """Two neighbouring rows, of which one is known to hold headings, and the rows below them."""

    def __init__(
        self, upper: list[Any], lower: list[Any], body: list[list[Any]], expected: Sequence[str]
    ) -> None:
        width = max(len(upper), len(lower))
        self.upper, self.lower = (
            ["" if UNNAMED.fullmatch(text) else text for text in _texts(row, width)]
            for row in (upper, lower)
        )
        self.groups = group_labels(self.upper, self.lower)
        self._joined = [
            lower if group == lower else f"{group} {lower}".strip()
            for group, lower in zip(self.groups, self.lower, strict=True)
        ]
        self._body, self._wanted = body, set(map(name_key, expected))

    def needs_upper(self) -> bool:
        """Whether the row above the headings is part of the header, and not a title."""
        if self._wanted_in(self._joined) - self._wanted_in(self.lower):
            return True
        if len(set(filter(None, self.upper))) < 2:
            return False
        for places in _places(self.lower).values():
            if len(places) > 1 and self._tells_apart(places):
                return True
        unnamed = [j for j, name in enumerate(self.upper) if name and not self.lower[j]]
        # A title can stand over the row numbers that pandas and R write without a heading.
        unnamed = [j for j in unnamed if self._columns[j] and (j or not self._holds_numbers(j))]
        is_title = any(text.endswith(":") for text in self.upper)
        return bool(unnamed) and not is_title

    def needs_lower(self) -> bool:
        """Whether the row below the headings is part of the header, and not the first policy."""
        filled = [j for j, text in enumerate(self.lower) if text]
        if any(self.lower[j] in self._columns[j] for j in filled):
            return False
        is_word = _are_words(self.lower)
        if not all(is_word[j] or self._is_year_label(j) for j in filled):
            return False
        adds_expected = self._wanted_in(self._joined + self.lower) - self._wanted_in(self.upper)
        if adds_expected or any(map(self._divides, _places(self.groups).values())):
            # Where no column holds numbers, a row of words proves nothing.
            return any(map(self._holds_numbers, reversed(range(len(self.lower)))))
        units = {self.lower[j] for j in filled if is_word[j]}
        return len(units) > 1 and all(map(self._holds_numbers, filled))

    def names(self) -> list[str]:
        """Return each column's name: an expected one, or else one heading where that is enough."""
        headings = [lower or upper for upper, lower in zip(self.upper, self.lower, strict=True)]
        by_heading, by_group = _places(headings), Counter(self.groups)
        prefers_upper = len(self._wanted_in(self.upper)) > len(self._wanted_in(self.lower))
        names = []
        for heading, group, joined in zip(headings, self.groups, self._joined, strict=True):
            sharers = by_heading.get(heading, [])
            if len(sharers) == 1:
                choices = (
                    [joined, heading] if prefers_upper and heading.isdigit() else [heading, joined]
                )
            else:
                choices = [joined if self._tells_apart(sharers) else heading]
            if group and by_group[group] == 1 and group not in by_heading:
                choices.insert(0 if prefers_upper else len(choices), group)
            names.append(next((c for c in choices if name_key(c) in self._wanted), choices[0]))
        return names

    @cached_property
    def _columns(self) -> list[list[str]]:
        """The cells of each column that are not blank."""
        rows = [_texts(row, len(self.lower)) for row in self._body]
        return [[row[j] for row in rows if row[j]] for j in range(len(self.lower))]

    def _wanted_in(self, headings: list[str]) -> set[str]:
        return self._wanted & set(map(name_key, headings))

    def _tells_apart(self, places: list[int]) -> bool:
        # Labels centred over their groups leave a first column bare, and would misname the others.
        groups = {self.groups[j] for j in places}
        return len(groups) == len(places) and all(groups)

    def _divides(self, places: list[int]) -> bool:
        """Whether the lower row has a different heading for each column of a group."""
        labels = {self.lower[j] for j in places}
        return len(labels) == len(places) > 1 and all(labels)

    def _holds_numbers(self, column: int) -> bool:
        spelling = Spelling(pd.Series(self._columns[column], dtype=object))
        return bool(spelling.is_number.any() and (spelling.is_number | spelling.is_missing).all())

    def _is_year_label(self, column: int) -> bool:
        if not _YEAR.fullmatch(self.lower[column]):
            return False
        cells = self._columns[column]
        is_grouped = bool(self.groups[column]) and self.groups.count(self.groups[column]) > 1
        return is_grouped and sum(bool(_YEAR.fullmatch(cell)) for cell in cells) < len(cells) / 2


def _texts(row: list[Any], width: int) -> list[str]:
    return [*map(clean_text, row[:width]), *[""] * (width - len(row))]


def _places(headings: list[str]) -> dict[str, list[int]]:
    places = defaultdict(list)
    for position, heading in enumerate(headings):
        if heading:
            places[heading].append(position)
    return dict(places)


def _are_words(texts: list[str]) -> list[bool]:
    """Mark the cells that are no number, date, missing value or error such as #DIV/0!."""
    spelling = Spelling(pd.Series(texts, dtype=object))
    is_value = (spelling.is_number | spelling.is_missing)[spelling.codes]
    return [
        not (value or is_spelled_date(text) or re.fullmatch(r"#[A-Z/0]+[!?]", text))
        for text, value in zip(texts, is_value, strict=True)
    ]

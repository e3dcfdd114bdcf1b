"""Finding the header among a file's first rows."""

import sys
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import clean_text, name_key
from fs_keras.files.tables._layout import Line, filled_width, without_blanks
from fs_keras.files.tables._limits import MOST_COLUMNS, check_limit
from fs_keras.files.tables._two_row_header import TwoRows, group_labels

SAMPLE_LINES = 60
_MOST_LISTED = 40


@dataclass(frozen=True)
class Header:
    """The names of a table's columns, and where they stand.

    Attributes:
        lines: The numbers of the header's one or two lines.
        body: The number of the line on which the rows start.
        parts: The upper and the lower heading of each column that has both.
    """

    names: list[str]
    lines: list[int]
    body: int
    parts: dict[str, tuple[str, str]] = field(default_factory=dict)


def find_header(sample: Sequence[Line], expected: Iterable[str]) -> tuple[int, int]:
    """Return the header's position and how many expected names it holds.

    Where no line has any, it is the first that is as wide as the body.
    """
    wanted = {name_key(name) for name in expected}
    keys = [list(map(name_key, cells[: MOST_COLUMNS + 1])) for _, cells in sample]
    matches = [_matches(wanted, *pair) for pair in zip([[], *keys], keys, strict=False)]
    widths = [filled_width(cells) for _, cells in sample]
    if any(matches):
        return max(range(len(sample)), key=lambda i: (matches[i], widths[i] > 1)), max(matches)
    usual = Counter(widths).most_common(1)[0][0]
    return next(i for i, width in enumerate(widths) if width >= usual), 0


def _matches(wanted: set[str], above: list[str], keys: list[str]) -> int:
    """Count the wanted names in a line, and in the line above if some are made of both."""
    pairs = zip(group_labels(above, keys), keys, strict=False)
    joined = wanted & {group + key for group, key in pairs if group and key}
    return len(wanted & {*keys, *joined, *(above if joined else ())})


def read_header(lines: Iterable[Line], expected: Sequence[str], source: str) -> Header:
    """Return the header, with a warning if it has two rows or is not at the top."""
    sample = list(islice(without_blanks(lines), SAMPLE_LINES))
    if not sample:
        raise ValueError(f"'{source}' is empty.")
    position, _ = find_header(sample, expected)
    check_limit(len(sample[position][1]), MOST_COLUMNS, f"'{source}'", "columns")
    top, pair = _two_rows(sample, position, expected)
    end = top + (1 if pair is None else 2)
    numbers, body = [number for number, _ in sample[top:end]], sample[end:]
    if top:
        warn(f"The header of '{source}' is on line {numbers[0]}. What is above it is skipped.")
    if pair is None:
        names = [cell if isinstance(cell, str) else clean_text(cell) for cell in sample[top][1]]
        parts = {}
    else:
        names = pair.names()
        headings = zip(names, pair.groups, pair.lower, strict=True)
        parts = {name: (group, lower) for name, group, lower in headings if group and lower}
        _warn_of_names(names, pair.lower, numbers, source)
    if body and all(filled_width(cells) == len(names) + 1 for _, cells in body):
        names = ["", *names]  # R's write.table gives its row names no heading
    return Header(names, numbers, body[0][0] if body else sys.maxsize, parts)


def _two_rows(
    sample: Sequence[Line], position: int, expected: Sequence[str]
) -> tuple[int, TwoRows | None]:
    """Return where the header starts, and its two rows if a neighbouring line belongs to it."""

    def pair_at(top: int) -> TwoRows | None:
        if not 0 <= top < len(sample) - 1:
            return None
        (start, upper), (following, lower) = sample[top : top + 2]
        breaks = sum(str(cell).count("\n") for cell in upper)
        if following > start + breaks + 1 or max(len(upper), len(lower)) > MOST_COLUMNS:
            return None
        return TwoRows(upper, lower, [cells for _, cells in sample[top + 2 :]], expected)

    if (pair := pair_at(position - 1)) and pair.needs_upper():
        return position - 1, pair
    pair = pair_at(position)
    return position, pair if pair and pair.needs_lower() else None


def _warn_of_names(names: list[str], lower: list[str], lines: list[int], source: str) -> None:
    listed = [name for name in names if name]
    if len(listed) > _MOST_LISTED:
        listed.sort(key=set(lower).__contains__)  # the joined names come first
    shown = ", ".join(map(repr, listed[:_MOST_LISTED])) + ", ..." * (len(listed) > _MOST_LISTED)
    warn(
        f"The header of '{source}' has two rows, on lines {lines[0]} and {lines[1]}. Its columns "
        f"are called {shown}."
    )

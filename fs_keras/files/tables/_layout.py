"""Finding the table among a file's rows: its header, its body, and what to skip."""

import sys
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pandas as pd

from fs_keras._warnings import warn
from fs_keras.files.tables._cells import clean_text, name_key
from fs_keras.files.tables._limits import MOST_COLUMNS, check_limit

Line = tuple[int, list[Any]]
SAMPLE_LINES = 60
CELLS_PER_CHUNK = 500_000


def find_header(sample: Sequence[Line], expected: Iterable[str]) -> tuple[int, int]:
    """Return the header's position and how many expected names it holds.

    Where no line has any, it is the first that is as wide as the body.
    """
    wanted = {name_key(name) for name in expected}
    matches = [
        len(wanted & {name_key(c) for c in cells[: MOST_COLUMNS + 1]}) for _, cells in sample
    ]
    widths = [_width(cells) for _, cells in sample]
    if any(matches):
        return max(range(len(sample)), key=lambda i: (matches[i], widths[i] > 1)), max(matches)
    usual = Counter(widths).most_common(1)[0][0]
    return next(i for i, width in enumerate(widths) if width >= usual), 0


def without_blanks(lines: Iterable[Line]) -> Iterator[Line]:
    """Drop the lines that hold nothing."""
    return (line for line in lines if any(str(cell).strip() for cell in line[1]))


def read_header(lines: Iterable[Line], expected: Iterable[str], source: str) -> Line:
    """Return the headings, with the line on which the rows below them start."""
    sample = list(islice(without_blanks(lines), SAMPLE_LINES))
    if not sample:
        raise ValueError(f"'{source}' is empty.")
    position, _ = find_header(sample, expected)
    (line, header), body = sample[position], sample[position + 1 :]
    if position:
        warn(f"The header of '{source}' is on line {line}. What is above it is skipped.")
    header = [clean_text(cell) if not isinstance(cell, str) else cell for cell in header]
    check_limit(len(header), MOST_COLUMNS, f"'{source}'", "columns")
    if body and all(_width(cells) == len(header) + 1 for _, cells in body):
        header = ["", *header]  # R's write.table gives its row names no heading
    return body[0][0] if body else sys.maxsize, header


def frames(lines: Iterable[Line], header: list[str], source: str) -> Iterator[pd.DataFrame]:
    """Yield the cells unchanged, in chunks indexed by line number. The first may be empty."""
    rest, size = without_blanks(lines), max(CELLS_PER_CHUNK // len(header), 1)
    yield _frame(list(islice(rest, size)), header, source)
    while chunk := list(islice(rest, size)):
        yield _frame(chunk, header, source)


def _frame(lines: list[Line], header: list[str], source: str) -> pd.DataFrame:
    short = [number for number, cells in lines if len(cells) < _width(header)]
    if short:
        warn(
            f"{len(short):,} lines of '{source}' have fewer cells than the header (first: "
            f"{short[0]}). The rest of each is read as blank."
        )
    for number, cells in lines:
        if len(cells) != len(header):
            if _width(cells) > len(header):
                raise ValueError(
                    f"Line {number} of '{source}' has {_width(cells)} cells, but the header has "
                    f"{len(header)}. Quote any value that holds the separator, or set --separator."
                )
            cells[:] = (cells + [""] * len(header))[: len(header)]
    index = pd.Index([number for number, _ in lines], dtype="int64", name="line")
    return pd.DataFrame([cells for _, cells in lines], index, header, dtype=object)


def _width(cells: Sequence[Any]) -> int:
    return next((i + 1 for i in reversed(range(len(cells))) if str(cells[i]).strip()), 0)

"""The rows below a header as chunks of cells, and which of them to skip.

A line of totals is skipped because it would pass for one enormous policy.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from fs_keras._common import Array
from fs_keras._warnings import warn
from fs_keras.files.tables._cells import Spelling, clean_text
from fs_keras.portfolio._values import is_numeric

Line = tuple[int, list[Any]]
CELLS_PER_CHUNK = 500_000
Chunks = Callable[[], Iterable[pd.DataFrame]]
_WORD = re.compile(r"(grand |sub)?(totals?|sum|summe|gesamt|totaal|totale):?", re.IGNORECASE)
_NEIGHBOURS = 50
# With fewer terms than this, a full line can equal their sum by chance.
_FEWEST_TERMS = 10


def without_blanks(lines: Iterable[Line]) -> Iterator[Line]:
    return (line for line in lines if any(str(cell).strip() for cell in line[1]))


def frames(lines: Iterable[Line], header: list[str], source: str) -> Iterator[pd.DataFrame]:
    """Yield the cells unchanged, in chunks indexed by line number. The first may be empty."""
    rest, size = without_blanks(lines), max(CELLS_PER_CHUNK // len(header), 1)
    yield _frame(list(islice(rest, size)), header, source)
    while chunk := list(islice(rest, size)):
        yield _frame(chunk, header, source)


def _frame(lines: list[Line], header: list[str], source: str) -> pd.DataFrame:
    short = [number for number, cells in lines if len(cells) < filled_width(header)]
    if short:
        warn(
            f"{len(short):,} lines of '{source}' have fewer cells than the header (first: "
            f"{short[0]}). The rest of each is read as blank."
        )
    for number, cells in lines:
        if len(cells) != len(header):
            if filled_width(cells) > len(header):
                advice = "Put quotes around any value that holds the separator."
                if len(header) == 1:
                    advice = "Name the mark between the cells with --separator."
                raise ValueError(
                    f"Line {number} of '{source}' has {filled_width(cells)} cells, but the header "
                    f"has {len(header)}. {advice}"
                )
            cells[:] = (cells + [""] * len(header))[: len(header)]
    index = pd.Index([number for number, _ in lines], dtype="int64", name="line")
    return pd.DataFrame([cells for _, cells in lines], index, header, dtype=object)


def filled_width(cells: Sequence[Any]) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((i + 1 for i in reversed(range(len(cells))) if str(cells[i]).strip()), 0)


def without_totals(chunks: Chunks, source: str) -> Iterator[pd.DataFrame]:
    """Yield the chunks without a first or last line that holds the sums of the others."""

    def kept(chunk: pd.DataFrame, end: int, near: pd.DataFrame, whole: Chunks) -> pd.DataFrame:
        if len(near) < 2 or not _holds_totals(near, end, whole):
            return chunk
        where = f"{chunk.index.name.capitalize()} {chunk.index[end]} of '{source}'"
        warn(f"{where} holds totals, and is skipped.")
        return chunk.iloc[:-1] if end else chunk.iloc[1:]

    rest = iter(chunks())
    chunk, following = next(rest), next(rest, None)
    only = chunk
    whole = chunks if following is not None else lambda: [only]
    chunk = kept(chunk, 0, chunk[:_NEIGHBOURS], whole)
    near = chunk[-_NEIGHBOURS:]
    while following is not None:
        yield chunk
        chunk, following = following, next(rest, None)
        near = pd.concat([near, chunk[-_NEIGHBOURS:]])[-_NEIGHBOURS:]
    if len(chunk := kept(chunk, -1, near, whole)) or only.empty:
        yield chunk


def _holds_totals(near: pd.DataFrame, end: int, whole: Chunks) -> bool:
    texts = near.astype(object).map(clean_text).to_numpy()
    line, others = texts[end], np.delete(texts, end, axis=0)
    # A policy can have a level called "Total", but is then as full as its neighbours.
    is_sparse = np.sum(line != "") < np.median(np.sum(others != "", axis=1))
    if is_sparse and _WORD.fullmatch(next(filter(None, line), "")):
        return True
    # Only a number far above its neighbours is worth reading the file again for.
    values = np.nan_to_num(_numbers(pd.Series(texts.ravel())).reshape(2, *texts.shape))
    stated, around = values[:, end], np.delete(values, end, axis=1)
    is_large = (stated > around.max(axis=1)) & (stated >= 0.9 * around.sum(axis=1)) & (stated > 1)
    columns = np.flatnonzero(is_large.any(axis=0))
    if not len(columns):
        return False
    sums, terms = -stated[:, columns], -1
    for chunk in whole():
        numbers = np.nan_to_num([_numbers(chunk.iloc[:, j]) for j in columns])
        sums, terms = sums + numbers.sum(axis=2).T, terms + np.count_nonzero(numbers, axis=2).T
    # The total may be rounded, or be that of unrounded terms.
    is_sum = np.abs(sums - stated[:, columns]) <= np.maximum(1e-3 * sums, 0.5 * (sums > 50))
    has_enough_terms = terms >= (2 if is_sparse else _FEWEST_TERMS)
    return bool(np.any(is_large[:, columns] & is_sum & has_enough_terms))


def _numbers(column: pd.Series) -> Array:
    """Return the column as read with a decimal point, and with a decimal comma."""
    if is_numeric(column):
        return np.tile(column.to_numpy(float, na_value=np.nan), (2, 1))
    spelling = Spelling(column)
    return np.array([spelling.numbers(mark)[0] for mark in ".,"])

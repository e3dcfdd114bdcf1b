"""Types and argument checks that every folder uses."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    import pandas as pd

Array = NDArray[Any]
Seed = int | np.random.Generator | np.random.RandomState | None


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in list(choices):
        expected = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {expected}, but is {value!r}.")


def check_number(name: str, value: Any, interval: str, *, whole: bool = False) -> None:
    """Refuse a value outside an interval written like "(0, 1]" or "[1, inf)"."""
    low, high = map(float, interval[1:-1].split(","))
    is_number: bool = isinstance(value, Integral if whole else Real)
    if not (
        is_number
        and (value >= low if interval[0] == "[" else value > low)
        and (value <= high if interval[-1] == "]" else value < high)
    ):
        kind = "a whole number" if whole else "a number"
        raise ValueError(f"`{name}` must be {kind} in {interval}, but is {value!r}.")


def check_dict(name: str, value: object, example: str) -> None:
    """Refuse a value that is neither a dict nor None."""
    if not isinstance(value, Mapping | None):
        raise ValueError(f"`{name}` must be a dict such as {example}, but is {value!r}.")


def counted(number: int, one: str, many: str | None = None) -> str:
    """Write "1 policy" or "1,204 policies"."""
    return f"1 {one}" if number == 1 else f"{number:,} {many or one + 's'}"


def describe_rows(mask: Array, labels: "pd.Index | None" = None) -> str:
    """Say how many rows a mask marks and which come first: "4 rows (first: 17, 203, 988)"."""
    rows = np.flatnonzero(mask)
    first = ", ".join(str(row if labels is None else labels[row]) for row in rows[:3])
    return f"1 row ({first})" if len(rows) == 1 else f"{len(rows):,} rows (first: {first})"


def listed(names: Sequence[object], most: int = 5) -> str:
    """Quote the first few names: "'a', 'b', ..."."""
    return ", ".join(repr(str(name)) for name in names[:most]) + ", ..." * (len(names) > most)


def chunks(length: int, size: int) -> Iterator[slice]:
    """Cut `range(length)` into slices of at most `size`."""
    size = max(size, 1)
    return (slice(start, min(start + size, length)) for start in range(0, length, size))


def generator(seed: Seed) -> np.random.Generator:
    """Make a random generator that shares nothing with NumPy's global state."""
    if isinstance(seed, np.random.RandomState):
        seed = int(seed.randint(2**31))
    return np.random.default_rng(seed)


def draw_seed(rng: np.random.Generator) -> int:
    """Draw a seed that every library accepts."""
    return int(rng.integers(2**31 - 1))

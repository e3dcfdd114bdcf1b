"""Running compiled work, which releases the interpreter's lock, on every core."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from joblib import cpu_count

Result = TypeVar("Result")


def in_threads(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """Map over the cores. One small network cannot use several, but several networks can."""
    jobs = list(zip(*arguments, strict=True))
    if len(jobs) == 1:
        return [function(*jobs[0])]  # here, where Ctrl-C can reach it
    pool = ThreadPoolExecutor(cpu_count())
    try:
        return list(pool.map(lambda job: function(*job), jobs))
    finally:
        pool.shutdown(cancel_futures=True)

"""Running compiled work, which releases the interpreter's lock, on every core."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from joblib import cpu_count

Result = TypeVar("Result")
_NAME = "fs_keras"


def in_threads(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """Map over the cores. One small network cannot use several, but several networks can."""
    jobs = list(zip(*arguments, strict=True))
    # A lone job stays where Ctrl-C can reach it, and inside a pool the cores are already busy.
    if len(jobs) == 1 or threading.current_thread().name.startswith(_NAME):
        return [function(*job) for job in jobs]
    pool = ThreadPoolExecutor(cpu_count(), _NAME)
    try:
        return list(pool.map(lambda job: function(*job), jobs))
    finally:
        pool.shutdown(cancel_futures=True)

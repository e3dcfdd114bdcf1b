"""Running compiled work, which releases the interpreter's lock, on every core."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

from joblib import cpu_count
from threadpoolctl import ThreadpoolController

Result = TypeVar("Result")
_worker = threading.local()


def in_threads(function: Callable[..., Result], *arguments: Iterable[Any]) -> list[Result]:
    """Map over the cores. One small network cannot use several, but several networks can."""
    jobs = list(zip(*arguments, strict=True))
    # A lone job needs no pool, and inside a pool the cores are already busy.
    if len(jobs) <= 1 or hasattr(_worker, "abandoned"):
        return [function(*job) for job in jobs]
    abandoned = threading.Event()
    pool = ThreadPoolExecutor(
        cpu_count(), initializer=lambda: setattr(_worker, "abandoned", abandoned)
    )
    try:
        # The cores are taken, so threads of the matrix library would only get in the way.
        with one_blas_thread():
            return list(pool.map(lambda job: function(*job), jobs))
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep the matrix library to one thread. On small matrices, more would only spin."""
    return _libraries().limit(limits=1, user_api="blas")


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


def stop_if_abandoned() -> None:
    """End a long job whose caller has gone, since Ctrl-C reaches only the main thread."""
    if hasattr(_worker, "abandoned") and _worker.abandoned.is_set():
        raise CancelledError

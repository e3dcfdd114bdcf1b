"""Warnings that point at the user's own line, and come once however often a fit meets them."""

import sys
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

_held: ContextVar[dict[Hashable, str] | None] = ContextVar("held", default=None)


def caution(message: str, key: Hashable = None) -> None:
    """Warn. Among cautions that are being held, only the first with each `key` is kept."""
    if (held := _held.get()) is not None:
        held.setdefault(key or message, message)
        return
    is_ours = [module.startswith(("fs_keras.", "contextlib")) for module in callers()]
    warnings.warn(message, stacklevel=[*is_ours, False].index(False) + 1)


@contextmanager
def deferred_warnings() -> Iterator[dict[Hashable, str]]:
    """Collect the cautions of a block without giving them."""
    held: dict[Hashable, str] = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


@contextmanager
def warning_once() -> Iterator[None]:
    """Give the distinct cautions of a block once it has succeeded."""
    with deferred_warnings() as held:
        yield
    for key, message in held.items():
        caution(message, key)


def callers() -> list[str]:
    """Return the module of each function on the stack, from the caller outwards."""
    frame: FrameType | None = sys._getframe(1)
    modules = []
    while frame is not None:
        modules.append(frame.f_globals.get("__name__", ""))
        frame = frame.f_back
    return modules

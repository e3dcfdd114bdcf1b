"""The kinds of warning, and giving each once, at the user's own line."""

import sys
import warnings
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from traceback import walk_stack

__all__ = [
    "DataWarning",
    "ExtrapolationWarning",
    "FitWarning",
    "PricingWarning",
    "SettingWarning",
    "TailWarning",
]


class PricingWarning(UserWarning):
    """The base of the package's warnings. Filter on it, or on one of its kinds.

    >>> import warnings, fs_keras as fsk
    >>> with warnings.catch_warnings(action="error", category=fsk.SettingWarning):
    ...     fsk.GLM(trials=3).fit({"age": [20, 30] * 20}, [0, 1, 1, 2] * 10)
    Traceback (most recent call last):
    fs_keras._warnings.SettingWarning: `trials` has no effect...
    """


class DataWarning(PricingWarning):
    """Something in the input was guessed, was left out, or looks like a mistake."""


class ExtrapolationWarning(PricingWarning):
    """A price rests on a level, a missing value or a number that training never saw."""


class FitWarning(PricingWarning):
    """The training data is too thin, or too repetitive, to identify an estimate."""


class SettingWarning(PricingWarning):
    """An argument has no effect here, or does less than it seems to ask for."""


class TailWarning(PricingWarning):
    """A high quantile or the cost of a layer is not supported by the training claims."""


_deferred: ContextVar[dict[Hashable, Warning] | None] = ContextVar("deferred", default=None)


def warn(message: str, category: type[Warning] = DataWarning, key: Hashable = None) -> None:
    """Warn. Among warnings that are being deferred, only the first with each `key` is kept."""
    if (deferred := _deferred.get()) is not None:
        deferred.setdefault(key or message, category(message))
        return
    is_ours = [module.startswith(("fs_keras.", "contextlib")) for module in callers()]
    warnings.warn(message, category, stacklevel=[*is_ours, False].index(False) + 1)


@contextmanager
def deferred_warnings() -> Iterator[dict[Hashable, Warning]]:
    """Collect the warnings of a block without giving them."""
    deferred: dict[Hashable, Warning] = {}
    token = _deferred.set(deferred)
    try:
        yield deferred
    finally:
        _deferred.reset(token)


@contextmanager
def warning_once(even_on_error: bool = False) -> Iterator[dict[Hashable, Warning]]:
    """Give the distinct warnings of a block when it ends."""
    is_wanted = even_on_error
    try:
        with deferred_warnings() as deferred:
            yield deferred
        is_wanted = True
    finally:
        for key, warning in deferred.items() if is_wanted else ():
            warn(str(warning), type(warning), key)


def callers() -> list[str]:
    """Return the module of each function on the stack, from the caller outwards."""
    return [frame.f_globals.get("__name__", "") for frame, _ in walk_stack(sys._getframe(1))]

"""Compiling plain loops to machine code, once for each installation."""

from collections.abc import Callable
from typing import Any, cast

import numba
from numba import extending

# Sums may be reordered to use the processor's vectors. NaN and infinity keep their rules.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
}
# A function that only compiled code calls, and that allocates nothing, needs no reference counts.
inner: Any = cast(Any, numba.njit)(no_cpython_wrapper=True, **_OPTIONS)
intrinsic: Callable[..., Any] = extending.intrinsic


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function at its first call. It then runs without the interpreter's lock."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to, so every process compiles for itself
        return numba.njit(**_OPTIONS)(function)

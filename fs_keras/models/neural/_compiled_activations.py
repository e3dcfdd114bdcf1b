"""ELU and tanh in one pass each, for the millions of coalitions of `explain`.

NumPy needs several passes, which take longer than a small network's matrix products.
"""

from collections.abc import Callable
from functools import cache

import numba
import numpy as np

from fs_keras._common import Array
from fs_keras.models.neural._steps import ACTIVATIONS

_single = np.float32
# Taylor's coefficients of (eˣ - 1)/x, from the highest power down.
_TAYLOR = tuple(_single(1 / factorial) for factorial in (720, 120, 24, 6, 2, 1))


@numba.njit(fastmath={"contract"}, inline="always")
def _expm1(x: np.float32) -> np.float32:
    """Return eˣ - 1 for x ≤ 0, to 2e-7, by plain arithmetic that the compiler can vectorise."""
    small = (_single(-17) if x < _single(-17) else x) * _single(1 / 16)
    value = _TAYLOR[0]
    for k in range(1, len(_TAYLOR)):
        value = value * small + _TAYLOR[k]
    value *= small
    for _ in range(4):  # e²ˣ - 1 = (eˣ - 1)(eˣ + 1)
        value *= value + _single(2)
    return value


def _elu(values: Array) -> None:
    for k in range(len(values)):
        x = values[k]
        low = _expm1(x)
        values[k] = x if x > _single(0) else low


def _tanh(values: Array) -> None:
    for k in range(len(values)):
        x = values[k]
        low = _expm1(_single(-2) * abs(x))
        values[k] = np.copysign(low / (low + _single(2)), x)


_LOOPS = {"elu": _elu, "tanh": _tanh}


@cache
def _compiled(name: str) -> Callable[[Array], None]:
    jit = numba.njit("void(float32[::1])", nogil=True, error_model="numpy", fastmath={"contract"})
    return jit(_LOOPS[name])


def activate(x: Array, name: str) -> Array:
    """Apply an activation in place."""
    if name not in _LOOPS or x.dtype != "float32" or not x.flags.c_contiguous:
        return ACTIVATIONS[name](x)
    _compiled(name)(x.reshape(-1))
    return x

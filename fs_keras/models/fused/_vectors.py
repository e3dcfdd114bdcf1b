"""Arithmetic on short stretches of float32 arrays, in the processor's vector instructions.

The compiler cannot rule out that two stretches overlap, so its own loops are five times as slow.
A stretch's length must be a multiple of LANES, and nothing checks its bounds.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from fs_keras._compiled import intrinsic

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
_STRETCH, _FLAGS = (types.float32[::1], types.intp), ("contract", "reassoc")


def _address(context: Any, builder: Any, array: Any, start: Any, offset: Any) -> Any:
    data = context.make_array(_STRETCH[0])(context, builder, array).data
    return builder.bitcast(builder.gep(data, [builder.add(start, offset)]), _VECTOR.as_pointer())


def _load(builder: Any, address: Any) -> Any:
    return builder.load(address, align=4)


@contextmanager
def _each_vector(builder: Any, size: Any) -> Iterator[Any]:
    """Write a loop that runs at least once. Most do run just once, so it is not unrolled."""
    before, body, after = builder.block, *(builder.append_basic_block() for _ in range(2))
    builder.branch(body)
    builder.position_at_end(body)
    offset = builder.phi(size.type)
    yield offset
    following = builder.add(offset, size.type(LANES))
    offset.add_incoming(size.type(0), before)
    offset.add_incoming(following, builder.block)
    branch = builder.cbranch(builder.icmp_signed("<", following, size), body, after)
    branch.set_weights([1, 20])
    builder.position_at_end(after)


@intrinsic
def add(_: Any, total: Any, at: Any, values: Any, start: Any, factor: Any, size: Any) -> Any:
    """Do total[at : at + size] += factor * values[start : start + size]."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        total, at, values, start, factor, size = arguments
        factors = _VECTOR(None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, factor, cgutils.int32_t(lane))
        with _each_vector(builder, size) as offset:
            sums = _address(context, builder, total, at, offset)
            terms = _load(builder, _address(context, builder, values, start, offset))
            product = builder.fmul(factors, terms, flags=_FLAGS)
            builder.store(builder.fadd(_load(builder, sums), product, flags=_FLAGS), sums, align=4)

    return types.void(*_STRETCH, *_STRETCH, types.float32, types.intp), code


@intrinsic
def dot(_: Any, first: Any, at: Any, second: Any, start: Any, size: Any) -> Any:
    """Return first[at : at + size] @ second[start : start + size]."""

    def code(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        sums = cgutils.alloca_once_value(builder, _VECTOR(None))
        with _each_vector(builder, arguments[4]) as offset:
            a, b = (
                _address(context, builder, arguments[k], arguments[k + 1], offset) for k in (0, 2)
            )
            product = builder.fmul(_load(builder, a), _load(builder, b), flags=_FLAGS)
            builder.store(builder.fadd(builder.load(sums), product, flags=_FLAGS), sums)
        vector = builder.load(sums)
        for half in (16, 8, 4, 2, 1):
            lanes = ir.VectorType(cgutils.int32_t, LANES)([lane ^ half for lane in range(LANES)])
            vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, lanes))
        return builder.extract_element(vector, cgutils.int32_t(0))

    return types.float32(*_STRETCH, *_STRETCH, types.intp), code

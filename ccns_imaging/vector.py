"""Building blocks for inner loops that vectorise, and give the same bits in every lane and on every CPU."""

from collections.abc import Callable
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from ccns_imaging.jit import Function

Singles = NDArray[np.float32]

LANES = 8

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_BARE = {
    "_nrt": False,
    "fastmath": False,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def inner(function: Function) -> Function:
    """Compile a helper that only kernels call. It counts no references, so it cannot allocate."""
    return cast(Function, numba.jit(function, forceinline=False, **_BARE))  # type: ignore[call-overload]


def inlined(function: Function) -> Function:
    """`inner`, and merged into its caller, as the body of a vector loop must be."""
    return cast(Function, numba.jit(function, forceinline=True, **_BARE))  # type: ignore[call-overload]


def _emitted(function: Callable[..., Any]) -> Callable[..., Any]:
    return intrinsic(function)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fma.v{LANES}f32" if a.type == _VECTOR else "llvm.fma.f32"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


@_emitted
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """c[0] + c[1] x + c[2] x² + ... in float32, by fused multiply-adds. `coefficients` is a tuple."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        terms = [
            context.cast(builder, v, t, types.float32) for v, t in zip(values, coefficients, strict=True)
        ]
        total = terms.pop()
        for term in reversed(terms):
            total = _fma(builder, total, arguments[0], term)
        return total

    return types.float32(types.float32, coefficients), emit


@_emitted
def bits_of(_: Any, value: Any) -> Any:
    """The bits of a float32, as an int32."""
    return types.int32(types.float32), lambda _, builder, __, values: builder.bitcast(values[0], _INT)


@_emitted
def float_of(_: Any, bits: Any) -> Any:
    """The float32 that has these bits."""
    return types.float32(types.int32), lambda _, builder, __, values: builder.bitcast(values[0], _FLOAT)


def lane_adder(taps: int) -> Callable[..., Any]:
    """Make `add(target, at, count, source, start, steps, weights)` for flat float32 arrays.

    For lane < min(count, LANES) it adds to `target[at + lane]` the sum over the taps of
    `weights[tap] * source[start + (tap % 4) * steps[0] + (tap // 4) * steps[1] + lane]`.
    It touches all LANES elements unchecked, so both arrays need that many spare at their end.
    Spots are too narrow for the compiler's own vector loops ever to start.
    """

    def add(
        _: Any, target: Any, at: Any, count: Any, source: Any, start: Any, steps: Any, weights: Any
    ) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def lanes(argument: int, index: Any) -> Any:
                data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
                return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())

            across, down = cgutils.unpack_tuple(builder, values[5])
            factors = cgutils.unpack_tuple(builder, values[6])
            sums = [ir.Constant(_VECTOR, None)] * min(taps, 4)
            for tap in range(taps):
                offset = builder.add(
                    builder.mul(across, across.type(tap % 4)), builder.mul(down, down.type(tap // 4))
                )
                row = builder.load(lanes(3, builder.add(values[4], offset)), align=4)
                sums[tap % 4] = _fma(builder, _spread(builder, factors[tap]), row, sums[tap % 4])
            total = sums.pop()
            for part in sums:
                total = builder.fadd(total, part)
            numbers = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
            wanted = builder.icmp_signed("<", numbers, _spread(builder, builder.trunc(values[2], _INT)))
            place = lanes(0, values[1])
            old = builder.load(place, align=4)
            builder.store(builder.select(wanted, builder.fadd(old, total), old), place, align=4)

        index, pair = types.int64, types.UniTuple(types.int64, 2)
        return types.void(
            target, index, index, source, index, pair, types.UniTuple(types.float32, taps)
        ), emit

    return intrinsic(add)

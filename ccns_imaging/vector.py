"""Building blocks for inner loops that vectorise, and give the same bits in every lane and on every CPU."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model
from numpy.typing import NDArray

Singles = NDArray[np.float32]

LANES, RUN = 8, 64
LINE = 16  # float32 values in a line of the cache
ZERO = cast(int, np.int64(0))
"""To start a counter: a literal 0 makes numba compile each function that it is passed to once more."""

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the typing context


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    name = f"llvm.fma.v{LANES}f32" if a.type == _VECTOR else "llvm.fma.f32"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(a.type, [a.type] * 3), name)
    return builder.call(function, [a, b, c])


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, LANES), None))


@_intrinsic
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


@_intrinsic
def bits_of(_: Any, value: Any) -> Any:
    """The bits of a float32, as an int32."""
    return types.int32(types.float32), lambda _, builder, __, values: builder.bitcast(values[0], _INT)


@_intrinsic
def float_of(_: Any, bits: Any) -> Any:
    """The float32 that has these bits."""
    return types.float32(types.int32), lambda _, builder, __, values: builder.bitcast(values[0], _FLOAT)


class _Lanes(types.Type):
    """LANES float32 values in one register. Spots are too narrow for the compiler's own vector loops."""


_lanes = _Lanes("ccns_lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


@_intrinsic
def lanes_at(_: Any, array: Any, start: Any) -> Any:
    """`array[start : start + LANES]` of a flat float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return _lanes(array, types.int64), emit


@_intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """One of the lanes, as a float32."""
    return types.float32(_lanes, types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@_intrinsic
def weighted_sum(_: Any, weights: Any, terms: Any) -> Any:
    """The sum of a tuple of lanes, each times its float32 weight."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        factors = [_spread(builder, weight) for weight in cgutils.unpack_tuple(builder, values[0])]
        vectors = cgutils.unpack_tuple(builder, values[1])
        total = builder.fmul(factors[0], vectors[0])
        for factor, vector in zip(factors[1:], vectors[1:], strict=True):
            total = _fma(builder, factor, vector, total)
        return total

    return _lanes(types.UniTuple(types.float32, len(terms)), terms), emit


@_intrinsic
def only_lanes(_: Any, lanes: Any, first: Any, end: Any) -> Any:
    """Lanes `first` to `end - 1`, and zero in the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = ir.Constant(ir.VectorType(_INT, LANES), list(range(LANES)))
        low, high = (_spread(builder, builder.trunc(value, _INT)) for value in values[1:])
        wanted = builder.and_(
            builder.icmp_signed(">=", numbers, low), builder.icmp_signed("<", numbers, high)
        )
        return builder.select(wanted, values[0], ir.Constant(_VECTOR, None))

    return _lanes(_lanes, types.int64, types.int64), emit


@_intrinsic
def add_lanes(_: Any, array: Any, start: Any, addend: Any) -> Any:
    """Add to `array[start : start + LANES]` of a flat float32 array, unchecked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _address(context, builder, array, *values[:2])
        builder.store(builder.fadd(builder.load(place, align=4), values[2]), place, align=4)

    return types.void(array, types.int64, _lanes), emit


@_intrinsic
def negative_span(_: Any, array: Any, start: Any) -> Any:
    """The bounds of the shortest slice with every negative of `array[start : start + RUN]`, unchecked.

    If there is none, the end comes before the beginning.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run, mask = ir.VectorType(_FLOAT, RUN), ir.IntType(RUN)
        place = builder.bitcast(_address(context, builder, array, *values), run.as_pointer())
        negative = builder.fcmp_ordered("<", builder.load(place, align=4), ir.Constant(run, None))
        bits = builder.bitcast(negative, mask)
        before, after = builder.cttz(bits, cgutils.false_bit), builder.ctlz(bits, cgutils.false_bit)
        bounds = builder.add(values[1], before), builder.add(values[1], builder.sub(mask(RUN), after))
        return context.make_tuple(builder, signature.return_type, bounds)

    return types.UniTuple(types.int64, 2)(array, types.int64), emit


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching an element of a float32 array, given by its flat index, into the cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = builder.bitcast(_address(context, builder, array, *values), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [place.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [place, _INT(0), _INT(3), _INT(1)])

    return types.void(array, types.int64), emit

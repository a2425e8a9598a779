"""Eight float64 values as one number in compiled code, with the usual operators.

The compiler's own vector loops gain nothing on the rows of a star's image, which are about seven pixels long.
Here a row is one value, on any CPU. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from ccns_core.arrays import Floats
from ccns_core.jit import helper

EIGHT = 8
Doubles = Any
"""Such a number. It exists only in compiled code."""

_INT = ir.IntType(32)
_DOUBLES, _SINGLES, _TRUTHS = (
    ir.VectorType(kind, EIGHT) for kind in (ir.DoubleType(), ir.FloatType(), ir.IntType(1))
)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the typing context


class _Doubles(types.Type):
    pass


class _Truths(types.Type):
    """What a comparison gives."""


_doubles, _truths = _Doubles("ccns_doubles"), _Truths("ccns_truths")
register_model(_Doubles)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))
register_model(_Truths)(lambda manager, kind: models.PrimitiveModel(manager, kind, _TRUTHS))


def aligned_zeros(rows: int, columns: int) -> Floats:
    """A table whose rows start on lines of the cache, and are padded to whole eights."""
    columns += -columns % EIGHT
    room = np.zeros(rows * columns + EIGHT)
    first = -(room.__array_interface__["data"][0] // room.itemsize) % EIGHT
    return room[first : first + rows * columns].reshape(rows, columns)


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, EIGHT), None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_INT, EIGHT), None))


def _operands(context: Any, builder: Any, kinds: Any, values: Any) -> list[Any]:
    """A plain number stands for eight of itself."""
    return [
        value
        if kind in (_doubles, _truths)
        else _repeated(builder, context.cast(builder, value, kind, types.f8))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _define(operation: Any, operand: types.Type, result: types.Type, emit: Callable[..., Any]) -> None:
    def typer(left: Any, right: Any) -> Any:
        return result if operand in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature.args, values))

    type_callable(operation)(lambda _: typer)
    for kinds in ((type(operand),) * 2, (type(operand), types.Number), (types.Number, type(operand))):
        lower_builtin(operation, *kinds)(lower)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, left, right: builder.fcmp_ordered(sign, left, right)


for _operation, _emit in {
    operator.add: ir.IRBuilder.fadd,
    operator.iadd: ir.IRBuilder.fadd,
    operator.sub: ir.IRBuilder.fsub,
    operator.mul: ir.IRBuilder.fmul,
    operator.truediv: ir.IRBuilder.fdiv,
}.items():
    _define(_operation, _doubles, _doubles, _emit)
for _operation, _sign in {operator.lt: "<", operator.gt: ">", operator.eq: "==", operator.ne: "!="}.items():
    _define(_operation, _doubles, _truths, _comparison(_sign))
_define(operator.and_, _truths, _truths, ir.IRBuilder.and_)


@_intrinsic
def eight(_: Any, value: Any) -> Any:
    """Eight of one number."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _operands(context, builder, signature.args, values)[0]

    return _doubles(value), emit


@_intrinsic
def counting(_: Any) -> Any:
    """0, 1, ... 7."""
    return _doubles(), lambda *_: ir.Constant(_DOUBLES, [float(n) for n in range(EIGHT)])


@_intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """As NumPy's."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*_operands(context, builder, signature.args, values))

    return _doubles(condition, chosen, otherwise), emit


@_intrinsic
def total(_: Any, values: Any) -> Any:
    """The sum of the eight."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        name, start = f"llvm.vector.reduce.fadd.v{EIGHT}f64", ir.DoubleType()(-0.0)
        return _call(builder, name, start.type, start, values[0], fastmath=("reassoc", "nsz"))

    return types.float64(_doubles), emit


@_intrinsic
def largest(_: Any, values: Any) -> Any:
    """The largest of the eight, of which none may be NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _call(
            builder, f"llvm.vector.reduce.fmax.v{EIGHT}f64", ir.DoubleType(), *values, fastmath=("nnan",)
        )

    return types.float64(_doubles), emit


def _place(context: Any, builder: Any, kind: Any, vector: Any, array: Any, *index: Any) -> Any:
    if kind.layout != "C" or kind.dtype != (types.float32 if vector == _SINGLES else types.float64):
        raise TypeError(f"eight numbers in a row cannot be taken from an {kind}")
    fields = context.make_array(kind)(context, builder, array)
    element = cgutils.get_item_pointer(context, builder, kind, fields, index)
    return builder.bitcast(element, vector.as_pointer())


@_intrinsic
def load(_: Any, table: Any, row: Any, column: Any) -> Any:
    """`table[row, column : column + 8]` of a float64 table."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_place(context, builder, table, _DOUBLES, *values), align=8)

    return _doubles(table, types.intp, types.intp), emit


@_intrinsic
def store(_: Any, table: Any, row: Any, column: Any, values: Any) -> Any:
    """Set what `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _place(context, builder, table, _DOUBLES, *values[:3]), align=8)

    return types.void(table, types.intp, types.intp, _doubles), emit


def _masked(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> tuple[Any, Any, str]:
    """The type and address of eight elements, and how LLVM's names for access to them end."""
    vector = _SINGLES if kind.dtype == types.float32 else _DOUBLES
    place = _place(context, builder, kind, vector, array, *cgutils.unpack_tuple(builder, index))
    return vector, place, f"v{EIGHT}f{kind.dtype.bitwidth}.p0"


@_intrinsic
def load_part(_: Any, array: Any, index: Any, wanted: Any) -> Any:
    """The wanted ones of eight float32 or float64 elements from an index on, and 0 for the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, place, suffix = _masked(context, builder, array, *values[:2])
        part = _call(builder, f"llvm.masked.load.{suffix}", vector, place, _INT(4), values[2], vector(None))
        return part if vector == _DOUBLES else builder.fpext(part, _DOUBLES)

    return _doubles(array, types.UniTuple(types.intp, array.ndim), _truths), emit


@_intrinsic
def store_part(_: Any, array: Any, index: Any, wanted: Any, values: Any) -> Any:
    """Set what `load_part` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, place, suffix = _masked(context, builder, array, *values[:2])
        part = values[3] if vector == _DOUBLES else builder.fptrunc(values[3], vector)
        _call(builder, f"llvm.masked.store.{suffix}", ir.VoidType(), part, place, _INT(4), values[2])

    return types.void(array, types.UniTuple(types.intp, array.ndim), _truths, _doubles), emit


@_intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger in each place; the second where either is NaN."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first, second = _operands(context, builder, signature.args, values)
        return builder.select(builder.fcmp_ordered(">", first, second), first, second)

    return _doubles(first, second), emit


def _each(name: str) -> Callable[..., Any]:
    return lambda _, builder, __, values: _call(builder, f"llvm.{name}.v{EIGHT}f64", _DOUBLES, *values)


@_intrinsic
def magnitude(_: Any, values: Any) -> Any:
    """The absolute values."""
    return _doubles(_doubles), _each("fabs")


@_intrinsic
def floor(_: Any, values: Any) -> Any:
    """As NumPy's."""
    return _doubles(_doubles), _each("floor")


def _shuffled(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INT, EIGHT), order))


@_intrinsic
def following(_: Any, values: Any) -> Any:
    """In each place, the value of the next one. The last stays."""
    order = [*range(1, EIGHT), EIGHT - 1]
    return _doubles(_doubles), lambda _, builder, __, values: _shuffled(builder, values[0], values[0], order)


def _with_bit_swapped(builder: Any, block: list[Any], row: int, bit: int) -> Any:
    """A row of a square, once one bit of each element's row and column have changed places.

    With all three bits swapped, the square is transposed.
    """
    order = [(column & ~bit | row & bit) + EIGHT * bool(column & bit) for column in range(EIGHT)]
    return _shuffled(builder, block[row & ~bit], block[row | bit], order)


@_intrinsic
def look_up(_: Any, table: Any, rows: Any) -> Any:
    """`table[rows].T`, as a tuple, for a table of eight columns and whole numbers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers, zero = builder.fptosi(values[1], ir.VectorType(_INT, EIGHT)), cgutils.intp_t(0)
        indices = (builder.zext(builder.extract_element(numbers, _INT(k)), zero.type) for k in range(EIGHT))
        block = [
            builder.load(_place(context, builder, table, _DOUBLES, values[0], k, zero), align=8)
            for k in indices
        ]
        for bit in (1, 2, 4):
            block = [_with_bit_swapped(builder, block, row, bit) for row in range(EIGHT)]
        return context.make_tuple(builder, signature.return_type, block)

    return types.UniTuple(_doubles, EIGHT)(table, _doubles), emit


@helper(fast=True)
def dot(a: Floats, b: Floats) -> float:
    """The inner product of two short, contiguous arrays."""
    sums = eight(0.0)
    for i in range(0, len(a), EIGHT):
        held = counting() < len(a) - i
        sums += load_part(a, (i,), held) * load_part(b, (i,), held)
    return float(total(sums))

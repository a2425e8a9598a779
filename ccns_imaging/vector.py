"""What plain loops cannot do in compiled code: short vectors, fused arithmetic, and uncounted arrays.

The compiler's own vector loops gain nothing on the rows of a star's image, which are about seven pixels long.
Here such a row is one value of `LANES` lanes, with the usual operators, on any CPU. A plain number stands for
itself in every lane. No index is checked.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import NDArray

Singles = NDArray[np.float32]
Lanes = Any
"""`LANES` values in one. It exists only in compiled code."""

LANES, RUN = 8, 64
ZERO = cast(int, np.int64(0))
"""To start a counter: a literal 0 makes numba compile each function that it is passed to once more."""

_INT = ir.IntType(32)
_intrinsic: Callable[..., Callable[..., Any]] = intrinsic  # callers leave out the typing context


def aligned_zeros(rows: int, columns: int, dtype: type = np.float64) -> NDArray[Any]:
    """A table whose rows are padded to whole vectors, none of which straddles two lines of the cache."""
    columns += -columns % LANES
    room: NDArray[Any] = np.zeros(rows * columns + LANES, dtype)
    first = -(room.__array_interface__["data"][0] // room.itemsize) % LANES
    return room[first : first + rows * columns].reshape(rows, columns)


class _Borrowed(types.Array):
    """An array whose references are not counted, nor those of its views."""

    def copy(self, *args: Any, **changes: Any) -> Any:
        return _borrowed_type(super().copy(*args, **changes))


@register_model(_Borrowed)
class _BorrowedModel(models.StructModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        sizes = types.UniTuple(types.intp, kind.ndim)
        owners = {"meminfo": types.voidptr, "parent": types.pyobject}
        layout = {"nitems": types.intp, "itemsize": types.intp, "data": types.CPointer(kind.dtype)}
        super().__init__(manager, kind, [*(owners | layout).items(), ("shape", sizes), ("strides", sizes)])


def _borrowed_type(kind: Any) -> Any:
    if isinstance(kind, types.Array):
        name = f"borrowed({kind.dtype}, {kind.ndim}d, {kind.layout}, {kind.mutable})"
        return _Borrowed(kind.dtype, kind.ndim, kind.layout, not kind.mutable, name, kind.aligned)
    if isinstance(kind, types.BaseTuple):
        members = [_borrowed_type(member) for member in cast(Any, kind).types]
        return types.BaseTuple.from_types(members, getattr(kind, "instance_class", None))
    return kind


@_intrinsic
def borrowed(_: Any, arguments: Any) -> Any:
    """A function's own arguments, with arrays that pass to helpers and into views at no cost.

    numba otherwise counts each such reference by an atomic operation. The caller keeps the arrays alive, so
    never borrow one that the function itself made, nor return a borrowed one to Python.
    """
    return _borrowed_type(arguments)(arguments), lambda _, __, ___, values: values[0]


class _Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"ccns_lanes({dtype})")


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


_DOUBLES, _TRUTHS = _Lanes(types.float64), _Lanes(types.boolean)


def _common(kinds: Any) -> _Lanes:
    """The type of the numeric lanes among some operands; float64 if all are plain numbers."""
    return next((kind for kind in kinds if isinstance(kind, _Lanes) and kind != _TRUTHS), _DOUBLES)


def _repeated(builder: Any, value: Any) -> Any:
    empty = ir.VectorType(value.type, LANES)(None)
    first = builder.insert_element(empty, value, _INT(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(_INT, LANES)(None))


def _on_lanes(emit: Callable[..., Any]) -> Callable[..., Any]:
    """The code of an operation, from a function of the builder and of its operands as vectors."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        dtype = _common(signature.args).dtype
        operands = [
            value
            if isinstance(kind, _Lanes)
            else _repeated(builder, context.cast(builder, value, kind, dtype))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *operands)

    return lower


def _call(builder: Any, name: str, result: Any, *arguments: Any, **options: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments, **options)


def _define(operation: Any, emit: Callable[..., Any], result: _Lanes | None = None) -> None:
    def typer(left: Any, right: Any) -> Any:
        is_ours = isinstance(left, _Lanes) or isinstance(right, _Lanes)
        return (result or _common((left, right))) if is_ours else None

    type_callable(operation)(lambda _: typer)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        lower_builtin(operation, *kinds)(_on_lanes(emit))


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.iadd, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, ir.IRBuilder.fdiv)
_define(operator.and_, ir.IRBuilder.and_, _TRUTHS)
for _operation, _sign in {operator.lt: "<", operator.gt: ">", operator.eq: "==", operator.ne: "!="}.items():
    _define(_operation, lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b), _TRUTHS)


@_intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane, as float64."""
    return _DOUBLES(value), _on_lanes(lambda _, lanes: lanes)


@_intrinsic
def counting(_: Any) -> Any:
    """The number of each lane, from 0, as float64."""
    return _DOUBLES(), lambda *_: ir.VectorType(ir.DoubleType(), LANES)([float(n) for n in range(LANES)])


@_intrinsic
def lanes_between(_: Any, first: Any, end: Any) -> Any:
    """True in the lanes `first` to `end - 1`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        numbers = ir.VectorType(_INT, LANES)(list(range(LANES)))
        low, high = (_repeated(builder, builder.trunc(value, _INT)) for value in values)
        return builder.and_(builder.icmp_signed(">=", numbers, low), builder.icmp_signed("<", numbers, high))

    return _TRUTHS(types.int64, types.int64), emit


@_intrinsic
def lane(_: Any, lanes: Any, index: Any) -> Any:
    """One of the lanes."""
    return lanes.dtype(lanes, types.int64), lambda _, builder, __, values: builder.extract_element(*values)


@_intrinsic
def where(_: Any, condition: Any, chosen: Any, otherwise: Any) -> Any:
    """As NumPy's."""
    return _common((chosen, otherwise))(condition, chosen, otherwise), _on_lanes(ir.IRBuilder.select)


@_intrinsic
def maximum(_: Any, first: Any, second: Any) -> Any:
    """The larger in each lane; the second where either is NaN."""
    emit = _on_lanes(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
    return _common((first, second))(first, second), emit


def _llvm(name: str, **options: Any) -> Callable[..., Any]:
    """The code of one of LLVM's own functions."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        result = context.get_value_type(signature.return_type)
        suffix = f"v{LANES}f{_common(signature.args).dtype.bitwidth}"
        start = [result(-0.0)] * name.endswith("fadd")
        emit = _on_lanes(
            lambda _, *lanes: _call(builder, f"llvm.{name}.{suffix}", result, *start, *lanes, **options)
        )
        return emit(context, builder, signature, values)

    return lower


@_intrinsic
def magnitude(_: Any, lanes: Any) -> Any:
    """The absolute values."""
    return lanes(lanes), _llvm("fabs")


@_intrinsic
def total(_: Any, lanes: Any) -> Any:
    """The sum of the lanes."""
    return lanes.dtype(lanes), _llvm("vector.reduce.fadd", fastmath=("reassoc", "nsz"))


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a × b + c in each lane, rounded once, so that every CPU gives the same bits."""
    return _common((a, b, c))(a, b, c), _llvm("fma")


@_intrinsic
def polynomial(_: Any, x: Any, coefficients: Any) -> Any:
    """c[0] + c[1] x + c[2] x² + ... of one float32, rounded as by `fma`. `coefficients` is a tuple."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(cgutils.unpack_tuple(builder, arguments[1]), coefficients, strict=True)
        *terms, value = (context.cast(builder, term, kind, types.float32) for term, kind in pairs)
        for term in reversed(terms):
            value = _call(builder, "llvm.fma.f32", value.type, value, arguments[0], term)
        return value

    return types.float32(types.float32, coefficients), emit


def _address(context: Any, builder: Any, kind: Any, array: Any, *index: Any) -> tuple[Any, Any]:
    """Where the lanes that begin at an index of a float32 or float64 array are, and their type."""
    if kind.layout != "C" or not isinstance(kind.dtype, types.Float) or len(index) != kind.ndim:
        raise TypeError(f"lanes cannot be taken from an {kind} by {len(index)} indices")
    element = cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, array), index
    )
    vector = context.get_value_type(_Lanes(kind.dtype))
    return builder.bitcast(element, vector.as_pointer()), vector


@_intrinsic
def load(_: Any, array: Any, *index: Any) -> Any:
    """`load(table, row, column)` is `table[row, column : column + LANES]`; likewise for other dimensions."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, _ = _address(context, builder, array, values[0], *cgutils.unpack_tuple(builder, values[1]))
        return builder.load(place, align=4)

    return _Lanes(array.dtype)(array, types.StarArgTuple.from_types([types.intp] * len(index))), emit


@_intrinsic
def store(_: Any, array: Any, *index_and_lanes: Any) -> Any:
    """`store(table, row, column, lanes)` sets what `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        *index, lanes = cgutils.unpack_tuple(builder, values[1])
        builder.store(lanes, _address(context, builder, array, values[0], *index)[0], align=4)

    return types.void(
        array, types.StarArgTuple.from_types([types.intp] * array.ndim + [_Lanes(array.dtype)])
    ), emit


@_intrinsic
def load_part(_: Any, array: Any, index: Any, wanted: Any) -> Any:
    """The wanted lanes from a tuple of indices on, as float64, and 0 for the others."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, vector = _address(
            context, builder, array, values[0], *cgutils.unpack_tuple(builder, values[1])
        )
        name = f"llvm.masked.load.v{LANES}f{array.dtype.bitwidth}.p0"
        part = _call(builder, name, vector, place, _INT(4), values[2], vector(None))
        return builder.fpext(part, context.get_value_type(_DOUBLES))

    return _DOUBLES(array, types.UniTuple(types.intp, array.ndim), _TRUTHS), emit


@_intrinsic
def store_part(_: Any, array: Any, index: Any, wanted: Any, lanes: Any) -> Any:
    """Set what `load_part` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place, vector = _address(
            context, builder, array, values[0], *cgutils.unpack_tuple(builder, values[1])
        )
        name = f"llvm.masked.store.v{LANES}f{array.dtype.bitwidth}.p0"
        _call(builder, name, ir.VoidType(), builder.fptrunc(values[3], vector), place, _INT(4), values[2])

    return types.void(array, types.UniTuple(types.intp, array.ndim), _TRUTHS, _DOUBLES), emit


@_intrinsic
def negative_span(_: Any, array: Any, start: Any) -> Any:
    """The bounds of the shortest slice with every negative of `array[start : start + RUN]`, in float32.

    If there is none, the end comes before the beginning.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        run, mask = ir.VectorType(ir.FloatType(), RUN), ir.IntType(RUN)
        place = builder.bitcast(_address(context, builder, array, *values)[0], run.as_pointer())
        bits = builder.bitcast(builder.fcmp_ordered("<", builder.load(place, align=4), run(None)), mask)
        before, after = builder.cttz(bits, cgutils.false_bit), builder.ctlz(bits, cgutils.false_bit)
        bounds = builder.add(values[1], before), builder.add(values[1], builder.sub(mask(RUN), after))
        return context.make_tuple(builder, signature.return_type, bounds)

    return types.UniTuple(types.int64, 2)(array, types.int64), emit


@_intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start fetching an element of an array, given by its flat index, into the cache."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = builder.gep(context.make_array(array)(context, builder, values[0]).data, [values[1]])
        place = builder.bitcast(element, cgutils.voidptr_t)
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), place, _INT(0), _INT(3), _INT(1))

    return types.void(array, types.int64), emit

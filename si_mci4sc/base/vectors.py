"""Eight float32 values as one, for the kernels whose sums must stay in registers.

Numba vectorises simple loops by itself, but then reads and writes every partial sum. A vector here adds, subtracts,
multiplies and divides like a number, also with a number. LLVM makes it whatever the processor has: AVX, SSE or NEON.
Nothing checks bounds, and a negative index does not count from the end.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES = 8
Vector: TypeAlias = Any
Run: TypeAlias = Any  # what `onward` gives
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_MAY_FUSE = ("contract", "nsz")
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_VECTOR = _VectorType("float32x8")


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _FLOATS)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A number goes into every lane."""
    if kind == _VECTOR:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_FLOATS(None), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTS(None))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """Of `array[index]`, the first two arguments."""
    kind, index_kind = signature.args[:2]
    is_tuple = isinstance(index_kind, types.BaseTuple)
    given = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True) if is_tuple else None
    index = [context.cast(builder, *pair, types.intp) for pair in given or [(values[1], index_kind)]]
    if isinstance(kind, types.CPointer):
        return builder.gep(values[0], index)
    array = context.make_array(kind)(context, builder, values[0])
    return cgutils.get_item_pointer(context, builder, kind, array, index)


def _vector_address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.bitcast(_address(context, builder, signature, values), _FLOATS.as_pointer())


def _fits(array: Any, index: Any) -> bool:
    is_array = isinstance(array, types.Array)
    return bool(not is_array or (array.layout == "C" and array.ndim == getattr(index, "count", 1)))


def _is_of_floats(array: Any, index: Any) -> bool:
    return bool(array.dtype == types.float32) and _fits(array, index)


@intrinsic
def onward(_: Any, array: Any, index: Any) -> Any:
    """The values of a contiguous array from `array[index]` on. Unlike a slice it has no length, and costs nothing."""
    return (types.CPointer(array.dtype)(array, index), _address) if _fits(array, index) else None


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """`array[index]` and the seven values after it. The array is float32 and contiguous."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_vector_address(context, builder, signature, values), align=4)

    return (_VECTOR(array, index), emit) if _is_of_floats(array, index) else None


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write to where `load` reads."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        value = _as_vector(context, builder, values[2], vector)
        builder.store(value, _vector_address(context, builder, signature, values), align=4)

    return (types.none(array, index, vector), emit) if _is_of_floats(array, index) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for a value from memory, without waiting for it."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, word, word, word])
        address = builder.bitcast(_address(context, builder, signature, values), byte)
        function = builder.module.declare_intrinsic("llvm.prefetch", [byte], kind)
        builder.call(function, [address, word(0), word(3), word(1)])  # to read, into every cache, as data

    return types.none(array, index), emit


def _of_vectors(result: Any, operation: Callable[..., Any]) -> Callable[..., Any]:
    """What emits an operation on arguments that are vectors, or numbers to be made such."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return operation(builder, *(_as_vector(context, builder, *pair) for pair in pairs))

    return lambda *kinds: (result(*kinds), emit)


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _folded(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for step in (4, 2, 1):
        vector = combine(vector, builder.shuffle_vector(vector, vector, _INTS([i ^ step for i in range(LANES)])))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def filled(_: Any, number: Any) -> Any:
    """With a number in every lane."""
    return _of_vectors(_VECTOR, lambda _, vector: vector)(number)


@intrinsic
def larger(_: Any, a: Any, b: Any) -> Any:
    """Of two, lane by lane."""
    return _of_vectors(_VECTOR, _larger)(a, b)


@intrinsic
def largest(_: Any, vector: Any) -> Any:
    """Of its lanes."""
    return _of_vectors(types.float32, lambda ops, v: _folded(ops, v, lambda a, b: _larger(ops, a, b)))(vector)


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """Of its lanes."""
    return _of_vectors(types.float32, lambda builder, v: _folded(builder, v, builder.fadd))(vector)


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square root."""

    def operation(builder: Any, v: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), [v])

    return _of_vectors(_VECTOR, operation)(vector)


@intrinsic
def logarithm(_: Any, vector: Any) -> Any:
    """The natural one of positive values, to within 2e-6: the exponent's, and a short series for the mantissa's."""

    def operation(ops: Any, v: Any) -> Any:
        def same(value: float, kind: Any = _FLOATS) -> Any:
            return kind([value] * LANES)

        bits = ops.bitcast(v, _INTS)
        exponent = ops.ashr(ops.sub(bits, same(0x3F3504F3, _INTS)), same(23, _INTS))  # those bits are the root of 1/2
        mantissa = ops.bitcast(ops.sub(bits, ops.shl(exponent, same(23, _INTS))), _FLOATS)
        x = ops.fdiv(ops.fsub(mantissa, same(1.0)), ops.fadd(mantissa, same(1.0)))
        square, series = ops.fmul(x, x), same(2 / 5)
        for coefficient in (2 / 3, 2.0):
            series = ops.fadd(ops.fmul(series, square), same(coefficient))
        return ops.fadd(ops.fmul(series, x), ops.fmul(ops.sitofp(exponent, _FLOATS), same(0.6931471805599453)))

    return _of_vectors(_VECTOR, operation)(vector)


@intrinsic
def above(_: Any, a: Any, b: Any) -> Any:
    """A number whose bit i is set if lane i of a is above that of b."""

    def operation(builder: Any, a: Any, b: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES)), ir.IntType(64))

    return _of_vectors(types.int64, operation)(a, b)


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(values[0], ir.IntType(1)(0))


@intrinsic
def copy_transposed(_: Any, source: Any, rows: Any, offset: Any, target: Any, columns: Any, shift: Any) -> Any:
    """target.flat[columns[j] + shift + i] = source.flat[rows[i] + offset + j], for i and j below LANES."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def places(first: int) -> list[Any]:
            kinds, given = signature.args[first:], values[first:]
            array, table = (context.make_array(kinds[i])(context, builder, given[i]) for i in (0, 1))
            start = builder.gep(array.data, [context.cast(builder, given[2], kinds[2], types.intp)])
            steps = [builder.load(cgutils.gep_inbounds(builder, table.data, i)) for i in range(LANES)]
            return [builder.bitcast(builder.gep(start, [step]), _FLOATS.as_pointer()) for step in steps]

        vectors = [builder.load(place, align=4) for place in places(0)]
        for step in (1, 2, 4):  # exchange single values, then pairs, then fours
            low = [i + (LANES - step) * bool(i & step) for i in range(LANES)]
            for i in (i for i in range(LANES) if not i & step):
                a, b = vectors[i], vectors[i + step]
                vectors[i] = builder.shuffle_vector(a, b, _INTS(low))
                vectors[i + step] = builder.shuffle_vector(a, b, _INTS([lane + step for lane in low]))
        for vector, place in zip(vectors, places(3), strict=True):
            builder.store(vector, place, align=4)

    return types.none(source, rows, offset, target, columns, shift), emit


def _define(function: Any, instruction: str) -> None:
    """Let an operator take vectors."""
    emit = _of_vectors(_VECTOR, lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_MAY_FUSE))()[1]
    type_callable(function)(lambda _: lambda a, b: _VECTOR if _VECTOR in (a, b) else None)
    for kinds in ((_VECTOR, _VECTOR), (_VECTOR, types.Number), (types.Number, _VECTOR)):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)

"""Sixteen float32 values as one value inside a kernel, with + - * / and the functions below.

These are LLVM's portable vectors: one register with AVX-512, two with AVX2, four with SSE or NEON.
Numba's own vectorizer does not keep such a value in registers across an inner loop.
`load` and `store` take a C-ordered float32 array and a flat index, and check no bounds. `load` also
converts from uint16.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from mikado.arrays import Array

WIDTH = 16
_ROOT_OF_HALF = 0x3F3504F3  # its bits as a float32
Lanes = Any

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
_WORDS = ir.VectorType(ir.IntType(32), WIDTH)
_FLAGS = ("contract", "nsz")


def aligned_zeros(*shape: int) -> Array:
    """float32 zeros that start on a cache line, so that a load at a multiple of WIDTH touches only one."""
    size = int(np.prod(shape))
    memory = np.zeros(size + WIDTH, np.float32)
    start = -memory.ctypes.data % 64 // 4
    return memory[start : start + size].reshape(shape)


def round_up(count: int, multiple: int = WIDTH) -> int:
    return int(-(-count // multiple) * multiple)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


_LANES = _LanesType()
extending.register_model(_LanesType)(
    lambda manager, kind: extending.models.PrimitiveModel(manager, kind, _VECTOR)
)


def _as_vector(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if kind == _LANES:
        return value
    number = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(_VECTOR(ir.Undefined), number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))


def _operation(emit: Callable[..., Any], result: Any = _LANES) -> Callable[..., Any]:
    """An intrinsic of up to four operands, in which a plain number stands for sixteen copies of itself."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(signature.args, values, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair) for pair in operands))

    typers: dict[int, Callable[..., Any]] = {
        2: lambda _, a: (result(a), generate),
        3: lambda _, a, b: (result(a, b), generate),
        5: lambda _, a, b, c, d: (result(a, b, c, d), generate),
    }
    operation: Callable[..., Any] = extending.intrinsic(typers[emit.__code__.co_argcount])
    return operation


def _call(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f32")
    return builder.call(function, operands, fastmath=("reassoc", "nsz"))


splat = _operation(lambda _, a: a)
sqrt = _operation(lambda builder, a: _call(builder, "sqrt", _VECTOR, a))
maximum = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
positive = _operation(lambda builder, a: _call(builder, "maxnum", _VECTOR, a, _VECTOR(None)))  # or else 0
minimum = _operation(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
if_above = _operation(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(">", a, b), yes, no))
total = _operation(
    lambda builder, a: _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), a),
    types.float32,
)
largest = _operation(
    lambda builder, a: _call(builder, "vector.reduce.fmax", ir.FloatType(), a), types.float32
)


def _any_positive(builder: Any, values: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", values, _VECTOR(None)), ir.IntType(WIDTH))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


any_positive = _operation(_any_positive, types.boolean)


def _log(builder: Any, values: Any) -> Any:
    """Of normal, positive numbers. LLVM's own would call the C library once for each lane."""

    def each(kind: Any, value: float) -> Any:
        return kind([value] * WIDTH)

    # x = 2ⁿ m, with m between √½ and √2. Then log m = 2 artanh s, for a small s.
    bits = builder.bitcast(values, _WORDS)
    power = builder.ashr(builder.sub(bits, each(_WORDS, _ROOT_OF_HALF)), each(_WORDS, 23))
    m = builder.bitcast(builder.sub(bits, builder.shl(power, each(_WORDS, 23))), _VECTOR)
    s = builder.fdiv(builder.fsub(m, each(_VECTOR, 1.0)), builder.fadd(m, each(_VECTOR, 1.0)))
    square, series = builder.fmul(s, s), each(_VECTOR, 2 / 7)
    for odd in 5, 3, 1:
        series = builder.fadd(builder.fmul(series, square), each(_VECTOR, 2 / odd))
    halvings = builder.fmul(builder.sitofp(power, _VECTOR), each(_VECTOR, float(np.log(2))))
    return builder.fadd(builder.fmul(series, s), halvings)


log = _operation(_log)


def _digest(builder: Any, state: Any) -> Any:
    factors = _WORDS([pow(48271, lane + 1, 2**31) for lane in range(WIDTH)])
    kind = ir.FunctionType(_WORDS.element, [_WORDS])
    add_up = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.add.v{WIDTH}i32")
    return builder.call(add_up, [builder.mul(builder.bitcast(state, _WORDS), factors)])


digest = _operation(_digest, types.uint32)  # a hash of all the bits


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    operation = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for each in operators:
        extending.overload(each)(lambda a, b: (lambda a, b: operation(a, b)) if _LANES in (a, b) else None)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any, vector: Any = _VECTOR) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _holds_floats(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    def convert(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        short = ir.VectorType(ir.IntType(16), WIDTH)
        whole = builder.load(_address(context, builder, signature, values, short), align=2, typ=short)
        return builder.uitofp(whole, _VECTOR)

    if array.dtype == types.uint16 and array.layout == "C":
        return _LANES(array, index), convert
    return (_LANES(array, index), generate) if _holds_floats(array) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, signature.args[2], values[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _holds_floats(array) and array.mutable else None


def _prefetch(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, ir.IntType(8))
        options = [ir.IntType(32)(each) for each in (0, 2, 1)]  # for reading, into the second level, as data
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in (address, *options)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0"), [address, *options]
        )
        return context.get_dummy_value()

    return types.none(array, index), generate


def _gather(_: Any, array: Any, indices: Any, start: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, places = (
            context.make_array(signature.args[k])(context, builder, values[k]).data for k in (0, 1)
        )
        first = builder.gep(places, [context.cast(builder, values[2], signature.args[2], types.intp)])
        vector = _VECTOR(ir.Undefined)
        for lane in map(ir.IntType(32), range(WIDTH)):
            index = builder.zext(builder.load(builder.gep(first, [lane])), ir.IntType(64))
            vector = builder.insert_element(vector, builder.load(builder.gep(data, [index])), lane)
        return vector

    return (
        (_LANES(array, indices, start), generate)
        if _holds_floats(array) and indices.dtype == types.uint32
        else None
    )


gather: Callable[[Array, Array, Any], Lanes] = extending.intrinsic(
    _gather
)  # array[indices[start : start + 16]]
prefetch: Callable[[Array, Any], None] = extending.intrinsic(_prefetch)  # harmless at any index
load: Callable[[Array, Any], Lanes] = extending.intrinsic(_load)
store: Callable[[Array, Any, Lanes], None] = extending.intrinsic(_store)

"""Sixteen float32 values as one value inside a kernel, with + - * / and the functions below.

These are LLVM's portable vectors: one register with AVX-512, two with AVX2, four with SSE or NEON.
Numba's own vectorizer does not keep such a value in registers across an inner loop.
`load` and `store` take a C-ordered float32 array and a flat index, and check no bounds.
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
Lanes = Any

_VECTOR = ir.VectorType(ir.FloatType(), WIDTH)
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
if_above = _operation(lambda builder, a, b, yes, no: builder.select(builder.fcmp_ordered(">", a, b), yes, no))
total = _operation(
    lambda builder, a: _call(builder, "vector.reduce.fadd", ir.FloatType(), ir.FloatType()(0), a),
    types.float32,
)


def _arithmetic(instruction: str, *operators: Callable[..., Any]) -> None:
    operation = _operation(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FLAGS))
    for each in operators:
        extending.overload(each)(lambda a, b: (lambda a, b: operation(a, b)) if _LANES in (a, b) else None)


_arithmetic("fadd", operator.add, operator.iadd)
_arithmetic("fsub", operator.sub, operator.isub)
_arithmetic("fmul", operator.mul, operator.imul)
_arithmetic("fdiv", operator.truediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    return builder.bitcast(builder.gep(data, [index]), _VECTOR.as_pointer())


def _holds_floats(array: Any) -> bool:
    return bool(array.dtype == types.float32 and array.layout == "C")


def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=4, typ=_VECTOR)

    return (_LANES(array, index), generate) if _holds_floats(array) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _as_vector(context, builder, signature.args[2], values[2])
        builder.store(vector, _address(context, builder, signature, values), align=4)
        return context.get_dummy_value()

    return (types.none(array, index, value), generate) if _holds_floats(array) and array.mutable else None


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
load: Callable[[Array, Any], Lanes] = extending.intrinsic(_load)
store: Callable[[Array, Any, Lanes], None] = extending.intrinsic(_store)

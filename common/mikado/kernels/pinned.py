"""Many arrays as one argument of a kernel.

Numba inspects and unpacks every array of a tuple at every call, which takes longer than a small frame's
arithmetic. A pinned tuple is unpacked once, into memory of its own, and a kernel gets only that address.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import numba
import numpy as np
from numba import extending, types
from numba.core.typing import templates

from mikado.kernels.compiled import in_place

Value = TypeVar("Value")


class Pinned(Generic[Value]):
    """`value` is the tuple, in kernels and in Python alike. No kernel may return one of its arrays."""

    def __init__(self, value: Value) -> None:
        self.value = value  # this also keeps the arrays alive
        self._numba_type_ = _PinnedType(numba.typeof(value))
        self._memory = np.zeros(_unpack(value, 0) // 8 + 1, np.int64)
        self._address = self._memory.ctypes.data
        _unpack(value, self._address)

    def __reduce__(self) -> tuple[Any, ...]:
        return Pinned, (self.value,)  # a copy must not keep the address


class _PinnedType(types.Type):  # type: ignore[misc]
    def __init__(self, value: Any) -> None:
        self.value = value
        super().__init__(f"pinned({value})")


extending.register_model(_PinnedType)(extending.models.OpaqueModel)


class _Attributes(templates.AttributeTemplate):  # type: ignore[misc]
    key = _PinnedType

    def resolve_value(self, kind: _PinnedType) -> Any:
        return kind.value


def _read(context: Any, builder: Any, kind: _PinnedType, address: Any) -> Any:
    layout = context.get_value_type(kind.value)
    return builder.load(builder.bitcast(address, layout.as_pointer()), typ=layout)


def _unbox(_: Any, pinned: Any, call: Any) -> Any:
    number = call.pyapi.object_getattr_string(pinned, "_address")
    address = call.pyapi.long_as_voidptr(number)
    call.pyapi.decref(number)
    return extending.NativeValue(address)


templates.infer_getattr(_Attributes)
extending.lower_getattr(_PinnedType, "value")(_read)
extending.unbox(_PinnedType)(_unbox)


def _typed_write(_: Any, value: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        layout = context.get_value_type(value)
        with builder.if_then(builder.icmp_unsigned("!=", values[1], values[1].type(0))):
            builder.store(values[0], builder.inttoptr(values[1], layout.as_pointer()))
        return context.get_constant(types.intp, context.get_abi_sizeof(layout))

    return types.intp(value, address), generate


_write: Callable[[Any, int], int] = extending.intrinsic(_typed_write)


@in_place
def _unpack(value: Any, address: int) -> int:
    """Write the tuple to the address, unless that is 0. Returns its size in bytes."""
    return _write(value, address)

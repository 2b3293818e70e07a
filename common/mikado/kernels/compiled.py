"""The decorators of every compiled kernel."""

import logging
import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba import extending
from numba.core.caching import FunctionCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


class _Cache(FunctionCache):  # type: ignore[misc]
    """Numba's own fails for good once its index names a class that an upgrade has moved or removed."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except (AttributeError, ImportError):
            self.flush()
            return None


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and release the GIL while running."""
    return _compiled(function, allocates=True)


def in_place(function: Function) -> Function:
    """A kernel that cannot allocate. It need not count references, which Numba does even in inner loops."""
    return _compiled(function, allocates=False)


def _compiled(function: Function, allocates: bool) -> Function:
    # Numba recompiles when the kernel's own file changes, but not a callee's. The name keys its cache.
    function.__qualname__ += f"_{_imports_checksum(function.__module__):08x}"
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": allocates}
    compiled = numba.njit(nogil=True, **options)(function)
    if hasattr(compiled, "enable_caching"):  # not under NUMBA_DISABLE_JIT
        try:
            compiled._cache = _Cache(function)
        except RuntimeError:  # neither the package's folder nor the user's cache can be written
            _say_uncached()
    return cast(Function, compiled)


def unchecked(compiled: Function, *example: object) -> Function:
    """A kernel that skips the look at its arguments' types. They must always be those of the `example`."""
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, example))))


@cache
def _say_uncached() -> None:
    logging.getLogger(__name__).warning(
        "mikado: compiled code cannot be saved, so starts are slow. Set NUMBA_CACHE_DIR to a writable folder."
    )


def inline(function: Function) -> Function:
    """A small helper of kernels, pasted into each caller."""
    return cast(Function, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))


def either(function: Function) -> Function:
    """Arithmetic on a few numbers: plain Python where Python calls it, and compiled inside a kernel."""
    return cast(Function, extending.register_jitable(fastmath=False, error_model="numpy")(function))


@cache
def _imports_checksum(module: str) -> int:
    """Of the source of the library's modules from which `module`, or a kernel that it calls, has imported."""
    homes, waiting = set[str](), [module]
    while waiting:
        found = _imported_by(waiting.pop()) - homes
        homes |= found
        waiting += [home for home in found if __name__ in _imported_by(home)]
    return zlib.crc32(b"".join(Path(str(sys.modules[home].__file__)).read_bytes() for home in sorted(homes)))


def _imported_by(module: str) -> set[str]:
    homes = (
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(sys.modules[module]).values()
    )
    return {home for home in homes if home.startswith("mikado.")}

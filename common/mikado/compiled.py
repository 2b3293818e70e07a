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

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorize. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Function) -> Function:
    """Compile on first use, keep the machine code on disk, and release the GIL while running."""
    # Numba recompiles when the kernel's own file changes, but not a callee's. The name keys its cache.
    function.__qualname__ += f"_{_imports_checksum(function.__module__):08x}"
    compiled = numba.njit(nogil=True, fastmath=_FAST_MATH, error_model="numpy")(function)
    if hasattr(compiled, "enable_caching"):  # not under NUMBA_DISABLE_JIT
        try:
            compiled.enable_caching()
        except RuntimeError:  # neither the package's folder nor the user's cache can be written
            _say_uncached()
    return cast(Function, compiled)


@cache
def _say_uncached() -> None:
    logging.getLogger(__name__).warning(
        "mikado: compiled code cannot be saved, so starts are slow. Set NUMBA_CACHE_DIR to a writable folder."
    )


def inline(function: Function) -> Function:
    """A small helper of kernels, pasted into each caller."""
    return cast(Function, numba.njit(inline="always", fastmath=_FAST_MATH, error_model="numpy")(function))


@cache
def _imports_checksum(module: str) -> int:
    """Of the source of the library's modules from which `module` has imported something."""
    homes = {
        value.__name__ if isinstance(value, ModuleType) else str(getattr(value, "__module__", ""))
        for value in vars(sys.modules[module]).values()
    }
    files = (str(sys.modules[home].__file__) for home in sorted(homes) if home.startswith("mikado."))
    return zlib.crc32(b"".join(Path(file).read_bytes() for file in files))

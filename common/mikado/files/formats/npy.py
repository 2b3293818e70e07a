"""NumPy's .npy. Frames are read, not mapped, since a map's pages would count as the process's memory."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.formats.containers import Stored, stack_of
from mikado.files.stack import Choice, Stack

_SLAB_BYTES = 64 * 2**20
_READ_BYTES = 4 * 2**20


class Readable(Protocol):
    def read(self, size: int, /) -> bytes: ...
    def seek(self, offset: int, /) -> int: ...
    def tell(self) -> int: ...


class RawArray:
    """An array in C order at some place in a stream, of which one frame is taken at a time."""

    def __init__(self, stream: Readable, start: int, shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
        self._stream, self._start, self._shape, self._dtype = stream, start, shape, dtype
        self._slab, self._in_slab = np.empty(0), range(0)

    def take(self, at: tuple[int | slice, ...]) -> Array:
        counted = [(k, length) for k, length in zip(at, self._shape, strict=True) if isinstance(k, int)]
        size = [length for k, length in zip(at, self._shape, strict=True) if isinstance(k, slice)]
        pixels, index = math.prod(size), 0
        for k, length in counted:
            index = index * length + k
        first_of_frame = next(axis for axis, k in enumerate(at) if isinstance(k, slice))
        if math.prod(self._shape[first_of_frame:]) == pixels:
            return self._values(index * pixels, pixels).reshape(size)
        if index not in self._in_slab:
            self._gather(index, pixels)
        return self._slab[:, index - self._in_slab.start].reshape(size)

    def _gather(self, index: int, pixels: int) -> None:
        """Read many frames at once. If the frame's index runs fastest, each is spread over the whole file."""
        frames = math.prod(self._shape) // pixels
        width = max(1, _SLAB_BYTES // (pixels * self._dtype.itemsize))
        first = index - index % width
        wanted, self._in_slab = range(first, min(first + width, frames)), range(0)
        self._slab = np.empty((pixels, len(wanted)), self._dtype)
        step = max(1, _READ_BYTES // (frames * self._dtype.itemsize))
        for pixel in range(0, pixels, step):
            values = self._values(pixel * frames, min(step, pixels - pixel) * frames).reshape(-1, frames)
            self._slab[pixel : pixel + step] = values[:, wanted.start : wanted.stop]
        self._in_slab = wanted

    def _values(self, first: int, count: int) -> Array:
        self._stream.seek(self._start + first * self._dtype.itemsize)
        return np.frombuffer(self._stream.read(count * self._dtype.itemsize), self._dtype, count)


def check_length(present: int, needed: int) -> None:
    if present < needed:
        raise FrameError(
            f"is cut short: it has {present:,} of its {needed:,} bytes. "
            "Wait until it is written, or copy it again."
        )


def stored_array(name: str, stream: Any, length: int) -> Stored:
    """The array in a stream of `length` bytes in the .npy format. Objects are never unpickled."""
    old = np.lib.format.read_magic(stream) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = read_header(stream)
    if not dtype.hasobject:
        check_length(length, stream.tell() + math.prod(shape) * dtype.itemsize)
    raw = RawArray(stream, stream.tell(), shape[::-1] if fortran else shape, dtype)
    return Stored(name, shape, dtype, (lambda at: raw.take(at[::-1]).T) if fortran else raw.take)


def is_npy(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(np.lib.format.MAGIC_PREFIX)) == np.lib.format.MAGIC_PREFIX


def read_npy(path: Path, max_bytes: int) -> Array:
    """The whole of a small array, such as a list of sites."""
    if path.stat().st_size > max_bytes:
        raise FrameError(f"is over the limit of {max_bytes >> 20} MiB. Is it the right file?")
    try:
        # Mapped, so that a header that claims more than the file holds allocates nothing.
        return np.array(np.load(path, "r", allow_pickle=False))
    except (ValueError, EOFError) as cause:
        raise FrameError(f"cannot be read ({cause!s:.80}). Save it as plain numbers.") from cause


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as stream:
        yield stack_of(stored_array("", stream, path.stat().st_size), choice.frame_axis)

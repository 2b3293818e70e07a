"""Writing HDF5 so that a full disk raises. Left to itself, HDF5 then crashes the process."""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class ForgivingFile(io.FileIO):
    """Hides a failed write from HDF5, and keeps it for `check`."""

    _error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data)
        try:
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self._error = error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self._error = error
            return 0

    def check(self) -> None:
        if self._error:
            raise self._error


@contextmanager
def new_hdf5(path: Path) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yields an `h5py.File`, and a function to call now and then, which raises if a write has failed."""
    import h5py

    with forgiving_file(path) as raw, h5py.File(raw, "w") as file:
        yield file, raw.check


@contextmanager
def forgiving_file(path: Path) -> Iterator[ForgivingFile]:
    """A new file for HDF5 to write to. A failed write raises when the block ends, at the latest."""
    with ForgivingFile(path, "w+") as raw:
        try:
            yield raw
        finally:
            raw.check()  # it is also the cause of whatever HDF5 has raised since

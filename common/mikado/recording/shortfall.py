"""The count of what a recording lacks, for as long as its disk does not take that count either.

It stands in a small file beside the recording. That is made while there is room, and later written over
in place, which needs none. The next recorder moves the count into the recording's table of gaps.
"""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

_VERSION = 1
_FILE_BYTES = 80


class Shortfall(NamedTuple):
    results: int = 0
    frames: int = 0


class ShortfallFile:
    """Its one line has the version, the id of the recording's last result, and the two counts."""

    def __init__(self, recording: Path) -> None:
        self._path = Path(f"{recording.resolve()}-lost")
        self._written: Shortfall | None = None

    def read(self, last_id: int) -> Shortfall:
        """Nothing if it was left by a longer recording, which has since been moved or deleted."""
        try:
            version, after, results, frames = map(int, self._path.read_bytes()[:_FILE_BYTES].split())
        except (OSError, ValueError):
            return Shortfall()
        return Shortfall(results, frames) if version == _VERSION and after <= last_id else Shortfall()

    def write(self, shortfall: Shortfall, last_id: int) -> None:
        """If the disk refuses even this, the service's log and exit status still tell."""
        if shortfall == self._written:
            return
        line = f"{_VERSION} {last_id} {shortfall.results} {shortfall.frames}"
        with suppress(OSError):
            # Never truncated, or the disk could give its block to another file.
            with open(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), "r+b") as file:
                file.write(line.ljust(_FILE_BYTES).encode())
            self._written = shortfall

    def remove_if_empty(self) -> None:
        if self._written == Shortfall():
            with suppress(OSError):
                self._path.unlink()

"""What the service remembers, within bounds. The frame loop writes, and other threads read without locks."""

import bisect
import time
from collections import deque
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.contract.wire import Frame

_OVERHEAD = 500  # bytes of Python objects around a packed result
_BATCH_BYTES, _BATCH_RESULTS = 4 * 2**20, 1000
MAX_RECENT_FRAMES = 1000
_MOST_WITHDRAWALS = MAX_RECENT_FRAMES  # each covers a frame at least
_SHELF_BYTES = 8 * 2**20
_SHELVED_SIZES = range(2**15, _SHELF_BYTES // 4)


class Shelf:
    """Moves middle-sized buffers into large blocks, which get huge pages and go once nothing points to them.

    The message's own memory then serves the next one, which would else wait for dozens of fresh pages.
    """

    def __init__(self) -> None:
        self._room = np.empty(0, np.uint8)

    def keep(self, array: Array) -> Array:
        size = array.nbytes
        if size not in _SHELVED_SIZES:
            return array
        if size > len(self._room):
            self._room = np.empty(_SHELF_BYTES, np.uint8)
        kept = self._room[:size].view(array.dtype).reshape(array.shape)
        kept[:], self._room = array, self._room[size + -size % 64 :]
        return kept


class History:
    """The last results, or notes, as they were published, for subscribers that missed them."""

    def __init__(self, limit: float) -> None:
        self.first, self.last = 1, 0
        self._results: dict[int, tuple[float, memoryview]] = {}
        self._limit, self._bytes, self._shelf = limit, 0, Shelf()

    def add(self, packed: bytes, now: float) -> memoryview:
        """Returns the result as it is kept."""
        kept = memoryview(packed)
        if len(packed) in _SHELVED_SIZES:
            kept = self._shelf.keep(np.frombuffer(packed, np.uint8)).data
        self._results[self.last + 1] = now, kept
        self.last += 1
        self._bytes += len(packed) + _OVERHEAD
        while self._bytes > self._limit and self.first < self.last:
            self.first += 1
            self._bytes -= len(self._results.pop(self.first - 1)[1]) + _OVERHEAD
        return kept

    def older_than(self, seconds: float) -> int:
        """The sequence number of the last result that is known to be that old, or 0."""
        start, stop, moment = self.first, self.last + 1, time.perf_counter() - seconds
        count = bisect.bisect(range(start, stop), moment, key=lambda n: self._results.get(n, (0.0,))[0])
        return start + count - 1 if count else 0

    def after(self, sequence: int) -> tuple[int, list[memoryview]]:
        """A batch of consecutive results, from the oldest that is held after `sequence`, and its number."""
        first, batch, size = max(sequence + 1, self.first), list[memoryview](), 0
        while len(batch) < _BATCH_RESULTS and size < _BATCH_BYTES:
            found = self._results.get(first + len(batch))
            if found is None:
                if batch or first >= self.first:
                    break
                first = self.first
                continue
            batch.append(found[1])
            size += len(found[1])
        return first, batch


Setting = tuple[tuple[int, ...], tuple[int, int] | None, tuple[int, int] | None]


class Seen(NamedTuple):
    """A frame that had pixels, with its result."""

    sequence: int
    camera: str
    image: int | None
    frame: Frame
    result: memoryview
    size: int
    doubtful: bool = False
    """Whether its labels were in doubt when its result was published."""
    switches: int = 0
    """Of the setup that read it, which tells the layout."""

    @property
    def setting(self) -> Setting:
        """The camera's shape, binning and region. Only frames of one setting can be fitted together."""
        return self.frame.shape, self.frame.binning, self.frame.region


class RecentFrames:
    """For previews, for trying a new calibration, and for fits."""

    def __init__(self, limit: float) -> None:
        self._frames: deque[Seen] = deque()
        self._withdrawn: deque[tuple[str, range]] = deque(maxlen=_MOST_WITHDRAWALS)
        self.full = False
        """Whether the limit on bytes made it forget the last frame that it did."""
        self._limit, self._bytes, self._shelf = limit, 0, Shelf()

    def add(self, seen: Seen) -> None:
        frames, frame = self._frames, seen.frame
        assert frame.pixels is not None
        frame.pixels = self._shelf.keep(frame.pixels)
        frames.append(seen)
        self._bytes += seen.size
        while len(frames) > MAX_RECENT_FRAMES or (self._bytes > self._limit and len(frames) > 1):
            self.full = self._bytes > self._limit
            self._bytes -= frames.popleft().size

    def withdraw_labels(self, camera: str, first: int, last: int) -> None:
        """Those of the results with these sequence numbers have turned out to be doubtful."""
        self._withdrawn.append((camera, range(first, last + 1)))

    def surely_labelled(self, frames: list[Seen]) -> list[Seen]:
        """Those of which it is known which image they are."""
        withdrawn = self._withdrawn.copy()
        return [
            seen
            for seen in frames
            if seen.image is not None
            and not (seen.doubtful or seen.frame.image_assumed)
            and not any(seen.sequence in span and seen.camera == camera for camera, span in withdrawn)
        ]

    def __len__(self) -> int:
        return len(self._frames)

    def since(self, sequence: int) -> list[Seen]:
        """Those after a result's sequence number, oldest first."""
        frames = list(self._frames.copy())
        return frames[bisect.bisect(frames, sequence, key=lambda seen: seen.sequence) :]

    def newest_first(self) -> list[Seen]:
        return list(self._frames.copy())[::-1]

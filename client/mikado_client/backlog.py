"""The frames that a publisher has handed to ZeroMQ, and that have yet to leave."""

from __future__ import annotations

from collections import deque

import zmq

from mikado.contract.wire.packing import Buffer

MOST_FRAMES = 4096  # the socket's high-water mark
_LEAST_FRAMES = 2  # that may wait, however large they are


class Backlog:
    """Bounds them in bytes.

    ZeroMQ's own bound counts messages. It has to be set before the first frame's size is known, since
    libzmq can crash if that of a live socket changes, and Windows may refuse to bind the port again.
    """

    def __init__(self, most_bytes: float) -> None:
        self._most_bytes, self._bytes = most_bytes, 0
        self._waiting: deque[tuple[zmq.MessageTracker, int]] = deque()

    @property
    def trackers(self) -> list[zmq.MessageTracker]:
        return [tracker for tracker, _ in self._waiting]

    def has_room(self, size: int) -> bool:
        while self._waiting and self._waiting[0][0].done:
            self._bytes -= self._waiting.popleft()[1]
        count = len(self._waiting)
        return count < _LEAST_FRAMES or (count < MOST_FRAMES and self._bytes + size <= self._most_bytes)

    def add(self, pixels: Buffer, lent: bool) -> Buffer | zmq.Frame:
        """What to send for them. `lent` pixels are the caller's, who has to learn when they have left."""
        if not lent and len(pixels) * MOST_FRAMES <= self._most_bytes:
            return pixels  # ZeroMQ's bound is enough, and watching takes time
        watched = zmq.Frame(pixels, track=True, copy=False)
        assert watched.tracker is not None
        self._waiting.append((watched.tracker, len(pixels)))
        self._bytes += len(pixels)
        return watched

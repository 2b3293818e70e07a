"""Garbage collection in low-latency mode, where Python's own could start in the middle of a frame."""

import gc

from mikado.contract.wire.polling import collect_early

_LULL = 1.0  # seconds with no frame
_LONGEST_PUT_OFF = 600.0  # seconds, since only a full collection frees a replaced detector


class Collector:
    """Belongs to the frame loop, which calls it when no frame waits."""

    def __init__(self, now: float) -> None:
        gc.disable()
        self._last_full = now

    def collect(self, now: float, last_frame: float) -> None:
        """A full collection takes milliseconds, so it waits for a lull that has lasted."""
        overdue = now - self._last_full > _LONGEST_PUT_OFF
        if overdue or (now - last_frame > _LULL and now - self._last_full > _LONGEST_PUT_OFF / 10):
            gc.collect()
            self._last_full = now
        else:
            collect_early()

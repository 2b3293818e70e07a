"""The reasons for refused frames, for as long as they apply."""

from typing import NamedTuple

from mikado.contract.wire import Result
from mikado.contract.wire.results import FAILED, REFUSED
from mikado_client.statistics.shots import MAX_STREAMS, Source


class Refusal(NamedTuple):
    reason: str
    time: float  # monotonic
    in_a_row: int  # frames of its source
    good_before: int  # how many good results had come by then


class Refusals:
    """A reason lapses with the next good frame of the same camera and image.

    That frame may never come, as when the cure was to label the images. So it also lapses once the
    longest shot could have passed without it.
    """

    def __init__(self) -> None:
        self._standing: dict[Source, Refusal] = {}  # the newest is at the end
        self._good = 0

    def add(self, result: Result, now: float) -> None:
        source = Source(result.camera, result.image)
        if result.ok:
            self._good += 1
            self._standing.pop(source, None)
        elif result.status in (REFUSED, FAILED):
            in_a_row = before.in_a_row + 1 if (before := self._standing.pop(source, None)) else 1
            self._standing[source] = Refusal(result.reason or "", now, in_a_row, self._good)
        if self._standing:
            oldest = next(iter(self._standing))
            if max(self._good - self._standing[oldest].good_before, len(self._standing)) > MAX_STREAMS:
                del self._standing[oldest]

    @property
    def newest(self) -> Refusal | None:
        return next(reversed(self._standing.values()), None)

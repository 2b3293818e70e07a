"""What a camera's frame numbers say about the frames that did not come. No I/O."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from mikado.contract.wire import Frame

_MAX_PUBLISHERS = 8
_COUNTER_BITS = 15, 16, 24, 31, 32  # at the top of a narrower one, a restart is too likely
_WRAP_WINDOW = 100  # frames: a step back over more than this is a restart, not a wrap with a loss


class Step(NamedTuple):
    """From one frame's number to the next one's."""

    lost: int = 0
    exact: bool = True
    """Whether `lost` is certain. If not, any number of frames may have gone by."""
    fresh: bool = False
    """The publisher or the camera's counter has just started, and this is its first frame."""


_NEXT = Step()


@dataclass(slots=True)
class _Counter:
    last: int
    lowest: int


class FrameNumbers:
    """Notices lost frames, counters that wrap, and publishers that restart."""

    def __init__(self) -> None:
        self._counters: dict[str | None, _Counter] = {}  # by publisher

    def note(self, frame: Frame, fields: dict[str, Any]) -> Step | None:
        """Add `lost`, `wrapped` and `restarted` to the result's fields. None for a frame with no number."""
        number = frame.frame
        if number is None:
            return None
        counter = self._counters.get(frame.publisher)
        if counter is None:
            step = self._meet(frame, number, fields)
        else:
            if number > counter.last:
                step = _NEXT if number == counter.last + 1 else Step(number - counter.last - 1)
            elif wrap := _wrap(counter, number, frame.counter):
                step, fields["wrapped"] = wrap, True
            else:
                step, fields["restarted"] = Step(0, False, number <= counter.lowest), True
            counter.last, counter.lowest = number, min(counter.lowest, number)
        if step.lost:
            fields["lost"] = step.lost
        return Step(step.lost, False) if frame.estimated else step

    def _meet(self, frame: Frame, number: int, fields: dict[str, Any]) -> Step:
        lost = 0  # what came before this run's first frame is not known
        if self._counters:
            fields["restarted"] = True
            lost = 0 if frame.first is None else max(0, number - frame.first)
        if len(self._counters) >= _MAX_PUBLISHERS:
            del self._counters[next(iter(self._counters))]
        self._counters[frame.publisher] = _Counter(number, min(number, frame.first or number))
        return Step(lost, False, number == (frame.first or 0))


def _wrap(counter: _Counter, number: int, stated: tuple[int, int] | None) -> Step | None:
    """A step back as the wrap of a counter, if it can be one.

    Some counters go on at 0 and others, such as GigE Vision's, at 1. So unless the publisher says which,
    or 0 has been seen, a wrap to 1 may have lost a frame. One that skips numbers may also be a restart.
    """
    lowest = 0 if 0 in (counter.lowest, number) else 1
    for low, high in [stated] if stated else [(lowest, 2**bits - 1) for bits in _COUNTER_BITS]:
        lost = high - counter.last + number - low
        if counter.last <= high and low <= number and lost < min(_WRAP_WINDOW, (high - low) / 2):
            return Step(lost, exact=not lost and (stated is not None or low == 0))
    return None

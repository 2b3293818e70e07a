"""Finds the frames that were lost between a camera and its driver, which counts only those that arrive."""

from __future__ import annotations

from mikado.contract.wire.frames import EstimatedNumber

_COUNTER_BITS = 16, 24, 32
_WRAP_WINDOW = 100  # frames: a step back that would have lost more than this is a restart of the counter


class StampedNumbers:
    """The driver's numbers, plus the frames that only the camera's own count shows. They only rise."""

    def __init__(self) -> None:
        self._unseen = 0  # frames that never reached the driver
        self._last: tuple[int, int] | None = None  # the driver's number and the stamp of one frame

    def of(self, number: int, stamp: int | None) -> int:
        """A frame's number, from the driver's and from the camera's `stamp`, if it has one."""
        certain = not isinstance(number, EstimatedNumber)
        if stamp is not None:
            last, self._last = self._last, (number, stamp)
            if last is not None:
                unseen, is_exact = _unseen(number - last[0], stamp - last[1])
                self._unseen += unseen
                certain &= is_exact
        return number + self._unseen if certain else EstimatedNumber(number + self._unseen)


def _unseen(arrived: int, stamped: int) -> tuple[int, bool]:
    """How many more frames the camera counted than the driver, and whether that is certain."""
    if stamped >= 0:  # a camera that cannot count stamps every frame alike
        return max(stamped - arrived, 0), True
    for bits in _COUNTER_BITS:
        unseen = stamped + 2**bits - arrived
        if 0 <= unseen < _WRAP_WINDOW:
            return unseen, unseen == 0  # some counters go on at 1, which looks like a loss
    return 0, False

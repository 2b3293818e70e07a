"""A sudden rise of the misfit is flagged at once, and accepted only after some frames have shown no harm."""

from collections.abc import Callable

import numpy as np

from mikado.detection.frame_fit import FrameFit
from mikado.detection.health.misreads import WHOLE, Misreads, is_telling
from mikado.detection.tracking.tolerance import Tolerance, excess_of

_LEAST_FRAMES = 12
_LEAST_COUNT = 10  # the test needs enough frames for the valley to hold so many readings at its limit
_LONGEST_GAP = 32  # frames that fit, after which a jump is a new one


class Probation:
    def __init__(self, misreads: Misreads, tolerance: Tolerance) -> None:
        self._misreads, self._tolerance = misreads, tolerance
        self.reset()

    def reset(self) -> None:
        self._last = -np.inf  # the frame that was last observed
        self._begin()

    def _begin(self) -> None:
        self._first, self._frames, self._excess = np.inf, 0, 0.0
        self._seen, self._allowed = np.zeros((2, len(self._misreads.sites)))

    def observe(self, frame: int, fit: FrameFit) -> bool:
        """Add a frame that `Watch` has found not to fit. Returns whether it starts a new jump."""
        first, self._last = frame - self._last > _LONGEST_GAP, frame
        if first:
            self._begin()
        if fit.independent:
            self._first, self._frames = min(self._first, frame), self._frames + 1
            self._excess += excess_of(self._tolerance, fit.misfit, fit.atoms)
            self._seen += self._misreads.valley
            self._allowed += self._misreads.allowed
        return bool(first)

    def conclude(self, explained: Callable[[], bool]) -> None:
        """Once there are enough frames, raise the tolerance if the jump is harmless and `explained`."""
        if self._last - self._first < _LEAST_FRAMES or self._allowed[WHOLE] < _LEAST_COUNT:
            return
        if (self._seen <= self._allowed).all() and is_telling(self._misreads) and explained():
            self._tolerance.excess[0] = self._excess / self._frames
        self._begin()

"""Evidence for a change, summed over frames: Page's CUSUM, run up to an alarm and back down to clear it."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel

ALARM = 12.0  # log-likelihood ratio: by chance, about one false alarm in e¹² frames
_MOST_OF_ONE_FRAME = ALARM / 2  # one odd frame is flagged itself, but never those after it


class Evidence:
    """Several tests side by side. Without `memory`, each frame is judged alone."""

    def __init__(self, tests: int, memory: bool) -> None:
        self.ratios = np.zeros(tests)
        """This frame's log-likelihood ratios of a change to none, which the tests write."""
        self.held = np.zeros(tests, bool)
        self.raised = np.zeros(tests, bool)
        """Held, or shown by this frame alone."""
        self._sums, self._memory = np.zeros(tests), memory

    def add(self, independent: bool) -> bool:
        """Weigh `ratios`, and return whether any test is raised.

        A frame that is not `independent` of earlier ones can clear an alarm, but adds nothing to one.
        """
        most = _MOST_OF_ONE_FRAME if self._memory and independent else 0.0
        return _add(self.ratios, self._sums, self.held, self.raised, most)

    def reset(self) -> None:
        self._sums[:] = self.held[:] = self.raised[:] = 0


@kernel
def _add(ratios: Array, sums: Array, held: Array, raised: Array, most: float) -> bool:
    some = False
    for test in range(len(ratios)):
        sums[test] = min(max(sums[test] + min(ratios[test], most), 0.0), ALARM)
        held[test] = sums[test] >= ALARM or (held[test] and sums[test] > 0)
        raised[test] = held[test] or ratios[test] >= ALARM
        some |= raised[test]
    return some

"""Evidence for a change, summed over frames: Page's CUSUM, run up to an alarm and back down to clear it."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import in_place

ALARM = 12.0  # log-likelihood ratio: by chance, about one false alarm in e¹² frames
_MOST_OF_ONE_FRAME = ALARM / 2  # one odd frame is flagged itself, but never those after it
_REMEMBERED = 16  # frames are recognised as repeats within so many; in a longer loop they do no harm


class Evidence(NamedTuple):
    """Several tests side by side. Without `memory`, each frame is judged alone."""

    ratios: Array  # this frame's log-likelihood ratios of a change to none, which the tests write
    sums: Array
    held: Array  # whether each test's alarm is on
    raised: Array  # whether it is on, or this frame alone shows the change
    raised_alone: Array  # set by a test that knows this frame alone to be enough
    memory: bool

    @classmethod
    def of(cls, tests: int, memory: bool) -> "Evidence":
        ratios, sums = np.zeros((2, tests))
        held, raised, raised_alone = np.zeros((3, tests), bool)
        return cls(ratios, sums, held, raised, raised_alone, memory)

    def reset(self) -> None:
        self.sums[:] = self.held[:] = self.raised[:] = self.raised_alone[:] = 0


def no_frames_seen() -> Array:
    return np.full(_REMEMBERED, np.nan)


@in_place
def recognize(seen: Array, checksum: float) -> tuple[bool, bool]:
    """Whether a frame differs from all the last few, and whether it repeats the last. Adds it to `seen`."""
    independent, repeated = True, seen[0] == checksum
    for k in range(len(seen) - 1, -1, -1):
        independent &= seen[k] != checksum
        seen[k] = seen[k - 1] if k else checksum
    return independent, repeated


@in_place
def add(evidence: Evidence, independent: bool) -> bool:
    """Weigh the ratios, and return whether any test is raised.

    A frame that is not `independent` of earlier ones can clear an alarm, but adds nothing to one.
    """
    ratios, sums, held, raised, raised_alone, memory = evidence
    most = _MOST_OF_ONE_FRAME if memory and independent else 0.0
    some = False
    for test in range(len(ratios)):
        sums[test] = min(max(sums[test] + min(ratios[test], most), 0.0), ALARM)
        held[test] = sums[test] >= ALARM or (held[test] and sums[test] > 0)
        raised[test] = held[test] or ratios[test] >= ALARM or raised_alone[test]
        raised_alone[test] = False
        some |= raised[test]
    return some

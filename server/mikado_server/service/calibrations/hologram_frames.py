"""Which of the recent frames show the hologram whose layout is in use. Only those may be fitted.

The request and the hologram do not change at the same moment. Frames from before the request are known by
their number. Those that the camera took after it, while the earlier hologram still shone, are known by their
light: the earlier calibration explains them better.
"""

from mikado import Detector, FrameError
from mikado.contract.result import Detection
from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.frames.recent import Seen

_CLEARLY_WORSE_FIT = 1.2  # ratio of two reduced chi-squares
_CLEARLY_FEWER_ATOMS = 0.95  # ratio of two counts
_CONVINCING_LEAD = 20  # frames for the new hologram, after which no later one is looked at
_FEWEST_VOTES, _USUAL_SHARE = 3, 0.2  # of frames for the new hologram, if it is said to show itself


def read_with_layout(setup: Setup, name: str, seen: Seen) -> bool:
    """Whether a frame's shot began after that calibration took its present layout."""
    switch = setup.last_switch.get(name)
    return switch is None or seen.switches >= switch.number


def of_present_hologram(setup: Setup, name: str, frames: list[Seen]) -> tuple[list[Seen], list[str]]:
    """Those of `frames`, which are newest first, and a remark if any were left out."""
    if name not in setup.last_switch:
        return frames, []
    since = [seen for seen in reversed(frames) if read_with_layout(setup, name, seen)]
    kept = since[_frames_before_change(setup, setup.last_switch[name].left, setup.entries[name], since) :]
    left_out = len(frames) - len(kept)
    return kept[::-1], [f"{left_out:,} frame(s) of an earlier hologram were left out."] * bool(left_out)


def _frames_before_change(setup: Setup, earlier: Entry, present: Entry, frames: list[Seen]) -> int:
    """How many of `frames`, oldest first, came before the hologram changed.

    Each frame votes. The change came no sooner than where the earlier hologram's lead is greatest.
    """
    detectors = [Detector(entry.calibration, setup.method, **setup.options) for entry in (earlier, present)]
    votes: list[int] = []
    lead = greatest_lead = count = 0
    for seen in frames:
        votes.append(_vote(detectors, seen))
        lead += votes[-1]
        if lead > greatest_lead:
            greatest_lead, count = lead, len(votes)
        elif lead <= greatest_lead - _CONVINCING_LEAD:
            break
    return count + _undecided_at_start(votes[count:])


def _undecided_at_start(votes: list[int]) -> int:
    """Where the present hologram usually shows itself, as by further traps, it began with the first vote.

    Where it does not, as when it only lacks some traps, the undecided frames are its own.
    """
    shown = votes.count(-1)
    if shown < _FEWEST_VOTES:
        return 0
    first = votes.index(-1)
    return first if shown >= _USUAL_SHARE * (len(votes) - first) else 0


def _vote(detectors: list[Detector], seen: Seen) -> int:
    """+1 if the frame shows the earlier hologram, -1 if the present one, and 0 if it could be either."""
    try:
        earlier, present = (detector.detect(seen.frame.whole(), seen.image) for detector in detectors)
    except FrameError:
        return 0
    for explains_better in _fits_better, _finds_more_atoms:
        if vote := explains_better(earlier, present) - explains_better(present, earlier):
            return vote
    return 0


def _fits_better(one: Detection, other: Detection) -> bool:
    """A layout that lies beside the light fits well too, but finds no atoms."""
    finds_the_atoms = 2 * one.occupied.sum() > other.occupied.sum()
    return bool(finds_the_atoms and other.misfit > _CLEARLY_WORSE_FIT * one.misfit)


def _finds_more_atoms(one: Detection, other: Detection) -> bool:
    return bool(other.occupied.sum() < _CLEARLY_FEWER_ATOMS * one.occupied.sum())

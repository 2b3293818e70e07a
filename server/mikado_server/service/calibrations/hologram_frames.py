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

    That is where the earlier hologram's lead in votes is greatest. Frames that could be of either, such as
    empty ones, count for the earlier hologram until one shows the present one.
    """
    detectors = [Detector(entry.calibration, setup.method, **setup.options) for entry in (earlier, present)]
    lead = greatest_lead = count = 0
    any_vote = False
    for number, seen in enumerate(frames, 1):
        vote = _vote(detectors, seen)
        lead, any_vote = lead + vote, any_vote or bool(vote)
        if lead >= greatest_lead:
            greatest_lead, count = lead, number
        elif lead <= greatest_lead - _CONVINCING_LEAD:
            break
    # With no vote at all, the two layouts have the same traps, as when only names or zones have changed.
    return count if any_vote else 0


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

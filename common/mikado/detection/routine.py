"""The fast path: an ordinary frame of sites that do not overlap, in one call into compiled code.

For a small frame, Python would take longer than the arithmetic. So if the tracked shift, light and offset fit
the frame at once, all is done here, with the same kernels as `FrameFitter.fit` and `Watch.judge`. Any other
frame is handed on to those two, with its scan done and tracking not yet updated.
"""

from typing import NamedTuple

import numpy as np
from numpy import empty

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection.decision.labelling import Resolved, label_resolved
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.health import watch
from mikado.detection.image import bands, hot_pixels
from mikado.detection.image.canvas import Phases, in_phases
from mikado.detection.tracking import tracker as tracking
from mikado.detection.tracking.cusum import recognize
from mikado.detection.tracking.tolerance import most_misfit
from mikado.detection.tracking.tracker import SCALE_BOUNDS
from mikado.kernels.compiled import in_place, inline, unchecked
from mikado.kernels.pinned import Pinned

_UNFINISHED, _NOTABLE, _USUAL = range(3)  # needs the full path; fits, but may need a flag; fits
_SAMPLED_ATOMS = 100  # the fewest atoms in the sampled bands, for the shift to be measured from those
_BOOL, _FLOAT = np.dtype(bool), np.dtype(np.float32)
_new = tuple.__new__


class Usual(NamedTuple):
    """Tracking raises no flag while the shift and offset stay below these, and the scale within bounds."""

    shift: float
    offset: float


class Parts(NamedTuple):
    bands: Pinned[bands.Bands]
    stages: int  # 0 where threads have scanned the frame already
    resolved: Pinned[Resolved]
    track: bool
    least_atoms: float
    constants: tracking.Constants
    memory: Array
    offset_step: float
    seen: Array
    hot: Pinned[hot_pixels.Sums]
    tests: Pinned[watch.Tests]
    usual: Usual


class Routine:
    def __init__(self, fitter: FrameFitter, watcher: watch.Watch, track: bool) -> None:
        canvas, tracker, resolved = fitter.canvas, fitter.tracker, fitter.labeller.resolved
        assert resolved
        self._fitter, self._watch, self._threaded = fitter, watcher, len(canvas.stretches) > 1
        share, least_atoms = canvas.bands.value.share, float(tracker.constants.least_atoms)
        self._stages = fitter.hidden.one_pass
        if track and share < 1:
            self._stages, least_atoms = fitter.hidden.one_pass | bands.SAMPLED, _SAMPLED_ATOMS / share
        usual = Usual(float(min(tracker.safe_shift, tracker.constants.travel or np.inf)), tracker.most_offset)
        parts = Parts(
            canvas.bands, 0 if self._threaded else self._stages, resolved, bool(track), least_atoms,
            tracker.constants, tracker.memory, fitter.hidden.offset_step, fitter.seen, fitter.hot_pixels.sums,
            watcher.tests, usual,
        )  # fmt: skip
        self._parts = Pinned(parts)
        occupied, brightness, probability, self._threshold = fitter.labeller.blank(1.0)
        self._count, self._followed = len(occupied), watcher.tests.value.followed
        self._run = unchecked(_run, self._parts, canvas.counts, occupied, brightness, probability)

    @staticmethod
    def suits(fitter: FrameFitter) -> bool:
        return bool(fitter.hidden.one_pass) and not fitter.exposure.varies and not fitter.labeller.counter

    def detect(self, frame: Array) -> tuple[FrameFit, watch.Verdict]:
        fitter, watcher = self._fitter, self._watch
        if watcher.alarmed or not fitter.hot_pixels.calm:
            fit = fitter.fit(frame, watcher.alarmed)
            return fit, watcher.judge(frame, fit)
        fitter.canvas.accept(frame)
        if self._threaded:
            fitter.hidden.scan_once(fitter.tracker.state, self._stages)
        count = self._count
        occupied, brightness, probability = empty(count, _BOOL), empty(count, _FLOAT), empty(count, _FLOAT)
        outcome, used, belief, scale, atoms, misfit, independent, repeated, highest, findings = self._run(
            self._parts, fitter.canvas.counts, occupied, brightness, probability
        )
        if outcome == _UNFINISHED:
            # A scan with no stages only returns the summary of the last.
            scanned = fitter.canvas.scan(bands.SLOPES if self._stages & bands.SAMPLED else 0)
            fit = fitter.fit(frame, False, scanned)
            return fit, watcher.judge(frame, fit)
        if independent:
            fitter.hot_pixels.highest = highest
        flags = () if outcome == _USUAL else fitter.cautions(tracking.Belief(*belief), atoms, repeated)
        # A named tuple's own constructor is Python code, and would take a thirtieth of a small frame's time.
        estimate = _new(Estimate, (occupied, brightness, probability, scale * self._threshold))
        fit = _new(FrameFit, (estimate, used, belief[:2], scale, atoms, misfit, flags, {}, independent))
        if outcome == _USUAL:
            return fit, ((), self._followed.changes())
        return fit, watcher.judge(frame, fit, findings)


@in_place
def _run(
    pinned: Pinned[Parts], counts: bands.Counts, occupied: Array, brightness: Array, probability: Array
) -> tuple[int, Phases, tuple[float, float, float], float, int, float, bool, bool, float, watch.Findings]:
    parts = pinned.value
    constants, memory, resolved = parts.constants, parts.memory, parts.resolved.value
    _, scale, offset, gain, stray = tracking.state_in(memory)
    parts.bands.value.planes.stray[0] = stray
    belief = tracking.predict(constants, memory)
    used = in_phases(belief.down, belief.right, constants.phases)
    # Written so that Numba does not compile `scan` again for a literal 0.
    first, last = 0 * parts.stages, len(parts.bands.value.totals) if parts.stages else 0
    clipped, checksum, misfit, residual, outlying, slopes = bands.scan(
        parts.bands, parts.stages, counts, gain, offset, used[0], used[1], scale, resolved.lit,
        resolved.conditional, resolved.lit, first, last,
    )  # fmt: skip
    atoms, level = label_resolved(parts.resolved, scale, occupied, brightness, probability)
    fits = misfit <= most_misfit(parts.tests.value.tolerance, atoms)
    ordinary = fits and atoms >= parts.least_atoms and not (clipped or outlying)
    if parts.track:
        belief = tracking.update(constants, belief, used, misfit, slopes)
        steady = gain == 1 and abs(residual) <= parts.offset_step
        ordinary = ordinary and steady and tracking.has_converged(constants, belief, used)
    outcome, independent, repeated, highest, findings = _UNFINISHED, False, False, 0.0, watch.NOTHING_FOUND
    if ordinary:
        independent, repeated = recognize(parts.seen, checksum)
        if parts.track:
            highest = hot_pixels.accumulate(parts.hot) if independent else 0.0
            tracking.follow(constants, memory, belief, atoms, level, residual, misfit)
        findings = watch.weigh(
            parts.tests,
            counts,
            occupied,
            brightness,
            brightness,
            atoms,
            misfit,
            not fits,
            scale,
            1.0,
            independent,
        )
        usual = findings == watch.NOTHING_FOUND and not repeated and _is_usual(parts.usual, memory)
        outcome = _USUAL if usual else _NOTABLE
    shift = belief[0], belief[1], belief[2]
    return outcome, used, shift, scale, atoms, misfit, independent, repeated, highest, findings


@inline
def _is_usual(usual: Usual, memory: Array) -> bool:
    (down, right, _), scale, offset, _, _ = tracking.state_in(memory)
    still = down * down + right * right < usual.shift**2
    return still and SCALE_BOUNDS[0] < scale < SCALE_BOUNDS[1] and abs(offset) < usual.offset

"""Watches fit after fit for changes in the apparatus, and names them."""

import numpy as np

from mikado.arrays import Array
from mikado.contract import result
from mikado.detection.dimming import DimmingTest
from mikado.detection.displacement import BrightnessPattern, Edges, FixedPattern, moves_of
from mikado.detection.evidence import ALARM, Evidence
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.plausibility import QuietProbe

_MISFIT, _DIMMING, _MOVES = range(3)  # places of the tests
_POOR_FRAME = ALARM / 3  # good frames are over the limit once in fifty, or e⁴
_LEAST_ROOM = 0.15  # between a good misfit and the limit
_DOUBTED_EVERY = 8  # frames, while tracking is far out: a second solve of each would cost too much
_NOTABLE_BRIGHTNESS = 0.1  # relative
_NOTABLE_OFFSET = 0.05  # of the offset that would look like an atom at every site


class Watch:
    """With `memory`, a change that is established flags every frame until the evidence has turned."""

    def __init__(self, fitter: FrameFitter, memory: bool) -> None:
        self._fitter, canvas = fitter, fitter.canvas
        calibration, noise = canvas.calibration, fitter.noise
        self._flickers = bool(calibration.signal.flicker)
        self._quiet = QuietProbe(canvas)
        self._dimming = DimmingTest(fitter.solver.operators.mean, noise)
        # A hand-written calibration knows no patterns, and may list only some of the traps.
        moves = moves_of(calibration, fitter.grid) if calibration.fit else []
        self._sites, self._pixels = BrightnessPattern(calibration, moves, noise), FixedPattern(canvas, moves)
        # Among crowded sites, atoms beyond the edge are plain in the misfit.
        self._edges = Edges(canvas, [] if fitter.solver.crowded else moves, noise)
        groups = self._sites.moves, self._pixels.moves, self._edges.moves
        self._moves = [move for group in groups for move in group]
        self._evidence = evidence = Evidence(_MOVES + len(self._moves), memory)
        ends = np.cumsum([len(group) for group in groups])[:-1]
        self._by_sites, self._by_pixels, self._by_edges = np.split(evidence.ratios[_MOVES:], ends)
        self._edges_held = evidence.held[_MOVES + ends[-1] :]
        if self._edges.moves:
            self._edges.warm_up(len(calibration.sites))
        self.reset()

    def reset(self) -> None:
        self._evidence.reset()
        self._dim_level = 1.0
        self._far = 0  # frames in a row with tracking far from the calibration
        self.alarmed = False
        """Whether the last frame showed a change, so that what tracking has learnt is in doubt."""

    def judge(self, frame: Array, fit: FrameFit) -> tuple[tuple[str, ...], dict[str, float]]:
        """The flags and the changes of a frame whose fit is still on the canvas."""
        flags, changes = list(fit.flags), self._followed() | fit.changes
        if (noise := self._quiet.noise(fit.misfit)) is not None:
            flags += result.POOR_FIT, result.TOO_LITTLE_NOISE
            changes["noise"] = noise
        self._weigh(frame, fit)
        if self._evidence.add(fit.independent and noise is None):
            flags += result.POOR_FIT, *self._name(fit, changes)
        self._far = self._far + 1 if result.DRIFT_LIMIT in flags or result.AMBIGUOUS_SHIFT in flags else 0
        self.alarmed = result.POOR_FIT in flags or self._far % _DOUBTED_EVERY == _DOUBTED_EVERY - 1
        return tuple(dict.fromkeys(flags)), changes

    def _weigh(self, frame: Array, fit: FrameFit) -> None:
        tracker, limit, ratios = self._fitter.tracker, self._fitter.misfit_limit, self._evidence.ratios
        occupied, brightness, _, _ = fit.estimate
        if result.POOR_FIT in fit.flags:
            ratios[_MISFIT] = _POOR_FRAME
        else:
            # A frame just under the limit says little. One at a misfit of 1 clears the alarm alone.
            ratios[_MISFIT] = -ALARM * ((limit - fit.misfit) / max(limit - 1, _LEAST_ROOM)) ** 2
        if fit.misfit <= limit:
            flicker = fit.scale / tracker.scale if self._flickers else 1.0
            ratio, level = self._dimming.weigh(brightness, flicker)
            ratios[_DIMMING], self._dim_level = ratio, level if ratio > 0 else self._dim_level
        else:
            ratios[_DIMMING] = 0  # light that misses the sites makes them look dim
        if self._sites.moves:
            self._sites.weigh(occupied, brightness, self._by_sites)
        if self._pixels.moves:
            self._pixels.weigh(self._by_pixels)
        if self._edges.moves:
            level = fit.scale * tracker.gain
            self._edges.weigh(frame, occupied, fit.shift, level, self._edges_held, self._by_edges)

    def _name(self, fit: FrameFit, changes: dict[str, float]) -> list[str]:
        """The flags of the tests that are raised. Their amounts go into `changes`."""
        raised, flags = self._evidence.raised, []
        if raised[_MISFIT]:
            changes["misfit"] = fit.misfit
        if raised[_DIMMING]:
            flags.append(result.BRIGHTNESS_CHANGED)
            changes["brightness"] = self._dim_level
        if raised[_MOVES:].any():
            move = self._moves[np.where(raised, self._evidence.ratios, -np.inf)[_MOVES:].argmax()]
            flags.append(result.FLIPPED if move.flips else result.REGION_MOVED)
            changes |= move.changes
            self._fitter.hot_pixels.reset()  # atoms that lie off the sites would pass for them
            if not move.flips:
                changes["move_rows"] += fit.shift[0]
                changes["move_columns"] += fit.shift[1]
        return flags

    def _followed(self) -> dict[str, float]:
        tracker, canvas, changes = self._fitter.tracker, self._fitter.canvas, {}
        if abs(tracker.scale - 1) > _NOTABLE_BRIGHTNESS:
            changes["brightness"] = tracker.scale
        if tracker.gain != 1:
            changes["gain"] = tracker.gain
        if abs(tracker.offset) > _NOTABLE_OFFSET * canvas.atom_offset:
            changes["offset"] = tracker.offset * tracker.gain * canvas.calibration.camera.gain
        return changes

"""Watches fit after fit for changes in the apparatus, and names them."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.contract import result
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.health import displacement
from mikado.detection.health.dimming import DimmingTest, weigh_dimming
from mikado.detection.health.displacement import BrightnessPattern, Edges, FixedPattern, SiteProbes, moves_of
from mikado.detection.image.bands import Counts
from mikado.detection.image.pixels import Planes
from mikado.detection.solver.plausibility import QUIET, QuietProbe, least_noise
from mikado.detection.tracking.cusum import ALARM, Evidence, add
from mikado.kernels.compiled import in_place
from mikado.kernels.pinned import Pinned

_MISFIT, _DIMMING, _MOVES = range(3)  # places of the tests
_POOR_FRAME = ALARM / 3  # good frames are over the limit once in fifty, or e⁴
_LEAST_ROOM = 0.15  # between a good misfit and the limit
_DOUBTED_EVERY = 8  # frames, while tracking is far out: a second solve of each would cost too much
_NOTABLE_BRIGHTNESS = 0.1  # relative
_NOTABLE_OFFSET = 0.05  # of the offset that would look like an atom at every site

# The least noise, the filling if an edge is dark and else 0, and whether any test is raised.
Findings = tuple[float, float, bool]
NOTHING_FOUND = 1.0, 0.0, False
Verdict = tuple[tuple[str, ...], dict[str, float]]  # flags and changes


class Usual(NamedTuple):
    """Within these of the calibration, and the bounds on its scale, tracking raises no flag."""

    shift: float
    offset: float


class Tests(NamedTuple):
    evidence: Evidence
    misfit_limit: float
    quiet: QuietProbe
    dimming: DimmingTest
    dim_level: Array  # (1,) of the last frame that looked dim
    sites: SiteProbes
    pixels: Array
    planes: Planes
    edges: Array
    dark: Array


@in_place
def weigh(
    pinned: Pinned[Tests], counts: Counts, occupied: Array, brightness: Array, per_atom: Array, misfit: float,
    poor: bool, flicker: float, independent: bool,
) -> Findings:  # fmt: skip
    """Run every test, and add up the evidence unless a dark edge calls for a look beyond the other.

    `per_atom` is each site's brightness over the number of its atoms.
    """
    tests = pinned.value
    ratios, limit = tests.evidence.ratios, tests.misfit_limit
    # A frame just under the limit says little. One at a misfit of 1 clears the alarm alone.
    ratios[_MISFIT] = _POOR_FRAME if poor else -ALARM * ((limit - misfit) / max(limit - 1, _LEAST_ROOM)) ** 2
    ratios[_DIMMING] = 0
    if misfit <= limit:  # light that misses the sites makes them look dim
        ratios[_DIMMING], level = weigh_dimming(tests.dimming, brightness, flicker)
        if ratios[_DIMMING] > 0:
            tests.dim_level[0] = level
    by_pixels = _MOVES + len(tests.sites.changes)
    if by_pixels > _MOVES:
        displacement.weigh_sites(tests.sites, occupied, per_atom, ratios[_MOVES:])
    displacement.weigh_pixels(tests.pixels, tests.planes, ratios[by_pixels:])
    by_edges = by_pixels + len(tests.pixels)
    filling = displacement.weigh_edges(occupied, tests.edges, tests.dark, ratios[by_edges:])
    noise = least_noise(tests.quiet, counts, misfit)
    return noise, filling, not filling and add(tests.evidence, independent and noise >= QUIET)


class Watch:
    """With `memory`, a change that is established flags every frame until the evidence has turned."""

    def __init__(self, fitter: FrameFitter, memory: bool) -> None:
        self._fitter, canvas = fitter, fitter.canvas
        calibration, noise = canvas.calibration, fitter.noise
        self._flickers = bool(calibration.signal.flicker)
        # A hand-written calibration knows no patterns, and may list only some of the traps.
        moves = moves_of(calibration, fitter.grid) if calibration.fit else []
        sites, pixels = BrightnessPattern(calibration, moves, noise), FixedPattern(canvas, moves)
        # Among crowded sites, atoms beyond the edge are plain in the misfit.
        self.edges = edges = Edges(canvas, [] if fitter.solver.has_large else moves, noise)
        self._moves = [*sites.moves, *pixels.moves, *edges.moves]
        self._evidence = evidence = Evidence.of(_MOVES + len(self._moves), bool(memory))
        by_edges = slice(len(evidence.ratios) - len(edges.moves), None)
        self._by_edges = evidence.held[by_edges], evidence.ratios[by_edges]
        tests = Tests(
            evidence, float(fitter.misfit_limit), QuietProbe.of(canvas),
            DimmingTest.of(fitter.solver.operators.mean, noise, calibration.occupation), np.ones(1),
            sites.probes, pixels.probes, canvas.planes, edges.sites, edges.dark,
        )  # fmt: skip
        self.tests, self._notable_offset = Pinned(tests), _NOTABLE_OFFSET * canvas.atom_offset
        if edges.moves:  # load the kernels that only a dark edge would reach
            self._look_beyond(np.zeros(calibration.camera.shape, np.uint8), 0.5, (0.0, 0.0), 1.0, False)
        self.reset()

    def reset(self) -> None:
        self._evidence.reset()
        self.tests.value.dim_level[0] = 1.0
        self._far = 0  # frames in a row with tracking far from the calibration
        self.alarmed = False
        """Whether the last frame showed a change, so that what tracking has learnt is in doubt."""

    def usual(self) -> Usual:
        tracker = self._fitter.tracker
        shift = min(tracker.safe_shift, tracker.constants.travel or np.inf)
        return Usual(float(shift), float(tracker.most_offset))

    def pass_over(self) -> Verdict:
        """In place of `judge`, for a frame with no findings and no flags that leaves tracking as usual."""
        self._far = 0
        return (), self._followed()

    def _weigh(self, fit: FrameFit) -> Findings:
        occupied, brightness, _, _ = fit.estimate
        flicker = fit.scale / self._fitter.tracker.state.scale if self._flickers else 1.0
        counts, poor = self._fitter.canvas.counts, result.POOR_FIT in fit.flags
        per_atom = self._fitter.labeller.per_atom(brightness, fit.scale)
        return weigh(
            self.tests, counts, occupied, brightness, per_atom, fit.misfit, poor, flicker, fit.independent
        )

    def judge(self, frame: Array, fit: FrameFit, findings: Findings | None = None) -> Verdict:
        """Of a frame whose fit is still on the canvas. Give the `findings` if it has been weighed."""
        flags, changes = fit.flags, self._followed() | fit.changes
        noise, filling, raised = findings or self._weigh(fit)
        if noise < QUIET:
            flags += result.POOR_FIT, result.TOO_LITTLE_NOISE
            changes["noise"] = noise**0.5
        if filling:
            level = fit.scale * self._fitter.tracker.state.gain
            raised = self._look_beyond(frame, filling, fit.shift, level, fit.independent and noise >= QUIET)
        if raised:
            flags += result.POOR_FIT, *self._name(fit, changes)
        self._far = self._far + 1 if result.DRIFT_LIMIT in flags or result.AMBIGUOUS_SHIFT in flags else 0
        self.alarmed = result.POOR_FIT in flags or self._far % _DOUBTED_EVERY == _DOUBTED_EVERY - 1
        return flags and tuple(dict.fromkeys(flags)), changes

    def _look_beyond(
        self, frame: Array, filling: float, shift: tuple[float, float], level: float, independent: bool
    ) -> bool:
        self.edges.weigh_beyond(frame, filling, shift, level, *self._by_edges)
        return add(self._evidence, independent)

    def _name(self, fit: FrameFit, changes: dict[str, float]) -> list[str]:
        """The flags of the tests that are raised. Their amounts go into `changes`."""
        raised, flags = self._evidence.raised, []
        if raised[_MISFIT]:
            changes["misfit"] = fit.misfit
        if raised[_DIMMING]:
            flags.append(result.BRIGHTNESS_CHANGED)
            changes["brightness"] = float(self.tests.value.dim_level[0])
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
        (scale, offset, gain), changes = self._fitter.tracker.levels, {}
        if abs(scale - 1) > _NOTABLE_BRIGHTNESS:
            changes["brightness"] = scale
        if gain != 1:
            changes["gain"] = gain
        if abs(offset) > self._notable_offset:
            changes["offset"] = offset * gain * self._fitter.canvas.window.gain
        return changes

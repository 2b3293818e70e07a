"""Judges frame after frame: are the answers still good, and can the site numbers still be trusted?

`poor_fit` is raised by too many errors (`misreads`, `dimming`), by a flip or a move (`displacement`), or by a
misfit that has jumped and is not known to be harmless (`probation`). Further flags name the cause.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.contract import result
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.health import displacement, misreads
from mikado.detection.health.dimming import DimmingTest, recurs, weigh_dimming
from mikado.detection.health.displacement import BrightnessPattern, Edges, FixedPattern, SiteProbes, moves_of
from mikado.detection.health.followed import Followed, note_followed
from mikado.detection.health.misreads import WHOLE, Misreads
from mikado.detection.health.optics import Optics
from mikado.detection.health.probation import Probation
from mikado.detection.image.bands import Counts
from mikado.detection.image.pixels import Planes
from mikado.detection.solver.plausibility import QUIET, QuietProbe, least_noise
from mikado.detection.tracking.cusum import ALARM, Evidence, add
from mikado.detection.tracking.site_light import SiteLight, follow_sites
from mikado.detection.tracking.tolerance import Tolerance, get_used_to, is_raised, most_misfit
from mikado.detection.tracking.tracker import state_in
from mikado.kernels.compiled import either, in_place, inline
from mikado.kernels.pinned import Pinned

_MISFIT, _DIMMING, _MISREADS = range(3)  # places of the tests
_MOVES = _MISREADS + 1 + len(result.PARTS)
_POOR_FRAME = ALARM / 3  # good frames are over the limit once in fifty, or e⁴
_AFTER_A_CURE = ALARM / 4  # evidence that is kept after a cause has gone, in case the errors go on
_LEAST_ROOM = 0.15  # between a good misfit and the limit
_DOUBTED_EVERY = 8  # while tracking is far out, so often a frame is also solved as calibrated
_SURVEYED_EVERY = 16  # frames, while the misfit is high or the answers are poor
_SURVEYED_SOON = 4  # the same for the first surveys after a flag
_CALM = 8  # frames that must fit in a row before the tolerance learns, so that a fault cannot raise it

_CAUSES = {
    "focus": result.FOCUS_CHANGED,
    "rotation": result.ROTATED,
    "magnification": result.MAGNIFICATION_CHANGED,
    "stray_light": result.STRAY_LIGHT,
    "uneven_light": result.UNEVEN_LIGHT,
    "brightness": result.BRIGHTNESS_CHANGED,
}

# What `weigh` returns: the least relative noise; the filling if an edge is dark, and else 0; whether any test
# is raised; and whether the residual may need a survey.
Findings = tuple[float, float, bool, bool]
NOTHING_FOUND = 1.0, 0.0, False, False
Verdict = tuple[tuple[str, ...], dict[str, float]]  # flags and changes


class Tests(NamedTuple):
    evidence: Evidence
    fitted: bool  # only a fit has measured errors to compare with
    tolerant: bool  # whether a higher misfit is accepted as long as it causes no errors
    frames: Array  # (1,) that have been weighed
    fitting: Array  # (1,) how many of the last have fitted
    error_rate: Array  # (1,)
    followed: Followed
    offset_seen: Array  # (1,) the offset at the last survey that it called for, or the lowest since
    tolerance: Tolerance
    misreads: Misreads
    site_light: SiteLight
    quiet: QuietProbe
    dimming: DimmingTest
    dim_level: Array  # (2,) of the last frame that looked dim, and of this one or else 0
    sites: SiteProbes
    pixels: Array
    planes: Planes
    edges: Array
    dark: Array


@in_place
def weigh(
    pinned: Pinned[Tests], counts: Counts, occupied: Array, brightness: Array, per_atom: Array, atoms: int,
    misfit: float, poor: bool, scale: float, flicker: float, independent: bool,
) -> Findings:  # fmt: skip
    """Run every test, and add up the evidence. If an edge is dark, `Watch` does that after a look beyond it.

    `per_atom` is each site's brightness over the number of its atoms.
    """
    tests = pinned.value
    ratios, limit = tests.evidence.ratios, most_misfit(tests.tolerance, atoms)
    tests.frames[0] += 1
    tests.fitting[0] = 0 if poor else tests.fitting[0] + 1
    # A misfit just under the limit is weak evidence that all is well. One of 1 clears the alarm at once.
    ratios[_MISFIT] = _POOR_FRAME if poor else -ALARM * ((limit - misfit) / max(limit - 1, _LEAST_ROOM)) ** 2
    ratios[_DIMMING] = tests.dim_level[1] = 0
    if misfit <= limit:  # light that misses the sites makes them look dim
        _weigh_dimming(tests, brightness, scale, flicker, independent)
    _weigh_misreads(tests, brightness, atoms, scale, independent)
    filling = _weigh_moves(tests, occupied, per_atom)
    noise = least_noise(tests.quiet, counts, misfit)
    sound = independent and noise >= QUIET
    if tests.fitted and tests.evidence.memory and sound and not poor:
        _learn(tests, occupied, per_atom, atoms, misfit, scale)
    raised = not filling and add(tests.evidence, sound)
    note_followed(tests.followed, tests.dim_level[1])
    stepped = tests.fitted and tests.evidence.memory and _has_stepped(tests)
    return noise, filling, raised, stepped or is_raised(tests.tolerance)


@inline
def _weigh_dimming(tests: Tests, brightness: Array, scale: float, flicker: float, independent: bool) -> None:
    followed = scale / flicker * tests.site_light.summary[0]
    ratio, level = weigh_dimming(tests.dimming, brightness, flicker, followed)
    tests.dim_level[0], tests.dim_level[1] = level or tests.dim_level[0], level
    alone = tests.evidence.memory and not tests.evidence.held[_DIMMING]
    if alone and recurs(tests.dimming, ratio, independent):
        tests.evidence.raised_alone[_DIMMING] = True
    tests.evidence.ratios[_DIMMING] = ratio


@inline
def _weigh_misreads(tests: Tests, brightness: Array, atoms: int, scale: float, independent: bool) -> None:
    evidence = tests.evidence
    misreads.count_readings(tests.misreads, brightness, scale, evidence.memory and independent)
    misreads.weigh_misreads(tests.misreads, atoms, independent, evidence.ratios[_MISREADS:_MOVES])
    tests.error_rate[0] = misreads.error_rate(tests.misreads, WHOLE)
    # A single dim frame gets its own flag, and must not count against the frames around it.
    dim = evidence.ratios[_DIMMING] > 0 and not evidence.held[_DIMMING]
    for test in range(_MISREADS, _MOVES):
        if not tests.fitted or (dim and evidence.ratios[test] > 0):
            evidence.ratios[test] = 0


@inline
def _weigh_moves(tests: Tests, occupied: Array, per_atom: Array) -> float:
    """Returns the filling if an edge is dark, and else 0."""
    ratios = tests.evidence.ratios
    by_pixels = _MOVES + len(tests.sites.changes)
    if by_pixels > _MOVES:
        displacement.weigh_sites(tests.sites, occupied, per_atom, ratios[_MOVES:])
    displacement.weigh_pixels(tests.pixels, tests.planes, ratios[by_pixels:])
    by_edges = by_pixels + len(tests.pixels)
    return displacement.weigh_edges(occupied, tests.edges, tests.dark, ratios[by_edges:])


@inline
def _learn(tests: Tests, occupied: Array, per_atom: Array, atoms: int, misfit: float, scale: float) -> None:
    """Track the sites' brightness unless the array has moved, and the misfit as long as it does no harm."""
    evidence, misnumbered, alarmed = tests.evidence, False, False
    for test in range(len(evidence.held)):
        misnumbered |= evidence.held[test] and test >= _MOVES
        alarmed |= evidence.held[test] and test != _MISFIT
    if not misnumbered and (evidence.ratios[_DIMMING] <= 0 or evidence.held[_DIMMING]):
        follow_sites(tests.site_light, occupied, per_atom, scale)
    if tests.tolerant and not alarmed and tests.fitting[0] >= _CALM and misreads.is_telling(tests.misreads):
        get_used_to(tests.tolerance, misfit, atoms)


@either
def _has_stepped(tests: Tests) -> bool:
    """Whether the stray light seems to have stepped up. Atoms that have moved between the sites look so."""
    offset = state_in(tests.followed.tracked).offset
    tests.offset_seen[0] = min(offset, tests.offset_seen[0])
    return offset - tests.offset_seen[0] > tests.followed.notable_offset  # type: ignore[no-any-return]


class Watch:
    """With `memory`, a change that is established flags every frame until the evidence has turned."""

    def __init__(self, fitter: FrameFitter, memory: bool) -> None:
        self._fitter, canvas, operators = fitter, fitter.canvas, fitter.solver.operators
        calibration, noise, fit = canvas.calibration, fitter.noise, canvas.calibration.fit
        self._flickers = bool(calibration.signal.flicker)
        # A hand-written calibration knows no patterns, and may list only some of the traps.
        moves = moves_of(calibration, fitter.grid) if fit else []
        sites, pixels = BrightnessPattern(calibration, moves, noise), FixedPattern(canvas, moves)
        # Among crowded sites, atoms beyond the edge are plain in the misfit.
        self.edges = edges = Edges(canvas, [] if fitter.solver.has_large else moves, noise)
        self._moves = [*sites.moves, *pixels.moves, *edges.moves]
        self._evidence = evidence = Evidence.of(_MOVES + len(self._moves), bool(memory))
        by_edges = slice(len(evidence.ratios) - len(edges.moves), None)
        self._by_edges = evidence.held[by_edges], evidence.ratios[by_edges]
        filling = fit.filling if fit else np.full(len(calibration.sites), 0.5)
        site_light = SiteLight.of(operators, noise, fitter.labeller.threshold, filling)
        self._tests = tests = Tests(
            evidence=evidence,
            fitted=fit is not None,
            # With several atoms in a site, the valley misses wrong counts, so it cannot show that a misfit is
            # harmless.
            tolerant=bool(fit and memory and not fitter.labeller.counter),
            frames=np.zeros(1, np.int64),
            fitting=np.zeros(1, np.int64),
            error_rate=np.zeros(1),
            followed=Followed.of(canvas, fitter.tracker.memory, site_light.summary),
            offset_seen=np.zeros(1),
            tolerance=fitter.tolerance,
            misreads=Misreads.of(fitter, site_light.filling, memory),
            site_light=site_light,
            quiet=QuietProbe.of(canvas),
            dimming=DimmingTest.of(operators.mean, noise, calibration.occupation, fitter.labeller.threshold),
            dim_level=np.ones(2),
            sites=sites.probes,
            pixels=pixels.probes,
            planes=canvas.planes,
            edges=edges.sites,
            dark=edges.dark,
        )
        self.tests, self._disputes = Pinned(tests), Pinned(tests.misreads)
        self._error_rate = tests.error_rate.data  # read as Python's own float
        self._optics = Optics(fitter, moves) if fit and memory else None
        # The misfit is all that shows a crowded lattice to have moved by a whole spacing.
        self._jumps_may_pass = tests.tolerant and not fitter.solver.has_large
        self._probation = Probation(tests.misreads, fitter.tolerance)
        if edges.moves:  # load the kernels that only a dark edge would reach
            self._look_beyond(np.zeros(calibration.camera.shape, np.uint8), 0.5, (0.0, 0.0), 1.0, False)
        self.reset()

    def reset(self) -> None:
        tests = self._tests
        for part in tests.evidence, tests.misreads, tests.site_light, tests.dimming, self._probation:
            part.reset()
        if self._optics:
            self._optics.reset()
        tests.dim_level[0], tests.frames[0], tests.fitting[0], tests.offset_seen[0] = 1.0, 0, 0, 0.0
        self._far = 0  # frames with tracking far from the calibration
        self._surveyed = -_SURVEYED_EVERY  # the frame
        self._move: dict[str, float] = {}  # that the last survey found
        self._caused = False  # whether a test other than those of the misreads held an alarm
        self._harmed = np.zeros(_MOVES - _MISREADS, bool)  # in the last frame that was judged
        self.alarmed = False
        """Whether the last frame showed a change, so that the tracked values may be wrong."""

    @property
    def error_rate(self) -> float:
        return self._error_rate[0]

    def compare(self, fit: FrameFit, occupied: Array) -> None:
        """Count the labels of another method that contradict the fit's linear scores."""
        if self._evidence.memory and fit.independent:
            _count_disputed(self._disputes, fit.estimate.brightness, fit.scale, occupied)

    def judge(self, frame: Array, fit: FrameFit, findings: Findings | None = None) -> Verdict:
        """The flags and changes of a frame whose fit is still on the canvas.

        Give `findings` if `weigh` has run.
        """
        flags = fit.flags
        noise, filling, raised, drifted = findings or self._weigh(fit)
        changes = self._tests.followed.changes() | fit.changes
        if noise < QUIET:
            flags += result.POOR_FIT, result.TOO_LITTLE_NOISE
            changes["noise"] = noise**0.5
        if filling:
            level = fit.scale * self._fitter.tracker.state.gain
            raised = self._look_beyond(frame, filling, fit.shift, level, fit.independent and noise >= QUIET)
        if raised:
            flags += result.POOR_FIT, *self._name_tests(fit, changes)
        if raised or self.alarmed:
            self._note_a_cure()
            changes = self._name_harm() | changes
        if self._optics and noise >= QUIET and (drifted or self.alarmed or result.POOR_FIT in flags):
            flags += self._examine(self._optics, fit, flags, changes)
        poor = result.POOR_FIT in flags
        if poor and raised and self._harmed.any():
            flags += tuple(flag for name, flag in _CAUSES.items() if name in changes)
        far = result.DRIFT_LIMIT in flags or result.AMBIGUOUS_SHIFT in flags
        self._far += far
        self.alarmed = poor or (far and self._far % _DOUBTED_EVERY == 0)
        return flags and tuple(dict.fromkeys(flags)), changes

    def _weigh(self, fit: FrameFit) -> Findings:
        occupied, brightness, _, _ = fit.estimate
        flicker = fit.scale / self._fitter.tracker.scale if self._flickers else 1.0
        counts, poor = self._fitter.canvas.counts, result.POOR_FIT in fit.flags
        per_atom = self._fitter.labeller.per_atom(brightness, fit.scale)
        return weigh(
            self.tests, counts, occupied, brightness, per_atom, fit.atoms, fit.misfit, poor, fit.scale,
            flicker, fit.independent,
        )  # fmt: skip

    def _look_beyond(
        self, frame: Array, filling: float, shift: tuple[float, float], level: float, independent: bool
    ) -> bool:
        self.edges.weigh_beyond(frame, filling, shift, level, *self._by_edges)
        return add(self._evidence, independent)

    def _name_tests(self, fit: FrameFit, changes: dict[str, float]) -> list[str]:
        """The flags of the tests that are raised. Their amounts go into `changes`."""
        raised, flags = self._evidence.raised, []
        if raised[_MISFIT]:
            changes["misfit"] = fit.misfit
        if raised[_DIMMING]:
            flags.append(result.BRIGHTNESS_CHANGED)
            changes["brightness"] = float(self._tests.dim_level[0])
        if raised[_MOVES:].any():
            move = self._moves[np.where(raised, self._evidence.ratios, -np.inf)[_MOVES:].argmax()]
            flags.append(result.FLIPPED if move.flips else result.REGION_MOVED)
            changes |= move.changes
            self._fitter.hot_pixels.reset()  # displaced atoms would be mistaken for hot pixels
            if not move.flips:
                changes["move_rows"] += fit.shift[0]
                changes["move_columns"] += fit.shift[1]
        return flags

    def _note_a_cure(self) -> None:
        """When the alarm of a cause such as a move ends, drop most of the evidence for the errors that it
        caused.
        """
        held, sums = self._evidence.held, self._evidence.sums[_MISREADS:_MOVES]
        caused = bool(held[:_MISREADS].any() or held[_MOVES:].any())
        if self._caused and not caused:
            np.minimum(sums, _AFTER_A_CURE, out=sums)
        self._caused = caused

    def _name_harm(self) -> dict[str, float]:
        """The error rates of the whole array and of the parts that are hit, if any is."""
        counted, harmed = self._tests.misreads, self._evidence.raised[_MISREADS:_MOVES]
        for place in np.flatnonzero(self._harmed & ~harmed).tolist():
            misreads.start_afresh(counted, place)  # or the error rate would stay high long after the cure
        self._harmed = harmed.copy()
        if not harmed.any():
            return {}
        rates = {"errors": self.error_rate}
        for place in misreads.parts_hit(counted, harmed):
            rates[f"errors_{result.PARTS[place - 1]}"] = float(misreads.error_rate(counted, place))
        return rates

    def _examine(
        self, optics: Optics, fit: FrameFit, flags: tuple[str, ...], changes: dict[str, float]
    ) -> tuple[str, ...]:
        """Survey the residual now and then. Returns further flags, and puts the amounts into `changes`."""
        if result.FLIPPED in flags or result.REGION_MOVED in flags:
            return ()
        tolerance, frame = self._fitter.tolerance, int(self._tests.frames[0])
        poor, jumped = result.POOR_FIT in flags, fit.misfit > most_misfit(tolerance, fit.atoms)
        began = jumped and self._probation.observe(frame, fit)
        if stepped := _has_stepped(self._tests):
            self._tests.offset_seen[0] = self._fitter.tracker.state.offset
        waited = frame - self._surveyed
        if (began and not self.alarmed) or waited > 2 * _SURVEYED_EVERY:
            optics.reset()
        due = waited >= (_SURVEYED_SOON if poor and not optics.settled else _SURVEYED_EVERY)
        if began or stepped or (self._move and not jumped) or (due and (poor or is_raised(tolerance))):
            self._surveyed, self._move = frame, optics.find_move(fit, sure=not jumped)
            optics.survey()
        if self._move:
            changes |= self._move
            self._fitter.hot_pixels.reset()  # displaced atoms would be mistaken for hot pixels
            return result.POOR_FIT, result.REGION_MOVED
        if jumped and self._jumps_may_pass and not self._evidence.raised[_DIMMING:].any():
            self._probation.conclude(optics.explains_the_misfit)
        if not (poor or is_raised(tolerance)):
            return ()
        for name, amount in optics.changes.items():
            changes.setdefault(name, amount)
        if optics.changes.keys() - {"stray_light"}:
            changes.pop("uneven_light", None)  # displaced or blurred spots only seem dim
        if fit.misfit > tolerance.limit:
            changes["misfit"] = fit.misfit
        return tuple(_CAUSES[name] for name in optics.changes) if poor else ()


@in_place
def _count_disputed(pinned: Pinned[Misreads], brightness: Array, scale: float, occupied: Array) -> None:
    misreads.count_disputed(pinned.value, brightness, scale, occupied)

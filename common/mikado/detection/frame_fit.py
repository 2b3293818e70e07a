"""One frame through the fast solver: solve, mend bad pixels, find the shift, and judge the fit."""

import math
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract import result
from mikado.detection.decision.labelling import Labeller, Labelling
from mikado.detection.image import bands, pixels
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.image.hot_pixels import HotPixels
from mikado.detection.solver.fast import FastSolver
from mikado.detection.solver.operators import Operators
from mikado.detection.solver.plausibility import QUIET, MirrorProbe, ScoreNoise, misfit_limit
from mikado.detection.tracking import tracker as tracking
from mikado.detection.tracking.cell_prior import CLEAR, CONTRADICTED, CellPrior
from mikado.detection.tracking.cusum import no_frames_seen, recognize
from mikado.detection.tracking.exposure import Exposure
from mikado.detection.tracking.phase import PhaseReader
from mikado.detection.tracking.tolerance import Tolerance, most_misfit
from mikado.detection.tracking.tracker import (
    MOST_GAIN,
    SCALE_BOUNDS,
    Belief,
    State,
    Tracker,
    drift_of,
    travel_of,
)
from mikado.model.lattice import Grid
from mikado.model.motion import JUMPING

_SHIFT_ROUNDS = 6
_SCALE_ROUNDS = 4
_RESCALED_BEYOND, _POOR_BEYOND = 0.04, 0.17  # apparent errors in the brightness
_MENDING_ROUNDS = 4
_OFFSET_ROUNDS = 6
_OFFSET_STEP, _OFFSET_SETTLED = 0.1, 0.01  # of the offset that would look like an atom at every site
_CLEAR = 4.0  # standard deviations
_UNUSUAL_DOUBT = 3.0  # times the wrong labels that the fit predicts for a frame
_HARMFUL_SPIKE = 0.4  # of an atom: about the threshold
_NOWHERE = np.zeros(0, int)


class Attempt(NamedTuple):
    """A solution at one shift. The canvas holds the model image of the latest."""

    used: Phases
    labelling: Labelling
    misfit: float
    residual: float
    outlying: bool
    slopes: bands.Slopes

    @property
    def doubt(self) -> float:
        """The expected number of wrong labels. A wrong phase fits the light too, but with no clear labels."""
        probability = self.labelling.estimate.probability
        return float(np.minimum(probability, 1 - probability).sum())


class Solution(NamedTuple):
    """A frame solved from one state of the tracker."""

    state: State
    belief: Belief
    attempt: Attempt
    scale: float
    fits: bool
    clear_cell: bool  # the cloud's place has told which cell of the lattice the shift belongs to
    flags: list[str]
    mended: Array  # flat indices of the pixels that were left out
    readings: Array  # their light before that
    noise: float  # a dark pixel's variance, with the stray light's

    @property
    def cost(self) -> float:
        """Twice the negative log-likelihood of a pixel, but for a constant."""
        return self.attempt.misfit + math.log(self.state.gain**2 * self.noise)


class FrameFit(NamedTuple):
    estimate: result.Estimate
    used: Phases
    shift: tuple[float, float]
    scale: float
    atoms: int
    misfit: float
    flags: tuple[str, ...]
    changes: dict[str, float]
    independent: bool  # False if the frame was seen a moment ago, as in a looped replay


class FrameFitter:
    def __init__(
        self, calibration: Calibration, steps: int | None, threshold: float | None, track: bool
    ) -> None:
        self.grid = grid = Grid.of(calibration)
        travel = travel_of(calibration, grid) if track else 0
        self.canvas = canvas = Canvas(calibration, travel)
        self.solver = FastSolver(canvas, Operators.of(canvas, grid), steps, threshold)
        self.labeller = Labeller(self.solver, threshold)
        self.noise = ScoreNoise.of(canvas, self.solver.operators)
        self.tracker = Tracker(canvas, grid, self.noise.filled)
        self.exposure = Exposure(self.solver)
        self._track = track
        self._scale = 1.0  # of this frame's atoms
        jumpy = track and drift_of(calibration, grid) >= JUMPING
        self._phase = PhaseReader(canvas, grid) if jumpy and grid else None
        predicted = calibration.fit.error_rate * len(calibration.sites) if calibration.fit else math.inf
        self._most_doubt = _UNUSUAL_DOUBT * (predicted + 0.5)
        self._cell_prior = CellPrior.of(calibration)
        usual_atoms = calibration.fit.filling.sum() if calibration.fit else len(calibration.sites) / 2
        limit = misfit_limit(canvas, self.solver.operators)
        self.tolerance = Tolerance.of(limit, usual_atoms, canvas.pixel_count)
        self.hot_pixels = HotPixels(canvas)
        self.seen = no_frames_seen()
        self._offset_error = math.sqrt((canvas.planes.typical + canvas.planes.level) / canvas.pixel_count)
        self.mirror = MirrorProbe(canvas)
        self._rest = np.zeros(len(calibration.sites), np.float32)
        self.offset_step = self._clear_offset(_OFFSET_STEP)
        """The mean residual from which the offset has stepped."""
        self._checks = bands.RENDER | bands.MEASURE | (bands.SLOPES if track else 0)
        self._any_lone = bool(self.solver.operators.lone.any())
        self._apart = not self.solver.operators.overlap
        self.one_pass = bands.LOAD | bands.SCORE | self._checks if self._apart and not self._phase else 0
        """The stages that take a frame from its counts to its misfit, where a single scan can."""
        self._checksum = 0.0  # of this frame's counts

    def warm_up(self) -> None:
        """Load the kernels that only an unusual frame would reach."""
        self.canvas.remove_spikes()
        self.hot_pixels.observe(_NOWHERE, _NOWHERE)
        self.solver.solve((0, 0), 1.0, lambda *_: None)
        self._amend((0, 0))

    def reset(self) -> None:
        self.tracker.reset()
        self.tolerance.excess[0] = self.canvas.planes.stray[0] = 0
        self.hot_pixels.reset()
        self.seen[:] = no_frames_seen()

    def fit(self, frame: Array, doubted: bool = False, scanned: bands.Summary | None = None) -> FrameFit:
        """Where tracking is `doubted`, the frame is also tried as calibrated.

        `scanned` is the outcome of `one_pass`, if the frame has had that already.
        """
        tracker = self.tracker
        if not scanned:
            self.canvas.accept(frame)
        solution = self._solve(frame, tracker.state, scanned)
        independent, repeated = recognize(self.seen, self._checksum)
        if self._track:
            if doubted or not solution.fits or self._has_stepped(solution):
                solution = self._recover(frame, solution, doubted)
            if independent and self.hot_pixels.observe(solution.mended, solution.readings):
                solution = self._solve(frame, solution.state)
        _, belief, attempt, scale, fits, clear_cell, flags, _, _, _ = solution
        estimate, atoms, level = attempt.labelling
        changes = {"hot_pixels": float(len(self.hot_pixels.places))} if result.HOT_PIXEL in flags else {}
        if not fits:
            flags += result.POOR_FIT, *self._blame(attempt, changes)
        elif atoms < tracker.constants.least_atoms and self.mirror.sees_atoms(frame):
            flags += result.POOR_FIT, result.FLIPPED
        elif self._track:
            tracker.follow(belief, atoms, level, attempt.residual, attempt.misfit)
        cautions = (*flags, *self.cautions(belief, atoms, repeated, clear_cell))
        return FrameFit(
            estimate, attempt.used, belief[:2], scale, atoms, attempt.misfit, cautions, changes, independent
        )

    def fit_simulated(self) -> FrameFit:
        """Of the simulated frame on the canvas, which is as calibrated and has no faults."""
        self._scale, self.canvas.planes.stray[0] = 1.0, 0.0
        self.exposure.begin(1.0)
        attempt = self.attempt_at((0, 0))
        estimate, atoms, _ = attempt.labelling
        return FrameFit(estimate, (0, 0), (0.0, 0.0), 1.0, atoms, attempt.misfit, (), {}, True)

    def cautions(
        self, belief: Belief, atoms: int, repeated: bool, clear_cell: bool = False
    ) -> tuple[str, ...]:
        """The flags that a frame may get however well it fits."""
        flags: tuple[str, ...] = ()
        if self._track and atoms and not clear_cell and self.tracker.is_ambiguous(belief):
            flags += (result.AMBIGUOUS_SHIFT,)
        if self._track and self.tracker.is_at_limit(belief):
            flags += (result.DRIFT_LIMIT,)
        return (*flags, result.REPEATED_FRAME) if repeated else flags

    def scan_once(self, state: State, stages: int) -> bands.Summary:
        """Take the accepted frame through the `stages` of one pass."""
        belief, scale, offset, gain, self.canvas.planes.stray[0] = state
        used, sums, lit = self.canvas.in_phases(*belief[:2]), self.solver.conditional, self.labeller.lit
        return self.canvas.scan(stages, used, gain=gain, offset=offset, scale=scale, sums=sums, lit=lit)

    def _solve(self, frame: Array, state: State, scanned: bands.Summary | None = None) -> Solution:
        """Leaves the tracker in `state`, and the solution of the accepted frame on the canvas."""
        canvas, light, hot = self.canvas, self.canvas.planes.light, self.hot_pixels.places
        self.tracker.state, self._scale, canvas.planes.stray[0] = state, state.scale, state.stray
        self.exposure.begin(state.scale)
        mended, readings = hot, _NOWHERE
        if self.one_pass and not len(hot):
            summary, prior = scanned or self.scan_once(state, self.one_pass), self._predict()
            used = canvas.in_phases(prior.down, prior.right)
            attempt = Attempt(used, self.labeller.label(self._scale), *summary[2:])
        else:
            summary = canvas.scan(bands.LOAD, gain=state.gain, offset=state.offset)
            if len(hot):
                readings = light[hot]
                self.hot_pixels.level()
            prior = self._predict()
            attempt = self._attempt(prior)
        clipped, self._checksum = summary[:2]
        saturated = canvas.saturated(frame) if clipped else None
        flags = [result.SATURATED] * clipped + [result.HOT_PIXEL] * bool(len(hot))
        attempt = self._expose(attempt, 1)
        for _ in range(_MENDING_ROUNDS):
            if not attempt.outlying:
                break
            found, before = canvas.remove_spikes()
            if not len(found):
                break
            new = ~np.isin(found, mended)
            mended, readings = np.r_[mended, found[new]], np.r_[readings, before[new]]
            prior = self._predict()
            attempt = self._attempt(prior)
        if len(mended):
            light[mended] = canvas.modelled(mended)
            attempt = self._attempt(prior)
            if saturated is not None:
                saturated = np.setdiff1d(saturated, mended)
        belief, clear_cell = prior, False
        if self._track:
            belief, attempt, clear_cell = self._locate(prior, attempt)
            attempt = attempt if canvas.calibration.signal.flicker else self._rescale(attempt)
        attempt = self._expose(attempt, _SCALE_ROUNDS)
        if saturated is not None:
            attempt = self._unclip(saturated, attempt)
        if len(mended) > len(hot) and self._is_harmful(
            mended[len(hot) :], readings[len(hot) :], attempt.used
        ):
            flags.append(result.COSMIC_RAY)
        fits = self._is_tolerated(attempt) and not self._brightness_error(attempt, _POOR_BEYOND)
        noise = pixels.dark_variance(canvas.planes)
        return Solution(state, belief, attempt, self._scale, fits, clear_cell, flags, mended, readings, noise)

    def _is_tolerated(self, attempt: Attempt) -> bool:
        return attempt.misfit <= most_misfit(self.tolerance, attempt.labelling.atoms)

    def _is_harmful(self, spikes: Array, readings: Array, used: Phases) -> bool:
        """Whether spikes stand out from the final model too, and could have passed for an atom.

        A CMOS sensor has a few blinking pixels in every frame, which are mended without a word.
        """
        canvas, planes, operators = self.canvas, self.canvas.planes, self.solver.operators
        excess = readings - canvas.modelled(spikes)
        excess *= excess > pixels.spike_height(planes, spikes)
        if excess.max() > canvas.calibration.signal.brightness:
            return True
        pixels.clear(planes.runs, planes.work)
        planes.work[spikes] = excess
        canvas.project(used, planes.work, self._rest)
        return bool((self._rest > _HARMFUL_SPIKE * operators.diagonal * operators.mean).any())

    def _has_stepped(self, solution: Solution) -> bool:
        """Whether a frame that fits is at another offset, or back from a higher gain, all the same."""
        attempt = solution.attempt
        return self._is_off(attempt, _OFFSET_STEP) or (
            solution.state.gain != 1 and self._excess(solution) < 0
        )

    def _is_off(self, attempt: Attempt, beyond: float) -> bool:
        return abs(attempt.residual) > self._clear_offset(beyond)

    def _clear_offset(self, beyond: float) -> float:
        return beyond * self.canvas.atom_offset + _CLEAR * self._offset_error

    def _excess(self, solution: Solution) -> float:
        """How much brighter the atoms are than tracking has them, if clearly so."""
        _, atoms, level = solution.attempt.labelling
        excess = level / solution.state.scale - 1
        variance = tracking.level_variance(self.tracker.constants, atoms)
        return excess if atoms and excess**2 > _CLEAR**2 * variance else 0.0

    def _recover(self, frame: Array, first: Solution, doubted: bool) -> Solution:
        """Look for a state in which the frame fits: from the tracker's, and then from the calibrated one.

        The second start is what frees a tracker that an earlier fault has led astray.
        """
        best, calibrated = first, self.tracker.calibrated
        margin = _CLEAR / math.sqrt(self.canvas.pixel_count)
        for start in dict.fromkeys([first.state, calibrated]):
            last = self._refit(frame, first if start is first.state else self._solve(frame, start))
            # A blank frame fits any model once its offset is taken off.
            if (
                last.fits
                and last.attempt.misfit > QUIET
                and (not best.fits or last.cost < best.cost - margin)
            ):
                best = last
            if best.fits and not doubted and best.state.gain == 1:
                break
        return best if best is last else self._solve(frame, best.state)

    def _refit(self, frame: Array, solution: Solution) -> Solution:
        """At the frame's own offset, and at its own gain if the noise has grown with the atoms."""
        solution = self._refit_offset(frame, solution)
        state, misfit = solution.state, solution.attempt.misfit
        stray = tracking.stray_light(self.tracker.constants, state.offset, state.stray, misfit)
        if stray != state.stray and not self._excess(solution) > 0:
            solution = self._solve(frame, state._replace(stray=stray))
        state, excess = solution.state, self._excess(solution)
        if excess > 0 and not self._is_tolerated(solution.attempt):
            gain = min(state.gain * (1 + excess), MOST_GAIN)
            state = state._replace(gain=gain, offset=state.offset * state.gain / gain)
            solution = self._refit_offset(frame, self._solve(frame, state))
        return solution

    def _refit_offset(self, frame: Array, solution: Solution) -> Solution:
        # Crowded sites cover every pixel, and a large offset could as well be atoms.
        most, slope = self.tracker.most_offset if self.solver.has_large else math.inf, 1.0
        for _ in range(_OFFSET_ROUNDS):
            state, residual = solution.state, solution.attempt.residual
            offset = min(max(state.offset + residual / slope, -most), most)
            if offset == state.offset or not self._is_off(solution.attempt, _OFFSET_SETTLED):
                break
            solution = self._solve(frame, state._replace(offset=offset))
            # The secant method, since the sites take up part of an offset as light.
            slope = min(max((residual - solution.attempt.residual) / (offset - state.offset), 0.2), 1.0)
        return solution

    def _blame(self, attempt: Attempt, changes: dict[str, float]) -> list[str]:
        """The flag of the quantity that explains a poor fit, if one does. Amounts go into `changes`."""
        canvas, state = self.canvas, self.tracker.state
        changes["misfit"] = attempt.misfit
        if self._is_tolerated(attempt):
            changes["brightness"] = attempt.labelling.level
            return [result.BRIGHTNESS_CHANGED]
        explained = attempt.residual**2 / canvas.planes.typical
        if 2 * explained > attempt.misfit - 1 and self._is_off(attempt, _OFFSET_STEP):
            changes["offset"] = (state.offset + attempt.residual) * state.gain * canvas.window.gain
            return [result.OFFSET_CHANGED]
        return []

    def _predict(self) -> Belief:
        if self._phase is None:
            return self.tracker.predict()
        return self.tracker.predict(self._phase.read()[0].tolist())

    def _attempt(self, belief: Belief) -> Attempt:
        return self.attempt_at(self.canvas.in_phases(belief.down, belief.right))

    def attempt_at(self, used: Phases) -> Attempt:
        canvas, solver, lit = self.canvas, self.solver, self.labeller.lit
        if self._apart:
            stages = bands.SCORE | self._checks
            summary = canvas.scan(stages, used, scale=self._scale, sums=solver.conditional, lit=lit)
            return Attempt(used, self.labeller.label(self._scale), *summary[2:])
        solver.solve(used, self._scale)
        if canvas.shift_changes_g and used != (0, 0) and self._any_lone:
            self._amend(used)
        labelling = self.labeller.label(self._scale)
        return Attempt(used, labelling, *canvas.scan(self._checks, used, lit=lit)[2:])

    def _expose(self, attempt: Attempt, rounds: int) -> Attempt:
        """Take off what belongs to this exposure alone, and solve again."""
        for _ in range(rounds if self.exposure.varies else 0):
            # Light at empty sites is noise, which must stay in the residual.
            self.canvas.render(attempt.used, self.labeller.lit * attempt.labelling.estimate.occupied)
            moved = self.exposure.update(attempt.labelling)
            if self.canvas.calibration.signal.flicker:
                self._scale = self.exposure.level
            attempt = self.attempt_at(attempt.used)
            if not moved:
                break
        return attempt

    def _amend(self, used: Phases) -> None:
        """Correct the lone sites' brightnesses by the true residual at this shift."""
        canvas, solver = self.canvas, self.solver
        canvas.render(used, solver.conditional)
        pixels.subtract_model(canvas.planes)
        canvas.project(used, canvas.planes.work, self._rest)
        self._rest /= solver.operators.diagonal
        np.add(solver.conditional, self._rest, out=solver.conditional, where=solver.operators.lone)

    def _locate(self, prior: Belief, attempt: Attempt) -> tuple[Belief, Attempt, bool]:
        """The frame's shift, its solution there, and `Solution.clear_cell`."""
        tracker = self.tracker
        if attempt.labelling.atoms < tracker.constants.least_atoms:
            last = tracker.predict()
            return last, attempt if last[:2] == prior[:2] else self._attempt(last), False
        belief, attempt = self._converge(prior, attempt)
        # Few holes, or few sites, can put the phase half a cell off.
        if (
            self._phase
            and self.solver.has_large
            and (self._phase.is_dense() or attempt.doubt > self._most_doubt)
        ):
            starts = [
                self._phase.equivalents(belief[:2] + step)[0].tolist() for step in self._phase.half_cells
            ]
            rival = min(map(tracker.predict, starts), key=lambda each: self._attempt(each).doubt)
            rival, other = self._converge(rival, self._attempt(rival))
            if other.doubt < attempt.doubt / 2 or self._compare(other, attempt) < 0:
                belief, attempt = rival, other
            else:
                attempt = self.attempt_at(attempt.used)
        if self._phase and tracker.is_ambiguous(belief):
            return self._choose_cell(self._phase.equivalents(np.array(belief[:2])), belief, attempt)
        return belief, attempt, False

    def _choose_cell(
        self, equivalents: Array, belief: Belief, attempt: Attempt
    ) -> tuple[Belief, Attempt, bool]:
        """Try the likeliest other shift that puts the lattice in the same places. The edges may tell."""
        shifts = equivalents[np.square(equivalents - belief[:2]).sum(1).argsort()]
        prior, occupied = self._cell_prior, attempt.labelling.estimate.occupied
        costs = prior.costs(shifts, occupied) if prior else 1e-3 * np.hypot(*shifts.T)
        second = 1 + int(costs[1:].argmin())
        rival = self.tracker.predict(shifts[second].tolist())
        other = self._attempt(rival)
        if worse := self._compare(other, attempt):
            costs[second if worse > 0 else 0] += CONTRADICTED
        lowest, next_lowest = np.sort(costs)[:2]
        wins = bool(costs[second] < costs[0])
        clear = bool(prior) and costs[second * wins] == lowest < next_lowest - CLEAR
        return (rival, other, clear) if wins else (belief, self.attempt_at(attempt.used), clear)

    def _compare(self, attempt: Attempt, other: Attempt) -> int:
        """1 if `attempt` fits the pixels clearly worse than the other, -1 if clearly better, or else 0."""
        excess = math.log((attempt.misfit + 1e-9) / (other.misfit + 1e-9))
        clear = 3 / math.sqrt(self.canvas.pixel_count)
        return (excess > clear) - (excess < -clear)

    def _converge(self, prior: Belief, attempt: Attempt) -> tuple[Belief, Attempt]:
        constants = self.tracker.constants
        for _ in range(_SHIFT_ROUNDS):
            belief = tracking.update(constants, prior, attempt.used, attempt.misfit, attempt.slopes)
            if tracking.has_converged(constants, belief, attempt.used):
                break
            attempt = self._attempt(belief)
        return belief, attempt

    def _brightness_error(self, attempt: Attempt, beyond: float) -> float:
        """How much brighter crowded atoms are than assumed, if clearly by more than `beyond`.

        The misfit hardly shows it: a few more atoms, or a few less, make up for the light.
        """
        _, atoms, level = attempt.labelling
        error = level / self._scale - 1
        return (
            error if self.solver.has_large and atoms and abs(error) > beyond + 1.5 / math.sqrt(atoms) else 0.0
        )

    def _rescale(self, attempt: Attempt) -> Attempt:
        for _ in range(_SCALE_ROUNDS):
            # Wrong labels about double the apparent error.
            scale = self._scale * (1 + self._brightness_error(attempt, _RESCALED_BEYOND) / 2)
            scale = min(max(scale, SCALE_BOUNDS[0]), SCALE_BOUNDS[1])
            if scale == self._scale:
                break
            self._scale = scale
            attempt = self.attempt_at(attempt.used)
        return attempt

    def _unclip(self, saturated: Array, attempt: Attempt) -> Attempt:
        """A saturated pixel only says "at least this much": give it the model's mean above that."""
        light = self.canvas.planes.light
        clipped = light[saturated]
        for _ in range(_MENDING_ROUNDS):
            light[saturated] = self.canvas.expected_above(saturated, clipped)
            attempt = self.attempt_at(attempt.used)
        return attempt

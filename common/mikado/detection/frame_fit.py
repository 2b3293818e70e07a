"""One frame through the fast solver: solve, mend bad pixels, find the shift, and judge the fit."""

import math
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract import result
from mikado.detection import pixels
from mikado.detection.canvas import DIRECT_DTYPES, Canvas, Phases
from mikado.detection.exposure import Exposure
from mikado.detection.labelling import Labeller, Labelling
from mikado.detection.operators import Operators
from mikado.detection.phase import PhaseReader
from mikado.detection.plausibility import MirrorProbe, misfit_limit
from mikado.detection.solver import FastSolver
from mikado.detection.tracking import SCALE_BOUNDS, Belief, Tracker, drift_of, travel_of
from mikado.model.lattice import Grid
from mikado.model.motion import JUMPING

_SHIFT_ROUNDS = 6
_SCALE_ROUNDS = 4
_RESCALED_BEYOND, _POOR_BEYOND = 0.04, 0.17  # apparent errors in the brightness
_MENDING_ROUNDS = 4
_NOWHERE = np.zeros(0, int)


class Attempt(NamedTuple):
    """A solution at one shift. The canvas holds the model image of the latest."""

    used: Phases
    labelling: Labelling
    misfit: float
    residual: float
    outlying: bool

    @property
    def doubt(self) -> float:
        """The expected number of wrong labels. A wrong phase fits the light too, but with no clear labels."""
        probability = self.labelling.estimate.probability
        return float(np.minimum(probability, 1 - probability).sum())


class FrameFit(NamedTuple):
    estimate: result.Estimate
    used: Phases
    shift: tuple[float, float]
    scale: float
    misfit: float
    flags: tuple[str, ...]


class FrameFitter:
    def __init__(
        self, calibration: Calibration, steps: int | None, threshold: float | None, track: bool
    ) -> None:
        self.grid = grid = Grid.of(calibration)
        travel = travel_of(calibration, grid) if track else 0
        self.canvas = canvas = Canvas(calibration, travel)
        self.solver = FastSolver(canvas, Operators.of(canvas, grid), steps, threshold)
        self.labeller = Labeller(self.solver, threshold)
        self.tracker = Tracker(canvas, grid)
        self.exposure = Exposure(self.solver)
        self._track = track
        self._scale = 1.0  # of this frame's atoms
        jumpy = track and drift_of(calibration, grid) >= JUMPING
        self._phase = PhaseReader(canvas, grid) if jumpy and grid else None
        self._misfit_limit = misfit_limit(canvas, self.solver.operators)
        self._mirror = MirrorProbe(canvas)
        self._rest = np.zeros(len(calibration.sites), np.float32)
        # G belongs to zero shift. It holds at others unless weights or a narrow PSF tie it to the pixels.
        weights = canvas.planes.weight[canvas.planes.weight > 0]
        even = np.ptp(weights) < 0.05 and canvas.window.usable.all()
        self._shift_changes_g = not (even and min(psf.hwhm for psf in calibration.optics.variants) > 1)

    def warm_up(self) -> None:
        """Load the kernels that only an unusual frame would reach."""
        for dtype in DIRECT_DTYPES:
            self.canvas.load(np.zeros(self.canvas.calibration.camera.shape, dtype))
        self.canvas.remove_spikes()
        self._amend((0, 0))
        self.solver.solve((0, 0), 1.0, lambda *_: None)

    def fit(self, frame: Array) -> FrameFit:
        canvas, tracker = self.canvas, self.tracker
        self._scale = tracker.scale
        saturated = canvas.load(frame, tracker.offset)
        self.exposure.begin(tracker.scale)
        flags = [] if saturated is None else [result.SATURATED]
        prior = self._predict()
        attempt = self._expose(self._attempt(prior), 1)
        spikes = _NOWHERE
        for _ in range(_MENDING_ROUNDS):
            if not (attempt.outlying and len(found := canvas.remove_spikes())):
                break
            spikes = np.union1d(spikes, found)
            prior = self._predict()
            attempt = self._attempt(prior)
        if len(spikes):
            flags.append(result.COSMIC_RAY)
            canvas.planes.light[spikes] = canvas.modelled(spikes)
            attempt = self._attempt(prior)
            if saturated is not None:
                saturated = np.setdiff1d(saturated, spikes)
        belief = prior
        if self._track:
            belief, attempt = self._locate(prior, attempt)
            attempt = attempt if canvas.calibration.signal.flicker else self._rescale(attempt)
        attempt = self._expose(attempt, _SCALE_ROUNDS)
        if saturated is not None:
            attempt = self._unclip(saturated, attempt)

        atoms = attempt.labelling.atoms
        if (
            not attempt.misfit <= self._misfit_limit
            or self._brightness_error(attempt, _POOR_BEYOND)
            or (atoms < tracker.least_atoms and self._mirror.sees_atoms(frame))
        ):
            flags.append(result.POOR_FIT)
        elif self._track:
            tracker.follow(belief, atoms, attempt.labelling.level, attempt.residual)
        if self._track and atoms and tracker.is_ambiguous(belief):
            flags.append(result.AMBIGUOUS_SHIFT)
        if self._track and tracker.is_at_limit(belief):
            flags.append(result.DRIFT_LIMIT)
        return FrameFit(
            attempt.labelling.estimate, attempt.used, belief[:2], self._scale, attempt.misfit, tuple(flags)
        )

    def _predict(self) -> Belief:
        if self._phase is None:
            return self.tracker.predict()
        return self.tracker.predict(self._phase.read()[0].tolist())

    def _attempt(self, belief: Belief) -> Attempt:
        return self.attempt_at(self.canvas.in_phases(belief.down, belief.right))

    def attempt_at(self, used: Phases) -> Attempt:
        self.solver.solve(used, self._scale)
        if self._shift_changes_g and used != (0, 0) and not self.solver.crowded:
            self._amend(used)
        labelling = self.labeller.label(self._scale)
        self.canvas.render(used, self.labeller.lit)
        squares, residual, outlying = pixels.measure(self.canvas.planes)
        return Attempt(used, labelling, squares / self.canvas.pixel_count, residual, outlying)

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
        """Correct the brightnesses by the true residual at this shift."""
        canvas, solver = self.canvas, self.solver
        canvas.render(used, solver.conditional)
        pixels.slopes(canvas.planes)
        canvas.project(used, canvas.planes.work, self._rest)
        solver.conditional += np.divide(self._rest, solver.operators.diagonal, out=self._rest)

    def _locate(self, prior: Belief, attempt: Attempt) -> tuple[Belief, Attempt]:
        tracker = self.tracker
        if attempt.labelling.atoms < tracker.least_atoms:
            last = tracker.predict()
            return last, attempt if last[:2] == prior[:2] else self._attempt(last)
        belief, attempt = self._converge(prior, attempt)
        if self._phase and self.solver.crowded and self._phase.is_dense():
            starts = [
                self._phase.equivalents(belief[:2] + step)[0].tolist() for step in self._phase.half_cells
            ]
            rival = min(map(tracker.predict, starts), key=lambda each: self._attempt(each).doubt)
            rival, other = self._converge(rival, self._attempt(rival))
            belief, attempt = (
                (rival, other) if other.doubt < attempt.doubt else (belief, self.attempt_at(attempt.used))
            )
        if self._phase and tracker.is_ambiguous(belief):
            # Only the edges of the array can tell the two nearest shifts apart.
            others = self._phase.equivalents(np.array(belief[:2]))
            others = others[np.square(others - belief[:2]).sum(1) > 1e-6]
            rival = tracker.predict(others[np.square(others).sum(1).argmin()].tolist())
            other = self._attempt(rival)
            shorter = 1 if math.hypot(*rival[:2]) < math.hypot(*belief[:2]) else -1
            if other.misfit < attempt.misfit * (1 + shorter * 3 / math.sqrt(self.canvas.pixel_count)):
                return rival, other
            attempt = self.attempt_at(attempt.used)
        return belief, attempt

    def _converge(self, prior: Belief, attempt: Attempt) -> tuple[Belief, Attempt]:
        phases = self.canvas.phases
        for _ in range(_SHIFT_ROUNDS):
            belief = self.tracker.update(prior, attempt.used, attempt.misfit)
            if (
                math.dist(belief[:2], (attempt.used[0] / phases, attempt.used[1] / phases))
                <= self.tracker.tolerance
            ):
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
            error if self.solver.crowded and atoms and abs(error) > beyond + 1.5 / math.sqrt(atoms) else 0.0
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

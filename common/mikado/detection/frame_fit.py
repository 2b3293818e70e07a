"""One frame's path: clean the pixels, estimate its shift and light, solve, decide, and update tracking."""

import math
from typing import NamedTuple

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract import result
from mikado.detection.decision.attempt import Attempt
from mikado.detection.decision.labelling import Labeller
from mikado.detection.image import bands, pixels
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.image.mending import NOWHERE
from mikado.detection.solver.fast import FastSolver
from mikado.detection.solver.operators import Operators
from mikado.detection.solver.plausibility import QUIET, MirrorProbe, ScoreNoise, misfit_limit
from mikado.detection.tracking.cusum import no_frames_seen, recognize
from mikado.detection.tracking.hidden import CLEAR_DEVIATIONS, Guess, HiddenValues
from mikado.detection.tracking.tolerance import Tolerance
from mikado.detection.tracking.tracker import Belief, State, Tracker, travel_of
from mikado.model.lattice import Grid

_POOR_BEYOND = 0.17  # a frame is a poor fit if its crowded atoms' brightness seems off by more than this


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
        self._track = track
        self.grid = grid = Grid.of(calibration)
        self.canvas = canvas = Canvas(calibration, travel_of(calibration, grid) if track else 0)
        self.solver = FastSolver(canvas, Operators.of(canvas, grid), steps, threshold)
        self.labeller = Labeller(self.solver, threshold)
        self.noise = ScoreNoise.of(canvas, self.solver.operators)
        self.tracker = Tracker(canvas, grid, self.noise.filled)
        usual_atoms = calibration.fit.filling.sum() if calibration.fit else len(calibration.sites) / 2
        limit = misfit_limit(canvas, self.solver.operators)
        self.tolerance = Tolerance.of(limit, usual_atoms, canvas.pixel_count)
        self.hidden = HiddenValues(self.solver, self.labeller, self.tracker, self.tolerance, grid, track)
        self.exposure, self.hot_pixels = self.hidden.exposure, self.hidden.hot_pixels
        self.seen = no_frames_seen()
        self.mirror = MirrorProbe(canvas)

    def warm_up(self) -> None:
        """Load the kernels that only an unusual frame would reach."""
        self.canvas.remove_spikes()
        self.hot_pixels.observe(NOWHERE, NOWHERE)
        self.solver.solve((0, 0), 1.0, lambda *_: None)
        self.hidden.attempt.amend((0, 0))

    def reset(self) -> None:
        self.tracker.reset()
        self.tolerance.excess[0] = self.canvas.planes.stray[0] = 0
        self.hot_pixels.reset()
        self.seen[:] = no_frames_seen()

    def fit(self, frame: Array, doubted: bool = False, scanned: bands.Summary | None = None) -> FrameFit:
        """Fit one frame. If the tracked values are `doubted`, it is also tried with the calibrated ones.

        `scanned` is the result of `hidden.one_pass`, if that has already been run on this frame.
        """
        if not scanned:
            self.canvas.accept(frame)
        guess = self._estimate(frame, self.tracker.state, scanned)
        independent, repeated = recognize(self.seen, guess.checksum)
        if self._track:
            if doubted or not self._fits(guess) or self.hidden.has_stepped(guess):
                guess = self._recover(guess, doubted)
            if independent and self.hot_pixels.observe(guess.mending.places, guess.mending.readings):
                guess = self._estimate(frame, guess.state)

        attempt, belief = guess.attempt, guess.belief
        estimate, atoms, level = attempt.labelling
        flags = guess.mending.flags(attempt.used, self.solver.operators.diagonal)
        changes = {"hot_pixels": float(len(self.hot_pixels.places))} if result.HOT_PIXEL in flags else {}
        if not self._fits(guess):
            flags += result.POOR_FIT, *self._blame(attempt, changes)
        elif atoms < self.tracker.constants.least_atoms and self.mirror.sees_atoms(frame):
            flags += result.POOR_FIT, result.FLIPPED
        elif self._track:
            self.tracker.follow(belief, atoms, level, attempt.residual, attempt.misfit)
        cautions = (*flags, *self.cautions(belief, atoms, repeated, guess.clear_cell))
        return FrameFit(
            estimate,
            attempt.used,
            belief[:2],
            guess.scale,
            atoms,
            attempt.misfit,
            cautions,
            changes,
            independent,
        )

    def fit_simulated(self) -> FrameFit:
        """Fit the simulated frame that is on the canvas. It matches the calibration, and has no faults."""
        self.canvas.planes.stray[0] = 0.0
        self.exposure.begin(1.0)
        attempt = self.hidden.attempt((0, 0), 1.0)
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

    def _estimate(self, frame: Array, state: State, scanned: bands.Summary | None = None) -> Guess:
        """Leaves the tracker in `state`, and the solution of the accepted frame on the canvas."""
        guess = self.hidden.first_guess(frame, state, scanned)
        self.hidden.settle(guess, self.hidden.of_the_frame)
        return guess

    def _fits(self, guess: Guess) -> bool:
        return self.hidden.is_tolerated(guess.attempt) and not self.hidden.brightness_error(
            guess, _POOR_BEYOND
        )

    def _cost(self, guess: Guess) -> float:
        """Twice the negative log-likelihood of a pixel, less a constant. Infinite unless it fits."""
        variance = guess.state.gain**2 * pixels.dark_variance(self.canvas.planes)
        return guess.attempt.misfit + math.log(variance) if self._fits(guess) else math.inf

    def _recover(self, guess: Guess, doubted: bool) -> Guess:
        """Refit with the offset and the gain free: from the tracked values, and then from the calibrated
        ones.

        The second start recovers from wrong tracked values, which an earlier fault may have left.
        """
        hidden, tracked = self.hidden, guess.state
        best, lowest = tracked, self._cost(guess)
        margin = CLEAR_DEVIATIONS / math.sqrt(self.canvas.pixel_count)
        for start in dict.fromkeys([tracked, self.tracker.calibrated]):
            if start is not tracked:
                guess = hidden.first_guess(guess.frame, start)
            hidden.settle(guess, [*hidden.of_the_frame, *hidden.of_the_camera])
            cost = self._cost(guess)
            # A blank frame fits any model once its offset is taken off.
            if guess.attempt.misfit > QUIET and cost < lowest - margin:
                best, lowest = guess.state, cost
            if lowest < math.inf and not doubted and best.gain == 1:
                break
        return guess if guess.state == best else self._estimate(guess.frame, best)

    def _blame(self, attempt: Attempt, changes: dict[str, float]) -> list[str]:
        """The flag of the quantity that explains a poor fit, if one does. Amounts go into `changes`."""
        canvas, state = self.canvas, self.tracker.state
        changes["misfit"] = attempt.misfit
        if self.hidden.is_tolerated(attempt):
            changes["brightness"] = attempt.labelling.level
            return [result.BRIGHTNESS_CHANGED]
        explained = attempt.residual**2 / canvas.planes.typical
        if 2 * explained > attempt.misfit - 1 and abs(attempt.residual) > self.hidden.offset_step:
            changes["offset"] = (state.offset + attempt.residual) * state.gain * canvas.window.gain
            return [result.OFFSET_CHANGED]
        return []

"""Estimates a frame's hidden values: bad pixels, shift, light, offset and gain.

Each value has a step, which looks at the latest solution and either changes the value or leaves it. `settle`
loops over the steps until none changes anything.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mikado.arrays import Array
from mikado.detection.decision.attempt import Attempt, Attempter
from mikado.detection.decision.labelling import Labeller
from mikado.detection.image import bands
from mikado.detection.image.canvas import Phases
from mikado.detection.image.hot_pixels import HotPixels
from mikado.detection.image.mending import Mending
from mikado.detection.solver.fast import FastSolver
from mikado.detection.tracking import tracker as tracking
from mikado.detection.tracking.cell_prior import CLEAR, CONTRADICTED, CellPrior
from mikado.detection.tracking.exposure import Exposure
from mikado.detection.tracking.phase import PhaseReader
from mikado.detection.tracking.tolerance import Tolerance, most_misfit
from mikado.detection.tracking.tracker import MOST_GAIN, SCALE_BOUNDS, Belief, State, Tracker
from mikado.model.lattice import Grid
from mikado.model.motion import JUMPING

_MOST_STEPS = 6  # of each value. One that has not settled by then never will.
_RESCALED_BEYOND = 0.04  # an apparent error in the brightness
_OFFSET_STEP, _OFFSET_SETTLED = 0.1, 0.01  # of the offset that would look like an atom at every site
CLEAR_DEVIATIONS = 4.0
_UNUSUAL_DOUBT = 3.0  # the phase is questioned at this many times the calibrated number of wrong labels


@dataclass
class Guess:
    """A frame's hidden values so far, and its solution at them."""

    frame: Array
    state: State  # the tracked values with which the counts were converted to light
    mending: Mending
    prior: Belief  # of the shift, before the atoms were looked at
    belief: Belief
    used: Phases  # the shift at which to solve
    scale: float
    attempt: Attempt
    checksum: float
    steps: dict[str, int] = field(default_factory=dict)  # how often each step has changed its value
    solved: bool = True  # the last step has solved the frame at its new values itself
    exposed: bool = False  # this exposure's light level and offsets have converged
    phase_chosen: bool = False
    cell_chosen: bool = False
    clear_cell: bool = False  # the cloud's place has told which cell of the lattice the shift belongs to
    last_offset: tuple[float, float] | None = None  # the offset before this one, and its mean residual


Step = Callable[[Guess], bool]


class HiddenValues:
    def __init__(
        self,
        solver: FastSolver,
        labeller: Labeller,
        tracker: Tracker,
        tolerance: Tolerance,
        grid: Grid | None,
        track: bool,
    ) -> None:
        self._canvas, self._solver, self._labeller = solver.canvas, solver, labeller
        self._tracker, self._tolerance = tracker, tolerance
        canvas, calibration = solver.canvas, solver.canvas.calibration
        self.attempt = Attempter(solver, labeller, with_slopes=track)
        self.exposure, self.hot_pixels = Exposure(solver), HotPixels(canvas)
        jumpy = track and tracker.constants.drift >= JUMPING
        self._phase = PhaseReader(canvas, grid) if jumpy and grid else None
        self._cell_prior = CellPrior.of(calibration)
        predicted = calibration.fit.error_rate * len(calibration.sites) if calibration.fit else math.inf
        self._most_doubt = _UNUSUAL_DOUBT * (predicted + 0.5)
        self._offset_error = math.sqrt((canvas.planes.typical + canvas.planes.level) / canvas.pixel_count)
        self.offset_step = self._clear_offset(_OFFSET_STEP)
        """A mean residual above this means that the offset has jumped."""
        apart = not solver.operators.overlap and not self._phase
        self.one_pass = bands.LOAD | bands.SCORE | self.attempt.checks if apart else 0
        """The stages that take a frame from its counts to its misfit, where a single scan can."""

        # A step runs only once all before it have converged. Otherwise it would compensate for their errors.
        steps = (
            (self._expose_roughly, self.exposure.varies),
            (self._mend, True),
            (self._move, track),
            (self._choose_phase, self._phase and solver.has_large),
            (self._choose_cell, self._phase),
            (self._rescale, track and solver.has_large and not calibration.signal.flicker),
            (self._expose, self.exposure.varies),
            (self._unclip, True),
        )
        self.of_the_frame: list[Step] = [step for step, wanted in steps if wanted]
        """The steps for what may differ in every frame."""
        self.of_the_camera: list[Step] = [self._refit_offset, self._refit_stray_light, self._refit_gain]
        """The steps for the camera's values. They run only after a jump: tracking follows slow changes."""

    def first_guess(self, frame: Array, state: State, scanned: bands.Summary | None = None) -> Guess:
        """Turn the accepted frame into light, and solve it at the values of `state`.

        `scanned` is the result of `one_pass`, if that has already been run on this frame.
        """
        canvas, scale = self._canvas, state.scale
        self._tracker.state, canvas.planes.stray[0] = state, state.stray
        self.exposure.begin(scale)
        at_once = self.one_pass and not len(self.hot_pixels.places)
        summary = scanned or self.scan_once(state, self.one_pass if at_once else bands.LOAD)
        mending, (clipped, checksum) = Mending(canvas, self.hot_pixels), summary[:2]
        if clipped:
            mending.find_saturated(frame)
        prior = self._predict()
        used = canvas.in_phases(prior.down, prior.right)
        if at_once:
            attempt = Attempt(used, self._labeller.label(scale), *summary[2:])
        else:
            attempt = self.attempt(used, scale)
        return Guess(frame, state, mending, prior, prior, used, scale, attempt, checksum)

    def settle(self, guess: Guess, steps: Sequence[Step]) -> None:
        """Move the first value that is not settled, and solve again, until all are."""
        while any(self._take(step, guess) for step in steps):
            if not guess.solved:
                guess.attempt = self.attempt(guess.used, guess.scale)

    def _take(self, step: Step, guess: Guess) -> bool:
        name = step.__name__
        taken, guess.solved = guess.steps.get(name, 0), False
        if taken == _MOST_STEPS or not step(guess):
            return False
        guess.steps[name] = taken + 1
        return True

    def scan_once(self, state: State, stages: int) -> bands.Summary:
        """Take the accepted frame through the `stages` of one pass."""
        canvas, sums, lit = self._canvas, self._solver.conditional, self._labeller.lit
        belief, scale, offset, gain, canvas.planes.stray[0] = state
        used = canvas.in_phases(belief.down, belief.right)
        return canvas.scan(stages, used, gain=gain, offset=offset, scale=scale, sums=sums, lit=lit)

    # Pixels

    def _mend(self, guess: Guess) -> bool:
        if guess.attempt.outlying and guess.mending.level_spikes():
            if "_move" not in guess.steps and not guess.phase_chosen:  # a spike may have upset the phase
                guess.prior = self._predict()
                self._go_to(guess, guess.prior)
            return True
        return guess.mending.fill_in()

    def _unclip(self, guess: Guess) -> bool:
        return guess.mending.unclip()

    # Shift

    def _predict(self) -> Belief:
        return self._tracker.predict(self._phase.read()[0].tolist() if self._phase else None)

    def _go_to(self, guess: Guess, belief: Belief) -> None:
        guess.belief, guess.used = belief, self._canvas.in_phases(belief.down, belief.right)

    def _has_atoms(self, guess: Guess) -> bool:
        return guess.attempt.labelling.atoms >= self._tracker.constants.least_atoms

    def _move(self, guess: Guess) -> bool:
        constants, attempt = self._tracker.constants, guess.attempt
        if self._has_atoms(guess):
            guess.belief = tracking.update(constants, guess.prior, guess.used, attempt.misfit, attempt.slopes)
            if tracking.has_converged(constants, guess.belief, guess.used):
                return False
            self._go_to(guess, guess.belief)
        else:  # too few atoms to measure the shift, so keep the last one
            guess.prior, guess.phase_chosen, guess.cell_chosen = self._tracker.predict(), True, True
            self._go_to(guess, guess.prior)
        return guess.used != attempt.used

    def _try_at(self, guess: Guess, shift: Array) -> Guess:
        """Another guess, which starts from this shift."""
        prior = self._tracker.predict(shift.tolist())
        used = self._canvas.in_phases(prior.down, prior.right)
        attempt = self.attempt(used, guess.scale)
        return replace(guess, prior=prior, belief=prior, used=used, attempt=attempt, steps={})

    def _choose_phase(self, guess: Guess) -> bool:
        """Try shifts of half a cell.

        With few holes or few sites, a crowded lattice's phase can be that far off.
        """
        phase, chosen, guess.phase_chosen = self._phase, guess.phase_chosen, True
        assert phase
        if chosen or not (phase.is_dense() or guess.attempt.doubt > self._most_doubt):
            return False
        starts = [phase.equivalents(guess.belief[:2] + step)[0] for step in phase.half_cells]
        other = min((self._try_at(guess, start) for start in starts), key=lambda each: each.attempt.doubt)
        self.settle(other, [self._move])
        if other.attempt.doubt < guess.attempt.doubt / 2 or self._compare(other.attempt, guess.attempt) < 0:
            guess.prior, guess.belief, guess.used = other.prior, other.belief, other.used
        return True

    def _choose_cell(self, guess: Guess) -> bool:
        """Try the likeliest shift that differs by a lattice vector.

        The array's edges may show which is right.
        """
        phase, chosen, guess.cell_chosen = self._phase, guess.cell_chosen, True
        assert phase
        if chosen or not self._tracker.is_ambiguous(guess.belief):
            return False
        equivalents = phase.equivalents(np.array(guess.belief[:2]))
        shifts = equivalents[np.square(equivalents - guess.belief[:2]).sum(1).argsort()]
        prior, occupied = self._cell_prior, guess.attempt.labelling.estimate.occupied
        costs = prior.costs(shifts, occupied) if prior else 1e-3 * np.hypot(*shifts.T)
        second = 1 + int(costs[1:].argmin())
        other = self._try_at(guess, shifts[second])
        if worse := self._compare(other.attempt, guess.attempt):
            costs[second if worse > 0 else 0] += CONTRADICTED
        lowest, next_lowest = np.sort(costs)[:2]
        wins = bool(costs[second] < costs[0])
        guess.clear_cell = bool(prior) and costs[second * wins] == lowest < next_lowest - CLEAR
        if wins:
            guess.prior, guess.belief, guess.used = other.prior, other.belief, other.used
        return True

    def _compare(self, attempt: Attempt, other: Attempt) -> int:
        """1 if `attempt` fits the pixels clearly worse than the other, -1 if clearly better, or else 0."""
        excess = math.log((attempt.misfit + 1e-9) / (other.misfit + 1e-9))
        clear = 3 / math.sqrt(self._canvas.pixel_count)
        return (excess > clear) - (excess < -clear)

    # Light

    def brightness_error(self, guess: Guess, beyond: float) -> float:
        """How much brighter crowded atoms are than assumed, if clearly by more than `beyond`.

        The misfit hardly shows such an error, since a few more or fewer atoms make up for the light.
        """
        _, atoms, level = guess.attempt.labelling
        error = level / guess.scale - 1
        clear = self._solver.has_large and atoms and abs(error) > beyond + 1.5 / math.sqrt(atoms)
        return error if clear else 0.0

    def _rescale(self, guess: Guess) -> bool:
        # Wrong labels about double the apparent error.
        scale = guess.scale * (1 + self.brightness_error(guess, _RESCALED_BEYOND) / 2)
        before, guess.scale = guess.scale, min(max(scale, SCALE_BOUNDS[0]), SCALE_BOUNDS[1])
        return guess.scale != before

    def _expose_roughly(self, guess: Guess) -> bool:
        """A first estimate of the exposure, so that a bright row is not taken for a spike, nor flicker for a
        shift.
        """
        if "_expose_roughly" in guess.steps:
            return False
        self._update_exposure(guess)
        return True

    def _expose(self, guess: Guess) -> bool:
        if guess.exposed:
            return False
        guess.exposed = not self._update_exposure(guess)
        return True

    def _update_exposure(self, guess: Guess) -> bool:
        """Subtract this exposure's own offsets and light level. Returns whether they changed much."""
        labelling = guess.attempt.labelling
        # Light at empty sites is noise, which must stay in the residual.
        self._canvas.render(guess.used, self._labeller.lit * labelling.estimate.occupied)
        moved = self.exposure.update(labelling)
        if self._canvas.calibration.signal.flicker:
            guess.scale = self.exposure.level
        return moved

    # Camera

    def is_tolerated(self, attempt: Attempt) -> bool:
        return attempt.misfit <= most_misfit(self._tolerance, attempt.labelling.atoms)

    def has_stepped(self, guess: Guess) -> bool:
        """Whether a frame that fits shows a jump all the same: of the offset, or back from a higher gain."""
        off = abs(guess.attempt.residual) > self.offset_step
        return off or (guess.state.gain != 1 and self._excess(guess) < 0)

    def _clear_offset(self, beyond: float) -> float:
        return beyond * self._canvas.atom_offset + CLEAR_DEVIATIONS * self._offset_error

    def _excess(self, guess: Guess) -> float:
        """The atoms' relative brightness above the tracked one, or 0 if that is not significant."""
        _, atoms, level = guess.attempt.labelling
        excess = level / guess.state.scale - 1
        variance = tracking.level_variance(self._tracker.constants, atoms)
        return excess if atoms and excess**2 > CLEAR_DEVIATIONS**2 * variance else 0.0

    def _refit_offset(self, guess: Guess) -> bool:
        state, residual, slope = guess.state, guess.attempt.residual, 1.0
        if abs(residual) <= self._clear_offset(_OFFSET_SETTLED):
            return False
        if guess.last_offset:  # the secant method, since the sites take up part of an offset as light
            last, its_residual = guess.last_offset
            slope = min(max((its_residual - residual) / (state.offset - last), 0.2), 1.0)
        # Crowded sites cover every pixel, and a large offset could as well be atoms.
        most = self._tracker.most_offset if self._solver.has_large else math.inf
        offset = min(max(state.offset + residual / slope, -most), most)
        if offset == state.offset:
            return False
        self._start_again(guess, state._replace(offset=offset))
        guess.last_offset = state.offset, residual
        return True

    def _refit_stray_light(self, guess: Guess) -> bool:
        state = guess.state
        stray = tracking.stray_light(self._tracker.constants, state.offset, state.stray, guess.attempt.misfit)
        done = "_refit_stray_light" in guess.steps or "_refit_gain" in guess.steps
        if done or stray == state.stray or self._excess(guess) > 0:
            return False
        self._start_again(guess, state._replace(stray=stray))
        return True

    def _refit_gain(self, guess: Guess) -> bool:
        """Put brighter atoms down to a higher gain, if the noise has grown with them."""
        state, excess = guess.state, self._excess(guess)
        if "_refit_gain" in guess.steps or excess <= 0 or self.is_tolerated(guess.attempt):
            return False
        gain = min(state.gain * (1 + excess), MOST_GAIN)
        self._start_again(guess, state._replace(gain=gain, offset=state.offset * state.gain / gain))
        return True

    def _start_again(self, guess: Guess, state: State) -> None:
        """Convert the counts to light again, and discard all that was estimated from the old light."""
        fresh = self.first_guess(guess.frame, state)
        kept = {step.__name__ for step in self.of_the_camera}
        fresh.steps = {name: count for name, count in guess.steps.items() if name in kept}
        vars(guess).update(vars(fresh))

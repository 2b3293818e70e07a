"""What changes from frame to frame: the sites' shift, the atoms' brightness, the offset and the gain."""

import math
from typing import NamedTuple

import numpy as np

from mikado.calibration import Calibration
from mikado.detection import pixels
from mikado.detection.canvas import Canvas, Phases
from mikado.detection.evidence import ALARM
from mikado.model.lattice import Grid, neighbour_steps
from mikado.model.motion import JUMPING, kalman_update

SCALE_BOUNDS = 0.7, 1.4
MOST_GAIN = 2.0  # times the calibrated one: no atom counts for more in a frame's light level
_STEP = 0.25  # the relative step in brightness that is looked for
_OFFSET_BOUND = 0.5  # of the offset that would look like an atom at every site
_TYPED_DRIFT = 0.02  # pixels a frame
_AMBIGUOUS = 0.42  # of the step to a neighbour
_RANGE_MARGIN = 0.1  # pixels: about the error of a shift
_SURPRISE = 20.0  # squared standard deviations, past which the array has jumped
_FASTEST_FOLLOWING = 0.1  # of the way to a frame's own brightness or offset


class Belief(NamedTuple):
    """A shift in pixels, with its variance on each axis."""

    down: float
    right: float
    variance: float


class State(NamedTuple):
    belief: Belief
    scale: float  # the atoms' brightness over the calibrated one
    offset: float  # photoelectrons a pixel
    gain: float  # over the calibrated one


def drift_of(calibration: Calibration, grid: Grid | None) -> float:
    """Pixels rms a frame. Typed sites that form a true lattice may jump; other typed sites creep."""
    if calibration.fit:
        return calibration.fit.drift
    return JUMPING if grid is not None and grid.stray < 0.02 else _TYPED_DRIFT


def travel_of(calibration: Calibration, grid: Grid | None) -> int:
    """The largest shift that is followed on each axis, in pixels."""
    if grid is not None and drift_of(calibration, grid) >= JUMPING:
        return math.ceil(0.75 * float(np.hypot(*grid.vectors.T).max())) + 1
    return math.ceil(2 * calibration.psf.hwhm) + 1


class Tracker:
    """A Kalman filter on the shift, and running means of the brightness and the offset."""

    def __init__(self, canvas: Canvas, grid: Grid | None) -> None:
        calibration = canvas.calibration
        self._canvas, self._travel = canvas, max(canvas.travel - 0.5, 0.0)
        self._drift = drift_of(calibration, grid)
        self._unsure = max(0.5 * calibration.psf.hwhm, JUMPING) ** 2
        expected = calibration.fit.filling.sum() if calibration.fit else len(calibration.sites) / 2
        self.least_atoms = int(np.clip(0.2 * expected, 1, 12))
        """Fewer atoms than this say nothing about the shift or the brightness."""
        self.tolerance = max(0.05 * calibration.psf.hwhm, 1 / canvas.phases)
        """A frame is solved again if its shift turns out to be further than this from the one used."""
        steps = neighbour_steps(calibration.sites, grid)
        self._neighbours = np.unique(
            (steps / np.square(steps).sum(1, keepdims=True)).round(3), axis=0
        ).tolist()
        self._steps = np.r_[steps, -steps]
        self._range = calibration.fit.shift_range if calibration.fit else None
        self._safe = _AMBIGUOUS * np.hypot(*steps.T).min(initial=np.inf)
        self.most_offset = _OFFSET_BOUND * canvas.atom_offset
        self.calibrated = State(Belief(0.0, 0.0, self._unsure), 1.0, 0.0, 1.0)
        self._slope_gain = _slope_gain(canvas)
        self.reset()

    def reset(self) -> None:
        self.state = self.calibrated
        self._step_evidence = self._step_weight = self._step_level = 0.0

    @property
    def state(self) -> State:
        return State(self.belief, self.scale, self.offset, self.gain)

    @state.setter
    def state(self, state: State) -> None:
        self.belief, self.scale, self.offset, self.gain = state

    def predict(self, guess: tuple[float, float] | None = None) -> Belief:
        """The belief before looking at the atoms: the last one, or a loose one around a guess."""
        if guess is not None:
            return Belief(*self._within_travel(*guess), self._unsure)
        down, right, variance = self.belief
        return Belief(down, right, min(variance + self._drift**2, self._unsure))

    def update(self, prior: Belief, used: Phases, misfit: float) -> Belief:
        """One Gauss-Newton step from the shift of the model image, weighed against `prior`."""
        planes, phases = self._canvas.planes, self._canvas.phases
        pull_down, pull_right, a, b, c = pixels.slopes(planes)
        determinant = a * c - b * b
        if not determinant > 0:
            return prior
        gain = self._slope_gain / determinant
        down = used[0] / phases + gain * (c * pull_down - b * pull_right) - prior.down
        right = used[1] / phases + gain * (a * pull_right - b * pull_down) - prior.right
        noise = max(misfit, 1.0) * (planes.typical + 2 * planes.level) * (a + c) / (2 * determinant)
        variance, distance = prior.variance, down * down + right * right
        if distance > _SURPRISE * (variance + noise):
            variance = distance
        trust, variance = kalman_update(variance, noise)
        return Belief(*self._within_travel(prior.down + trust * down, prior.right + trust * right), variance)

    def follow(self, belief: Belief, atoms: int, level: float, variance: float, residual: float) -> None:
        """Learn from a frame that fitted well.

        `variance` is that of its light `level`, and `residual` its mean in photoelectrons a pixel.
        """
        self.belief = belief
        self.offset += min(_FASTEST_FOLLOWING, self._canvas.pixel_count / 20_000) * residual
        if atoms >= self.least_atoms:
            scale = self.scale + min(_FASTEST_FOLLOWING, atoms / 1000) * (level - self.scale)
            scale = self._after_step(level, variance) or scale
            self.scale = min(max(scale, SCALE_BOUNDS[0]), SCALE_BOUNDS[1])

    def _after_step(self, level: float, variance: float) -> float | None:
        """The mean level since a step in brightness, once a CUSUM has established one."""
        direction = (self._step_level if self._step_evidence else level) - self.scale
        error = math.copysign(1, direction) * (level / self.scale - 1)
        self._step_evidence += min(_STEP * (error - _STEP / 2) / variance, ALARM / 3)
        if self._step_evidence > 0:
            self._step_weight += 1 / variance
            self._step_level += (level - self._step_level) / (variance * self._step_weight)
            if self._step_evidence < ALARM:
                return None
        found = self._step_level if self._step_evidence > 0 else None
        self._step_evidence = self._step_weight = 0.0
        return found

    def is_ambiguous(self, belief: Belief) -> bool:
        down, right, _ = belief
        if math.hypot(down, right) < self._safe:
            return False
        if self._range is not None:
            # A shift like those of the calibration is clear, if those a step away are less like them.
            shifts = np.r_[[[0, 0]], self._steps] + (down, right)
            beyond = np.hypot(*(np.abs(shifts) - self._range).clip(0).T)
            if beyond[0] + _RANGE_MARGIN < beyond[1:].min(initial=np.inf) and beyond[0] < 3 * _RANGE_MARGIN:
                return False
        return any(abs(down * rows + right * columns) > _AMBIGUOUS for rows, columns in self._neighbours)

    def is_at_limit(self, belief: Belief) -> bool:
        far = max(abs(belief.down), abs(belief.right)) >= self._travel
        return far or self.scale in SCALE_BOUNDS or abs(self.offset) >= self.most_offset

    def _within_travel(self, down: float, right: float) -> tuple[float, float]:
        return min(max(down, -self._travel), self._travel), min(max(right, -self._travel), self._travel)


def _slope_gain(canvas: Canvas) -> float:
    """Differences between pixels understate the slope of a narrow PSF. This makes up for it."""
    stamps = canvas.table.values.reshape(-1, canvas.phases, canvas.phases, *canvas.table.values.shape[1:])[0]
    stamps = np.pad(stamps[:, canvas.phases // 2], [(0, 0), (1, 1), (0, 0)]).astype(float)
    true = np.diff(stamps, axis=0)[:, 1:-1] * canvas.phases
    coarse = (stamps[1:, :-2] - stamps[1:, 2:]) / 2
    return float(np.square(coarse).sum() / (true * coarse).sum())

"""What changes from frame to frame: the sites' shift, the atoms' brightness, offset, gain and stray light."""

import math
from typing import Any, NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.detection.image.bands import Slopes
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.tracking.cusum import ALARM
from mikado.kernels.compiled import either
from mikado.model.lattice import Grid, neighbour_steps
from mikado.model.motion import JUMPING, kalman_update

SCALE_BOUNDS = 0.7, 1.4
MOST_GAIN = 2.0  # the highest gain that is followed, over the calibrated one
_STEP = 0.25  # the relative step in brightness that is looked for
_OFFSET_BOUND = 0.5  # of the offset that would look like an atom at every site
_LEAST_STRAY = 0.02  # of the same: a smaller offset is not examined for the noise of light
_ATOMS_FOR_AN_ERROR = 10  # the light is tracked only with so many atoms for each expected error
_TYPED_DRIFT = 0.02  # pixels a frame
_AMBIGUOUS = 0.42  # from this share of the step to a neighbour, a shift may change the sites' numbers
_STEADY_LIGHT = 0.03  # relative rms of the light level, where the calibration saw no flicker
_SURPRISE = 20.0  # squared standard deviations, past which the array has jumped
_FASTEST_FOLLOWING = 0.1  # the largest share of a frame's own brightness or offset that is taken over
# Places in a tracker's memory: its `State`, then the CUSUM of a step in brightness and the mean level since.
_DOWN, _RIGHT, _VARIANCE, _SCALE, _OFFSET, _GAIN, _STRAY = range(7)
_STEP_EVIDENCE, _STEP_WEIGHT, _STEP_LEVEL = range(7, 10)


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
    stray: float  # the part of the offset that is light, and so brings shot noise


class Constants(NamedTuple):
    travel: float  # pixels
    drift: float  # pixels rms a frame
    unsure: float  # the variance of a shift that is not known
    phases: int
    tolerance: float  # pixels from the shift that was used, beyond which a frame is solved again
    slope_gain: float
    pixel_variance: float  # under an atom
    least_atoms: int  # fewer atoms measure neither the shift nor the brightness
    least_for_level: int  # the fewest atoms for tracking the light; among fewer, false ones would bias it
    offset_following: float  # the share of a frame's mean residual that goes into the offset
    atom_variance: float  # of one atom's level
    light_variance: float  # of a frame's level
    least_stray: float  # photoelectrons a pixel
    dark_photons: float  # the photons whose shot noise would equal a dark pixel's noise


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

    def __init__(self, canvas: Canvas, grid: Grid | None, atom_variance: float) -> None:
        calibration, planes = canvas.calibration, canvas.planes
        expected = calibration.fit.filling.sum() if calibration.fit else len(calibration.sites) / 2
        least_atoms = least_for_level = int(np.clip(0.2 * expected, 1, 12))
        if calibration.fit and calibration.fixed_prior:  # a state's population may fall to zero in a scan
            share = min(_ATOMS_FOR_AN_ERROR * calibration.fit.error_rate, 0.5)
            least_for_level = max(least_atoms, math.ceil(share * len(calibration.sites)))
        self.constants = Constants(
            travel=max(canvas.travel - 0.5, 0.0),
            drift=float(drift_of(calibration, grid)),
            unsure=max(0.5 * calibration.psf.hwhm, JUMPING) ** 2,
            phases=canvas.phases,
            tolerance=max(0.05 * calibration.psf.hwhm, 1 / canvas.phases),
            slope_gain=_slope_gain(canvas),
            pixel_variance=planes.typical + 2 * planes.level,
            least_atoms=least_atoms,
            least_for_level=least_for_level,
            offset_following=min(_FASTEST_FOLLOWING, canvas.pixel_count / 20_000),
            atom_variance=atom_variance,
            light_variance=max(calibration.signal.flicker, _STEADY_LIGHT) ** 2,
            least_stray=_LEAST_STRAY * canvas.atom_offset,
            dark_photons=planes.typical / planes.excess,
        )
        steps = neighbour_steps(calibration.sites, grid)
        self._neighbours = np.unique(
            (steps / np.square(steps).sum(1, keepdims=True)).round(3), axis=0
        ).tolist()
        self.safe_shift = _AMBIGUOUS * float(np.hypot(*steps.T).min(initial=np.inf))
        self.most_offset = _OFFSET_BOUND * canvas.atom_offset
        self.calibrated = State(Belief(0.0, 0.0, self.constants.unsure), 1.0, 0.0, 1.0, 0.0)
        self.memory = np.zeros(_STEP_LEVEL + 1)
        self._memory: Any = self.memory.data  # the same, read as Python's own floats
        self.reset()

    def reset(self) -> None:
        self.memory[:] = 0
        self.state = self.calibrated

    @property
    def state(self) -> State:
        return state_in(self._memory)

    @state.setter
    def state(self, state: State) -> None:
        memory = self._memory
        memory[_DOWN], memory[_RIGHT], memory[_VARIANCE] = state.belief
        _, memory[_SCALE], memory[_OFFSET], memory[_GAIN], memory[_STRAY] = state

    @property
    def scale(self) -> float:
        return self._memory[_SCALE]  # type: ignore[no-any-return]

    def predict(self, guess: tuple[float, float] | None = None) -> Belief:
        """The shift's prior for a new frame: around the last shift, or a wide one around `guess`."""
        if guess is not None:
            return _within_travel(self.constants, *guess, self.constants.unsure)
        return predict(self.constants, self._memory)

    def follow(self, belief: Belief, atoms: int, level: float, residual: float, misfit: float) -> None:
        follow(self.constants, self._memory, belief, atoms, level, residual, misfit)

    def is_ambiguous(self, belief: Belief) -> bool:
        down, right, _ = belief
        if math.hypot(down, right) < self.safe_shift:
            return False
        return any(abs(down * rows + right * columns) > _AMBIGUOUS for rows, columns in self._neighbours)

    def is_at_limit(self, belief: Belief) -> bool:
        memory, far = self._memory, max(abs(belief.down), abs(belief.right)) >= self.constants.travel
        return far or memory[_SCALE] in SCALE_BOUNDS or abs(memory[_OFFSET]) >= self.most_offset


@either
def state_in(memory: Array) -> State:
    belief = Belief(memory[_DOWN], memory[_RIGHT], memory[_VARIANCE])
    return State(belief, memory[_SCALE], memory[_OFFSET], memory[_GAIN], memory[_STRAY])


@either
def predict(constants: Constants, memory: Array) -> Belief:
    variance = min(memory[_VARIANCE] + constants.drift**2, constants.unsure)
    return Belief(memory[_DOWN], memory[_RIGHT], variance)


@either
def update(constants: Constants, prior: Belief, used: Phases, misfit: float, slopes: Slopes) -> Belief:
    """One Gauss-Newton step from the shift of the model image, weighed against `prior`."""
    pull_down, pull_right, a, b, c = slopes
    determinant = a * c - b * b
    if not determinant > 0:
        return prior
    gain = constants.slope_gain / determinant
    down = used[0] / constants.phases + gain * (c * pull_down - b * pull_right) - prior.down
    right = used[1] / constants.phases + gain * (a * pull_right - b * pull_down) - prior.right
    noise = max(misfit, 1.0) * constants.pixel_variance * (a + c) / (2 * determinant)
    variance, distance = prior.variance, down * down + right * right
    if distance > _SURPRISE * (variance + noise):
        variance = distance
    trust, variance = kalman_update(variance, noise)
    return _within_travel(constants, prior.down + trust * down, prior.right + trust * right, variance)


@either
def has_converged(constants: Constants, belief: Belief, used: Phases) -> bool:
    down, right = belief.down - used[0] / constants.phases, belief.right - used[1] / constants.phases
    return down * down + right * right <= constants.tolerance**2


@either
def level_variance(constants: Constants, atoms: int) -> float:
    return constants.atom_variance / max(atoms, 1) + constants.light_variance


@either
def stray_light(constants: Constants, offset: float, assumed: float, misfit: float) -> float:
    """The part of the offset that is stray light, by its shot noise. `misfit` is that with `assumed`."""
    if offset < constants.least_stray:
        return 0.0
    return min(max(assumed + (misfit - 1) * (constants.dark_photons + assumed), 1e-9), offset)


@either
def follow(
    constants: Constants,
    memory: Array,
    belief: Belief,
    atoms: int,
    level: float,
    residual: float,
    misfit: float,
) -> None:
    """Learn from a frame that fitted well. `residual` is its mean, in photoelectrons a pixel."""
    memory[_DOWN], memory[_RIGHT], memory[_VARIANCE] = belief
    memory[_OFFSET] += constants.offset_following * residual
    stray = stray_light(constants, memory[_OFFSET], memory[_STRAY], misfit)
    memory[_STRAY] += (stray - memory[_STRAY]) * (_FASTEST_FOLLOWING if stray else 1.0)
    if atoms >= constants.least_for_level:
        scale = _after_step(memory, level, level_variance(constants, atoms))
        if not scale:
            scale = memory[_SCALE] + min(_FASTEST_FOLLOWING, atoms / 1000) * (level - memory[_SCALE])
        memory[_SCALE] = min(max(scale, SCALE_BOUNDS[0]), SCALE_BOUNDS[1])


@either
def _after_step(memory: Array, level: float, variance: float) -> float:
    """The mean level since a step in brightness, once a CUSUM has established one. Until then 0."""
    direction = (memory[_STEP_LEVEL] if memory[_STEP_EVIDENCE] else level) - memory[_SCALE]
    error = math.copysign(1.0, direction) * (level / memory[_SCALE] - 1)
    memory[_STEP_EVIDENCE] += min(_STEP * (error - _STEP / 2) / variance, ALARM / 3)
    if memory[_STEP_EVIDENCE] > 0:
        memory[_STEP_WEIGHT] += 1 / variance
        memory[_STEP_LEVEL] += (level - memory[_STEP_LEVEL]) / (variance * memory[_STEP_WEIGHT])
        if memory[_STEP_EVIDENCE] < ALARM:
            return 0.0
    found: float = memory[_STEP_LEVEL] if memory[_STEP_EVIDENCE] > 0 else 0.0
    memory[_STEP_EVIDENCE] = memory[_STEP_WEIGHT] = 0.0
    return found


@either
def _within_travel(constants: Constants, down: float, right: float, variance: float) -> Belief:
    travel = constants.travel
    return Belief(min(max(down, -travel), travel), min(max(right, -travel), travel), variance)


def _slope_gain(canvas: Canvas) -> float:
    """The correction for finite differences between pixels, which understate a narrow PSF's slope."""
    stamps = canvas.table.values.reshape(-1, canvas.phases, canvas.phases, *canvas.table.values.shape[1:])[0]
    stamps = np.pad(stamps[:, canvas.phases // 2], [(0, 0), (1, 1), (0, 0)]).astype(float)
    true = np.diff(stamps, axis=0)[:, 1:-1] * canvas.phases
    coarse = (stamps[1:, :-2] - stamps[1:, 2:]) / 2
    return float(np.square(coarse).sum() / (true * coarse).sum())

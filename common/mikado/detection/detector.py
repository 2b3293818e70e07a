"""The detector: one calibration and one method, applied to frame after frame."""

import threading
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.result import EMPTY, FILLED, METHODS, UNKNOWN, Detection, Step
from mikado.contract.wire.crops import Box
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.health.watch import Watch
from mikado.detection.image.canvas import DIRECT_DTYPES
from mikado.detection.methods.choice import second_opinion
from mikado.detection.routine import Routine
from mikado.errors import FrameError, MikadoError

MAX_STEPS = 200
MAX_EFFORT = 256


class Detector:
    """Finds which sites hold an atom. Building one does all the work that does not depend on the frame.

    With tracking, a detector remembers earlier frames: use one for each camera and each kind of image.

    Args:
        method: "mikado", "refined", "prior", "posterior", "deconvolution" or "binning".
        steps: mikado's number of steps. By default 10, or fewer where more would change nothing.
        threshold: the final threshold, as a share of a site's brightness. By default chosen for you.
        exact: run mikado by the paper's exact recipe, which is far slower.
        effort: the number of rounds of 16 searches that "refined" makes.
        track: follow shift, brightness, offset and gain, and gather evidence for changes over frames.
            By default on for fitted calibrations only.
    """

    def __init__(
        self,
        calibration: Calibration,
        method: str = "mikado",
        *,
        steps: int | None = None,
        threshold: float | None = None,
        exact: bool = False,
        effort: int | None = None,
        track: bool | None = None,
    ) -> None:
        _check_options(calibration, method, steps, threshold, exact, effort)
        self._calibration, self._method = calibration, method
        self._lock = threading.Lock()  # the buffers hold one frame, and kernels release the GIL
        steps, effort = (None if count is None else int(count) for count in (steps, effort))
        threshold = None if threshold is None else float(threshold)
        track = bool(calibration.fit) if track is None else track
        self._fitter = FrameFitter(calibration, steps, threshold, track)
        self._watch = Watch(self._fitter, memory=track)
        self._routine = Routine(self._fitter, self._watch, track) if Routine.suits(self._fitter) else None
        self._second_opinion = second_opinion(self._fitter, method, steps, threshold, exact, effort)
        for dtype in DIRECT_DTYPES:
            self.detect(np.full(calibration.camera.shape, max(calibration.camera.offset, 0)).astype(dtype))
        self._fitter.warm_up()
        self.reset()

    @property
    def calibration(self) -> Calibration:
        return self._calibration

    @property
    def method(self) -> str:
        return self._method

    def detect(self, frame: ArrayLike) -> Detection:
        """Detect the atoms in a frame of raw camera counts, of any real dtype. Raises `FrameError`."""
        counts = _as_array(frame)
        with self._lock:
            if self._routine:
                fit, (flags, changes) = self._routine.detect(counts)
            else:
                fit = self._fitter.fit(counts, self._watch.alarmed)
                flags, changes = self._watch.judge(counts, fit)
            occupied, brightness, probability, threshold = (
                self._second_opinion(fit) if self._second_opinion else fit.estimate
            )
            counter = self._fitter.labeller.counter
            occupation = counter and counter.count(occupied, fit.estimate.brightness, fit.used, fit.scale)
        # A frozen class's own constructor would take a twentieth of a small frame's time.
        detection = object.__new__(Detection)
        vars(detection).update(
            occupied=occupied, brightness=brightness, probability=probability, shift=np.array(fit.shift),
            threshold=threshold, misfit=fit.misfit, flags=flags, changes=changes, occupation=occupation,
        )  # fmt: skip
        return detection

    def trace(self, frame: ArrayLike, shift: ArrayLike = (0, 0)) -> list[Step]:
        """The steps of the fast solver on one frame, for display. It leaves tracking as it was."""
        canvas, solver = self._fitter.canvas, self._fitter.solver
        down, right = np.nan_to_num(np.asarray(shift, float)).clip(-canvas.travel, canvas.travel)
        steps: list[Step] = []

        def observe(conditional: Array, low: float, high: float) -> None:
            score = conditional / (state.scale * solver.operators.mean)
            labels = np.select([score <= low, score > high], [EMPTY, FILLED], UNKNOWN).astype(np.uint8)
            typical = state.scale * self._calibration.signal.brightness
            steps.append(Step(conditional.copy(), low * typical, high * typical, labels))

        with self._lock:
            state = self._fitter.tracker.state
            canvas.load(_as_array(frame), state.offset, state.gain)
            solver.solve(canvas.in_phases(down, right), state.scale, observe)
        return steps

    def reset(self) -> None:
        """Forget earlier frames: what tracking has learnt, and the evidence for any change."""
        with self._lock:
            self._fitter.reset()
            self._watch.reset()


def boxes_read(detector: Detector) -> list[Box]:
    """No pixel outside these changes an answer: the array, one step beyond it, and where a flip puts it."""
    fitter, edges = detector._fitter, detector._watch.edges
    parts = [fitter.canvas.window.slices, *fitter.mirror.parts, *([edges.part] if edges.moves else [])]
    return [Box.of(part, detector.calibration.camera.shape) for part in parts]


def _as_array(frame: ArrayLike) -> Array:
    try:
        return np.asarray(frame)
    except ValueError:
        raise FrameError("the frame's rows differ in length. Give a two-dimensional array.") from None


def _check_options(
    calibration: object, method: str, steps: object, threshold: object, exact: bool, effort: object
) -> None:
    if not isinstance(calibration, Calibration):
        raise MikadoError(
            f"a detector needs a Calibration, not {calibration!r:.40}. Use Calibration.load(path)."
        )
    if method not in METHODS:
        raise MikadoError(f"method = {method!r:.40} is unknown. Choose one of {', '.join(METHODS)}.")
    for name, count, most in (("steps", steps, MAX_STEPS), ("effort", effort, MAX_EFFORT)):
        if count is not None and not (isinstance(count, Integral) and 1 <= int(count) <= most):
            raise MikadoError(f"{name} = {count!r:.40}: give a whole number from 1 to {most}.")
    if threshold is not None and not (isinstance(threshold, Real) and 0 < float(threshold) < 1):
        raise MikadoError(
            f"threshold = {threshold!r:.40}: give a share of an atom's brightness, between 0 and 1."
        )
    if exact and method != "mikado":
        raise MikadoError(f"exact is an option of the method mikado, not of {method}. Leave it out.")
    if effort is not None and method != "refined":
        raise MikadoError(f"effort is an option of the method refined, not of {method}. Leave it out.")

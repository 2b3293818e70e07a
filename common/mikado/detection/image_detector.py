"""The detector of one kind of image: a plain calibration and one method, applied to frame after frame."""

import threading

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.result import EMPTY, FILLED, UNKNOWN, Detection, Step
from mikado.contract.wire.crops import Box
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.health.watch import Watch
from mikado.detection.image.canvas import DIRECT_DTYPES
from mikado.detection.methods.choice import second_opinion
from mikado.detection.routine import Routine
from mikado.errors import FrameError


class ImageDetector:
    """The options are those of `Detector`, which has checked them."""

    def __init__(
        self,
        calibration: Calibration,
        method: str,
        steps: int | None,
        threshold: float | None,
        exact: bool,
        effort: int | None,
        track: bool | None,
    ) -> None:
        self._calibration = calibration
        self._lock = threading.Lock()  # the buffers hold one frame, and kernels release the GIL
        track = bool(calibration.fit) if track is None else track
        self._fitter = FrameFitter(calibration, steps, threshold, track)
        self._watch = Watch(self._fitter, memory=track)
        self._routine = Routine(self._fitter, self._watch, track) if Routine.suits(self._fitter) else None
        self._second_opinion = second_opinion(self._fitter, method, steps, threshold, exact, effort)
        # Only compare labels that should agree with the scores. The paper's methods and a user's threshold
        # need not.
        self._compared = method in ("mikado", "refined") and not exact and threshold is None
        for dtype in DIRECT_DTYPES:
            self.detect(np.full(calibration.camera.shape, max(calibration.camera.offset, 0)).astype(dtype))
        self._fitter.warm_up()
        self.reset()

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
            if self._second_opinion and self._compared:
                self._watch.compare(fit, occupied)
            counter = self._fitter.labeller.counter
            occupation = counter and counter.count(occupied, fit.estimate.brightness, fit.used, fit.scale)
            error_rate = self._watch.error_rate
        # A frozen class's own constructor would take a twentieth of a small frame's time.
        detection = object.__new__(Detection)
        fields = {
            "occupied": occupied,
            "brightness": brightness,
            "probability": probability,
            "shift": np.array(fit.shift),
            "threshold": threshold,
            "misfit": fit.misfit,
            "flags": flags,
            "changes": changes,
            "occupation": occupation,
            "error_rate": error_rate,
        }
        object.__setattr__(detection, "__dict__", fields)
        return detection

    def trace(self, frame: ArrayLike, shift: ArrayLike) -> list[Step]:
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

    def boxes_read(self) -> list[Box]:
        """The boxes of the frame that are read: the array, one spacing around it, and where a flip would put
        it.
        """
        fitter, edges = self._fitter, self._watch.edges
        parts = [fitter.canvas.window.slices, *fitter.mirror.parts, *([edges.part] if edges.moves else [])]
        return [Box.of(part, self._calibration.camera.shape) for part in parts]


def _as_array(frame: ArrayLike) -> Array:
    try:
        return np.asarray(frame)
    except ValueError:
        raise FrameError("the frame's rows differ in length. Give a two-dimensional array.") from None

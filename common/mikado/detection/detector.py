"""The detector: it hands each frame to the detector of its kind of image."""

from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.checking import SHIFT, TEXT, TRUTH, checked
from mikado.contract.result import METHODS, Detection, Step
from mikado.contract.wire.crops import Box
from mikado.detection.image_detector import ImageDetector
from mikado.display import counted
from mikado.errors import MikadoError

MAX_STEPS = 200
MAX_EFFORT = 256
_USUAL_IMAGES = 16
_BY_SITE = frozenset({"occupied", "brightness", "probability", "occupation"})


class Detector:
    """Finds which sites hold an atom. Building one does all the work that does not depend on the frame.

    With tracking, a detector remembers earlier frames: use one for each camera. It follows each kind of
    image that the calibration knows by itself.

    Args:
        method: "mikado", "refined", "prior", "posterior", "deconvolution" or "binning".
        steps: mikado's number of steps. By default 10, or fewer where more would change nothing.
        threshold: the final threshold, as a share of a site's brightness. By default chosen for you.
        exact: run mikado by the paper's exact recipe, which is far slower.
        effort: the number of rounds of 16 searches that "refined" makes.
        track: follow shift, brightness, offset and gain, and gather evidence for changes over frames.
            By default on for fitted calibrations only.
    """

    @checked(method=TEXT._replace(in_words=f"one of {', '.join(METHODS)}"), exact=TRUTH, track=TRUTH)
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
        steps, effort = (None if count is None else int(count) for count in (steps, effort))
        threshold = None if threshold is None else float(threshold)
        self._options = {
            "steps": steps,
            "threshold": threshold,
            "exact": exact or None,
            "effort": effort,
            "track": track,
        }
        self._kinds: list[ImageDetector | _PartialView] = []
        for plain in calibration.kinds_of_image:
            shown = plain.as_shown().with_strays()
            detector = ImageDetector(shown, method, steps, threshold, exact, effort, track)
            self._kinds.append(detector if shown is plain else _PartialView(detector, plain, shown))
        # The usual labels are looked up: working one out would take a tenth of a small frame's time.
        labels: list[int | str | None] = [] if calibration.images_differ else [None, *range(_USUAL_IMAGES)]
        for number, kind in enumerate(calibration.image_kinds):
            if kind is not None:
                labels += [number, *calibration.image_names[number : number + 1]]
        self._by_label = {label: self._kinds[calibration.kind_of_image(label)] for label in labels}

    def __repr__(self) -> str:
        sites = counted(len(self._calibration.sites), "site")
        options = "".join(f", {name}={value}" for name, value in self._options.items() if value is not None)
        return f"<Detector: {self._method}{options}, {sites}, calibration {self._calibration.identity}>"

    @property
    def calibration(self) -> Calibration:
        return self._calibration

    @property
    def method(self) -> str:
        return self._method

    def detect(self, frame: ArrayLike, image: int | str | None = None) -> Detection:
        """Detect the atoms in a frame of raw camera counts, of any real dtype. Raises `FrameError`.

        `image` is the frame's number or name within its shot. It is needed where the images differ.
        `mikado.detect_frames` takes a whole stack.
        """
        return self._for_image(image).detect(frame)

    @checked(shift=SHIFT)
    def trace(
        self, frame: ArrayLike, shift: ArrayLike = (0, 0), image: int | str | None = None
    ) -> list[Step]:
        """The steps of the fast solver on one frame, for display. It leaves tracking as it was."""
        return self._for_image(image).trace(frame, shift)

    def reset(self, image: int | str | None = None) -> None:
        """Forget what tracking has learnt, and any evidence of change: for all images, or for one's kind."""
        for kind in self._kinds if image is None else [self._for_image(image)]:
            kind.reset()

    def _for_image(self, image: int | str | None) -> "ImageDetector | _PartialView":
        try:
            return self._by_label[image]
        except (KeyError, TypeError):
            return self._kinds[self._calibration.kind_of_image(image)]


class _PartialView:
    """An image that shows only some of the sites, or at places of its own, or stray traps after them.

    Answers are for all the sites, and for no stray.
    """

    def __init__(self, detector: ImageDetector, plain: Calibration, shown: Calibration) -> None:
        self._detector, self._shown, self._count = detector, plain.shown_sites, len(plain.sites)
        self._displacement = (shown.sites[: len(self._shown)] - plain.sites[self._shown]).mean(0)
        self.reset, self.boxes_read = detector.reset, detector.boxes_read

    def detect(self, frame: ArrayLike) -> Detection:
        found = self._detector.detect(frame)
        answers = vars(found)  # filled in place, since a frozen class's own constructor is slow
        for name, values in answers.items():
            if name in _BY_SITE and values is not None:
                answers[name] = self._at_all_sites(values)
        answers["shift"] += self._displacement
        return found

    def trace(self, frame: ArrayLike, shift: ArrayLike) -> list[Step]:
        return [
            step._replace(
                brightness=self._at_all_sites(step.brightness), labels=self._at_all_sites(step.labels)
            )
            for step in self._detector.trace(frame, np.subtract(shift, self._displacement))
        ]

    def _at_all_sites(self, values: Array) -> Array:
        everywhere = np.zeros(self._count, values.dtype)
        everywhere[self._shown] = values[: len(self._shown)]
        return everywhere


def boxes_read(detector: Detector) -> list[Box]:
    """No pixel outside these changes an answer, in any image."""
    return list(dict.fromkeys(box for kind in detector._kinds for box in kind.boxes_read()))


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

"""What the report shows of the frames. It comes from a fit, or from a stored calibration and any frames."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.contract.result import POOR_FIT, Detection
from mikado.detection.detector import Detector
from mikado.errors import FrameError
from mikado.fitting.arguments import Frames
from mikado.fitting.one_kind import Fitted
from mikado.fitting.sample import checked, readable
from mikado.fitting.shot.images import Chosen, Shots
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

MOST_READINGS = 300_000  # in one histogram; a reading is one site in one frame
_MOST_FRAMES = 300
_MOST_POOR_FITS = 0.1  # share of the frames
_MARGIN = 3  # pixels shown beyond the atoms' light


class OneFrame(NamedTuple):
    place: int  # among the frames that the user gave
    light: Array  # image, in photoelectrons
    occupied: Array  # (n,) bool
    shift: Array  # (2,) pixels


class Content(NamedTuple):
    """The pictures are of one kind of image, and cover `window`. n counts the sites that this kind shows."""

    whole: Calibration  # of all the images of a shot
    pictured: Calibration  # of that kind alone
    numbers: Array | None  # (n,) that its sites have in `whole`, or None if they are all of them
    window: Window
    frames: int  # how many the mean and the correlation come from
    mean: Array  # image, in photoelectrons
    correlation: Array  # image: how diagonal neighbours of the residual vary together
    example: OneFrame
    scores: Array  # (frames, n) brightness, in atoms
    occupied: Array  # (frames, n) bool
    by_image: Mapping[int, Frames]  # some frames of each image, where a shot has several
    flags: tuple[str, ...] = ()  # a sentence on those that the frames raise, if they raise any
    mismatched: bool = False  # whether many of the frames are a poor fit


def content_of_fit(fitted: Fitted) -> Content:
    whole, sample, trial = fitted.calibration, fitted.sample, fitted.trial
    # The trial's is of the kind of image that was fitted first, and has a layout's strays as its last sites.
    pictured = trial.calibration if whole.images_differ or whole.layout else whole
    window = Window.around(pictured, _MARGIN)

    def in_window(image: Array) -> Array:
        top, left = window.origin - sample.origin
        return image[top : top + window.shape[0], left : left + window.shape[1]]

    with scratch():
        detector = Detector(pictured)
    occupied = np.array([detector.detect(fitted.frames.whole_frame(each)).occupied for each in trial.numbers])
    place = fitted.frames.times[trial.example.number]
    example = OneFrame(
        int(place if fitted.places is None else fitted.places[place]),
        _light(fitted.frames.whole_frame(trial.example.number)[window.slices], window),
        trial.example.occupied,
        trial.example.shift,
    )
    return Content(
        whole=whole,
        pictured=pictured,
        numbers=fitted.numbers,
        window=window,
        frames=len(fitted.frames.times),
        mean=_light(in_window(fitted.mean) * sample.unit, window),
        correlation=in_window(fitted.correlation),
        example=example,
        scores=trial.scores,
        occupied=occupied,
        by_image=fitted.by_image or {},
    )


def content_of_frames(
    calibration: Calibration, frames: Frames, images: Sequence[int | None] | None
) -> Content:
    """Detects the first frames of the main kind of image, and compares them with the model."""
    shots = Shots.of(frames, images, None, None)
    kind, places = _main_kind(calibration, shots)
    pictured = kind.as_shown()
    most = min(_MOST_FRAMES, MOST_READINGS // len(pictured.sites) + 1)
    with_strays = pictured.with_strays()
    with scratch():
        detector = Detector(with_strays)
    window = Window.around(with_strays, _MARGIN)
    residuals = _Residuals(with_strays, window)
    found: dict[int, Detection] = {}
    for place, frame in zip(
        places[:most].tolist(), checked(Chosen(shots.frames, places[:most])), strict=True
    ):
        if readable(frame):
            found[place] = detector.detect(frame)
            residuals.add(frame, found[place])
    if not found:
        raise FrameError("the frames hold NaN or infinity. Give raw camera counts.")

    own = slice(len(pictured.sites))  # the strays come after them
    by_atoms = sorted(found, key=lambda place: found[place].occupied.sum())
    full = by_atoms[len(found) * 3 // 4]
    (counts,) = Chosen(shots.frames, np.array([full]))
    light = _light(np.asarray(counts)[window.slices], window)
    known = [image for image in shots.images if image < len(calibration.images)]
    return Content(
        whole=calibration,
        pictured=pictured,
        numbers=kind.shown_sites,
        window=window,
        frames=len(found),
        mean=residuals.mean_light,
        correlation=residuals.correlation,
        example=OneFrame(full, light, found[full].occupied[own], found[full].shift),
        scores=np.array([each.brightness[own] for each in found.values()]) / pictured.site_brightness,
        occupied=np.array([each.occupied[own] for each in found.values()]),
        by_image={k: shots.some_of(k, most) for k in known if calibration.image_kinds[k] is not None},
        flags=_flags_in_words(list(found.values())),
        mismatched=sum(POOR_FIT in each.flags for each in found.values()) > _MOST_POOR_FITS * len(found),
    )


def _main_kind(calibration: Calibration, shots: Shots) -> tuple[Calibration, Array]:
    """The first kind of image among the frames, and the places of its frames."""
    if not calibration.images_differ:
        count = len(shots.labels) or sum(1 for _ in zip(shots.frames, range(_MOST_FRAMES), strict=False))
        return calibration.kinds_of_image[0], np.arange(count)
    kinds = {image: kind for image, kind in enumerate(calibration.image_kinds) if image in shots.images}
    first = min((kind for kind in kinds.values() if kind is not None), default=None)
    if first is None:
        raise FrameError(
            "the images of this calibration differ, and the frames do not say which of them they are. Give "
            "images=, an array of (shots, images, rows, columns), or `read_frames(..., images_per_shot=N)`."
        )
    alike = [image for image, kind in kinds.items() if kind == first]
    return calibration.kinds_of_image[first], np.flatnonzero(np.isin(shots.labels, alike))


def _light(counts: Array, window: Window) -> Array:
    """The photoelectrons above the background, from the window's counts."""
    return np.asarray((counts - window.offset) / window.gain - window.background)


def _flags_in_words(found: list[Detection]) -> tuple[str, ...]:
    flags = Counter(flag for each in found for flag in each.flags)
    listed = ", ".join(f"{flag} in {count}" for flag, count in flags.most_common())
    return (f"The {len(found)} frames shown raise flags: {listed}.",) if flags else ()


class _Residuals:
    """Running sums over the frames, of their light and of what the detected atoms leave unexplained."""

    def __init__(self, calibration: Calibration, window: Window) -> None:
        self._calibration, self._window, self._count = calibration, window, 0
        self._light, self._model, self._rest, self._products = np.zeros((4, *window.shape))

    def add(self, frame: Array, found: Detection) -> None:
        matrix = MeasurementMatrix.exact(self._calibration, self._window, found.shift)
        model = matrix.render(found.brightness * found.occupied)
        rest = self._window.photoelectrons(frame) - model
        rest -= rest[self._window.usable].mean()  # a drifting offset would correlate all the pixels
        self._count += 1
        self._light += _light(frame[self._window.slices], self._window)
        self._model += model
        self._rest += rest
        self._products += rest * _diagonal_neighbours(rest)

    @property
    def mean_light(self) -> Array:
        return np.asarray(self._light / self._count)

    @property
    def correlation(self) -> Array:
        """The covariance of each pixel with its diagonal neighbour, in units of their expected noise."""
        mean_rest, mean_model = self._rest / self._count, self._model.clip(0) / self._count
        covariance = self._products / self._count - mean_rest * _diagonal_neighbours(mean_rest)
        variance = self._window.floor + self._calibration.camera.excess_noise * mean_model
        weights = self._window.usable / np.sqrt(variance)
        return np.asarray(covariance * weights * _diagonal_neighbours(weights))


def _diagonal_neighbours(image: Array) -> Array:
    """At each pixel, the value one row down and one column to the right. Zero past the edge."""
    return np.pad(image[1:, 1:], ((0, 1), (0, 1)))

"""Signs that a frame is not what the calibration describes."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.detection.image.bands import Counts
from mikado.detection.image.canvas import Canvas
from mikado.detection.solver.operators import Operators
from mikado.kernels.compiled import in_place, inline

_PROBED_SITES = 256
QUIET = 0.1  # of the expected variance: a camera at half its gain still has a quarter
_PATCH = 5  # pixels a side. Read noise leaves one that quiet less than once in a hundred million.
_FEWEST_EVENTS = 50  # photons, or pixels with read noise, in a frame that cannot be blank by chance


class ScoreNoise(NamedTuple):
    """Variances of a typical site's brightness over its calibrated one."""

    empty: float
    shot: float  # added by an atom's photons
    spread: float  # added by the differences between atoms

    @property
    def filled(self) -> float:
        return self.empty + self.shot + self.spread

    @classmethod
    def of(cls, canvas: Canvas, operators: Operators) -> "ScoreNoise":
        excess, mean, freedom = canvas.planes.excess, operators.mean, operators.freedom
        empty = (operators.floor + excess * operators.neighbours_light) / (operators.diagonal * mean**2)
        shot = 4 / 3 * excess / mean  # Σ stamp³ / (Σ stamp²)² of a Gaussian
        return cls(float(np.median(empty)) / freedom, float(np.median(shot)) / freedom, operators.variance)


def misfit_limit(canvas: Canvas, operators: Operators) -> float:
    """The fitted limit. A typed calibration's allows for a rough model of the PSF and the noise."""
    calibration, planes = canvas.calibration, canvas.planes
    if calibration.fit:
        return calibration.fit.misfit_limit
    peak = calibration.signal.brightness * float(canvas.central_stamp.max())
    roughness = (0.06 * peak) ** 2 / (planes.typical + planes.excess * operators.neighbours_light)
    return float(2 + roughness + 15 / np.sqrt(canvas.pixel_count))


class QuietProbe(NamedTuple):
    """Finds far less noise than a fitted calibration knows: in the whole frame, or in a patch at a site."""

    corners: Array  # (patches, 2) in the window
    variances: Array  # of the read noise there, in counts²
    least_misfit: float
    ceiling: float

    @classmethod
    def of(cls, canvas: Canvas) -> "QuietProbe":
        window, sensor = canvas.window, canvas.calibration.camera
        # Under one count of noise, or where it is clipped, equal readings are no surprise.
        noise = window.gain * window.read_noise * window.usable
        lowest = -np.inf if sensor.minimum is None else sensor.minimum
        noise = ndimage.minimum_filter(noise * (window.offset - 2 * noise > lowest), _PATCH, mode="constant")
        sites = canvas.calibration.sites[:: len(canvas.calibration.sites) // (4 * _PROBED_SITES) + 1]
        centres = (np.rint(sites).astype(int) - window.origin).clip(0, np.subtract(window.shape, 1))
        noise, fitted = noise[tuple(centres.T)], canvas.calibration.fit is not None
        probed = (noise >= 1) & fitted
        photons = max(float(np.median(window.background)), 0)
        events = canvas.pixel_count * (1 if probed.any() else min(photons, 1))
        return cls(
            np.ascontiguousarray(centres[probed] - _PATCH // 2, np.int64),
            noise[probed].astype(float) ** 2,
            QUIET if fitted and events >= _FEWEST_EVENTS else 0.0,
            float(sensor.saturation or np.iinfo(np.uint16).max),
        )


@inline
def least_noise(probe: QuietProbe, counts: Counts, misfit: float) -> float:
    """The variance over the expected one where that is under QUIET, and else 1."""
    whole, real, corner, _ = counts
    least = _quietest(probe, whole, corner) if len(whole) else _quietest(probe, real, corner)
    return min(least, misfit) if misfit < probe.least_misfit else least


@in_place
def _quietest(probe: QuietProbe, frame: Array, corner: int) -> float:
    least, pitch, counts = 1.0, frame.shape[1], frame.flat
    for patch in range(len(probe.corners)):
        at = corner + probe.corners[patch, 0] * pitch + probe.corners[patch, 1]
        first, expected = float(counts[at]), (_PATCH**2 - 1) * probe.variances[patch]
        total, squares, scatter = 0.0, 0.0, 0.0
        for row in range(_PATCH):
            for column in range(_PATCH):
                step = float(counts[at + row * pitch + column]) - first
                total, squares = total + step, squares + step * step
            scatter = squares - total * total / (_PATCH * (row + 1))
            if scatter >= QUIET * expected:
                break
        if scatter < QUIET * expected and first < probe.ceiling:
            least = min(least, max(scatter, 0.0) / expected)
    return least


class MirrorProbe:
    """Looks for atoms where a flip would put the array. If that is off the window, the frame looks empty."""

    def __init__(self, canvas: Canvas) -> None:
        calibration = canvas.calibration
        shape = np.array(calibration.camera.shape)
        sites = np.rint(calibration.sites[:: len(calibration.sites) // _PROBED_SITES + 1]).astype(int)
        images = [np.where(flip, shape - 1 - sites, sites) for flip in ([1, 0], [0, 1], [1, 1])]
        if shape[0] == shape[1]:
            images += [image[:, ::-1] for image in (sites, *images)]
        first, last = canvas.window.origin, canvas.window.origin + canvas.window.shape
        aside = round(1.5 * calibration.psf.hwhm) + 1
        self._probes = []
        self.parts: list[tuple[slice, ...]] = []
        """The parts of the frame that hold the probed pixels."""
        for image in images:
            unseen = image[((image < first) | (image >= last)).any(1)]
            if 2 * len(unseen) > len(sites):
                places = unseen + aside * np.array([[0, 0], [1, 1], [-1, -1]])[:, None]
                self._probes.append(probe := tuple(np.moveaxis(places.clip(0, shape - 1), 2, 0)))
                self.parts.append(tuple(slice(along.min(), along.max() + 1) for along in probe))
        gain = calibration.camera.gain
        self._least = 0.1 * gain * calibration.signal.brightness * float(canvas.central_stamp.max())
        self._noise = gain * np.sqrt(1.5 * canvas.planes.typical)

    def sees_atoms(self, frame: Array) -> bool:
        for probe in self._probes:
            on, before, after = frame[probe].astype(float)
            # A cap, and the brightest left out, so that a hot pixel or a cosmic ray is not enough.
            contrast = np.sort((on - (before + after) / 2).clip(-10 * self._least, 10 * self._least))[
                : max(1, len(on) - 1)
            ]
            if contrast.mean() > self._least + 5 * self._noise / np.sqrt(len(contrast)):
                return True
        return False

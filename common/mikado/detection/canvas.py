"""The frame in photoelectrons, on a canvas wide enough that no stamp needs a bounds check."""

import math

import numpy as np
from scipy import ndimage, sparse

from mikado.arrays import Array
from mikado.cache import cached
from mikado.calibration import Calibration
from mikado.detection import pixels
from mikado.errors import CalibrationError, FrameError
from mikado.model import camera, stamp_table
from mikado.model.lanes import WIDTH, aligned_zeros
from mikado.model.matrix import MeasurementMatrix, tabulate
from mikado.model.window import Window

Phases = tuple[int, int]  # a shift in whole sub-pixel phases

BORDER = 12  # pixels kept free around the stamps, for filters that read beyond them
DIRECT_DTYPES = np.dtype(np.uint16), np.dtype(np.float32)  # read in place; others are copied first
_LARGEST_COUNT = 1e12
_ALWAYS_CHECKED_PIXELS = 512 * 512


class Canvas:
    """Holds one frame at a time, and applies M and Mᵀ to it at any shift up to `travel` pixels."""

    def __init__(self, calibration: Calibration, travel: int) -> None:
        self.calibration, self.travel = calibration, travel
        self.window = window = Window.around(calibration, travel)
        if not window.usable.any():
            raise CalibrationError("every pixel near the sites is masked. Calibrate again.")
        variants, site_variant, reach = calibration.optics
        values = cached(calibration, "stamps", lambda: {"values": tabulate(calibration)})["values"]
        self.phases = math.isqrt(len(values) // len(variants))
        positions = calibration.sites - window.origin
        self.matrix = matrix = MeasurementMatrix(
            values, self.phases, site_variant, positions, window.shape, travel + BORDER
        )
        self.table, self.shape, self.inside = matrix.table, matrix.canvas_shape, matrix.inside
        self.origin, start = window.origin + matrix.origin, -matrix.origin
        self.concentration = float(np.square(values[::7]).sum((1, 2)).mean())  # Σ stamp²
        self.central_stamp = matrix.central_stamp
        self.atom_offset = calibration.signal.brightness * self.concentration
        """The photoelectrons a pixel that would look like an atom at every site."""
        self.sharpness = 1.5 * _sharpness(values[:: 1 if len(variants) == 1 else 7])
        """No atom's pixel is this many times the median of its neighbours."""

        excess, typical = calibration.camera.excess_noise, float(np.median(window.floor))
        level = 0.5 * excess * calibration.signal.brightness * self.concentration
        # One block is large enough for huge pages, which saves address look-ups in every row of a stamp.
        pedestal, weight, light, model, work = aligned_zeros(5, *self.shape)
        pedestal[self.inside] = window.offset + window.gain * window.background
        weight[self.inside] = window.usable * (typical + level) / (window.floor + level)
        runs, near = _runs(
            self.shape, np.rint(calibration.sites).astype(int) - self.origin, reach + travel + 1
        )
        weight *= near
        self.pixel_count = int(np.count_nonzero(weight))
        flat = pedestal.ravel(), weight.ravel(), light.ravel(), model.ravel(), work.ravel()
        self.planes = pixels.Planes(runs, *flat, self.shape[1], typical, level, excess)
        self._corner = int(start[0] * self.shape[1] + start[1])
        self._box = (
            window.slices[0].start,
            window.slices[0].stop,
            window.slices[1].start,
            window.slices[1].stop,
        )
        self._copy = np.zeros(window.shape, np.float32)
        self.counts, self.counts_origin, self.fingerprint = self._copy, (0, 0), 0.0
        """The last frame's raw counts, where the window begins in them, and their checksum."""
        self._minimum = -np.inf, 0.0
        if (sensor := calibration.camera).minimum is not None:
            # Only dark pixels clip from below, so one mean serves for all.
            dark, noise = (
                sensor.offset + sensor.gain * np.median(window.background),
                sensor.gain * typical**0.5,
            )
            self._minimum = sensor.minimum, -float(camera.mean_above(-sensor.minimum, -dark, noise))

    def load(self, frame: Array, offset: float = 0.0, gain: float = 1.0) -> Array | None:
        """Take a frame of counts, and return any saturated places.

        `gain` is relative to the calibrated one, and `offset` photoelectrons are taken off each pixel.
        """
        sensor = self.calibration.camera
        if frame.shape != sensor.shape:
            raise FrameError(
                f"the frame has shape {list(frame.shape)}, but the calibration is for {list(sensor.shape)}. "
                "Use the camera settings of the calibration, or calibrate again."
            )
        part, kind = frame[self.window.slices], frame.dtype.kind
        saturation = np.inf if sensor.saturation is None else sensor.saturation
        if kind == "f":
            _require_finite(frame if frame.size <= max(_ALWAYS_CHECKED_PIXELS, 2 * part.size) else part)
        elif kind in "ui":
            saturation = min(saturation, 2.0 ** (8 * frame.itemsize - (kind == "i")) - 1)
        else:
            raise FrameError(f"the frame has dtype {frame.dtype}. Give integer or float camera counts.")
        counts, box = frame, self._box
        if not (frame.dtype in DIRECT_DTYPES and frame.flags.c_contiguous and frame.flags.aligned):
            np.copyto(self._copy, part, "unsafe")
            counts, box = self._copy, (0, part.shape[0], 0, part.shape[1])
        counts = counts.view()
        counts.flags.writeable = False  # one compiled kernel serves both kinds
        limits = *self._minimum, float(saturation)
        self.counts, self.counts_origin = counts, (box[0], box[2])
        clipped, self.fingerprint = pixels.convert(
            self.planes, counts, box, self._corner, gain * sensor.gain, offset, limits
        )
        if not clipped:
            return None
        rows, columns = np.nonzero(part >= np.float32(saturation))
        return np.asarray((rows + self.inside[0].start) * self.shape[1] + columns + self.inside[1].start)

    def spread_out(self, image: Array) -> Array:
        """An image of the window as a flat canvas."""
        canvas = np.zeros(self.shape, np.float32)
        canvas[self.inside] = image
        return canvas.ravel()

    def in_phases(self, down: float, right: float) -> Phases:
        return round(down * self.phases), round(right * self.phases)

    def project(self, shift: Phases, image: Array, out: Array) -> None:
        stamp_table.project(self.table, *shift, image, out)

    def render(self, shift: Phases, brightness: Array) -> None:
        """Make `planes.model` the image of these atoms."""
        pixels.clear(self.planes.runs, self.planes.model)
        stamp_table.render(self.table, *shift, brightness, self.planes.model)

    def remove_spikes(self) -> Array:
        return pixels.remove_spikes(self.planes, self.sharpness)

    def modelled(self, places: Array) -> Array:
        """What `planes.light` would hold at these flat indices if the model were the frame."""
        return np.asarray(self.planes.weight[places] * self.planes.model[places])

    def expected_above(self, places: Array, least: Array) -> Array:
        """As `modelled`, given that the noisy value is at least `least`."""
        planes, mean = self.planes, self.modelled(places)
        deviation = np.sqrt(planes.weight[places] * (planes.typical + planes.excess * mean.clip(0))) + 1e-9
        return camera.mean_above(least, mean, deviation)

    def gram(self, tolerance: float) -> sparse.csr_array:
        """G = MᵀWM at zero shift, between sites whose stamps overlap by more than `tolerance`."""
        return self.matrix.gram(self.planes.weight.reshape(self.shape)[self.inside], tolerance)

    def photoelectrons(self) -> tuple[Array, Array]:
        """The window's light without the weights, and which of its pixels were looked at."""
        light, weight = (
            image.reshape(self.shape)[self.inside] for image in (self.planes.light, self.planes.weight)
        )
        model = self.planes.model.reshape(self.shape)[self.inside].astype(float)
        return np.divide(light, weight, out=model, where=weight > 0), weight > 0


def _require_finite(counts: Array) -> None:
    if not -_LARGEST_COUNT < float(counts.min()) <= float(counts.max()) < _LARGEST_COUNT:
        raise FrameError(
            f"the frame holds NaN, infinity or counts beyond {_LARGEST_COUNT:g}. Send raw camera counts."
        )


def _runs(shape: tuple[int, int], centres: Array, reach: int) -> tuple[Array, Array]:
    """The stretches of whole vectors that come within `reach` of a site, and the same as a mask."""
    near = np.zeros(shape, bool)
    near[tuple(centres.T)] = True
    vectors = ndimage.maximum_filter(near, 2 * reach + 1).reshape(shape[0], -1, WIDTH).any(2)
    edges = np.flatnonzero(np.diff(vectors.ravel(), prepend=False, append=False))
    return (edges * WIDTH).reshape(-1, 2), vectors.repeat(WIDTH, 1)


def _sharpness(values: Array) -> float:
    """The largest ratio of a stamp's brightest pixel to the median of its neighbours, over the phases."""
    padded = np.pad(values, [(0, 0), (1, 1), (1, 1)])
    rows, columns = np.unravel_index(padded.reshape(len(values), -1).argmax(1), padded.shape[1:])
    around = [padded[np.arange(len(values)), rows + i, columns + j] for i in (-1, 0, 1) for j in (-1, 0, 1)]
    ranked = np.sort(around, 0)
    return float((ranked[-1] / ranked[-5].clip(1e-6)).max())

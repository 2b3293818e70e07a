"""The frame in photoelectrons, on a canvas: an array with a margin, so that no stamp needs a bounds check."""

import math
from functools import partial

import numpy as np
from scipy import ndimage, sparse

from mikado.arrays import Array
from mikado.cache import cached
from mikado.calibration import Calibration
from mikado.detection.image import bands, pixels
from mikado.detection.image.restoring import Restorer
from mikado.errors import CalibrationError, FrameError
from mikado.kernels import cores
from mikado.kernels.compiled import either
from mikado.kernels.lanes import WIDTH, aligned_zeros
from mikado.kernels.pinned import Pinned
from mikado.model import camera
from mikado.model.matrix import MeasurementMatrix, tabulate
from mikado.model.window import Window

Phases = tuple[int, int]  # a shift, in steps of the table's sub-pixel positions

BORDER = 12  # pixels kept free around the stamps, for filters that read beyond them
DIRECT_DTYPES = np.dtype(np.uint16), np.dtype(np.float32)  # read in place; others are copied first
_LARGEST_COUNT = 1e12
_STRIDED_COST = 4  # checking a part of a frame takes this many times as long for each pixel
_PIXELS_A_THREAD = 200_000  # fewer pixels take less time than waking a thread does
_NO_SUMS = np.zeros(0, np.float32)


def _read_only(array: Array) -> Array:
    """A read-only view, so that one compiled kernel serves writable and read-only frames alike."""
    view = array.view()
    view.setflags(False)  # type: ignore[call-arg]  # a keyword takes twice as long
    return view


_NO_WHOLE, _NO_REAL = (_read_only(np.zeros((0, 0), dtype)) for dtype in DIRECT_DTYPES)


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
        # Align the window with the SIMD vectors, which saves one vector in many rows.
        margin = travel + BORDER
        margin += (int(np.rint(positions[:, 1].min())) - reach - margin - 1) % WIDTH
        self.matrix = matrix = MeasurementMatrix(
            values, self.phases, site_variant, positions, window.shape, margin
        )
        self.table, self.shape, self.inside = matrix.table, matrix.canvas_shape, matrix.inside
        self.origin, start = window.origin + matrix.origin, -matrix.origin
        self.concentration = float(np.square(values[::7]).sum((1, 2)).mean())  # Σ stamp²
        self.central_stamp = matrix.central_stamp
        self.atom_offset = calibration.signal.brightness * self.concentration
        """The uniform offset, in photoelectrons per pixel, that would look like an atom at every site."""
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
        self.planes = pixels.Planes(runs, *flat, self.shape[1], typical, level, excess, np.zeros(1))
        sensor, minimum = calibration.camera, (-np.inf, 0.0)
        if sensor.minimum is not None:
            # Only dark pixels clip from below, so one mean serves for all.
            dark, noise = (
                sensor.offset + sensor.gain * np.median(window.background),
                sensor.gain * typical**0.5,
            )
            minimum = float(sensor.minimum), -float(camera.mean_above(-sensor.minimum, -dark, noise))
        self._restorer = calibration.charge and Restorer(calibration.charge, window, minimum)
        if self._restorer:
            minimum = -np.inf, 0.0  # restored counts can lie below it
        self._unseen = weight[self.inside] == 0
        self._copy = np.zeros((window.shape[0], max(window.shape[1], WIDTH)), np.float32)
        reader = pixels.Reader(int(start[0]), int(start[1]), *self._copy.shape, float(sensor.gain), *minimum)
        self._frame_shape = sensor.shape
        self._direct = DIRECT_DTYPES if window.shape[1] >= WIDTH and not self._restorer else ()
        self._corner = int(window.origin @ (sensor.shape[1], 1))
        self._saturation = np.inf if sensor.saturation is None else float(sensor.saturation)
        self._usual = DIRECT_DTYPES[0] if self._direct else None
        self._usual_ceiling = min(self._saturation, float(np.iinfo(DIRECT_DTYPES[0]).max))
        self.counts: bands.Counts = _NO_WHOLE, _read_only(self._copy), 0, np.inf
        """The last frame that was accepted."""

        # G is computed at zero shift. It holds at other shifts too, unless the weights are uneven or the PSF
        # is narrow.
        even = np.ptp(weight[weight > 0]) < 0.05 and window.usable.all()
        self.shift_changes_g = not (even and min(psf.hwhm for psf in variants) > 1)
        self.site_light = calibration.site_brightness.astype(np.float32)
        """(n,) μ: the photoelectrons of an atom at each site. Tracking changes it in place."""
        layout = bands.Bands.of(self.planes, reader, self.table, self.site_light, self.shift_changes_g)
        self.bands, self._band_count = Pinned(layout), len(layout.totals)
        self.stretches = layout.stretches(min(cores.available(), self.pixel_count // _PIXELS_A_THREAD))
        """The bands of each thread."""

    def accept(self, frame: Array) -> None:
        """Check a frame of counts, and keep it for the stage LOAD."""
        if frame.shape != self._frame_shape:
            if frame.shape[-2:] == self._frame_shape:
                raise FrameError(
                    f"the frame has shape {list(frame.shape)}, which is a stack of frames. Give one, or "
                    "detect them all with `mikado.detect_frames`."
                )
            raise FrameError(
                f"the frame has shape {list(frame.shape)}, but the calibration is for "
                f"{list(self._frame_shape)}. Use the camera settings of the calibration, or calibrate again."
            )
        dtype = frame.dtype
        if dtype is self._usual and frame.flags.carray:  # a camera's own frames, with the fewest steps
            self.counts = _read_only(frame), _NO_REAL, self._corner, self._usual_ceiling
            return
        if dtype.kind not in "uif":
            raise FrameError(f"the frame has dtype {dtype}. Give integer or float camera counts.")
        ceiling, part = self._ceiling(dtype), frame[self.window.slices]
        finite = dtype.kind != "f" or _is_finite(frame if frame.size <= _STRIDED_COST * part.size else part)
        if finite and dtype in self._direct and (flags := frame.flags).c_contiguous and flags.aligned:
            if dtype.kind == "f":
                self.counts = _NO_WHOLE, _read_only(frame), self._corner, ceiling
            else:
                self.counts = _read_only(frame), _NO_REAL, self._corner, ceiling
            return
        copy = self._copy[:, : self.window.shape[1]]
        np.copyto(copy, part if finite else self._without_unseen_faults(part), "unsafe")
        if self._restorer:
            # Only the camera's own readings tell whether a pixel is saturated.
            saturated = copy.max() >= ceiling and ((copy >= ceiling) & ~self._unseen).any()
            ceiling = -np.inf if saturated else np.inf
            self._restorer.restore(self._copy)
        self.counts = _NO_WHOLE, _read_only(self._copy), 0, ceiling

    def _ceiling(self, dtype: np.dtype[np.generic]) -> float:
        """The counts at which a pixel is saturated."""
        if dtype.kind == "f":
            return self._saturation
        return float(min(self._saturation, 2.0 ** (8 * dtype.itemsize - (dtype.kind == "i")) - 1))

    def _without_unseen_faults(self, part: Array) -> Array:
        """The window's counts, with NaN or infinity replaced by the offset. Raises if one is near a site."""
        faulty = ~(np.abs(part, dtype=float) < _LARGEST_COUNT)
        if (faulty & ~self._unseen).any():
            raise FrameError(
                f"the frame holds NaN, infinity or counts beyond {_LARGEST_COUNT:g}. Send raw camera counts."
            )
        return np.where(faulty, self.window.offset, part)

    def scan(
        self, stages: int, shift: Phases = (0, 0), *, gain: float = 1.0, offset: float = 0.0,
        scale: float = 1.0, image: Array = _NO_SUMS, sums: Array = _NO_SUMS, lit: Array = _NO_SUMS,
    ) -> bands.Summary:  # fmt: skip
        """Run stages of `bands` over the whole canvas. The summary holds every stage's latest outcome."""
        given = self.counts, gain, offset, *shift, scale, image, sums, lit
        if len(self.stretches) == 1:
            return bands.scan(self.bands, stages, *given, 0, self._band_count)
        cores.share([partial(bands.scan, self.bands, stages, *given, *each) for each in self.stretches])
        slopes = stages & (bands.SLOPES | bands.SAMPLED)
        for seam, _ in self.stretches[1:]:
            summary = bands.scan(self.bands, slopes, *given, seam - 1, seam + 1)
        return summary

    def load(self, frame: Array, offset: float = 0.0, gain: float = 1.0) -> None:
        """`gain` is relative to the calibrated one, and `offset` photoelectrons are taken off each pixel."""
        self.accept(frame)
        self.scan(bands.LOAD, gain=gain, offset=offset)

    def saturated(self, frame: Array) -> Array:
        """Flat indices of the accepted frame's saturated pixels."""
        rows, columns = np.nonzero(frame[self.window.slices] >= np.float32(self._ceiling(frame.dtype)))
        return np.asarray((rows + self.inside[0].start) * self.shape[1] + columns + self.inside[1].start)

    def spread_out(self, image: Array) -> Array:
        """An image of the window as a flat canvas."""
        canvas = np.zeros(self.shape, np.float32)
        canvas[self.inside] = image
        return canvas.ravel()

    def in_phases(self, down: float, right: float) -> Phases:
        return in_phases(down, right, self.phases)

    def project(self, shift: Phases, image: Array, out: Array) -> None:
        self.scan(bands.PROJECT, shift, image=image, sums=out)

    def render(self, shift: Phases, brightness: Array) -> None:
        """Make `planes.model` the image of these atoms."""
        self.scan(bands.RENDER, shift, lit=brightness)

    def remove_spikes(self) -> tuple[Array, Array]:
        """Replace the spikes that the last MEASURE found. Returns their flat indices and former light."""
        return pixels.remove_spikes(self.planes, self.bands.value.runs_with_spikes(), self.sharpness)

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


@either
def in_phases(down: float, right: float, phases: int) -> Phases:
    return round(down * phases), round(right * phases)


def _is_finite(counts: Array) -> bool:
    if counts.dtype == DIRECT_DTYPES[1] and counts.flags.c_contiguous and counts.flags.aligned:
        return pixels.are_within(_read_only(counts), _LARGEST_COUNT)
    return -_LARGEST_COUNT < float(counts.min()) <= float(counts.max()) < _LARGEST_COUNT


def _runs(shape: tuple[int, int], centres: Array, reach: int) -> tuple[Array, Array]:
    """The runs of whole SIMD vectors that come within `reach` of a site, and the same as a mask."""
    near = np.zeros(shape, bool)
    near[tuple(centres.T)] = True
    vectors = ndimage.maximum_filter(near, 2 * reach + 1).reshape(shape[0], -1, WIDTH).any(2)
    near = vectors.repeat(WIDTH, 1)
    return pixels.runs_of(near), near


def _sharpness(values: Array) -> float:
    """The largest ratio of a stamp's brightest pixel to the median of its neighbours, over the phases."""
    padded = np.pad(values, [(0, 0), (1, 1), (1, 1)])
    rows, columns = np.unravel_index(padded.reshape(len(values), -1).argmax(1), padded.shape[1:])
    around = [padded[np.arange(len(values)), rows + i, columns + j] for i in (-1, 0, 1) for j in (-1, 0, 1)]
    ranked = np.sort(around, 0)
    return float((ranked[-1] / ranked[-5].clip(1e-6)).max())

"""A bounded sample of the frames, so that memory and time do not grow with their number."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.errors import CalibrationError, FrameError
from mikado.fitting import settings
from mikado.fitting.smoothing import robust_deviation
from mikado.fitting.start.survey import mixed_difference, some_frames
from mikado.limits import MAX_PIXELS
from mikado.model import camera

MAX_SAMPLE_FRAMES = 1000
MAX_SAMPLE_PIXELS = 24_000_000
BIN = 4
ENOUGH_FRAMES = 300  # if fewer fit in memory, the frames are cropped to the atoms, and then cut into tiles
_MARGIN = 48  # pixels kept around the light, in frames too large to keep whole

Box = tuple[slice, slice]


@dataclass(frozen=True)
class Sample:
    images: Array  # (frames, rows, columns) float32, in `unit` counts
    times: Array  # (frames,) each image's number among all frames
    total: int
    frame_shape: tuple[int, int]
    box: Box  # the part of the frame that the images show
    unit: float  # a power of two near the noise, so that squares fit float32 whatever the frames' scale
    saturation: float  # in `unit` counts; infinite if unknown
    minimum: float | None  # counts at which the camera clipped from below
    step: float  # the least difference between two readings, in `unit` counts
    left_out: tuple[int, ...]  # the numbers of blank and damaged frames

    @property
    def origin(self) -> Array:
        return np.array([self.box[0].start, self.box[1].start])

    @property
    def too_few(self) -> bool:
        """Whether the frames are so large that too few of them fit in the sample."""
        return len(self.images) < min(self.total - len(self.left_out), ENOUGH_FRAMES) and (
            room_for(self.images[0].size) < ENOUGH_FRAMES
        )

    @cached_property
    def usable(self) -> Array:
        """False at pixels that never change, as when they are stuck or software has blanked them."""
        constant = np.ptp(self.images, axis=0) == 0
        if len(self.images) < settings.MANY_FRAMES or constant.all():
            return np.ones(constant.shape, bool)
        # A photon counter's dark pixels never change either, but are usable. They read the lowest value.
        readings = some_frames(self.images, 0, settings.MANY_FRAMES)[:, ~constant]
        darkest = np.median(readings.min(0))
        counts_photons = np.mean(readings == darkest) > settings.COUNTER_AT_REST
        return np.asarray(~constant | (counts_photons & (self.images[0] == darkest)))

    def whole_frame(self, number: int) -> Array:
        """One image in counts, in a frame that is dark elsewhere."""
        frame = np.zeros(self.frame_shape, np.float32)
        frame[self.box] = self.images[number] * np.float32(self.unit)
        return frame


def checked(frames: Iterable[ArrayLike], what: str = "frame") -> Iterator[Array]:
    shape = None
    for number, given in enumerate(frames):
        frame = np.asarray(given)
        if frame.ndim != 2 or frame.dtype.kind not in "iuf" or min(frame.shape) < 5:
            raise FrameError(
                f"{what} {number} has shape {list(frame.shape)} and type {frame.dtype}. "
                "Give a stack of grey images of at least 5 x 5 real numbers."
            )
        if frame.size > MAX_PIXELS:
            raise FrameError(f"{what} {number} has over {MAX_PIXELS:,} pixels. Crop or bin the frames.")
        if frame.shape != (shape := shape or frame.shape):
            raise FrameError(
                f"{what} {number} has shape {list(frame.shape)}, and those before it {list(shape)}. "
                "Give frames of one camera setting."
            )
        yield frame


def first_frame(frames: Iterable[ArrayLike], what: str = "frame") -> Array:
    if isinstance(frames, Iterator):
        raise FrameError(f"the {what}s are read more than once. Give an array, a list or `read_frames(...)`.")
    for frame in checked(frames, what):
        return frame
    raise CalibrationError(f"too few {what}s: there are none. Give about 100.")


def readable(frame: Array) -> bool:
    return frame.dtype.kind != "f" or bool((np.abs(frame) < np.float32(1e30)).all())


def room_for(size: float) -> int:
    """The memory budget over `size`: frames that fit at so many pixels each, or pixels at so many frames."""
    return int(MAX_SAMPLE_PIXELS // size)


def take_sample(frames: Iterable[ArrayLike], box: Box, what: str = "frame", shrink: bool = True) -> Sample:
    """All the frames if they fit in memory, or else a seeded random choice.

    With `shrink`, large frames are first cropped to where the atoms are.
    """
    first = first_frame(frames, what)
    room = int(np.clip(room_for(first[box].size), 2, MAX_SAMPLE_FRAMES))
    # Random, since a regular stride could fall in step with the images of a shot.
    rng, kept, activity = np.random.default_rng(0), list[tuple[int, Array]](), Activity()
    unreadable = []
    for number, frame in enumerate(checked(frames, what)):
        part = frame[box]
        if not readable(part):
            unreadable.append(number)
            continue
        if shrink and room < ENOUGH_FRAMES:
            activity.add(part)
        if len(kept) < room:
            kept.append((number, part.astype(np.float32)))
        elif (place := rng.integers(number + 1)) < room:
            kept[place] = number, part.astype(np.float32)
    if len(unreadable) > settings.DAMAGED_SHARE * number:
        raise FrameError(
            f"{len(unreadable)} of the {what}s hold NaN or infinity, such as {what} {unreadable[0]}. "
            "Leave them out, or crop them with --roi."
        )
    if number >= room and (lit := activity.box(box)):
        del kept
        return take_sample(frames, lit, what, shrink=False)
    kept.sort(key=lambda each: each[0])
    times, images = np.array([each[0] for each in kept]), np.array([each[1] for each in kept])
    del kept
    if (damaged := _damaged(images)).any():
        times, images, unreadable = times[~damaged], images[~damaged], unreadable + times[damaged].tolist()
    step = float(
        np.diff(np.unique(images.ravel()[:: 1 + images.size // 300_000])).min(initial=np.finfo("f4").max)
    )
    minimum = unclip(images, step)
    scale = float(np.abs(np.diff(images[:: 1 + len(images) // 20])).mean(dtype=float))
    unit = float(2 ** np.round(np.log2(scale))) if scale > 0 else 1.0
    saturation = _saturation(images, first.dtype) / unit
    images /= unit
    shape = first.shape[0], first.shape[1]
    return Sample(
        images,
        times,
        number + 1,
        shape,
        box,
        unit,
        saturation,
        minimum,
        step / unit,
        tuple(sorted(unreadable)),
    )


def _damaged(images: Array) -> Array:
    """(frames,) which are blank, in whole or in part, or lie at another level than the rest."""
    if len(images) < 3:
        return np.zeros(len(images), bool)
    noise = np.array([np.abs(mixed_difference(image)).mean(dtype=float) for image in images])
    flat = np.array([np.mean(np.ptp(image, axis=1) == 0) for image in images])
    level = np.quantile(
        images.reshape(len(images), -1)[:, :: 1 + images[0].size // 5000], settings.UNLIT_PIXELS, 1
    )
    usual = np.median(noise)
    strays = np.abs(level - np.median(level)) > settings.DAMAGED_LEVEL * max(robust_deviation(level), usual)
    # A photon counter's dark rows are flat by nature.
    of_rows, of_frames = settings.FLAT_ROWS
    partly = (flat > of_rows + 2 / images.shape[1]) & (np.quantile(flat, of_frames) == 0)
    strays &= strays.mean() < settings.DAMAGED_SHARE
    return np.asarray((noise < settings.BLANK_NOISE * usual) | partly | strays)


def unclip(images: Array, step: float) -> float | None:
    """If the read noise is clipped from below, replace the clipped readings by their expected value.

    Returns the level in counts at which the camera clips, or None.
    """
    changing = np.ptp(images, axis=0) > 0  # pixels that were blanked are not clipped
    some = some_frames(images, 300_000)[:, changing] if changing.any() else images[:1]
    lowest, middle, upper = map(float, (some.min(), *np.quantile(some, [0.5, 0.8413])))
    share = np.mean(some == lowest)
    # Where most pixels read the lowest value, or the noise is under a few steps, the camera counts photons.
    fewest, most = settings.CLIPPED_FROM_BELOW
    has_read_noise = upper - middle >= settings.STEPS_OF_NOISE * step
    piled_up = share >= settings.PILED_UP * np.mean(some == lowest + step)
    if not (fewest < share < most and has_read_noise and piled_up):
        return None
    deviation = min(upper - middle, (lowest - middle) / special.ndtri(share))
    images[(images == lowest) & (changing | (not changing.any()))] = -camera.mean_above(
        -lowest, -middle, deviation
    )
    return lowest


def _saturation(images: Array, dtype: np.dtype[np.generic]) -> float:
    """The level at which values pile up, or else the largest that an integer type holds."""
    top, bottom = float(images.max()), float(images.min())
    at_top = images == top
    below = (
        images >= top - max(settings.NEAR_THE_TOP * (top - bottom), dtype.kind != "f")
    ).sum() - at_top.sum()
    if top > bottom and at_top.sum() > 2 * below + 4 and (at_top.any(0) & ~at_top.all(0)).any():
        return top
    return float(np.iinfo(dtype.name).max) if dtype.kind != "f" and dtype.itemsize <= 2 else np.inf


class Activity:
    """Finds where the light fluctuates, from the covariance of the two checkerboard halves of each bin."""

    def __init__(self) -> None:
        self.count = 0

    def add(self, part: Array) -> None:
        part = part[: len(part) // BIN * BIN, : part.shape[1] // BIN * BIN]
        halves = np.zeros((2, len(part) // BIN, part.shape[1] // BIN))
        for row, column in np.ndindex(BIN, BIN):
            halves[(row + column) % 2] += part[row::BIN, column::BIN]
        halves -= np.median(halves[:, ::3, ::3])
        if not self.count:
            self.mean = np.zeros_like(halves)
            self.products, self.largest = np.zeros((2, *halves.shape[1:]))
        self.count += 1
        halves -= self.mean
        self.mean += halves / self.count
        product = halves[0] * halves[1] * (1 - 1 / self.count)
        self.products += product
        np.maximum(self.largest, product, out=self.largest)

    def lit(self) -> Array:
        """Whether the light fluctuates, for each bin of pixels."""
        # Leaving out each bin's largest term removes cosmic rays.
        shared = ndimage.uniform_filter(self.products - self.largest, 2)
        return np.asarray(shared > np.median(shared) + settings.SURELY_LIT * robust_deviation(shared))

    def box(self, within: Box) -> Box | None:
        if not self.count or not len(lit := np.argwhere(self.lit()) * BIN):
            return None
        margin = _MARGIN + np.ptp(lit, axis=0) // 8
        rows, columns = (
            slice(int(max(part.start, part.start + low)), int(min(part.stop, part.start + high)))
            for part, low, high in zip(within, lit.min(0) - margin, lit.max(0) + margin, strict=True)
        )
        return None if (rows, columns) == within else (rows, columns)

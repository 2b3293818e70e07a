"""The pixels around the sites, with what the calibration says about each."""

from dataclasses import dataclass

import numpy as np

from mikado.arrays import Array
from mikado.model import camera
from mikado.model.charge import Charge
from mikado.model.image import ImageModel
from mikado.model.lattice import site_spacing

# An ideal camera in the dark would have infinite weights. In photoelectrons².
MIN_VARIANCE = 0.01


@dataclass(frozen=True)
class Window:
    """A rectangle of the frame. All work is confined to it, so time grows with the array, not the frame."""

    slices: tuple[slice, slice]
    gain: float
    offset: Array  # counts
    background: Array  # photoelectrons at a light level of 1
    scatter: Array  # the part of the background that follows the level
    read_noise: Array  # photoelectrons, of the camera's own readings
    floor: Array  # variance with no atoms, in photoelectrons²: background shot noise and read noise
    usable: Array  # False at masked pixels
    charge: Charge | None = None  # `floor` and `photoelectrons` hold once it is put back

    @classmethod
    def around(cls, model: ImageModel, margin: int = 0) -> "Window":
        """The box that holds every stamp and `margin` more pixels, cut to the frame's calibrated part."""
        first = np.array(model.pixels.origin if model.pixels else (0, 0))
        last = first + (model.pixels.shape if model.pixels else model.camera.shape)
        centres, reach = np.rint(model.sites).astype(int), model.optics.reach + margin
        start, stop = np.maximum(centres.min(0) - reach, first), np.minimum(centres.max(0) + reach + 1, last)
        return cls._between(model, start, stop)

    @classmethod
    def whole(cls, model: ImageModel) -> "Window":
        return cls._between(model, np.zeros(2, int), np.array(model.camera.shape))

    @classmethod
    def _between(cls, model: ImageModel, start: Array, stop: Array) -> "Window":
        pixels, signal, sensor = model.pixels, model.signal, model.camera
        slices = slice(int(start[0]), int(stop[0])), slice(int(start[1]), int(stop[1]))

        def mapped(name: str, uniform: Array | float) -> Array:
            image = np.full(stop - start, uniform, np.float32)
            if pixels and (part := getattr(pixels, name)) is not None:
                low, high = (
                    np.maximum(start, pixels.origin),
                    np.minimum(stop, np.add(pixels.origin, part.shape)),
                )
                source = part[tuple(map(slice, low - pixels.origin, high - pixels.origin))]
                image[tuple(map(slice, low - start, high - start))] = source
            return image

        by_column = sensor.column_read_noise
        read_noise = mapped("read_noise", sensor.read_noise if by_column is None else by_column[slices[1]])
        scatter = mapped("scatter", signal.scatter)
        background = mapped("background", signal.background) + scatter
        read_variance = read_noise**2 * (model.charge.noise_gain if model.charge else 1)
        floor = camera.variance(background, read_variance, sensor.excess_noise).clip(MIN_VARIANCE)
        usable = np.ones(stop - start, bool)
        if pixels and pixels.masked is not None:
            inside = ((pixels.masked >= start) & (pixels.masked < stop)).all(1)
            usable[tuple((pixels.masked[inside] - start).T)] = False
        offset = mapped("offset", sensor.offset)
        return cls(slices, sensor.gain, offset, background, scatter, read_noise, floor, usable, model.charge)

    @property
    def origin(self) -> Array:
        return np.array([self.slices[0].start, self.slices[1].start])

    @property
    def shape(self) -> tuple[int, int]:
        return self.usable.shape[0], self.usable.shape[1]

    @property
    def restored_read_noise(self) -> Array:
        """The read noise of a pixel whose charge has been put back."""
        return self.read_noise * self.charge.noise_gain**0.5 if self.charge else self.read_noise

    def photoelectrons(self, frame: Array) -> Array:
        """The atoms' light in a whole frame of counts: the paper's y - k."""
        electrons = (frame[self.slices].astype(float) - self.offset) / self.gain
        if self.charge:
            electrons = self.charge.put_back(electrons)
        return np.asarray(electrons - self.background)


def room_to_move(model: ImageModel) -> tuple[slice, slice]:
    """The part of the frame in which a refit looks for the array: the sites, and room for them to move.

    Where the older fit's --roi lay close to the sites, the refit keeps that edge.
    """
    sites, size = model.sites, np.array(model.camera.shape)
    room = model.optics.reach + 16 + min(2 * site_spacing(sites), 48)
    start, stop = np.maximum(sites.min(0) - room, 0), np.minimum(sites.max(0) + room, size)
    if model.pixels:
        first, last = np.array(model.pixels.origin), np.add(model.pixels.origin, model.pixels.shape)
        start = np.where(sites.min(0) - first < model.optics.reach + 7, first, start)
        stop = np.where(last - sites.max(0) < model.optics.reach + 8, last, stop)
    return slice(int(start[0]), int(stop[0])), slice(int(start[1]), int(stop[1]))

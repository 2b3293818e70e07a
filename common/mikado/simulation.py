"""Seeded frames with their truth, from any calibration."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import MikadoError
from mikado.model import camera, emission
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

__all__ = ["SimulatedFrame", "Simulator"]


class SimulatedFrame(NamedTuple):
    """A frame and what it shows."""

    pixels: Array  # float32 counts, shaped like the camera
    occupied: Array  # (n,) bool, at the start of the exposure
    brightness: Array  # (n,) photoelectrons that each site sent, before shot noise
    shift: Array  # (2,) pixels: the atoms lie at sites + shift


class Simulator:
    """A camera that looks at randomly loaded sites. The same seed and calls give the same frames.

    filling: the chance that a site is loaded, as one number or one per site.
    jitter: pixels rms, along each axis, that the whole array is displaced in each shot.
    loss: the chance that an atom is lost between two images of a shot.
    exposure_loss: the chance that an atom is lost during an image, having sent only part of its light.
        If 0, the calibration's `signal.loss`.
    """

    def __init__(
        self,
        calibration: Calibration,
        seed: int = 0,
        *,
        filling: ArrayLike = 0.6,
        jitter: float = 0.0,
        loss: float = 0.0,
        exposure_loss: float = 0.0,
    ) -> None:
        if seed < 0:
            raise MikadoError(f"seed = {seed} is negative. Give a whole number from 0 up.")
        if not 0 <= jitter <= max(calibration.camera.shape):
            raise MikadoError(f"jitter = {jitter} should lie between 0 and the frame's size, in pixels.")
        for name, chance in ("filling", filling), ("loss", loss), ("exposure_loss", exposure_loss):
            if wrong := [value for value in np.ravel(chance) if not 0 <= value <= 1]:
                raise MikadoError(f"{name} = {wrong[0]} is not a probability. Give a number from 0 to 1.")
        self.calibration = calibration
        self._filling = self._per_site("filling", filling, float)
        self._jitter, self._loss, self._exposure_loss = jitter, loss, exposure_loss or calibration.signal.loss
        self._rng = np.random.default_rng(seed)
        self._window = Window.whole(calibration)
        self._still: MeasurementMatrix | None = None

    def frame(self, occupied: ArrayLike | None = None, shift: ArrayLike | None = None) -> SimulatedFrame:
        """One image of a new shot. The occupancies and the shift are drawn unless given."""
        filled = self._load() if occupied is None else self._per_site("occupied", occupied, bool)
        moved = self._displace() if shift is None else np.array(shift, float)
        if moved.shape != (2,) or not np.isfinite(moved).all():
            raise MikadoError(f"shift = {shift!r:.40} should be two numbers: rows and columns, in pixels.")
        return self._expose(filled, moved)[0]

    def shot(self, images: int = 1) -> list[SimulatedFrame]:
        """Successive images of one loading. They share their shift, and atoms only ever leave."""
        if images < 1:
            raise MikadoError(f"images = {images} leaves the shot empty. Ask for 1 or more.")
        filled, shift, frames = self._load(), self._displace(), list[SimulatedFrame]()
        for _ in range(images):
            if frames:
                filled = filled & (self._rng.random(len(filled)) >= self._loss)
            frame, filled = self._expose(filled, shift.copy())
            frames.append(frame)
        return frames

    def _per_site(self, name: str, given: ArrayLike, dtype: type) -> Array:
        values: Array = np.array(given, dtype)
        count = len(self.calibration.sites)
        if values.ndim and values.size != count:
            raise MikadoError(f"{name} has {values.size} values. Give one per site: {count}.")
        return values.ravel() if values.ndim else np.full(count, values)

    def _load(self) -> Array:
        return self._rng.random(len(self._filling)) < self._filling

    def _displace(self) -> Array:
        return self._rng.normal(0, self._jitter, 2) if self._jitter else np.zeros(2)

    def _expose(self, filled: Array, shift: Array) -> tuple[SimulatedFrame, Array]:
        """The frame, and the atoms that outlast it."""
        signal = self.calibration.signal
        amplitudes, stays = emission.draw_amplitudes(
            signal.spread, self._exposure_loss, len(filled), self._rng
        )
        level = emission.draw_level(signal, self._rng)
        brightness = level * filled * amplitudes * self.calibration.site_brightness
        light = self._matrix(shift).render(brightness).astype(float) + self._window.background
        light += (level - 1) * self._window.scatter
        return SimulatedFrame(self._read_out(light), filled, brightness, shift), filled & stays

    def _matrix(self, shift: Array) -> MeasurementMatrix:
        if shift.any():
            return MeasurementMatrix.exact(self.calibration, self._window, shift)
        self._still = self._still or MeasurementMatrix.exact(self.calibration, self._window)
        return self._still

    def _read_out(self, light: Array) -> Array:
        sensor, window = self.calibration.camera, self._window
        electrons = camera.draw(light, window.read_noise, sensor.excess_noise, self._rng)
        rows, columns = sensor.shape
        common = (sensor.row_noise, (rows, 1)), (sensor.column_noise, (columns,)), (sensor.offset_noise, ())
        for deviation, shape in common:
            if deviation:
                electrons += self._rng.normal(0, deviation, shape)
        electrons[~window.usable] += self.calibration.signal.brightness  # masked pixels are hot
        lowest = -np.inf if sensor.minimum is None else sensor.minimum
        counts = (window.offset + sensor.gain * electrons).clip(lowest, sensor.saturation)
        return np.asarray(counts, np.float32)


def monte_carlo(
    calibration: Calibration, window: Window, matrix: MeasurementMatrix, filling: Array | float, frames: int
) -> Iterator[tuple[Array, Array]]:
    """Seeded images y - k of a window, with their occupancies, on which an estimator measures itself.

    The shot's light level and common offsets are left out, since the detector removes them first.
    """
    rng, mean, signal = np.random.default_rng(0), calibration.site_brightness, calibration.signal
    # Ranks give the filling exactly, so that even a handful of sites shows both states.
    ranks = rng.permutation(frames * len(mean)).reshape(frames, -1)
    for occupied in ranks < filling * ranks.size:
        amplitudes = emission.draw_amplitudes(signal.spread, signal.loss, len(mean), rng)[0]
        light = matrix.render(occupied * amplitudes * mean) + window.background
        yield (
            camera.draw(light, window.read_noise, calibration.camera.excess_noise, rng) - window.background,
            occupied,
        )

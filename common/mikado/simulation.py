"""Seeded frames with their truth, from any calibration."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.checking import NUMBER, NUMBERS, SHIFT, WHOLE, Expected, checked, instance_of, is_numbers
from mikado.display import counted
from mikado.errors import MikadoError
from mikado.model import camera, emission
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

__all__ = ["SimulatedFrame", "Simulator"]


class _Unpacked(NamedTuple):
    pixels: Array  # float32 counts, shaped like the camera
    occupied: Array  # (n,) bool, at the start of the exposure
    brightness: Array  # (n,) photoelectrons that each site sent, before shot noise
    shift: Array  # (2,) pixels: the atoms lie at sites + shift


class SimulatedFrame(_Unpacked):
    """A frame and what it shows. It unpacks to `pixels`, `occupied`, `brightness` and `shift`."""

    def __new__(
        cls, pixels: Array, occupied: Array, brightness: Array, shift: Array, occupation: Array | None = None
    ) -> Self:
        frame = super().__new__(cls, pixels, occupied, brightness, shift)
        vars(frame)["_atoms"] = 1 if occupation is None else occupation
        return frame

    @property
    def occupation(self) -> Array:
        """(n,) uint8 atoms at each site, at the start of the exposure."""
        return np.where(self.occupied, np.maximum(vars(self).get("_atoms", 1), 1), 0).astype(np.uint8)

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.pixels.shape))
        filled = f"{np.count_nonzero(self.occupied):,} of {len(self.occupied):,} sites filled"
        return (
            f"<SimulatedFrame: {size} pixels, {filled}, shift ({self.shift[0]:.2f}, {self.shift[1]:.2f}) px>"
        )

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**self._asdict() | {"occupation": self.occupation} | changes)


class Simulator:
    """A camera that looks at randomly loaded sites. The same seed and calls give the same frames.

    filling: the chance that a site is loaded, as one number or one per site. How many atoms it then
        holds is drawn from the calibration's `occupation`.
    jitter: pixels rms, along each axis, that the whole array is displaced in each shot.
    loss: the chance that an atom is lost between two images of a shot.
    exposure_loss: the chance that an atom is lost during an image, having sent only part of its light.
        The atoms of one site leave together. If 0, the calibration's `signal.loss`.
    """

    @checked(
        calibration=Expected("a Calibration, such as Calibration.load(path)", instance_of(Calibration)),
        seed=WHOLE,
        filling=NUMBERS,
        jitter=NUMBER,
        loss=NUMBERS,
        exposure_loss=NUMBER,
    )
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
        self._jitter, self._loss = jitter, self._per_site("loss", loss, float)
        self._rng = np.random.default_rng(seed)
        self._exposures = [_Exposure(kind, exposure_loss, self._rng) for kind in calibration.kinds_of_image]

    def __repr__(self) -> str:
        sites = counted(len(self._filling), "site")
        filling = self._filling.mean()
        return f"<Simulator: {sites}, filling {filling:.0%}, calibration {self.calibration.identity}>"

    @checked(occupied=Expected("True or False for each site", is_numbers), shift=SHIFT)
    def frame(
        self,
        occupied: ArrayLike | None = None,
        shift: ArrayLike | None = None,
        image: int | str | None = None,
    ) -> SimulatedFrame:
        """One image of a new shot. The occupancies and the shift are drawn unless given.

        Where the calibration's images differ, `image` is a number or a name. By default it is the main kind.
        """
        exposure = self._exposures[0 if image is None else self.calibration.kind_of_image(image)]
        filled = self._load() if occupied is None else self._per_site("occupied", occupied, bool)
        moved = self._displace() if shift is None else np.array(shift, float)
        if moved.shape != (2,) or not np.isfinite(moved).all():
            raise MikadoError(f"shift = {shift!r:.40} should be two numbers: rows and columns, in pixels.")
        return exposure.take(self._count(filled), moved)[0]

    @checked(images=WHOLE)
    def shot(self, images: int | None = None) -> list[SimulatedFrame]:
        """Successive images of one loading: by default those that the calibration lists, or else one.

        They share their shift, and atoms only ever leave. A background image shows none of them.
        """
        images = (len(self.calibration.images) or 1) if images is None else images
        if images < 1:
            raise MikadoError(f"images = {images} leaves the shot empty. Ask for 1 or more.")
        atoms, shift, frames = self._count(self._load()), self._displace(), list[SimulatedFrame]()
        for image in range(images):
            if frames:
                atoms = self._survivors(atoms)
            frame, atoms = self._exposures[self.calibration.kind_of_image(image)].take(atoms, shift.copy())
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

    def _count(self, filled: Array) -> Array:
        """(n,) uint8 atoms at each site."""
        several = self.calibration.occupation
        return several.draw(filled, self._rng) if several else filled.astype(np.uint8)

    def _survivors(self, atoms: Array) -> Array:
        """Those that are left for the next image."""
        if self.calibration.occupation:
            return self._rng.binomial(atoms, 1 - self._loss).astype(np.uint8)
        return np.asarray(atoms * (self._rng.random(len(atoms)) >= self._loss))

    def _displace(self) -> Array:
        return self._rng.normal(0, self._jitter, 2) if self._jitter else np.zeros(2)


class _Exposure:
    """Takes the frames of one kind of image."""

    def __init__(self, calibration: Calibration, loss: float, rng: np.random.Generator) -> None:
        self.calibration, self._shown = calibration.as_shown(), calibration.shown_sites
        self._displacement = (self.calibration.sites - calibration.sites[self._shown]).mean(0)
        self._loss, self._rng = loss or calibration.signal.loss, rng
        self._window = Window.whole(calibration)
        self._still: MeasurementMatrix | None = None

    def take(self, atoms: Array, shift: Array) -> tuple[SimulatedFrame, Array]:
        """The frame, and the atoms that outlast it. Those that it does not show all do."""
        signal, shown = self.calibration.signal, self._shown
        seen, brightness, left = np.zeros_like(atoms), np.zeros(len(atoms)), atoms.copy()
        if not self.calibration.is_background:
            seen[shown] = atoms[shown]
        amplitudes, stays = emission.draw_amplitudes(signal.spread, self._loss, len(shown), self._rng)
        level = emission.draw_level(signal, self._rng)
        brightness[shown] = level * seen[shown] * amplitudes * self.calibration.site_brightness
        left[shown] -= seen[shown] * ~stays
        light = self._matrix(shift).render(brightness[shown]).astype(float) + self._window.background
        light += (level - 1) * self._window.scatter
        return SimulatedFrame(
            self._read_out(light), seen > 0, brightness, shift + self._displacement, seen
        ), left

    def _matrix(self, shift: Array) -> MeasurementMatrix:
        if shift.any():
            return MeasurementMatrix.exact(self.calibration, self._window, shift)
        self._still = self._still or MeasurementMatrix.exact(self.calibration, self._window)
        return self._still

    def _read_out(self, light: Array) -> Array:
        sensor, window = self.calibration.camera, self._window
        electrons = _readings(light, window, sensor.excess_noise, self._rng)
        rows, columns = sensor.shape
        common = (sensor.row_noise, (rows, 1)), (sensor.column_noise, (columns,)), (sensor.offset_noise, ())
        for deviation, shape in common:
            if deviation:
                electrons += self._rng.normal(0, deviation, shape)
        electrons[~window.usable] += self.calibration.signal.brightness  # masked pixels are hot
        lowest = -np.inf if sensor.minimum is None else sensor.minimum
        counts = (window.offset + sensor.gain * electrons).clip(lowest, sensor.saturation)
        return np.asarray(counts, np.float32)


def _readings(light: Array, window: Window, excess: float, rng: np.random.Generator) -> Array:
    """Random readings of the window's pixels, in photoelectrons. The charge spreads before it is read."""
    if window.charge is None:
        return camera.draw(light, window.read_noise, excess, rng)
    electrons = window.charge.spread(camera.draw(light, 0.0, excess, rng))
    return np.asarray(electrons + window.read_noise * rng.standard_normal(light.shape))


def monte_carlo(
    calibration: Calibration, window: Window, matrix: MeasurementMatrix, filling: Array | float, frames: int
) -> Iterator[tuple[Array, Array]]:
    """Seeded images y - k of a window, with their occupancies, on which an estimator measures itself.

    The shot's light level and common offsets are left out, since the detector removes them first.
    For the same reason the charge is put back.
    """
    rng, mean, signal = np.random.default_rng(0), calibration.site_brightness, calibration.signal
    # Ranks give the filling exactly, so that even a handful of sites shows both states.
    ranks = rng.permutation(frames * len(mean)).reshape(frames, -1)
    for occupied in ranks < filling * ranks.size:
        amplitudes = emission.draw_amplitudes(signal.spread, signal.loss, len(mean), rng)[0]
        atoms = calibration.occupation.draw(occupied, rng) if calibration.occupation else occupied
        light = matrix.render(atoms * amplitudes * mean) + window.background
        electrons = _readings(light, window, calibration.camera.excess_noise, rng)
        if window.charge:
            electrons = window.charge.put_back(electrons)
        yield electrons - window.background, occupied

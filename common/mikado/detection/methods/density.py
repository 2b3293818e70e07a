"""The camera's true statistics, tabulated: the log density of a pixel's reading, given its mean light.

With a few photons a pixel the noise is far from Gaussian, and no linear score comes near the likelihood.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.cache import cached
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.kernels.compiled import inline
from mikado.model import camera
from mikado.model.psf import group

_READINGS, _LIGHTS, _NOISE_LEVELS = 512, 96, 6
_FAINTEST = 0.012  # pixels below this share of a stamp's peak carry next to no information
_LEAST_LIGHT = 0.004  # photoelectrons: no pixel is so dark that one photon would prove an atom
_LEAST_NOISE = 0.03  # photoelectrons


class Density(NamedTuple):
    """Both axes are spaced like a square root, as the shot noise is."""

    table: Array  # (levels of read noise x readings, lights)
    levels: Array  # each canvas pixel's level of read noise
    soft: float  # photoelectrons, below which readings are spaced evenly
    lowest: float
    per_reading: float
    per_light: float
    faintest: float  # the least share of a site's light for which a pixel is looked at

    @classmethod
    def of(cls, fitter: FrameFitter) -> "Density":
        canvas = fitter.canvas
        stored = cached(canvas.calibration, f"likelihood-{canvas.shape}", lambda: _tabulate(fitter))
        soft, lowest, per_reading, per_light = stored["axes"]
        faintest = _FAINTEST * float(canvas.central_stamp.max())
        return cls(stored["table"], stored["levels"], soft, lowest, per_reading, per_light, faintest)


def draw_expected(fitter: FrameFitter, fit: FrameFit, probability: Array, least: float) -> Array:
    """Make the model image that of each site's light times its `probability`, and return those lights.

    Sites whose probability is under `least` are left out.
    """
    light = fitter.solver.operators.mean * np.float32(fit.scale)
    if counter := fitter.labeller.counter:
        light *= counter.if_filled(fit.estimate.brightness, fit.scale)
    lit = np.where(probability > least, probability * light, np.float32(0))
    fitter.canvas.render(fit.used, lit)
    return lit


def _tabulate(fitter: FrameFitter) -> dict[str, Array]:
    canvas = fitter.canvas
    read_noise, excess = canvas.window.restored_read_noise, canvas.calibration.camera.excess_noise
    logs = np.log(read_noise.clip(_LEAST_NOISE)).round(1)
    distinct, inverse = np.unique(logs, return_inverse=True)
    numbers, levels = group(distinct[:, None], _NOISE_LEVELS)
    index = numbers[inverse].reshape(read_noise.shape)
    noises = np.array([np.median(read_noise[index == k]) for k in range(len(levels))]).clip(_LEAST_NOISE)

    background = max(float(np.quantile(canvas.window.background, 0.999)), 0)
    brightest = 2 * _peak(fitter) + background + 1
    soft = float(np.median(read_noise)) + _LEAST_NOISE
    ends = np.array([-6 * noises.max(), brightest + 6 * np.sqrt(excess * brightest) + 8 + 6 * noises.max()])
    low, high = ends / np.sqrt(np.abs(ends) + soft)
    warped = np.linspace(low, high, _READINGS)
    readings = warped * (np.abs(warped) + np.sqrt(warped**2 + 4 * soft)) / 2
    lights = np.linspace(0, np.sqrt(brightest), _LIGHTS) ** 2 + _LEAST_LIGHT
    table = np.concatenate([camera.log_density(readings, lights, noise, excess) for noise in noises])
    axes = [soft, low, (_READINGS - 1) / (high - low), (_LIGHTS - 1) / np.sqrt(brightest)]
    return {
        "table": table.astype(np.float32),
        "axes": np.array(axes, np.float32),
        "levels": canvas.spread_out(index).astype(np.uint8),
    }


def _peak(fitter: FrameFitter) -> float:
    """The most light that atoms cast on a pixel."""
    canvas, calibration = fitter.canvas, fitter.canvas.calibration
    peak = float(calibration.site_brightness.max() * canvas.table.values.max())
    if not fitter.solver.operators.lone.all():
        peak = max(peak, float(canvas.matrix.render(calibration.site_brightness).max()))
    return peak * len(calibration.occupation.chances) if calibration.occupation else peak


@inline
def _between(place: float, size: int) -> tuple[int, float]:
    place = min(max(place, np.float32(0)), np.float32(size - 1.001))  # type: ignore[assignment]
    return int(place), place - np.float32(int(place))  # type: ignore[return-value]


@inline
def find_reading(density: Density, pixel: int, reading: float) -> tuple[int, float]:
    """The table's row below a reading at this pixel of the canvas, and the share of the way to the next."""
    warped = reading / np.sqrt(abs(reading) + density.soft)
    row, share = _between((warped - density.lowest) * density.per_reading, _READINGS)
    return density.levels[pixel] * _READINGS + row, share


@inline
def log_density(table: Array, per_light: float, row: int, share: float, light: float) -> float:
    """Of the reading that `find_reading` has found, under this mean light."""
    column, part = _between(np.sqrt(light) * per_light, _LIGHTS)
    i, j, one = np.uint32(row), np.uint32(column), np.uint32(1)
    below = table[i, j] + part * (table[i, j + one] - table[i, j])
    above = table[i + one, j] + part * (table[i + one, j + one] - table[i + one, j])
    return below + share * (above - below)  # type: ignore[no-any-return]

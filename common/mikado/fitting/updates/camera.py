"""The camera's true statistics, from the shape of the dim pixels' histogram."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import FITTED, HELD_OUT, needed
from mikado.fitting.residual import Residual
from mikado.fitting.start.survey import some_frames
from mikado.model import camera

_LIGHT_BINS, _READING_BINS = 12, 600
_PIXELS = 1_500_000  # that are looked at


class Sensor(NamedTuple):
    gain: float  # counts per photoelectron
    excess: float
    even_light: float  # counts on every pixel that come from uniform light, and not from the offset
    floor: float  # counts²: the variance that this implies where there is no other light


class Readings:
    """The histogram of dim pixels, by their reading and their predicted light, in two halves."""

    def __init__(self, residual: Residual) -> None:
        fit = residual.fit
        self._slope, self._floor = fit.slope, float(np.median(fit.read_variance[fit.data.sample.usable]))
        # Mikado uses only each pixel's variance, so at crowded sites keep the slope that was measured for it.
        self._slope_is_free = not fit.crowded.all()
        rest, light = (some_frames(each, _PIXELS) for each in (residual.rest, residual.light))
        light = light + fit.background
        usual = np.abs(fit.read_variance / self._floor - 1) < settings.USUAL_READ_NOISE
        chosen = fit.data.sample.usable & usual & (light < settings.DIM_READING * self._slope)
        readings, light = (rest + light)[chosen], light[chosen].clip(0)
        self._enough = len(light) >= settings.READINGS_FOR_A_SENSOR[0]

        low = -6 * np.sqrt(self._floor)
        self._width = (4 * settings.DIM_READING * self._slope - 2 * low) / _READING_BINS
        self._centres = low + self._width * (np.arange(_READING_BINS) + 0.5)
        row = np.floor((readings - low) / self._width).astype(int)
        relative_light = light / (settings.DIM_READING * self._slope)
        column = (np.sqrt(relative_light) * _LIGHT_BINS).astype(int).clip(0, _LIGHT_BINS - 1)
        in_each_column = np.bincount(column, None, _LIGHT_BINS).clip(1)
        self._lights = np.bincount(column, light, _LIGHT_BINS) / in_each_column
        bins = (row * _LIGHT_BINS + column)[(row >= 0) & (row < _READING_BINS)]
        self._fitted, self._held_out = (
            np.bincount(bins[half], None, _READING_BINS * _LIGHT_BINS)
            * min(1, settings.READINGS_FOR_A_SENSOR[1] / max(len(bins), 1))
            for half in (FITTED, HELD_OUT)
        )

    def likeliest_sensor(self, excess: float | None, gain: float | None, even_light: float | None) -> Sensor:
        """Fit whichever of the three is not given. An EM register is kept only if it clearly fits better."""
        if not self._enough:
            excess, most_light = excess or 1.0, 0.9 * self._floor / self._slope
            return Sensor(
                gain or self._slope / excess, excess, min(max(even_light or 0, 0), most_light), self._floor
            )
        found = self._likeliest(excess or 1.0, gain)
        if excess is None:
            multiplying = self._likeliest(2.0, gain)
            least = max(needed(), settings.LEAST_MULTIPLICATION * self._held_out.sum())
            found = multiplying if self._advantage(multiplying, found) > least else found
        if even_light is not None and found.gain * found.excess * even_light < found.floor:
            told = found._replace(even_light=max(even_light, 0.0))
            found = told if self._advantage(found, told) < needed() else found
        return found

    def _advantage(self, sensor: Sensor, other: Sensor) -> float:
        return self._cost(other, self._held_out) - self._cost(sensor, self._held_out)

    def _cost(self, sensor: Sensor, counts: Array) -> float:
        gain, excess, even_light, floor = sensor
        read_noise = np.sqrt(max(floor - gain * excess * even_light, 0) + self._width**2 / 12)
        seen, lit = ((values + even_light) / gain for values in (self._centres, self._lights))
        return -float(
            counts @ (camera.log_density(seen, lit, read_noise / gain, excess) - np.log(gain)).ravel()
        )

    def _likeliest(self, excess: float, gain: float | None) -> Sensor:
        def sensor(numbers: Array) -> Sensor:
            log_slope, log_floor, share_of_light = numbers
            counts = gain or self._slope * np.exp(log_slope * self._slope_is_free) / excess
            floor = self._floor * np.exp(log_floor)
            return Sensor(counts, excess, share_of_light * floor / (counts * excess), floor)

        def cost(numbers: Array) -> float:
            return self._cost(sensor(numbers), self._fitted)

        start = min((np.array([0, 0, share]) for share in (0.05, 0.3, 0.6, 0.8, 0.93)), key=cost)
        bounds = [
            (-settings.SLOPE_LEEWAY, settings.SLOPE_LEEWAY),
            (-settings.USUAL_READ_NOISE, settings.USUAL_READ_NOISE),
            (0, 0.99),
        ]
        options = {
            "initial_simplex": start + np.r_[[[0, 0, 0]], 0.04 * np.eye(3)],
            "xatol": 0.006,
            "fatol": 2,
        }
        return sensor(optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options).x)

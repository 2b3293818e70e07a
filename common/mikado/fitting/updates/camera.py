"""The camera's true statistics, from the shape of the dim pixels' histogram."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import FITTED, HELD_OUT, needed
from mikado.fitting.start.survey import some_frames
from mikado.fitting.state import NOISE_PIXELS, State
from mikado.model import camera

_BRIGHTEST = 8.0  # times gain x excess noise: brighter pixels are as good as Gaussian
_LIGHT_BINS, _READING_BINS = 16, 600
_SLOPE_LEEWAY = 0.15  # the photon transfer curve knows gain x excess noise at least this well
_MOST_PIXELS = 300_000  # with more, the model's own faults would outweigh the test


class Sensor(NamedTuple):
    gain: float  # counts per photoelectron
    excess: float
    even_light: float  # counts on every pixel that are light, and not offset
    floor: float  # counts²: the variance that this implies where there is no other light


def fit_sensor(state: State, excess: float | None, gain: float | None, even_light: float | None) -> Sensor:
    """Maximum likelihood for what is not given. An EM register has to pass the test against a plain pixel."""
    slope, floor = state.transfer.slope, state.transfer.floor
    light = state.light(state.labels.amounts)
    rest, light = (
        some_frames(each, NOISE_PIXELS) for each in (state.residual(light), light + state.stray_light)
    )
    usual = ~state.masked & (np.abs(state.floor / floor - 1) < 0.3)
    chosen = usual & (light < _BRIGHTEST * slope) & (rest != 0)
    low, high = -6 * np.sqrt(floor), 4 * _BRIGHTEST * slope + 6 * np.sqrt(floor)
    edges = (
        np.linspace(low, high, _READING_BINS + 1),
        np.linspace(0, np.sqrt(_BRIGHTEST * slope), _LIGHT_BINS + 1) ** 2,
    )
    if chosen.sum() < 1000:
        excess = excess or 1.0
        return Sensor(gain or slope / excess, excess, min(even_light or 0.0, 0.9 * floor / slope), floor)
    readings, light = (rest + light)[chosen], light[chosen].clip(0)
    halves = [np.histogram2d(readings[half], light[half], edges)[0] for half in (FITTED, HELD_OUT)]
    halves = [each * min(1, _MOST_PIXELS / chosen.sum()) for each in halves]
    lights = np.histogram(light, edges[1], weights=light)[0] / np.histogram(light, edges[1])[0].clip(1)
    centres, width = (edges[0][1:] + edges[0][:-1]) / 2, edges[0][1] - edges[0][0]

    def sensor(p: Array, factor: float) -> Sensor:
        # Mikado knows a pixel only by its variance, which the dim pixels must not bend.
        counts, total = gain or slope * np.exp(p[0] * (not state.crowded)) / factor, floor * np.exp(p[1])
        return Sensor(counts, factor, p[2] * total / (counts * factor), total)

    def cost(each: Sensor, counts: Array) -> float:
        noise = np.sqrt(max(each.floor - each.gain * each.excess * each.even_light, 0) + width**2 / 12)
        seen, lit = ((values + each.even_light) / each.gain for values in (centres, lights))
        return -float(
            np.vdot(counts, camera.log_density(seen, lit, noise / each.gain, each.excess) - np.log(each.gain))
        )

    def best(factor: float) -> Sensor:
        bounds = [(-_SLOPE_LEEWAY, _SLOPE_LEEWAY), (-0.3, 0.3), (0, 0.99)]
        starts = [np.array([0, 0, share]) for share in (0.05, 0.3, 0.6, 0.8, 0.93)]
        start = min(starts, key=lambda p: cost(sensor(p, factor), halves[0]))
        options = {
            "initial_simplex": start + np.r_[[[0, 0, 0]], 0.04 * np.eye(3)],
            "xatol": 0.004,
            "fatol": 0.5,
        }
        found = optimize.minimize(
            lambda p: cost(sensor(p, factor), halves[0]),
            start,
            method="Nelder-Mead",
            bounds=bounds,
            options=options,
        )
        return sensor(found.x, factor)

    found = best(excess or 1.0)
    least = max(needed(), settings.LEAST_MULTIPLICATION * halves[1].sum())
    if excess is None and cost(found, halves[1]) - cost(multiplying := best(2.0), halves[1]) > least:
        found = multiplying
    if even_light is not None and found.gain * found.excess * even_light < found.floor:
        told = found._replace(even_light=max(even_light, 0.0))
        found = told if cost(told, halves[1]) - cost(found, halves[1]) < needed() else found
    return found

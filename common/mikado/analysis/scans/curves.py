"""The curves that a scan can be fitted with, and their starting values. NumPy only."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array

_STARTS = 3
_MOST_POINTS = 400  # on which the starts are sought
_MOST_CENTRES, _MOST_FREQUENCIES = 120, 1200


def lorentzian(x: Array, centre: float, fwhm: float, amplitude: float, offset: float) -> Array:
    return offset + amplitude / (1 + (2 * (x - centre) / fwhm) ** 2)


def gaussian(x: Array, centre: float, fwhm: float, amplitude: float, offset: float) -> Array:
    return np.asarray(offset + amplitude * np.exp2(-((2 * (x - centre) / fwhm) ** 2)))


def rabi(
    x: Array, centre: float, rabi_frequency: float, pulse_area: float, amplitude: float, offset: float
) -> Array:
    """The line of a square pulse. Its area is in units of π."""
    squared = 1 + ((x - centre) / rabi_frequency) ** 2
    return np.asarray(offset + amplitude * np.sin(np.pi / 2 * pulse_area * np.sqrt(squared)) ** 2 / squared)


def oscillation(
    x: Array, frequency: float, decay_rate: float, phase: float, amplitude: float, offset: float
) -> Array:
    return np.asarray(
        offset + amplitude * np.exp(-decay_rate * x) * np.cos(2 * np.pi * frequency * x + phase)
    )


def exponential(x: Array, lifetime: float, amplitude: float, offset: float) -> Array:
    return np.asarray(offset + amplitude * np.exp(-x / lifetime))


class Curve(NamedTuple):
    function: Callable[..., Array]
    shapes: Callable[[Array], dict[str, Iterable[float]]]
    """For sorted x, the values to try for each parameter but amplitude and offset."""
    scale: str
    """The parameter that is meaningless unless the data determine it."""
    even: tuple[str, ...] = ()  # parameters whose sign makes no difference


def _line(x: Array, width: str) -> dict[str, Iterable[float]]:
    centres = np.quantile(x, np.linspace(0, 1, min(2 * len(x) - 1, _MOST_CENTRES)))
    return {"centre": centres, width: np.geomspace(np.median(np.diff(centres)), np.ptp(x), 12)}


def _oscillations(x: Array) -> dict[str, Iterable[float]]:
    """Up to the Nyquist frequency. The phase counts from 0, so it needs no finer steps further out."""
    span, highest = np.ptp(x), 0.5 / np.median(np.diff(x))
    count = int(np.clip(6 * highest * span, 8, _MOST_FREQUENCIES))
    return {
        "frequency": np.linspace(0.2 / span, highest, count, endpoint=False),
        "decay_rate": np.array([0.1, 1, 4]) / max(span, np.abs(x).max() / 10),
        "phase": np.pi * (np.arange(6) + 0.5) / 6,
    }


def _decays(x: Array) -> dict[str, Iterable[float]]:
    return {"lifetime": np.geomspace(max(np.diff(x).min(), np.abs(x).min() / 20), 10 * np.abs(x).max(), 40)}


CURVES = {
    "lorentzian": Curve(lorentzian, lambda x: _line(x, "fwhm"), "fwhm", ("fwhm",)),
    "gaussian": Curve(gaussian, lambda x: _line(x, "fwhm"), "fwhm", ("fwhm",)),
    "rabi": Curve(
        rabi,
        lambda x: _line(x, "rabi_frequency") | {"pulse_area": (0.5, 1, 1.5, 2, 2.5, 3, 4, 5)},
        "rabi_frequency",
        ("rabi_frequency", "pulse_area"),
    ),
    "oscillation": Curve(oscillation, _oscillations, "frequency"),
    "exponential": Curve(exponential, _decays, "lifetime"),
}


def starts(
    curve: Curve, x: Array, y: Array, errors: Array, given: dict[str, float]
) -> list[dict[str, float]]:
    """The best few of a grid of shapes, each with the amplitude and offset that suit it."""
    shapes = {name: [given[name]] if name in given else tried for name, tried in curve.shapes(x).items()}
    if len(x) > _MOST_POINTS:  # the mean of neighbours keeps the noise down
        firsts, weights = np.arange(_MOST_POINTS) * len(x) // _MOST_POINTS, errors**-2.0
        total = np.add.reduceat(weights, firsts)
        x, y = (np.add.reduceat(weights * each, firsts) / total for each in (x, y))
        errors = total**-0.5
    grid = np.array(list(itertools.product(*shapes.values())))
    with np.errstate(all="ignore"):
        columns = dict(zip(shapes, grid.T[:, :, None], strict=True))
        basis, weights = curve.function(x, **columns, amplitude=1, offset=0), errors**-2.0
        level, mean = (
            (given["offset"], 0)
            if "offset" in given
            else (np.average(y, weights=weights), np.average(basis, 1, weights, keepdims=True))
        )
        overlap, norm = (basis - mean) @ (weights * (y - level)), (basis - mean) ** 2 @ weights
        amplitude = np.full(len(grid), given["amplitude"]) if "amplitude" in given else overlap / norm
        gain = np.nan_to_num(2 * amplitude * overlap - amplitude**2 * norm, nan=-np.inf)
        offset = level - amplitude * np.ravel(mean)
    return [
        dict(
            zip(
                [*shapes, "amplitude", "offset"], map(float, [*grid[k], amplitude[k], offset[k]]), strict=True
            )
        )
        for k in np.argsort(-gain)[:_STARTS]
    ]

"""The curves that a scan can be fitted with, and the shapes to start them from. NumPy only."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from mikado.arrays import Array

Values = dict[str, Any]  # of parameters by name: numbers, or arrays that broadcast

_MOST_CENTRES = 120
_STEPS_A_FRINGE = 6
_MOST_FREQUENCIES_TIMES_POINTS = 4_000_000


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
    shapes: Callable[[Array], Values]
    """For sorted x, the values to try for each parameter but amplitude and offset."""
    scale: str
    """The parameter that is meaningless unless the data determine it."""
    even: tuple[str, ...] = ()
    """The parameters whose sign makes no difference."""
    at_origin: Mapping[str, Callable[[Values, float], Any]] = {}
    """The parameters that describe the curve at x = 0, each with its value at another x."""
    plausible: Mapping[str, tuple[float, float]] = {}
    """Where to look for solutions. The one that is found may then leave these limits."""

    @property
    def names(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)[1:]

    def moved(self, values: Values, distance: float, names: Collection[str]) -> Values:
        """The values, with those of `names` referred to an origin that lies `distance` further on."""
        return values | {name: at(values, distance) for name, at in self.at_origin.items() if name in names}

    def tidied(self, values: Values, held: Collection[str]) -> Values:
        """The same curve with positive widths, frequency and amplitude, as far as those are not held."""
        values = values | {name: abs(values[name]) for name in self.even if name not in held}
        if "phase" in values and "phase" not in held:
            if values["frequency"] < 0 and "frequency" not in held:
                values |= {"frequency": -values["frequency"], "phase": -values["phase"]}
            if values["amplitude"] < 0 and "amplitude" not in held:
                values |= {"amplitude": -values["amplitude"], "phase": values["phase"] + math.pi}
        return values


def _line(x: Array, width: str) -> Values:
    """Far reference shots must not thin out the widths: there are three to each factor of ten."""
    centres = np.quantile(x, np.linspace(0, 1, min(2 * len(x) - 1, _MOST_CENTRES)))
    narrowest = np.median(np.diff(centres))
    count = max(12, round(3 * math.log10(np.ptp(x) / narrowest)))
    return {"centre": centres, width: np.geomspace(narrowest, np.ptp(x), count)}


def _oscillations(x: Array) -> Values:
    """Up to the Nyquist frequency of the usual step."""
    span, highest = np.ptp(x), 0.5 / np.median(np.diff(x))
    count = round(np.clip(_STEPS_A_FRINGE * highest * span, 8, _MOST_FREQUENCIES_TIMES_POINTS / len(x)))
    return {
        "frequency": np.linspace(0.2 / span, highest, count, endpoint=False),
        "decay_rate": np.array([0.1, 1, 4]) / span,
        "phase": np.pi * (np.arange(6) + 0.5) / 6,
    }


def _decays(x: Array) -> Values:
    return {"lifetime": np.geomspace(np.diff(x).min(), 10 * np.ptp(x), 40)}


CURVES = {
    "lorentzian": Curve(lorentzian, lambda x: _line(x, "fwhm"), "fwhm", ("fwhm",)),
    "gaussian": Curve(gaussian, lambda x: _line(x, "fwhm"), "fwhm", ("fwhm",)),
    "rabi": Curve(
        rabi,
        lambda x: _line(x, "rabi_frequency") | {"pulse_area": (0.5, 1, 1.5, 2, 2.5, 3, 4, 5)},
        "rabi_frequency",
        ("rabi_frequency", "pulse_area"),
        # A weak pulse looks much like a full one if it may move more atoms than there are.
        plausible={"amplitude": (-1, 1)},
    ),
    "oscillation": Curve(
        oscillation,
        _oscillations,
        "frequency",
        at_origin={
            "amplitude": lambda values, x: values["amplitude"] * np.exp(-values["decay_rate"] * x),
            "phase": lambda values, x: values["phase"] + 2 * np.pi * values["frequency"] * x,
        },
    ),
    "exponential": Curve(
        exponential,
        _decays,
        "lifetime",
        at_origin={"amplitude": lambda values, x: values["amplitude"] * np.exp(-x / values["lifetime"])},
    ),
}

"""Error rates with their uncertainty, the signal-to-noise ratio, and the light that a target needs."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.detection.detector import Detector
from mikado.detection.paper.model import Model
from mikado.detection.paper.wiener import WienerFilter
from mikado.model.window import Window
from mikado.simulation import Simulator

FEWEST_PHOTONS, MOST_PHOTONS = 1.0, 100_000.0

_ENOUGH_ERRORS = 100
_FEWEST_FRAMES = 5


class Rate(NamedTuple):
    """Wrong sites among those tried."""

    errors: int
    sites: int
    uncertainty: float  # one standard error of `value`

    @classmethod
    def of(cls, errors: Sequence[int], sites_per_frame: int) -> "Rate":
        """From each frame's count. Errors come in clusters, so counts scatter more than Poisson's would."""
        total, sites = int(sum(errors)), len(errors) * sites_per_frame
        scatter = len(errors) * float(np.var(errors, ddof=1)) if len(errors) > 1 else 0.0
        return cls(total, sites, math.sqrt(max(total, scatter, 1)) / sites)

    @property
    def value(self) -> float:
        return self.errors / self.sites

    @property
    def log(self) -> float:
        """Natural logarithm, with no errors taken as half of one."""
        return math.log(max(self.errors, 0.5) / self.sites)

    def __str__(self) -> str:
        if not self.errors:
            return f"< {300 / self.sites:.2g} %"  # at 95 % confidence
        decimals = max(0, 1 - math.floor(math.log10(100 * self.uncertainty)))
        return f"{100 * self.value:.{decimals}f} +/- {100 * self.uncertainty:.{decimals}f} %"


class Need(NamedTuple):
    """Photoelectrons per atom at which the error rate falls to a target."""

    photons: float  # infinite if MOST_PHOTONS are too few, 0 if FEWEST_PHOTONS are enough
    uncertainty: float

    def __str__(self) -> str:
        if not self.photons:
            return f"under {FEWEST_PHOTONS:g}"
        if math.isinf(self.photons):
            return f"not reached by {MOST_PHOTONS:,.0f}"
        digits = -math.floor(math.log10(float(f"{self.uncertainty:.0e}")))
        return f"{round(self.photons, digits):g} +/- {round(self.uncertainty, digits):g}"


def error_rate(calibration: Calibration, method: str, filling: float, sites: int, seed: int = 0) -> Rate:
    """Detect simulated frames until `sites` sites have been tried, or the rate is known to about 15 %."""
    simulator, per_frame = Simulator(calibration, seed, filling=filling), len(calibration.sites)
    errors, total = list[int](), 0
    with scratch():
        detector = Detector(calibration, method, track=False)
        while len(errors) < _FEWEST_FRAMES or (total < _ENOUGH_ERRORS and len(errors) * per_frame < sites):
            frame = simulator.frame()
            errors.append(int((detector.detect(frame.pixels).occupied != frame.occupied).sum()))
            total += errors[-1]
    return Rate.of(errors, per_frame)


def signal_to_noise(calibration: Calibration, filling: float) -> float:
    """10 log10(μ² / MSE) in dB, where MSE is the a priori estimator's mean squared error at one site."""
    with scratch():
        model = Model(calibration, Window.around(calibration))
    error = WienerFilter(model, model.uniform(filling)).mean_squared_error()
    return 10 * math.log10(float(np.mean(model.mu**2)) / error)


def photons_needed(rate_at: Callable[[float], Rate], target: float, start: float) -> Need:
    """Bracket the target within a factor of two, halve the bracket twice, and interpolate in logarithms."""
    known: dict[float, Rate] = {}

    def enough(photons: float) -> bool:
        if photons not in known:
            known[photons] = rate_at(photons)
        return known[photons].value <= target

    low = high = min(max(start, FEWEST_PHOTONS), MOST_PHOTONS)
    while enough(low):
        if low <= FEWEST_PHOTONS:
            return Need(0.0, 0.0)
        high, low = low, low / 2
    while not enough(high):
        if high >= MOST_PHOTONS:
            return Need(math.inf, 0.0)
        low, high = high, min(2 * high, MOST_PHOTONS)
    slope = (known[low].log - known[high].log) / math.log(high / low)
    for _ in range(2):
        middle = math.sqrt(low * high)
        low, high = (low, middle) if enough(middle) else (middle, high)
    share = min((known[low].log - math.log(target)) / max(known[low].log - known[high].log, 1e-9), 1)
    photons = low * (high / low) ** share
    return Need(photons, photons * min(known[low].uncertainty / known[low].value / max(slope, 1e-9), 1))

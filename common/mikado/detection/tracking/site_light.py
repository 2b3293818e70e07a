"""Each site's own brightness, followed as the imaging beam or the traps' depths drift."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.solver.operators import Operators
from mikado.detection.solver.plausibility import ScoreNoise
from mikado.kernels.compiled import in_place

_ATOMS, _FRAMES = 32, 16  # in the running means of a site's light, and of its filling
_CLEAR = 3.5  # standard errors, within which a site keeps its calibrated brightness
_OFTEN_FILLED = 0.2  # a site that is filled less often might learn from its own false positives
_BRIGHTEST_ATOM = 2.0  # a brighter reading is capped, so that rare outliers do not look like drift
# Bounds on a site's brightness over its calibrated one. Crowded sites get a narrower range, since a wrong
# brightness there makes wrong labels persist.
_DIMMEST, _DIMMEST_CROWDED, _BRIGHTEST = 0.4, 0.6, 1.5
_ABOVE_NOISE = 2.5  # deviations of an empty site, under which no threshold is lowered


class SiteLight(NamedTuple):
    """Arrays are (n,) float32. A site's level is its brightness over the calibrated one, less the array's
    drift.
    """

    calibrated: Array  # photoelectrons
    mean: Array  # the solver's μ: the same, with the tracked change
    dimmest: Array  # the lower bound on the level times the array's scale
    usual_filling: Array
    level: Array  # running, over the site's atoms
    filling: Array  # running
    uncertainty: float  # a level's squared change is significant above this
    summary: Array  # (2,) the mean of the levels in use, and their rms around it

    @classmethod
    def of(cls, operators: Operators, noise: ScoreNoise, threshold: float, filling: Array) -> "SiteLight":
        calibrated = operators.calibrated_mean
        deviation = noise.empty**0.5 * np.median(calibrated) / calibrated
        dimmest = np.maximum(_ABOVE_NOISE * deviation / threshold, _DIMMEST)
        dimmest = np.where(operators.lone, dimmest, _DIMMEST_CROWDED).astype(np.float32)
        level, running = np.zeros((2, len(calibrated)), np.float32)
        uncertainty = _CLEAR**2 * noise.filled / (2 * _ATOMS)
        usual = filling.astype(np.float32)
        light = cls(calibrated, operators.mean, dimmest, usual, level, running, uncertainty, np.zeros(2))
        light.reset()
        return light

    def reset(self) -> None:
        self.mean[:], self.level[:], self.filling[:] = self.calibrated, 1, self.usual_filling
        self.summary[:] = 1, 0


@in_place
def follow_sites(light: SiteLight, occupied: Array, per_atom: Array, scale: float) -> None:
    """Learn from a frame's labels, and each site's photoelectrons for one atom."""
    calibrated, mean, dimmest, _, levels, fillings, uncertainty, summary = light
    zero, one, per_scale = np.float32(0), np.float32(1), np.float32(1 / scale)
    for site in range(len(mean)):
        filled, filling = np.float32(occupied[site]), fillings[site]
        seen = min(per_atom[site] * per_scale / calibrated[site], np.float32(_BRIGHTEST_ATOM))
        rate = filled * np.float32(1 / _ATOMS) if filling > np.float32(_OFTEN_FILLED) else zero
        levels[site] += rate * (seen - levels[site])
        # The floor avoids denormal numbers at a site that stays empty. They are slow.
        fillings[site] = max(filling + np.float32(1 / _FRAMES) * (filled - filling), np.float32(1e-6))
    total, squares = zero, zero
    for site in range(len(mean)):
        # Ignore a change until it is significant, and apply nearly all of it once it is far beyond that.
        change = levels[site] - one
        change *= max(one - np.float32(uncertainty) / (change * change + np.float32(1e-12)), zero)
        change = min(max(change, min(dimmest[site] * per_scale - one, zero)), np.float32(_BRIGHTEST - 1))
        mean[site] = calibrated[site] * (one + change)
        total, squares = total + change, squares + change * change
    average = float(total) / len(mean)
    summary[0], summary[1] = 1 + average, np.sqrt(max(float(squares) / len(mean) - average**2, 0.0))

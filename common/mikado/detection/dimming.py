"""Atoms far dimmer than calibrated. They fit the pixels well, and read as empty sites."""

import numpy as np
from scipy import stats

from mikado.arrays import Array
from mikado.compiled import kernel
from mikado.detection.plausibility import ScoreNoise

# Brightnesses over the calibrated one: those that tracking follows, and those that are a change.
_FOLLOWED = 0.7, 1.0, 1.4
_DIMMED = 0.5, 0.36, 0.25, 0.16, 0.1
# An error in the calibrated background can put this much light on a few empty sites, in every frame.
_FALSE_LIGHT, _FALSELY_LIT = 0.1, 5
_USUAL = _FALSE_LIGHT, *_FOLLOWED
_LOWEST, _STEP, _BINS = -0.3, 0.025, 80  # of the histogram of scores
_LEAST_DEVIATION = 0.025  # of an atom: neighbours' wings and the background are never known better
_VISIBLE = 2.5  # deviations of an empty site, below which a dim atom is no more than a drifting background
_TAILS = 4  # degrees of freedom of Student's t: real peaks have long tails
_PARTIAL = 0.2  # share of atoms that may be lost during the exposure
_STRAY = 2e-3  # density of scores that belong to neither peak


class DimmingTest:
    """Compares mixtures of empty and filled sites, each at the filling that suits the frame best.

    So an empty array, or one with few atoms, is no evidence of dim ones.
    """

    def __init__(self, mean: Array, noise: ScoreNoise) -> None:
        self._per_photon = (1 / mean).astype(np.float32)
        dark = max(noise.empty, _LEAST_DEVIATION**2)
        levels = [*_USUAL, *(level for level in _DIMMED if level**2 > _VISIBLE**2 * dark)]
        self._scores = scores = _LOWEST + _STEP * (np.arange(_BINS) + 0.5)
        empty = stats.t.pdf(scores, _TAILS, 0, dark**0.5) + _STRAY
        ratios = []
        for level in levels:
            deviation = np.sqrt(dark + level * noise.shot + level**2 * max(noise.spread, 0.1**2))
            whole = stats.t.pdf(scores, _TAILS, level, deviation)
            partial = ((scores > 0) & (scores < level)) / level
            ratios.append(((1 - _PARTIAL) * whole + _PARTIAL * partial + _STRAY) / empty)
        self._ratios, self._levels = np.array(ratios), np.array(levels)
        self._counts = np.zeros(_BINS)
        self.weigh(mean.astype(np.float32), 1.0)  # loads the kernel

    def weigh(self, brightness: Array, flicker: float) -> tuple[float, float]:
        """The log-likelihood ratio of dim atoms to usual ones, and the dim ones' relative brightness."""
        return _weigh(
            brightness, self._per_photon, 1 / flicker, self._scores, self._levels, self._ratios, self._counts
        )


@kernel
def _weigh(
    brightness: Array, per_photon: Array, factor: float, scores: Array, levels: Array, ratios: Array,
    counts: Array,
) -> tuple[float, float]:  # fmt: skip
    counts[:] = 0
    for site in range(len(brightness)):
        place = (brightness[site] * per_photon[site] * factor - _LOWEST) * (1 / _STEP)
        counts[int(min(place, _BINS - 1.0)) if place > 0 else 0] += 1
    mean = 0.0
    for at in range(_BINS):
        mean += counts[at] * scores[at] / len(brightness)
    usual, dimmed, dim_level = 0.0, -np.inf, 0.0  # an empty array, at 0, is a usual one
    for k in range(len(levels)):
        filling = min(max(mean / levels[k], 0.02), 0.98)
        if k == 0:
            filling = min(filling, _FALSELY_LIT / len(brightness))
        elif levels[k] <= _FALSE_LIGHT and filling * len(brightness) <= _FALSELY_LIT:
            continue
        ratio, atoms, light = 0.0, 1e-9, 0.0
        for at in range(_BINS):
            if counts[at]:
                filled = filling * ratios[k, at]
                ratio += counts[at] * np.log(np.float32(1 - filling + filled))
                share = counts[at] * filled / (1 - filling + filled)
                atoms, light = atoms + share, light + share * scores[at]
        if k < len(_USUAL):
            usual = max(usual, ratio)
        elif ratio > dimmed:
            dimmed, dim_level = ratio, light / atoms
    return dimmed - usual, dim_level / factor

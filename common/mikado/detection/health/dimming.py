"""Atoms far dimmer than calibrated. They fit the pixels well, and read as empty sites."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mikado.arrays import Array
from mikado.detection.solver.plausibility import ScoreNoise
from mikado.kernels.compiled import in_place
from mikado.kernels.lanes import WIDTH, load, log, splat, total
from mikado.model.occupation import Occupation

# Brightnesses over the calibrated one: those that tracking follows, and those that are a change.
_FOLLOWED = 0.7, 1.0, 1.4
_DIMMED = 0.5, 0.36, 0.25, 0.16, 0.1
_DOUBLED = 2.0  # a change too where a site may hold several atoms, since one atom would pass for two
# An error in the calibrated background can put this much light on a few empty sites, in every frame.
_FALSE_LIGHT, _FALSELY_LIT = 0.1, 5
_USUAL = _FALSE_LIGHT, *_FOLLOWED
_LOWEST, _STEP, _BINS = -0.3, 0.025, 5 * WIDTH  # of the histogram of scores
_LEAST_DEVIATION = 0.025  # of an atom: neighbours' wings and the background are never known better
_VISIBLE = 2.5  # deviations of an empty site, below which a dim atom is no more than a drifting background
_TAILS = 4  # degrees of freedom of Student's t: real peaks have long tails
_PARTIAL = 0.2  # share of atoms that may be lost during the exposure
_STRAY = 2e-3  # density of scores that belong to neither peak


class DimmingTest(NamedTuple):
    """Compares mixtures of empty and filled sites, each at the filling that suits the frame best.

    So an empty array, or one with few atoms, is no evidence of dim ones.
    """

    per_photon: Array  # (n,) 1 / μ
    scores: Array  # (bins,)
    levels: Array
    site_scores: Array  # (levels,) a filled site's mean score in the histogram
    ratios: Array  # (levels x bins,) a filled site's density over an empty one's
    counts: Array  # (bins,)

    @classmethod
    def of(cls, mean: Array, noise: ScoreNoise, occupation: Occupation | None) -> "DimmingTest":
        dark = max(noise.empty, _LEAST_DEVIATION**2)
        levels = [*_USUAL, *(level for level in _DIMMED if level**2 > _VISIBLE**2 * dark)]
        scores = _LOWEST + _STEP * (np.arange(_BINS) + 0.5)
        empty = stats.t.pdf(scores, _TAILS, 0, dark**0.5) + _STRAY
        if occupation:
            levels.append(_DOUBLED)
            filled = np.array([_several(scores, level, dark, noise, occupation) for level in levels])
            site_scores = np.outer(levels, occupation.numbers).clip(None, scores[-1]) @ occupation.chances
        else:
            filled = np.array([_one(scores, level, dark, noise) for level in levels])
            site_scores = np.array(levels)
        ratios = ((filled + _STRAY) / empty).astype(np.float32).ravel()
        per_photon, counts = (1 / mean).astype(np.float32), np.zeros(_BINS, np.float32)
        return cls(per_photon, scores.astype(np.float32), np.array(levels), site_scores, ratios, counts)


def _one(scores: Array, level: float, dark: float, noise: ScoreNoise) -> Array:
    """The density of the scores of sites that send `level` times the light of a calibrated atom."""
    deviation = np.sqrt(dark + level * noise.shot + level**2 * max(noise.spread, 0.1**2))
    whole = stats.t.pdf(scores, _TAILS, level, deviation)
    partial = ((scores > 0) & (scores < level)) / level
    return np.asarray((1 - _PARTIAL) * whole + _PARTIAL * partial)


def _several(scores: Array, level: float, dark: float, noise: ScoreNoise, occupation: Occupation) -> Array:
    """The same for sites that may hold several such atoms. The last bin holds all that lie beyond it."""
    density = occupation.chances @ [
        _one(scores, level * number, dark, noise) for number in occupation.numbers
    ]
    density[-1] += max(1 / _STEP - density.sum(), 0)
    return np.asarray(density)


@in_place
def weigh_dimming(test: DimmingTest, brightness: Array, flicker: float) -> tuple[float, float]:
    """The log-likelihood ratio of dim atoms to usual ones, and the dim ones' relative brightness."""
    per_photon, scores, levels, site_scores, ratios, counts = test
    for at in range(_BINS):
        counts[at] = 0
    per_score, zero = np.float32(1 / (_STEP * flicker)), np.float32(-_LOWEST / _STEP)
    for site in range(len(brightness)):
        place = brightness[site] * per_photon[site] * per_score + zero
        at = int(np.int32(min(place, np.float32(_BINS))))
        counts[np.uint32(min(max(at, 0), _BINS - 1))] += np.float32(1)
    mean = 0.0
    for at in range(_BINS):
        mean += counts[at] * scores[at]
    mean /= len(brightness)
    usual, dimmed, dim_level = 0.0, -np.inf, 0.0  # an empty array, at 0, is a usual one
    for k in range(len(levels)):
        filling = min(max(mean / site_scores[k], 0.02), 0.98)
        if k == 0:
            filling = min(filling, _FALSELY_LIT / len(brightness))
        elif levels[k] <= _FALSE_LIGHT and filling * len(brightness) <= _FALSELY_LIT:
            continue
        ratios_sum, atoms, light = splat(0), splat(0), splat(0)
        for at in range(0, _BINS, WIDTH):
            seen, filled = load(counts, at), filling * load(ratios, k * _BINS + at)
            mixed = (1 - filling) + filled
            share = seen * filled / mixed
            ratios_sum, atoms = ratios_sum + seen * log(mixed), atoms + share
            light += share * load(scores, at)
        ratio = total(ratios_sum)
        if k < len(_USUAL):
            usual = max(usual, ratio)
        elif ratio > dimmed:
            dimmed, dim_level = ratio, total(light) / (total(atoms) + 1e-9) * levels[k] / site_scores[k]
    return dimmed - usual, dim_level * flicker

"""Detects atoms so dim that they read as empty sites. The misfit cannot, and one frame can be enough."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mikado.arrays import Array
from mikado.detection.solver.plausibility import ScoreNoise
from mikado.detection.tracking.cusum import ALARM
from mikado.kernels.compiled import in_place
from mikado.kernels.lanes import WIDTH, load, log, splat, total
from mikado.model.occupation import Occupation

# Brightnesses over the calibrated one: those that tracking always follows, and those that may do harm.
_FOLLOWED = 0.7, 1.0, 1.4
_DIMMED = 0.5, 0.36, 0.25, 0.16, 0.1
_DOUBLED = 2.0  # also tested where sites hold several atoms, since one would then be read as two
# An error in the calibrated background can put this much light on a few empty sites, in every frame.
_FALSE_LIGHT, _FALSELY_LIT = 0.1, 5
_USUAL = _FALSE_LIGHT, *_FOLLOWED
_LOWEST, _STEP, _BINS = -0.3, 0.025, 5 * WIDTH  # of the histogram of scores
_LEAST_DEVIATION = 0.025  # of an atom: neighbours' wings and the background are never known better
_VISIBLE = 2.5  # below so many standard deviations of an empty site, an atom looks like background drift
_TAILS = 4  # degrees of freedom of Student's t: real peaks have long tails
_PARTIAL = 0.2  # share of atoms that may be lost during the exposure
_STRAY = 2e-3  # density of scores that belong to neither peak
_SAFE = 2.3  # atoms are read safely from so many standard deviations above the threshold: 1 % are lost
_RECENT_FRAMES = 64
_RECURRING = 2.5 / _RECENT_FRAMES  # the running share of dim frames, which one or two by chance do not reach


class DimmingTest(NamedTuple):
    """Fits the scores with empty and filled sites at several brightnesses, each at its best filling.

    Since the filling is free, an empty array or one with few atoms is no evidence of dim atoms.
    """

    per_photon: Array  # (n,) 1 / μ
    scores: Array  # (bins,)
    levels: Array
    site_scores: Array  # (levels,) a filled site's mean score in the histogram
    ratios: Array  # (levels x bins,) a filled site's density over an empty one's
    counts: Array  # (bins,)
    # (levels,) such atoms are read correctly while the tracked brightness is below this.
    harmless_up_to: Array
    dim_share: Array  # (1,) of the recent frames

    def reset(self) -> None:
        self.dim_share[0] = 0

    @classmethod
    def of(
        cls, mean: Array, noise: ScoreNoise, occupation: Occupation | None, threshold: float
    ) -> "DimmingTest":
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
        # Where sites are counted, dim atoms that are still seen would be miscounted.
        lowest = [0.0 if occupation else level - _SAFE * _deviation(level, dark, noise) for level in levels]
        return cls(
            per_photon=per_photon,
            scores=scores.astype(np.float32),
            levels=np.array(levels),
            site_scores=site_scores,
            ratios=ratios,
            counts=counts,
            harmless_up_to=np.array(lowest) / threshold,
            dim_share=np.zeros(1),
        )


def _deviation(level: float, dark: float, noise: ScoreNoise) -> float:
    return float(np.sqrt(dark + level * noise.shot + level**2 * max(noise.spread, 0.1**2)))


def _one(scores: Array, level: float, dark: float, noise: ScoreNoise) -> Array:
    """The density of the scores of sites that send `level` times the light of a calibrated atom."""
    whole = stats.t.pdf(scores, _TAILS, level, _deviation(level, dark, noise))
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
def weigh_dimming(
    test: DimmingTest, brightness: Array, flicker: float, followed: float
) -> tuple[float, float]:
    """The log-likelihood ratio of dim atoms to readable ones, and the atoms' relative brightness.

    That brightness is 0 if the atoms are as usual. `followed` is the tracked relative brightness, for which
    the thresholds are set.
    """
    per_photon, scores, levels, site_scores, ratios, counts, harmless_up_to, _ = test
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
    readable, unreadable, best, level = 0.0, -np.inf, 0.0, 0.0  # an empty array, at 0, is readable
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
        if k < len(_USUAL) or followed <= harmless_up_to[k]:
            readable = max(readable, ratio)
        else:
            unreadable = max(unreadable, ratio)
        if ratio > best:
            seen = total(light) / (total(atoms) + 1e-9) * levels[k] / site_scores[k]
            best, level = ratio, seen if k >= len(_USUAL) else 0.0
    return unreadable - readable, level * flicker


@in_place
def recurs(test: DimmingTest, ratio: float, independent: bool) -> bool:
    """Whether a frame with this `ratio` is likelier dim than not, given how often the last ones were."""
    share = test.dim_share[0]
    if independent:
        test.dim_share[0] = max(share + ((ratio > ALARM / 3) - share) / _RECENT_FRAMES, 1e-9)
    return share > _RECURRING and ratio > max(np.log((1 - share) / share), 1.0)

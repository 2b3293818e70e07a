"""Threshold and odds, from the distribution of the scores that the detector really gives.

An empty site's score is Gaussian read noise plus stray photons, whose weighted and amplified sum is near a
gamma variate. A filled site's is the same plus an atom's light, another gamma variate. So the tails that
overlap follow from the parts of the peaks that can be seen. Atoms that are lost during the exposure form a
bridge between the peaks. Sums of variates are worked out as products of their Fourier transforms.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.calibration.sections import Decision
from mikado.fitting import settings

Kind = Literal["resolved", "crowded", "filtered"]

_STEP, _POINTS = 0.01, 1024
_PERIOD = _STEP * (np.arange(_POINTS) - _POINTS // 4)
_SHOWN = np.abs(_PERIOD - 1) < 2.5
_CENTRES = _PERIOD[_SHOWN]
# exp(_IT x) is the transform of a spike at x.
_IT = -2j * np.pi * np.fft.rfftfreq(_POINTS, _STEP)
_BLUR = 2  # bins, of the histogram and the model alike: a sharper peak would ring
_BINNED = np.exp(-_IT * _PERIOD[0] + (_BLUR * _STEP * _IT) ** 2 / 2)
_SURE = 14.0  # log odds beyond which no sample of frames can vouch
_TRUSTED_SCORES = 10_000  # with more, the model's own faults would outweigh its priors
_LOWEST, _HIGHEST = -4.0, np.array([4.0] * 8 + [3.0] * 2)  # widths of its prior that a parameter may move
_NUDGE, _STEP_LENGTHS = 1e-4, (2, 1, 0.4, 0.1)
_MOST_ROUNDS, _SETTLED = 40, 0.01  # nats


class Peaks(NamedTuple):
    decision: Decision
    error_rate: float  # predicted, at the frames' own filling
    valley: float  # the lower peak's height over the lowest point between the peaks: 1 where there is none
    loss: float  # the share of the atoms that lie in the bridge


def _log_gamma(deviation: Array, skew: Array) -> Array:
    """The log transform of a gamma variate with zero mean."""
    phases = deviation * skew / 2 * _IT.imag
    logarithm = np.log1p(phases**2) / 2 - 1j * np.arctan(phases)  # of 1 - i phases
    return np.asarray(-(logarithm + 1j * phases) * 4 / skew**2)


def _parts(parameters: Array, kind: Kind) -> Array:
    """(2, sets, bins) for (sets, 10) parameters: each bin's share of the empty and the filled sites."""
    columns = parameters.T[..., None]
    middle, gap, atom_skew = columns[:3]
    deviation, skew, atom_deviation = np.exp(columns[3:6])
    by_photons, filling, lost, stray = special.expit(columns[6:])
    at_middle = np.exp(middle * _IT) * _BINNED
    noise = (1 - by_photons) * (deviation * _IT) ** 2 / 2 + _log_gamma(deviation * by_photons**0.5, skew)
    dark = at_middle * np.exp(noise) * (1 - stray + stray / (1 - 0.2 * gap * _IT))
    atom_skew = atom_skew * atom_deviation / gap
    atom = np.exp(gap * _IT + _log_gamma(atom_deviation, np.where(atom_skew, atom_skew, 1e-6)))
    part_of_atom = np.ones_like(atom)
    part_of_atom[:, 1:] = (atom[:, 1:] - 1) / (gap * _IT[1:])
    # The pixel filter levels off at bright pixels, so its scores do not add up.
    lit = atom * (at_middle if kind == "filtered" else dark)
    transforms = (1 - filling) * dark, filling * (1 - lost) * lit, filling * lost * dark * part_of_atom
    empty, filled, bridge = np.fft.irfft(transforms, _POINTS)[..., _SHOWN].clip(1e-14)
    # Among crowded sites the bridge is also light that was taken for a neighbour's.
    own = special.expit(((_CENTRES - middle) / gap - 0.45) / 0.07) if kind == "crowded" else 1
    return np.array([empty + bridge * (1 - own), filled + bridge * own])


def _priors(scores: Array, threshold: float, kind: Kind) -> Array:
    """(2, 10) a loose prior's mean and width for each parameter, in the order that `_parts` unpacks."""
    sides, peaks = (scores[scores <= threshold], scores[scores > threshold]), []
    for middle, side in enumerate(sides):
        side = side.clip(-1, 3) if len(side) > 4 else middle + np.array([-0.1, 0.1])
        peaks.append((side.mean(), max(side.std(), 0.01)))
    (low, noise), (high, width) = peaks
    adds_up = kind != "filtered"
    return np.transpose(
        [
            (low, 0.05),
            (max(high - low, 0.5), 0.1),
            (1.6 if adds_up else 0.1, 0.7),
            (np.log(noise), 0.5),
            (-1, 0.2) if kind == "crowded" else (0.3, 0.6),
            (np.log(max(width**2 - adds_up * noise**2, 0.1 * width**2)) / 2, 0.6),
            (0, 2),
            (special.logit(np.clip(len(sides[1]) / len(scores), 1e-4, 1 - 1e-4)), 1),
            (-6, 1.5),
            (-9, 0.1) if kind == "crowded" else (-5.5, 1.3),
        ]
    )


def _fit_parts(scores: Array, threshold: float, kind: Kind) -> tuple[Array, float]:
    counts = np.histogram(scores, len(_CENTRES), (_CENTRES[0] - _STEP / 2, _CENTRES[-1] + _STEP / 2))[0]
    counts = ndimage.gaussian_filter1d(counts.astype(float), _BLUR)
    filled = int(np.count_nonzero(scores > threshold))
    counts *= min(1, _TRUSTED_SCORES / max(min(filled, len(scores) - filled), 1))
    start, leeway = _priors(scores, threshold, kind)

    def shares(deviations: Array) -> Array:
        density = _parts(start + deviations * leeway, kind).sum(0) + 1e-7
        return np.asarray(density / density.sum(1, keepdims=True))

    best = start + _most_probable(counts, shares) * leeway
    return _parts(best[None], kind)[:, 0], float(special.expit(best[8]))


def _most_probable(counts: Array, shares: Callable[[Array], Array]) -> Array:
    """The parameters, in widths of their priors, whose `shares` suit a histogram: Fisher's scoring."""
    best = np.zeros(len(_HIGHEST))
    for _ in range(_MOST_ROUNDS):
        model, *nudged = np.log(shares(np.r_[[best], best + _NUDGE * np.eye(len(best))]))
        slopes = (nudged - model) / _NUDGE
        gradient = slopes @ counts - best
        # A bin with far more counts than the model expects would otherwise ask for a wild step.
        weights = np.maximum(counts, counts.sum() * np.exp(model))
        curvature = (slopes * weights) @ slopes.T + np.eye(len(best))
        free = np.where(gradient > 0, best < _HIGHEST, best > _LOWEST)
        step = np.zeros_like(best)
        step[free] = np.linalg.solve(curvature[np.ix_(free, free)], gradient[free])
        tries = (best + np.outer(_STEP_LENGTHS, step)).clip(_LOWEST, _HIGHEST)
        gains = (np.log(shares(tries)) - model) @ counts - (np.square(tries).sum(1) - best @ best) / 2
        if gains.max() > 0:
            best = tries[gains.argmax()]
        if gains.max() < _SETTLED:
            break
    return best


def fit_decision(scores: Array, threshold: float, kind: Kind = "resolved") -> Peaks:
    (empty, filled), loss = _fit_parts(scores, threshold, kind)
    seen, share = filled.cumsum() + empty.sum() - empty.cumsum(), filled.sum() / (empty.sum() + filled.sum())
    filling = float(np.clip(share, *settings.EVEN_FILLING))
    empty, filled = empty * (1 - filling) / (1 - share), filled * filling / share
    first = min(int(empty.argmax()), len(empty) - 3)
    last, total = max(int(filled.argmax()), first + 2), empty + filled
    valley = first + int(total[first : last + 1].argmin())
    depth = min(total[: valley + 1].max(), total[valley:].max()) / max(total[valley], 1e-12)
    wrong = filled.cumsum() + empty.sum() - empty.cumsum()
    # Across an empty gap every threshold does as well as the data can tell: take the middle.
    good = np.flatnonzero(wrong[first:last] <= wrong[first:last].min() + 0.3 / scores.size)
    best = _CENTRES[first] + _STEP * (good.mean() + 0.5)
    # How tails that overlap much share the scores is a guess, but where the valley lies is a fact.
    best += (_CENTRES[valley] - best) * np.interp(depth, [1.1, 1.5, 3, 6], [0, 0.5, 0.5, 0])
    threshold = float(np.clip(best, 0.1, 0.9))
    errors = float(np.interp(threshold, _CENTRES + _STEP / 2, seen))
    decision = _tabulated(threshold, np.log(filled / empty).clip(-_SURE, _SURE))
    return Peaks(decision.replace(filling=filling), errors, float(depth), loss)


def find_decision(scores: Array) -> Peaks:
    """Of resolved sites, with no threshold to start from. The priors need one, so a first fit finds it."""
    return fit_decision(scores, fit_decision(scores, 0.5).decision.threshold)


def _tabulated(threshold: float, odds: Array) -> Decision:
    """Log odds that rise with the score, and pass through zero at the threshold."""
    above = threshold < _CENTRES
    odds = odds - np.interp(threshold, _CENTRES, odds) * np.exp(-0.5 * ((_CENTRES - threshold) / 0.15) ** 2)
    odds[above] = np.maximum.accumulate(odds[above].clip(1e-3))
    odds[~above] = np.minimum.accumulate(odds[~above].clip(None, -1e-3)[::-1])[::-1]
    grid = threshold + 0.025 * np.arange(-50, 71)
    table = np.where(grid == threshold, 0, np.interp(grid, _CENTRES, odds))
    return Decision(threshold=threshold, scores=grid, log_odds=table)

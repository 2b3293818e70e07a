"""The two peaks of a histogram of scores, fitted with the shapes that photon counting gives them.

An empty site's score is Gaussian read noise plus stray photons, whose weighted and amplified sum is near a
gamma variate. A filled site's is the same plus an atom's light, another gamma variate. So the tails that
overlap follow from the parts of the peaks that can be seen. Atoms that are lost during the exposure form a
bridge between the peaks. Sums of variates are worked out as products of their Fourier transforms.

Scores are in units of an atom's expected brightness.
"""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.fitting import settings

T = TypeVar("T")
Kind = Literal["resolved", "crowded", "filtered"]
"""What the scores come from: resolved sites, crowded ones, or the learnt filter."""

BIN_WIDTH = 0.01
_POINTS = 1024
_PERIOD = BIN_WIDTH * (np.arange(_POINTS) - _POINTS // 4)  # the scores that the transforms span
_SHOWN = np.abs(_PERIOD - 1) < 2.5  # the rest is room for tails that would wrap around
BINS = _PERIOD[_SHOWN]
"""The centres of the histogram's bins."""

_IT = -2j * np.pi * np.fft.rfftfreq(_POINTS, BIN_WIDTH)  # exp(_IT x) is the transform of a spike at x
_BLUR = 2  # bins, of the histogram and the model alike: a sharper peak would ring
_BINNED = np.exp(-_IT * _PERIOD[0] + (_BLUR * BIN_WIDTH * _IT) ** 2 / 2)

_NUDGE = 1e-4  # the step of a numerical derivative, in widths of the prior
_STEP_LENGTHS = 2, 1, 0.4, 0.1
_MOST_ROUNDS = 40
_SETTLED = 0.01  # nats


class Peaks(NamedTuple):
    empty: Array  # (bins,) the share of all scores that lie in each bin and are of empty sites
    filled: Array  # the same of filled sites
    loss: float  # the share of the atoms that lie in the bridge


class _Parameters(NamedTuple, Generic[T]):
    zero: T  # the empty peak's mean
    gap: T  # from there to the filled peak's
    atom_skew: T  # the skewness over the relative width of an atom's light; 2 for a gamma variate
    log_noise: T  # the empty peak's deviation
    log_noise_skew: T  # of the part that is due to stray photons
    log_atom_noise: T  # the deviation of an atom's light
    logit_by_photons: T  # the share of the empty peak's variance that is due to stray photons
    logit_filling: T
    logit_loss: T
    logit_tail: T  # the share of the sites with more stray light on top


# How far a parameter may move, in widths of its prior. The bridge and the tail get less room, or they could
# absorb a whole peak.
_LOWEST = -4.0
_HIGHEST = np.array([3.0 if name in ("logit_loss", "logit_tail") else 4.0 for name in _Parameters._fields])


def fit_peaks(scores: Array, threshold: float, kind: Kind) -> Peaks:
    """The most probable peaks. `threshold` is a guess that splits them roughly."""
    counts = np.histogram(scores, len(BINS), (BINS[0] - BIN_WIDTH / 2, BINS[-1] + BIN_WIDTH / 2))[0]
    counts = ndimage.gaussian_filter1d(counts.astype(float), _BLUR)
    above = int(np.count_nonzero(scores > threshold))
    counts *= min(1, settings.TRUSTED_SCORES / max(min(above, len(scores) - above), 1))
    start, leeway = np.transpose(_priors(scores, threshold, kind))

    def shares(deviations: Array) -> Array:
        density = _shapes(start + deviations * leeway, kind).sum(0) + 1e-7
        return np.asarray(density / density.sum(1, keepdims=True))

    best = start + _most_probable(counts, shares) * leeway
    empty, filled = _shapes(best[None], kind)[:, 0]
    return Peaks(empty, filled, float(special.expit(_Parameters(*best).logit_loss)))


def _shapes(sets: Array, kind: Kind) -> Array:
    """(2, sets, bins) for (sets, parameters): each bin's share of the empty and of the filled sites."""
    given = _Parameters(*sets.T[..., None])
    filling, loss = special.expit(given.logit_filling), special.expit(given.logit_loss)
    at_zero = np.exp(given.zero * _IT) * _BINNED
    dark, atom = at_zero * _noise(given), _atom(given)
    # An atom that is lost during the exposure has sent a uniformly distributed share of its light.
    part_of_atom = np.ones_like(atom)
    part_of_atom[:, 1:] = (atom[:, 1:] - 1) / (given.gap * _IT[1:])
    # The learnt filter levels off at bright pixels, so the noise does not add to an atom's score.
    lit = atom * (at_zero if kind == "filtered" else dark)

    transforms = (1 - filling) * dark, filling * (1 - loss) * lit, filling * loss * dark * part_of_atom
    empty, filled, bridge = np.fft.irfft(transforms, _POINTS)[..., _SHOWN].clip(1e-14)
    if kind != "crowded":
        return np.array([empty, filled + bridge])
    own = special.expit(((BINS - given.zero) / given.gap - settings.OWN_LIGHT[0]) / settings.OWN_LIGHT[1])
    return np.array([empty + bridge * (1 - own), filled + bridge * own])


def _noise(given: _Parameters[Array]) -> Array:
    """The transform of an empty site's score about `zero`."""
    deviation, by_photons = np.exp(given.log_noise), special.expit(given.logit_by_photons)
    read_noise = (1 - by_photons) * (deviation * _IT) ** 2 / 2
    photons = _log_gamma(deviation * by_photons**0.5, np.exp(given.log_noise_skew))
    in_tail, exponential = special.expit(given.logit_tail), 1 / (1 - settings.STRAY_TAIL * given.gap * _IT)
    return np.asarray(np.exp(read_noise + photons) * (1 - in_tail + in_tail * exponential))


def _atom(given: _Parameters[Array]) -> Array:
    """The transform of an atom's light."""
    deviation = np.exp(given.log_atom_noise)
    skew = given.atom_skew * deviation / given.gap
    return np.asarray(np.exp(given.gap * _IT + _log_gamma(deviation, np.where(skew, skew, 1e-6))))


def _log_gamma(deviation: Array, skew: Array) -> Array:
    """The log transform of a gamma variate with zero mean."""
    phases = deviation * skew / 2 * _IT.imag
    logarithm = np.log1p(phases**2) / 2 - 1j * np.arctan(phases)  # of 1 - i phases
    return np.asarray(-(logarithm + 1j * phases) * 4 / skew**2)


def _priors(scores: Array, threshold: float, kind: Kind) -> _Parameters[tuple[float, float]]:
    """A loose Gaussian prior's mean and width for each parameter."""
    low, noise = _moments(scores[scores <= threshold], expected=0)
    high, width = _moments(scores[scores > threshold], expected=1)
    atom_variance = width**2 if kind == "filtered" else max(width**2 - noise**2, 0.1 * width**2)
    filling = np.clip(np.mean(scores > threshold), 1e-4, 1 - 1e-4)
    return _Parameters(
        zero=(low, 0.05),
        gap=(max(high - low, 0.5), 0.1),
        atom_skew=(0.1 if kind == "filtered" else 1.6, 0.7),
        log_noise=(np.log(noise), 0.5),
        # A crowded site sees so many of its neighbours' photons that its noise is nearly Gaussian.
        log_noise_skew=(-1, 0.2) if kind == "crowded" else (0.3, 0.6),
        log_atom_noise=(np.log(atom_variance) / 2, 0.6),
        logit_by_photons=(0, 2),
        logit_filling=(special.logit(filling), 1),
        logit_loss=(-6, 1.5),
        logit_tail=(-9, 0.1) if kind == "crowded" else (-5.5, 1.3),
    )


def _moments(side: Array, expected: float) -> tuple[float, float]:
    """The mean and the deviation of the scores on one side of the threshold."""
    if len(side) < settings.FEWEST_EMPTY:
        return expected, 0.1
    side = side.clip(*settings.PEAK_SCORES)  # a cosmic ray is no part of a peak
    return side.mean(), max(side.std(), BIN_WIDTH)


def _most_probable(counts: Array, shares: Callable[[Array], Array]) -> Array:
    """The parameters whose `shares` best fit the histogram, by Fisher scoring, in widths of their priors."""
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
        by_prior = (best @ best - np.square(tries).sum(1)) / 2
        gains = (np.log(shares(tries)) - model) @ counts + by_prior
        if gains.max() > 0:
            best = tries[gains.argmax()]
        if gains.max() < _SETTLED:
            break
    return best

"""Minus the log evidence of a whole fit, in nats, by which starts are compared.

A wrong fit has a wrong noise model too. So each pixel's variance is taken from its own residual.
"""

import math

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting.inference import needed
from mikado.fitting.residual import Residual
from mikado.fitting.smoothing import cost_of_structure
from mikado.fitting.start.survey import mixed_difference, some_frames
from mikado.fitting.state import NOISE_PIXELS, State
from mikado.fitting.updates.labels import LEAST_SPREAD

_READINGS_A_VARIANCE = 50  # where the frames are fewer, neighbouring pixels share one
_LEAST_VARIANCE = 0.03  # of the frames' mean one: a photon counter's dark pixels have none
_PLACE, _OWN_POSITION = 2, 6  # nats for a site that is used, and for where it lies if off a lattice


def cost_of_fit(state: State) -> float:
    rest, frames = Residual(state).rest, len(state.images)
    noise = float(mixed_difference(some_frames(state.images, NOISE_PIXELS)).var())
    side, baseline = math.ceil((_READINGS_A_VARIANCE / frames) ** 0.5), 0.0

    def variances(squares: Array, side: int) -> Array:
        # A masked pixel costs what a sound one does, and its place: a missed atom can pass for hot pixels.
        squares = np.where(state.masked, ndimage.median_filter(squares, 5), squares)
        return np.asarray(ndimage.uniform_filter(squares, side) + _LEAST_VARIANCE * noise)

    if state.many:
        # Structure is not free, or atoms that are seldom dark would be as well off in it as on sites.
        baseline = cost_of_structure(state.baseline + rest.mean(0), noise / frames)
        rest -= rest.mean(0)
    variance = variances(np.einsum("fij,fij->ij", rest, rest) / frames, side + 2)
    weights = ~state.masked / variance + 1e-30
    for axis in 1, 2:  # one fit may have offsets that another found negligible, so all are taken out
        rest -= (rest * weights).sum(axis, keepdims=True) / weights.sum(axis - 1, keepdims=True)
    shot_share = (1 - np.quantile(variance, 0.1) / variance).clip(0)
    pixels = frames / 2 * np.log(variances(_innovations(rest, shot_share, weights), side)).sum()
    masked = state.masked.sum() * needed(state.masked.size)
    return float(pixels + masked + baseline + _cost_of_atoms(state) + _cost_of_levels(state, weights))


def _innovations(rest: Array, shot_share: Array, weights: Array) -> Array:
    """Each pixel's mean square, less what its neighbours above and to the left predict.

    A camera that blurs photons makes neighbours share their shot noise, which more sites would else fit.
    """
    padded = np.pad(rest, ((0, 0), (1, 0), (1, 0)))
    pixels = rest, padded[:, :-1, 1:], padded[:, 1:, :-1], padded[:, :-1, :-1]
    moments = np.array([[np.einsum("fij,fij->ij", a, b) for b in pixels] for a in pixels], float) / len(rest)
    own, shared, among = moments[0, 0], moments[0, 1:] * shot_share, moments[1:, 1:] * shot_share**2
    blur = np.linalg.lstsq(np.tensordot(among, weights), np.tensordot(shared, weights))[0]
    return np.asarray(own - np.tensordot(blur, 2 * shared - np.tensordot(blur, among, 1), 1))


def _cost_of_atoms(state: State) -> float:
    """Of the sites' places, their labels, and each atom's own brightness."""
    filled, spread = state.labels.filled, max(state.spread, LEAST_SPREAD)
    noise = state.amplitude_noise / state.brightness**2
    misses = state.labels.amounts / (state.brightness * state.levels[:, None]) - 1
    amplitudes = (misses**2 / (spread**2 + noise * (not state.crowded)) + np.log1p(spread**2 / noise)) / 2
    filling = (filled.sum(0) + filled.mean()) / (len(filled) + 1)
    labels = np.where(filled, amplitudes, 0) - np.log(np.where(filled, filling, 1 - filling).clip(1e-9))
    return float(labels.sum() + (_PLACE + _OWN_POSITION * (not state.rigid)) * filled.any(0).sum())


def _cost_of_levels(state: State, weights: Array) -> float:
    """Each frame's light level is a free number. With scattered light it could play a missing atom."""
    if not state.flicker:
        return 0.0
    own = max(state.spread, LEAST_SPREAD) ** 2 + state.amplitude_noise / state.brightness**2
    precision = state.labels.filled @ (1 / own)
    if state.scatter is not None:
        precision += np.sum(weights * (state.scatter - np.average(state.scatter, weights=weights)) ** 2)
    surprise = ((state.levels - 1) / state.flicker) ** 2
    return float(np.sum(surprise + np.log1p(state.flicker**2 * precision)) / 2)

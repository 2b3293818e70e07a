"""A site against its rivals: noise, stray light, a blinking pixel, and a neighbour's light."""

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.outline import strays, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.smoothing import local_mean
from mikado.fitting.state import State
from mikado.model.matrix import CROWDED_SPACING, overlaps


def supported(state: State, residual: Residual) -> Array:
    """(n,) whether "a trap" beats each rival: noise, a static spot, a blinking pixel and flickering light."""
    frames, filled = len(state.images), state.labels.filled
    relative = state.relative_scores
    atoms = (relative > settings.SURE_AMPLITUDE).sum(0)
    if not state.many:
        return np.asarray(atoms > 0)
    shared, as_labelled = residual.chessboard_ratios()
    if not (state.has_dark or state.on_large_lattice or state.follows) and (shared - 0.5).sum() < needed():
        return np.zeros(
            len(atoms), bool
        )  # no light comes and goes: these labels fit the noise of steady spots
    evidence = count_ratio(atoms, frames, _false_atoms(state, residual, shared))

    # A site that is hardly ever empty could be a reflection, unless it is just like those that were.
    anywhere, real = needed(residual.places), state.in_view
    proven, full = (evidence > anywhere) & ~filled.all(0), filled.mean(0) > settings.FULL
    peers = local_mean(state.sites, state.brightness, proven * atoms + 1e-30, 2 * state.smoothness)
    alike = proven.any() & (np.abs(state.brightness / peers - 1) < settings.LIKE_ITS_PEERS)
    steady = full & (alike | state.has_dark)
    varies = state.on_lattice & ~full & (evidence > needed(len(atoms)))
    if state.crowded and state.on_lattice:
        # The wings of an array's rim look like a few dim atoms beside it.
        usual = local_mean(state.sites, atoms, atoms + 1e-9, state.smoothness)
        dim = ~alike & ~full & (atoms > usual / 2)
        real &= alike | (dim & (as_labelled > -needed()))
    else:
        real &= steady | (as_labelled > -needed())
        like_most = np.abs(state.brightness / state.typical - 1) < settings.LIKE_ITS_PEERS
        varies |= (evidence > anywhere) & (shared > np.where(like_most, needed(), anywhere))
    sorted_array = state.has_dark or np.average(full, weights=atoms * proven + 1e-9) > 0.3
    passed = real & (varies | (steady & sorted_array))
    if not state.crowded and passed.any():
        # Stray light makes spots with one level. Off an evident grid, the burden of proof is the site's.
        broad = _one_level(relative, filled, state.amplitude_noise / state.brightness**2)
        stray = strays(state.sites, passed, passed & varies & (broad < -anywhere))
        two_levels = varies & (broad < np.where(stray, 0, needed(len(atoms))))
        # Where the others show their holes clearly, so does a trap that is like them.
        holes_show = full.any() and np.median(np.minimum((~filled).sum(0), shared / 2)[full]) > anywhere
        like_full = steady & sorted_array & ((shared > settings.SOME_HOLES) | (not holes_show))
        passed &= two_levels | (like_full & ~stray)
    # A place that the pattern predicts is one try of a few, and no likely place for stray light.
    if len(gaps := vacancies(state.sites[passed], state.size)):
        predicted = cKDTree(gaps).query(state.sites)[0] < state.shape.hwhm
        no_reflection = steady | ~full | (shared > settings.SOME_HOLES)
        passed |= predicted & real & (evidence > needed(len(gaps))) & no_reflection
        if state.crowded and state.on_lattice:  # there it is a dead trap that needs the evidence
            alive = (atoms > usual / 3) | (count_ratio(frames - atoms, frames, 1 - usual / frames) < needed())
            passed |= predicted & real & (atoms > 0) & alive
    return np.asarray(passed)


def _false_atoms(state: State, residual: Residual, shared: Array) -> Array:
    """(n,) the chance in each frame that a place with no trap would seem to hold an atom."""
    level, noise = settings.SURE_AMPLITUDE * state.brightness, state.amplitude_noise
    overlap, empty = overlaps(state.gram), ~state.labels.filled
    if not state.crowded and empty.any():
        # The empty sites show what noise the camera's model lacks. A surer site close by adds its own.
        seen = (state.labels.scores**2 * empty).sum(0) / (noise * empty.sum(0).clip(1))
        pairs, closest = overlap.tocoo(), np.zeros(len(level))
        np.maximum.at(closest, pairs.row, pairs.data * (shared[pairs.col] > shared[pairs.row] / 2))
        noise = noise * max(np.median(seen[empty.any(0)]), 1) / (1 - closest).clip(0.1) ** 2
    crosstalk = settings.CROSSTALK * overlap.power(2) @ state.expected.mean(0) / state.brightness
    chance = np.maximum(special.ndtr(-level / np.sqrt(noise)), residual.rate(level)) + crosstalk
    return np.asarray(chance.clip(0, 0.5))


def _one_level(relative: Array, filled: Array, noise: Array) -> Array:
    """(n,) the log-likelihood ratio of one broad Gaussian to two peaks as wide as the `noise` makes them."""
    filling, misses = filled.mean(0).clip(1e-3, 1 - 1e-3), relative - filled
    relative, peaks = relative - misses.mean(0), []  # the baseline beneath a site may not have settled
    for centre, side, share in (0, ~filled, 1 - filling), (1, filled, filling):
        misses = np.square(relative - centre)
        excess = ((misses * side).sum(0) / side.sum(0).clip(1) - noise)[side.sum(0) > 2]
        width = np.sqrt((noise + (np.median(excess) if len(excess) else 0.01)).clip(0.05**2))
        peaks.append([np.log(share / (k * width)) - misses / (k * width) ** 2 / 2 for k in (1, 3)])
    core, tails = special.logsumexp(peaks, 0)
    # Real peaks may have tails.
    two = [np.logaddexp(core, -8), np.logaddexp(np.logaddexp(core + np.log(0.9), tails + np.log(0.1)), -8)]
    return np.asarray(-len(relative) * np.log(relative.var(0).clip(0.05) * np.e) / 2 - np.sum(two, 1).max(0))


def distinct(state: State, kept: Array) -> Array:
    """Of two sites that have run together the one with less light goes, and so does a neighbour's wing."""
    light, filled, kept = state.expected.sum(0), state.labels.filled, kept.copy()
    if state.on_lattice and (state.rigid or not state.many):
        return kept
    pairs = cKDTree(state.sites).query_pairs(CROWDED_SPACING * state.shape.hwhm, output_type="ndarray")
    less, more = np.take_along_axis(pairs, light[pairs].argsort(1), 1).T
    alone = (filled[:, less] & ~filled[:, more]).sum(0) / (
        filled.sum(0)[less] * (~filled).mean(0)[more] + 1e-9
    )
    dim = state.brightness[less] < (1 - settings.LIKE_ITS_PEERS) * state.brightness[more].clip(state.typical)
    wing = dim & ((alone < (0.15 if state.on_lattice else 0.5)) | (not state.crowded))
    same = np.hypot(*(state.sites[less] - state.sites[more]).T) < settings.SAME_SITE * state.shape.hwhm
    for pair in np.flatnonzero(wing | same):
        kept[less[pair]] &= ~kept[more[pair]]
    return kept

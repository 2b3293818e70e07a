"""Which sites, and which parts of the PSF, the frames support. The test itself is in `inference`."""

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.outline import cloud_outline, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.rounds import Tick, settle
from mikado.fitting.smoothing import local_mean
from mikado.fitting.start.spots import summits
from mikado.fitting.state import State
from mikado.fitting.updates.psf import try_field_variation, try_kinds
from mikado.model.matrix import CROWDED_SPACING, overlaps

_PASSES = 4


def select_parts(state: State, tick: Tick) -> None:
    """The other parts are tested within their updates, in every round."""
    for attempt in try_kinds, try_field_variation:
        if attempt(state):
            settle(state, 6, tick, least=3)


def select_sites(state: State, tick: Tick) -> bool:
    """Fit, drop the sites that fail the test, and try those that the residual proposes. False if all go."""
    tried = np.full((1, 2), -1e6)
    settle(state, 4, tick, least=3)
    for left in range(_PASSES, -1, -1):
        if not state.labels.filled.any():
            return False
        residual = Residual(state)
        kept = distinct(state, supported(state, residual))
        if state.on_lattice:
            kept = cloud_outline(state, kept, wide=left == _PASSES)
        if not kept.any():
            return False
        proposing = left and not state.on_lattice and kept.mean() >= settings.SOUND_START
        new = proposals(state, residual, kept) if proposing else np.zeros((0, 2))
        new = new[cKDTree(tried).query(new)[0] > 0.5 * state.shape.hwhm]
        tried = np.r_[tried, new]
        del residual
        if kept.all() and not len(new) and not (state.on_lattice and left == _PASSES):
            break
        state.keep(kept)
        if len(new):
            state.add(new)
        settle(state, 8 if state.crowded else 3, tick, least=3 if len(new) or kept.mean() < 0.9 else 1)
    return True


def supported(state: State, residual: Residual) -> Array:
    """(n,) whether "a trap" beats each rival: noise, a static spot, a blinking pixel and flickering light."""
    frames, filled = len(state.images), state.labels.filled
    relative = state.labels.scores / (state.brightness * state.levels[:, None])
    atoms = (relative > settings.SURE_AMPLITUDE).sum(0)
    if not state.many:
        return np.asarray(atoms > 0)
    evidence = count_ratio(atoms, frames, _false_atoms(state, residual))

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
        real &= alike | (dim & (dim.any() and residual.chessboard_ratios()[1] > -needed()))
    else:
        shared, as_labelled = residual.chessboard_ratios()
        real &= steady | (as_labelled > -needed())
        like_most = np.abs(state.brightness / state.typical - 1) < settings.LIKE_ITS_PEERS
        varies |= (evidence > anywhere) & (shared > np.where(like_most, needed(), anywhere))
    sorted_array = state.has_dark or np.average(full, weights=atoms * proven + 1e-9) > 0.3
    passed = real & (varies | (steady & sorted_array))
    if not state.crowded:
        passed &= steady | (
            _one_level(relative, filled, state.amplitude_noise / state.brightness**2) < needed(len(atoms))
        )
    # A place that the pattern predicts is one try of a few, and no likely place for stray light.
    if len(gaps := vacancies(state.sites[passed], state.size)):
        predicted = cKDTree(gaps).query(state.sites)[0] < state.shape.hwhm
        passed |= predicted & real & (evidence > needed(len(gaps))) & (steady | ~full)
        if state.crowded and state.on_lattice:  # there it is a dead trap that needs the evidence
            alive = (atoms > usual / 3) | (count_ratio(frames - atoms, frames, 1 - usual / frames) < needed())
            passed |= predicted & real & (atoms > 0) & alive
    return np.asarray(passed)


def _false_atoms(state: State, residual: Residual) -> Array:
    """(n,) the chance in each frame that a place with no trap would seem to hold an atom."""
    level, noise, overlap = (
        settings.SURE_AMPLITUDE * state.brightness,
        state.amplitude_noise,
        overlaps(state.gram),
    )
    if not state.crowded and (empty := ~state.labels.filled).any():
        # The empty sites show what noise the camera's model lacks. A close neighbour's light adds its own.
        seen = np.mean((state.labels.scores**2 / noise)[empty])
        noise = noise * max(seen, 1) / (1 - overlap.max(1).toarray().ravel()).clip(0.1) ** 2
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


def proposals(state: State, residual: Residual, kept: Array) -> Array:
    """(m, 2) places worth a trial: gaps in the pattern, and where the residual holds atoms."""
    hwhm, frames, known = state.shape.hwhm, len(state.images), state.sites[kept]
    gaps, found = vacancies(known, state.size), []
    at_gaps = tuple(np.rint(gaps).astype(int).T)
    for level in settings.SURE_AMPLITUDE * state.typical * np.array([1, 0.5]):
        above = residual.counts > level
        evidence = count_ratio(above.sum(0), frames, residual.rate(level))
        found.append(gaps[evidence[at_gaps] > needed(len(gaps))])
        found.append(
            summits((residual.counts * above).sum(0), evidence > needed(residual.places), 1.5 * hwhm)
        )
    if state.many and not state.crowded:  # crowded sites need a new start for these
        absorbed = residual.absorbed_sites
        absorbed = absorbed[cKDTree(known).query(absorbed)[0] > CROWDED_SPACING * hwhm]
        known, light = np.r_[known, absorbed], state.typical * np.median(state.labels.filled[:, kept].mean(0))
        if len(absorbed):
            state.baseline = state.baseline - state.matrix_at(absorbed).render(np.full(len(absorbed), light))
    for places in found:
        known = np.r_[known, places[cKDTree(known).query(places)[0] > 1.5 * hwhm]]
    return np.asarray(known[kept.sum() :])

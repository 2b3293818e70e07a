"""Proposals to change the list of sites: add, drop, split and merge. `selection` accepts or rejects them."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis, near_view, once_for_each, with_only_sites
from mikado.fitting.inference import needed, two_levels
from mikado.fitting.outline import cells_at, fits_in, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.start.spots import summits
from mikado.fitting.updates.geometry import position_information, site_pulls
from mikado.model.matrix import CROWDED_SPACING

NOWHERE = np.zeros((0, 2))


class Move(NamedTuple):
    kind: Literal["add", "drop", "split", "merge"]
    centre: Array  # (2,)
    dropped: Sequence[int]
    places: Array  # (k, 2) of the new sites
    brightness: float = 0.0  # of each of those, in counts
    filling: float = 0.0


def relisted(
    fit: Hypothesis,
    kept: Array,
    places: Array = NOWHERE,
    brightness: Array | float = 0.0,
    filling: Array | float = 0.0,
    pattern: Array | None = None,
) -> Hypothesis:
    """With the sites whose numbers are `kept`, in that order, and after them new ones at the `places`.

    A new site copies the PSF and the kind of the nearest old one. Until it has labels, its amplitude in every
    frame is `filling`.
    """
    count, like = len(places), np.r_[kept, cKDTree(fit.sites).query(places)[1]].astype(int)
    model = with_only_sites(
        fit.model, like, np.r_[fit.sites[kept], near_view(places, fit.data.size, fit.model.psf)]
    )
    brightness = np.r_[fit.brightness[kept], np.broadcast_to(brightness, count)]
    model = model.replace(signal=model.signal.replace(site_brightness=brightness / model.camera.gain))
    guesses = np.broadcast_to(filling, (len(fit.counts), count))
    hidden = fit.hidden.but(
        atoms=np.pad(fit.hidden.atoms[:, kept], ((0, 0), (0, count))),
        amplitudes=np.c_[fit.hidden.amplitudes[:, kept], guesses].astype(np.float32),
    )
    priors = fit.priors.of_sites(kept)
    if pattern is None:
        pattern = cells_at(places, fit.sites[kept], priors.cells)
    return fit.but(model=model, hidden=hidden, priors=priors.with_sites(pattern))


def moved(fit: Hypothesis, moves: Sequence[Move]) -> Hypothesis:
    """The hypothesis after the moves, before any refit.

    An added resolved site takes its mean light out of the baseline, and a dropped one returns it.
    """
    dropped = np.array([site for move in moves for site in move.dropped], int)
    sizes = [len(move.places) for move in moves]
    rival = relisted(
        fit,
        np.delete(np.arange(len(fit.sites)), dropped),
        np.concatenate([move.places for move in moves]),
        np.repeat([move.brightness for move in moves], sizes),
        np.repeat([move.filling for move in moves], sizes),
    )
    # A new crowded site's light has mostly been absorbed by its neighbours. So take from the baseline only as
    # much as the bump that it shows there.
    new, light = slice(len(rival.sites) - sum(sizes), None), rival.counts.mean(0)
    held = bumps_at(fit, rival.sites[new]).clip(0, light[new])
    alone = np.repeat([move.kind == "add" for move in moves], sizes) & ~rival.crowded[new]
    taken, given = np.zeros(len(rival.sites)), np.zeros(len(fit.sites))
    taken[new] = np.where(alone, light[new], held)
    lone_light = fit.counts.mean(0) * ~fit.crowded
    for move in moves:
        if move.kind == "drop":
            given[list(move.dropped)] = lone_light[list(move.dropped)]
    return rival.with_baseline(fit.baseline + fit.matrix.render(given) - rival.matrix.render(taken))


def without_sites(fit: Hypothesis, gone: Array, to_baseline: Array) -> Hypothesis:
    """Drop the sites that are `gone`. Both arguments are (n,) bool.

    The mean light of those in `to_baseline` goes into the baseline. That of the others is left for their
    neighbours to absorb.
    """
    light = fit.matrix.render(fit.counts.mean(0) * to_baseline)
    return relisted(fit, np.flatnonzero(~gone)).with_baseline(fit.baseline + light)


def drops(fit: Hypothesis, sites: Array) -> list[Move]:
    return [Move("drop", fit.sites[site], [site], NOWHERE) for site in sites]


def _usual_filling(fit: Hypothesis) -> float:
    return float(np.average(fit.loading.chance, weights=fit.atoms_seen + 1e-9))


def additions(residual: Residual) -> list[Move]:
    """Propose sites in the pattern's gaps, where the residual fluctuates, and at bumps in the baseline."""
    fit, filling = residual.fit, _usual_filling(residual.fit)
    gaps, spots = vacancies(fit.sites, fit.data.size), bumps(fit)
    least_bump = _least_bump(fit)
    places = np.r_[gaps, residual.spots, summits(spots, spots > least_bump, fit.hwhm)]
    source = np.repeat(
        [0, 1, 2], [len(gaps), len(residual.spots), len(places) - len(gaps) - len(residual.spots)]
    )
    clear = cKDTree(fit.sites).query(places)[0] > settings.SAME_SITE * fit.hwhm
    places, source = places[clear], source[clear]
    if not len(places):
        return []
    counts, noise = residual.counts_at(fit.matrix_at(places), fit.matrix_at(places, squared=True))
    steps, fillings, scatter = two_levels(counts)
    fluctuates = counts.var(0) > noise * (1 + settings.CLEAR_SPOT * np.sqrt(2 / len(counts)))
    held, peers = bumps_at(fit, places), brightness_of_peers(fit, places, fit.atoms_seen > 0)
    distance, nearest = cKDTree(fit.sites).query(places)
    evident = len(vacancies(fit.sites, fit.data.size, evident=True)) > 0
    moves = []
    for k, place in enumerate(places):
        overlapping = distance[k] < CROWDED_SPACING * fit.hwhm
        varies = steps[k] ** 2 > 2 * needed() * noise[k] or (source[k] == 1 and steps[k] > 2 * scatter[k])
        least = settings.SURE_AMPLITUDE * fit.typical if source[k] == 0 else _dimmest_at(fit, place[None])[0]
        like_its_peers = Move("add", place, [], place[None], peers[k], min(held[k] / peers[k], 1))
        # Its neighbours have absorbed much of its light, so assume that it is as bright as they are.
        if overlapping:
            if source[k] or evident or steps[k] > least or held[k] > least_bump:
                moves.append(Move("add", place, [], place[None], fit.brightness[nearest[k]], filling))
        elif held[k] > least_bump and filling > settings.EVEN_FILLING[1]:
            moves.append(like_its_peers)  # it is seldom empty, so its two levels cannot be measured
        elif source[k] == 0 and fluctuates[k] and not (varies and steps[k] > settings.BY_CHANCE * scatter[k]):
            # In a gap of the pattern. The noise blurs its two levels, so its peers tell more about them.
            moves.append(Move("add", place, [], place[None], peers[k], filling))
        elif varies and steps[k] > least:
            moves.append(Move("add", place, [], place[None], steps[k], fillings[k]))
        elif held[k] > least_bump and (fit.data.dark or source[k] == 0):
            moves.append(like_its_peers)
        elif source[k] == 0 and held[k] > _least_bump(fit, settings.DIMMEST_SITE):
            # A corner's atoms are often dim and blurred, and so leave only a low bump.
            moves.append(Move("add", place, [], place[None], settings.SURE_AMPLITUDE * peers[k], filling))
    return moves


def brightness_of_peers(fit: Hypothesis, places: Array, peers: Array) -> Array:
    """(m,) the median brightness of the sites near each place, among those where `peers` is true.

    It is a local value, since the corners of an array are often dim.
    """
    numbers = np.flatnonzero(peers)
    if not len(numbers):
        return np.full(len(places), fit.typical)
    nearest = range(1, min(len(numbers), settings.NEAREST_PEERS) + 1)
    return np.asarray(
        np.median(fit.brightness[numbers][cKDTree(fit.sites[numbers]).query(places, nearest)[1]], 1)
    )


def _least_bump(fit: Hypothesis, amplitude: float = settings.SURE_AMPLITUDE) -> float:
    """The height in counts from which a bump in the baseline may be the mean light of atoms so bright.

    It is halved, since `bumps` measures the curvature, which shows only part of the light.
    """
    return amplitude * _usual_filling(fit) * fit.typical / 2


def lit_gaps(fit: Hypothesis) -> Array:
    """(m, 2) gaps in the pattern where the baseline holds enough light to hide a trap.

    Only a nearly full array can hide one. At a lower filling, a trap's light would visibly fluctuate.
    """
    if _usual_filling(fit) <= settings.EVEN_FILLING[1]:
        return NOWHERE
    gaps = vacancies(fit.sites, fit.data.size)
    gaps = gaps[fits_in(fit.sites, gaps, fit.priors.on_grid)]
    return np.asarray(gaps[bumps_at(fit, gaps) > _least_bump(fit)])


def bumps_at(fit: Hypothesis, places: Array) -> Array:
    """(m,) the value of `bumps` at each place."""
    return np.asarray(ndimage.map_coordinates(bumps(fit), places.T, order=1, mode="nearest"))


@once_for_each
def bumps(fit: Hypothesis) -> Array:
    """An image of the atom-like bumps in the baseline, as the counts of an atom with the same curvature."""
    hot = 0 if fit.data.dark else fit.priors.background.spikes  # dark frames have taken those off already
    mean = fit.baseline - hot + fit.mean_pull / (fit.weights + 1e-6 / fit.variance)
    width = 0.7 * fit.hwhm
    atom = ndimage.gaussian_laplace(fit.tables.central_stamp, width, mode="constant")
    return np.asarray(ndimage.gaussian_laplace(mean - np.median(mean), width) / atom.min())


def _dimmest_at(fit: Hypothesis, places: Array) -> Array:
    """(m,) the lowest brightness at which a site there can be told from errors in its neighbours' wings."""
    seen = np.flatnonzero(fit.atoms_seen)
    distance, near = cKDTree(fit.sites[seen]).query(places, range(1, 10))
    brightness = np.r_[fit.brightness[seen], 0][near] * (distance < fit.model.psf.reach)
    return np.asarray(settings.DIMMEST_SITE * brightness.max(1))


def too_dim(fit: Hypothesis) -> Array:
    """(n,) whether a site is lost in the wings of a far brighter one."""
    return np.asarray(fit.brightness < _dimmest_at(fit, fit.sites))


def splits(fit: Hypothesis) -> list[Move]:
    """Propose to split a site whose light moves back and forth along a line, as that of two traps would."""
    pulls = site_pulls(fit)
    information = np.square(fit.hidden.amplitudes) * position_information(fit)
    # An elliptical PSF measures the position better along one axis than the other. Correct for that.
    slopes = np.array([table[::7].ravel() for table in fit.tables.slopes], float)
    shape = np.linalg.cholesky(2 * (slopes @ slopes.T) / np.square(slopes).sum())
    whitened = pulls @ np.linalg.inv(shape).T
    strengths, directions = np.linalg.eigh(np.einsum("fni,fnj->nij", whitened, whitened))
    expected = np.maximum(information.sum(0), strengths[:, 0])
    excess = strengths[:, 1] - expected
    wandering = np.sqrt(excess.clip(0) / (np.square(information).sum(0) + 1e-30))
    significant = excess > expected * 2 * np.sqrt(needed(len(excess)) / fit.atoms_seen.clip(1))
    moves, filling = [], _usual_filling(fit)
    for site in np.flatnonzero(significant & (wandering > settings.WANDERING * fit.hwhm)):
        direction = shape @ directions[site, :, 1]
        half = direction / np.hypot(*direction) * min(fit.spacing, settings.SPLIT_APART * fit.hwhm) / 2
        brightness = min(fit.brightness[site], fit.typical)
        moves.append(
            Move("split", fit.sites[site], [int(site)], fit.sites[site] + [half, -half], brightness, filling)
        )
    return moves


def merges(fit: Hypothesis) -> list[Move]:
    """Propose to merge two sites that lie unusually close, or whose labels are strongly (anti)correlated."""
    tree = cKDTree(fit.sites)
    pairs = tree.query_pairs(settings.NEAR_A_MOVE * fit.hwhm, output_type="ndarray")
    filled = fit.hidden.filled.astype(np.float32)
    # Remove shot-to-shot changes of the loading, which correlate all the sites.
    series = filled - filled.mean(1, keepdims=True) * (len(fit.sites) > settings.SITES_FOR_A_POOR_SHOT)
    series -= series.mean(0)
    series /= np.linalg.norm(series, axis=0) + 1e-9
    correlation = np.einsum("fp,fp->p", series[:, pairs[:, 0]], series[:, pairs[:, 1]])
    distance = np.hypot(*(fit.sites[pairs[:, 0]] - fit.sites[pairs[:, 1]]).T)
    close = distance < np.clip(
        settings.UNUSUALLY_CLOSE * fit.spacing, settings.ALWAYS_CLOSE * fit.hwhm, CROWDED_SPACING * fit.hwhm
    )
    by_chance = np.sqrt(2 * needed(len(pairs)) / len(filled))
    moves = []
    # Neighbours on a lattice are correlated at the edge of a cloud, but must not be merged for that.
    in_step = (np.abs(correlation) > max(settings.IN_STEP, by_chance)) & ~fit.on_pattern[pairs].all(1)
    for pair in pairs[close | in_step]:
        light, either = fit.counts[:, pair].sum(0) + 1e-9, filled[:, pair].any(1).sum() + 1e-9
        centre = light @ fit.sites[pair] / light.sum()
        if set(tree.query_ball_point(centre, settings.SAME_SITE * fit.hwhm)) <= set(pair):
            moves.append(
                Move("merge", centre, pair, centre[None], light.sum() / either, either / len(filled))
            )
    return moves

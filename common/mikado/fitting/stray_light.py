"""Tells traps from spots of stray light. A trap's light has two levels, and stray light one.

The model keeps stray light smooth, so a false site can raise the objective by imitating a sharp spot of it.
Each site's scores are therefore fitted with one level and with two, and the likelihoods compared.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis, once_for_each
from mikado.fitting.inference import needed
from mikado.fitting.moves import brightness_of_peers, bumps
from mikado.fitting.outline import fits_in
from mikado.fitting.residual import Residual


class TrapEvidence(NamedTuple):
    """(n,) the nats by which two levels explain each site's scores better than one."""

    over_steady: Array  # one level, as narrow as the camera's noise makes it
    over_flickering: Array  # one level of any width

    @property
    def least(self) -> Array:
        return np.asarray(np.minimum(self.over_steady, self.over_flickering))


def is_stray_light(residual: Residual) -> Array:
    """(n,) bool. The prior favours a trap if it is as bright as its neighbours, and lies on their pattern."""
    fit, traps = residual.fit, trap_evidence(residual)
    # Spots of stray light may outnumber the traps, so the sites that surely are traps set the standard.
    sure = (fit.atoms_seen > 0) & (traps.least > needed())
    ratios = fit.brightness / brightness_of_peers(fit, fit.sites, sure)
    like_peers = np.abs(ratios - 1) < settings.LIKE_ITS_PEERS
    # Steady stray spots are common. A flickering one with just an atom's brightness is as unlikely as a new
    # trap.
    evidence = np.minimum(traps.over_steady, traps.over_flickering + needed() * like_peers)
    shown = traps.least
    if fit.data.dark:  # dark frames have shown every site empty, so even an unusual brightness is accepted
        like_peers = np.abs(np.log(ratios)) < settings.ODD_BRIGHTNESS
        evidence = shown = np.where(like_peers, np.maximum(shown, 0) + needed(), shown)
    if shown.clip(-needed()).sum() < 0:
        return np.ones(len(evidence), bool)  # no site shows two levels, so there are no traps
    in_a_gap = fits_in(fit.sites[sure], fit.sites, fit.on_pattern)
    by_place = np.select([in_a_gap, fit.on_pattern], [-np.log(settings.ODD_SITES), 0], -needed())
    # Where the frames show no stray spot at all, one of an odd brightness is as likely a trap as the first.
    prior = np.where(
        _is_spotless(fit), np.where(like_peers, 2 * needed(), 0), np.where(like_peers, by_place, -needed())
    )
    stray = evidence + prior < 0
    # Inside a crowded lattice, a site with one level is a trap whose labels are wrong, so keep it.
    amid_traps = fits_in(fit.sites[~stray], fit.sites, on_grid=True) & fit.on_pattern
    # But wrong labels leave its light varying. One that is steady as well as never empty is false.
    steady = traps.over_steady < traps.over_flickering + needed()
    return np.asarray(stray & ~(amid_traps & fit.crowded & ~(steady & _is_fuller_than_can_be(fit))))


def _is_fuller_than_can_be(fit: Hypothesis) -> Array:
    """(n,) whether a site was never empty, although the sites around it often were.

    The centres of a honeycomb look so, when they are taken for sites.
    """
    holes = len(fit.counts) - fit.atoms_seen
    nearest = range(1, min(len(holes), settings.NEAREST_PEERS + 1) + 1)
    expected = np.median(holes[cKDTree(fit.sites).query(fit.sites, nearest)[1]], 1)
    # The chance of no hole at all is exp(-expected).
    return np.asarray((holes == 0) & (expected > needed(len(holes))))


def may_be_a_trap(residual: Residual) -> Array:
    """(n,) whether a resolved site has an atom's brightness, and varies more than steady light would.

    On a bright speckle, the noise can blur a true trap's two levels into one.
    """
    fit = residual.fit
    like_an_atom = np.abs(fit.brightness / fit.typical - 1) < settings.LIKE_ITS_PEERS
    return np.asarray(like_an_atom & ~fit.crowded & (trap_evidence(residual).over_steady > needed()))


def _is_spotless(fit: Hypothesis) -> Array:
    """(n,) whether the baseline is smooth, so that an atom-like spot is unlikely to be stray light."""
    baseline = fit.baseline - fit.priors.background.spikes
    glow = ndimage.gaussian_filter(baseline, fit.hwhm) - ndimage.gaussian_filter(baseline, 4 * fit.hwhm)
    glow /= ndimage.gaussian_filter(fit.tables.central_stamp, fit.hwhm, mode="constant").max()
    # Sharp spots and wide ones are both measured as the counts of an atom with the same height.
    anywhere = max(np.quantile(np.abs(each), settings.SPOTLESS_SHARE) for each in (bumps(fit), glow))
    under_sites = ndimage.map_coordinates(glow, fit.sites.T, order=1, mode="nearest")
    return np.asarray(np.maximum(anywhere, under_sites) < settings.DIMMEST_SITE * fit.typical)


@once_for_each
def trap_evidence(residual: Residual) -> TrapEvidence:
    fit, scores, (empty, shot) = residual.fit, residual.scores, residual.score_noise
    atoms, frames = fit.hidden.atoms, len(scores)
    # Widen the peaks to what a typical site shows, since real noise is more than the camera's alone.
    variance = empty + shot * atoms + (fit.model.signal.spread * atoms) ** 2
    misses = np.square(scores - atoms) / variance
    for side in atoms == 0, atoms > 0:
        seen = side.sum(0) >= settings.FEWEST_EMPTY
        if seen.any():
            variance[side] *= max(np.median((misses * side).sum(0)[seen] / side.sum(0)[seen]), 1)

    # Under either hypothesis, the site may lie on scattered light that flickers more than the model has it.
    deviations = _without_flicker(fit, scores - scores.mean(0))
    scores = atoms + _without_flicker(fit, scores - atoms)
    own = _log_density(scores - atoms, variance)
    # Sum over both labels. Otherwise a dim trap would be penalised twice for its ambiguous frames.
    flipped = _log_density(scores - (atoms == 0), np.where(atoms == 0, variance.max(0), variance.min(0)))
    odds = special.logit(fit.loading.chance) * np.where(atoms == 0, 1, -1)
    two_levels = np.logaddexp(own, flipped + odds).sum(0) + fit.loading.nats
    own_width = np.maximum(deviations.var(0), empty)
    steady, flickering = (
        _log_density(deviations, width).sum(0)
        for width in (np.minimum(variance.mean(0), own_width), own_width)
    )
    free = np.log(frames)  # nats, for fitting one level's mean and width
    return TrapEvidence(two_levels - steady + free, two_levels - flickering + free)


def _without_flicker(fit: Hypothesis, series: Array) -> Array:
    """(frames, n) less the part of each column that follows the level of the imaging light."""
    flicker = fit.hidden.levels - fit.hidden.levels.mean()
    return np.asarray(series - np.outer(flicker, flicker @ series / (flicker @ flicker + 1e-30)))


def _log_density(deviations: Array, variances: Array) -> Array:
    """The log density of a peak of scores, up to a constant.

    It has a long tail only on the bright side, since a low score is evidence of an empty site.
    """
    squares, tails = deviations**2 / variances, settings.PEAK_TAILS
    costs = np.where(deviations > 0, (tails + 1) * np.log1p(squares / tails), squares)
    return np.asarray(-(costs + np.log(variances)) / 2)

"""A trap's light has two levels, and a spot of stray light one, even if that flickers.

The model has no spots that vary on their own, so a site can gain by standing in for one. Each site's scores
are therefore weighed under both hypotheses.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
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
    """(n,) bool. A brightness like the others' speaks for a trap, and more so at a place on their pattern."""
    fit, traps = residual.fit, trap_evidence(residual)
    # Spots of stray light may outnumber the traps, so the sites that surely are traps set the standard.
    sure = (fit.atoms_seen > 0) & (traps.least > needed())
    ratios = fit.brightness / brightness_of_peers(fit, fit.sites, sure)
    like_peers = np.abs(ratios - 1) < settings.LIKE_ITS_PEERS
    # Steady spots are common. One that flickers by itself, with an atom's light, is as rare as a trap.
    evidence = np.minimum(traps.over_steady, traps.over_flickering + needed() * like_peers)
    shown = traps.least
    if fit.data.dark:  # there every site was seen empty, so that even an odd brightness will do
        like_peers = np.abs(np.log(ratios)) < settings.ODD_BRIGHTNESS
        evidence = shown = np.where(like_peers, np.maximum(shown, 0) + needed(), shown)
    if shown.clip(-needed()).sum() < 0:
        return np.ones(len(evidence), bool)  # no site shows two levels, so none can speak for another
    in_a_gap = fits_in(fit.sites[sure], fit.sites, fit.priors.on_pattern)
    prior = np.select(
        [~like_peers, _is_spotless(fit), in_a_gap, fit.priors.on_pattern],
        [-needed(), 2 * needed(), -np.log(settings.ODD_SITES), 0],
        -needed(),
    )
    stray = evidence + prior < 0
    # Amid the traps of a crowded lattice, a site with one level has only gone astray.
    amid_traps = fits_in(fit.sites[~stray], fit.sites, on_grid=True) & fit.priors.on_pattern
    return np.asarray(stray & ~(amid_traps & fit.crowded))


def _is_spotless(fit: Hypothesis) -> Array:
    """(n,) whether the baseline has no spots of its own, so that one like an atom's is hardly stray light."""
    baseline = fit.baseline - fit.priors.background.spikes
    glow = ndimage.gaussian_filter(baseline, fit.hwhm) - ndimage.gaussian_filter(baseline, 4 * fit.hwhm)
    glow /= ndimage.gaussian_filter(fit.tables.central_stamp, fit.hwhm, mode="constant").max()
    # Both are in counts of an atom that would be as high: sharp spots, and wide ones.
    anywhere = max(np.quantile(np.abs(each), settings.SPOTLESS_SHARE) for each in (bumps(fit), glow))
    under_sites = ndimage.map_coordinates(glow, fit.sites.T, order=1, mode="nearest")
    return np.asarray(np.maximum(anywhere, under_sites) < settings.DIMMEST_SITE * fit.typical)


def trap_evidence(residual: Residual) -> TrapEvidence:
    fit, scores, (empty, shot) = residual.fit, residual.scores, residual.score_noise
    atoms, frames = fit.hidden.atoms, len(scores)
    # The peaks are as wide as the usual site shows them: real noise is more than the camera's alone.
    variance = empty + shot * atoms + (fit.model.signal.spread * atoms) ** 2
    misses = np.square(scores - atoms) / variance
    for side in atoms == 0, atoms > 0:
        seen = side.sum(0) >= settings.FEWEST_EMPTY
        if seen.any():
            variance[side] *= max(np.median((misses * side).sum(0)[seen] / side.sum(0)[seen]), 1)

    own = _log_density(scores - atoms, variance)
    # The other label counts too, or a dim trap would be charged for its doubtful frames twice.
    flipped = _log_density(scores - (atoms == 0), np.where(atoms == 0, variance.max(0), variance.min(0)))
    odds = special.logit(fit.loading.chance) * np.where(atoms == 0, 1, -1)
    two_levels = np.logaddexp(own, flipped + odds).sum(0) + fit.loading.nats
    deviations, own_width = scores - scores.mean(0), np.maximum(scores.var(0), empty)
    steady, flickering = (
        _log_density(deviations, width).sum(0)
        for width in (np.minimum(variance.mean(0), own_width), own_width)
    )
    free = np.log(frames)  # nats, for fitting one level's mean and width
    return TrapEvidence(two_levels - steady + free, two_levels - flickering + free)


def _log_density(deviations: Array, variances: Array) -> Array:
    """Of a peak of scores, up to a constant. Only above it does noise have a long tail: below lie holes."""
    squares, tails = deviations**2 / variances, settings.PEAK_TAILS
    costs = np.where(deviations > 0, (tails + 1) * np.log1p(squares / tails), squares)
    return np.asarray(-(costs + np.log(variances)) / 2)

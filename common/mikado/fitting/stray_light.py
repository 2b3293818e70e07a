"""A trap's light has two levels, and a spot of stray light one, even if that flickers.

The model has no spots that vary on their own, so a site can gain by standing in for one. Each site's scores
are therefore weighed under both hypotheses.
"""

import numpy as np
from scipy import ndimage, special

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed
from mikado.fitting.moves import bumps
from mikado.fitting.residual import Residual

_TAILS = 6  # degrees of freedom of Student's t: real peaks have long tails


def is_stray_light(residual: Residual) -> Array:
    """(n,) bool. A brightness like the others' speaks for a trap, and more so at a place on their pattern."""
    fit, evidence = residual.fit, trap_evidence(residual)
    like_peers = np.abs(fit.brightness / fit.typical - 1) < settings.LIKE_ITS_PEERS
    if fit.data.dark:  # there every site was seen empty, so that even an odd brightness will do
        like_peers = np.abs(np.log(fit.brightness / fit.typical)) < settings.ODD_BRIGHTNESS
        evidence = np.where(like_peers, np.maximum(evidence, 0) + needed(), evidence)
    if evidence.clip(-needed()).sum() < 0:
        return np.ones(len(evidence), bool)  # no site shows two levels, so none can speak for another
    # Where the background has no spots of its own, one just like an atom's is hardly stray light.
    spotless = np.quantile(np.abs(bumps(fit)), 0.99) < settings.DIMMEST_SITE * fit.typical
    spotless &= _glow_under(fit) < settings.DIMMEST_SITE
    prior = needed() * np.select([~like_peers, spotless, fit.priors.on_pattern], [-1, 2, 0], -1)
    return np.asarray(evidence + prior < 0)


def _glow_under(fit: Hypothesis) -> Array:
    """(n,) the height of a wider spot in the baseline under each site, over that of an atom's image."""
    baseline = fit.baseline - fit.priors.background.spikes
    glow = ndimage.gaussian_filter(baseline, fit.hwhm) - ndimage.gaussian_filter(baseline, 4 * fit.hwhm)
    atom = fit.typical * ndimage.gaussian_filter(fit.tables.central_stamp, fit.hwhm, mode="constant").max()
    return np.asarray(ndimage.map_coordinates(glow, fit.sites.T, order=1, mode="nearest") / atom)


def trap_evidence(residual: Residual) -> Array:
    """(n,) the nats by which two levels explain a site's scores better than one."""
    fit, scores, (empty, shot) = residual.fit, residual.scores, residual.score_noise
    atoms, frames = fit.hidden.atoms, len(scores)
    # The peaks are as wide as the usual site shows them: real noise is more than the camera's alone.
    variance = empty + shot * atoms + (fit.model.signal.spread * atoms) ** 2
    misses = np.square(scores - atoms) / variance
    for side in atoms == 0, atoms > 0:
        seen = side.sum(0) >= settings.FEWEST_EMPTY
        if seen.any():
            variance[side] *= max(np.median((misses * side).sum(0)[seen] / side.sum(0)[seen]), 1)

    def log_density(deviations: Array, variances: Array) -> Array:
        return np.asarray(
            -(_TAILS + 1) / 2 * np.log1p(deviations**2 / (_TAILS * variances)) - np.log(variances) / 2
        )

    own = log_density(scores - atoms, variance)
    # The other label counts too, or a dim trap would be charged for its doubtful frames twice.
    flipped = log_density(scores - (atoms == 0), np.where(atoms == 0, variance.max(0), variance.min(0)))
    odds = special.logit(fit.loading.chance) * np.where(atoms == 0, 1, -1)
    two_levels = np.logaddexp(own, flipped + odds).sum(0) + fit.loading.nats
    one_level = log_density(scores - scores.mean(0), np.maximum(scores.var(0), empty)).sum(0)
    return np.asarray(two_levels - one_level + np.log(frames))  # one level's mean and width were free

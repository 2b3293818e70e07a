"""The objective: the log-probability of the frames and of a hypothesis about them, in nats.

    log posterior = - Σ pixels' costs                      `deviance`
                    + Σ log prior of each site's labels    `priors.Loading`
                    + Σ log prior of each atom's amplitude
                    + Σ log prior of each part             `priors`, with their Occam factors

Every start, update and move is judged by it, and so is convergence. It uses the likeliest labels instead of
summing over all of them, which slightly disfavours sites whose atoms are hard to see. The pixels' costs
depend on the assumed camera noise. So two hypotheses are only compared under the same noise: see
`updates.noise.with_noise_of`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pydantic import ValidationError
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis, once_for_each
from mikado.fitting.inference import needed
from mikado.model.matrix import CROWDED_SPACING


class Terms(NamedTuple):
    """The objective split by pixel and by site, so that a move can be judged by the terms near it."""

    by_pixel: Array  # image
    by_site: Array  # (n,)
    shared: float

    @property
    def total(self) -> float:
        return float(self.by_pixel.sum() + self.by_site.sum() + self.shared)


def log_posterior(fit: Hypothesis) -> float:
    return terms(fit).total if fit.hidden.decided else -np.inf


@once_for_each
def terms(fit: Hypothesis) -> Terms:
    priors = fit.priors
    by_pixel = priors.background.nats_by_pixel(fit.baseline) - fit.image_of(fit.weighed.cost)
    by_site = fit.loading.nats + amplitude_nats(fit, fit.model.signal.spread) + standing_nats(fit)
    shared = sum(part.nats for part in priors.parts.values()) - priors.background.cost
    return Terms(by_pixel, by_site, shared)


def standing_nats(fit: Hypothesis) -> Array:
    """(n,) the log prior that there is a site at all, with this place and brightness."""
    return np.asarray(fit.priors.positions.nats_by_site + fit.priors.brightness.nats_by_site - needed())


def crowding_price(fit: Hypothesis) -> Array:
    """(n,) a penalty in nats for a site that overlaps a stronger one, unless both lie on the pattern.

    Real atoms differ slightly from the PSF, and a false site on an atom's flank gains a little from that in
    every frame. So the penalty grows with the stronger site's signal. It counts only when moves are judged,
    since updates do not change the list of sites.
    """
    chance = fit.loading.chance
    signal = fit.information * len(fit.counts) * chance * (1 - chance)
    pairs = cKDTree(fit.sites).query_pairs(settings.WINGS * fit.hwhm, output_type="ndarray")
    pairs = pairs[~fit.on_pattern[pairs].all(1)]
    weaker, stronger = np.take_along_axis(pairs, signal[pairs].argsort(1), 1).T
    # The full price holds on the flank, and falls to nothing over the wings.
    distance = np.hypot(*(fit.sites[weaker] - fit.sites[stronger]).T) / fit.hwhm
    nearness = np.interp(distance, [CROWDED_SPACING, settings.WINGS], [1, 0])
    # The same error of the PSF is worth less to a site whose pixels are noisier, as under stray light.
    per_count = fit.information / fit.brightness**2
    quietness = np.minimum(per_count[weaker] / per_count[stronger], 1)
    price = np.zeros(len(signal))
    np.maximum.at(price, weaker, nearness * quietness * signal[stronger])
    return settings.MODEL_ERROR * price


def amplitude_precision(fit: Hypothesis) -> Array:
    """(n,) the inverse variance with which the pixels measure one atom's amplitude.

    The shot noise of further atoms in the same site is left out.
    """
    return np.asarray(fit.information * fit.sharing * fit.usual_load)


def atom_costs(fit: Hypothesis, spread: float) -> Array:
    """(n, most atoms) the prior cost of 1, 2, ... atoms in a filled site, without `amplitude_squares`.

    An amplitude whose light overlaps others is measured less well, and so has a smaller Occam factor. The
    formula is exact for atoms that lie on top of each other, and right to second order in the overlaps.
    """
    occupation = fit.model.occupation
    chances = np.ones(1) if occupation is None else occupation.chances
    # k atoms vary k² times as much, and their shot noise is k times as large.
    freedom = (spread**2 * amplitude_precision(fit))[:, None] * np.arange(1, len(chances) + 1)
    return np.asarray(np.log1p(freedom) / (2 * fit.sharing[:, None]) - np.log(chances))


def amplitude_squares(fit: Hypothesis) -> Array:
    """(n,) the sum over each site's atoms of the amplitude's squared, relative deviation."""
    atoms = fit.hidden.atoms
    return np.asarray(np.square((fit.hidden.amplitudes - atoms) / atoms.clip(1)).sum(0, dtype=float))


def frames_by_atoms(fit: Hypothesis) -> Array:
    """(n, most atoms) the frames in which each site held 1, 2, ... atoms."""
    most = 1 if fit.model.occupation is None else len(fit.model.occupation.chances)
    return np.stack([np.count_nonzero(fit.hidden.atoms == k + 1, 0) for k in range(most)], 1)


def amplitude_nats(fit: Hypothesis, spread: float) -> Array:
    """(n,) the log prior of each site's amplitudes."""
    costs = (frames_by_atoms(fit) * atom_costs(fit, spread)).sum(1)
    return np.asarray(-costs - amplitude_squares(fit) / (2 * spread**2))


def better(fit: Hypothesis, rival: Hypothesis) -> Hypothesis:
    return rival if log_posterior(rival) > log_posterior(fit) else fit


def stepped(fit: Hypothesis, step: Callable[[float], Hypothesis]) -> Hypothesis:
    """A line search: the longest tried fraction of a step that raises the objective, or else no step."""
    for share in settings.STEP_SHARES:
        try:
            rival = step(share)
        except ValidationError:  # the step gives an invalid model, such as two sites at one place
            continue
        if better(fit, rival) is rival:
            return rival
        if log_posterior(fit) - log_posterior(rival) < settings.NO_GAIN * fit.atoms_seen.sum():
            break  # the step overshoots by so little that a shorter one has nothing to gain
    return fit

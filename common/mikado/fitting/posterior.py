"""The objective: the log-probability of the frames and of a hypothesis about them, in nats.

    log posterior = - Σ pixels' costs                      `deviance`
                    + Σ log prior of each site's labels    `priors.Loading`
                    + Σ log prior of each atom's amplitude
                    + Σ log prior of each part             `priors`, with their Occam factors

It judges every start, every update, every move and convergence. It takes the likeliest labels, and does not
sum over them, which counts a little against sites whose atoms are hard to see.

The camera's noise is the unit in which pixels are weighed. So two hypotheses are compared under the same
noise, as `updates.noise.with_noise_of` arranges.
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
    """The objective by where it arises, so that a move can be judged by what is near it."""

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
    """(n,) nats against a site on the flank of a stronger one, unless both lie on the pattern.

    No two real atoms look quite alike, and such a site gains from that in every frame. So its prior falls
    with the other's signal. Only moves pay the price: to an update, the list of sites is given.
    """
    chance = fit.loading.chance
    signal = fit.information * len(fit.counts) * chance * (1 - chance)
    pairs = cKDTree(fit.sites).query_pairs(settings.WINGS * fit.hwhm, output_type="ndarray")
    pairs = pairs[~fit.priors.on_pattern[pairs].all(1)]
    weaker, stronger = np.take_along_axis(pairs, signal[pairs].argsort(1), 1).T
    # The full price holds on the flank, and falls to nothing over the wings.
    distance = np.hypot(*(fit.sites[weaker] - fit.sites[stronger]).T) / fit.hwhm
    nearness = np.interp(distance, [CROWDED_SPACING, settings.WINGS], [1, 0])
    price = np.zeros(len(signal))
    np.maximum.at(price, weaker, nearness * signal[stronger])
    return settings.MODEL_ERROR * price


def amplitude_precision(fit: Hypothesis) -> Array:
    """(n,) with which the pixels measure one atom's amplitude, free of further atoms' shot noise."""
    return np.asarray(fit.information * fit.sharing * fit.usual_load)


def atom_costs(fit: Hypothesis, spread: float) -> Array:
    """(n, most atoms) nats for a filled site that holds 1, 2, ... atoms, but for its amplitude's deviation.

    An amplitude that overlaps others has less to itself, and so a smaller Occam factor. The formula is exact
    for atoms that lie on top of each other, and right to second order in the overlaps.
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
    """The longest share of a step that raises the objective. If none does, the hypothesis stays as it is."""
    for share in settings.STEP_SHARES:
        try:
            rival = step(share)
        except ValidationError:  # the step has left what a model can be, as by putting two sites at one place
            continue
        if better(fit, rival) is rival:
            return rival
        if log_posterior(fit) - log_posterior(rival) < settings.NO_GAIN * fit.atoms_seen.sum():
            break  # the step overshoots by so little that a shorter one has nothing to gain
    return fit

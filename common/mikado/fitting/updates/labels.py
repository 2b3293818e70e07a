"""How many atoms each site holds in each frame, and their amplitude."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.detection.solver.stack_solver import solve_stack
from mikado.fitting import deviance, settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.posterior import atom_costs, better

_WEAKEST_COUPLING = 5e-4
_RULED_OUT = 1e9  # nats


class Labels(NamedTuple):
    atoms: Array  # (frames, n)
    amplitudes: Array  # (frames, n)
    gains: Array  # (frames, n) nats for a filled site over an empty one, with the others as they are
    costs: Array  # (frames,) minus each frame's share of the objective, if that was asked for


def update_labels(fit: Hypothesis) -> Hypothesis:
    """Site by site, each takes its likeliest state."""
    return better(
        fit, _with_labels(fit, site_by_site(fit, fit.hidden.amplitudes, np.arange(len(fit.counts))))
    )


def update_crowded_labels(fit: Hypothesis) -> Hypothesis:
    """Relabel crowded sites together. Mikado proposes labels, and each frame keeps the likelier set."""
    if not fit.crowded.any():
        return fit
    proposed = np.where(fit.crowded, _by_mikado(fit), fit.hidden.amplitudes)
    frames = np.flatnonzero(((proposed > 0) != fit.hidden.filled).any(1) | (not fit.hidden.decided))
    own, rival = (site_by_site(fit, each, frames, priced=True) for each in (fit.hidden.amplitudes, proposed))
    won = frames[rival.costs < own.costs]
    own.atoms[won], own.amplitudes[won] = rival.atoms[won], rival.amplitudes[won]
    return better(fit, _with_labels(fit, own))


def _with_labels(fit: Hypothesis, labels: Labels) -> Hypothesis:
    return fit.but(hidden=fit.hidden.but(atoms=labels.atoms, amplitudes=labels.amplitudes))


def site_by_site(fit: Hypothesis, amplitudes: Array, frames: Array, priced: bool = False) -> Labels:
    """One sweep over the sites of these frames, which sets out from the `amplitudes`."""
    chance, spread = _chance(fit), fit.model.signal.spread
    costs = np.c_[-np.log1p(-chance), atom_costs(fit, spread) - np.log(chance)[:, None]]
    # In a crowded site, two atoms cannot be told from one in each of two sites.
    costs[fit.crowded, 2:] = _RULED_OUT
    widest = fit.model.kinds.hwhm.max() if fit.model.kinds else fit.hwhm
    margin = max(fit.model.psf.reach - int(np.ceil(settings.TELLING_REACH * widest + 1)), 0)
    priors = deviance.SitePriors(
        fit.brightness.astype(np.float32), np.ascontiguousarray(costs), spread**2, margin
    )
    amplitudes = np.array(amplitudes, np.float32, order="C")
    atoms, gains = np.array(fit.hidden.atoms, order="C"), np.zeros(amplitudes.shape, np.float32)
    known = fit.data.known(len(fit.sites))
    totals = deviance.relabel(
        fit.sensor, fit.exposures, fit.matrix.table, priors, known, frames, atoms, amplitudes, gains, priced
    )
    return Labels(atoms, amplitudes, gains, totals)


def _chance(fit: Hypothesis) -> Array:
    """(n,) the prior chance that a site is filled. Until it has labels, that is its mean amplitude."""
    hidden = fit.hidden
    undecided = (hidden.filled != (hidden.amplitudes > 0)).any(0)
    guessed = hidden.amplitudes.mean(0).clip(*settings.EVEN_FILLING)
    return np.where(undecided, guessed, fit.loading.chance)


def _by_mikado(fit: Hypothesis) -> Array:
    """(frames, n) amplitudes from the detector's own solver, with each pixel's mean weight."""
    gram = fit.matrix.gram(fit.lit_weights, _WEAKEST_COUPLING)
    # Mᵀ W y, computed from the pulls so that it allows for each frame's shift, shot noise and outliers.
    light_under = fit.weighed.projections + (gram @ fit.counts.T).T
    # A site that is usually filled needs less light to count. Limit that shift of the threshold, or dim sites
    # get labelled always empty.
    prior_shift = (special.logit(_chance(fit)) / fit.information).clip(
        -settings.PRIOR_SHIFT, settings.PRIOR_SHIFT
    )
    light_under += prior_shift * fit.brightness * gram.diagonal()
    mean = fit.brightness * fit.hidden.levels[:, None]
    spread = max(fit.model.signal.spread, settings.FIRST_SPREAD)
    return np.asarray(solve_stack(gram, light_under, mean, spread, threshold=0.5) / mean)


def with_known_labels(fit: Hypothesis, known: Array) -> Hypothesis:
    """From here on, the first sites hold atoms just where the (frames, k) labels say so."""
    told = fit.but(data=replace(fit.data, labels=known))
    return _with_labels(told, site_by_site(told, fit.hidden.amplitudes, np.arange(len(known))))

"""Refines a start, with a few larger jumps, since rounds alone would stop at local maxima."""

from collections.abc import Sequence

import numpy as np

from mikado.fitting import moves, settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.outline import among
from mikado.fitting.parts import with_varying_psf
from mikado.fitting.posterior import better
from mikado.fitting.rounds import OF_ALL, OF_SITES, Tick, Update, converge, settle
from mikado.fitting.selection import outlying
from mikado.fitting.updates.background import update_baseline
from mikado.fitting.updates.emission import update_spread
from mikado.fitting.updates.psf import update_psf


def refined(
    start: Hypothesis, tick: Tick, updates: Sequence[Update] = OF_ALL, trim: bool = False
) -> Hypothesis:
    """Refine a start far enough to be judged. With `trim`, the dark outer sites of a lattice are dropped."""
    fit = start
    if fit.priors.smooth_background:  # the smooth background is only a starting point
        fit = settle(fit, tick, settings.TRIAL_ROUNDS, updates)
        fit = update_baseline(fit.but(priors=fit.priors.but(smooth_background=False)))
    # Hold the spread at first. A wide one would let overlapping atoms share their light, and blur the labels.
    crowded = fit.mostly_crowded
    first_updates = [update for update in updates if not (crowded and update is update_spread)]
    if trim and fit.priors.on_grid and fit.data.many:
        fit = _without_dark_places(converge(fit, tick, 2, first_updates))
    fit = converge(fit, tick, settings.START_ROUNDS, first_updates)
    if not (crowded and fit.atoms_seen.any()):
        return fit

    fit = _with_likeliest_brightness(fit, tick, first_updates)
    # Fit a varying PSF before any sites are added, since extra sites could imitate it.
    if fit.data.many and update_psf in updates and fit.priors.on_grid:
        fit = with_varying_psf(fit, tick)
    return converge(fit, tick, settings.START_ROUNDS, updates) if _is_blurred(fit) else update_spread(fit)


def _without_dark_places(fit: Hypothesis) -> Hypothesis:
    outside = ~among(fit.sites[fit.atoms_seen > 0], fit.sites, fit.spacing)
    dark = outside | (outlying(fit) & (fit.atoms_seen <= settings.STRAY_EVENTS))
    return moves.moved(fit, moves.drops(fit, np.flatnonzero(dark))) if 0 < dark.sum() < len(dark) else fit


def _is_blurred(fit: Hypothesis) -> bool:
    """Whether the atoms' spread of brightness would come out wider than that of a sound fit."""
    return update_spread(fit).model.signal.spread > settings.SOUND_SPREAD


def _with_likeliest_brightness(fit: Hypothesis, tick: Tick, updates: Sequence[Update]) -> Hypothesis:
    """Among crowded sites, many dim atoms give nearly the same light as fewer bright ones.

    Labels and brightness are then consistent with each other in both cases, so both have to jump at once.
    """
    for factor in settings.BRIGHTNESS_LEAP, 1 / settings.BRIGHTNESS_LEAP:
        before = fit
        for _ in range(settings.TRIAL_ROUNDS):
            if not _is_blurred(fit):
                return fit
            unlabelled = fit.hidden.but(atoms=0 * fit.hidden.atoms, amplitudes=fit.hidden.amplitudes / factor)
            rival = fit.with_brightness(factor * fit.brightness).but(hidden=unlabelled)
            rival = settle(rival, tick, settings.TRIAL_ROUNDS - 1, OF_SITES)
            if better(fit, rival) is fit:
                break
            fit = converge(rival, tick, 2, updates)
        if fit is not before:
            break
    return fit

"""Traps that hold several atoms. Their scores form a comb of peaks, one for each number."""

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed
from mikado.fitting.posterior import better
from mikado.fitting.priors import Gaussian
from mikado.fitting.residual import Residual
from mikado.model.occupation import MAX_OCCUPATION, Occupation

_SCALES = np.geomspace(0.3, 1.15, 36)  # one atom's light over that of the mean filled site, that are tried
_SCORES_A_SITE = 200


def _with_chances(fit: Hypothesis, atoms: Array) -> Hypothesis:
    """With the chances of 1, 2, ... atoms from how often each was seen, up to one more than the most."""
    most = min(int(atoms.max()) + 1, MAX_OCCUPATION)
    seen = np.bincount(atoms.ravel(), minlength=most + 1)[1:] + 0.5
    cost = needed() + (most - 1) * 0.5 * np.log(seen.sum())
    priors = fit.priors.with_part("occupation", Gaussian.price(cost))
    return fit.with_model(occupation=Occupation(chances=seen / seen.sum())).but(priors=priors)


def update_occupation(fit: Hypothesis) -> Hypothesis:
    if fit.model.occupation is None or not fit.atoms_seen.any():
        return fit
    return better(fit, _with_chances(fit, fit.hidden.atoms))


def shows_several_atoms(atoms: Array) -> bool:
    """Whether these numbers exceed one more often than a peak's tail or cosmic rays would make them."""
    return bool(
        np.count_nonzero(atoms > 1) > max(settings.ATOMS[1], settings.FALSE_ALARM * np.count_nonzero(atoms))
    )


def with_several_atoms(fit: Hypothesis) -> Hypothesis | None:
    """A proposal, if the scores look like a comb. The brightness then becomes that of a single atom."""
    if fit.crowded.all():
        return None
    residual, filled = Residual(fit), fit.hidden.filled & ~fit.crowded
    scores, (empty, shot) = residual.scores, residual.score_noise
    if not (scores > settings.SEVERAL_ATOMS).any():
        return None
    some, counted = scores[:_SCORES_A_SITE, :, None], filled[:_SCORES_A_SITE]
    numbers = np.arange(1, MAX_OCCUPATION // 2 + 2)

    def by_number(scores: Array, scale: Array, spread: float) -> Array:
        """(frames, n, numbers) log densities, for (n, 1) lights of one atom."""
        mean = scale * numbers
        variance = empty[:, None] + shot[:, None] * mean + (spread * mean) ** 2
        # Each further atom is rarer, or half an atom's light would fit as well as a whole one's.
        return np.asarray(-0.5 * ((scores - mean) ** 2 / variance + np.log(variance)) - np.log(2) * numbers)

    def site_nats(scale: float) -> Array:
        logs = by_number(some, np.full((len(empty), 1), scale), settings.FIRST_SPREAD / 2)
        return np.asarray((special.logsumexp(logs, 2) * counted).sum(0))

    if np.median(empty + shot) > settings.COUNTABLE**2:
        return None
    scale = _SCALES[np.argmax([site_nats(each) for each in _SCALES], 0)]
    scale[fit.crowded] = 1
    atoms = (by_number(scores[..., None], scale[:, None], settings.FIRST_SPREAD / 2).argmax(2) + 1) * filled
    spread = np.sqrt(np.mean(np.square(scores / (scale * atoms.clip(1)) - 1)[filled]))
    if spread > settings.COUNTABLE or not shows_several_atoms(atoms):
        return None
    atoms = np.where(fit.crowded, fit.hidden.atoms, atoms)
    hidden = fit.hidden.but(atoms=atoms.astype(np.uint8), amplitudes=atoms.astype(np.float32))
    rival = fit.with_brightness(fit.brightness * scale).with_signal(spread=settings.FIRST_SPREAD)
    return _with_chances(rival.but(hidden=hidden), hidden.atoms)

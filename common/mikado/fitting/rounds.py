"""A round of the fit updates each part of the model in turn. Rounds go on while the objective rises."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.posterior import log_posterior
from mikado.fitting.updates.background import update_baseline, update_offsets, update_scatter
from mikado.fitting.updates.emission import update_brightness, update_levels, update_spread
from mikado.fitting.updates.geometry import update_positions, update_shifts
from mikado.fitting.updates.labels import update_crowded_labels, update_labels
from mikado.fitting.updates.noise import update_noise
from mikado.fitting.updates.occupation import update_occupation
from mikado.fitting.updates.psf import update_psf

Update = Callable[[Hypothesis], Hypothesis]
Tick = Callable[[], None]

OF_SITES: tuple[Update, ...] = (
    update_crowded_labels,
    update_labels,
    update_baseline,
    update_brightness,
    update_positions,
)
"""The updates of what is local in the field. They are rerun after a move."""
OF_TILES = (*OF_SITES, update_offsets, update_scatter, update_spread, update_occupation)
"""What each tile of a large field fits for itself."""
OF_ALL = (
    *OF_SITES,
    update_psf,
    update_shifts,
    update_offsets,
    update_levels,
    update_scatter,
    update_spread,
    update_occupation,
)


def settle(
    fit: Hypothesis, tick: Tick, most: int = settings.MOST_ROUNDS, updates: Sequence[Update] = OF_ALL
) -> Hypothesis:
    """Run up to `most` rounds, with the camera's noise held fixed."""
    return deque(islice(rounds_of(fit, tick, updates), most), maxlen=1)[0]


def rounds_of(fit: Hypothesis, tick: Tick, updates: Sequence[Update]) -> Iterator[Hypothesis]:
    """The hypothesis after each round, until one gains next to nothing."""
    rounds, gained = _Rounds(updates, tick), True
    while gained:
        fit, gained = rounds.one_more(fit)
        yield fit


def converge(
    fit: Hypothesis, tick: Tick, most: int = settings.MOST_ROUNDS, updates: Sequence[Update] = OF_ALL
) -> Hypothesis:
    """Run rounds, and measure the noise from the residual after each, until neither changes any more."""
    hold_slope = update_levels not in updates  # tiles share the camera's gain, as they do the light level
    rounds, noise_changes = _Rounds(updates, tick), True
    for left in range(most - 1, -1, -1):
        fit, gained = rounds.one_more(fit)
        if not fit.atoms_seen.any():
            break
        if noise_changes or not gained or not left:
            before, fit = fit, update_noise(fit, hold_slope)
            change = np.median(np.abs(np.log(fit.information / before.information)[fit.atoms_seen > 0]))
            noise_changes = change > settings.SAME_NOISE
        if noise_changes:
            rounds = _Rounds(updates, tick)
        elif not gained:
            break
    return fit


class _Rounds:
    """Runs rounds. An update that gained little is skipped until the other updates have gained much."""

    def __init__(self, updates: Sequence[Update], tick: Tick) -> None:
        self._tick = tick
        self._own_gain = dict.fromkeys(updates, float("inf"))
        self._gained_since = dict.fromkeys(updates, 0.0)

    def one_more(self, fit: Hypothesis) -> tuple[Hypothesis, bool]:
        """The hypothesis after a round, and whether that gained enough for another to be worth while."""
        start, worthwhile = log_posterior(fit), settings.SETTLED * (fit.atoms_seen.sum() + settings.FEW_ATOMS)
        for update, own_gain in self._own_gain.items():
            woken = self._gained_since[update] >= settings.WAKING * worthwhile
            if own_gain < settings.RESTING * worthwhile and not woken:
                continue
            before, fit = fit, update(fit)
            gain = 0.0 if fit is before else log_posterior(fit) - log_posterior(before)
            self._gained_since = {each: total + gain for each, total in self._gained_since.items()}
            self._own_gain[update], self._gained_since[update] = gain, 0.0
            if fit.hidden.decided and not fit.atoms_seen.any():
                return fit, False
        self._tick()
        return fit, bool(log_posterior(fit) - start >= worthwhile)

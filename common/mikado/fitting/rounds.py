"""A round of the fit: label the sites, then update each part of the model in turn."""

from collections.abc import Callable

import numpy as np

from mikado.fitting import settings
from mikado.fitting.state import State
from mikado.fitting.updates.background import update_baseline, update_offsets, update_scatter
from mikado.fitting.updates.emission import update_brightness, update_levels, update_spread
from mikado.fitting.updates.geometry import update_geometry
from mikado.fitting.updates.labels import update_labels
from mikado.fitting.updates.noise import update_noise
from mikado.fitting.updates.psf import update_psf

Tick = Callable[[], None]


def fit_round(state: State, reshape: bool = True) -> float:
    """Returns the share of atoms whose label changed."""
    before = state.labels.filled
    update_labels(state)
    if not state.labels.filled.any():
        return 0.0
    light = state.light()
    state.mean_light, rest = light.mean(0), state.residual(light)
    update_baseline(state, rest)
    update_noise(state, light)
    if not state.follows:
        update_levels(state, rest, light)
    update_scatter(state, rest)
    update_offsets(state, rest, light)
    del light
    projected = state.project(rest)
    update_spread(state, projected)
    update_brightness(state, rest, projected)
    update_geometry(state, rest)
    del rest
    refit_baseline(state)
    if reshape and not state.follows:
        update_psf(state)
        refit_baseline(state)
    return float((before != state.labels.filled).sum() / state.labels.filled.sum())


def refit_baseline(state: State) -> None:
    update_baseline(state, state.residual(state.light()))


def settle(state: State, most: int, tick: Tick, *, least: int = 1, reshape: bool = True) -> None:
    """Run rounds until the labels and the brightness stop changing."""
    for done in range(1, most + 1):
        brightness, atoms = np.median(state.brightness), state.labels.filled.sum(0)
        changed = max(fit_round(state, reshape), abs(np.median(state.brightness) / brightness - 1))
        tick()
        # A few sites that are still on their way are lost in a large array's total.
        gained = np.abs(state.labels.filled.sum(0) - atoms).max()
        still = gained <= max(settings.SITE_SETTLED * len(state.images), 2)
        if done >= least and changed < settings.SETTLED and still:
            return

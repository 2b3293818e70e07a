"""One tile in all frames: its sites and its pixels, under the pilot's camera, shifts and light levels."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.final_psf import with_cut_psf
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.parts import with_psf_parts
from mikado.fitting.posterior import log_posterior
from mikado.fitting.rounds import OF_TILES, settle
from mikado.fitting.selection import pruned, select_sites, without_false_atoms
from mikado.fitting.start.first import Guess
from mikado.fitting.start.refining import refined
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, with_static_spots
from mikado.fitting.updates.background import update_baseline, update_offsets, update_scatter
from mikado.fitting.updates.labels import with_known_labels
from mikado.fitting.updates.noise import update_noise
from mikado.fitting.updates.psf import update_psf


class Plan(NamedTuple):
    """What is known of some sites before they are fitted."""

    sites: Array
    cells: Array | None = None  # of a lattice
    known: Array | None = None  # (frames, n) given labels

    def chosen(self, which: Array, moved: Array) -> "Plan":
        cells = None if self.cells is None else self.cells[which]
        # The spots that were found beside the given sites come last, and have no labels.
        known = None if self.known is None else self.known[:, which[which < self.known.shape[1]]]
        return Plan(moved, cells, known)


class Levels(NamedTuple):
    """An atom's brightness and the baseline in a fitted tile, in counts. The next tile starts from them."""

    brightness: float
    baseline: float


def _no_tick() -> None:
    """Tiles are fitted in threads, and progress is counted by whole tiles."""


def search(scene: Scene, pilot: Hypothesis) -> Hypothesis:
    """Find the sites of a tile. With none, the hypothesis has one site that is always empty."""
    hwhm = pilot.hwhm
    spots = with_static_spots(find_spots(scene.moving, hwhm), scene.steady, hwhm, scene.dark is not None)
    fit = pruned(_converged(scene, pilot, Plan(spots), None), _no_tick, OF_TILES) if len(spots) else None
    fit = fit and select_sites(fit, _no_tick, OF_TILES)
    return _without_atoms(scene, pilot) if fit is None else _with_own_psf(fit, pilot)


def follow(scene: Scene, pilot: Hypothesis, plan: Plan, beside: Levels | None) -> Hypothesis:
    """Fit the planned sites."""
    if not len(plan.sites):
        return _without_atoms(scene, pilot)
    fit = _converged(scene, pilot, plan, beside)
    fit = without_false_atoms(fit, _no_tick, OF_TILES)
    if plan.known is not None:
        fit = settle(with_known_labels(fit, plan.known), _no_tick, updates=OF_TILES)
    if not fit.atoms_seen.any():
        return _pixels_only(fit)
    return _with_own_psf(fit, pilot)


def _guess(scene: Scene, pilot: Hypothesis, plan: Plan) -> Guess:
    psf = pilot.model.psf.replace(variants=None, site_variant=None)
    return Guess(scene, psf, plan.sites, plan.cells, pilot.hidden.shifts, pilot=pilot)


def _converged(scene: Scene, pilot: Hypothesis, plan: Plan, beside: Levels | None) -> Hypothesis:
    guess = _guess(scene, pilot, plan)
    start = guess.on_lattice(*beside) if beside else guess.by_site(np.full(len(plan.sites), pilot.typical))
    return refined(start, _no_tick, updates=OF_TILES)


def _with_own_psf(fit: Hypothesis, pilot: Hypothesis) -> Hypothesis:
    """A tile keeps the pilot's PSF unless another is clearly likelier."""
    rival = update_psf(fit, resize=False)
    gain = log_posterior(rival) - log_posterior(fit)
    if gain < settings.LEAST_VARIATION * fit.atoms_seen.sum() and pilot.model.psf.variants is None:
        return fit
    updates = (*OF_TILES, update_psf)
    rival = with_psf_parts(settle(rival, _no_tick, updates=updates), _no_tick, updates)
    return with_cut_psf(rival, _no_tick)


def _without_atoms(scene: Scene, pilot: Hypothesis) -> Hypothesis:
    guess = _guess(scene, pilot, Plan(np.zeros((1, 2))))
    never = np.zeros((len(scene.images), 1), bool)
    return _pixels_only(with_known_labels(guess.labelled(np.full(1, pilot.typical), guess.mean), never))


def _pixels_only(fit: Hypothesis) -> Hypothesis:
    return update_noise(update_offsets(update_scatter(update_baseline(fit))), hold_slope=True)

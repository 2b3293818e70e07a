"""One tile in all frames: its sites and its pixels, under the PSF, shifts and light levels that all share."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.large.tiling import within
from mikado.fitting.outline import vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.rivals import distinct, supported
from mikado.fitting.rounds import fit_round
from mikado.fitting.sample import Box
from mikado.fitting.selection import proposals
from mikado.fitting.shape import Shape
from mikado.fitting.start.levels import start_by_site, start_on_lattice
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, with_static_spots
from mikado.fitting.state import State
from mikado.fitting.updates.background import update_baseline, update_offsets, update_scatter
from mikado.fitting.updates.labels import update_labels
from mikado.fitting.updates.noise import update_noise
from mikado.fitting.updates.psf import site_widths

_ROUNDS, _PASSES = 8, 4


class Plan(NamedTuple):
    """What is known of some sites before they are fitted."""

    sites: Array
    cells: Array | None = None  # of a lattice
    known: Array | None = None  # (frames, n) given labels
    kinds: Array | None = None
    mixing: Array | None = None

    def chosen(self, which: Array, moved: Array) -> "Plan":
        cells, kinds, mixing = (
            None if each is None else each[which] for each in (self.cells, self.kinds, self.mixing)
        )
        return Plan(moved, cells, None if self.known is None else self.known[:, which], kinds, mixing)


class Shared(NamedTuple):
    pilot: State
    shape: Shape
    modes: Array


def search(scene: Scene, shared: Shared, core: Box) -> State:
    """Find the sites of the `core`. Those of the halo are only there for their light."""
    hwhm = shared.shape.hwhm
    spots = with_static_spots(find_spots(scene.moving, hwhm), scene.steady, hwhm, scene.dark is not None)
    state, tried = follow(scene, shared, Plan(spots)), np.full((1, 2), -1e6)
    for left in range(_PASSES, -1, -1):
        if not state.labels.filled.any():
            break
        residual, new, held = Residual(state), tried[:0], np.zeros(0)
        kept = distinct(state, supported(state, residual)) | ~within(state.sites, core, 2 * hwhm)
        # Where the sites lie apart and leave no gap, the search for spots has seen all that there is.
        gaps = vacancies(state.sites[kept], state.size)
        if left and kept.any() and (shared.pilot.crowded or within(gaps, core).any()):
            new, held = proposals(state, residual, kept, tried)
            new, held = new[own := within(new, core, 2 * hwhm)], held[own]
        del residual
        if not kept.any():
            return follow(scene, shared, Plan(tried[:0]))
        if kept.all() and not len(new):
            break
        state.keep(kept)
        if len(new):
            state.add(new, held)
        tried = np.r_[tried, new]
        _converge(state)
    return state


def follow(scene: Scene, shared: Shared, plan: Plan, beside: tuple[float, float] = (0, 0)) -> State:
    """Fit the planned sites. A lattice sets out from the brightness and the baseline `beside` it."""
    pilot, empty = shared.pilot, not len(plan.sites)
    # The pixels' steps need a site, so a tile without any gets one out of view.
    sites = np.full((1, 2), -3.0 * shared.shape.reach) if empty else plan.sites
    state = scene.state(shared.shape, sites, None if empty else plan.cells, pilot.shifts)
    state.follows, state.levels, state.flicker = True, pilot.levels, pilot.flicker
    state.spread, state.known_slope = pilot.spread, pilot.transfer.slope
    if plan.kinds is not None and plan.mixing is not None and not empty:
        state.modes, state.kinds, state.mixing = shared.modes, plan.kinds, plan.mixing
    if empty:
        state.brightness = np.full(1, pilot.typical)
        return _without_atoms(state)
    if pilot.on_lattice:
        start_on_lattice(state, 0.0)
        state.brightness = np.full(len(sites), beside[0])
        state.baseline += np.float32(beside[1] - np.median(state.baseline))
    else:
        start_by_site(state, scene.moving, np.full(len(sites), pilot.typical))
    _converge(state)
    if pilot.kinds.any() and plan.kinds is None and state.labels.filled.any():
        _tell_kinds(state, shared)
    if plan.known is not None:
        state.known = plan.known
        _converge(state)
    return state if state.labels.filled.any() else _without_atoms(state)


def _converge(state: State) -> None:
    """As `settle`, but new labels show at a tenth of a round's cost that no other is needed."""
    for _ in range(_ROUNDS):
        brightness = np.median(state.brightness)
        fit_round(state)
        before = state.labels.filled
        update_labels(state)
        changed = (before != state.labels.filled).sum() / max(before.sum(), 1)
        if (
            max(changed, abs(np.median(state.brightness) / brightness - 1) * state.on_lattice)
            < settings.SETTLED
        ):
            return


def _tell_kinds(state: State, shared: Shared) -> None:
    """Each site takes the pilot's kind whose width is nearer its own."""
    pilot, shape = shared.pilot, shared.shape
    mixings = np.array([pilot.mixing[pilot.kinds == kind].mean(0) for kind in (0, 1)])
    widths = [
        Shape(shape.reach, shape.knots, shape.values + each).hwhm
        for each in np.tensordot(mixings, shared.modes, 1)
    ]
    state.kinds = (site_widths(state)[0].mean(0) > np.log(np.divide(widths, shape.hwhm)).mean()).astype(int)
    state.modes, state.mixing = shared.modes, mixings[state.kinds]
    for _ in range(2):
        _converge(state)


def _without_atoms(state: State) -> State:
    state.baseline, state.gram = state.images.mean(0), state.matrix().gram(state.weights)
    rest = state.residual(light := np.zeros_like(state.images))
    update_baseline(state, rest)
    update_scatter(state, rest)
    update_offsets(state, rest, light)
    update_noise(state, light)
    return state

"""Which sites are filled in each frame, by the detector's own solver."""

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.detection.solver import solve_stack
from mikado.fitting import settings
from mikado.fitting.state import Labels, State
from mikado.model.lattice import Grid

_WEAKEST_COUPLING = 5e-4
LEAST_SPREAD = 0.1  # a model that is still being fitted is no better than this
_CROWDED_NOISE = 3  # times the conditional variance, since the neighbours' labels are unsure too


def update_labels(state: State) -> None:
    _free_from_baseline(state)
    state.gram = gram = state.matrix().gram(state.weights, _WEAKEST_COUPLING)
    before = state.labels.amounts
    # Going through the residual corrects for each frame's shift and for its pixels left out.
    data = state.project(state.residual(state.light(before))) + (gram @ before.T).T
    lean = (0.5 - thresholds(state) if state.labels.filled.any() else 0) * state.brightness
    grid = (
        Grid.through(state.sites, state.pattern) if state.on_lattice and state.pattern is not None else None
    )
    amounts, scores = solve_stack(
        gram, grid, data + lean * gram.diagonal(), state.brightness, state.site_noise, state.levels,
        max(state.spread, LEAST_SPREAD), 0.5,
    )  # fmt: skip
    scores -= lean
    filled = amounts > 0 if state.known is None else state.known
    # Only a crowded site's amplitude needs the prior: the others can follow their light.
    amounts = np.where(amounts > 0, amounts, state.brightness) if state.crowded else scores.clip(0)
    state.labels = Labels(filled, (amounts * filled).astype(np.float32), scores)


def thresholds(state: State) -> Array:
    """(n,) the share of its brightness above which a site is more likely filled than empty.

    The variance rises linearly from the empty peak to the filled one, so their square roots are equally wide.
    """
    filled, noise = state.labels.filled, state.amplitude_noise / state.brightness**2
    odds = special.logit(((filled.sum(0) + 1) / (len(filled) + 2)).clip(0.02, 0.98)) * state.many
    if state.crowded:
        # A site that seems empty may only be dim, and a strong lean would cost it its other atoms too.
        wariness = np.where(odds > 0, _CROWDED_NOISE, 1)
        return np.asarray(0.5 - (wariness * odds * noise).clip(-0.2, 0.15))
    rise = state.shot_noise / state.gram.diagonal() ** 2 / state.brightness
    empty = np.sqrt((noise - rise * filled.mean(0)).clip(0) + LEAST_SPREAD**2)
    rise += state.spread**2
    apart = 2 / (empty + np.sqrt(empty**2 + rise))
    root = (apart / 2 - odds / apart).clip(0)
    return np.asarray((empty * root + rise * root**2 / 4).clip(settings.SURE_HOLE, 0.7))


def _free_from_baseline(state: State) -> None:
    """Where a site's labels hardly part its atom from the baseline, that is taken to be smooth.

    Those are sites whose label never changes, and sites that seem mostly empty in a full array.
    """
    filling = state.labels.filled.mean(0)
    constant, lacking = np.isin(filling, (0, 1)), np.median(filling) - filling
    unsure = constant | ((lacking > filling) & (state.mostly_full and not state.crowded))
    if state.many and filling.any() and unsure.any():
        bumps, hidden = (
            state.bumps(state.sites[unsure]) / state.typical,
            np.where(constant, 1, lacking)[unsure],
        )
        # Stray light makes bumps too, so only one like those atoms counts. A dip is never light.
        dips = (bumps < -settings.LIKE_ITS_PEERS) & (not state.crowded)  # there a neighbour's bump makes one
        bumps *= dips | (np.abs(bumps - hidden) < settings.LIKE_ITS_PEERS)
        state.baseline = state.baseline - state.matrix_at(state.sites[unsure]).render(bumps * state.typical)

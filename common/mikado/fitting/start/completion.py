"""A fit that has missed a few sites, as the start of another.

Adding them in place would not do: the neighbours, the baseline and the labels have all adapted to the lack.
"""

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting.outline import vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.start.scene import Scene
from mikado.fitting.state import State
from mikado.model.lattice import affine_fit, on_lattice

_ANGLES = np.arange(12) * np.pi / 12


def completed(scene: Scene, fit: State) -> State | None:
    """A start with more sites, which all load and shine alike. None if no place suggests itself."""
    if len(sites := _more_sites(fit)) == len(fit.sites):
        return None
    state = scene.state(fit.shape, sites, None, fit.shifts)
    if fit.on_large_lattice and fit.pattern is not None:
        state.pattern = np.rint(on_lattice(sites, affine_fit(fit.sites, fit.pattern))).astype(int)
        state.on_lattice = True
    state.brightness, filling = np.full(len(sites), fit.typical), np.median(fit.labels.filled.mean(0))
    state.baseline = state.images.mean(0) - state.matrix().render(filling * state.brightness)
    return state


def _more_sites(fit: State) -> Array:
    """With the atoms in the baseline, and the gaps in a crowded pattern."""
    sites, hwhm = fit.sites, fit.shape.hwhm
    gaps, absorbed = vacancies(sites, fit.size, evident=True), Residual(fit).absorbed_sites
    if fit.on_large_lattice:  # its dark gaps have had their trial
        return np.concatenate([sites, gaps[cKDTree(absorbed).query(gaps)[0] < hwhm]])
    for places in (gaps, absorbed) if fit.crowded else (absorbed,):
        sites = np.r_[sites, places[cKDTree(sites).query(places)[0] > hwhm]]
    if fit.crowded and len(absorbed) and len(sites) == len(fit.sites):
        return _split(sites, absorbed[0], fit.spacing)
    return sites


def _split(sites: Array, place: Array, spacing: float) -> Array:
    """With two sites for the one nearest to `place`, along the line in which they have the most room."""
    nearest, halves = cKDTree(sites).query(place)[1], spacing / 2 * np.c_[np.cos(_ANGLES), np.sin(_ANGLES)]
    pairs, others = sites[nearest] + np.stack([halves, -halves], 1), np.delete(sites, nearest, 0)
    return np.concatenate([others, pairs[cKDTree(others).query(pairs)[0].min(1).argmax()]])

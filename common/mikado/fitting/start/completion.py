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
    sites, hwhm, residual = fit.sites, fit.shape.hwhm, Residual(fit)
    gaps, absorbed = vacancies(sites, fit.size, evident=True), residual.absorbed_sites
    if fit.on_large_lattice:  # its dark gaps have had their trial
        return np.concatenate([sites, gaps[cKDTree(absorbed).query(gaps)[0] < hwhm]])
    for places in (gaps, absorbed) if fit.crowded else (absorbed,):
        sites = np.r_[sites, places[cKDTree(sites).query(places)[0] > hwhm]]
    if fit.crowded and len(absorbed) and len(sites) == len(fit.sites):
        return _split(residual, absorbed[0])
    return sites


def _split(residual: Residual, place: Array) -> Array:
    """The sites, with two for the one nearest to `place`, along the line in which its light wanders."""
    fit = residual.state
    nearest = cKDTree(fit.sites).query(place)[1]
    pulls = [fit.project(residual.rest, slope)[:, nearest] for slope in ((1, 0), (0, 1))]
    half = fit.spacing / 2 * np.linalg.eigh(np.cov(pulls))[1][:, -1]
    return np.concatenate([np.delete(fit.sites, nearest, 0), fit.sites[nearest] + [half, -half]])

"""A fit that has missed a few sites, as the start of another.

Where sites overlap or form a lattice, adding them in place would not do: the neighbours, the baseline and
the labels have all adapted to the lack.
"""

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.outline import fades_out, vacancies
from mikado.fitting.residual import Residual
from mikado.fitting.start.scene import Scene
from mikado.fitting.state import State
from mikado.model.lattice import affine_fit, on_lattice
from mikado.model.numbering import grid_cells


def completed(scene: Scene, fit: State) -> State | None:
    """A start with more sites, which all load and shine alike. None if no place suggests itself."""
    sites, cells = fit.sites, None
    if fit.on_large_lattice:
        sites, cells = _whole_grid(fit)
    elif fit.crowded or fit.on_lattice:
        sites = _more_sites(fit)
    if len(sites) == len(fit.sites):
        return None
    state = scene.state(fit.shape, sites, cells, fit.shifts)
    state.on_lattice = cells is not None
    state.brightness, filling = np.full(len(sites), fit.typical), np.median(fit.labels.filled.mean(0))
    state.baseline = state.images.mean(0) - state.matrix().render(filling * state.brightness)
    return state


def _whole_grid(fit: State) -> tuple[Array, Array | None]:
    """Sites and cells of the array that is mostly there, each at its own place: some slide into the gaps."""
    cells = grid_cells(fit.sites, fit.pattern)
    if cells is None or fades_out(fit.sites, fit.loadings.sum(0)):
        return fit.sites, None
    # A few false sites beside the rim make no row.
    lines = [np.flatnonzero((count := np.bincount(axis)) > count.max() / 4) for axis in cells.T]
    first, last = np.array([(each[0], each[-1]) for each in lines]).T
    every = np.indices(last - first + 1).reshape(2, -1).T + first
    sites = on_lattice(every, affine_fit(cells, fit.sites))
    seen = ((sites > -0.5) & (sites < np.subtract(fit.size, 0.5))).all(1)
    inside = ((cells >= first) & (cells <= last)).all(1).sum()
    evident = len(cells) < seen.sum() <= (1 + settings.EVIDENT_GAPS) * inside
    return (sites[seen], every[seen]) if evident else (fit.sites, None)


def _more_sites(fit: State) -> Array:
    """With the gaps in the pattern, and the atoms in the baseline."""
    sites, residual = fit.sites, Residual(fit)
    absorbed = residual.absorbed_sites
    for places in vacancies(sites, fit.size, evident=True), absorbed:
        sites = np.r_[sites, places[cKDTree(sites).query(places)[0] > fit.shape.hwhm]]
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

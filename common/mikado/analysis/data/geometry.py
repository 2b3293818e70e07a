"""Where the sites lie: their spacing, their grid, and whether two lists hold the same ones."""

import numpy as np
from scipy.spatial import KDTree

from mikado.analysis.counting.registration import grid_vectors
from mikado.arrays import Array

_LARGEST_STRAY = 0.3  # of a spacing, from a site to its place in the grid or to its twin
_SAME_SINGLE_SITE = 2.0  # pixels


def spacing(positions: Array) -> float:
    """Pixels to the nearest neighbour, typically. 1 for a single site."""
    if len(positions) < 2:
        return 1.0
    return float(np.median(KDTree(positions).query(positions, [2])[0]))


def matching(positions: Array | None, others: Array | None) -> Array | None:
    """For each of `positions` its number among `others`, or None unless they are the same sites."""
    if positions is None or others is None or len(positions) != len(others):
        return None
    distance, nearest = KDTree(others).query(positions)
    reach = _LARGEST_STRAY * spacing(positions) if len(positions) > 1 else _SAME_SINGLE_SITE
    return np.asarray(nearest) if distance.max() <= reach and len(set(nearest)) == len(others) else None


def infer_cells(positions: Array) -> Array | None:
    """(n, 2) each site's (i, j) from 0, for results that hold only positions. A chain is one row."""
    centred, step = positions - positions.mean(0), spacing(positions)
    along = np.linalg.eigh(centred.T @ centred)[1][:, 1]
    along *= np.sign(along[np.abs(along).argmax()])
    if np.abs(centred @ [along[1], -along[0]]).max() <= _LARGEST_STRAY * step:
        return np.column_stack([np.zeros(len(centred), int), (centred @ along).argsort().argsort()])
    radii = np.hypot(*(centred - centred[np.hypot(*centred.T).argmin()]).T)
    origin, steps = centred[radii.argmin()], centred[radii.argsort()[1:25]] - centred[radii.argmin()]
    across = np.abs(steps @ [steps[0, 1], -steps[0, 0]]) > 0.5 * np.hypot(*steps.T) * np.hypot(*steps[0])
    if not across.any():
        return None
    # The first index counts downwards and the second to the right, as far as the grid's angle allows.
    vectors = np.array(sorted([steps[0], steps[across.argmax()]], key=lambda v: abs(v[1]) / np.hypot(*v)))
    vectors *= np.where(vectors.diagonal() < 0, -1, 1)[:, None]
    reach = 1.5 * np.hypot(*vectors.T).max()
    while True:  # outwards, so that the vectors are precise before they have to reach far
        cells, near = np.rint((centred - origin) @ np.linalg.pinv(vectors)), radii <= reach
        vectors = grid_vectors(centred[near], cells[near])
        origin, reach = (centred - cells @ vectors)[near].mean(0), 1.5 * reach
        if near.all():
            break
    strays = np.hypot(*(centred - origin - cells @ vectors).T)
    if strays.max() > _LARGEST_STRAY * step or len(np.unique(cells, axis=0)) < len(cells):
        return None
    return np.asarray(cells - cells.min(0), int)

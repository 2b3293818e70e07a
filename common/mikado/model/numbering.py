"""The order in which the sites are numbered."""

from itertools import combinations

import numpy as np

from mikado.arrays import Array
from mikado.model.lattice import affine_fit, axis_of_line, find_cells, reduced, site_spacing


def grid_cells(sites: Array, cells: Array | None = None) -> Array | None:
    """(n, 2) each site's (i, j) in an upright grid or a line, or None if the sites form neither.

    `cells` are the sites' places in any basis of the grid. Without them, they are found from the positions.
    """
    cells = find_cells(sites) if cells is None else cells
    if cells is None or np.linalg.matrix_rank(cells - cells[0]) < 2:
        return line_cells(sites)
    cells = upright(cells, sites)
    return cells if len(sites) > 0.3 * np.prod(cells.max(0) + 1) else None


def upright(cells: Array, sites: Array) -> Array:
    """The same grid along the edges of the array, with i growing downwards and j to the right, from 0."""
    vectors = affine_fit(cells, sites)[:2]
    short = reduced(vectors)
    options = []
    for pair in combinations([(1, 0), (0, 1), (1, 1), (1, -1)], 2):
        if abs(round(np.linalg.det(pair))) != 1:
            continue
        # The slight bias keeps the choice steady for an array turned by just 45 degrees.
        down, right = sorted(np.array(pair) @ short, key=lambda v: abs(v @ [0.03, 1]) / np.hypot(*v))
        basis = np.array([down * np.sign(down[0]), right * np.sign(right[1])])
        turned = cells @ np.rint(vectors @ np.linalg.inv(basis)).astype(int)
        turned -= turned.min(0)
        lengths = np.hypot(*basis.T)
        tilt = abs(basis[1] @ [1, 0.03]) / lengths[1] - 0.1 * basis[0, 1] / lengths[0]
        options.append(
            (np.log(np.prod(turned.max(0) + 1.0)) + np.log(lengths.prod()) / 4 + tilt / 20, turned)
        )
    return np.asarray(min(options, key=lambda option: option[0])[1])


def line_cells(sites: Array) -> Array | None:
    """(n, 2) places in a grid of one row or one column, if the sites form a line."""
    axis = axis_of_line(sites) if len(sites) > 1 else np.array([0.0, 1.0])
    if axis is None:
        return None
    rank = np.argsort(np.argsort(sites @ axis))
    return np.outer(rank, [0, 1] if abs(axis @ [0.03, 1]) > abs(axis @ [1, -0.03]) else [1, 0])


def numbering(sites: Array, cells: Array | None) -> Array:
    """The sites' order: row by row in a grid, clockwise from the top on a ring, else as text is read."""
    if cells is not None:
        return np.lexsort(cells.T[::-1])
    spacing = site_spacing(sites)
    centre = np.linalg.lstsq(np.c_[2 * sites, np.ones(len(sites))], (sites**2).sum(1))[0][:2]
    radii = np.hypot(*(sites - centre).T)
    if len(sites) > 4 and np.ptp(radii) < min(0.7 * spacing, 0.3 * radii.mean()):
        # Starting a little before the top keeps a site that lies right at the top first.
        angles = np.arctan2(sites[:, 1] - centre[1], centre[0] - sites[:, 0]) + 0.27 * spacing / radii.mean()
        return np.argsort(angles % (2 * np.pi))
    rows, top = np.zeros(len(sites)), -np.inf
    for site in np.argsort(sites[:, 0]):
        top = sites[site, 0] if sites[site, 0] > top + 0.42 * spacing else top
        rows[site] = top
    return np.lexsort((sites[:, 1], rows))

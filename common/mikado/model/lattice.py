"""The lattice behind a set of sites, where there is one."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.model.image import ImageModel

_LARGEST_STRAY = 0.3  # how far a site may lie from its lattice point, in spacings


class Grid(NamedTuple):
    """Site k lies near origin + cells[k] @ vectors. The vectors are the lattice's two shortest."""

    origin: Array
    vectors: Array
    cells: Array
    stray: float  # pixels rms between the sites and their lattice points

    @classmethod
    def of(cls, model: ImageModel) -> "Grid | None":
        sites = model.sites
        cells = model.cells if model.cells is not None or len(sites) < 9 else find_cells(sites)
        return None if cells is None else cls.through(sites, cells)

    @classmethod
    def through(cls, sites: Array, cells: Array) -> "Grid | None":
        """The grid through sites with these cells. None if the cells form a line, or a site is far off."""
        affine = affine_fit(cells, sites)
        if np.linalg.matrix_rank(cells - cells[0]) < 2 or abs(np.linalg.det(affine[:2])) < 1e-3:
            return None
        strays, shortest = np.hypot(*(sites - on_lattice(cells, affine)).T), reduced(affine[:2])
        if strays.max() > _LARGEST_STRAY * np.hypot(*shortest[0]):
            return None
        cells = np.rint(cells @ affine[:2] @ np.linalg.inv(shortest)).astype(int)
        # Sites in order should stay in order in memory, so the first index is the slower one.
        order = np.argsort(np.count_nonzero(np.diff(cells, axis=0), axis=0), kind="stable")
        cells, shortest = cells[:, order], shortest[order]
        stray = float(np.mean(strays**2) ** 0.5)
        return cls(affine[2] + cells.min(0) @ shortest, shortest, cells - cells.min(0), stray)


def neighbour_steps(sites: Array, grid: Grid | None) -> Array:
    """(k, 2) the shifts of the whole array that would put sites where their neighbours were."""
    if grid is not None:
        return np.asarray(np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) @ grid.vectors)
    if len(sites) < 2:
        return np.zeros((0, 2))
    sample = sites[:: len(sites) // 32 + 1]
    return np.asarray(sites[cKDTree(sites).query(sample, [2])[1][:, 0]] - sample)


def site_spacing(sites: Array) -> float:
    """The usual distance to the nearest site, in pixels. Infinite for a site alone."""
    return float(np.median(cKDTree(sites).query(sites[:: len(sites) // 1000 + 1], [2])[0]))


def reduced(vectors: Array) -> Array:
    """The two shortest vectors that span the same lattice."""
    short, long = sorted(np.array(vectors, float), key=np.linalg.norm)
    while True:
        long = long - np.rint(long @ short / (short @ short)) * short
        if long @ long >= short @ short * (1 - 1e-9):
            return np.array([short, long])
        short, long = long, short


def affine_fit(cells: Array, sites: Array, weights: Array | None = None) -> Array:
    """(3, 2) the two vectors and the origin of the lattice that is closest to the sites."""
    root = np.ones((len(cells), 1)) if weights is None else np.sqrt(weights)[:, None]
    return np.asarray(np.linalg.lstsq(np.c_[cells, np.ones(len(cells))] * root, sites * root)[0])


def on_lattice(cells: Array, affine: Array) -> Array:
    return np.asarray(cells @ affine[:2] + affine[2])


def find_cells(sites: Array) -> Array | None:
    """(n, 2) places in a two-dimensional grid, which may be bent and have gaps. None for other patterns."""
    if len(sites) < 4 or axis_of_line(sites) is not None:
        return None
    apart, tree = site_spacing(sites), cKDTree(sites)
    some = sites[:: 1 + len(sites) // 300]
    steps = (sites[tree.query(some, min(len(sites), 25))[1][:, 1:]] - some[:, None]).reshape(-1, 2)
    votes = cKDTree(steps).query_ball_point(steps, 0.2 * apart, return_length=True)
    common = steps[votes >= 0.45 * votes.max()]
    first = common[np.hypot(*common.T).argmin()]
    across = common[np.abs(common @ [first[1], -first[0]]) > 0.5 * apart * np.hypot(*first)]
    if not len(across):
        return None
    vectors = np.array([first, across[np.hypot(*across.T).argmin()]])
    for _ in range(3):
        vectors = np.array([steps[np.hypot(*(steps - v).T) < 0.25 * apart].mean(0) for v in vectors])
    if abs(np.linalg.det(vectors)) < 0.1 * apart**2:  # among scattered sites, both can drift to one step
        return None
    # Number the sites by walking from neighbour to neighbour, which works for a bent grid too.
    pairs = tree.query_pairs(2.3 * np.hypot(*vectors.T).max(), output_type="ndarray").astype(np.int32)
    lengths = np.hypot(*(sites[pairs[:, 0]] - sites[pairs[:, 1]]).T)
    walk = csgraph.minimum_spanning_tree(sparse.coo_array((lengths, tuple(pairs.T)), (len(sites),) * 2))
    order, parents = csgraph.breadth_first_order(walk, 0, directed=False)
    moves = (sites[order[1:]] - sites[parents[order[1:]]]) @ np.linalg.inv(vectors)
    if len(order) < len(sites) or np.abs(moves - np.rint(moves)).max() > 0.25:
        return None
    cells = np.zeros((len(sites), 2), int)
    for site, move in zip(order[1:], np.rint(moves).astype(int), strict=True):
        cells[site] = cells[parents[site]] + move
    misses = np.hypot(*(sites - on_lattice(cells, affine_fit(cells, sites))).T)
    crowded = len(np.unique(cells, axis=0)) < len(cells)
    if crowded or misses.max() > 0.5 * apart or np.median(misses) > 0.15 * apart:
        return None
    cells -= cells.min(0)
    return cells if len(sites) > 0.15 * np.prod(cells.max(0) + 1) else None


def axis_of_line(sites: Array) -> Array | None:
    """The direction of a single line of sites, which may be curved."""
    centred = sites - sites.mean(0)
    axis = np.linalg.eigh(centred.T @ centred)[1][:, 1]
    axis = axis * np.sign(axis[1] if abs(axis @ [0.03, 1]) > abs(axis @ [1, -0.03]) else axis[0])
    steps = np.diff(centred[np.argsort(centred @ axis)], axis=0)
    return axis if (steps @ axis > 0.9 * np.hypot(*steps.T)).all() else None

"""What the pattern says about places that have shown no atom: gaps in a grid, and a cloud's outskirts."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.state import State
from mikado.model.lattice import affine_fit, on_lattice, site_spacing
from mikado.model.numbering import grid_cells

_IRREGULAR = 0.15  # of the spacing, in the distance to a site's nearest neighbour
_LEAST_REGULAR = 0.6  # of the sites: each stray may spoil a neighbour's distance too


def beyond_hull(points: Array, places: Array) -> Array:
    """How far each place lies outside the convex hull of the points: negative inside."""
    try:
        sides = ConvexHull(points).equations
    except (QhullError, ValueError):
        return np.full(len(places), np.inf)
    return np.asarray(np.max([places @ side[:2] + side[2] for side in sides], 0))


def fades_out(sites: Array, atoms: Array) -> bool:
    """Whether the filling tails off as in a cloud, instead of ending at an edge."""
    rim = beyond_hull(sites, sites) > -0.7 * site_spacing(sites)
    return bool(
        rim.any() and not rim.all() and atoms[rim].mean() < settings.CLOUD_RIM * (atoms @ atoms) / atoms.sum()
    )


def _grid_places(sites: Array) -> Array | None:
    """Every place of the two-dimensional grid that most of the sites form, with its bends."""
    if len(sites) < 4:
        return None
    if (cells := grid_cells(sites)) is None:  # a few strays must not hide the grid
        regular = np.abs(cKDTree(sites).query(sites, [2])[0][:, 0] / site_spacing(sites) - 1) < _IRREGULAR
        if regular.sum() > max(_LEAST_REGULAR * len(sites), 8):
            cells = grid_cells(sites := sites[regular])
    if cells is None or not np.ptp(cells, axis=0).all():
        return None
    affine = affine_fit(cells, sites)
    places = on_lattice(np.indices(cells.max(0) + 1).reshape(2, -1).T, affine)
    return np.asarray(
        places + (sites - on_lattice(cells, affine))[cKDTree(sites).query(places, 4)[1]].mean(1)
    )


def strays(sites: Array, counted: Array, sure: Array) -> Array:
    """(n,) which sites lie off the grid that the `counted` ones form.

    None do where that grid is not all of the array: the rest form one too, or several of them are `sure`.
    """
    if (grid := _grid_places(sites[counted])) is None:
        return np.zeros(len(sites), bool)
    off = cKDTree(grid).query(sites)[0] > 2 * _IRREGULAR * site_spacing(sites[counted])
    others = sites[off & counted]
    zone = (off & sure).sum() > 2 or (len(others) > 3 and grid_cells(others) is not None)
    return np.asarray(off & (not zone))


def vacancies(sites: Array, shape: tuple[int, ...], evident: bool = False) -> Array:
    """Places in the grid, or gaps in a line or ring, where no site is known.

    They are `evident` in a grid or even line that is mostly there, unlike a honeycomb's or a ring's.
    """
    if len(sites) < 4:
        return np.zeros((0, 2))
    spacing, tree = site_spacing(sites), cKDTree(sites)
    if (places := _grid_places(sites)) is None:
        pairs = tree.query_pairs(2.15 * spacing, output_type="ndarray")
        low, high = np.quantile(tree.query(sites, [2])[0], [0.25, 0.75])
        places = sites[pairs[: 0 if evident and high > 1.15 * low else None]].mean(1)
    places = places[
        (tree.query(places)[0] > 0.75 * spacing) & ((places > 0) & (places < np.array(shape) - 1)).all(1)
    ]
    repeats = [later for _, later in cKDTree(places).query_pairs(0.5 * spacing)]
    places = np.delete(places, repeats, 0)
    return np.asarray(places[:0] if evident and len(places) > settings.EVIDENT_GAPS * len(sites) else places)


def cloud_outline(state: State, supported: Array, wide: bool) -> Array:
    """Which sites of a lattice to keep: a finite array's own, or all of a cloud with some room around it.

    `wide` keeps the neighbours too, while the fit is young.
    """
    assert state.pattern is not None
    sites, spacing, atoms = state.sites, site_spacing(state.sites), state.loadings.sum(0)
    if not state.many:
        # Now and then an atom is put on the empty site beside its own, and noise makes a lone one far out.
        nearest = cKDTree(sites).query(sites, range(1, min(81, len(sites)) + 1))[1]
        supported = (
            supported & (atoms > 0.12 * atoms[nearest[:, :9]].max(1)) & (atoms[nearest[:, 1:]].sum(1) > 1)
        )
    if supported.sum() < 4:
        return np.zeros(len(sites), bool)
    beyond = beyond_hull(sites[supported], sites) / spacing
    inside = beyond < 0.3
    if inside.sum() > 9 and fades_out(sites[inside], atoms[inside]):
        # No single site of the outskirts is filled often enough to prove itself.
        seen = supported | ((atoms > 0) & (beyond < settings.CLOUD_MARGIN) & state.many)
        return np.asarray(beyond_hull(sites[seen], sites) / spacing < settings.CLOUD_MARGIN)
    if not state.many and (cells := grid_cells(sites[inside], state.pattern[inside])) is not None:
        # A few loadings leave a corner of a rectangular array empty.
        cells = np.rint(on_lattice(state.pattern, affine_fit(state.pattern[inside], cells)))
        box = ((cells >= 0) & (cells <= cells[inside].max(0))).all(1)
        inside = box if inside.sum() > 0.85 * box.sum() else inside
    if wide:
        return np.asarray(inside | (beyond < 1.3))
    return supported if state.many else inside

"""Where the pattern suggests sites that have shown no atom: gaps in a grid, and a cloud's outskirts."""

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.model.lattice import affine_fit, on_lattice, site_spacing
from mikado.model.numbering import grid_cells


def beyond_hull(points: Array, places: Array) -> Array:
    """How far each place lies outside the convex hull of the points: negative inside."""
    try:
        sides = ConvexHull(points).equations
    except (QhullError, ValueError):
        return np.full(len(places), np.inf)
    return np.asarray(np.max([places @ side[:2] + side[2] for side in sides], 0))


def among(points: Array, places: Array, spacing: float) -> Array:
    """Whether each place lies within the points' convex hull, allowing for the irregularity of a grid."""
    return np.asarray(beyond_hull(points, places) < 2 * settings.IRREGULAR * spacing)


def fits_in(sites: Array, places: Array, on_grid: Array | bool) -> Array:
    """Whether each place has about as many nearest neighbours as a site inside this array has.

    That holds in a gap of a grid, a line or a ring. It fails beside them, and at the centre of a honeycomb's
    cell. A missing corner has only half the neighbours, as do many places beside the array, so it counts only
    if it is `on_grid`.
    """
    if len(sites) < settings.SITES_FOR_A_PATTERN or not len(places):
        return np.zeros(len(places), bool)
    tree, spacing = cKDTree(sites), site_spacing(sites)

    def neighbours(points: Array) -> Array:
        within, nearer = (
            tree.query_ball_point(points, (1 + side * settings.IRREGULAR) * spacing, return_length=True)
            for side in (1, -1)
        )
        return np.asarray(within - nearer)

    of_sites, count = neighbours(sites), neighbours(places)
    usual = np.quantile(of_sites, settings.INNER_SITE, method="lower")
    enough = (count > usual / 2) | ((count == usual / 2) & on_grid)
    return np.asarray(enough & (count > 1) & (count <= of_sites.max()))


def fades_out(sites: Array, atoms: Array) -> bool:
    """Whether the filling tails off as in a cloud, instead of ending at an edge."""
    rim = beyond_hull(sites, sites) > -settings.RIM_DEPTH * site_spacing(sites)
    return bool(
        rim.any() and not rim.all() and atoms[rim].mean() < settings.CLOUD_RIM * (atoms @ atoms) / atoms.sum()
    )


def pattern_of(sites: Array) -> Array:
    """(n, 2) each site's cell in the two-dimensional grid that most of them form. NaN for those off it."""
    pattern, regular = np.full((len(sites), 2), np.nan), np.ones(len(sites), bool)
    if len(sites) < settings.SITES_FOR_A_PATTERN:
        return pattern
    if (cells := grid_cells(sites)) is None:  # a few sites off the grid must not hide it
        nearest = cKDTree(sites).query(sites, [2])[0][:, 0]
        regular = np.abs(nearest / site_spacing(sites) - 1) < settings.IRREGULAR
        if regular.sum() > max(settings.LEAST_REGULAR * len(sites), settings.SITES_FOR_A_MAJORITY):
            cells = grid_cells(sites[regular])
    if cells is not None and np.ptp(cells, axis=0).all():
        pattern[regular] = cells
        pattern[~regular] = cells_at(sites[~regular], sites, pattern)
    return pattern


def cells_at(places: Array, sites: Array, pattern: Array) -> Array:
    """(m, 2) the free cell of the sites' grid at each place, or NaN."""
    on = np.isfinite(pattern[:, 0])
    if (
        not len(places)
        or on.sum() < settings.SITES_FOR_A_PATTERN
        or np.linalg.matrix_rank(pattern[on] - pattern[on][0]) < 2
    ):
        return np.full((len(places), 2), np.nan)
    sites, pattern = sites[on], pattern[on]
    vectors, nearest = affine_fit(pattern, sites)[:2], cKDTree(sites).query(places)[1]
    exact = pattern[nearest] + (places - sites[nearest]) @ np.linalg.pinv(vectors)
    cells = np.rint(exact)
    close = np.hypot(*((exact - cells) @ vectors).T) < 2 * settings.IRREGULAR * site_spacing(sites)
    first = np.isin(np.arange(len(cells)), np.unique(cells, axis=0, return_index=True)[1])
    return np.where((close & first & (cKDTree(pattern).query(cells)[0] > 0.5))[:, None], cells, np.nan)


def at_their_cells(sites: Array, pattern: Array) -> Array:
    """(n,) whether a site has a cell and is still there. A false one wanders off to some light."""
    on = np.isfinite(pattern[:, 0])
    if on.sum() < settings.SITES_FOR_A_PATTERN:
        return np.asarray(on)
    misses = np.hypot(*(sites[on] - places_of(pattern[on], sites, pattern)).T)
    on[on] = misses < 2 * settings.IRREGULAR * site_spacing(sites)
    return np.asarray(on)


def places_of(cells: Array, sites: Array, pattern: Array) -> Array:
    """(m, 2) the pixel positions of cells of the sites' grid, following its local distortion."""
    on = np.isfinite(pattern[:, 0])
    sites, affine = sites[on], affine_fit(pattern[on], sites[on])
    places, bends = on_lattice(cells, affine), sites - on_lattice(pattern[on], affine)
    return np.asarray(places + bends[cKDTree(sites).query(places, [1, 2, 3, 4])[1]].mean(1))


def _grid_places(sites: Array) -> Array | None:
    """Every place of the two-dimensional grid that most of the sites form."""
    pattern = pattern_of(sites)
    if np.isnan(pattern).all():
        return None
    first, last = np.nanmin(pattern, 0).astype(int), np.nanmax(pattern, 0).astype(int)
    return places_of(np.indices(last - first + 1).reshape(2, -1).T + first, sites, pattern)


def vacancies(sites: Array, shape: tuple[int, ...], evident: bool = False) -> Array:
    """Places in the grid, or gaps in a line or ring, where no site is known.

    With `evident`, only the gaps of a nearly complete grid or evenly spaced line are returned. The empty
    centres of a honeycomb are not.
    """
    if len(sites) < settings.SITES_FOR_A_PATTERN:
        return np.zeros((0, 2))
    spacing, tree = site_spacing(sites), cKDTree(sites)
    if (places := _grid_places(sites)) is None:
        pairs = tree.query_pairs((2 + settings.IRREGULAR) * spacing, output_type="ndarray")
        lower_quartile, upper_quartile = np.quantile(tree.query(sites, [2])[0], [0.25, 0.75])
        if evident and upper_quartile > (1 + settings.IRREGULAR) * lower_quartile:
            return np.zeros((0, 2))
        places = sites[pairs].mean(1)
    vacant = tree.query(places)[0] > settings.UNUSUALLY_CLOSE * spacing
    places = places[vacant & ((places > 0) & (places < np.array(shape) - 1)).all(1)]
    repeats = [later for _, later in cKDTree(places).query_pairs(0.5 * spacing)]
    places = np.delete(places, repeats, 0)
    return np.asarray(places[:0] if evident and len(places) > settings.EVIDENT_GAPS * len(sites) else places)


def lattice_outline(
    sites: Array, pattern: Array, atoms: Array, size: tuple[int, ...], many: bool
) -> Array | None:
    """(m, 2) the cells that should get a site, or None if the sites found so far are all.

    `atoms` is how many each site has shown, and `many` whether the frames are many.

    A cloud gets room around it, since its outskirts differ from shot to shot. In a few frames, a finite
    array's sites need not all have shown an atom.
    """
    spacing, first, last = site_spacing(sites), pattern.min(0).astype(int), pattern.max(0).astype(int)
    margin = int(2 * settings.CLOUD_MARGIN)
    cells = np.indices(last - first + 1 + 2 * margin).reshape(2, -1).T + first - margin
    places = places_of(cells, sites, pattern)
    visible = ((places > -0.5) & (places < np.subtract(size, 0.5))).all(1)
    cells, places = cells[visible], places[visible]
    distance, nearest = cKDTree(pattern).query(cells)
    seen, beyond = np.where(distance < 0.5, atoms[nearest], 0), beyond_hull(sites, places) / spacing
    inside = beyond < 2 * settings.IRREGULAR
    # With many frames, even a cloud's rim shows some atoms. A cell that never does is a gap between zones of
    # traps, and says nothing about a rim.
    telling = inside & (seen > 0) if many else inside
    if telling.sum() >= settings.SITES_FOR_A_CLOUD and fades_out(places[telling], seen[telling]):
        return np.asarray(cells[beyond < settings.CLOUD_MARGIN])
    if many:
        return None
    if (upright := grid_cells(places[inside], cells[inside])) is not None:
        # With few frames, a corner of a rectangular array may have stayed empty by chance. Complete it.
        upright = np.rint(on_lattice(cells, affine_fit(cells[inside], upright)))
        box = ((upright >= 0) & (upright <= upright[inside].max(0))).all(1)
        inside = box if inside.sum() > settings.NEARLY_A_BOX * box.sum() else inside
    return np.asarray(cells[inside])

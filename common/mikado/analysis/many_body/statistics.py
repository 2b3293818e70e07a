"""Density correlations and the cloud's profile, from one image of each shot."""

import numpy as np
import xarray as xr
from scipy import fft

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.counter import Counter, curve_matrix
from mikado.analysis.counting.pooling import pooling
from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.selection import Sites, SitesByImage, cells, site_places
from mikado.analysis.data import geometry
from mikado.analysis.data.images import Image
from mikado.analysis.many_body.common import ManyBody, check_shots, one_image
from mikado.analysis.report import Report, variables
from mikado.analysis.shares import SHOTS, ratio, shot_share, widening
from mikado.arrays import Array
from mikado.checking import checked
from mikado.errors import MikadoError

MAX_REACH = 100  # steps of the grid
_RESAMPLED_PARTS = 50
_MAX_GRID = 2**21  # places, with the holes and the margin


@checked(KINDS)
def correlation(
    data: xr.Dataset,
    sites: Sites | None = None,
    *,
    image: Image | None = None,
    reach: int = 5,
    filled: SitesByImage | None = None,
    empty: SitesByImage | None = None,
) -> Report:
    """<n_a n_b> - <n_a><n_b>, averaged over the pairs of `sites` at each displacement (di, dj) in the grid.

    Means are over shots, and errors come from the jackknife. `reach` is the largest step on each axis.
    """
    selection, places = one_image(data, image, filled, empty), site_places(data, sites)
    grid, where = cells(data), geometry.positions(data)
    if grid is None or where is None:
        raise MikadoError(_NO_POSITIONS if where is None else "these sites form no grid and no chain.")
    if not 1 <= reach <= MAX_REACH:
        raise MikadoError(f"a reach of {reach} is out of range. Give 1 to {MAX_REACH} steps.")
    pairs = _Pairs(grid[places], reach)
    parts = np.zeros(_RESAMPLED_PARTS)
    atoms, products = np.zeros((len(parts), len(places))), np.zeros((len(parts), *pairs.shape))
    for block in selection.blocks():
        readings = block.readings[block.selected, 0][:, places]
        readings = readings[(readings != MASKED).all(1)]
        dealt = int(parts.sum())
        for first in range(min(len(parts), len(readings))):
            part, own = (dealt + first) % len(parts), readings[first :: len(parts)]
            parts[part] += len(own)
            atoms[part] += own.sum(0)
            products[part] += np.rint(pairs.products(own))
    check_shots(int(parts.sum()), 3, selection)
    counts = np.rint(pairs.products(np.ones((1, len(places)))))

    def connected(without: list[int]) -> Array:
        shots, total, product = (each.sum(0) - each[without].sum(0) for each in (parts, atoms, products))
        return ratio((product - pairs.products(total[None]) / shots) / (shots - 1), counts)

    value, others = connected([]), np.array([connected([part]) for part in np.flatnonzero(parts).tolist()])
    error = np.sqrt(others.var(0) * (len(others) - 1) * widening(1, len(others) - 1))
    vectors, dims = geometry.grid_vectors(where, grid), ["di", "dj"]
    steps = np.stack(np.meshgrid(*pairs.steps, indexing="ij"), -1) @ vectors / geometry.spacing(where)
    dataset = xr.Dataset(
        {
            **variables(dims, {"correlation": (value, value - error, value + error)}),
            "pairs": (dims, counts.astype(int)),
        },
        {**dict(zip(dims, pairs.steps, strict=True)), "distance": (dims, np.linalg.norm(steps, axis=-1))},
        {"shots": int(parts.sum()), "vectors": vectors.tolist()},
    )
    return ManyBody("correlation", dataset, selection.warnings() + pooling(data))


@checked(KINDS)
def radial_profile(
    data: xr.Dataset,
    *,
    image: Image | None = None,
    centre: tuple[float, float] | None = None,
    width: float = 1.0,
    filled: SitesByImage | None = None,
    empty: SitesByImage | None = None,
) -> Report:
    """The filling in rings around `centre`, which is (row, column) in pixels or else the atoms' centroid.

    `width` and the radii are in spacings of the sites. Intervals come from the scatter between shots.
    """
    selection, where = one_image(data, image, filled, empty), geometry.positions(data)
    if where is None:
        raise MikadoError(_NO_POSITIONS)
    if not 0 < width < np.inf or (centre is not None and not np.isfinite(centre).all()):
        raise MikadoError("give the rings a positive width, and a centre of two numbers.")
    if centre is None:
        atoms = sum((block.readings[block.selected, 0] == 1).sum(0) for block in selection.blocks())
        centre = tuple(np.average(where, 0, atoms if np.any(atoms) else None))
    radii = np.hypot(*(where - centre).T) / geometry.spacing(where)
    ring = np.unique((radii / width).round(6) // 1, return_inverse=True)[1]
    sizes = np.bincount(ring)
    members = curve_matrix(np.split(np.argsort(ring), sizes.cumsum()[:-1]), len(ring))
    counter = Counter(np.zeros(data.sizes["shot"], int), 1, members)
    sums = counter.zeros()
    for block in selection.blocks():
        readings = block.readings[:, 0]
        counter.add(sums, block, readings == 1, readings != MASKED)
    check_shots(shots := int(sums[SHOTS].max()), 1, selection)
    dataset = xr.Dataset(
        {**variables(["radius"], {"filling": shot_share(sums[:, 0])}), "sites": ("radius", sizes)},
        {"radius": np.bincount(ring, radii) / sizes},
        {"shots": shots, "centre": np.asarray(centre, float).tolist()},
    )
    return ManyBody("radial_profile", dataset, selection.warnings() + pooling(data))


_NO_POSITIONS = (
    "these results do not say where the sites are. Give their calibration with --calibration, "
    "and take one camera at a time."
)


class _Pairs:
    """Sums over the pairs of sites at each displacement, by Fourier transform."""

    def __init__(self, grid: Array, reach: int) -> None:
        self._grid = grid - grid.min(0)
        reaches = np.minimum(self._grid.max(0), reach)
        self.steps = [np.arange(-each, each + 1) for each in reaches]
        self.shape = tuple(2 * reaches + 1)
        self._size = [fft.next_fast_len(int(side), real=True) for side in self._grid.max(0) + 1 + reaches]
        if np.prod(self._size) > _MAX_GRID:
            raise MikadoError(f"the sites' grid has over {_MAX_GRID:,} places. Choose sites that lie closer.")

    def products(self, values: Array) -> Array:
        """The sum of values[:, a] * values[:, b]."""
        power, step = np.zeros((self._size[0], self._size[1] // 2 + 1)), _MAX_GRID // int(np.prod(self._size))
        for first in range(0, len(values), step):
            images = np.zeros((len(part := values[first : first + step]), *self._size))
            images[:, self._grid[:, 0], self._grid[:, 1]] = part
            power += np.square(np.abs(fft.rfft2(images))).sum(0)
        return np.asarray(fft.irfft2(power, self._size)[np.ix_(*self.steps)])

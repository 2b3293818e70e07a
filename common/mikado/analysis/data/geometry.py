"""Where the sites lie: their spacing, the steps of their grid, and whether two lists hold the same ones."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.model.lattice import affine_fit, site_spacing

_LARGEST_STRAY = 0.3  # of a spacing, from a site to its twin
_SAME_SINGLE_SITE = 2.0  # pixels


def positions(data: xr.Dataset) -> Array | None:
    return np.column_stack([data["row"], data["column"]]) if "row" in data.coords else None


def calibrations_of(data: xr.Dataset) -> list[str]:
    """The identities of those that made the results."""
    texts = pd.unique(data["calibration"].values.ravel()) if "calibration" in data else ()
    return sorted({identity for text in texts for identity in text.split()})


def spacing(positions: Array) -> float:
    """The unit of distances: pixels to the nearest neighbour, typically, or 1 for a single site."""
    return site_spacing(positions) if len(positions) > 1 else 1.0


def matching(positions: Array | None, others: Array | None) -> Array | None:
    """For each of `positions` its number among `others`, or None unless they are the same sites."""
    if positions is None or others is None or len(positions) != len(others):
        return None
    distance, nearest = KDTree(others).query(positions)
    reach = _LARGEST_STRAY * spacing(positions) if len(positions) > 1 else _SAME_SINGLE_SITE
    return np.asarray(nearest) if distance.max() <= reach and len(set(nearest)) == len(others) else None


def grid_vectors(positions: Array, cells: Array) -> Array:
    """(2, 2) the step in pixels along each index of the grid. That across a chain is zero."""
    return affine_fit(cells - cells.mean(0), positions)[:2]

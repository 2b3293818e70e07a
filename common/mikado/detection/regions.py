"""The filling around each site, as a prior for frames that are far from evenly loaded."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel

_REGION_SITES = 100
_IMAGINED_SITES = 5  # empty ones, and as many filled ones, keep a region's odds finite


def divide(sites: Array) -> Array:
    """Each site's region: halve the sites along their longer side until the parts are small."""
    regions, parts, count = np.zeros(len(sites), np.uint32), [np.arange(len(sites))], 0
    while parts:
        part = parts.pop()
        if len(part) <= _REGION_SITES:
            regions[part], count = count, count + 1
        else:
            along = sites[part, np.ptp(sites[part], axis=0).argmax()]
            parts += np.array_split(part[np.argsort(along, kind="stable")], 2)
    return regions


@kernel
def log_odds(regions: Array, sizes: Array, atoms: Array) -> Array:
    """The log odds of the filling in each region. `atoms` holds each site's share of an atom."""
    sums = np.zeros(len(sizes), np.float32)
    for site in range(len(atoms)):
        sums[regions[site]] += atoms[site]
    for region in range(len(sizes)):
        filled = min(sums[region], sizes[region])
        sums[region] = np.log((filled + _IMAGINED_SITES) / (sizes[region] - filled + _IMAGINED_SITES))
    return sums

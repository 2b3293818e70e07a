"""The filling around each site, as a prior for frames that are far from evenly loaded."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import inline, kernel

_REGION_SITES = 100
_IMAGINED_SITES = 10  # pseudo-counts at the usual filling, which steady that of a region with few sites
_LEAST_CHANCE = 0.045  # of an atom in an empty region, and of a hole in a full one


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


class Members(NamedTuple):
    """Region k holds sites[starts[k] : starts[k + 1]]."""

    starts: Array
    sites: Array

    @classmethod
    def of(cls, regions: Array, chosen: Array | None = None) -> "Members":
        """Of all sites, or of those that the mask has `chosen`."""
        sites = np.argsort(regions, kind="stable")
        sites = sites if chosen is None else sites[chosen[sites]]
        starts = np.r_[0, np.cumsum(np.bincount(regions[sites], minlength=regions.max() + 1))]
        return cls(starts.astype(np.uint32), sites.astype(np.uint32))


@inline
def log_odds_in(members: Members, region: int, atoms: Array, usual: float) -> float:
    """The log odds of a region's filling, with the pseudo-counts at the `usual` one.

    `atoms` holds each site's share of an atom.
    """
    first, last, filled = members.starts[region], members.starts[region + 1], np.float32(0)
    for k in range(first, last):
        filled += np.float32(atoms[members.sites[np.uint32(k)]])
    size = np.float32(last - first)
    filling = float((min(filled, size) + _IMAGINED_SITES * usual) / (size + _IMAGINED_SITES))
    filling = min(max(filling, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    return np.float32(np.log(filling / (1 - filling)))  # type: ignore[return-value]


@kernel
def log_odds(members: Members, atoms: Array, usual: float) -> Array:
    odds = np.empty(len(members.starts) - 1, np.float32)
    for region in range(len(odds)):
        odds[region] = log_odds_in(members, region, atoms, usual)
    return odds


@kernel
def fillings(members: Members, atoms: Array, usual: float) -> Array:
    """Each region's filling, with the pseudo-counts at the `usual` filling."""
    result = np.empty(len(members.starts) - 1)
    for region in range(len(result)):
        sites = members.sites[members.starts[region] : members.starts[region + 1]]
        result[region] = (atoms[sites].sum() + _IMAGINED_SITES * usual) / (len(sites) + _IMAGINED_SITES)
    return result

"""Which sites are crowded. Two sites are linked if their columns of M overlap by more than CROWDED.

A cluster is a connected set of linked sites. A lone site is decided by itself. A small cluster is decided
jointly, by weighing each of its labellings. A large one has too many for that, and is left to mikado.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mikado.arrays import Array
from mikado.model.matrix import CROWDED, overlaps

LARGEST_SMALL = 4  # sites: each one more doubles the labellings


@dataclass(frozen=True)
class Clusters:
    number: Array  # (n,) each site's cluster, from 0

    @classmethod
    def of(cls, gram: sparse.csr_array) -> "Clusters":
        """From MᵀWM, with any weights W that vary slowly."""
        return cls(connected_components(overlaps(gram) > CROWDED, directed=False)[1])

    @cached_property
    def size(self) -> Array:
        """(n,) how many sites each site's cluster has."""
        return np.asarray(np.bincount(self.number)[self.number])

    @property
    def lone(self) -> Array:
        """(n,) bool: the resolved sites."""
        return np.asarray(self.size == 1)

    @property
    def crowded(self) -> Array:
        """(n,) bool: the sites of small and of large clusters."""
        return np.asarray(self.size > 1)

    @property
    def small(self) -> Array:
        """(n,) bool."""
        return np.asarray((self.size > 1) & (self.size <= LARGEST_SMALL))

    @property
    def large(self) -> Array:
        """(n,) bool."""
        return np.asarray(self.size > LARGEST_SMALL)

    def members(self, size: int) -> Array:
        """(clusters, size) the sites of each cluster that has exactly `size` of them."""
        sites = np.flatnonzero(self.size == size)
        return sites[np.argsort(self.number[sites], kind="stable")].reshape(-1, size)


def labellings(size: int) -> Array:
    """(2 ** size, size) bool: every way to fill so many sites. Site k is bit k of the row's number."""
    return np.asarray(np.arange(2**size)[:, None] >> np.arange(size) & 1, bool)

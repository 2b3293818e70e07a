"""Sums over the shots of each point and the sites of each group."""

from typing import Any

import numpy as np
from scipy import sparse

from mikado.analysis.counting.selection import Block
from mikado.analysis.shares import TERMS, shot_terms
from mikado.arrays import Array

_VALUES_AT_ONCE = 2**17


def group_matrix(groups: list[Array], sites: int) -> Any:
    """Sparse (sites, groups), with a one for each member."""
    members, starts = np.concatenate(groups), np.cumsum([0, *map(len, groups)])
    return sparse.csc_array((np.ones(len(members), np.float32), members, starts), (sites, len(groups)))


class Counter:
    def __init__(self, point: Array, points: int, members: Any) -> None:
        """`point` is each shot's, or -1. `members` is a `group_matrix`."""
        self._point, self._points, self.members = point, points, members

    def merged(self) -> "Counter":
        """The same with all its sites in one group."""
        members = np.flatnonzero(self.members.sum(1))
        return Counter(self._point, self._points, group_matrix([members], self.members.shape[0]))

    def zeros(self) -> Array:
        return np.zeros((TERMS, self._points, self.members.shape[1]))

    def by_group(self, sites: Array) -> Array:
        """(shots, groups) the number of `sites` (shots, sites) that are true."""
        if self.members.shape[1] == 1:
            return np.asarray(sites.astype(np.float32) @ self.members.toarray())
        return np.asarray(sites.astype(np.float32) @ self.members)

    def add(self, sums: Array, block: Block, successes: Array, trials: Array) -> None:
        point = self._point[block.shots]
        shots = np.flatnonzero(block.selected & (point >= 0))
        shots = shots[np.argsort(point[shots], kind="stable")]
        step = max(1, _VALUES_AT_ONCE // successes.shape[1])
        for first in range(0, len(shots), step):
            part = shots[first : first + step]
            points, starts = np.unique(point[part], return_index=True)
            sums[:, points] += np.add.reduceat(shot_terms(successes[part], trials[part]), starts, axis=1)

"""Sums over the shots of each point, and over the sites or groups of each curve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from mikado.analysis.counting.selection import Block
from mikado.analysis.shares import TERMS, shot_terms
from mikado.arrays import Array

_VALUES_AT_ONCE = 2**17


def curve_matrix(curves: list[Array], count: int) -> Any:
    """Sparse (count, curves), with a one for each of the sites or groups that a curve pools."""
    members, starts = np.concatenate(curves), np.cumsum([0, *map(len, curves)])
    return sparse.csc_array((np.ones(len(members), np.float32), members, starts), (count, len(curves)))


class Counter:
    def __init__(self, point: Array, points: int, members: Any) -> None:
        """`point` is each shot's, or -1. `members` is a `curve_matrix`."""
        self.point, self.members = point, members
        self.shape = points, members.shape[1]

    def merged(self) -> "Counter":
        """The same with one curve, which pools all the others."""
        members = np.flatnonzero(self.members.sum(1))
        return Counter(self.point, self.shape[0], curve_matrix([members], self.members.shape[0]))

    def zeros(self) -> Array:
        return np.zeros((TERMS, *self.shape))

    def by_curve(self, values: Array) -> Array:
        """(shots, curves) the sums of `values` (shots, sites or groups), which are truths or weights."""
        values = values.astype(np.float32) if values.dtype == bool else values
        return np.asarray(values @ (self.members.toarray() if self.shape[1] == 1 else self.members))

    def add(self, sums: Array, block: Block, successes: Array, trials: Array) -> None:
        """Add the selected shots' `successes` and `trials`, both (shots, sites or groups), to `sums`."""
        successes, trials = self.by_curve(successes), self.by_curve(trials)
        for shots, points, starts in self._in_order(self.point[block.shots], block.selected):
            sums[:, points] += np.add.reduceat(shot_terms(successes[shots], trials[shots]), starts, axis=1)

    def add_totals(self, totals: Array, point: Array, values: Array) -> None:
        """Add `values` (shots, sites or groups) to `totals` (points, curves). `point` is each shot's."""
        values = self.by_curve(values)
        for shots, points, starts in self._in_order(point, np.ones(len(point), bool)):
            totals[points] += np.add.reduceat(values[shots], starts)

    def _in_order(self, point: Array, selected: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Some shots at a time, sorted by point, with their points and where each of those starts."""
        shots = np.flatnonzero(selected & (point >= 0))
        shots = shots[np.argsort(point[shots], kind="stable")]
        step = max(1, _VALUES_AT_ONCE // self.shape[1])
        for first in range(0, len(shots), step):
            part = shots[first : first + step]
            yield part, *np.unique(point[part], return_index=True)

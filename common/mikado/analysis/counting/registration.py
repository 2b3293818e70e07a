"""Numbers the sites of a shot's images alike where a lattice has moved between them.

A detector tells a lattice's shift only up to whole steps, so an atom can change its number and stay put.
"""

import itertools

import numpy as np

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.data.geometry import grid_vectors
from mikado.arrays import Array

STILL = 0.1  # of a step: an array that never moves further within a shot is left as it is
_CLEAR = 5.0  # standard deviations by which a step has to match the atoms better than another
_AMBIGUOUS = 0.4  # of a step: after such a move, only the atoms can say which way it went
_AROUND = [np.array(step) for step in itertools.product((0, -1, 1), repeat=2)]


class Registration:
    def __init__(self, positions: Array, cells: Array) -> None:
        self._cells = cells - cells.min(0)
        self._inverse = np.linalg.pinv(grid_vectors(positions, cells))
        self._site_at = np.full(self._cells.max(0) + 3, -1)  # with a border
        self._site_at[tuple(self._cells.T + 1)] = np.arange(len(cells))

    def moves(self, shifts: Array) -> Array:
        """In steps of the grid, from each image to the next, for `shifts` (shots, images, 2) in pixels."""
        return np.asarray(np.nan_to_num(np.diff(shifts, axis=1)) @ self._inverse)

    def register(self, readings: Array, shifts: Array) -> Array:
        """`readings` (shots, images, sites), renumbered like each shot's first image.

        The shortest move is assumed, unless the atoms clearly show another. Where the shortest is
        ambiguous and they show none, the shot's later images are masked.
        """
        registered, moves = readings.copy(), self.moves(shifts)
        steps, unsure = np.zeros((len(readings), 2), int), np.zeros(len(readings), bool)
        for image in range(1, readings.shape[1]):
            before, now, move = readings[:, image - 1], readings[:, image], moves[:, image - 1]
            shortest = -np.rint(move).astype(int)
            tried = np.array([self._renumbered(now, shortest + step) for step in _AROUND])
            seen = (tried != MASKED) & (before != MASKED)
            agreement = np.where(seen, np.where(tried == before, 1, -1), 0).astype(np.int8)
            best = agreement.sum(2).argmax(0)
            # A sign test on the sites that tell two steps apart.
            gains = (agreement[best, np.arange(len(best))] * agreement < 0) * -agreement
            clear = gains.sum(2) > _CLEAR * np.sqrt(np.count_nonzero(gains, axis=2))
            steps += shortest + np.where(clear[0, :, None], np.array(_AROUND)[best], 0)
            unsure |= (np.abs(move + shortest).max(1) > _AMBIGUOUS) & (clear.sum(0) < len(_AROUND) - 1)
            registered[:, image] = np.where(unsure[:, None], MASKED, self._renumbered(now, steps))
        return registered

    def _renumbered(self, readings: Array, steps: Array) -> Array:
        """Each site's reading is that of the site `steps` (shots, 2) further on."""
        moved = np.empty_like(readings)
        for step in np.unique(steps, axis=0):
            places = (self._cells + step + 1).clip(0, np.subtract(self._site_at.shape, 1))
            sites, shots = self._site_at[tuple(places.T)], (steps == step).all(1)
            moved[shots] = np.where(sites < 0, MASKED, readings[shots][:, sites])
        return moved

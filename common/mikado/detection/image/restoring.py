"""Counts as the camera would have read them if no charge had spread."""

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import in_place
from mikado.model.charge import Charge, put_back_in_place
from mikado.model.window import Window


class Restorer:
    """`minimum` is the counts at which a pixel clips from below, and what replaces such a reading."""

    def __init__(self, charge: Charge, window: Window, minimum: tuple[float, float]) -> None:
        self._offset, self._charge, self._minimum = window.offset, charge, minimum
        self._masked = np.nonzero(~window.usable)
        self._dark = (window.offset + window.gain * window.background)[self._masked]
        self._pivots = np.empty(max(window.shape))

    def restore(self, counts: Array) -> None:
        """The window's float32 counts, in place."""
        counts[self._masked] = self._dark  # or a hot pixel would leave a hole beside it
        _restore(counts, self._offset, *self._minimum, self._charge.trail, self._charge.blur, self._pivots)


@in_place
def _restore(
    counts: Array, offset: Array, minimum: float, below: float, trail: float, blur: float, pivots: Array
) -> None:
    rows, columns = offset.shape
    for row in range(rows):
        for column in range(columns):
            reading = counts[row, column] if counts[row, column] > minimum else np.float32(below)
            counts[row, column] = reading - offset[row, column]
    put_back_in_place(counts[:, :columns], trail, blur, pivots)
    for row in range(rows):
        for column in range(columns):
            counts[row, column] += offset[row, column]

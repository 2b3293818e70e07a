"""What is left of a frame once the detected atoms are taken out."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mikado.arrays import Array
from mikado.contract.wire import Result
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window
from mikado_client.monitor.data.site_array import SiteArray

_SHIFT_STEP = 0.02  # pixels; M is kept while the shift rounds to the same
_ITERATIONS = 8


class Residuals:
    def __init__(self, array: SiteArray) -> None:
        self.array = array
        self._traps = array.calibration.with_strays()
        self.window = Window.around(self._traps, 2)
        self._shift: Array | None = None
        self._matrix: sparse.csc_array

    def of(self, pixels: Array, result: Result) -> Array:
        """Photoelectrons over `window`, NaN at masked pixels."""
        shift = _SHIFT_STEP * np.rint(self.array.shift_of(result) / _SHIFT_STEP)
        if self._shift is None or (shift != self._shift).any():
            self._matrix = MeasurementMatrix.exact(self._traps, self.window, shift).to_sparse()
            self._shift = shift
        filled = np.flatnonzero(result.occupied[self.array.shown])
        atoms, usable = self._matrix[:, filled], self.window.usable.ravel()
        # Each published brightness takes all of the light that its neighbours leave, so where atoms
        # overlap their sum counts some twice. A few least-squares steps share it out.
        light = self.window.photoelectrons(pixels).ravel()
        residual = np.where(usable, light - atoms @ result.brightness[self.array.shown[filled]], 0)
        if len(self.array.strays):  # no result tells of their atoms, so their light is fitted here
            atoms = sparse.hstack([atoms, self._matrix[:, len(self.array.shown) :]])
        if self.window.scatter.any():  # it follows this shot's light level
            scatter = self.window.scatter.reshape(-1, 1) * usable[:, None]
            atoms = sparse.hstack(
                [atoms, scatter * (np.sqrt(self._matrix[:, [0]].power(2).sum()) / np.linalg.norm(scatter))]
            )
        if atoms.shape[1]:
            residual -= atoms @ lsqr(atoms, residual, iter_lim=_ITERATIONS)[0]
        return np.where(usable, residual, np.nan).reshape(self.window.shape)

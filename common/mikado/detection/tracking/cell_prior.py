"""Which of a lattice's equivalent shifts numbers the sites as the calibration did.

Shifts that differ by a lattice vector put atoms in the same places. Two things tell them apart: the range of
the shifts during the calibration, and where its atoms lay among the sites. A cloud's centre is often steady
to a small part of a cell.
"""

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration

CLEAR = 4.6  # nats between the two likeliest shifts: odds of 100 to 1
CONTRADICTED = 12.0  # the most nats that one piece of evidence can cost, since the cloud may really move
_RANGE_ERROR = 0.2  # pixels, of a range that was taken from a few dozen frames


class CellPrior:
    def __init__(self, calibration: Calibration) -> None:
        fit, self._sites = calibration.fit, calibration.sites
        assert fit and fit.shift_range
        self._range, self._scatter = fit.shift_range, fit.centre_scatter or np.inf
        self._centre = np.average(self._sites, 0, fit.filling + 1e-9)

    @classmethod
    def of(cls, calibration: Calibration) -> "CellPrior | None":
        """None unless a fit saw the lattice jump."""
        return cls(calibration) if calibration.fit and calibration.fit.shift_range else None

    def costs(self, shifts: Array, occupied: Array) -> Array:
        """(k,) minus the log prior of (k, 2) equivalent shifts. `occupied` holds the labels at the first."""
        beyond = np.square((np.abs(shifts) - self._range).clip(0) / _RANGE_ERROR).sum(1) / 2
        centres = np.average(self._sites, 0, occupied + 1e-9) + shifts[0] - shifts
        astray = np.square((centres - self._centre) / self._scatter).sum(1) / 2
        return np.asarray(beyond + astray.clip(0, CONTRADICTED))

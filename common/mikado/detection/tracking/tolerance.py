"""The misfit up to which a frame counts as fitting: the calibration's limit, or more after a harmless drift.

A misfit that rises slowly comes from the same array under drifting optics, and the count of misread sites
tells whether that does harm. A misfit that jumps may be another array, or this one flipped or moved.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import either

_FRAMES = 16  # in the running misfit
_ROOM = 1.3  # the next frame's excess over 1 may be this many times the running one
_LEAST_SCATTER, _DEVIATIONS = 0.12, 6.0  # and on top of that, for noise: a share, or standard deviations
_EARLY = 0.25  # the calibration's limit holds until the running excess reaches this share of the limit's own
_FULL_ENOUGH = 0.8  # a frame with under this share of the usual atoms fits better anyway, and lowers nothing


class Tolerance(NamedTuple):
    limit: float  # the calibration's
    usual_atoms: float
    scatter: float  # relative
    excess: Array  # (1,) the running misfit less 1, at up to the usual number of atoms

    @classmethod
    def of(cls, limit: float, usual_atoms: float, pixels: int) -> "Tolerance":
        scatter = max(_LEAST_SCATTER, _DEVIATIONS * (2 / pixels) ** 0.5)
        return cls(float(limit), max(float(usual_atoms), 1.0), scatter, np.zeros(1))


@either
def most_misfit(tolerance: Tolerance, atoms: int) -> float:
    """The highest misfit that is accepted in a frame with so many atoms. It may grow with their number."""
    if tolerance.excess[0] <= _EARLY * (tolerance.limit - 1):
        return tolerance.limit
    excess = tolerance.excess[0] * max(atoms / tolerance.usual_atoms, 1.0)
    return max(tolerance.limit, 1 + _ROOM * excess + tolerance.scatter * (1 + excess))


@either
def is_raised(tolerance: Tolerance) -> bool:
    return most_misfit(tolerance, 0) > tolerance.limit


@either
def excess_of(tolerance: Tolerance, misfit: float, atoms: int) -> float:
    return (misfit - 1) / max(atoms / tolerance.usual_atoms, 1.0)


@either
def get_used_to(tolerance: Tolerance, misfit: float, atoms: int) -> None:
    """Learn from a frame whose misfit is known to do no harm."""
    step = excess_of(tolerance, misfit, atoms) - tolerance.excess[0]
    if step > 0 or atoms >= _FULL_ENOUGH * tolerance.usual_atoms:
        tolerance.excess[0] += step / _FRAMES

"""Looks around a fit for other minima of chi-square, such as those of the neighbouring Ramsey fringes.

It needs to know nothing of the curve. Each parameter in turn is walked away from its value in both
directions, for as long as chi-square keeps going up and down.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mikado.analysis.scans.least_squares import Residuals, Solution, solve
from mikado.analysis.scans.verdict import ABOUT_AS_WELL
from mikado.arrays import Array

_STRIDE = 0.5  # how far a step changes the curve, over its whole variation: about four steps a fringe
_MOST_STEPS = 400
_STEPS_WITHOUT_A_TURN = 12
_NEGLIGIBLE = 0.1  # in chi-square
_WORTH_REFINING = 0.3  # of what the curve gains over a constant: a dip that promises to lose more is none
_REFINED = 2  # of the dips of each walk, beside the nearest


class _Stop(NamedTuple):
    values: Array
    chi_square: float
    promised: float  # the chi-square that a linear fit says is left once all parameters have adapted


def other_minima(residuals: Residuals, fit: Solution, limits: Array, variation: float) -> list[Solution]:
    """The most promising ones. `variation` is the size of the curve's feature, in errors of the points."""

    def refined(dip: _Stop, walked: int) -> Solution:
        # The others adapt first, or the walked one would slide back for want of the right phase.
        holding = limits.copy()
        holding[:, walked] = dip.values[walked]
        return solve(residuals, solve(residuals, dip.values, holding).values, limits)

    if not np.isfinite(fit.errors).all():
        return []
    found, highest = [], fit.chi_square + ABOUT_AS_WELL + _WORTH_REFINING * variation**2
    for walked, stride in enumerate(_STRIDE * variation * fit.errors):
        for step in stride, -stride:
            stops = _walk(residuals, fit, limits, walked, step)
            dips = (dip for dip in _dips(stops) if dip.promised < highest)
            if (nearest := next(dips, None)) is None:
                continue
            found.append(neighbour := refined(nearest, walked))
            has_moved = abs(neighbour.values[walked] - fit.values[walked]) > stride
            if has_moved and np.sum((neighbour.residuals - fit.residuals) ** 2) < _NEGLIGIBLE:
                continue  # the same curve again, as for a phase or the sign of a width
            found += [refined(dip, walked) for dip in sorted(dips, key=lambda dip: dip.promised)[:_REFINED]]
    return found


def _walk(residuals: Residuals, fit: Solution, limits: Array, walked: int, step: float) -> Iterator[_Stop]:
    values, recent = fit.values, deque[float](maxlen=_STEPS_WITHOUT_A_TURN)
    for _ in range(_MOST_STEPS):
        here = residuals(values)
        slopes = np.array([residuals(values + probe) - here for probe in np.diag(fit.steps)]).T
        if not np.isfinite(slopes).all():
            return
        remaining = here - slopes @ np.linalg.lstsq(slopes, here)[0]
        stop = _Stop(values, float(here @ here), float(remaining @ remaining))
        yield stop
        recent.append(stop.chi_square)
        changes = np.diff(recent)
        has_turned = (changes > _NEGLIGIBLE).any() and (changes < -_NEGLIGIBLE).any()
        values = values.copy()
        values[walked] += step
        within_limits = limits[0, walked] <= values[walked] <= limits[1, walked]
        if not within_limits or (len(recent) == recent.maxlen and not has_turned):
            return


def _dips(stops: Iterator[_Stop]) -> Iterator[_Stop]:
    """The stops at which chi-square, as it is or as promised, is lower than at those beside them."""
    last = deque[_Stop](maxlen=3)
    for stop in stops:
        last.append(stop)
        if len(last) == 3:
            before, middle, after = np.array([(each.chi_square, each.promised) for each in last])
            if ((middle < before - _NEGLIGIBLE) & (middle <= after)).any():
                yield last[1]

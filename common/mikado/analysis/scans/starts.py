"""Starting values for a built-in curve: the peaks of how well a grid of its shapes suits the points."""

import math

import numpy as np
from scipy import ndimage

from mikado.analysis.scans.curves import Curve, Values
from mikado.arrays import Array

_MOST_STARTS = 8
_MOST_POINTS = 1000  # on which the starts are sought
_VALUES_AT_ONCE = 2**20
_COARSENESS = 0.3  # the share of a peak's height that the grid can miss


def grid_starts(
    curve: Curve, x: Array, y: Array, errors: Array, given: Values, origin: float
) -> tuple[list[Values], bool]:
    """The best starts first, for x counted from `origin`, and whether they are all that could compete."""
    x, y, weights = _thinned(x - origin, y, errors**-2.0)
    shapes = curve.shapes(x)
    tried = {name: np.atleast_1d((shapes | given)[name]) for name in shapes}
    first, *others = tried.values()
    pieces = 1 + math.prod(map(len, tried.values())) * len(x) // _VALUES_AT_ONCE
    parts = []
    for some in np.array_split(first, min(pieces, len(first))):
        grid = {name: axis[..., None] for name, axis in zip(tried, np.ix_(some, *others), strict=True)}
        values = curve.moved(grid | {"amplitude": 1.0, "offset": 0.0}, origin, given)
        parts.append(_linear_fit(curve.function(x, **values), y, weights, given))
    gain, amplitude, offset = np.concatenate(parts, axis=1)

    best = gain.max()
    is_peak = (gain == ndimage.maximum_filter(gain, size=3)) & (gain >= best - _COARSENESS * abs(best))
    peaks = np.argwhere(is_peak)[np.argsort(-gain[is_peak], kind="stable")]
    starts = []
    for peak in map(tuple, peaks[:_MOST_STARTS]):
        start = {name: tried[name][place] for name, place in zip(tried, peak, strict=True)}
        start |= {"amplitude": amplitude[peak], "offset": offset[peak]}
        starts.append(curve.moved(start, origin, given))
    # Only fringes have more minima than that. A phase that is given at a far x = 0 makes finer ones still.
    incomplete = "frequency" in tried and (len(peaks) > _MOST_STARTS or "phase" in given)
    return starts, not incomplete


def _thinned(x: Array, y: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The means of neighbouring points, which keep the noise down, if there are too many."""
    if len(x) <= _MOST_POINTS:
        return x, y, weights
    firsts = np.arange(_MOST_POINTS) * len(x) // _MOST_POINTS
    total = np.add.reduceat(weights, firsts)
    return np.add.reduceat(weights * x, firsts) / total, np.add.reduceat(weights * y, firsts) / total, total


def _linear_fit(shapes: Array, y: Array, weights: Array, given: Values) -> Array:
    """(3, ...) for each of `shapes` (..., points): the fall in chi-square, the amplitude and the offset."""
    if "offset" in given:
        level, mean = given["offset"], np.zeros(shapes.shape[:-1])
    else:
        level, mean = np.average(y, weights=weights), shapes @ weights / weights.sum()
    centred = shapes - mean[..., None]
    overlap, norm = centred @ (weights * (y - level)), centred**2 @ weights
    amplitude = np.full_like(norm, given["amplitude"]) if "amplitude" in given else overlap / norm
    gain = np.nan_to_num(2 * amplitude * overlap - amplitude**2 * norm, nan=-np.inf)
    return np.array([gain, amplitude, level - amplitude * mean])

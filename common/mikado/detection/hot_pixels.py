"""Pixels that have turned hot since the calibration: too little for a spike, but high in every frame."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel
from mikado.detection.canvas import Canvas
from mikado.detection.pixels import Planes, is_sharp, surroundings
from mikado.model.lanes import WIDTH, aligned_zeros, load, maximum, splat, store, total

# A pixel's residual is counted in allowances. Each frame adds that less one to the pixel's sum.
_ALLOWED_SIGMAS, _ALLOWED_PHOTONS = 1.25, 0.4  # the photons, times the excess noise, are for the skew
_HARMLESS = 0.1  # of an atom: the least allowance is the excess that would add this to a site
_ROUGH_PSF = 0.3  # of the light in a pixel, by which the model may be wrong in every frame
_MOST_OF_ONE_FRAME = 2.0  # so that no cosmic ray is enough
_HOT = 10.0  # five frames at the least
_NONE = np.zeros(0, int)


class HotPixels:
    """A CUSUM on each pixel's residual. A pixel is hot from when its sum is full until it has run empty."""

    def __init__(self, canvas: Canvas) -> None:
        self._planes, self._sharpness = canvas.planes, canvas.sharpness
        self._sums = aligned_zeros(len(canvas.planes.light))
        self._least = _HARMLESS * canvas.atom_offset / float(canvas.central_stamp.max())
        # Load the kernels before a frame needs them.
        _level(self._planes, _NONE)
        _sharp(self._planes, _NONE, self._sharpness)
        self.places = _NONE
        """Flat indices on the canvas."""

    def reset(self) -> None:
        self._sums[:] = 0
        self.places = _NONE

    def level(self) -> None:
        """Give the hot pixels their neighbours' light, until there is a model to take it from."""
        _level(self._planes, self.places)

    def observe(self, mended: Array, readings: Array) -> bool:
        """Learn from the fit on the canvas, whose `mended` pixels had `readings`. Are any newly hot?"""
        planes, sums, new = self._planes, self._sums, _NONE
        if len(mended):
            kept, planes.light[mended] = planes.light[mended], readings
        if _accumulate(planes, sums, self._least):
            full = np.setdiff1d(np.flatnonzero(sums > _HOT - 1e-3), self.places, assume_unique=True)
            # The others are light that the model lacks, such as atoms between the sites.
            sharp = _sharp(planes, full, self._sharpness)
            new, sums[full[~sharp]] = full[sharp], _HOT / 2
        if len(mended):
            planes.light[mended] = kept
        if len(self.places) or len(new):
            self.places = np.r_[self.places[sums[self.places] > 0], new]
        return bool(len(new))


@kernel
def _level(planes: Planes, places: Array) -> None:
    for at in places:
        planes.light[at] = planes.weight[at] * surroundings(planes, at)


@kernel
def _sharp(planes: Planes, places: Array, sharpness: float) -> Array:
    return np.array([is_sharp(planes, at, sharpness) for at in places], np.bool_)


@kernel
def _accumulate(planes: Planes, sums: Array, least: float) -> bool:
    """Returns whether any sum is full."""
    runs, _, weight, light, model, _, _, typical, level, excess = planes
    fullest = splat(0)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m = load(weight, at), load(model, at)
            variance = w * ((typical + level) + w * (excess * maximum(m, 0) - level))
            # Half the sum of a guess and the variance over it is never under the deviation, and near it.
            guess = np.float32(np.sqrt(typical + level))
            deviation = 0.5 * (guess + variance * (1 / guess))
            deviation = 0.5 * (deviation + variance / deviation)
            allowance = maximum(_ALLOWED_SIGMAS * deviation + _ALLOWED_PHOTONS * excess, least)
            allowance = maximum(allowance, _ROUGH_PSF * w * m)
            over = (load(light, at) - w * m) / allowance - 1
            summed = maximum(load(sums, at) + over - maximum(over - _MOST_OF_ONE_FRAME, 0), 0)
            summed -= maximum(summed - _HOT, 0)
            store(sums, at, summed)
            fullest = maximum(fullest, summed - (_HOT - 1e-3))
    return total(fullest) > 0

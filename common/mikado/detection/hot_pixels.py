"""Pixels that have turned hot since the calibration: too little for a spike, but high in every frame."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel
from mikado.detection.canvas import Canvas
from mikado.detection.pixels import Planes
from mikado.model.lanes import WIDTH, aligned_zeros, load, maximum, splat, store, total

# A pixel's residual is counted in allowances. Each frame adds that less one to the pixel's sum.
_ALLOWED_SIGMAS, _ALLOWED_PHOTONS = 1.25, 0.4  # the photons, times the excess noise, are for the skew
_HARMLESS = 0.1  # of an atom: the least allowance is the excess that would add this to a site
_ROUGH_PSF = 0.3  # of the light in a pixel, by which the model may be wrong in every frame
_MOST_OF_ONE_FRAME = 2.0  # so that no cosmic ray is enough
_HOT = 10.0  # five frames at the least
_MOST_NEIGHBOURS = 2  # that are high as well, as in a hot column. More are a patch of light.
_NONE = np.zeros(0, int)


class HotPixels:
    """A CUSUM on each pixel's residual. A pixel is hot from when its sum is full until it has run empty."""

    def __init__(self, canvas: Canvas) -> None:
        self._planes, pitch = canvas.planes, canvas.planes.pitch
        self._sums = aligned_zeros(len(canvas.planes.light))
        self._least = _HARMLESS * canvas.atom_offset / float(canvas.central_stamp.max())
        self._around = np.array([-1, 1, -pitch, pitch, -pitch - 1, -pitch + 1, pitch - 1, pitch + 1])
        self.places = _NONE
        """Flat indices on the canvas."""

    def reset(self) -> None:
        self._sums[:] = 0
        self.places = _NONE

    def level(self) -> None:
        """Give the hot pixels their neighbours' light, until there is a model to take it from."""
        _, _, weight, light, *_ = self._planes
        near = self.places[:, None] + self._around[:4]
        usable = weight[near] * ~np.isin(near, self.places)
        light[self.places] = (
            weight[self.places] * (light[near] * (usable > 0)).sum(1) / (usable.sum(1) + 1e-9)
        )

    def observe(self, mended: Array, readings: Array) -> bool:
        """Learn from the fit on the canvas, whose `mended` pixels had `readings`. Are any newly hot?"""
        planes, sums = self._planes, self._sums
        if not len(mended):
            full = _accumulate(planes, sums, self._least)
        else:
            kept, planes.light[mended] = planes.light[mended], readings
            full = _accumulate(planes, sums, self._least)
            planes.light[mended] = kept
            self.places = self.places[sums[self.places] > 0]
        if not full:
            return False
        new = np.setdiff1d(np.flatnonzero(sums > _HOT - 1e-3), self.places, assume_unique=True)
        new = new[(sums[new[:, None] + self._around] > _HOT / 4).sum(1) <= _MOST_NEIGHBOURS]
        self.places = np.union1d(self.places, new)
        return bool(len(new))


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

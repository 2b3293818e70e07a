"""Pixels that have turned hot since the calibration: too little for a spike, but high in every frame."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel
from mikado.detection.canvas import Canvas
from mikado.detection.pixels import Planes, is_sharp, surroundings, weighted_variance
from mikado.model.lanes import WIDTH, aligned_zeros, load, maximum, splat, store, total

# A pixel's residual is counted in allowances. Each frame adds that less one to the pixel's sum.
_ALLOWED_SIGMAS, _ALLOWED_PHOTONS = 1.25, 0.4  # the photons, times the excess noise, are for the skew
_HARMLESS = 0.1  # of an atom: the least allowance is the excess that would add this to a site
_ROUGH_PSF = 0.3  # of the light in a pixel, by which the model may be wrong in every frame
_MOST_OF_ONE_FRAME = 2.0  # so that no cosmic ray is enough
_HOT = 10.0  # five frames at the least
_FULL = _HOT - 1e-3  # allows for rounding
# A large frame is read in turns, a share of its rows each time. A row with a high pixel is always read.
_PIXELS_A_TURN, _MOST_TURNS, _HIGH = 20_000, 8, 1.0
_NONE = np.zeros(0, int)


class HotPixels:
    """A CUSUM on each pixel's residual. A pixel is hot from when its sum is full until it has run empty."""

    def __init__(self, canvas: Canvas) -> None:
        self._planes, self._sharpness = canvas.planes, canvas.sharpness
        self._sums = aligned_zeros(len(canvas.planes.light))
        self._watched = np.zeros(len(canvas.planes.runs), bool)
        self._turns, self._turn = min(canvas.pixel_count // _PIXELS_A_TURN + 1, _MOST_TURNS), 0
        self._least = _HARMLESS * canvas.atom_offset / float(canvas.central_stamp.max())
        # Load the kernels before a frame needs them.
        _level(self._planes, _NONE)
        _sharp(self._planes, _NONE, self._sharpness)
        self.places = _NONE
        """Flat indices on the canvas."""

    def reset(self) -> None:
        self._sums[:] = self._watched[:] = self._turn = 0
        self.places = _NONE

    def level(self) -> None:
        """Give the hot pixels their neighbours' light, until there is a model to take it from."""
        _level(self._planes, self.places)

    def observe(self, mended: Array, readings: Array) -> bool:
        """Learn from the fit on the canvas, whose `mended` pixels had `readings`. Are any newly hot?"""
        planes, sums, new = self._planes, self._sums, _NONE
        if len(mended):
            kept, planes.light[mended] = planes.light[mended], readings
        self._turn = (self._turn + 1) % self._turns
        runs, _, weight, light, model, _, _, typical, level, excess = planes
        turns = self._watched, self._turn, self._turns
        if _accumulate(runs, weight, light, model, typical, level, excess, sums, *turns, self._least):
            full = np.setdiff1d(np.flatnonzero(sums > _FULL), self.places, assume_unique=True)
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
def _accumulate(
    runs: Array, weight: Array, light: Array, model: Array, typical: float, level: float, excess: float,
    sums: Array, watched: Array, turn: int, turns: int, least: float,
) -> bool:  # fmt: skip
    """Returns whether any sum is full."""
    fullest, guess = splat(0), np.sqrt(typical + level)
    for run in range(len(runs)):
        if not (watched[run] or run % turns == turn):
            continue
        highest = splat(0)
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m = load(weight, at), load(model, at)
            variance = w * weighted_variance(w, m, typical, level, excess)
            deviation = 0.5 * guess + variance * (0.5 / guess)  # two of Newton's steps to the square root
            deviation = 0.5 * (deviation + variance / deviation)
            allowance = maximum(_ALLOWED_SIGMAS * deviation + _ALLOWED_PHOTONS * excess, least)
            over = (load(light, at) - w * m) / maximum(allowance, _ROUGH_PSF * w * m) - 1
            summed = maximum(load(sums, at) + over - maximum(over - _MOST_OF_ONE_FRAME, 0), 0)
            summed -= maximum(summed - _HOT, 0)
            store(sums, at, summed)
            highest = maximum(highest, summed)
        watched[run] = total(maximum(highest - _HIGH, 0)) > 0
        fullest = maximum(fullest, highest - _FULL)
    return bool(total(fullest) > 0)

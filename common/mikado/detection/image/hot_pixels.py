"""Pixels that have turned hot since the calibration: too little for a spike, but high in every frame."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.image.canvas import Canvas
from mikado.detection.image.pixels import Planes, dark_variance, is_sharp, surroundings, weighted_variance
from mikado.kernels.compiled import in_place, kernel
from mikado.kernels.lanes import (
    WIDTH,
    aligned_zeros,
    any_positive,
    largest,
    load,
    maximum,
    minimum,
    positive,
    splat,
    sqrt,
    store,
)
from mikado.kernels.pinned import Pinned

# Each pixel has an allowance for its residual. Each frame adds residual / allowance - 1 to its sum.
_ALLOWED_SIGMAS, _ALLOWED_PHOTONS = 1.25, 0.4  # the photons, times the excess noise, are for the skew
_HARMLESS = 0.1  # the allowance is at least the excess that would add this share of an atom to a site
_ROUGH_PSF = 0.3  # of the light in a pixel, by which the model may be wrong in every frame
_MOST_OF_ONE_FRAME = 2.0  # so that no cosmic ray is enough
_HOT = 10.0  # five frames at the least
_FULL = _HOT - 1e-3  # allows for rounding
# Of a large frame, only a share of the rows is checked each time. A row with a high sum is always checked.
_PIXELS_A_TURN, _MOST_TURNS, _HIGH = 20_000, 8, 1.0
_READ_WHOLE = 6000  # pixels, up to which turns would save nothing
_NONE = np.zeros(0, int)


class Sums(NamedTuple):
    planes: Planes
    sums: Array
    watched: Array  # for each run
    turn: Array  # (1,)
    turns: int
    least: float  # allowance


class HotPixels:
    """A CUSUM on each pixel's residual. A pixel is hot from when its sum is full until it has run empty."""

    def __init__(self, canvas: Canvas) -> None:
        self._planes, self._sharpness = canvas.planes, canvas.sharpness
        least_turns = 2 if canvas.pixel_count > _READ_WHOLE else 1
        turns = min(max(canvas.pixel_count // _PIXELS_A_TURN + 1, least_turns), _MOST_TURNS)
        least = _HARMLESS * canvas.atom_offset / float(canvas.central_stamp.max())
        planes = canvas.planes._replace(runs=canvas.bands.value.seen)
        sums, watched = aligned_zeros(len(planes.light)), np.zeros(len(planes.runs), bool)
        self.sums = Pinned(Sums(planes, sums, watched, np.zeros(1, np.int64), turns, least))
        self.highest = 0.0
        """What `accumulate` last returned."""
        # Load the kernels before a frame needs them.
        _level(self._planes, _NONE)
        _sharp(self._planes, _NONE, self._sharpness)
        self.places = _NONE
        """Flat indices on the canvas."""

    def reset(self) -> None:
        _, sums, watched, turn, _, _ = self.sums.value
        sums[:] = watched[:] = turn[:] = 0
        self.places, self.highest = _NONE, 0.0

    @property
    def calm(self) -> bool:
        """Whether no pixel is hot, and none can turn hot in the next frame."""
        return self.highest < _FULL - _MOST_OF_ONE_FRAME and not len(self.places)

    def level(self) -> None:
        """Replace the hot pixels by their neighbours' light, until a model image supplies a better value."""
        _level(self._planes, self.places)

    def observe(self, mended: Array, readings: Array) -> bool:
        """Update the sums from the fit on the canvas. Returns whether any pixel has just turned hot.

        The `mended` pixels are judged by their original `readings`.
        """
        planes, sums, new = self._planes, self.sums.value.sums, _NONE
        if len(mended):
            kept, planes.light[mended] = planes.light[mended], readings
        self.highest = accumulate(self.sums)
        if self.highest > _FULL:
            full = np.setdiff1d(np.flatnonzero(sums > _FULL), self.places, assume_unique=True)
            # Only a sharp pixel is hot. The others are light that the model lacks, such as atoms between the
            # sites.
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


@in_place
def accumulate(pinned: Pinned[Sums]) -> float:
    """Add the fit on the canvas to the sums, and return the highest."""
    planes, sums, watched, turn, turns, least = pinned.value
    runs, _, weight, light, model, _, _, _, level, excess, _ = planes
    typical = dark_variance(planes)
    turn[0] = (turn[0] + 1) % turns
    fullest = splat(0)
    for run in range(len(runs)):
        if not (watched[run] or np.uint32(run) % np.uint32(turns) == turn[0]):
            continue
        highest = splat(0)
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m, before = load(weight, at), load(model, at), load(sums, at)
            residual = load(light, at) - w * m
            if not any_positive(maximum(before, residual - least)):
                continue
            deviation = sqrt(w * weighted_variance(w, m, typical, level, excess))
            allowance = maximum(_ALLOWED_SIGMAS * deviation + _ALLOWED_PHOTONS * excess, least)
            over = residual / maximum(allowance, _ROUGH_PSF * w * m) - 1
            summed = minimum(positive(before + minimum(over, _MOST_OF_ONE_FRAME)), _HOT)
            store(sums, at, summed)
            highest = maximum(highest, summed)
        watched[run], fullest = any_positive(highest - _HIGH), maximum(fullest, highest)
    return float(largest(fullest))

"""From frames and from the sites' figures to pictures."""

import math
import statistics
from collections import deque

import numpy as np

from mikado.arrays import Array
from mikado_client import Preview
from mikado_client.monitor.data.residual import Residuals
from mikado_client.monitor.data.shading import brightest, shade_pixels, shade_sites, steadied, value_range
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Choice, Levels, Picture, View

_CORNER = 0, 0


class FramePictures:
    """Of one image of the shot, whose colour scales it keeps steady from frame to frame.

    An `array` is None where no calibration applies to the frame.
    """

    def __init__(self) -> None:
        self._residuals: Residuals | None = None
        self._levels: dict[View, Levels] = {}
        self._heights: deque[float] = deque(maxlen=5)

    def frame(self, frame: Preview, array: SiteArray | None, choice: Choice, caption: str) -> Picture:
        result, pixels = frame
        step = min(choice.reduction, *pixels.shape)
        blocks = brightest(pixels, step)
        if array is None:
            levels, caption = value_range(blocks, 0.001, 1), f"{caption} was {result.status}: {result.reason}"
        else:
            # The scale reaches an atom's height even in the dark, where noise would otherwise fill it.
            low, high = value_range(_around(array, blocks, step), 0.002, _atom_height(array))
            self._heights.append(high - low)  # so that one empty frame leaves the scale alone
            levels = self._steadied(View.FRAME, (low, low + statistics.median_high(self._heights)))
        fixed = choice.levels if choice.view is View.FRAME else None
        shading = shade_pixels(blocks, step, _CORNER, fixed or levels)
        return Picture(View.FRAME, shading, "counts", caption, pixels, array, result if array else None)

    def mean(self, mean: Array, array: SiteArray | None, choice: Choice, caption: str) -> Picture:
        step = min(choice.reduction, *mean.shape)
        blocks = brightest(mean, step)
        if array is None:
            levels = value_range(blocks, 0.001, 1)
        else:
            levels = self._steadied(View.MEAN, value_range(_around(array, blocks, step), 0.002, 0))
        shading = shade_pixels(blocks, step, _CORNER, choice.levels or levels)
        return Picture(View.MEAN, shading, "counts", caption, mean, array)

    def residual(self, frame: Preview, array: SiteArray, choice: Choice, caption: str) -> Picture:
        if self._residuals is None or self._residuals.array is not array:
            self._residuals = Residuals(array)
        values = self._residuals.of(frame.pixels, frame.result)
        step = min(choice.reduction, *values.shape)
        blocks = values[::step, ::step]  # the brightest would all be positive
        low, high = value_range(blocks, 0.001, 0.1)
        levels = self._steadied(View.RESIDUAL, (-max(-low, high), max(-low, high)))
        shading = shade_pixels(blocks, step, tuple(self._residuals.window.origin), choice.levels or levels)
        return Picture(View.RESIDUAL, shading, "photoelectrons", caption, values, array, frame.result)

    def _steadied(self, view: View, wanted: Levels) -> Levels:
        self._levels[view] = steadied(self._levels.get(view), wanted)
        return self._levels[view]


def _around(array: SiteArray, blocks: Array, step: int) -> Array:
    first, last = array.first.clip(0).astype(int) // step, array.last.astype(int) // step + 1
    return blocks[first[0] : last[0], first[1] : last[1]]


def _atom_height(array: SiteArray) -> float:
    """Roughly the counts in an atom's brightest pixel."""
    calibration = array.calibration
    share = min(0.5, math.log(2) / (math.pi * calibration.psf.hwhm**2))
    return 0.7 * share * calibration.camera.gain * calibration.signal.brightness


def site_map(view: View, array: SiteArray, values: Array, fixed: Levels | None) -> Picture:
    values = np.where(array.is_shown, values, np.nan)
    low, high = value_range(values, 0.002, 1)
    if view is View.LOADING:
        levels, unit, caption = (0.0, 100.0), "%", "Share of frames in which each site is filled"
    elif view is View.SURVIVAL:
        levels, unit = (min(90.0, 10 * (low // 10)), 100.0), "%"
        caption = "Share of each site's atoms that last from one image to the next"
        if np.isnan(values).all():
            caption = "Survival needs frames with a shot label, and two images in each shot"
    else:
        step = 0.1 * array.calibration.signal.brightness
        levels, unit = (step * (low // step), step * (high // step + 1)), "photoelectrons"
        caption = "Mean brightness of each site's atoms"
    return Picture(view, shade_sites(array, values, fixed or levels), unit, caption, values, array)

"""Values to shades, at no more than the screen's resolution."""

import math

import numpy as np

from mikado.arrays import Array
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import FIRST_SHADE, NO_VALUE, NOTHING, Levels, Shading


def brightest(pixels: Array, step: int) -> Array:
    """The brightest of each block of `step` pixels each way, so that no atom drops out of sight."""
    for _ in range(2 if step > 1 else 0):
        highest = pixels[::step].copy(order="K")
        for start in range(1, step):
            part = pixels[start::step]
            np.maximum(highest[: len(part)], part, out=highest[: len(part)])
        pixels = highest.T
    return pixels


def shade_pixels(blocks: Array, step: int, origin: tuple[int, int], levels: Levels) -> Shading:
    return Shading(_shades(blocks, levels), (origin[0] - 0.5, origin[1] - 0.5), step, levels)


def shade_sites(array: SiteArray, values: Array, levels: Levels) -> Shading:
    canvas, step = array.canvas
    shades = np.append(_shades(values, levels), np.uint8(NOTHING))
    return Shading(shades.take(canvas), (array.first[0], array.first[1]), step, levels)


def _shades(values: Array, levels: Levels) -> Array:
    low, high = levels
    with np.errstate(over="ignore", invalid="ignore"):
        scaled = np.subtract(values, low, dtype=np.float32)
        scaled *= (255 - FIRST_SHADE) / (high - low)
    scaled += FIRST_SHADE + 0.5
    scaled.clip(FIRST_SHADE, 255, out=scaled)
    if values.dtype.kind == "f":
        scaled[np.isnan(scaled)] = NO_VALUE
    return np.asarray(scaled.astype(np.uint8, order="C"))


def value_range(values: Array, tail: float, least_span: float) -> Levels:
    """The range without a share `tail` of the values at each end, from a sample. It is never empty."""
    stride = 1 + math.isqrt(values.size // 20_000) if values.ndim == 2 else 1
    sample = values[(slice(None, None, stride),) * values.ndim].astype(float)
    sample = sample[np.abs(sample) < 1e30]
    low, high = map(float, np.quantile(sample, [tail, 1 - tail])) if sample.size else (0.0, 0.0)
    return low, max(high, low + max(least_span, 1e-3 * abs(low), 1e-6))


def steadied(before: Levels | None, wanted: Levels) -> Levels:
    """Keep a scale while it is nearly right, so that images do not flicker."""
    if before is None:
        return wanted
    span = before[1] - before[0]
    near = abs(wanted[0] - before[0]) < 0.15 * span and -0.45 < (wanted[1] - before[1]) / span < 0.25
    return before if near else wanted

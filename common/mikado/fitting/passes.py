"""Compiled passes over a stack of images, where NumPy or SciPy would take most of a large fit's time."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting.deviance import Exposures
from mikado.kernels.compiled import kernel


def gaussian_line(sigma: float, reach: int) -> Array:
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(line / line.sum())


def separable(images: Array, line: Array) -> Array:
    """Correlate the last two axes with `line`, taking zeros beyond the edges."""
    stack = np.ascontiguousarray(images).reshape(-1, *images.shape[-2:])
    out = np.empty_like(stack)
    _separable(stack, line.astype(stack.dtype), out)
    return out.reshape(images.shape)


@kernel
def _separable(images: Array, line: Array, out: Array) -> None:
    (frames, rows, columns), reach = images.shape, len(line) // 2
    padded = np.zeros(columns + 2 * reach, images.dtype)
    down = padded[reach : reach + columns]
    for frame in range(frames):
        for row in range(rows):
            down[:] = 0
            for other in range(max(0, row - reach), min(rows, row + reach + 1)):
                source, weight = images[frame, other], line[other - row + reach]
                for column in range(columns):
                    down[column] += weight * source[column]
            across = out[frame, row]
            across[:] = 0
            for tap in range(len(line)):
                source, weight = padded[tap : tap + columns], line[tap]
                for column in range(columns):
                    across[column] += weight * source[column]


def residual(
    exposures: Exposures, saturation: float, light: Array, baseline: Array, scatter: Array, limit: Array
) -> Array:
    """The images less the model, clipped at ± `limit`. At a saturated pixel it is never negative."""
    rest = np.empty(light.shape, np.float32)  # by NumPy, for the reason that `deviance.weigh` gives
    _residual(exposures, saturation, light, baseline, scatter, limit, rest)
    return rest


@kernel
def _residual(
    exposures: Exposures,
    saturation: float,
    light: Array,
    baseline: Array,
    scatter: Array,
    limit: Array,
    rest: Array,
) -> None:
    images, _, levels, by_row, by_column = exposures
    frames, rows, columns = images.shape
    for frame in range(frames):
        flicker = np.float32(levels[frame] - 1)
        for row in range(rows):
            for column in range(columns):
                counts, most = images[frame, row, column], limit[row, column]
                value = counts - light[frame, row, column] - baseline[row, column]
                value -= by_row[frame, row] + by_column[frame, column] + flicker * scatter[row, column]
                least = np.float32(0) if counts >= saturation else -most
                rest[frame, row, column] = min(max(value, least), most)

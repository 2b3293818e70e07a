"""Compiled passes over a stack of images, where NumPy or SciPy would take most of a large fit's time."""

import numpy as np

from mikado.arrays import Array
from mikado.compiled import kernel


def gaussian_line(sigma: float, reach: int) -> Array:
    line = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.asarray(line / line.sum())


def separable(images: Array, line: Array) -> Array:
    """Correlate the last two axes with `line`, taking zeros beyond the edges."""
    stack = np.ascontiguousarray(images).reshape(-1, *images.shape[-2:])
    return _separable(stack, line.astype(stack.dtype)).reshape(images.shape)


@kernel
def _separable(images: Array, line: Array) -> Array:
    (frames, rows, columns), reach = images.shape, len(line) // 2
    out, padded = np.zeros_like(images), np.zeros(columns + 2 * reach, images.dtype)
    down = padded[reach : reach + columns]
    for frame in range(frames):
        for row in range(rows):
            down[:] = 0
            for other in range(max(0, row - reach), min(rows, row + reach + 1)):
                source, weight = images[frame, other], line[other - row + reach]
                for column in range(columns):
                    down[column] += weight * source[column]
            across = out[frame, row]
            for tap in range(len(line)):
                source, weight = padded[tap : tap + columns], line[tap]
                for column in range(columns):
                    across[column] += weight * source[column]
    return out


@kernel
def residual(
    saturation: float, images: Array, light: Array, baseline: Array, by_row: Array, by_column: Array,
    flicker: Array, scatter: Array, limit: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """The images less the model, zero where beyond `limit` or clipped; and how often each was beyond."""
    frames, rows, columns = images.shape
    rest, wild = np.empty(images.shape, np.float32), np.zeros((rows, columns), np.float32)
    for frame in range(frames):
        for row in range(rows):
            offset, level = by_row[frame, row], flicker[frame]
            for column in range(columns):
                counts = images[frame, row, column]
                value = counts - light[frame, row, column] - baseline[row, column]
                value -= offset + by_column[frame, column] + level * scatter[row, column]
                beyond = abs(value) > limit[row, column]
                wild[row, column] += np.float32(beyond)
                rest[frame, row, column] = 0 if beyond | ((counts >= saturation) & (value < 0)) else value
    return rest, wild

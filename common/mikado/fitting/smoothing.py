"""Smoothing of per-pixel maps and per-site values, and robust estimates of their noise."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import settings


def robust_deviation(values: Array) -> float:
    """The standard deviation of the bulk of the values."""
    low, high = np.quantile(values, [0.1587, 0.8413])
    return float(high - low) / 2


def frequencies(shape: tuple[int, ...]) -> Array:
    """Of each cosine of an image, in cycles a pixel."""
    return np.asarray(np.hypot(np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1]) / 2)


def outliers(image: Array, error: Array | float) -> Array:
    """The height of lone pixels above or below their neighbours, and zero elsewhere."""
    around = ndimage.median_filter(image, 3, mode="mirror")
    excess = image - around
    limit = settings.LONE_PIXEL * np.maximum(robust_deviation(excess), error)
    rows, columns = np.nonzero(np.abs(excess) > limit)
    # The peak of a spot of light stands out too, but there the neighbours are also raised. Leave those out.
    wider = sliding_window_view(np.pad(image, 2, "symmetric"), (5, 5))[rows, columns].reshape(-1, 25)
    lone = np.abs(excess[rows, columns]) > 2 * np.abs(around[rows, columns] - np.median(wider, 1))
    heights = np.zeros(image.shape, np.float32)
    heights[rows[lone], columns[lone]] = excess[rows[lone], columns[lone]]
    return heights


def half_squares(rest: Array) -> list[Array]:
    """Each pixel's mean square in the even frames, and in the odd ones."""
    halves = (rest[::2], rest[1::2]) if len(rest) > 1 else (rest, rest)
    return [np.einsum("fij,fij->ij", half, half) / len(half) for half in halves]


def pixel_variances(
    halves: list[Array], usual: Array | float, shot: Array | float, light: Array | float
) -> Array:
    """Each pixel's variance without the `shot` noise.

    It is `usual`, unless both `halves` from `half_squares` agree that it differs.
    """
    total, expected = (halves[0] + halves[1]) / 2, usual + shot
    scatter = np.sqrt(np.mean(((halves[0] - halves[1]) / (total + 1e-30)) ** 2)) / 2
    excess = total - expected
    # One event must not make a pixel noisy, so both halves of the frames have to agree.
    agreed = np.where(excess > 0, np.minimum(*halves) - expected, expected - np.maximum(*halves)).clip(0)
    # Under the atoms' `light`, errors of their model add to the squares too.
    error = 2 * scatter * expected + 0.5 * shot + (0.2 * light) ** 2
    return np.asarray(
        (usual + excess * agreed**2 / (agreed**2 + error**2 + 1e-30)).clip(settings.QUIETEST_PIXEL * usual),
        np.float32,
    )


def local_mean(sites: Array, values: Array, weights: Array, length: float) -> Array:
    """(n,) a weighted mean over about `length` pixels. It nears the overall mean where the weight is low."""
    places = (sites - sites.min(0)) / length * 3
    index = tuple(np.rint(places).astype(int).T)
    overall = (values * weights).sum() / weights.sum()
    sums = np.zeros((2, index[0].max() + 1, index[1].max() + 1))
    np.add.at(sums[0], index, weights * (values - overall))
    np.add.at(sums[1], index, weights)
    blurred = ndimage.gaussian_filter(sums, (0, 3, 3), mode="constant")
    total, weight = (ndimage.map_coordinates(each, places.T, order=1, mode="nearest") for each in blurred)
    return np.asarray(overall + total / (weight + 0.01 * blurred[1].max()))

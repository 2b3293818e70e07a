"""Maps of the pixels less their noise: smooth light, the sensor's fixed pattern, and hot pixels."""

import numpy as np
from scipy import fft, ndimage

from mikado.arrays import Array
from mikado.fitting.inference import needed
from mikado.fitting.start.survey import robust_deviation

_SPECTRUM_SIDE = 5  # frequencies: the mean of so many squared is good to a third


def _frequencies(shape: tuple[int, ...]) -> Array:
    return np.asarray(np.hypot(np.arange(shape[0])[:, None] / shape[0], np.arange(shape[1]) / shape[1]) / 2)


def low_pass(shape: tuple[int, ...], length: float) -> Array:
    """The filter that keeps what varies over more than about 2π `length` pixels, without flattening it."""
    return np.asarray(1 / (1 + (2 * np.pi * length * _frequencies(shape)) ** 4))


def filtered(image: Array, passed: Array) -> Array:
    return np.asarray(fft.idctn(fft.dctn(image) * passed), np.float32)


def smooth(image: Array, length: float) -> Array:
    return filtered(image, low_pass(image.shape, length))


def outliers(image: Array, error: Array | float) -> Array:
    """The height of lone pixels above or below their neighbours, and zero elsewhere."""
    excess = image - ndimage.median_filter(image, 3, mode="mirror")
    limit = 6 * np.maximum(robust_deviation(excess), error)
    return np.asarray(np.where(np.abs(excess) > limit, excess, 0), np.float32)


def _power_over_noise(image: Array, noise: float) -> Array:
    return np.asarray(fft.dctn(image - np.median(image), norm="ortho").astype(float) ** 2 / max(noise, 1e-30))


def wiener_filter(image: Array, noise: float, length: float) -> Array:
    """Keeps each band of frequencies as far as its power passes the test against the variance `noise`."""
    power = _power_over_noise(image, noise)
    bands = (3 * np.log2(1 + 2 * np.pi * length * _frequencies(image.shape))).astype(int) + 2
    bands[0], bands[:, 0] = 0, 1  # patterns of columns, and of rows
    sizes = np.bincount(bands.ravel()).clip(1)
    mean = (np.bincount(bands.ravel(), power.ravel()) / sizes).clip(1)
    mean[sizes * (mean - 1 - np.log(mean)) / 2 < needed(len(sizes))] = 1
    # A lattice of wings gathers in a few frequencies, which a band's mean would dilute.
    local = np.maximum(mean[bands], ndimage.uniform_filter(power, 3) / 4)
    return np.asarray(np.maximum(1 - 1 / local, low_pass(image.shape, length)))


def cost_of_structure(image: Array, noise: float) -> float:
    """Minus the log evidence of a map, as a Gaussian field whose spectrum is the map's own, smoothed."""
    power = _power_over_noise(image, noise)
    spectrum = ndimage.uniform_filter(power, _SPECTRUM_SIDE).clip(1)
    return float(np.sum(np.log(spectrum) + power / spectrum) / 2)


def denoised(mean: Array, error: Array | float, length: float) -> Array:
    """A mean image less its noise, of which `error` is the standard deviation."""
    hot = outliers(mean, error)
    return filtered(mean - hot, wiener_filter(mean - hot, float(np.mean(np.square(error))), length)) + hot


def local_mean(sites: Array, values: Array, weights: Array, length: float) -> Array:
    """(n,) weighted mean over about `length` pixels, leaning to the overall mean where weights are few."""
    places = (sites - sites.min(0)) / length * 3
    index = tuple(np.rint(places).astype(int).T)
    overall = (values * weights).sum() / weights.sum()
    sums = np.zeros((2, index[0].max() + 1, index[1].max() + 1))
    np.add.at(sums[0], index, weights * (values - overall))
    np.add.at(sums[1], index, weights)
    blurred = ndimage.gaussian_filter(sums, (0, 3, 3), mode="constant")
    total, weight = (ndimage.map_coordinates(each, places.T, order=1, mode="nearest") for each in blurred)
    return np.asarray(overall + total / (weight + 0.01 * blurred[1].max()))

"""Each pixel's offset and noise, from frames without light that may still hold a few atoms."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.priors import denoised
from mikado.fitting.smoothing import half_squares, outliers, pixel_variances, robust_deviation
from mikado.fitting.start.survey import mixed_difference


class Dark(NamedTuple):
    offset: Array  # counts
    excess: Array | None  # counts²: each pixel's variance above that of a typical pixel


def measure_dark(images: Array) -> Dark:
    usual = np.quantile(images, settings.DARK_LEVEL, axis=0) if len(images) > 2 else np.median(images)
    usual = np.asarray(usual, np.float32)
    rest = images - usual
    rest -= np.median(rest, (1, 2), keepdims=True)
    clear = np.empty(images.shape, bool)
    for image, each in zip(rest, clear, strict=True):
        # Clip first, so that one noisy pixel cannot be mistaken for an atom.
        limit = settings.BY_CHANCE * robust_deviation(image) or np.inf
        blurred = ndimage.gaussian_filter(image.clip(-limit, limit), 1.3)
        atoms = blurred > np.median(blurred) + settings.CLEAR_SPOT * robust_deviation(blurred)
        each[:] = ~ndimage.maximum_filter(atoms, settings.AROUND_A_STRAY_ATOM)
    share = clear.mean(0, dtype=np.float32).clip(1 / len(images))
    mean = np.where(clear.any(0), (images * clear).mean(0) / share, np.median(images))
    if len(images) < settings.MANY_FRAMES:
        hot = outliers(mean, 0.0)
        error = mixed_difference(rest - outliers(rest.mean(0), 0.0)).std() / np.sqrt(max(len(images) - 1, 1))
        # With one or two frames, a hot pixel cannot be told from a cosmic ray.
        return Dark(
            denoised(mean - hot, error) + hot * (len(images) > 2 and np.abs(usual - mean) < np.abs(hot) / 2),
            None,
        )
    rest = (images - mean) * clear / np.sqrt(share)
    typical = float(np.median(rest.var(0))) + 1e-12
    floors = pixel_variances(half_squares(rest), typical, 0.0, 0.0)
    return Dark(denoised(mean, np.sqrt(floors / len(images))), floors - typical)

"""What the frames tell before any site is known: the noise, and the width of an atom's image."""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.smoothing import robust_deviation

_SURVEY_PIXELS = 6_000_000
_WIDTHS = 0.45 * 1.06 ** np.arange(62)  # half widths tried, up to 16 pixels


class Survey(NamedTuple):
    hwhm: float
    power: float  # counts² per pixel that the atoms add to the variance
    significance: float  # of that power, in standard deviations


def some_frames(images: Array, pixels: int, least: int = 2) -> Array:
    """Evenly spread frames that hold about so many pixels."""
    count = int(np.clip(pixels // images[0].size, min(least, len(images)), len(images)))
    return np.asarray(images[np.linspace(0, len(images) - 1, count).round().astype(int)])


def mixed_difference(images: Array) -> Array:
    """The mixed second difference.

    It keeps white noise's variance, and removes light and row or column patterns.
    """
    return np.asarray(np.diff(np.diff(images, axis=-1), axis=-2) / 2)


def despiked(images: Array) -> Array:
    """Without hot pixels and cosmic rays, for a PSF that spans several pixels.

    There is no model yet. Once there is one, outliers are judged against it, as the detector does.
    """
    cleaned = np.empty_like(images)
    for image, clean in zip(images, cleaned, strict=True):
        median = ndimage.median_filter(image, 3, mode="mirror")
        dark, top = np.quantile(median, [settings.DARKEST_PIXELS, settings.TOPS_OF_ATOMS])
        limit = settings.SURELY_LIT * robust_deviation(image - median) + (top - dark) / 2
        clean[:] = np.where(np.abs(image - median) > limit + (median - dark).clip(0), median, image)
        # The track of a cosmic ray is too wide for the median.
        np.minimum(clean, top + limit, out=clean)
    return cleaned


def _highest(images: Array, rank: int) -> Array:
    """Each pixel's highest value for a rank of 1, its second highest for 2, and so on."""
    leaders = np.full((rank, *images.shape[1:]), -np.inf, np.float32)
    for image in images:
        for leader in leaders:
            leader[:], image = np.maximum(leader, image), np.minimum(leader, image)
    return np.asarray(leaders[-1])


def fluctuations(images: Array) -> Array:
    """What changes from frame to frame, less the flicker of offset and light."""
    mean = images.mean(0)
    moving = images - mean
    moving -= np.median(moving.reshape(len(moving), -1)[:, :: 1 + moving[0].size // 5000], 1)[:, None, None]
    picture = ndimage.median_filter(mean, 3) - np.median(mean)
    # Remove the light's flicker only from a large array. With a few sites, that would remove the atoms too.
    if np.square(picture).sum() ** 2 > settings.PIXELS_FOR_FLICKER * np.square(np.square(picture)).sum():
        picture = np.where(
            np.abs(mean - np.median(mean)) < settings.HOT_IN_THE_MEAN * picture.max(),
            mean - np.median(mean),
            picture,
        )
        moving -= (np.tensordot(moving, picture, 2) / np.square(picture).sum())[:, None, None] * picture
    return np.asarray(moving - moving.mean(0))


def without_single_events(images: Array) -> Array:
    """A copy in which each pixel's highest few readings are lowered to the next. That removes cosmic rays."""
    return np.asarray(np.minimum(images, _highest(images, settings.STRAY_EVENTS + 1)))


def quiet_weights(moving: Array) -> Array:
    """One for most pixels.

    Less for those that are far noisier than their neighbours, and uncorrelated with them.
    """
    variance = np.einsum("fij,fij->ij", moving, moving) + np.float32(1e-12)
    around = ndimage.rank_filter(variance, -3, 3, mode="mirror")
    weights = np.minimum(1, settings.NOISIER_THAN_NEIGHBOURS * around / variance)
    return np.where(in_step(moving), 1, weights).astype(np.float32)


def in_step(moving: Array) -> Array:
    """An image of whether each pixel varies together with its four neighbours, as light makes it."""
    deviation = np.sqrt(np.einsum("fij,fij->ij", moving, moving) + np.float32(1e-12))
    correlation = np.zeros_like(deviation)
    for here, there in (np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1]):
        shared = (
            np.einsum("fij,fij->ij", moving[:, *here], moving[:, *there]) / deviation[here] / deviation[there]
        )
        correlation[here] += shared / 4
        correlation[there] += shared / 4
    least, standard_errors = settings.PIXELS_IN_STEP
    return np.asarray(correlation > max(least, standard_errors / np.sqrt(len(moving))))


def survey(moving: Array) -> Survey:
    """Sites load independently, so the images' autocovariance is that of the PSF, whatever the pattern.

    Lag zero holds the noise, and the axes hold the camera's row and column noise. Both are left out.
    """
    moving = some_frames(moving, _SURVEY_PIXELS, 8)
    reach = np.minimum(np.array(moving.shape[1:]) - 1, 64)
    size = [fft.next_fast_len(int(length), True) for length in moving.shape[1:] + reach]
    power = sum(np.abs(fft.rfft2(image, size)).astype(float) ** 2 for image in moving)
    rows, columns = np.meshgrid(np.arange(1, reach[0] + 1), np.arange(-reach[1], reach[1] + 1), indexing="ij")
    covariance = fft.irfft2(power, size) / moving.size
    error = covariance[0, 0] / np.sqrt(moving.size)
    values, radius = covariance[rows, columns][columns != 0], np.hypot(rows, columns)[columns != 0]
    if not error > 0 or len(values) < settings.FEWEST_LAGS:
        return Survey(1.0, 0.0, 0.0)
    best, most = Survey(1.0, 0.0, 0.0), 0.0
    for hwhm in _WIDTHS:
        # A constant term absorbs the PSF's wings, and light that fluctuates over the whole array.
        model = np.exp2(-0.5 * (radius / hwhm) ** 2)
        near = radius < max(settings.TELLING_LAGS[0] * hwhm, settings.TELLING_LAGS[1])
        design = np.stack([model, np.ones_like(model)], 1)[near] / radius[near, None]
        seen = values[near] / radius[near]
        fitted = np.linalg.lstsq(design, seen)[0]
        contrast = model[near] - model[near].mean()
        significance = float(contrast @ values[near] / np.linalg.norm(contrast) / error)
        flat = design[:, 1] * (design[:, 1] @ seen) / (design[:, 1] @ design[:, 1])
        gain = ((seen - flat) ** 2).sum() - ((seen - design @ fitted) ** 2).sum()
        merit = gain / (((seen - design @ fitted) ** 2).sum() + error**2 * (design[:, 1] ** 2).sum())
        if fitted[0] > 0 and merit > most:
            best, most = Survey(float(hwhm), float(fitted[0]), significance), merit
    return best

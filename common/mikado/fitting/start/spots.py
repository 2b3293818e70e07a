"""Traps in any pattern: spots whose pixels brighten and darken together."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.passes import gaussian_line, separable
from mikado.fitting.smoothing import robust_deviation
from mikado.fitting.start.survey import mixed_difference, quiet_weights
from mikado.model.psf import HWHM_PER_SIGMA

ONE_SIGMA_BELOW = 0.16  # the quantile of a Gaussian


def shared_variance(moving: Array, hwhm: float) -> tuple[Array, Array]:
    """The variance of band-passed frames less what independent pixels would give, and its standard error."""
    sigma = _blur(hwhm, *settings.BLUR_OF_SPOTS)
    narrow, wide = (gaussian_line(width, int(np.ceil(6 * sigma))) for width in (sigma, 2.5 * sigma))
    variance = np.einsum("fij,fij->ij", moving, moving) / len(moving)
    weights = quiet_weights(moving)
    # The surround is scaled so that even light gives zero, also at the edges and around noisy pixels.
    balance = separable(weights, narrow) / separable(weights, wide).clip(1e-9)
    total = np.zeros(moving.shape[1:])
    for image in moving:
        total += (separable(weights * image, narrow) - balance * separable(weights * image, wide)) ** 2

    def independent(values: Array) -> Array:
        terms = (1, narrow**2), (-2 * balance, narrow * wide), (balance**2, wide**2)
        return np.asarray(sum(factor * separable(values, line) for factor, line in terms))

    own = independent(weights**2 * variance.astype(float))
    # Under an atom, most of a pixel's variance is signal. So the error is estimated from darker pixels.
    dark = max(np.quantile(own, settings.DARKER_PIXELS), 1e-6 * own.max(), 1e-30)
    lowest, power = settings.NOISE_UNDER_A_SPOT
    error = dark * (own / dark).clip(lowest) ** power * np.sqrt(2 / len(moving))
    return total / len(moving) - own, error


def _blur(hwhm: float, share: float, least: float) -> float:
    """The σ in pixels of a blur by a share of an atom's own width."""
    return max(share * hwhm / HWHM_PER_SIGMA, least)


def _least_apart(hwhm: float) -> float:
    widths, pixels = settings.SPOTS_APART
    return max(widths * hwhm, pixels)


def summits(image: Array, chosen: Array, apart: float) -> Array:
    """(n, 2) local maxima among the chosen pixels, highest first, none within `apart` of a higher one."""
    peaks = np.argwhere(chosen & (image == ndimage.maximum_filter(image, 3, mode="nearest")))
    peaks = peaks[np.argsort(-image[tuple(peaks.T)], kind="stable")]
    padded, found = np.pad(image, 1, mode="reflect"), peaks.astype(float)
    for axis, step in enumerate(np.eye(2, dtype=int)):
        before, here, after = (padded[tuple((peaks + 1 + k * step).T)] for k in (-1, 0, 1))
        found[:, axis] += 0.5 * (after - before) / (2 * here - before - after).clip(1e-30)
    keep = np.ones(len(found), bool)
    for higher, lower in sorted(cKDTree(found).query_pairs(apart)):
        keep[lower] &= ~keep[higher]
    return np.asarray(found[keep])


def find_spots(moving: Array, hwhm: float, among: Array | None = None) -> Array:
    """(n, 2) candidates for sites. One inside the mask `among` must also stand out from the pixels there."""
    shared, error = shared_variance(moving, hwhm)
    score = shared / error
    # Correlated camera noise lifts the scores of dark pixels.
    lift = np.clip(np.quantile(score, ONE_SIGMA_BELOW) + 1, 0, settings.BY_CHANCE)
    limit = lift + settings.CLEAR_SPOT * (1 + 2 / np.sqrt(len(moving)))
    if among is not None and among.any():
        low, usual = np.quantile(score[among], [ONE_SIGMA_BELOW, 0.5])
        limit = np.where(among, max(limit, usual + settings.CLEAR_SPOT * (usual - low)), limit)
    # The band-pass filter leaves rings around a bright spot, which must not count as spots.
    brightest = ndimage.maximum_filter(shared, 2 * int(np.ceil(4 * hwhm)) + 1)
    return summits(shared, (score > limit) & (shared > settings.RINGING * brightest), _least_apart(hwhm))


def with_static_spots(sites: Array, mean: Array, hwhm: float, has_dark: bool) -> Array:
    """Add the mean image's spots that are as high as the sites': traps that are hardly ever empty."""
    sigma = _blur(hwhm, *settings.BLUR_OF_STEADY_SPOTS)
    sharp = ndimage.gaussian_filter(mean, sigma) - ndimage.gaussian_filter(mean, 2 * sigma)
    if not (len(sites) or has_dark):
        return sites
    usual = np.median(ndimage.map_coordinates(sharp, sites.T, order=1)) if len(sites) else sharp.max()
    noise = robust_deviation(mixed_difference(mean)) / (4 * sigma)
    least = max(settings.CLEAR_SPOT * noise, settings.LIKE_A_TRAP * usual)
    static = summits(sharp, sharp > least, _least_apart(hwhm))
    if not len(sites) or not len(static):
        return np.asarray(static if len(static) else sites)
    return np.asarray(np.r_[sites, static[cKDTree(sites).query(static)[0] > 2 * hwhm]])


def merge_twins(spots: Array, moving: Array, hwhm: float) -> tuple[Array, float]:
    """Spots that always light up together are lobes of one PSF. Returns the sites and a first width."""
    if len(spots) < 2:
        return spots, hwhm
    sigma = hwhm / HWHM_PER_SIGMA
    places = tuple(np.rint(spots).astype(int).T)
    series = np.array([ndimage.gaussian_filter(image, sigma)[places] for image in moving[:300]])
    series -= series.mean(0)
    series /= np.linalg.norm(series, axis=0) + 1e-30
    pairs = cKDTree(spots).query_pairs(10 * hwhm, output_type="ndarray")
    alike = np.einsum("fp,fp->p", series[:, pairs[:, 0]], series[:, pairs[:, 1]])
    twins = pairs[alike > max(settings.TWINS[0], settings.TWINS[1] / np.sqrt(len(series)))]
    count, group = csgraph.connected_components(
        sparse.coo_array((np.ones(len(twins)), tuple(twins.T)), (len(spots),) * 2)
    )
    sizes = np.bincount(group)
    centres = np.stack([np.bincount(group, axis) / sizes for axis in spots.T], 1)
    radius = np.hypot(*(spots - centres[group]).T)
    if count > settings.SITES_FOR_EACH_LOBE * len(spots) or radius.max() > settings.FURTHEST_LOBE * hwhm:
        return spots, hwhm
    return centres, float(np.hypot(hwhm, 1.2 * np.median(radius)))

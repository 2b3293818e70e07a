"""Overlapping sites in any pattern, from the covariance of the frames.

Sites load independently, so the covariance is the noise plus Σ γ m mᵀ over the sites, where m is a site's
image and γ = p (1 - p) μ². The likeliest γ on a fine grid gathers at the sites, far below the PSF's width
(sparse Bayesian learning: Wipf and Rao, IEEE Trans. Signal Process. 55, 3704). No label, baseline or
brightness enters, so it works alike at any filling.
"""

import numpy as np
from scipy import linalg, ndimage

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.start.spots import summits
from mikado.fitting.start.survey import mixed_difference, some_frames

_FINE = 3  # grid points to a half width
_CORE, _RIM = 24, 10  # grid points of a tile that count, and those around them whose light reaches in
_ITERATIONS = 60
_MOST_TILES, _MOST_FRAMES = 100, 400


def overlapping_sites(moving: Array, mean: Array, hwhm: float) -> Array:
    """(n, 2) candidates for sites. There are none if the lit area is too large for this method."""
    moving, step = some_frames(moving, _MOST_FRAMES * mean.size), hwhm / _FINE
    squares = np.pad(np.square(mixed_difference(moving)).mean(0), ((0, 1), (0, 1)), "edge")
    weights = ndimage.gaussian_filter(squares, 1).clip(settings.LEAST_NOISE * squares.mean()) ** -0.5
    down, across = (
        np.exp2(-(((np.arange(n)[:, None] - np.arange(0, n - 1, step)) / hwhm) ** 2), dtype=np.float32)
        for n in mean.shape
    )
    power = sum(np.square(down.T @ image @ across) for image in moving)
    power -= np.quantile(power, settings.UNLIT_PIXELS)
    lit = power > settings.FAINTEST_SPOT * power.max()
    density, first = np.zeros(lit.shape), np.argwhere(lit).min(0)
    corners = np.unique((np.argwhere(lit) - first) // _CORE, axis=0) * _CORE + first
    for corner in corners if len(corners) <= _MOST_TILES else ():
        start, stop = (corner - _RIM).clip(0), corner + _CORE + _RIM
        places = np.argwhere(lit[*map(slice, start, stop)]) + start
        low, high = (places.min(0) * step - 2 * hwhm).clip(0), places.max(0) * step + 2 * hwhm + 2
        rows, columns = map(slice, low.astype(int), high.astype(int))
        atoms = down[rows][:, None, places[:, 0]] * across[columns][:, places[:, 1]]
        # Offsets of rows, and flicker, get variances of their own.
        others = np.eye(len(atoms))[:, None].repeat(atoms.shape[1], 1), mean[rows, columns] - np.median(mean)
        weight = weights[rows, columns]
        images = (np.dstack([atoms, *others]) * weight[..., None]).reshape(weight.size, -1)
        found = _variances(images, (moving[:, rows, columns] * weight).reshape(len(moving), -1))
        inner = np.flatnonzero(((places >= corner) & (places < corner + _CORE)).all(1))
        density[*places[inner].T] = found[inner]
    density = ndimage.gaussian_filter(density, 1)
    near_a_site, quantile = settings.DENSITY_OF_SITES
    usual = np.quantile(density[density >= near_a_site * density.max()], quantile)
    return summits(density, density > settings.FAINTEST_SPOT * usual, settings.SAME_SITE * _FINE) * step


def _variances(images: Array, frames: Array) -> Array:
    """(m,) γ of (pixels, m) `images` in (frames, pixels) of unit noise, by MacKay's fixed point."""
    norms = np.linalg.norm(images, axis=0) + 1e-30
    images = (images / norms).astype(np.float32)
    strengths, modes = linalg.eigh(images @ images.T)
    modes = modes[:, strengths > settings.WEAKEST_MODE * strengths[-1]]  # the optics pass no others
    images, frames = modes.T @ images, frames @ modes / len(frames) ** 0.5
    variances = np.full(len(norms), np.square(frames).sum() / len(norms), np.float32)
    alive = np.arange(len(norms))
    for _ in range(_ITERATIONS):
        covariance = (images * variances) @ images.T + np.eye(len(images), dtype=np.float32)
        filters = linalg.inv(covariance.astype(float)).astype(np.float32) @ images
        variances *= np.square(frames @ filters).sum(0) / (images * filters).sum(0).clip(1e-30)
        # Most variances soon fall to zero and never recover, so drop them to save time.
        if not (kept := variances >= settings.FADED * min(variances.max(), 1)).all():
            alive, images, variances = alive[kept], images[:, kept], variances[kept]
    return np.asarray(np.bincount(alive, variances, len(norms)) / norms**2)

"""First values of the brightness and the baseline, from which the rounds of the fit set out."""

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting.inference import two_levels
from mikado.fitting.smoothing import smooth
from mikado.fitting.start.survey import despiked, mixed_difference, quiet_weights, some_frames
from mikado.fitting.state import State
from mikado.model.psf import HWHM_PER_SIGMA


def start_by_site(state: State, moving: Array, brightness: Array | None = None) -> None:
    """Each site's own series of frames shows two levels. `brightness` serves where it does not."""
    mean, weights = state.images.mean(0), quiet_weights(moving)
    gaps, filling, scatter = two_levels(state.least_squares(moving, weights))
    # Between crowded sites it is never dark, so the window has to reach beyond them.
    side = 2 * int(min(3 * state.shape.hwhm, 7) * (1 + state.crowded) + 1) + 1
    around = ndimage.percentile_filter(mean, 15 if state.crowded else 30, side)
    (height,) = state.least_squares((mean - around)[None], weights)
    varied = (gaps > 3 * scatter) & (gaps > 0.4 * height)
    if brightness is None:
        brightness = np.full(len(gaps), np.median(gaps[varied] if varied.any() else np.maximum(gaps, height)))
    varied &= gaps > 0.25 * brightness
    # With no site that varies, each is taken as always filled.
    steady = brightness if varied.any() or not state.has_dark else np.maximum(height, brightness / 2)
    state.brightness = np.where(varied, gaps, steady).clip(1e-6 * np.abs(gaps).max() + 1e-30)
    filling = np.where(varied, filling, (height / state.brightness).clip(0, 1))
    state.baseline = mean - state.matrix().render(filling * state.brightness)


def start_on_lattice(state: State, power: float) -> None:
    """An atom's counts are E[x²] / E[x] over the sites. `power` is the variance that they give a pixel."""
    images, hwhm = despiked(some_frames(state.images, 1_500_000)), state.shape.hwhm
    sigma = hwhm / HWHM_PER_SIGMA
    blurred = ndimage.gaussian_filter(images, (0, sigma, sigma))
    wide = smooth(blurred.mean(0), state.smoothness)
    # The darkest part of the mean image, or the gaps between atoms where the lattice fills the frame.
    noise = np.sqrt(state.transfer.floor / (4 * np.pi * sigma**2))
    near = np.zeros(state.size, bool)
    near[tuple(np.rint(state.sites).astype(int).clip(0, np.array(state.size) - 1).T)] = True
    near = ndimage.maximum_filter(near, 2 * int(state.spacing + 3 * hwhm) + 1)
    dark = min(
        np.quantile(ndimage.gaussian_filter(blurred.mean(0), 2 * hwhm)[near], 0.05),
        np.quantile(blurred[:, near], 0.002) + 2 * noise,
    )
    light = (wide - dark).clip(0) * near
    assert state.pattern is not None
    area = abs(
        np.linalg.det(np.linalg.lstsq(np.c_[state.pattern, np.ones(len(state.sites))], state.sites)[0][:2])
    )
    second = power * area / (state.shape.stamp**2).sum() + np.mean((light * area) ** 2)
    state.on_lattice = True
    state.brightness = np.full(len(state.sites), second / max(np.mean(light * area), 1e-30))
    steady = np.median(some_frames(state.images, 4_000_000), 0) if len(images) > 2 else state.images.min(0)
    state.baseline = np.asarray(dark + steady - despiked(steady[None])[0], np.float32)
    if state.many:
        state.floor = state.floor / quiet_weights(state.images - state.images.mean(0)) ** 2
    # Shot noise far outweighs the read noise in a dense cloud, and would be labelled as holes.
    rough = smooth(np.square(mixed_difference(images)).mean(0), state.spacing)
    state.site_noise = ndimage.map_coordinates(rough, state.sites.T, order=0, mode="nearest").clip(
        state.site_noise
    )
    state.site_noise += (0.1 * state.brightness * state.shape.stamp.max()) ** 2

"""The camera's noise, in counts: variance = floor + slope x light."""

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting.inference import supported_variance
from mikado.fitting.start.survey import mixed_difference, some_frames
from mikado.fitting.state import NOISE_PIXELS, State, Transfer


def update_noise(state: State, light: Array) -> None:
    rest = state.residual(state.light(state.labels.amounts))
    quiet = ~state.masked & (state.floor < 2 * state.usual_floor)
    some_rest, some_light = (some_frames(each, NOISE_PIXELS) for each in (rest, light))
    transfer = photon_transfer(some_rest, some_light + state.stray_light, quiet, not state.crowded)
    state.transfer = transfer = transfer._replace(slope=state.known_slope or transfer.slope)
    squares = np.einsum("fij,fij->ij", rest, rest) / len(rest)
    state.stray_light = stray_light(state, squares, quiet)
    lit = state.mean_light.clip(0) + state.stray_light
    state.floor = state.usual_floor = _regional_floor(
        some_rest, transfer.slope * lit, transfer.floor, state.smoothness
    )
    if state.many:
        by_column = state.usual_floor + _column_excess(squares, state.variance, len(rest))
        state.floor = pixel_floors(rest, lit, transfer.slope, by_column.clip(0.3 * state.usual_floor))
    if state.dark_excess is not None:
        state.floor = np.maximum(state.floor, state.usual_floor + state.dark_excess)
    seen = state.matrix().power(2).project(state.weights**2 * state.variance)
    state.site_noise = (seen / state.gram.diagonal()).clip(0.3 * transfer.floor)


def stray_light(state: State, squares: Array, quiet: Array) -> Array:
    """The baseline's smooth structure, as far as it brings shot noise. The rest is the camera's offset."""
    structure = (state.smooth_baseline - np.quantile(state.smooth_baseline, 0.02)).clip(0)
    weights = quiet * len(state.images) / (2 * state.variance**2) + 1e-30
    shot = state.transfer.slope * (structure - np.average(structure, weights=weights))
    seen = (
        np.minimum(squares, 4 * state.variance + 4 * shot.clip(0)) - state.transfer.slope * state.mean_light
    )
    prior = 4.0  # the precision with which it is all taken for light
    share = ((weights * shot * seen).sum() + prior) / ((weights * shot**2).sum() + prior)
    return np.asarray(np.clip(share, 0, 1) * structure, np.float32)


def _column_excess(squares: Array, expected: Array, frames: int) -> Array:
    """(columns,) the variance that each column's amplifier adds."""
    ratios = np.minimum(squares / expected, 4 * np.median(squares / expected, 0))
    weights = expected**-2
    excess = (weights * (ratios - ratios.mean()) * expected).sum(0) / weights.sum(0)
    variance = max(ratios.var(0).mean(), 2 / frames) / weights.sum(0)
    real = supported_variance(excess, variance)
    return np.asarray(excess * real / (real + variance), np.float32)


def photon_transfer(residual: Array, light: Array, usable: Array, resolved: bool) -> Transfer:
    """Fit the line to the finest detail of the residuals, which a wrong PSF or label hardly reaches.

    That misses noise which neighbouring pixels share. Resolved sites fit well enough to take all of it.
    """

    def corners(image: Array) -> Array:
        return np.asarray(
            image[..., 1:, 1:] + image[..., 1:, :-1] + image[..., :-1, 1:] + image[..., :-1, :-1]
        )

    clean = corners(usable.astype(int)) == 4
    clean = clean if clean.mean() > 0.05 else np.ones_like(clean)
    squares, level = mixed_difference(residual)[:, clean].ravel() ** 2, corners(light)[:, clean].ravel() / 4
    fine = _line(squares, level.clip(0))
    # At hundreds of photons a pixel, the model's errors outgrow the shot noise.
    if not (resolved and usable.any() and level.max() < 100 * fine.slope):
        return fine
    whole = _line(residual[:, usable].ravel() ** 2, light[:, usable].ravel().clip(0))
    return fine._replace(slope=float(np.clip(whole.slope, fine.slope, 2.5 * fine.slope)))


def _line(squares: Array, level: Array) -> Transfer:
    bins = (np.sqrt(level / (level.max() + 1e-30)) * 24).astype(int)
    counts = np.bincount(bins)
    x, y = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (level, squares))
    counts = counts[counts > 0]
    if len(counts) < 3 or not y.max() > 0:
        return Transfer(float(max(squares.mean(), 1e-12)), 0.0, np.inf)
    expected = y.clip(1e-6 * y.max())
    design = np.c_[np.ones_like(x), x / x.max()]
    for _ in range(3):
        # The faint wings, where the model is least sure, must not decide the slope.
        root = np.sqrt(counts / 4) / (expected + 0.03 * y.max())
        rise = max(np.linalg.lstsq(design * root[:, None], y * root)[0][1], 0)
        floor = np.average(y - rise * design[:, 1], weights=counts / expected**2)
        floor = max(floor, 0.1 * y[0], 1e-6 * y.max(), (0.05 * rise / x.max()) ** 2)
        expected = floor + rise * design[:, 1]
    error = np.sqrt(np.linalg.pinv(design.T @ (design * root[:, None] ** 2), 1e-12)[1, 1])
    return Transfer(float(floor), float(rise / x.max()), float(error / x.max()))


def _regional_floor(residual: Array, shot: Array, typical: float, length: float) -> Array:
    """The variance without `shot`, the atoms' part, as a smooth map: stray light raises it in places."""
    squares = np.pad((mixed_difference(residual) ** 2).mean(0), ((0, 1), (0, 1)), "edge")
    expected = typical + ndimage.uniform_filter(shot, 2, origin=-1)
    # Lone noisy pixels are not the region's doing, and lit pixels say little about the floor.
    squares = np.minimum(
        squares, (2 + 20 / len(residual)) * np.maximum(ndimage.median_filter(squares, 5), expected)
    )
    weights = (typical / expected) ** 2
    excess, weight = (
        ndimage.gaussian_filter(each, length) for each in (weights * (squares - expected), weights)
    )
    return np.asarray((typical + excess / weight).clip(0.5 * typical), np.float32)


def pixel_floors(residual: Array, light: Array | float, slope: float, typical: Array | float) -> Array:
    """Each pixel's variance without that of its mean `light`: `typical` unless its frames say otherwise."""
    shot = slope * light
    halves = [np.einsum("fij,fij->ij", half, half) / len(half) for half in (residual[::2], residual[1::2])]
    total = (halves[0] + halves[1]) / 2
    expected = typical + shot
    scatter = np.sqrt(np.mean(((halves[0] - halves[1]) / (total + 1e-30)) ** 2)) / 2
    excess = total - expected
    # One event must not make a pixel noisy, so both halves of the frames have to agree.
    agreed = np.where(excess > 0, np.minimum(*halves) - expected, expected - np.maximum(*halves)).clip(0)
    doubt = 2 * scatter * expected + 0.5 * shot + (0.2 * light) ** 2
    return np.asarray(
        (typical + excess * agreed**2 / (agreed**2 + doubt**2 + 1e-30)).clip(0.3 * typical), np.float32
    )

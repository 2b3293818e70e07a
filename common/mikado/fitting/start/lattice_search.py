"""A lattice that need not show in the mean image.

Sharpening a frame and squaring it mixes spatial frequencies k and g - k, which the optics pass, into the
reciprocal vector g, which they may not. The phase there tells where the lattice lies in that frame.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.outline import beyond_hull
from mikado.fitting.smoothing import frequencies, robust_deviation
from mikado.fitting.start.survey import some_frames
from mikado.limits import MAX_SITES
from mikado.model.lattice import on_lattice, reduced

_SEARCH_PIXELS = 2_500_000
_SEARCH_SIDE = 384
_SPECTRA = 40


class Sharpening(NamedTuple):
    hwhm: float
    noise: float  # relative to the atoms' power at low frequency
    clipped: bool  # keep only the peaks, which suits sparse atoms


class Found(NamedTuple):
    reciprocal: Array  # (2, 2) cycles per pixel, a vector in each row
    strength: float  # of the weaker vector: above 1, chance does not explain it
    sharpening: Sharpening

    @property
    def vectors(self) -> Array:
        return reduced(np.linalg.inv(self.reciprocal).T)


def sharpenings(hwhm: float) -> list[Sharpening]:
    return [Sharpening(hwhm, noise, clipped) for noise in (0.1, 0.01, 0.001) for clipped in (False, True)]


def sharpened(images: Array, hwhm: float, noise: float) -> Iterator[Array]:
    """Each image, Wiener-sharpened and upsampled twice, so that squaring it causes no aliasing."""
    height, width = images.shape[1:]
    frequency = frequencies((height, width))
    transfer = np.exp(-((np.pi * hwhm * frequency) ** 2) / np.log(2))
    gain = (transfer / (transfer**2 + noise) * -np.expm1(-((12 * hwhm * frequency) ** 2))).astype(np.float32)
    for image in images:
        # One axis at a time, so that the first transform is spared the rows of zeros.
        yield fft.idct(fft.idct(fft.dctn(image) * gain, n=2 * height, axis=0), n=2 * width, axis=1)


def _squared(sharp: Array, clipped: bool) -> Array:
    return np.asarray(np.square(sharp.clip(0) if clipped else sharp))


def sharpened_squares(images: Array, sharpening: Sharpening) -> Iterator[Array]:
    for sharp in sharpened(images, sharpening.hwhm, sharpening.noise):
        yield _squared(sharp, sharpening.clipped)


def _waves(squares: Array, vector: Array) -> Array:
    """(frames,) Fourier amplitude at a vector, with the phase taken at the middle of the image."""
    down, across = (
        (np.exp(-2j * np.pi * k * (np.arange(n) - (n - 1) / 2) / 2) * _taper(n)).astype(np.complex64)
        for k, n in zip(vector, squares.shape[1:], strict=True)
    )
    return np.asarray((squares @ across.real + 1j * (squares @ across.imag)) @ down)


def _taper(length: int) -> Array:
    edge = np.minimum(np.arange(length) + 0.5, length - 0.5 - np.arange(length)) / (0.15 * length)
    return np.asarray(np.sin(np.pi / 2 * edge.clip(0, 1)) ** 2, np.float32)


def _centred_squares(images: Array, sharpening: Sharpening) -> Array:
    squares = np.array(list(sharpened_squares(images, sharpening)))
    return np.asarray(squares - squares.mean((1, 2), keepdims=True))


def _peaks(power: Array, averaged: int, size: list[int], lowest: float, faint: bool) -> tuple[Array, Array]:
    """Vectors in one half plane, and their strengths. `power` is a centred mean of `averaged` spectra."""
    axes = [(np.arange(n) - n // 2) * 2 / whole for n, whole in zip(power.shape, size, strict=True)]
    radius = np.hypot(axes[0][:, None], axes[1])
    # Beyond the frequencies that the optics pass, the power is only leakage from the window.
    passed = radius < 1 / settings.FINEST_LATTICE
    power = power + settings.LEAKAGE * np.quantile(power[passed], settings.USUAL_POWER)
    level = np.exp(ndimage.uniform_filter(np.log(power + 1e-30), 21, mode="nearest") + 0.58 / averaged)
    ratio = power / level
    chance = 1 + np.sqrt(2 * settings.BRAGG_NATS / averaged) + settings.BRAGG_NATS / averaged
    half = (axes[0][:, None] > 0) | ((axes[0][:, None] == 0) & (axes[1] > 0))
    chosen = half & (radius > lowest) & passed & (power == ndimage.maximum_filter(power, 7))
    places = np.argwhere(chosen)
    places = places[np.argsort(-ratio[chosen])[:40]]
    # The array's edges make streaks in the spectrum. A Bragg peak stands out in every direction.
    angles, steps = np.arange(24) * np.pi / 12, np.arange(5, 13)
    rays = np.stack([np.cos(angles), np.sin(angles)])[:, None, :, None] * steps
    power = ratio if faint else power  # a faint peak is lost against the slope of the spectrum
    around = ndimage.map_coordinates(power, places.T[:, :, None, None] + rays, order=1, mode="nearest")
    streak = power[tuple(places.T)] / around.mean(2).max(1, initial=1e-30)
    strength = np.minimum(
        (ratio[tuple(places.T)] - 1) / (chance - 1), (streak - 1) / (settings.ABOVE_A_STREAK * chance)
    )
    order = np.argsort(-strength)[:12]
    return np.stack([axes[0][places[order, 0]], axes[1][places[order, 1]]], 1), strength[order]


def _basis(
    vectors: Array, strengths: Array, blur: float, spacing: float | None
) -> tuple[Array, float] | None:
    """The pair of peaks whose lattice explains the most of the others."""
    best, most = None, 0.0
    strong = strengths > settings.WEAKEST_PEAK
    vectors, strengths = vectors[strong], strengths[strong]
    for pair in map(list, combinations(range(len(vectors)), 2)):
        basis, lengths = vectors[pair], np.hypot(*vectors[pair].T)
        if abs(np.linalg.det(basis)) < settings.LEAST_SINE * lengths.prod():
            continue
        steps = np.hypot(*reduced(np.linalg.inv(basis).T).T)
        if spacing and np.abs(np.log(steps / spacing)).min() > np.log(settings.SPACING_TOLERANCE):
            continue
        orders = np.rint(vectors @ np.linalg.inv(basis))
        explained = np.hypot(*(vectors - orders @ basis).T) < blur * (0.5 + 0.5 * np.abs(orders).sum(1))
        weak = float(strengths[pair].min())
        explained &= np.abs(orders).max(1) <= settings.HIGHEST_ORDER
        # Between pairs that explain the same peaks, the stronger one wins.
        merit = strengths[explained].sum() * min(weak, settings.SURE_PEAK) + 0.01 * weak
        if merit > most:
            best, most = (basis, weak), merit
    return best


def _brightest_part(images: Array) -> Array:
    """The square where the images vary most, so that the search takes a bounded time."""
    activity, corner = some_frames(images, _SEARCH_PIXELS).var(0) + images[0].clip(0), []
    for axis in (1, 0):
        sums = np.concatenate([[0], activity.sum(axis, dtype=float).cumsum()])
        side = min(_SEARCH_SIDE, len(sums) - 1)
        corner.append(int(np.argmax(sums[side:] - sums[:-side])))
    part = images[:, corner[0] : corner[0] + _SEARCH_SIDE, corner[1] : corner[1] + _SEARCH_SIDE]
    return some_frames(part, _SEARCH_PIXELS)


def find_lattice(images: Array, hwhm: float, spacing: float | None, faint: bool = False) -> Found | None:
    """The clearest lattice, whether its phase is steady or jumps. `spacing` is a hint, in pixels."""
    part, best = _brightest_part(images), None
    size = [fft.next_fast_len(3 * length) for length in part.shape[1:]]
    taper = np.outer(*(_taper(2 * length) for length in part.shape[1:]))
    lowest = max(settings.FEWEST_PLANES / min(part.shape[1:]), 1 / (settings.COARSEST_LATTICE * hwhm))
    for sharpening in sharpenings(hwhm):
        steady, jumping, count = np.zeros_like(taper), np.zeros((size[0], size[1] // 2 + 1), np.float32), 0
        if not sharpening.clipped:  # the clipped one comes next, and has the same sharp images
            sharp_images = list(sharpened(part, hwhm, sharpening.noise))
        for sharp in sharp_images:
            square = _squared(sharp, sharpening.clipped)
            square = (square - square.mean()) * taper
            steady += square
            if count < _SPECTRA:
                jumping, count = jumping + np.abs(fft.rfft2(square, size)) ** 2, count + 1
        for half, averaged in (np.abs(fft.rfft2(steady, size)) ** 2, 1), (jumping, count):
            mirrored = np.roll(half[::-1, 1 : (size[1] + 1) // 2][:, ::-1], 1, 0)
            power = fft.fftshift(np.concatenate([half, mirrored], 1))
            pair = _basis(*_peaks(power, averaged, size, lowest, faint), 2 / min(size), spacing)
            if pair and (best is None or pair[1] > best.strength):
                best = Found(*pair, sharpening)
        if best and best.strength > settings.CLEAR_LATTICE:
            break
    if best is None or np.hypot(*best.vectors[0]) < settings.SAME_SITE * hwhm:
        return None
    return best if best.strength > (settings.HINTED_PEAK if spacing else 1) else None


def locate(images: Array, reciprocal: Array, choices: list[Sharpening]) -> tuple[Array, Array, Array]:
    """Refined reciprocal vectors, a point of the lattice near the image's middle, and each frame's shift."""
    few = some_frames(images, _SEARCH_PIXELS // 2)
    step = 0.3 / np.array(images.shape[1:])

    def powers(squares: Array) -> tuple[Array, Array]:
        """(2,) at each reciprocal vector, and beside it."""
        moves = 12 * step * np.array([[0, 0], [1, 1], [1, -1], [-1, 1], [-1, -1]])
        power = np.array([[np.mean(np.abs(_waves(squares, g + d)) ** 2) for g in reciprocal] for d in moves])
        return power[0], power[1:].mean(0) + 1e-30

    def clarity(sharpening: Sharpening) -> float:
        return float(np.divide(*powers(_centred_squares(few[:12], sharpening))).min())

    sharpening = max(choices, key=clarity) if len(choices) > 1 else choices[0]
    squares = _centred_squares(few, sharpening)

    def climbed(vector: Array) -> Array:
        def loss(move: Array) -> float:
            waves = _waves(squares, vector + move * step).astype(complex)
            return -float(np.log(np.mean(np.abs(waves) ** 2) + abs(waves.mean()) ** 2 + 1e-30))

        options = {"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.03, "fatol": 1.0}
        return np.asarray(
            vector + optimize.minimize(loss, [0, 0], method="Nelder-Mead", options=options).x * step
        )

    reciprocal = np.array([climbed(vector) for vector in reciprocal])
    batches = np.array_split(images, -(-len(images) // len(few)))
    every = (squares if len(few) == len(images) else _centred_squares(each, sharpening) for each in batches)
    waves = np.concatenate([np.stack([_waves(each, g) for g in reciprocal], 1) for each in every])
    mean = waves.mean(0)
    to_pixels = -np.linalg.inv(reciprocal).T / (2 * np.pi)
    point = (np.array(images.shape[1:]) - 1) / 2 + np.angle(mean) @ to_pixels
    turned = waves * np.exp(-1j * np.angle(mean))
    shifts = np.angle(turned) @ to_pixels
    # Noise scatters the complex amplitudes equally in all directions. A moving lattice scatters their phase
    # more.
    in_phase = (turned.imag.var(0) < settings.PHASE_SCATTER * turned.real.var(0)).all()
    by_chance = settings.BY_CHANCE**2 * waves.var(0) / len(waves)
    if_steady = settings.STEADY_POWER * (np.abs(waves) ** 2).mean(0) - powers(squares)[1]
    in_the_mean = (np.abs(mean) ** 2 > np.maximum(by_chance, if_steady)).all()
    if len(images) >= settings.FRAMES_FOR_A_PHASE and in_phase and in_the_mean:
        shifts = np.zeros_like(shifts)
    return reciprocal, point, nearest_zero(shifts, reduced(np.linalg.inv(reciprocal).T))


def nearest_zero(shifts: Array, vectors: Array) -> Array:
    """The shortest shifts that put a lattice in the same places."""
    cells = np.rint(shifts @ np.linalg.inv(vectors))[:, None] + np.indices((3, 3)).reshape(2, -1).T - 1
    options = shifts[:, None] - cells @ vectors
    return np.asarray(options[np.arange(len(shifts)), (options**2).sum(2).argmin(1)])


def cells_over_light(moving: Array, affine: Array, hwhm: float) -> Array:
    """(n, 2) the cells of a lattice that lie in the image and near its atoms."""
    some = some_frames(moving, 8_000_000)
    blurred = np.abs(ndimage.gaussian_filter(some, (0, hwhm, hwhm), mode="constant")).max(0)
    darkest = blurred[blurred <= np.median(blurred)]
    above_the_noise = np.median(blurred) + settings.SURELY_LIT * robust_deviation(darkest)
    lowest, highest = np.multiply(settings.LIT_LEVELS, np.quantile(blurred, settings.BRIGHTEST_ATOMS))
    bright = blurred > np.clip(above_the_noise, lowest, highest)
    size, spacing = np.array(blurred.shape), np.hypot(*affine[:2].T).max()
    # An isolated speck of light must not extend the lattice over the dark part of the frame.
    patches = ndimage.label(ndimage.maximum_filter(bright, int(8 * spacing)))[0]
    areas = np.bincount(patches[bright], minlength=patches.max() + 1)
    lit = np.argwhere(bright & (areas[patches] > settings.SPECK * areas.max()))
    corners = (
        np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * (size + 4 * hwhm) - 2 * hwhm - affine[2]
    ) @ np.linalg.inv(affine[:2])
    first, last = np.floor(corners.min(0)).astype(int), np.ceil(corners.max(0)).astype(int)
    cells = np.indices(last - first + 1).reshape(2, -1).T + first
    places = on_lattice(cells, affine)
    # Those just outside are fitted too, since their light reaches in.
    margin = settings.REACHING_IN * hwhm
    inside = ((places > -0.5 - margin) & (places < size - 0.5 + margin)).all(1)
    cells = cells[inside][beyond_hull(lit, places[inside]) < settings.CLOUD_MARGIN * spacing]
    if len(cells) > MAX_SITES:
        raise CalibrationError(f"the lattice has over {MAX_SITES:,} lit sites. Take a part of it with --roi.")
    return np.asarray(cells)

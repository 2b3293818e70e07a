"""Kernels that pass over the pixels near the sites.

Images are flat float32 canvases. `runs` (k, 2) lists the stretches to visit, in whole vectors.
The fixed weight of a pixel is W = (typical + level) / (floor + level): 1 at a typical floor variance,
less at a noisy pixel and 0 at a masked one. Light is stored already multiplied by W.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.compiled import inline, kernel
from mikado.model.lanes import WIDTH, Lanes, load, maximum, splat, store, total

# Shot noise and EM gain are skewed, but the square root of a reading is nearly Gaussian. So a reading is z
# standard deviations out at z σ + z² F / 4 above its mean, where F is the excess noise.
_SPIKE_SIGMAS = 6.0  # once in a thousand million pixels
_SPIKE_PHOTONS = _SPIKE_SIGMAS**2 / 4


class Planes(NamedTuple):
    runs: Array
    pedestal: Array  # counts with no atoms
    weight: Array
    light: Array  # W (y - k), in photoelectrons
    model: Array  # M x
    work: Array
    pitch: int
    typical: float  # photoelectrons²
    level: float  # photoelectrons²: the shot noise under an atom
    excess: float


@kernel
def convert(
    planes: Planes,
    frame: Array,
    box: tuple[int, int, int, int],
    corner: int,
    gain: float,
    offset: float,
    limits: tuple[float, float, float],
) -> tuple[bool, float]:
    """Put a box of counts into `light`, from the flat index `corner` on, less `offset`.

    Returns whether any is saturated, and a checksum of the counts.
    `limits` are the lowest counts, what stands for a pixel clipped there, and the highest counts.
    """
    top, bottom, left, right = box
    scale, less, ceiling, clipped = np.float32(1 / gain), np.float32(offset), np.float32(limits[2]), False
    minimum, below = np.float32(limits[0]), np.float32(limits[1])
    checksum = 0.0
    for row in range(top, bottom):
        first, bits = corner + (row - top) * planes.pitch, np.uint32(0)
        for step in range(right - left):
            at, counts = np.uint64(first + step), np.float32(frame[row, np.uint64(left + step)])
            clipped |= (counts >= ceiling) & (planes.weight[at] > 0)
            word = np.float32(counts).view(np.uint32)
            bits = np.uint32(bits + np.uint32(word ^ (word >> 13)) * np.uint32(2 * step + 1))
            counts = below if counts <= minimum else counts
            planes.light[at] = planes.weight[at] * ((counts - planes.pedestal[at]) * scale - less)
        checksum = checksum * (1 + 2.0**-14) + bits
    return clipped, checksum


@kernel
def clear(runs: Array, image: Array) -> None:
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            store(image, at, 0)


@inline
def weighted_variance(w: Lanes, model: Lanes, typical: float, level: float, excess: float) -> Lanes:
    """W times `camera.variance`, in vectors, with the floor recovered from W."""
    return (typical + level) + w * (excess * maximum(model, 0) - level)


@kernel
def reweight(planes: Planes, softening: float) -> None:
    """work = (y - M x) / (variance + softening): the residual under the paper's weights."""
    runs, _, weight, light, model, work, _, typical, level, excess = planes
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m = load(weight, at), load(model, at)
            variance = weighted_variance(w, m, typical + softening, level, excess)
            store(work, at, (load(light, at) - w * m) / variance)


@kernel
def paper_weights(planes: Planes, softening: float) -> None:
    """work = 1 / (variance + softening), and 0 at masked pixels."""
    runs, _, weight, _, model, work, _, typical, level, excess = planes
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w = load(weight, at)
            store(work, at, w / weighted_variance(w, load(model, at), typical + softening, level, excess))


@kernel
def measure(planes: Planes) -> tuple[float, float, bool]:
    """Sum of squared residuals over variances; the mean residual; whether any pixel stands far out."""
    runs, _, weight, light, model, _, _, typical, level, excess = planes
    squares, sums, weights, outlying = splat(0), splat(0), splat(0), splat(0)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m = load(weight, at), load(model, at)
            residual = load(light, at) - w * m
            inverse = 1 / (w * weighted_variance(w, m, typical, level, excess) + 1e-20)
            scaled = residual * inverse
            squares += residual * scaled
            sums += w * scaled
            weights += w * w * inverse
            beyond = maximum(residual - w * (_SPIKE_PHOTONS * excess), 0)
            outlying = maximum(outlying, beyond * beyond * inverse - _SPIKE_SIGMAS**2)
    return total(squares), total(sums) / max(total(weights), 1e-20), total(outlying) > 0


@kernel
def slopes(planes: Planes) -> tuple[float, float, float, float, float]:
    """Normal equations of the shift: the residual against the model's gradient g, then gᵀWg.

    Leaves the weighted residual in `work`.
    """
    runs, _, weight, light, model, work, pitch, _, _, _ = planes
    pull_down, pull_right = splat(0), splat(0)
    down_down, down_right, right_right = splat(0), splat(0), splat(0)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w = load(weight, at)
            residual = load(light, at) - w * load(model, at)
            store(work, at, residual)
            down = 0.5 * (load(model, at - pitch) - load(model, at + pitch))
            right = 0.5 * (load(model, at - 1) - load(model, at + 1))
            pull_down += residual * down
            pull_right += residual * right
            down_down += w * down * down
            down_right += w * down * right
            right_right += w * right * right
    return total(pull_down), total(pull_right), total(down_down), total(down_right), total(right_right)


def spike_height(planes: Planes, places: Array) -> Array:
    """The residual W (y - M x) that noise does not reach at these flat indices."""
    w, light = planes.weight[places], planes.model[places].clip(0)
    variance = w * (planes.typical + planes.level + w * (planes.excess * light - planes.level))
    return np.asarray(_SPIKE_SIGMAS * np.sqrt(variance) + w * _SPIKE_PHOTONS * planes.excess)


@kernel
def remove_spikes(planes: Planes, sharpness: float) -> Array:
    """Level the pixels that stand far above the model and are sharper than any atom. Return their indices."""
    runs, _, weight, light, model, _, _, typical, level, excess = planes
    found = [0 for _ in range(0)]
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1]):
            w = weight[at]
            beyond = light[at] - w * (model[at] + _SPIKE_PHOTONS * excess)
            floor = typical + level - w * level
            if beyond <= 0 or beyond**2 <= _SPIKE_SIGMAS**2 * w * (floor + w * excess * max(model[at], 0)):
                continue
            if is_sharp(planes, at, sharpness):
                light[at] = w * surroundings(planes, at)
                found.append(at)
    return np.array(found)


@kernel
def surroundings(planes: Planes, at: int) -> float:
    """The median light of a pixel's eight neighbours."""
    around = np.empty(8, np.float32)
    for k in range(8):
        place = k + k // 4
        near = at + (place // 3 - 1) * planes.pitch + place % 3 - 1
        around[k] = (
            planes.light[near] / planes.weight[near] if planes.weight[near] > 0 else planes.model[near]
        )
    for _ in range(3):
        around[around.argmax()] = -np.inf
    return float(max(around.max(), 0))


@kernel
def is_sharp(planes: Planes, at: int, sharpness: float) -> bool:
    """An atom's pixel is at most `sharpness` times its surroundings, however bright the atom."""
    w, median = planes.weight[at], surroundings(planes, at)
    floor = (planes.typical + planes.level) / w - planes.level
    return bool(planes.light[at] > w * sharpness * (median + np.sqrt(floor + planes.excess * median)))

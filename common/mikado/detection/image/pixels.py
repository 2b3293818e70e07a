"""Kernels that pass over the pixels near the sites.

Images are flat float32 canvases. `runs` (k, 2) lists the stretches to visit, in whole vectors.
The fixed weight of a pixel is W = (typical + level) / (floor + level): 1 at a typical floor variance,
less at a noisy pixel and 0 at a masked one. Light is stored already multiplied by W.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.kernels.compiled import either, in_place, inline, kernel
from mikado.kernels.lanes import (
    WIDTH,
    Lanes,
    digest,
    if_above,
    load,
    maximum,
    positive,
    prefetch,
    splat,
    store,
    total,
)

# Shot noise and EM gain are skewed, but the square root of a reading is nearly Gaussian. So a reading is z
# standard deviations out at z σ + z² F / 4 above its mean, where F is the excess noise.
_SPIKE_SIGMAS = 6.0  # once in a thousand million pixels
_SPIKE_PHOTONS = _SPIKE_SIGMAS**2 / 4
_FADING = -0.9999  # makes the checksum depend on the order of the counts, and keeps it small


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
    stray: Array  # (1,) photoelectrons a pixel of stray light that was taken off, but whose noise remains


class Reader(NamedTuple):
    """Where the window lies on the canvas, and how its counts become light."""

    top: int
    left: int
    rows: int
    columns: int  # at least WIDTH
    gain: float  # counts per photoelectron
    minimum: float  # the lowest counts
    below: float  # the expected counts of a pixel that was clipped there


def runs_of(mask: Array) -> Array:
    """The stretches of whole vectors that hold any pixel of the mask."""
    edges = np.flatnonzero(np.diff(mask.reshape(-1, WIDTH).any(1), prepend=False, append=False))
    return (edges * WIDTH).reshape(-1, 2)


@in_place
def are_within(frame: Array, bound: float) -> bool:
    """Whether all counts are numbers, and smaller than `bound`."""
    counts, most, within = frame.flat, np.float32(bound), np.int32(1)
    for at in range(frame.size):
        within &= np.int32(abs(counts[np.uint64(at)]) < most)
    return bool(within)


@in_place
def convert(
    planes: Planes, reader: Reader, frame: Array, corner: int, ceiling: float, gain: float, offset: float,
    top: int, bottom: int,
) -> tuple[bool, int]:  # fmt: skip
    """Fill these rows of `light` from a frame in which the window begins at the flat index `corner`.

    `gain` is relative to the reader's, and `offset` photoelectrons are taken off each pixel.
    Returns whether any count has reached `ceiling`, and a checksum of the counts.
    """
    scale, clipped, checksum = splat(1 / (gain * reader.gain)), splat(0), splat(0)
    for row in range(max(top, reader.top), min(bottom, reader.top + reader.rows)):
        source, target = corner + (row - reader.top) * frame.shape[1], row * planes.pitch + reader.left
        for aligned in range(-(reader.left % WIDTH), reader.columns, WIDTH):
            column = min(max(aligned, 0), reader.columns - WIDTH)  # the first and last vectors overlap others
            counts, w = load(frame, source + column), load(planes.weight, target + column)
            clipped, checksum = clipped + if_above(ceiling, counts, 0, w), _FADING * checksum + counts
            counts = if_above(counts, reader.minimum, counts, reader.below)
            light = (counts - load(planes.pedestal, target + column)) * scale - offset
            store(planes.light, target + column, w * light)
    return total(clipped) > 0, digest(checksum)


@in_place
def clear(runs: Array, image: Array) -> None:
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            store(image, at, 0)


@either
def dark_variance(planes: Planes) -> float:
    """Of a typical pixel with no atom's light."""
    return planes.typical + planes.excess * planes.stray[0]  # type: ignore[no-any-return]


@inline
def weighted_variance(w: Lanes, model: Lanes, typical: float, level: float, excess: float) -> Lanes:
    """W times `camera.variance`, in vectors, with the floor recovered from W."""
    return (typical + level) + w * (excess * positive(model) - level)


@in_place
def reweight(planes: Planes, softening: float) -> None:
    """work = (y - M x) / (variance + softening): the residual under the paper's weights."""
    runs, _, weight, light, model, work, _, _, level, excess, _ = planes
    typical = dark_variance(planes)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w, m = load(weight, at), load(model, at)
            variance = weighted_variance(w, m, typical + softening, level, excess)
            store(work, at, (load(light, at) - w * m) / variance)


@in_place
def paper_weights(planes: Planes, softening: float) -> None:
    """work = 1 / (variance + softening), and 0 at masked pixels."""
    runs, _, weight, _, model, work, _, _, level, excess, _ = planes
    typical = dark_variance(planes)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w = load(weight, at)
            store(work, at, w / weighted_variance(w, load(model, at), typical + softening, level, excess))


@in_place
def subtract_model(planes: Planes) -> None:
    """work = W (y - M x)."""
    runs, _, weight, light, model, work, _, _, _, _, _ = planes
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            store(work, at, load(light, at) - load(weight, at) * load(model, at))


@in_place
def measure(planes: Planes, runs: Array, ahead: int) -> tuple[float, float, float, float]:
    """Σ residual² / V, Σ residual / V and Σ 1 / V; and a fourth number that is positive if there is a spike.

    Meanwhile it prefetches the pixels that lie `ahead` of these.
    """
    _, pedestal, weight, light, model, _, _, _, level, excess, _ = planes
    typical = dark_variance(planes)
    squares, sums, weights, outlying = splat(0), splat(0), splat(0), splat(0)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            if ahead:
                prefetch(pedestal, at + ahead)
                prefetch(weight, at + ahead)
                prefetch(light, at + ahead)
                prefetch(model, at + ahead)
            w, m = load(weight, at), load(model, at)
            residual = load(light, at) - w * m
            inverse = 1 / (w * weighted_variance(w, m, typical, level, excess) + 1e-20)
            scaled = residual * inverse
            squares += residual * scaled
            sums += w * scaled
            weights += w * w * inverse
            beyond = positive(residual - w * (_SPIKE_PHOTONS * excess))
            outlying = maximum(outlying, beyond * beyond * inverse - _SPIKE_SIGMAS**2)
    return total(squares), total(sums), total(weights), total(outlying)


@in_place
def slopes(planes: Planes, runs: Array) -> tuple[float, float, float, float, float]:
    """Normal equations of the shift: the residual against g, then gᵀWg. g is twice the model's gradient."""
    _, _, weight, light, model, _, pitch, _, _, _, _ = planes
    pull_down, pull_right = splat(0), splat(0)
    down_down, down_right, right_right = splat(0), splat(0), splat(0)
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1], WIDTH):
            w = load(weight, at)
            residual = load(light, at) - w * load(model, at)
            down = load(model, at - pitch) - load(model, at + pitch)
            right = load(model, at - 1) - load(model, at + 1)
            pull_down += residual * down
            pull_right += residual * right
            down_down += w * down * down
            down_right += w * down * right
            right_right += w * right * right
    return total(pull_down), total(pull_right), total(down_down), total(down_right), total(right_right)


def spike_height(planes: Planes, places: Array) -> Array:
    """At these flat indices, the residual W (y - M x) above which a reading is a spike, and not noise."""
    w, light = planes.weight[places], planes.model[places].clip(0)
    variance = w * (dark_variance(planes) + planes.level + w * (planes.excess * light - planes.level))
    return np.asarray(_SPIKE_SIGMAS * np.sqrt(variance) + w * _SPIKE_PHOTONS * planes.excess)


@kernel
def remove_spikes(planes: Planes, runs: Array, sharpness: float) -> tuple[Array, Array]:
    """Replace the pixels that stand far above the model and are sharper than any atom by their neighbours'.

    Returns their indices, and their light before that.
    """
    _, _, weight, light, model, _, _, _, level, excess, _ = planes
    typical = dark_variance(planes)
    found, readings = [0 for _ in range(0)], [light[0] for _ in range(0)]
    for run in range(len(runs)):
        for at in range(runs[run, 0], runs[run, 1]):
            w = weight[at]
            beyond = light[at] - w * (model[at] + _SPIKE_PHOTONS * excess)
            floor = typical + level - w * level
            if beyond <= 0 or beyond**2 <= _SPIKE_SIGMAS**2 * w * (floor + w * excess * max(model[at], 0)):
                continue
            if is_sharp(planes, at, sharpness):
                found.append(at)
                readings.append(light[at])
                light[at] = w * surroundings(planes, at)
    return np.array(found), np.array(readings)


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
    floor = (dark_variance(planes) + planes.level) / w - planes.level
    return bool(planes.light[at] > w * sharpness * (median + np.sqrt(floor + planes.excess * median)))

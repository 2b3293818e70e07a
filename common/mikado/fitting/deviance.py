"""Compiled kernels for the cost of the frames' pixels, given their predicted light. All is in counts.

A pixel's variance is V(t) = read variance + slope x t under the light t, as in the paper's Eq. (9). Its
reading y costs half its deviance,

    d = ∫ (y - u) / V(u) du, from t to y.

That is minus the log-likelihood of Gaussian read noise in the dark, and of Poisson noise in the light. Its
gradient (y - t) / V(t) is linear in y, so fitted means are unbiased whatever the noise's true shape
(quasi-likelihood: Wedderburn, Biometrika 61, 439). Costs are in nats, that is, in natural logarithms of a
probability. Beyond OUTLIER nats the cost grows only logarithmically, so that cosmic rays and blinking pixels
cannot dominate a fit.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.fitting.settings import CLEAR_LABEL, FAINTEST_ATOM, OUTLIER
from mikado.kernels import stamp_table
from mikado.kernels.compiled import in_place, inline, kernel
from mikado.kernels.lanes import (
    WIDTH,
    Lanes,
    aligned_zeros,
    any_positive,
    if_above,
    load,
    log,
    maximum,
    splat,
    store,
    total,
)
from mikado.kernels.stamp_table import StampTable


class Sensor(NamedTuple):
    """The camera and the background. Each image is a flat float32 canvas of the measurement matrix."""

    offset: Array
    ceiling: Array  # a saturated pixel's reading, less the offset
    read_variance: Array
    usable: Array  # 1 or 0
    background: Array  # at a light level of 1
    scatter: Array  # the part of that which follows the level
    slope: float
    top: int  # where the frame's first pixel lies on the canvas
    left: int


class Exposures(NamedTuple):
    images: Array  # (frames, rows, columns)
    moves: Array  # (frames, 2) the shifts, in the table's phases
    levels: Array  # (frames,)
    by_row: Array  # (frames, rows) offsets
    by_column: Array  # (frames, columns)


class Weighed(NamedTuple):
    """What one pass over all the pixels gives.

    A pixel's weight is 1 / V, or less for an outlier. Its pull is its weight times its residual, which is the
    gradient of the log-likelihood with respect to the pixel's light.
    """

    pulls: Array  # (frames, canvas)
    projections: Array  # (frames, n) Mᵀ pull
    cost: Array  # (canvas,) nats, summed over the frames like the next four
    pull: Array
    weight: Array
    light: Array  # of the atoms
    lit_weight: Array  # weight x the atoms' light
    curvature: Array  # (frames,) Σ weight x the atoms' light²


@inline
def _pixel(sensor: Sensor, at: int, reading: Lanes, light: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Cost, pull and weight of sixteen pixels."""
    read, slope = load(sensor.read_variance, at), splat(sensor.slope)
    # A saturated pixel only says "at least this much".
    reading = if_above(load(sensor.ceiling, at), reading, reading, maximum(reading, light))
    lit_reading, lit_light = maximum(reading, 0), maximum(light, 0)
    inverse, per_slope = 1 / (read + slope * lit_light), splat(1 / sensor.slope)
    growth = log((read + slope * lit_reading) * inverse)
    cost = ((reading + read * per_slope) * growth - (lit_reading - lit_light)) * per_slope
    # Below zero light, the variance is the read noise's alone.
    low_reading, low_light = reading - lit_reading, light - lit_light
    cost += (low_reading - low_light) * (reading - 0.5 * (low_reading + low_light)) / read
    if any_positive(cost - OUTLIER):
        excess = maximum(cost * (1 / OUTLIER), 1)
        cost, inverse = if_above(cost, OUTLIER, OUTLIER * (1 + log(excess)), cost), inverse / excess
    usable = load(sensor.usable, at)
    return usable * cost, usable * inverse * (reading - light), usable * inverse


@in_place
def _lay_out(
    sensor: Sensor, exposures: Exposures, frame: int, pitch: int, reading: Array, dark: Array
) -> None:
    """Put a frame's readings on one canvas, and its light without the atoms on another."""
    _, rows, columns = exposures.images.shape
    flicker, by_column = np.float32(exposures.levels[frame] - 1), exposures.by_column[frame]
    for row in range(rows):
        first, counts = (sensor.top + row) * pitch + sensor.left, exposures.images[frame, row]
        part, by_row = slice(first, first + columns), exposures.by_row[frame, row]
        offset, background, scatter = sensor.offset[part], sensor.background[part], sensor.scatter[part]
        readings, darks = reading[part], dark[part]
        for column in range(columns):
            readings[column] = counts[column] - offset[column]
        for column in range(columns):
            darks[column] = background[column] + flicker * scatter[column] + by_row + by_column[column]


@inline
def _columns(sensor: Sensor, exposures: Exposures) -> tuple[int, int]:
    """The range of the canvas's columns that hold the frame, starting at a multiple of the SIMD width."""
    return sensor.left // WIDTH * WIDTH, sensor.left + exposures.images.shape[2]


def weigh(sensor: Sensor, exposures: Exposures, table: StampTable, counts: Array) -> Weighed:
    """Costs, weights and pulls of all the frames, given the (frames, n) `counts` of light at the sites."""
    frames, size = len(counts), len(sensor.offset)
    # NumPy asks the system for large pages. Filling Numba's own memory takes as long as the arithmetic.
    pulls, sums = np.empty((frames, size), np.float32), aligned_zeros(5, size)
    projections, curvature = np.empty(counts.shape, np.float32), np.empty(frames)
    _weigh(sensor, exposures, table, counts, aligned_zeros(3, size), pulls, projections, sums, curvature)
    cost, pull, weight, light, lit_weight = sums
    return Weighed(pulls, projections, cost, pull, weight, light, lit_weight, curvature)


@kernel
def _weigh(
    sensor: Sensor,
    exposures: Exposures,
    table: StampTable,
    counts: Array,
    scratch: Array,
    pulls: Array,
    projections: Array,
    sums: Array,
    curvature: Array,
) -> None:
    (frames, sites), size, pitch = counts.shape, len(sensor.offset), table.pitch
    reading, dark, atoms = scratch[0], scratch[1], scratch[2]
    everyone, rows = np.arange(sites).astype(np.uint32), exposures.images.shape[1]
    first, last = _columns(sensor, exposures)
    for frame in range(frames):
        down, right, pull = exposures.moves[frame, 0], exposures.moves[frame, 1], pulls[frame]
        _lay_out(sensor, exposures, frame, pitch, reading, dark)
        atoms[:] = 0
        stamp_table.render(table, down, right, counts[frame], atoms, everyone, 0, size // pitch)
        _clear_margins(pull, pitch, sensor.top, rows, first, last)
        curvature[frame] = _add_frame(sensor, reading, dark, atoms, pitch, rows, first, last, pull, sums)
        stamp_table.project(table, down, right, pull, projections[frame])


@in_place
def _clear_margins(canvas: Array, pitch: int, top: int, rows: int, first: int, last: int) -> None:
    """Set to zero all that lies around the frame's rows and `_columns`."""
    for row in range(len(canvas) // pitch):
        in_the_frame = top <= row < top + rows
        for column in range(0, pitch, WIDTH):
            if not (in_the_frame and first <= column < last):
                store(canvas, row * pitch + column, splat(0))


@in_place
def _add_frame(
    sensor: Sensor,
    reading: Array,
    dark: Array,
    atoms: Array,
    pitch: int,
    rows: int,
    first: int,
    last: int,
    pulls: Array,
    sums: Array,
) -> float:
    """Fill `pulls`, add to the five `sums` of `Weighed`, and return the frame's curvature."""
    size, curvature = sums.shape[1], splat(0)
    for row in range(sensor.top, sensor.top + rows):
        for at in range(row * pitch + first, row * pitch + last, WIDTH):
            light = load(atoms, at)
            cost, pull, weight = _pixel(sensor, at, load(reading, at), load(dark, at) + light)
            store(pulls, at, pull)
            store(sums, at, load(sums, at) + cost)
            store(sums, size + at, load(sums, size + at) + pull)
            store(sums, 2 * size + at, load(sums, 2 * size + at) + weight)
            if any_positive(light * light):  # most of a sparse array's pixels are dark
                store(sums, 3 * size + at, load(sums, 3 * size + at) + light)
                store(sums, 4 * size + at, load(sums, 4 * size + at) + weight * light)
                curvature += weight * light * light
    return total(curvature)  # type: ignore[no-any-return]


class SitePriors(NamedTuple):
    brightness: Array  # (n,) counts
    costs: Array  # (n, most atoms + 1) nats for each number of atoms, without the amplitude's own prior
    variance: float  # of the amplitude of one atom
    margin: int  # pixels at the edge of a stamp that are skipped, since their light is too faint to matter


@in_place
def _under_site(
    sensor: Sensor,
    table: StampTable,
    corner: int,
    entry: int,
    margin: int,
    reading: Array,
    light: Array,
    added: float,
) -> tuple[float, float, float]:
    """The cost, gradient and curvature over one site's stamp, if `added` counts were added to its light.

    The outer `margin` pixels of the stamp are left out.
    """
    _, side, width = table.values.shape
    span = (side - 2 * margin + WIDTH - 1) // WIDTH * WIDTH
    first = max(0, min((side - span) // 2, width - span))
    costs, pulls, weights = splat(0), splat(0), splat(0)
    for row in range(margin, side - margin):
        for start in range(first, first + span, WIDTH):
            at = corner + row * table.pitch + start
            share = load(table.values, (entry * side + row) * width + start)
            cost, pull, weight = _pixel(sensor, at, load(reading, at), load(light, at) + added * share)
            costs, pulls, weights = costs + cost, pulls + pull * share, weights + weight * share * share
    return total(costs), total(pulls), total(weights) + 1e-12


@in_place
def _add_light(table: StampTable, corner: int, entry: int, light: Array, added: float) -> None:
    _, side, width = table.values.shape
    for row in range(side):
        for start in range(0, width, WIDTH):
            at, share = (
                corner + row * table.pitch + start,
                load(table.values, (entry * side + row) * width + start),
            )
            store(light, at, load(light, at) + added * share)


@inline
def _prior_cost(priors: SitePriors, site: int, atoms: int, amplitude: float) -> float:
    deviation = amplitude / atoms - 1 if atoms else 0.0
    return priors.costs[site, atoms] + 0.5 * deviation * deviation / priors.variance  # type: ignore[no-any-return]


@inline
def _likeliest_filled(
    priors: SitePriors, site: int, score: float, precision: float
) -> tuple[int, float, float]:
    """The likeliest number of atoms in a filled site, their amplitude, and the cost of both.

    The pixels alone measure the amplitude `score`, with the inverse variance `precision`.
    """
    best = 1, 1.0, np.inf
    for atoms in range(1, priors.costs.shape[1]):
        stiffness = 1 / (priors.variance * atoms * atoms)
        amplitude = max((precision * score + stiffness * atoms) / (precision + stiffness), FAINTEST_ATOM)
        cost = 0.5 * precision * (score - amplitude) ** 2 + _prior_cost(priors, site, atoms, amplitude)
        if cost < best[2]:
            best = atoms, amplitude, cost
    return best


@in_place
def _relabel_site(
    sensor: Sensor,
    table: StampTable,
    corner: int,
    entry: int,
    reading: Array,
    light: Array,
    priors: SitePriors,
    site: int,
    unit: float,
    before: float,
) -> tuple[int, float, float]:
    """A filled site's likeliest number of atoms and amplitude, and its log odds against being empty."""
    # Approximate the cost by a parabola. For an empty site, take it at half an atom, where it holds best for
    # both none and one.
    tried = before if before > 0 else 0.5
    _, pull, weight = _under_site(
        sensor, table, corner, entry, priors.margin, reading, light, unit * (tried - before)
    )
    score, precision = tried + pull / (weight * unit), weight * unit * unit
    atoms, amplitude, cost = _likeliest_filled(priors, site, score, precision)
    gain = 0.5 * precision * score * score + priors.costs[site, 0] - cost
    if (gain > CLEAR_LABEL and before > 0) or (gain < -CLEAR_LABEL and before == 0):
        return atoms, amplitude, gain
    tried = amplitude
    lit, pull, weight = _under_site(
        sensor, table, corner, entry, priors.margin, reading, light, unit * (tried - before)
    )
    empty = _under_site(sensor, table, corner, entry, priors.margin, reading, light, -unit * before)[0]
    score, precision = tried + pull / (weight * unit), weight * unit * unit
    atoms, amplitude, cost = _likeliest_filled(priors, site, score, precision)
    lit += cost - 0.5 * precision * (score - tried) ** 2
    return atoms, amplitude, empty + priors.costs[site, 0] - lit


@kernel
def relabel(
    sensor: Sensor,
    exposures: Exposures,
    table: StampTable,
    priors: SitePriors,
    known: Array,
    frames: Array,
    atoms: Array,
    amplitudes: Array,
    gains: Array,
    priced: bool,
) -> Array:
    """Give each site in turn its likeliest state, in place, in these frames. Returns the cost of each.

    `known`, `atoms`, `amplitudes` and `gains` are (frames, n). A gain is the log odds that the site is
    filled. The costs include the pixels' only if `priced`, since that takes another pass over them.
    """
    sites, size, pitch = atoms.shape[1], len(sensor.offset), table.pitch
    reading, light, costs = np.zeros(size, np.float32), np.zeros(size, np.float32), np.zeros(len(frames))
    everyone = np.arange(sites).astype(np.uint32)
    first, last = _columns(sensor, exposures)
    for number, frame in enumerate(frames):
        down, right = exposures.moves[frame, 0], exposures.moves[frame, 1]
        units = priors.brightness * exposures.levels[frame]
        light[:] = 0
        _lay_out(sensor, exposures, frame, pitch, reading, light)
        stamp_table.render(table, down, right, units * amplitudes[frame], light, everyone, 0, size // pitch)
        for site in range(sites):
            corner, entry = stamp_table.place(table.spots, site, down, right, table.bits, pitch)
            unit, before = float(units[site]), float(amplitudes[frame, site])
            count, after, gain = _relabel_site(
                sensor, table, corner, entry, reading, light, priors, site, unit, before
            )
            if known[frame, site] == 0 or (known[frame, site] < 0 and not gain > 0):
                count, after = 0, 0.0
            if after != before:
                _add_light(table, corner, entry, light, unit * (after - before))
            atoms[frame, site], amplitudes[frame, site], gains[frame, site] = count, after, gain
            costs[number] += _prior_cost(priors, site, count, after)
        if not priced:
            continue
        for row in range(sensor.top, sensor.top + exposures.images.shape[1]):
            cost = splat(0)
            for at in range(row * pitch + first, row * pitch + last, WIDTH):
                cost += _pixel(sensor, at, load(reading, at), load(light, at))[0]
            costs[number] += total(cost)
    return costs

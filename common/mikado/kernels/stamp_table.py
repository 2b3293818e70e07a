"""The kernels of the measurement matrix M, which is held as a table of stamps.

A column of M is a table entry placed at a pixel. Each variant of the PSF has one entry for each sub-pixel
phase. Moving every site only picks other entries, so tracking rebuilds nothing.
Images are flat float32 canvases, wide enough that no stamp needs a bounds check.
"""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from mikado.arrays import Array
from mikado.kernels.compiled import in_place, inline, kernel
from mikado.kernels.lanes import WIDTH, Lanes, load, splat, store, total

_LEAST_VALUE = np.float32(1e-12)  # smaller ones are stored as zero, since products that underflow are slow


class StampTable(NamedTuple):
    values: Array  # (variants x phases², side, side rounded up to whole vectors) float32
    spots: Array  # (n, 3) int32: each stamp's corner on the canvas in pixels / phases, and its first entry
    bits: int  # phases = 2 ** bits
    pitch: int  # pixels in a row of the canvas


@in_place
def fill(fine: Array, values: Array) -> None:
    """Sort (variants, phases, side, phases, side) stamps into a table's values."""
    variants, phases, side, _, _ = fine.shape
    for variant in range(variants):
        for down in range(phases):
            for row in range(side):
                for right in range(phases):
                    given = fine[variant, down, row, right]
                    stored = values[(variant * phases + down) * phases + right, row]
                    for column in range(side):
                        stored[column] = given[column] if abs(given[column]) >= _LEAST_VALUE else 0


@inline
def place(spots: Array, site: int, down: int, right: int, bits: int, pitch: int) -> tuple[int, int]:
    """The flat index of the stamp's corner, and the number of its table entry."""
    row, column, last = spots[site, 0] + down, spots[site, 1] + right, (1 << bits) - 1
    return (row >> bits) * pitch + (column >> bits), spots[site, 2] + ((row & last) << bits) + (column & last)


@inline
def _overlap(values: Array, entry: int, image: Array, corner: int, pitch: int) -> Lanes:
    _, side, width = values.shape
    even, odd = splat(0), splat(0)
    for start in range(0, width, WIDTH):
        at, pixel = entry * side * width + start, corner + start
        for _ in range(side // 2):
            even += load(values, at) * load(image, pixel)
            odd += load(values, at + width) * load(image, pixel + pitch)
            at, pixel = at + 2 * width, pixel + 2 * pitch
        even += load(values, at) * load(image, pixel)
    return even + odd


@inline
def light_under(table: StampTable, site: int, down: int, right: int, image: Array) -> float:
    """One site's entry of Mᵀ image, with the site moved by (down, right) phases."""
    corner, entry = place(table.spots, site, down, right, table.bits, table.pitch)
    return total(_overlap(table.values, entry, image, corner, table.pitch))  # type: ignore[no-any-return]


@in_place
def weight_under(table: StampTable, site: int, down: int, right: int, weight: Array) -> float:
    """One site's entry on the diagonal of MᵀWM."""
    values, spots, bits, pitch = table
    _, side, width = values.shape
    (corner, entry), squares = place(spots, site, down, right, bits, pitch), splat(0)
    for start in range(0, width, WIDTH):
        for row in range(side):
            stamp = load(values, (entry * side + row) * width + start)
            squares += stamp * stamp * load(weight, corner + row * pitch + start)
    return total(squares)  # type: ignore[no-any-return]


@in_place
def project(table: StampTable, down: int, right: int, image: Array, out: Array) -> None:
    """out = Mᵀ image."""
    for site in range(len(table.spots)):
        out[site] = light_under(table, site, down, right, image)


@in_place
def project_stack(table: StampTable, moves: Array, images: Array, out: Array) -> None:
    """`project` for each image, with the (frames, 2) moves of the sites."""
    for frame in range(len(images)):
        project(table, moves[frame, 0], moves[frame, 1], images[frame], out[frame])


@in_place
def render(
    table: StampTable, down: int, right: int, brightness: Array, image: Array, sites: Array, top: int,
    bottom: int,
) -> None:  # fmt: skip
    """image += M brightness, for these sites, and only in the rows from `top` up to `bottom`."""
    values, spots, bits, pitch = table
    _, side, width = values.shape
    for first in range(0, len(sites), 64):
        # The lit ones of 8 x 8 sites, as bits, so that no branch depends on one atom. They are taken by
        # columns, to keep neighbours apart in time: a load that straddles a recent store stalls.
        lit = 0
        for k in range(min(64, len(sites) - first)):
            lit |= np.int64(brightness[sites[np.uint64(first + k)]] != 0) << ((k & 7) << 3 | k >> 3)  # type: ignore[assignment]
        while lit:
            k, lit = trailing_zeros(lit), lit & (lit - 1)
            site = sites[np.uint64(first + ((k & 7) << 3 | k >> 3))]
            corner, entry = place(spots, site, down, right, bits, pitch)
            light, row = splat(brightness[site]), (spots[site, 0] + down) >> bits
            skipped = max(top - row, 0)
            for start in range(0, width, WIDTH):
                at, pixel = (entry * side + skipped) * width + start, corner + skipped * pitch + start
                for _ in range(skipped, min(side, bottom - row)):
                    store(image, pixel, load(image, pixel) + light * load(values, at))
                    at, pixel = at + width, pixel + pitch


@in_place
def gather(table: StampTable, down: int, right: int, brightness: Array, image: Array, out: Array) -> None:
    """Add to `out`, which is shaped like the table, the adjoint of `render` with respect to the table."""
    _, spots, bits, pitch = table
    _, side, width = out.shape
    for site in range(len(spots)):
        if brightness[site] != 0:
            corner, entry = place(spots, site, down, right, bits, pitch)
            for row in range(side):
                for start in range(0, width, WIDTH):
                    at, pixels = (
                        (entry * side + row) * width + start,
                        load(image, corner + row * pitch + start),
                    )
                    store(out, at, load(out, at) + brightness[site] * pixels)


@kernel
def gram(table: StampTable, down: int, right: int, weight: Array, starts: Array, others: Array) -> Array:
    """The entries of MᵀWM between each site i and the sites others[starts[i] : starts[i + 1]]."""
    values, spots, bits, pitch = table
    _, side, width = values.shape
    out = np.zeros(len(others), np.float32)
    patch_pitch = 3 * width
    patch = np.zeros(3 * side * patch_pitch, np.float32)
    middle = side * patch_pitch + width
    for site in range(len(spots)):
        corner, entry = place(spots, site, down, right, bits, pitch)
        for row in range(side):
            for start in range(0, width, WIDTH):
                stamp = load(values, (entry * side + row) * width + start)
                store(
                    patch,
                    middle + row * patch_pitch + start,
                    stamp * load(weight, corner + row * pitch + start),
                )
        top, left = (spots[site, 0] + down) >> bits, (spots[site, 1] + right) >> bits
        for k in range(starts[site], starts[site + 1]):
            rows = ((spots[others[k], 0] + down) >> bits) - top
            columns = ((spots[others[k], 1] + right) >> bits) - left
            if abs(rows) < side and abs(columns) < side:
                _, entry = place(spots, others[k], down, right, bits, pitch)
                out[k] = total(
                    _overlap(values, entry, patch, middle + rows * patch_pitch + columns, patch_pitch)
                )
    return out

"""One pass down the canvas, in bands of rows that stay in the cache from one stage to the next.

A band's light, model and sums do not depend on where a pass begins or ends. So each thread can take a stretch
of bands, and the results are the same to the last bit for any number of threads. Where two stretches meet,
both threads write identical light and scores, but each draws only its own rows of the model.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.image import pixels
from mikado.kernels import stamp_table
from mikado.kernels.compiled import in_place, inline
from mikado.kernels.pinned import Pinned

# The stages, in their order.
LOAD = 1  # light, from the counts
PROJECT = 2  # sums = Mᵀ image
SCORE = 4  # for sites that do not overlap: sums = their brightnesses, and `lit` from those
RENDER = 8  # model = M lit
MEASURE = 16  # misfit, mean residual and spikes
SLOPES = 32  # the normal equations of the shift
SAMPLED = 64  # with SLOPES: from a sample of the bands, which is plenty where there are many atoms

_BAND_PIXELS = 8192
_CACHED_PIXELS = 100_000  # a larger canvas has left the core's cache by the next frame
_SAMPLED_PIXELS, _LEAST_SHARE = 80_000, 1 / 8
_NEVER = 2**30  # marks a diagonal that has not been computed at any shift
_GOLDEN = (5**0.5 - 1) / 2  # its multiples pick a sample of bands that no lattice can alias with
_FAINT = 0.1  # of an atom's brightness: less light at a site is left out of the model image
_CLIPPED, _CHECKSUM, _SQUARES, _RESIDUALS, _WEIGHTS, _SPIKES, _SLOPES = range(7)  # columns of `totals`

# The frame as uint16 and as float32, of which one is empty; the flat index of the window's first pixel in it;
# and the counts at which a pixel saturates.
Counts = tuple[Array, Array, int, float]
Slopes = tuple[float, float, float, float, float]
# Whether a pixel is saturated, the counts' checksum, misfit, mean residual, whether a pixel stands far out.
Summary = tuple[bool, float, float, float, bool, Slopes]


class Bands(NamedTuple):
    planes: pixels.Planes
    reader: pixels.Reader
    table: stamp_table.StampTable
    height: int  # rows of a band
    first_runs: Array  # (bands + 1,)
    seen: Array  # the parts of the runs that have any weight
    first_seen: Array
    sites: Array  # (n,) from the top down
    sites_above: Array  # how many have their stamp's corner above each row of phases
    mean: Array  # (n,) μ
    diagonal: Array  # (n,) of G
    weighed_at: Array  # (n, 2) the shift for which each site's diagonal was computed
    least_diagonal: float
    uneven: bool  # whether G changes with the shift
    pixel_count: int
    share: float  # of the bands that are in the sample
    totals: Array  # (bands, 11)

    @classmethod
    def of(
        cls, planes: pixels.Planes, reader: pixels.Reader, table: stamp_table.StampTable, mean: Array,
        uneven: bool,
    ) -> "Bands":  # fmt: skip
        height, rows = max(_BAND_PIXELS // planes.pitch, 4), len(planes.light) // planes.pitch
        tops = np.arange(0, rows + height, height)
        sites = np.argsort(table.spots[:, 0], kind="stable").astype(np.uint32)
        above = np.searchsorted(table.spots[sites, 0], np.arange((rows << table.bits) + 1)).astype(np.int32)
        own = np.arange(len(sites) + 1, dtype=np.uint32)
        diagonal = stamp_table.gram(table, 0, 0, planes.weight, own, own[:-1])
        least = 1e-4 * float(diagonal.max()) + 1e-30  # for a site with no usable pixel
        count, unweighed = int(np.count_nonzero(planes.weight)), np.full((len(sites), 2), _NEVER, np.int32)
        share = min(max(_SAMPLED_PIXELS / count, _LEAST_SHARE), 1.0)
        seen, totals = pixels.runs_of(planes.weight > 0), np.zeros((len(tops) - 1, _SLOPES + 5))
        firsts = [np.searchsorted(runs[:, 0], tops * planes.pitch) for runs in (planes.runs, seen)]
        return cls(
            planes, reader, table, height, firsts[0], seen, firsts[1], sites, above, mean,
            diagonal.clip(least), unweighed, least, uneven, count, share, totals,
        )  # fmt: skip

    def stretches(self, count: int) -> list[tuple[int, int]]:
        """Up to `count` ranges of bands, with about as many pixels in each."""
        before = np.r_[0, np.cumsum(np.diff(self.planes.runs))][self.first_runs]
        cuts = np.searchsorted(before, np.arange(1, count) * before[-1] / count)
        return list(pairwise(sorted({0, *cuts.tolist(), len(self.totals)})))

    def runs_with_spikes(self) -> Array:
        return np.asarray(self.seen[np.repeat(self.totals[:, _SPIKES] > 0, np.diff(self.first_seen))])


@inline
def drawn(brightness: float, expected: float) -> float:
    """The brightness with which a resolved site enters the model image."""
    return brightness if brightness > np.float32(_FAINT) * expected else np.float32(0)  # type: ignore[return-value]


@in_place
def scan(
    pinned: Pinned[Bands], stages: int, counts: Counts, gain: float, offset: float, down: int, right: int,
    scale: float, image: Array, sums: Array, lit: Array, first: int, last: int,
) -> Summary:  # fmt: skip
    """Run the `stages` on the bands from `first` up to `last`, with the sites shifted by whole phases.

    With RENDER, the slopes are left out of a band that touches another stretch.
    """
    bands = pinned.value
    planes, height, count = bands.planes, bands.height, len(bands.totals)
    # How many bands a stamp can reach below the one that it starts in.
    lag = (bands.table.values.shape[1] + height - 2) // height
    halo = lag if stages & SCORE else 0
    ahead = (lag + 1) * height * planes.pitch if stages & LOAD and bands.pixel_count > _CACHED_PIXELS else 0
    seam = 1 if stages & RENDER else 0
    for lead in range(max(first - lag, 0), last + lag + 1):
        if stages & LOAD and first - halo <= lead < min(last + halo, count):
            _load(bands, counts, gain, offset, lead)
        if stages & RENDER and first <= lead < last:
            pixels.clear(planes.runs[bands.first_runs[lead] : bands.first_runs[lead + 1]], planes.model)
        band = lead - lag
        if max(first - lag, 0) <= band < last:
            sites = bands.sites[_sites_above(bands, band, down) : _sites_above(bands, band + 1, down)]
            if stages & PROJECT and band >= first:
                for site in sites:
                    sums[site] = stamp_table.light_under(bands.table, site, down, right, image)
            if stages & SCORE:
                _score(bands, sites, band >= first, down, right, scale, sums, lit)
            if stages & RENDER:
                rows = first * height, last * height
                stamp_table.render(bands.table, down, right, lit, planes.model, sites, rows[0], rows[1])
        if stages & MEASURE and first <= band < last:
            for k, value in enumerate(pixels.measure(planes, _seen(bands, band), ahead)):
                bands.totals[band, _SQUARES + k] = value
        if stages & SLOPES and first + seam * (first > 0) <= band - 1 < last - seam * (last < count):
            runs = _seen(bands, band - 1)
            wanted = not stages & SAMPLED or band * _GOLDEN % 1 < bands.share
            for k, value in enumerate(pixels.slopes(planes, runs[: len(runs) * wanted])):
                bands.totals[band - 1, _SLOPES + k] = value
    return _summary(bands.totals, bands.pixel_count)


@inline
def _seen(bands: Bands, band: int) -> Array:
    return bands.seen[bands.first_seen[band] : bands.first_seen[band + 1]]


@inline
def _sites_above(bands: Bands, band: int, down: int) -> int:
    row = (band * bands.height << bands.table.bits) - down
    return bands.sites_above[min(max(row, 0), len(bands.sites_above) - 1)]  # type: ignore[no-any-return]


@inline
def _load(bands: Bands, counts: Counts, gain: float, offset: float, band: int) -> None:
    whole, real, corner, ceiling = counts
    planes, reader, top, bottom = bands.planes, bands.reader, band * bands.height, (band + 1) * bands.height
    if len(whole):
        clipped, checksum = pixels.convert(planes, reader, whole, corner, ceiling, gain, offset, top, bottom)
    else:
        clipped, checksum = pixels.convert(planes, reader, real, corner, ceiling, gain, offset, top, bottom)
    bands.totals[band, _CLIPPED], bands.totals[band, _CHECKSUM] = clipped, checksum


@inline
def _score(
    bands: Bands, sites: Array, own: bool, down: int, right: int, scale: float, out: Array, lit: Array
) -> None:
    """Estimate these sites' brightness. Only a thread's `own` sites use their cached diagonal.

    Another thread may be writing those of the others.
    """
    for site in sites:
        diagonal, at = bands.diagonal[site], bands.weighed_at[site]
        if bands.uneven and not (own and at[0] == down and at[1] == right):
            diagonal = stamp_table.weight_under(bands.table, site, down, right, bands.planes.weight)
            diagonal = max(diagonal, np.float32(bands.least_diagonal))
            if own:
                bands.diagonal[site], at[0], at[1] = diagonal, down, right
        brightness = stamp_table.light_under(bands.table, site, down, right, bands.planes.light) / diagonal
        out[site], lit[site] = brightness, drawn(brightness, np.float32(scale) * bands.mean[site])


@in_place
def _summary(totals: Array, pixel_count: int) -> Summary:
    checksum = 0.0
    for band in range(len(totals)):
        checksum = checksum * (1 + 2.0**-14) + totals[band, _CHECKSUM]
    slopes = (
        _sum(totals, _SLOPES) / 2,
        _sum(totals, _SLOPES + 1) / 2,
        _sum(totals, _SLOPES + 2) / 4,
        _sum(totals, _SLOPES + 3) / 4,
        _sum(totals, _SLOPES + 4) / 4,
    )
    misfit = _sum(totals, _SQUARES) / pixel_count
    residual = _sum(totals, _RESIDUALS) / max(_sum(totals, _WEIGHTS), 1e-20)
    return _sum(totals, _CLIPPED) > 0, checksum, misfit, residual, _sum(totals, _SPIKES) > 0, slopes


@in_place
def _sum(totals: Array, column: int) -> float:
    value = 0.0
    for band in range(len(totals)):
        value += totals[band, column]
    return value

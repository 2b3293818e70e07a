"""What happened frame by frame, grouped into points for plotting."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mikado.analysis.shares import Share, shot_share, shot_terms
from mikado.arrays import Array
from mikado_client.statistics.sites import site_index

_MAX_FRAMES = 5000
_MAX_BYTES = 32 * 2**20
_ONES = np.array([bin(byte).count("1") for byte in range(256)], np.uint8)
_ROW = np.dtype(
    [(name, float) for name in ("time", "misfit", "latency", "error_rate")]
    + [(name, int) for name in ("atoms", "tried", "survived", "trusted")]
    + [("shift", float, 2)]
)


@dataclass(frozen=True, eq=False)
class TrendPoints:
    """One entry per group of consecutive frames, oldest first. Plain names are the group's mean."""

    time: Array  # of the group's last frame, in seconds
    frames: Array
    atoms: Array
    fewest_atoms: Array
    most_atoms: Array
    loading: Share
    survival: Share
    shift: Array  # (points, 2) pixels
    misfit: Array
    worst_misfit: Array
    latency: Array  # milliseconds
    worst_latency: Array
    error_rate: Array  # the detector's running estimate for all the sites, or NaN

    def __repr__(self) -> str:
        return f"<TrendPoints: {len(self.time)} points from {self.frames.sum():,} frames>"


class Trends:
    """The last 5,000 frames of an array (fewer above 25,000 sites), in constant memory."""

    def __init__(self, site_count: int) -> None:
        self.site_count = site_count
        width = -(-site_count // 8)
        self._rows = np.zeros(min(_MAX_FRAMES, _MAX_BYTES // (2 * width)), _ROW)
        self._bits = np.empty((2, len(self._rows), width), np.uint8)  # occupied now, and in the image before
        self._bits.fill(0)  # claims the memory now, so that it does not creep up for hours
        self._added = 0

    def __repr__(self) -> str:
        return f"<Trends of {min(self._added, len(self._rows)):,} frames at {self.site_count:,} sites>"

    def add(
        self,
        time: float,
        occupied: Array,
        before: Array | None = None,
        *,
        shift: ArrayLike = (0, 0),
        misfit: float = np.nan,
        latency: float = np.nan,
        trusted: bool = True,
        error_rate: float = np.nan,
    ) -> None:
        """Count a frame. `before` is the occupancy of the previous image of its shot, for survival."""
        earlier = np.zeros_like(occupied) if before is None else before
        counts = map(np.count_nonzero, (occupied, earlier, occupied & earlier))
        row = self._added % len(self._rows)
        self._rows[row] = (time, misfit, latency, error_rate, *counts, trusted, shift)
        self._bits[:, row] = np.packbits([occupied, earlier], axis=1, bitorder="little")
        self._added += 1

    def points(self, sites: ArrayLike | None = None, most: int = 40) -> TrendPoints | None:
        """Up to `most` + 1 points, with atoms counted at `sites` (None for all). None before any frame."""
        if not self._added:
            return None
        numbers = np.arange(max(0, self._added - len(self._rows)), self._added)
        kept = numbers % len(self._rows)
        rows = self._rows[kept]
        atoms, tried, survived, site_count = rows["atoms"], rows["tried"], rows["survived"], self.site_count
        if sites is not None:
            chosen = np.zeros(self.site_count, bool)
            chosen[site_index(sites, self.site_count)] = True
            # Eight sites at a time, since a target may have thousands.
            mask = np.packbits(chosen, bitorder="little")
            now, earlier = (self._bits[:, :, mask > 0] & mask[mask > 0])[:, kept]
            atoms, tried, survived = (_ONES[bits].sum(1, dtype=int) for bits in (now, earlier, now & earlier))
            site_count = int(chosen.sum())
        # Groups of a power of two, counted from the first frame, stay put as new frames arrive.
        size = 1 << ((len(rows) - 1) // most).bit_length()
        starts = np.flatnonzero(np.diff(numbers // size, prepend=-1))
        frames = np.diff(starts, append=len(rows))

        def summed(values: Array) -> Array:
            return np.add.reduceat(values, starts)

        def shares(successes: Array, trials: ArrayLike) -> Share:
            return shot_share(summed((rows["trusted"] * shot_terms(successes, trials)).T).T)

        return TrendPoints(
            time=rows["time"][starts + frames - 1],
            frames=frames,
            atoms=summed(atoms) / frames,
            fewest_atoms=np.minimum.reduceat(atoms, starts),
            most_atoms=np.maximum.reduceat(atoms, starts),
            loading=shares(atoms, site_count),
            survival=shares(survived, tried),
            shift=summed(rows["shift"]) / frames[:, None],
            misfit=summed(rows["misfit"]) / frames,
            worst_misfit=np.maximum.reduceat(rows["misfit"], starts),
            latency=summed(rows["latency"]) / frames,
            worst_latency=np.maximum.reduceat(rows["latency"], starts),
            error_rate=summed(rows["error_rate"]) / frames,
        )

"""Sorting: which sites it fills, in which image that shows, and how well it does."""

import itertools
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mikado.analysis.shares import Share, share, shot_share, shot_terms
from mikado.arrays import Array

_MAX_SHOTS, _MAX_READINGS = 10_000, 20_000_000  # that are kept of one image
_SHOTS_TO_FIND_IT = 200  # the last ones, so that a new target replaces the old
_ENOUGH_HOLES = 10  # at a site, to tell whether they get filled
_MOSTLY = 0.75  # of the target's holes. Another loading, as of a second species, fills fewer


class Target(NamedTuple):
    """The sites that should all be filled, and the image that shows whether they are."""

    image: int | None
    sites: tuple[int, ...]


class TargetFigures(NamedTuple):
    target: Target
    filling: Share
    perfect: Share  # of the shots


class Occupancies:
    """One image's recent occupancies, each beside those of the earlier images of its shot."""

    def __init__(self, site_count: int) -> None:
        self._site_count = site_count
        room = max(1, min(_MAX_SHOTS, _MAX_READINGS // site_count))
        self._occupied: deque[bytes] = deque(maxlen=room)
        self._pairs: deque[bytes] = deque(maxlen=_SHOTS_TO_FIND_IT)

    def add(self, occupied: Array, earlier: Array | None) -> None:
        """`earlier` (n,) says whether any earlier image of the shot had an atom at the site."""
        self._occupied.append(np.packbits(occupied).tobytes())
        if earlier is not None:
            self._pairs.append(np.packbits(earlier).tobytes() + self._occupied[-1])

    def figures(self, target: Target, shots: int | None = None) -> TargetFigures:
        """Of the last `shots`, or of all that are kept."""
        recent = b"".join(itertools.islice(reversed(self._occupied), shots))
        filled, size = self._unpacked(recent)[:, list(target.sites)].sum(1), len(target.sites)
        filling = shot_share(shot_terms(filled, size).sum(1))
        return TargetFigures(target, filling, share(np.count_nonzero(filled == size), len(filled)))

    def pairs(self) -> tuple[Array, Array]:
        """(shots, n) the earlier images' occupancies, and this one's."""
        rows = self._unpacked(b"".join(self._pairs))
        return rows[0::2], rows[1::2]

    def _unpacked(self, packed: bytes) -> Array:
        rows = np.frombuffer(packed, np.uint8).reshape(-1, -(-self._site_count // 8))
        return np.unpackbits(rows, axis=1, count=self._site_count).view(bool)


def find_target(images: Mapping[int, Occupancies]) -> Target | None:
    """The sites whose holes get filled with atoms from elsewhere, and the last image before which they do.

    A hole is a site that was empty in all earlier images. So an atom that was only dark in the last one,
    as after a state's readout, does not pass for one that has been moved.
    """
    target: Target | None = None
    for image in sorted(images):
        earlier, occupied = images[image].pairs()
        if target is None:
            sites = _sites_that_get_filled(earlier, occupied)
        elif max(target.sites) < occupied.shape[1]:  # a further round has too few holes to tell the sites
            sites = target.sites
        else:
            continue
        if sites and _was_sorted(earlier, occupied, list(sites)):
            target = Target(image, sites)
    return target


def _sites_that_get_filled(earlier: Array, occupied: Array) -> tuple[int, ...]:
    holes, arrivals = (~earlier).sum(0), (occupied & ~earlier).sum(0)
    loaded = earlier.any(0)  # a zone that never loads has holes enough long before the others do
    if not loaded.any() or np.median(holes[loaded]) < _ENOUGH_HOLES:
        return ()
    mostly_filled = np.where(holes > 0, arrivals > holes / 2, occupied.mean(0) > 1 / 2)
    return tuple(np.flatnonzero(mostly_filled).tolist())


def _was_sorted(earlier: Array, occupied: Array, sites: list[int]) -> bool:
    holes, arrivals = (~earlier)[:, sites].sum(), (occupied & ~earlier)[:, sites].sum()
    departures = (earlier & ~occupied).sum()
    came_from_elsewhere = departures > arrivals / 2  # unlike those of the loading after a background image
    return bool(holes >= _ENOUGH_HOLES and share(arrivals, holes).low > _MOSTLY and came_from_elsewhere)

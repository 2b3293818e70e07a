"""Overlapping tiles that each fit in memory, and the threads that work through them."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise, product
from typing import NamedTuple, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from mikado.arrays import Array
from mikado.fitting.sample import Box, room_for
from mikado.kernels import cores

_MOST_THREADS = 4  # each holds a tile several times over

Result = TypeVar("Result")


class Tile(NamedTuple):
    core: Box  # the cores cover the field once
    box: Box  # the core and a margin around it, whose atoms' light reaches into the core

    @property
    def origin(self) -> Array:
        return np.array([part.start for part in self.box])

    @property
    def centre(self) -> Array:
        return np.array([(part.start + part.stop) / 2 for part in self.core])

    @property
    def own(self) -> Box:
        """The core, in the tile's pixels."""
        rows, columns = (
            slice(part.start - box.start, part.stop - box.start)
            for part, box in zip(self.core, self.box, strict=True)
        )
        return rows, columns


def within(places: Array, box: Box, margin: float = 0.0) -> Array:
    first, stop = np.array([[part.start, part.stop] for part in box]).T - 0.5
    return np.asarray(((places > first - margin) & (places < stop + margin)).all(1))


def tile_size(size: Array, frames: int) -> Array:
    """The rows and columns that fit in memory: a square, unless the field is narrower."""
    area = room_for(frames)
    return np.asarray(np.minimum(size, area // np.minimum(size[::-1], int(area**0.5))))


def tiles_over(size: Array, frames: int, halo: int) -> list[Tile]:
    spans = []
    for length, side in zip(size.tolist(), tile_size(size, frames).tolist(), strict=True):
        count = 1 if side == length else -(-length // max(side - 2 * halo, 2 * halo))
        edges = pairwise(length * step // count for step in range(count + 1))
        spans.append([(slice(a, b), slice(max(a - halo, 0), min(b + halo, length))) for a, b in edges])
    return [Tile(*zip(*each, strict=True)) for each in product(*spans)]


def in_threads(work: Callable[[Tile], Result], tiles: Sequence[Tile]) -> Iterator[Result]:
    """Run `work` on each tile. The results come in order, and do not depend on the number of cores."""
    with threadpool_limits(1):
        pool = ThreadPoolExecutor(min(cores.available(), _MOST_THREADS))
        try:
            futures = [pool.submit(work, tile) for tile in tiles]
            while futures:
                if wait(futures[:1], 0.2).done:  # on Windows, a wait with no timeout ignores Ctrl-C
                    yield futures.pop(0).result()
        finally:
            pool.shutdown(cancel_futures=True)

"""Refuses frames that were never written. HDF5 itself silently reads them as its fill value, usually 0."""

from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError

Place = tuple[int | slice, ...]  # a whole number or a full slice for each axis


class Written:
    """A dataset that gives only the frames that were written."""

    def __init__(self, dataset: Any) -> None:
        self._dataset = dataset

    def take(self, at: Place) -> Array:
        dataset = self._dataset
        pixels: Array = dataset[at]
        unfilled = self._is_fill(pixels)
        if not unfilled.any():
            return pixels
        if dataset.is_virtual:
            # A missing source file reads as fill values, and nothing else tells of it.
            if unfilled.all():
                raise FrameError("is in none of the files that the dataset is made of. Copy those beside it.")
        elif not self._has_storage(at) or (
            unfilled.all() and self._shares_storage(at) and self._has_offset(at)
        ):
            raise FrameError(
                "was never written, or only in part. If the run ended there, take the frames before it "
                "with --limit."
            )
        return pixels

    def _is_fill(self, pixels: Array) -> Array:
        fill = self._dataset.fillvalue
        return np.asarray(pixels != pixels if fill != fill else pixels == fill)

    def _has_storage(self, at: Place) -> bool:
        dataset = self._dataset
        if not dataset.chunks:
            return bool(dataset.external or dataset.id.get_storage_size())
        starts = (
            range(0, length, chunk) if isinstance(k, slice) else [k - k % chunk]
            for k, length, chunk in zip(at, dataset.shape, dataset.chunks, strict=True)
        )
        return self._chunks is None or self._chunks.issuperset(product(*starts))

    @cached_property
    def _chunks(self) -> set[tuple[int, ...]] | None:
        """Where the stored chunks start. None if all are stored."""
        dataset = self._dataset
        if dataset.id.get_num_chunks() == np.prod(-(-np.array(dataset.shape) // dataset.chunks)):
            return None
        stored: set[tuple[int, ...]] = set()
        dataset.id.chunk_iter(lambda chunk: stored.add(chunk.chunk_offset))
        return stored

    def _shares_storage(self, at: Place) -> bool:
        """Whether writing another frame would have made room for this one."""
        chunks = self._dataset.chunks or self._dataset.shape
        return any(chunk > 1 for k, chunk in zip(at, chunks, strict=True) if not isinstance(k, slice))

    def _has_offset(self, at: Place) -> bool:
        """A camera with an offset gives no frame of zeros, while one that counts photons may."""
        first = self._dataset[tuple(k if isinstance(k, slice) else 0 for k in at)]
        return bool(self._is_fill(first).mean() < 0.5)

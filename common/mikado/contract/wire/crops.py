"""Frames of which only some boxes travel, and the service's request for those."""

from __future__ import annotations

import math
from collections.abc import Iterable
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.contract.wire.packing import ProtocolError, pack, shown, unpack
from mikado.limits import MAX_PIXELS

CROP = b"crop"  # a request is a subscription that starts so. With nothing after it, it asks for whole frames
MAX_BOXES = 64


class Box(NamedTuple):
    """Rows from `top` to before `bottom`, and columns likewise."""

    top: int
    bottom: int
    left: int
    right: int

    @classmethod
    def of(cls, slices: Iterable[slice], shape: tuple[int, int], margin: int = 0) -> Box:
        """With `margin` more pixels on each side, and cut to a frame of that shape."""
        (top, bottom), (left, right) = (
            (max(0, int(part.start) - margin), min(size, int(part.stop) + margin))
            for part, size in zip(slices, shape)
        )
        return cls(top, bottom, left, right)

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    @property
    def size(self) -> int:
        return (self.bottom - self.top) * (self.right - self.left)

    def joined(self, other: Box) -> Box:
        top, bottom, left, right = zip(self, other)
        return Box(min(top), max(bottom), min(left), max(right))


class Crop(NamedTuple):
    """Boxes in a frame of `shape`. Their pixels travel one box after another, each row by row."""

    shape: tuple[int, int]
    boxes: tuple[Box, ...]

    @classmethod
    def holding(cls, shape: tuple[int, int], boxes: Iterable[Box]) -> Crop:
        """Two boxes become one where that takes no more pixels."""
        kept = set(boxes)
        while pair := next(
            ((a, b) for a, b in combinations(sorted(kept), 2) if a.joined(b).size <= a.size + b.size), None
        ):
            kept = kept - set(pair) | {pair[0].joined(pair[1])}
        return cls(shape, tuple(sorted(kept)))

    @classmethod
    def checked(cls, shape: tuple[int, int], boxes: Any) -> Crop:
        """From a peer's list. Raises `ProtocolError`."""
        if math.prod(shape) > MAX_PIXELS:
            raise ProtocolError(f"a cropped frame's shape is over {MAX_PIXELS:,} pixels. Check it.")
        if type(boxes) is not list or not 0 < len(boxes) <= MAX_BOXES or not _lie_within(boxes, *shape):
            raise ProtocolError(
                f"crop = {shown(boxes)} should be 1 to {MAX_BOXES} boxes, each [top, bottom, left, right] "
                f"within the shape {list(shape)}."
            )
        return cls(shape, tuple(map(Box._make, boxes)))

    @classmethod
    def from_request(cls, topic: bytes) -> Crop | None:
        """None for one that asks for whole frames, or that this release cannot read."""
        try:
            fields = unpack(topic[len(CROP) :])
            rows, columns = fields["shape"]
            return cls.checked((int(rows), int(columns)), fields["crop"])
        except (KeyError, TypeError, ValueError, OverflowError):
            return None

    @property
    def request(self) -> bytes:
        return CROP + pack({"shape": self.shape, "crop": self.boxes})

    @property
    def size(self) -> int:
        return sum(box.size for box in self.boxes)

    def covers(self, boxes: Iterable[Box]) -> bool:
        return all(any(own.joined(box) == own for own in self.boxes) for box in boxes)

    def cut(self, frame: Array) -> bytes:
        return b"".join([frame[box.slices].tobytes() for box in self.boxes])

    def paste(self, values: Array, frame: Array) -> Array:
        """Put what `cut` took back in its place in `frame`, and return that."""
        start = 0
        for box in self.boxes:
            part = frame[box.slices]
            part[:] = values[start : start + part.size].reshape(part.shape)
            start += part.size
        return frame

    def whole(self, values: Array) -> Array:
        """A new frame, in which every pixel that was left out has the lowest of the values."""
        return self.paste(values, np.full(self.shape, values.min(), values.dtype))


def _lie_within(boxes: list[Any], rows: int, columns: int) -> bool:
    for box in boxes:
        if type(box) is not list or [*map(type, box)] != [int] * 4:
            return False
        if not (0 <= box[0] < box[1] <= rows and 0 <= box[2] < box[3] <= columns):
            return False
    return True

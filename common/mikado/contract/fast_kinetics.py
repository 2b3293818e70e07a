"""In fast kinetics, a camera shifts each exposure under a mask, and reads them all out as one picture."""

from __future__ import annotations

import re
from typing import NamedTuple

from mikado.arrays import Array
from mikado.errors import FrameError

MAX_STRIPS = 1000

_WRITTEN = re.compile(r"([0-9]{1,9})(?:x([0-9]{1,9}))?(?::(down|up|right|left))?")


class Strips(NamedTuple):
    """How the images lie in such a picture. They start at its edge, and have no gaps between them."""

    images: int
    size: int | None = None
    """Each image's rows, or its columns if they lie side by side. By default they fill the picture."""
    direction: str = "down"
    """From the first image to the later ones, with row 0 at the top."""

    @classmethod
    def parse(cls, given: int | str) -> Strips:
        """From the option `--fast-kinetics`: 4, "4x100" or "4x100:up"."""
        found = _WRITTEN.fullmatch("".join(str(given).lower().split()))
        if not found or not 0 < int(found[1]) <= MAX_STRIPS or int(found[2] or 1) == 0:
            raise FrameError(
                f"--fast-kinetics is {given!r:.40}. Give the number of images in a picture, up to "
                f"{MAX_STRIPS:,}, such as 4. 4x100 says that each has 100 rows, and 4:up, 4:right or 4:left "
                "that they do not follow each other from the top down."
            )
        return cls(int(found[1]), int(found[2]) if found[2] else None, found[3] or "down")

    @property
    def _axis(self) -> int:
        return 0 if self.direction in ("down", "up") else 1

    def shape_in(self, picture: tuple[int, ...]) -> tuple[int, int]:
        """An image's shape, in a picture of that shape. A `FrameError` goes on from its source's name."""
        length, lines = picture[self._axis], ("rows", "columns")[self._axis]
        if self.size is None and length % self.images:
            raise FrameError(
                f"has pictures of {length} {lines}, which are not {self.images} equal images. "
                f"Check --fast-kinetics. If some {lines} are left over, give those of one image too, "
                f"as in {self.images}x{max(1, length // self.images)}."
            )
        size = self.size or length // self.images
        if self.images * size > length:
            raise FrameError(
                f"has pictures of {length} {lines}, which cannot hold {self.images} images of {size}. "
                "Check --fast-kinetics."
            )
        return (size, picture[1]) if self._axis == 0 else (picture[0], size)

    def cut(self, picture: Array, image: int) -> Array:
        """A view of one image, which is not mirrored whatever the direction. Raises `FrameError`."""
        size = self.shape_in(picture.shape)[self._axis]
        start = image * size
        if self.direction in ("up", "left"):
            start = picture.shape[self._axis] - size - start
        return picture[start : start + size] if self._axis == 0 else picture[:, start : start + size]

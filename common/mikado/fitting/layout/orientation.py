"""Where the layout's x and y point in the picture that the report and the monitor show: row 0 at the top."""

import re
from typing import NamedTuple, Self

import numpy as np

from mikado.arrays import Array
from mikado.calibration.layout import DIRECTIONS, directions, in_words
from mikado.errors import CalibrationError
from mikado.fitting.layout import settings

_DEGREES = re.compile(r"[-+]?\d{1,3}(\.\d{1,9})?")


class Orientation(NamedTuple):
    degrees: Array  # (2,) of x and of y, anticlockwise from the right
    near: float  # degrees within which axes are these
    far: float  # degrees beyond which they surely are not

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        if text is None:
            return None
        words = text.lower().replace(",", " ").split() if isinstance(text, str) else []
        if len(words) == 2 and all(word in DIRECTIONS or _DEGREES.fullmatch(word) for word in words):
            degrees = np.array([float(DIRECTIONS.get(word, word)) for word in words])
            if abs(np.sin(np.radians(degrees[1] - degrees[0]))) > 0.5:
                by_words = any(word in DIRECTIONS for word in words)
                return cls(degrees, *(settings.BY_WORDS if by_words else settings.BY_DEGREES))
        raise CalibrationError(
            f"--orientation {text!r:.40} gives no two directions. Say where the layout's x and y point in "
            "the picture, such as right,up. Use right, left, up and down, or degrees anticlockwise from "
            "the right."
        )

    def error_of(self, axes: Array) -> Array:
        """Degrees between these and (..., 2, 2) axes: of x or of y, whichever is further off."""
        return np.asarray(np.abs((directions(axes) - self.degrees + 180) % 360 - 180).max(-1))

    def refuse_other(self, axes: Array, source: str) -> None:
        if self.error_of(axes) > settings.BY_WORDS[1]:
            raise CalibrationError(
                f"--orientation contradicts {source}, where x and y point {in_words(axes)}. "
                "Leave the option out, or check the layout."
            )

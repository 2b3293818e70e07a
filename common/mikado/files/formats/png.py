"""PNG, in 8 or 16 bits of grey."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from PIL import PngImagePlugin

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.stack import Choice, Stack, without_colour

_DEPTH, _COLOUR_TYPE = 24, 25  # bytes of the file


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file:
        header = file.read(_COLOUR_TYPE + 1)
        file.seek(0)
        with PngImagePlugin.PngImageFile(file) as picture:
            grey = header[_COLOUR_TYPE] == 0
            if header[_DEPTH] == 16 and not grey:  # Pillow would drop the lower eight bits
                raise FrameError("has 16-bit colour or transparency. Save it as 16-bit grey.")

            def read(index: int) -> Array:
                picture.seek(index)
                return without_colour(np.asarray(picture if grey else picture.convert("RGBA")))

            def verify() -> None:
                with PngImagePlugin.PngImageFile(path) as again:
                    again.verify()
                if not grey:
                    read(0)

            yield Stack(picture.n_frames, (picture.height, picture.width), read, verify=verify)

"""Which image of a shot the user means. Every command, argument and expression asks `image_number`."""

import re
from collections.abc import Iterable

import numpy as np
import xarray as xr

from mikado.errors import MikadoError

Image = int | str  # such as 2, "2" or "image2"

_NUMBERED = re.compile(r"(?:image)?(-?[0-9]{1,9})", re.IGNORECASE)
_MOST_LISTED = 20


def image_number(data: xr.Dataset, image: Image) -> int:
    """The number of an image that the shots have."""
    present = data["image"].to_numpy().tolist()
    listing = ", ".join(map(str, present[:_MOST_LISTED]))
    if isinstance(image, str):
        numbered = _NUMBERED.fullmatch(image.strip())
        if not numbered:
            raise MikadoError(
                f"no image is called {image!r:.40}. Write one like image{present[-1]}: "
                f"the shots have the images {listing}."
            )
        image = int(numbered[1])
    if image not in present:
        raise MikadoError(
            f"the shots have no image {image}, only {listing}. Images count from 0, and `mikado detect` "
            "needs --images-per-shot to tell them apart."
        )
    return int(image)


def image_numbers(data: xr.Dataset, images: Image | Iterable[Image]) -> list[int]:
    """Of one image or of several, in their order."""
    return [image_number(data, image) for image in np.ravel(np.array(images, object))]


def image_places(data: xr.Dataset, images: Iterable[Image]) -> list[int]:
    """Where the images are along the data set's dimension."""
    present = data["image"].to_numpy().tolist()
    return [present.index(image_number(data, image)) for image in images]

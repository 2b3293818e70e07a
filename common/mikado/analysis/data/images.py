"""Which image of a shot the user means. Every command, argument and expression asks `image_number`."""

from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import xarray as xr

from mikado.arrays import Array
from mikado.contract.images import Image as Image
from mikado.contract.images import number_or_name
from mikado.errors import MikadoError

# Coordinates, if they hold for any image.
NAME, BACKGROUND, FIXED_PRIOR = "image_name", "image_is_background", "image_has_fixed_prior"

_MOST_LISTED = 20


def image_coordinates(
    images: Array,
    names: Iterable[tuple[int, str]],
    backgrounds: Collection[int],
    fixed_priors: Collection[int],
) -> tuple[dict[str, Any], list[str]]:
    """The data set's coordinates along these images, and warnings.

    `names` pairs numbers with names. Where the pairs contradict each other, a name could mean the wrong
    image, and so means none.
    """
    numbers = images.tolist()
    pairs = {(image, name) for image, name in names if name and image in numbers}
    uses = Counter(each for pair in pairs for each in pair)
    agreed = {image: name for image, name in pairs if uses[image] == uses[name] == 1}
    coordinates: dict[str, Any] = {"image": images}
    if agreed:
        coordinates[NAME] = "image", np.array([agreed.get(image, "") for image in numbers], object)
    for coordinate, marked in (BACKGROUND, backgrounds), (FIXED_PRIOR, fixed_priors):
        if any(image in marked for image in numbers):
            coordinates[coordinate] = "image", np.isin(images, list(marked))
    disputed = ", ".join(f"{image} is {name}" for image, name in sorted(pairs) if image not in agreed)
    warning = f"the results disagree on the images' names ({disputed:.200}). Give these images by number."
    return coordinates, [warning] * bool(disputed)


def image_names(data: xr.Dataset) -> dict[int, str]:
    """By number, for the images that have one."""
    if NAME not in data.coords:
        return {}
    pairs = zip(data["image"].values.tolist(), data[NAME].values.tolist(), strict=True)
    return {image: name for image, name in pairs if name}


def background_images(data: xr.Dataset) -> list[int]:
    """Those that never hold atoms, by their calibration."""
    return _marked(data, BACKGROUND)


def fixed_prior_images(data: xr.Dataset) -> list[int]:
    """Those whose threshold does not follow the filling, so that their error rates do not either."""
    return _marked(data, FIXED_PRIOR)


def _marked(data: xr.Dataset, coordinate: str) -> list[int]:
    return data["image"].values[data[coordinate].values].tolist() if coordinate in data.coords else []


def images_of_atoms(data: xr.Dataset) -> list[int]:
    """The images among which a default is chosen: all but the backgrounds."""
    present, backgrounds = data["image"].values.tolist(), background_images(data)
    return [image for image in present if image not in backgrounds] or list(present)


def image_number(data: xr.Dataset, image: Image) -> int:
    """The number of an image that the shots have."""
    present, names = data["image"].to_numpy().tolist(), image_names(data)
    listing = ", ".join(f"{k} ({names[k]})" if k in names else str(k) for k in present[:_MOST_LISTED])
    image = number_or_name(image)
    if isinstance(image, str):
        if image not in names.values():
            example = names.get(present[-1], f"image{present[-1]}")
            raise MikadoError(
                f"no image is called {image!r:.40}. Write one like {example}: "
                f"the shots have the images {listing}."
            )
        return next(number for number, name in names.items() if name == image)
    if image not in present:
        raise MikadoError(
            f"the shots have no image {image}, only {listing}. Images count from 0, and `mikado detect` "
            "needs --images-per-shot to tell them apart."
        )
    return int(image)


def image_numbers(data: xr.Dataset, images: Image | Iterable[Image]) -> list[int]:
    """Of one image or of several, in their order. "sorted-final" stands for those two and all between."""
    numbers = []
    for image in np.ravel(np.array(images, object)):
        first, dash, last = image.partition("-") if isinstance(image, str) else (image, "", "")
        if not (dash and first):
            numbers.append(image_number(data, image))
        elif (start := image_number(data, first)) <= (end := image_number(data, last)):
            numbers += [image_number(data, between) for between in range(start, end + 1)]
        else:
            raise MikadoError(f"{first} comes after {last}. Write {last}-{first}.")
    return numbers


def image_places(data: xr.Dataset, images: Iterable[Image]) -> list[int]:
    """Where the images are along the data set's dimension."""
    present = data["image"].to_numpy().tolist()
    return [present.index(image_number(data, image)) for image in images]

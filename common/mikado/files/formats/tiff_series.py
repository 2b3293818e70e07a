"""A TIFF file of several series, each of which may hold one image of every shot."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from mikado.errors import FrameError
from mikado.files.formats.tiff_axes import description_by_tifffile
from mikado.files.stack import MANY_IMAGES, Choice, Place, Placement, listed

_KEY = re.compile("series([0-9]+)")


def with_series(
    stated: Placement | None, tiff: Any, path: Path, count: int, choice: Choice
) -> Placement | None:
    """The series become the images of a shot if a key such as `series0,series1` lists them."""
    keys = [_KEY.fullmatch(key) for key in listed(choice.key)]
    if order := [int(key[1]) for key in keys if key]:
        return _as_images(stated or _appended_stacks(tiff, path, count), order, path)
    per_shot = choice.images_per_shot or 1
    if stated is None and 1 < per_shot < count:
        # Only as many series as a shot has images raise a doubt, which is said when the frames are arranged.
        stacks = _appended_stacks(tiff, path, count)
        if stacks and stacks.places[-1].series + 1 == per_shot:
            return stacks
    return stated


def _appended_stacks(tiff: Any, path: Path, count: int) -> Placement | None:
    """tifffile describes each array that it writes on that array's first page."""
    if len(tiff.pages) != count:  # as with a thumbnail: the pages are not the frames
        return None
    places: list[Place] = []
    for series in range(MANY_IMAGES):
        page = tiff.pages[len(places)].aspage()
        shape = description_by_tifffile(page).get("shape", ())
        frames = math.prod(shape[: -page.ndim])
        if len(shape) - page.ndim not in (0, 1) or len(places) + frames > count:
            return None
        places += (Place(series, shot, 0) for shot in range(frames))
        if len(places) == count:
            return Placement(str(path), tuple(places))
    return None


def _as_images(placement: Placement | None, order: list[int], path: Path) -> Placement:
    lengths = Counter(place.series for place in placement.places) if placement else Counter[int]()
    if placement is None or any(place.image for place in placement.places):
        raise FrameError("has no series that could each be one image of a shot. Leave out --key.")
    # The other series of a data set may lie in other files.
    elsewhere = [] if placement.dataset == str(path) else [each for each in order if each not in lengths]
    if sorted(order) != sorted({*lengths, *elsewhere}):
        names = ",".join(f"series{series}" for series in sorted(lengths))
        raise FrameError(f"holds {names}. Give --key each of them once, in the order of exposure.")
    if placement.dataset == str(path) and len(set(lengths.values())) > 1:
        listing = " and ".join(f"{count} in series{series}" for series, count in lengths.items())
        raise FrameError(f"holds unequal numbers of frames, {listing}, so they are not of the same shots.")
    places = (Place(0, place.shot, order.index(place.series)) for place in placement.places)
    return Placement(placement.dataset, tuple(places))

"""A TIFF file of several series, each of which may hold one image of every shot."""

import math
import re
from collections import Counter
from pathlib import Path
from typing import Any

from mikado.errors import FrameError
from mikado.files.formats.tiff_axes import description_by_tifffile
from mikado.files.stack import Choice, Place, Placement, listed, series_may_be_images

_KEY = re.compile("series([0-9]+)")
_MOST_SERIES = 1000  # that are looked into, since each one's description has to be read


def with_series(
    stated: Placement | None, tiff: Any, path: Path, count: int, choice: Choice
) -> Placement | None:
    """The series become the images of a shot if a key such as `series0,series1` lists them."""
    keys = [_KEY.fullmatch(key) for key in listed(choice.key)]
    if order := [int(key[1]) for key in keys if key]:
        return _as_images(stated or _appended_stacks(tiff, path, count), order, path)
    per_shot = choice.images_per_shot or 1
    if stated is None and 1 < per_shot < count:
        # The warning about this guess comes later, when the frames are arranged.
        stacks = _appended_stacks(tiff, path, count)
        if stacks and series_may_be_images(stacks.places, per_shot):
            return stacks
    return stated


def _appended_stacks(tiff: Any, path: Path, count: int) -> Placement | None:
    """tifffile describes each array that it writes on that array's first page."""
    if len(tiff.pages) != count:  # as with a thumbnail: the pages are not the frames
        return None
    places: list[Place] = []
    for series in range(_MOST_SERIES):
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
    """`order` lists the series of the first run. Those of any later runs follow in the same order."""
    lengths = Counter(place.series for place in placement.places) if placement else Counter[int]()
    if placement is None or any(place.image for place in placement.places):
        raise FrameError("has no series that could each be one image of a shot. Leave out --key.")
    images, is_whole = len(order), placement.dataset == str(path)  # or other series lie in other files
    lists_a_run = sorted(order) == list(range(images)) and images > 1
    if lists_a_run and (not is_whole or sorted(lengths) == list(range(len(lengths) // images * images))):
        runs_and_images = {series: (series // images, order.index(series % images)) for series in lengths}
    elif sorted(order) == sorted({*lengths, *(() if is_whole else order)}):
        runs_and_images = {series: (0, order.index(series)) for series in lengths}
    else:
        names = ",".join(f"series{series}" for series in sorted(lengths))
        raise FrameError(
            f"holds {names:.200}. Give --key each of them once, in the order of exposure, or those of the "
            "first run if several follow each other."
        )
    runs = {run for run, _ in runs_and_images.values()}
    if is_whole and len({(runs_and_images[series][0], count) for series, count in lengths.items()}) > len(
        runs
    ):
        listing = " and ".join(f"{count} in series{series}" for series, count in lengths.items())
        raise FrameError(
            f"holds unequal numbers of frames, {listing:.200}, so they are not of the same shots."
        )
    places = []
    for series, shot, _ in placement.places:
        run, image = runs_and_images[series]
        places.append(Place(run, shot, image))
    return Placement(placement.dataset, tuple(places))

"""What an HDF5 dataset says of its axes: by labels, by xarray's scales, or in an attribute `axes`."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from mikado.files.formats.containers import Stored, stack_of
from mikado.files.formats.labscript import as_text
from mikado.files.stack import FrameAxis, Stack, image_by_image

_IMAGES = re.compile("c|ch|(channel|image|img|picture|exposure)s?", re.IGNORECASE)
_SHOTS = re.compile("t|(time|shot|frame|rep|repetition|run)s?", re.IGNORECASE)


def stack_as_labelled(dataset: Any, array: Stored, path: Path) -> Stack:
    names = _axis_names(dataset)
    counts_frames = [bool(_IMAGES.fullmatch(name) or _SHOTS.fullmatch(name)) for name in names]
    # A colour axis of length 1 comes last too, but after the rows and columns of a stack.
    if len(names) < 3 or counts_frames[0] == counts_frames[-1] or array.shape[-1] == 1:
        return stack_of(array, None)
    axis: FrameAxis = "first" if counts_frames[0] else "last"
    stack = stack_of(array, axis)
    slowest, following = (0, 1) if axis == "first" else (-1, -2)
    if len(names) == 4 and _IMAGES.fullmatch(names[slowest]) and _SHOTS.fullmatch(names[following]):
        images, shots = array.shape[slowest], array.shape[following]
        return replace(stack, images_per_shot=images, placement=image_by_image(str(path), images, shots))
    return replace(stack, axes_assumed=stack.axes_assumed and not _SHOTS.fullmatch(names[slowest]))


def _axis_names(dataset: Any) -> list[str]:
    """One for each axis, and empty where it has none."""
    for attribute in "DIMENSION_LABELS", "axes":
        if len(names := _words(dataset.attrs.get(attribute, ()))) == dataset.ndim:
            return names
    return [axis[0].name.rpartition("/")[2] if len(axis) else "" for axis in dataset.dims]


def _words(value: Any) -> list[str]:
    """Of a list, or of one text such as `CTYX` or `image:shot:y:x`."""
    if isinstance(value, bytes | str):
        text = as_text(value)
        return list(text) if text.isalpha() else re.findall(r"\w+", text)
    return [as_text(each) for each in value] if getattr(value, "ndim", 0) == 1 else []

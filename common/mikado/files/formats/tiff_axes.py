"""What a TIFF file says of its pages: the time, the channel and the slice that each one is.

Micro-Manager keeps an index, OME-TIFF has XML, and ImageJ and tifffile name the axes in a description.
"""

import json
import math
import os
from collections.abc import Iterable, Mapping
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from mikado.files.parts import first_part
from mikado.files.remarks import remark_once
from mikado.files.stack import MANY_IMAGES, Place, Placement, Stack

_FEW_CHANNELS = 8  # tifffile calls the one axis of any plain stack its channels


def find_placement(tiff: Any, path: Path, stack: Stack) -> Placement | None:
    """None if the file says no more than that its frames follow each other."""
    count = stack.count
    stated = (
        _micro_manager(tiff, path)
        or _ome(tiff, path, count)
        or _imagej(tiff, path, count)
        or _named_in_tifffile(tiff, path, count)
    )
    if stated is None:
        return None
    if len(stated.places) != count:
        if len({place.image for place in stated.places}) > 1:
            remark_once(f"{path} describes other pages than it has. They are taken in the order of the file.")
        return None
    plain = all(place == Place(0, shot, 0) for shot, place in enumerate(stated.places))
    whole = stated.dataset == str(path) and not tiff.is_mmstack
    return None if plain and whole and not stack.images_per_shot else stated


def has_only_channels(tiff: Any, count: int) -> bool:
    """Whether its few pages are the channels of one time, and so may be the images of one shot."""
    if not 1 < count <= _FEW_CHANNELS:
        return False
    if tiff.is_ome:
        return f'SizeC="{count}"' in tiff.ome_metadata
    return bool(tiff.is_imagej and tiff.imagej_metadata.get("channels") == count)


def description_by_tifffile(page: Any) -> dict[str, Any]:
    """Of the array that tifffile saved. Asking tifffile for its series would parse every page."""
    description = page.shaped_description or ""
    return dict(json.loads(description)) if description.startswith("{") else {}


def _axis_of_shots(axes: Iterable[str]) -> str:
    """Time if it is among them, and the channels only if there is no other."""
    return min(axes, key=lambda axis: (axis != "T", axis == "C"), default="T")


def _varying(sizes: Mapping[str, int]) -> list[str]:
    """OME, ImageJ and Micro-Manager have all axes in every file, so one of length 1 says nothing."""
    return [axis for axis, size in sizes.items() if size > 1]


def _place(at: Mapping[str, int], sizes: Mapping[str, int], shots: str, series: int = 0) -> Place:
    """One axis counts the shots. The others count the images of a shot, in the order of `sizes`."""
    image = 0
    for axis, size in sizes.items():
        if axis != shots:
            image = image * size + at[axis]
    return Place(series, at[shots], image)


def _micro_manager(tiff: Any, path: Path) -> Placement | None:
    """Its index is there even if the acquisition crashed before the XML was written."""
    if not tiff.is_mmstack:
        return None
    metadata = tifffile.read_micromanager_metadata(tiff.filehandle, keys={"IndexMap", "Summary"})
    # A row has the channel, the slice, the time, the stage's position, and the page's place in the file.
    rows = sorted((row for row in map(list, metadata.get("IndexMap", ())) if row[4]), key=lambda row: row[4])
    if not rows:
        return None
    planned = metadata.get("Summary", {})
    sizes = {
        axis: max(int(planned.get(name) or 1), 1 + max(int(row[column]) for row in rows))
        for axis, name, column in (("T", "Frames", 2), ("Z", "Slices", 1), ("C", "Channels", 0))
    }
    shots = _axis_of_shots(_varying(sizes))
    places = (
        _place({"C": int(channel), "Z": int(z), "T": int(time)}, sizes, shots, int(position))
        for channel, z, time, position, _ in rows
    )
    return Placement(first_part(str(path)), tuple(places))


def _ome(tiff: Any, path: Path, count: int) -> Placement | None:
    """Each `TiffData` gives the planes of some pages, in this file or in another of the same data set."""
    if not tiff.is_ome:
        return None
    try:
        root = ElementTree.fromstring(tiff.ome_metadata)
    except ElementTree.ParseError:
        remark_once(f"{path} has OME-XML that cannot be read. Its pages are taken in the order of the file.")
        return None
    by_page: dict[int, Place] = {}
    files = set[str]()
    for series, pixels in enumerate(root.iterfind("{*}Image/{*}Pixels")):
        sizes = {axis: int(pixels.get(f"Size{axis}", 1)) for axis in "TZC"}
        if (channel := pixels.find("{*}Channel")) is not None:  # the colours of one page count as channels
            sizes["C"] = max(1, sizes["C"] // int(channel.get("SamplesPerPixel", 1)))
        shots = _axis_of_shots(_varying(sizes))
        fastest_first = pixels.get("DimensionOrder", "XYCZT")[2:]
        for data in pixels.iterfind("{*}TiffData"):
            if (file := data.find("{*}UUID")) is not None:
                files.add((file.text or "").strip() or file.get("FileName", ""))
                if not _is_this_file(file, root, path):
                    continue
            at = {axis: int(data.get(f"First{axis}", 0)) for axis in "TZC"}
            first = int(data.get("IFD", 0))
            planes = int(data.get("PlaneCount", 1 if "IFD" in data.attrib else count))
            for page in range(first, min(count, first + planes)):
                by_page[page] = _place(at, sizes, shots, series)
                if not _advance(at, sizes, fastest_first):
                    break
    dataset = os.path.join(path.parent, min(files)) if len(files) > 1 else str(path)
    return Placement(dataset, tuple(by_page[page] for page in sorted(by_page))) if by_page else None


def _is_this_file(file: ElementTree.Element, root: ElementTree.Element, path: Path) -> bool:
    """A file keeps its UUID when it is renamed."""
    ours, theirs = root.get("UUID"), (file.text or "").strip()
    return ours == theirs if ours and theirs else file.get("FileName") == path.name


def _advance(at: dict[str, int], sizes: Mapping[str, int], fastest_first: str) -> bool:
    """Step to the next plane, if there is one."""
    for axis in fastest_first:
        at[axis] = (at[axis] + 1) % sizes[axis]
        if at[axis]:
            return True
    return False


def _imagej(tiff: Any, path: Path, count: int) -> Placement | None:
    if not tiff.is_imagej:
        return None
    names = {"T": "frames", "Z": "slices", "C": "channels"}
    sizes = {axis: tiff.imagej_metadata.get(name, 1) for axis, name in names.items()}
    slowest_first = str(tiff.imagej_metadata.get("order", "czt")).upper()[::-1]
    if sorted(slowest_first) != sorted(sizes) or math.prod(sizes.values()) != count:
        return None
    return _raster(path, sizes, slowest_first, _axis_of_shots(_varying(sizes)))


def _named_in_tifffile(tiff: Any, path: Path, count: int) -> Placement | None:
    description = description_by_tifffile(tiff.pages.first)
    named = zip(str(description.get("axes", "")).upper(), description.get("shape", ()), strict=False)
    sizes = {axis: size for axis, size in named if axis not in "YXS"}
    if len(sizes) < 2 or math.prod(sizes.values()) != count:
        return None
    may_be_one_shot = count <= MANY_IMAGES
    return _raster(path, sizes, "".join(sizes), _axis_of_shots(sizes if may_be_one_shot else _varying(sizes)))


def _raster(path: Path, sizes: Mapping[str, int], slowest_first: str, shots: str) -> Placement:
    counters = product(*(range(sizes[axis]) for axis in slowest_first))
    places = (_place(dict(zip(slowest_first, at, strict=True)), sizes, shots) for at in counters)
    return Placement(str(path), tuple(places))

"""What a TIFF file says of its pages: the time, the channel and the slice that each one is.

Micro-Manager keeps an index, OME-TIFF has XML, and ImageJ and tifffile name the axes in a description.
"""

import json
import math
import os
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import tifffile

from mikado.files.parts import first_part
from mikado.files.remarks import remark_once
from mikado.files.stack import Place, Placement

_FEW_CHANNELS = 8  # tifffile calls the one axis of any plain stack its channels


def find_placement(tiff: Any, path: Path, count: int) -> Placement | None:
    """For its `count` frames. None if the file says no more than that they follow each other."""
    stated = _micro_manager(tiff, path) or _ome(tiff, path, count) or _named_axes(tiff, path, count)
    if stated is None:
        return None
    if len(stated.places) != count:
        if len({place.image for place in stated.places}) > 1:
            remark_once(f"{path} describes other pages than it has. They are taken in the order of the file.")
        return None
    plain = all(place == Place(0, shot, 0) for shot, place in enumerate(stated.places))
    whole = stated.dataset == str(path) and not tiff.is_mmstack
    return None if plain and whole else stated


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


def _place(at: Mapping[str, int], sizes: Mapping[str, int], series: int = 0) -> Place:
    """Time counts the shots, and the other axes count the images of a shot, in the order of `sizes`.

    Where time stands still, another axis counts the shots: the channels only if there is no other.
    """
    varying = [axis for axis, size in sizes.items() if size > 1]
    if not varying:
        return Place(series, 0, 0)
    counts_shots = min(varying, key=lambda axis: (axis != "T", axis == "C"))
    image = 0
    for axis in varying:
        if axis != counts_shots:
            image = image * sizes[axis] + at[axis]
    return Place(series, at[counts_shots], image)


def _raster(sizes: Mapping[str, int], slowest_first: str) -> list[Place]:
    counters = product(*(range(sizes[axis]) for axis in slowest_first))
    return [_place(dict(zip(slowest_first, at, strict=True)), sizes) for at in counters]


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
    places = (_place({"C": int(c), "Z": int(z), "T": int(t)}, sizes, int(at)) for c, z, t, at, _ in rows)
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
                by_page[page] = _place(at, sizes, series)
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


def _named_axes(tiff: Any, path: Path, count: int) -> Placement | None:
    if tiff.is_imagej:
        metadata = tiff.imagej_metadata
        names = {"T": "frames", "Z": "slices", "C": "channels"}
        sizes = {axis: metadata.get(name, 1) for axis, name in names.items()}
        axes = str(metadata.get("order", "czt")).upper()[::-1]
    else:
        description = description_by_tifffile(tiff.pages.first)
        named = zip(str(description.get("axes", "")).upper(), description.get("shape", ()), strict=False)
        sizes = {axis: size for axis, size in named if axis not in "YXS"}
        axes = "".join(sizes)
    if sorted(axes) != sorted(sizes) or len(axes) < 2 or math.prod(sizes.values()) != count:
        return None
    return Placement(str(path), tuple(_raster(sizes, axes)))

"""Princeton Instruments' .spe, from WinView (version 2) and LightField (version 3).

WinView's frames lie back to back after the header. LightField may put time stamps or more regions between
them, and gives the layout in a footer of XML.
"""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mikado.arrays import Array
from mikado.files.formats.containers import Stored, choose, stack_of
from mikado.files.formats.npy import RawArray, check_length
from mikado.files.stack import Choice, Stack

_HEADER_BYTES = 4100
_FIELDS = {  # each one's place in the header, and its type
    "columns": (42, "<H"),
    "pixel_type": (108, "<h"),
    "rows": (656, "<H"),
    "footer": (678, "<Q"),
    "frames": (1446, "<i"),
    "version": (1992, "<f"),
}
_PIXEL_TYPES = {0: "<f4", 1: "<i4", 2: "<i2", 3: "<u2", 8: "<u4"}


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        check_length(len(header), _HEADER_BYTES)
        field = {name: struct.unpack_from(kind, header, at)[0] for name, (at, kind) in _FIELDS.items()}
        if field["pixel_type"] not in _PIXEL_TYPES:
            raise ValueError(f"no pixel type has the number {field['pixel_type']}")
        dtype = np.dtype(_PIXEL_TYPES[field["pixel_type"]])
        count, sizes = field["frames"], [(field["rows"], field["columns"])]
        stride = field["rows"] * field["columns"] * dtype.itemsize
        if field["version"] >= 3:
            check_length(path.stat().st_size, field["footer"] + 1)
            file.seek(field["footer"])
            frame = ElementTree.parse(file).findall("{*}DataFormat/{*}DataBlock")[0]
            count, stride = int(frame.attrib["count"]), int(frame.attrib["stride"])
            sizes = [(int(region.attrib["height"]), int(region.attrib["width"])) for region in frame]
        check_length(path.stat().st_size, _HEADER_BYTES + count * stride)

        def region(number: int) -> Stored:
            start = _HEADER_BYTES + dtype.itemsize * sum(height * width for height, width in sizes[:number])

            def take(at: tuple[Any, ...]) -> Array:
                return RawArray(file, start + at[0] * stride, sizes[number], dtype).take(at[1:])

            return Stored(f"region{number}", (count, *sizes[number]), dtype, take)

        regions = [region(number) for number in range(len(sizes))]
        yield stack_of(regions[0] if len(regions) == 1 else choose(regions, choice)[0], "first")

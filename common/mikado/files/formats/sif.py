"""Andor's .sif: a header of text, then the frames as 32-bit floats.

The header's lines differ from one version of Solis to the next, so the record that describes the pixels is
found by its form, and checked against itself and against what follows the pixels. A reference or a background
that is stored after the signal is not read.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

import numpy as np

from mikado.files.formats.containers import Stored, stack_of
from mikado.files.formats.npy import RawArray, check_length
from mikado.files.stack import Choice, Stack

_SIGNATURE = b"Andor Technology Multi-Channel File\n"
_PIXEL = np.dtype("<f4")
_REACH = 2**16  # bytes within which the next record lies; it is a few hundred in practice

# Each record opens with its version, a number from 65536 up.
_COMMENT = re.compile(rb"\n655\d\d +(\d+) *\n")  # and its length in bytes
# Four edges, then the numbers of frames, of tracks, of all pixels, and of pixels in a frame.
_IMAGE = re.compile(rb"655\d\d(?: +\d+){4} +(\d+) +(\d+) +-?\d+ +(\d+)\s+(?=655\d\d )")


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file:
        shape = _read_header(file)
        start = file.tell()
        end = start + shape[0] * shape[1] * shape[2] * _PIXEL.itemsize
        check_length(path.stat().st_size, end)
        file.seek(end)
        # A 0 or 1 follows, for whether a reference does. After a misread header this would be a pixel.
        if file.readline(_REACH).strip() not in (b"", b"0", b"1"):
            raise ValueError("the pixels do not end where the header says")
        yield stack_of(Stored("", shape, _PIXEL, RawArray(file, start, shape, _PIXEL).take), "first")


def _read_header(file: BinaryIO) -> tuple[int, int, int]:
    """Frames, rows and columns. The file is left at the first pixel."""
    if file.read(len(_SIGNATURE)) != _SIGNATURE:
        raise ValueError("it lacks Andor's signature")
    file.readline(_REACH)
    (comment_bytes,) = _find(file, _COMMENT)
    file.seek(comment_bytes, os.SEEK_CUR)  # the user's own text, which may look like anything
    frames, tracks, pixels = _find(file, _IMAGE)
    heights, widths = zip(*(_track_shape(file) for _ in range(tracks)), strict=True)
    if len(set(widths)) > 1 or sum(heights) * widths[0] != pixels:
        raise ValueError("its tracks do not add up to a frame")
    _skip_time_stamps(file, frames)
    # Later versions add a line that says whether a second, finer set of stamps follows.
    before = file.tell()
    finer_stamps = file.readline(_REACH).lstrip(b" ")
    if finer_stamps == b"1\n":
        _skip_time_stamps(file, frames)
    elif finer_stamps != b"0\n":
        file.seek(before)
    return frames, sum(heights), widths[0]


def _find(file: BinaryIO, record: re.Pattern[bytes]) -> list[int]:
    """The numbers of the next such record. The file is left just after it."""
    start = file.tell()
    found = record.search(file.read(_REACH))
    if not found:
        raise ValueError("its header is incomplete")
    file.seek(start + found.end())
    return [int(number) for number in found.groups()]


def _track_shape(file: BinaryIO) -> tuple[int, int]:
    """Its edges are sensor pixels, and belong to it."""
    left, top, right, bottom, row_binning, column_binning = map(int, file.readline(_REACH).split()[1:7])
    return (top - bottom + 1) // row_binning, (right - left + 1) // column_binning


def _skip_time_stamps(file: BinaryIO, count: int) -> None:
    while count:
        line = file.readline(_REACH)
        if not re.fullmatch(rb" *(-?\d+)? *\n", line):
            raise ValueError("it lacks a time stamp for each frame")
        count -= not line.isspace()

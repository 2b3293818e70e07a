"""Frames as text: CSV, plain columns, and Andor's .asc, whose first column numbers the rows."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.formats.containers import refuse_own
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, NotFrames, Stack
from mikado.files.tables.grid import grid_of
from mikado.files.tables.kind import Kind
from mikado.files.tables.table import read_table
from mikado.limits import MAX_PIXELS
from mikado.text import decode_text

_PIXELS = Kind("rows of pixels", largest=2**32, camera_counts=True)
_LONGEST_HEADER = 2**16  # bytes of a first line that are searched for the mark of one of our own files
_FEWEST = 3  # rows or columns of a frame: fewer could count up by chance
_TALLEST = math.isqrt(MAX_PIXELS)
_SURE = 8  # so many pixels rise in even steps by chance less than once in a million frames


@contextmanager
def open_stack(path: Path, choice: Choice) -> Iterator[Stack]:
    with path.open("rb") as file:
        refuse_own(decode_text(file.readline(_LONGEST_HEADER)).strip().split(","))
    table = read_table(path, _PIXELS)
    if not table.rows:
        raise NotFrames("holds no table of numbers. Save one row of pixels on each line.")
    _check_size(len(table.rows), len(table.columns.numbers))
    values, breaks, stray_title = grid_of(table)
    if _heads_the_columns(values, path):
        values, breaks = values[1:], [row - 1 for row in breaks if row > 1]
    _check_size(*values.shape)
    height = _numbered_height(values, path)
    if height:
        values = values[:, 1:]
    if height in (0, len(values)):  # row numbers that run on do not show where a frame ends
        height = _block_height(breaks, len(values))
    if stray_title and height == len(values):
        raise stray_title
    frames = values.reshape(-1, _checked_height(values, height, choice.frame_height), values.shape[1])
    yield Stack(len(frames), frames.shape[1:], frames.__getitem__)


def _check_size(rows: int, columns: int) -> None:
    """Settings and logs have numbers in them too."""
    if min(rows, columns) < _FEWEST:
        raise NotFrames(
            f"holds no table of numbers large enough for a frame, only {rows} x {columns}. "
            "Save one row of pixels on each line."
        )


def _block_height(breaks: list[int], rows: int) -> int:
    """The height of the equal blocks between empty lines or titles.

    All the rows, if there are no such blocks.
    """
    step = breaks[0] if breaks else rows
    return step if step >= _FEWEST and [*breaks, rows] == list(range(step, rows + 1, step)) else rows


def _checked_height(values: Array, found: int, given: int | None) -> int:
    if given is None and found > _TALLEST:
        raise FrameError(
            f"holds {found:,} rows of {values.shape[1]} pixels, too many for one frame. "
            "If it is a series, give the rows of each frame as --frame-height."
        )
    if given and found % given:
        raise FrameError(
            f"holds {found:,} rows, which are not whole frames of {given}. Check --frame-height."
        )
    return given or found


def _heads_the_columns(values: Array, path: Path) -> bool:
    """Whether the first row is an axis. Above a column of row numbers it starts with a 0."""
    if len(values) < 2:
        return False
    starts = (0, 1) if values[0, 0] == 0 else (0,)
    return any(_is_axis(values[0, k:], values[1, k:], "row", path) for k in starts)


def _is_axis(line: Array, pixels: Array, what: str, path: Path) -> bool:
    """Whether a row or a column numbers the pixels beside it, or gives their wavelengths or positions."""
    if len(line) < _FEWEST or _even_run(line) < len(line):
        return False
    if len(line) >= _SURE and _even_run(pixels) == len(pixels):  # a test pattern, or a smooth background
        return False
    any_start = what == "column" and path.suffix.lower() == ".asc" and line[0].is_integer()
    if (np.diff(line) == 1).all() and (line[0] in (0, 1) or any_start):
        return True
    among_whole_numbers = (line % 1 != 0).any() and (pixels % 1 == 0).all()
    if len(line) < _SURE and not among_whole_numbers:
        return False
    remark_once(
        f"text files in {path.parent} whose first {what} runs evenly from {line[0]:g} to {line[-1]:g}: "
        f"that {what} is taken for an axis, not for pixels."
    )
    return True


def _even_run(line: Array) -> int:
    """How many values at the start rise, or fall, in steps that are within a factor of two of each other."""
    with np.errstate(all="ignore"):
        steps = np.diff(line) * np.sign(line[1] - line[0])
        least, most = np.minimum.accumulate(steps), np.maximum.accumulate(steps)
        return 1 + int(np.count_nonzero((least > 0) & (most < 2 * least)))


def _numbered_height(values: Array, path: Path) -> int:
    """The rows in each frame if the first column is an axis, starting again at each frame. Otherwise 0."""
    column = values[:, 0]
    height = _even_run(column)
    wrong = np.flatnonzero(column != np.resize(column[:height], len(column)))
    whole = not len(wrong) and len(column) % height == 0
    if not whole and height < _SURE:
        return 0
    if not _is_axis(column[:height], values[:height, 1], "column", path):
        return 0
    if whole:
        return height
    row = wrong[0] if len(wrong) else len(column)
    raise FrameError(f"lacks a row after the one numbered {column[row - 1]:g}. Copy or save it again.")

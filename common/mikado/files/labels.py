"""Known occupancies, with a row for each frame and a column for each site: a .npy array or a text table."""

import os
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.files.blame import blaming
from mikado.files.formats.npy import is_npy, read_npy
from mikado.files.tables.grid import grid_of
from mikado.files.tables.kind import Kind
from mikado.files.tables.table import read_table

_LABELS = Kind("rows of labels", truth_values=True)


def read_labels(path: str | os.PathLike[str]) -> Array:
    """A table may number its rows in a column, and its columns in the first row."""
    with blaming(os.fspath(path), CalibrationError):
        if is_npy(Path(path)):
            return read_npy(Path(path), _LABELS.max_bytes)
        values, _, stray_title = grid_of(read_table(Path(path), _LABELS))
        if stray_title:
            raise stray_title
    if len(values) > 1 and (_counts_up(values[0]) or _counts_up(values[0, 1:])):
        values = values[1:]
    return values[:, [not _counts_up(column) for column in values.T]]


def _counts_up(line: Array) -> bool:
    return len(line) > 2 and bool((np.diff(line) == 1).all())

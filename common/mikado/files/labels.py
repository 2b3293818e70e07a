"""Known occupancies, with a row for each frame and a column for each site: a .npy array or a text table."""

import os

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.files.tables.table import MAX_TEXT_BYTES, read_table
from mikado.settings import read_limited


def read_labels(path: str | os.PathLike[str]) -> Array:
    """A table may number its rows in the first column, and its columns in the first row."""
    if read_limited(path, MAX_TEXT_BYTES, CalibrationError).startswith(b"\x93NUMPY"):
        try:
            # Mapped, so that a header that claims more than the file holds allocates nothing.
            return np.array(np.load(path, "r", allow_pickle=False))
        except (ValueError, EOFError, OSError) as cause:
            raise CalibrationError(
                f"{path} cannot be read ({cause!s:.80}). Save it as plain numbers."
            ) from cause
    values = read_table(path).values
    values = values[int(_counts_up(values[0]) or _counts_up(values[0, 1:])) :]
    return np.asarray(values[:, int(_counts_up(values[:, 0])) :])


def _counts_up(line: Array) -> bool:
    return len(line) > 2 and bool((np.diff(line) == 1).all())

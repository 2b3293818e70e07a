"""The table of formats, and a file of frames in any of them.

A format is a module with a context manager `open_stack(path, choice)` that yields a `Stack`.
"""

import os
from contextlib import ExitStack
from importlib import import_module
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.stack import Choice, NotFrames, Stack, check_shape

_SUFFIXES = {
    "npy": ".npy",
    "npz": ".npz",
    "tiff": ".tif .tiff .btf",
    "png": ".png",
    "hdf5": ".h5 .hdf5 .hdf",
    "fits": ".fits .fit .fts",
    "matlab": ".mat",
    "sif": ".sif",
    "spe": ".spe",
    "ascii": ".asc .csv .tsv .txt .dat",
    "recording": ".sqlite .sqlite3 .db",
}
FORMATS = {suffix: module for module, suffixes in _SUFFIXES.items() for suffix in suffixes.split()}


def is_frame_file(path: str | os.PathLike[str]) -> bool:
    """Whether the name is that of a format in the table, and not of a hidden or temporary file."""
    name = os.path.basename(path)
    return not name.startswith((".", "~$")) and os.path.splitext(name)[1].lower() in FORMATS


def is_text(path: str) -> bool:
    return FORMATS.get(os.path.splitext(path)[1].lower()) == "ascii"


class FrameFile:
    """One open file, whose frames come out as fresh arrays in C order and native byte order."""

    def __init__(self, path: str, name: str, choice: Choice) -> None:
        self.name = name
        self._resources = ExitStack()
        with blaming(name):
            module = FORMATS.get(os.path.splitext(path)[1].lower())
            if module is None:
                raise FrameError(f"is of no known format. Give files that end in {' '.join(FORMATS)}.")
            if os.path.getsize(path) == 0:
                notes = path.lower().endswith(".txt")
                raise (NotFrames if notes else FrameError)("is empty. Copy or save it again.")
            self.format = module
            opening = import_module(f"mikado.files.formats.{module}").open_stack(Path(path), choice)
            self.stack: Stack = self._resources.enter_context(opening)

    def read(self, index: int) -> Array:
        with blaming(self.name if self.stack.count == 1 else f"frame {index} of {self.name}"):
            pixels = np.asarray(self.stack.read(index))
            check_shape(pixels.shape)
            if pixels.dtype.kind not in "iuf":
                raise FrameError(f"holds {pixels.dtype} values. Save camera counts as real numbers.")
            return np.array(pixels, pixels.dtype.newbyteorder("="), order="C")

    def close(self) -> None:
        self._resources.close()

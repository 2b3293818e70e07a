"""The table of formats, and a file of frames in any of them.

A format is a module with a context manager `open_stack(path, choice)` that yields a `Stack`.
"""

import os
from contextlib import ExitStack
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.formats.containers import interleave
from mikado.files.remarks import holding_remarks
from mikado.files.stack import Choice, NotFrames, Source, Stack, check_shape, listed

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
_MOST_OPEN = 8
_WITH_NAMED_ARRAYS = "npz", "hdf5", "fits", "matlab"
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
            try:
                self.stack: Stack = self._open(Path(path), choice)
            except BaseException:
                self.close()
                raise

    def _open(self, path: Path, choice: Choice) -> Stack:
        open_stack = import_module(f"mikado.files.formats.{self.format}").open_stack
        keys = listed(choice.key) if self.format in _WITH_NAMED_ARRAYS else ()
        try:
            stack: Stack = self._resources.enter_context(open_stack(path, choice))
        except FrameError:
            if len(keys) < 2:
                raise
            # No array has a comma in its name, so the key lists the images of a shot.
            each = (replace(choice, key=key, images_per_shot=None) for key in keys)
            stack = interleave([self._resources.enter_context(open_stack(path, one)) for one in each], keys)
        if choice.frame_height and stack.shape and stack.shape[0] != choice.frame_height:
            raise FrameError(
                f"holds frames of {stack.shape[0]} rows. --frame-height is for text: leave it out."
            )
        return stack

    def read(self, index: int) -> Array:
        with blaming(self.name if self.stack.count == 1 else f"frame {index} of {self.name}"):
            pixels = np.asarray(self.stack.read(index))
            check_shape(pixels.shape)
            if pixels.dtype.kind not in "iuf":
                raise FrameError(f"holds {pixels.dtype} values. Save camera counts as real numbers.")
            return np.array(pixels, pixels.dtype.newbyteorder("="), order="C")

    def close(self) -> None:
        self._resources.close()


class OpenFiles:
    """The file that is being read and, where several take turns with their frames, the few before it."""

    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        self._files: dict[object, FrameFile] = {}  # the one that was used last is last

    def get(self, source: Source, stamp: tuple[int, int]) -> FrameFile:
        file = self._files.pop((source, stamp), None)
        for key, other in list(self._files.items()):
            takes_turns = other.stack.placement or self._choice.image_names
            if not takes_turns or len(self._files) >= _MOST_OPEN:
                self._files.pop(key).close()
        with holding_remarks():  # the survey has made them already
            self._files[source, stamp] = file or FrameFile(source.path, source.name, self._choice)
        return self._files[source, stamp]

    def close(self) -> None:
        while self._files:
            self._files.popitem()[1].close()

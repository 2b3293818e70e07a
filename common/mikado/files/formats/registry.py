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
from mikado.files.stack import Choice, NotFrames, Shot, Source, Stack, check_shape, listed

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
    """One open file, whose frames come out as fresh arrays in C order and native byte order.

    Its `stack` holds the pictures as they were saved. In fast kinetics, each of those is several frames.
    """

    def __init__(self, path: str, name: str, choice: Choice) -> None:
        self.name = name
        self._resources = ExitStack()
        self._strips = choice.strips
        self._last_picture: tuple[int, Array] | None = None  # so that its strips take one reading
        with blaming(name):
            module = FORMATS.get(os.path.splitext(path)[1].lower())
            if module is None:
                raise FrameError(f"is of no known format. Give files that end in {' '.join(FORMATS)}.")
            if os.path.getsize(path) == 0:
                notes = path.lower().endswith(".txt")
                raise (NotFrames if notes else FrameError)("is empty. Copy or save it again.")
            self.format = module
            try:
                self.stack: Stack = self._open(Path(path), choice.of_pictures())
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
            # The key as a whole named no array, so take it as a list with one array for each image of a shot.
            each = (replace(choice, key=key, images_per_shot=None) for key in keys)
            stack = interleave([self._resources.enter_context(open_stack(path, one)) for one in each], keys)
        if choice.frame_height and stack.shape and stack.shape[0] != choice.frame_height:
            raise FrameError(
                f"holds frames of {stack.shape[0]} rows. --frame-height is for text: leave it out."
            )
        return stack

    @property
    def frame_shape(self) -> tuple[int, ...] | None:
        """None where it may differ from frame to frame."""
        shape = self.stack.shape
        return self._strips.shape_in(shape) if self._strips and shape else shape

    def own_labels(self, index: int) -> tuple[Shot, int | None]:
        """A frame's shot and image, in a file that has `stack.labels`."""
        assert self.stack.labels is not None
        strips = self._strips.images if self._strips else 1
        picture, strip = divmod(index, strips)
        if picture not in self.stack.labels:  # a live recording may have lost it
            return None, None
        shot, image = self.stack.labels[picture]
        if self._strips and picture not in self.stack.doubtful:
            return picture if shot is None else shot, (image or 0) * strips + strip
        return shot, image

    def read(self, index: int) -> Array:
        if self._strips is None:
            return self._read_picture(index)
        picture, strip = divmod(index, self._strips.images)
        if self._last_picture is None or self._last_picture[0] != picture:
            self._last_picture = picture, self._read_picture(picture)
        with blaming(self.name):
            return self._strips.cut(self._last_picture[1], strip).copy()

    def _read_picture(self, index: int) -> Array:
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

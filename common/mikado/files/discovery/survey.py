"""A first look at a file: how many frames it holds, and what it says of them."""

import os
from contextlib import ExitStack, closing, suppress

import numpy as np

from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.formats.registry import FrameFile
from mikado.files.remarks import holding_remarks
from mikado.files.stack import Choice, Contents, NotFrames, OwnFile, Source

_GENERAL_FORMATS = {"npy", "npz", "hdf5", "matlab", "ascii"}  # in which labs also keep their tables
_FULLEST_PHOTON_COUNT = 0.2  # the share of lit pixels past which no one counts photons


def survey(source: Source, choice: Choice, held: dict[str, FrameFile] | None = None) -> Contents:
    """Count a file's frames. What is wrong is returned, not raised. A live file stays open in `held`."""
    with holding_remarks() as remarks:
        contents = _look_into(source, choice, held)
    return contents._replace(remarks=tuple(remarks))


def _look_into(source: Source, choice: Choice, held: dict[str, FrameFile] | None) -> Contents:
    try:
        with ExitStack() as resources:
            file = resources.enter_context(closing(FrameFile(source.path, source.name, choice)))
            with blaming(source.name):
                stack, status = file.stack, os.stat(source.path)
                if not stack.count:
                    raise FrameError("holds no frames. Copy or save it again.")
                shape = file.frame_shape
                if stack.verify:
                    stack.verify()
            if file.format in _GENERAL_FORMATS and not (choice.key or choice.frame_axis):
                _refuse_labels(file)
            first_shape = shape or _first_shape(file)
            if stack.live and held is not None:
                held[source.path] = file
                resources.pop_all()
    except FrameError as error:
        passed_over = isinstance(error, NotFrames) and not source.named
        return Contents(source, problem=str(error), passed_over=passed_over, own=isinstance(error, OwnFile))
    images = None
    if stack.labels is not None:
        images = [(k, None if k in stack.doubtful else image or 0) for k, (_, image) in stack.labels.items()]
    stamp = status.st_size, status.st_mtime_ns
    return Contents(
        source,
        stamp,
        stack.count,
        shape,
        stack.images_per_shot,
        images,
        first_shape,
        placement=stack.placement,
        axes_assumed=stack.axes_assumed,
    )


def _first_shape(file: FrameFile) -> tuple[int, ...] | None:
    with suppress(FrameError):  # that frame fails later, by itself
        return file.read(0).shape
    return None


def _refuse_labels(file: FrameFile) -> None:
    """Refuse a table of occupancies, which has the shape of a frame. -1 and NaN mark unknown entries."""
    try:
        values = file.read(0)
    except FrameError:
        return
    if (np.abs(values[0]) > 1).any():
        return
    known = values[np.isfinite(values) & (values != -1)]
    if known.size and np.isin(known, (0, 1)).all() and _FULLEST_PHOTON_COUNT < known.mean() < 1:
        raise NotFrames(
            f"{file.name} holds only zeros and ones, like a table of labels. "
            "If they are frames, give --frame-axis first."
        )

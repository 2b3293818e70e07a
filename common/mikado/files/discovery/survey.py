"""A first look at each file, and from that the place of every wanted frame in one sequence."""

import os
from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from typing import NamedTuple

import numpy as np

from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.discovery.bystanders import check_shots
from mikado.files.formats.registry import FrameFile
from mikado.files.stack import Choice, Contents, NotFrames, OwnFile, Source

_GENERAL_FORMATS = {"npy", "npz", "hdf5", "matlab", "ascii"}  # in which labs also keep their tables
_FULLEST_PHOTON_COUNT = 0.2  # the share of lit pixels past which no one counts photons


class Run(NamedTuple):
    """Frames of one file. Without labels, `divmod(offset + index, images_per_shot)` is shot and image."""

    source: Source
    stamp: tuple[int, int]
    indices: Sequence[int]
    offset: int
    images_per_shot: int


def survey(source: Source, choice: Choice, held: dict[str, FrameFile] | None = None) -> Contents:
    """Count a file's frames. What is wrong is returned, not raised. A live file stays open in `held`."""
    try:
        with ExitStack() as resources:
            file = resources.enter_context(closing(FrameFile(source.path, source.name, choice)))
            with blaming(source.name):
                stack, status = file.stack, os.stat(source.path)
                if not stack.count:
                    raise FrameError("holds no frames. Copy or save it again.")
                if stack.verify:
                    stack.verify()
            if file.format in _GENERAL_FORMATS and not (choice.key or choice.frame_axis):
                _refuse_labels(file)
            first_shape = stack.shape or _first_shape(file)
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
    return Contents(source, stamp, stack.count, stack.shape, stack.images_per_shot, images, first_shape)


def _first_shape(file: FrameFile) -> tuple[int, ...] | None:
    with suppress(FrameError):  # that frame fails later, by itself
        return file.read(0).shape
    return None


def _refuse_labels(file: FrameFile) -> None:
    """A table of occupancies has the shape of a frame. -1 and NaN often mark its unknown entries."""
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


def arrange(surveyed: Iterable[Contents], choice: Choice) -> tuple[list[Run], list[Contents]]:
    """The wanted frames, and the files that give none because of a problem."""
    files = list(surveyed)
    # With one frame a file, a shot spans files, and an unreadable one must keep its place in it.
    spanning = all(file.frames == 1 for file in files if not file.problem)
    runs, problems, seen, shots = [], [], 0, 0
    for file in files:
        if seen == choice.limit:
            break
        count = file.frames if choice.limit is None else min(file.frames, choice.limit - seen)
        per_shot = choice.images_per_shot or file.images_per_shot or 1
        if not file.problem and (problem := _misfit(file, count, choice, spanning)):
            file = file._replace(problem=f"{file.source.name} {problem}")
        if file.problem:
            problems.append(file)
            seen += spanning and not file.passed_over
            continue
        offset = seen if spanning else shots * per_shot
        indices: Sequence[int] = range(count)
        if file.images is not None:
            indices = [index for index, image in file.images[:count] if choice.image in (None, image)]
        elif choice.image is not None:
            indices = range((choice.image - offset) % per_shot, count, per_shot)
        if indices:
            runs.append(Run(file.source, file.stamp, indices, offset, per_shot))
        seen, shots = seen + count, shots + count // per_shot
    if runs and spanning and seen % (choice.images_per_shot or 1):
        raise FrameError(f"the files hold {_ragged(seen, choice.images_per_shot or 1)}")
    if spanning and (choice.images_per_shot or 1) > 1:
        check_shots([file for file in files if not file.passed_over][:seen], choice.images_per_shot or 1)
    if not runs and not problems:
        raise FrameError(f"the files hold no image {choice.image} of any shot. Images count from 0.")
    return runs, problems


def _misfit(file: Contents, count: int, choice: Choice, spanning: bool) -> str | None:
    """Why the file's frames cannot be grouped into shots as asked."""
    asked, own = choice.images_per_shot, file.images_per_shot
    if asked and file.images is not None:
        return "has its own shot and image labels. Leave out --images-per-shot."
    if asked and own and asked != own:
        return f"holds shots of {own} images, not {asked}. Leave out --images-per-shot."
    if asked and not spanning and count % asked:
        return f"holds {_ragged(count, asked)}"
    if choice.image is None or asked or file.images is not None:
        return None
    if own is None:
        return "does not say how many images make a shot. Give --images-per-shot with --image."
    return f"holds shots of {own} images. Give --image 0 to {own - 1}." if choice.image >= own else None


def _ragged(count: int, per_shot: int) -> str:
    whole = count - count % per_shot
    cure = f" If only the last shot is cut short, take the whole ones with --limit {whole}." if whole else ""
    return (
        f"{count} frames, which are not whole shots of {per_shot} images: after a missing frame the "
        f"images would be mixed up. Check --images-per-shot.{cure}"
    )

"""Which of a folder's files hold no frames and are skipped, and whether a frame's file is missing."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import PurePath

from mikado.errors import FrameError
from mikado.files.formats.registry import is_text
from mikado.files.names import series_of, whole_numbers
from mikado.files.remarks import remark
from mikado.files.stack import Contents

_TIME_STAMP = 10**9  # a larger number counts seconds or their fractions, not frames


def sort_out(files: Sequence[Contents]) -> list[Contents]:
    """Decide which files are skipped (`passed_over`), now that each file's neighbours are known.

    A text file beside the frames is skipped unless it has their shape. A file that is numbered like the
    frames is never skipped, since that would shift the images of all later shots.
    """
    series = {file.source.path: series_of(file.source.path) for file in files}
    shapes = _shapes_by_folder(files, series)

    def judged(file: Contents) -> Contents:
        wanted = shapes.get(PurePath(file.source.path).parent)
        if file.source.named or not is_text(file.source.path) or not wanted or file.first_shape in wanted:
            return file
        size = " x ".join(map(str, file.first_shape or ()))
        problem = file.problem or f"{file.source.name} is a table of {size}, unlike the frames beside it."
        return file._replace(problem=problem, passed_over=True)

    files = [judged(file) for file in files]
    of_frames = {series[file.source.path] for file in files if not file.problem}
    return [
        file._replace(passed_over=False) if series[file.source.path] in of_frames and not file.own else file
        for file in files
    ]


def _shapes_by_folder(files: Sequence[Contents], series: dict[str, str]) -> dict[PurePath, set[object]]:
    """The shapes of the frames in and below each folder: those of binary files, or else of numbered text."""
    sound = [file for file in files if not file.problem]
    alike = Counter((series[file.source.path], file.first_shape) for file in sound)
    binary, text = defaultdict[str, set[object]](set), defaultdict[str, set[object]](set)
    for file in sound:
        if not is_text(file.source.path):
            binary[os.path.dirname(file.source.path)].add(file.first_shape)
        elif alike[series[file.source.path], file.first_shape] > 1:
            text[os.path.dirname(file.source.path)].add(file.first_shape)
    return _with_parents(text) | _with_parents(binary)


def _with_parents(shapes: dict[str, set[object]]) -> dict[PurePath, set[object]]:
    found = defaultdict[PurePath, set[object]](set)
    for folder, theirs in shapes.items():
        for each in PurePath(folder), *PurePath(folder).parents:
            found[each] |= theirs
    return dict(found)


def check_shots(files: Sequence[Contents], per_shot: int) -> None:
    """With one frame in each file, refuse a shot whose files' numbers do not follow on as in other shots."""
    steps = list(_steps(files, per_shot))
    if not steps:
        return
    usual, count = Counter(step for step, _, _ in steps).most_common(1)[0]
    if sorted(filter(None, usual)) != [1] or 2 * count < len(steps):
        return
    for step, before, after in steps:
        if step != usual:
            message = (
                f"{before.source.name} and {after.source.name} would be images of one shot, but a file "
                "seems to be missing between them. Restore it, or move the rest of its shot away."
            )
            if not after.source.named:
                raise FrameError(f"{message} If none is missing, name the files one by one.")
            return remark(message)


def _steps(files: Sequence[Contents], per_shot: int) -> Iterator[tuple[tuple[int, ...], Contents, Contents]]:
    """How the numbers in the name change from each image of a shot to the next."""
    for place, (before, after) in enumerate(pairwise(files), 1):
        if place % per_shot and series_of(before.source.path) == series_of(after.source.path):
            pairs = zip(whole_numbers(before.source.path), whole_numbers(after.source.path), strict=False)
            yield tuple(b - a for a, b in pairs if a < _TIME_STAMP), before, after

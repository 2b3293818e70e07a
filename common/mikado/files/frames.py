"""The frames of many files as one sequence that is read from disk as it is used."""

import bisect
import os
import weakref
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from itertools import accumulate
from typing import Any, NamedTuple, overload

from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.checking import (
    IMAGE,
    IMAGE_NAMES,
    TEXT,
    TRUTH,
    WHOLE,
    Expected,
    checked,
    is_list,
    is_path,
    one_or_several,
    wrong_argument,
)
from mikado.contract.wire.frames import AssumedImage
from mikado.display import counted, listing
from mikado.errors import FrameError
from mikado.files.discovery.bystanders import sort_out
from mikado.files.discovery.paths import Paths, find_files
from mikado.files.discovery.shots import Run, arrange
from mikado.files.discovery.survey import survey
from mikado.files.formats.registry import FrameFile, OpenFiles, is_text
from mikado.files.names import series_of
from mikado.files.remarks import remark
from mikado.files.stack import Choice, Contents, FrameAxis, Shot, Source, listed

FramesLike = Iterable[ArrayLike] | Paths


def _is_indexed(given: Any) -> bool:
    """Python also iterates over a reader that only has a length and an index."""
    return not isinstance(given, Iterable) and hasattr(given, "__len__") and hasattr(given, "__getitem__")


FRAMES = Expected(
    "an array of (frames, rows, columns), a list of frames, or the name of their file",
    lambda given: is_path(given) or is_list(given) or _is_indexed(given),
)


def are_paths(given: Any) -> bool:
    """Whether frames are given by the names of their files, and not by their pixels."""
    return is_path(given) or (isinstance(given, list | tuple) and bool(given) and all(map(is_path, given)))


class NoSuchFrame(FrameError, IndexError):
    """An index lies past the end of the frames."""


class LabelledFrame(NamedTuple):
    """A frame, and where it comes from."""

    pixels: Array
    file: str
    frame: int
    """Its place in the file, from 0. In a recording, the id of its result."""
    shot: Shot
    """A recording's own label. Otherwise shots are counted from 0, through all the files."""
    image: int | None
    """Where nothing tells it, this is a 0 that a service takes for no label if its images differ."""

    def __repr__(self) -> str:
        size = " x ".join(map(str, self.pixels.shape))
        source = f"frame {self.frame} of {listing([os.path.basename(self.file)])}"
        return f"<LabelledFrame: {size} pixels, shot {self.shot!r:.40}, image {self.image}, {source}>"


def labels_of(file: FrameFile, run: Run, index: int) -> tuple[Shot, int | None]:
    if file.stack.labels is not None:
        return file.own_labels(index)
    return divmod(run.offset + index, run.images_per_shot)


def tells_image(file: FrameFile, run: Run, choice: Choice) -> bool:
    """False for a plain stack, whose frames are only assumed to be a shot each."""
    return file.stack.labels is not None or run.images_per_shot > 1 or choice.images_per_shot is not None


class _Held:
    """Live recordings, kept open until no `Frames` needs them, so that every pass sees the same frames."""

    def __init__(self) -> None:
        self.files: dict[str, FrameFile] = {}
        weakref.finalize(self, self._close, self.files)

    @staticmethod
    def _close(files: dict[str, FrameFile]) -> None:
        for file in files.values():
            file.close()


class Frames:
    """What `read_frames` returns. It has a length, can be sliced, and can be iterated again and again."""

    def __init__(self, runs: Sequence[Run], choice: Choice, held: _Held) -> None:
        self._runs, self._choice, self._held = runs, choice, held
        self._starts = list(accumulate((len(run.indices) for run in runs), initial=0))

    def __len__(self) -> int:
        return self._starts[-1]

    def __repr__(self) -> str:
        """It opens no file."""
        files = list(dict.fromkeys(run.source.name for run in self._runs))
        source = listing([os.path.basename(files[0])]) if len(files) == 1 else counted(len(files), "file")
        per_shot = {run.images_per_shot for run in self._runs}
        shots = f", {max(per_shot)} images per shot" if len(per_shot) == 1 and max(per_shot) > 1 else ""
        picked = "" if self._choice.image is None else f", only image {self._choice.image}"
        return f"<Frames: {counted(len(self), 'frame')} from {source}{shots}{picked}>"

    def __iter__(self) -> Iterator[Array]:
        """The pixels of each frame, all of one shape."""
        shape = None
        for frame in self.labelled():
            shape = shape or frame.pixels.shape
            if frame.pixels.shape != shape:
                raise FrameError(
                    f"frame {frame.frame} of {frame.file} has shape {frame.pixels.shape}, but those before "
                    f"it have {shape}. Give files from one camera and one region of interest."
                )
            yield frame.pixels

    def labelled(self) -> Iterator[LabelledFrame]:
        """Each frame with its file, its place in it, its shot and its image."""
        for file, run, index in self._places():
            shot, image = labels_of(file, run, index)
            if not tells_image(file, run, self._choice):
                image = AssumedImage(0)
            yield LabelledFrame(file.read(index), run.source.name, index, shot, image)

    def images(self) -> list[int | None]:
        """Each frame's image within its shot, or None where nothing tells it. No pixels are read."""
        return [
            labels_of(file, run, index)[1] if tells_image(file, run, self._choice) else None
            for file, run, index in self._places()
        ]

    def _places(self) -> Iterator[tuple[FrameFile, Run, int]]:
        with closing(OpenFiles(self._choice)) as files:
            for run in self._runs:
                file = self._held.files.get(run.source.path) or files.get(run.source, run.stamp)
                for index in run.indices:
                    yield file, run, index

    @overload
    def __getitem__(self, which: int) -> Array: ...

    @overload
    def __getitem__(self, which: slice) -> "Frames": ...

    def __getitem__(self, which: int | slice) -> "Array | Frames":
        try:
            chosen = range(len(self))[which]
        except IndexError:
            raise NoSuchFrame(f"the index {which} is out of range: there are {len(self):,} frames.") from None
        except (TypeError, ValueError):
            raise wrong_argument("the index", which, "a frame's number, or a slice such as 0:100") from None
        if isinstance(chosen, range):
            return Frames(cut(self._runs, self._starts, chosen), self._choice, self._held)
        (pixels,) = self[chosen : chosen + 1]
        return pixels


def cut(runs: Sequence[Run], starts: Sequence[int], places: range) -> list[Run]:
    """The frames at some places of the whole sequence, in which run k begins at `starts[k]`."""
    if places.step < 0:
        raise FrameError("frames are read forwards: give a positive step.")
    pieces = []
    while places:
        k = bisect.bisect_right(starts, places[0]) - 1
        indices = runs[k].indices[places[0] - starts[k] : places.stop - starts[k] : places.step]
        pieces.append(runs[k]._replace(indices=indices))
        places = places[len(indices) :]
    return pieces


@checked(
    paths=Expected("a file, a folder or a pattern, or a list of them", one_or_several(is_path)),
    key=TEXT,
    image=IMAGE,
    images_per_shot=WHOLE,
    frame_axis=TEXT._replace(in_words='"first" or "last"'),
    limit=WHOLE,
    frame_height=WHOLE,
    image_names=IMAGE_NAMES,
    split_stack=TRUTH,
    fast_kinetics=IMAGE._replace(in_words='the number of images in a picture, or a text such as "4x100:up"'),
)
def read_frames(
    paths: Paths,
    *,
    key: str | None = None,
    image: int | str | None = None,
    images_per_shot: int | None = None,
    frame_axis: FrameAxis | None = None,
    limit: int | None = None,
    frame_height: int | None = None,
    image_names: str | Sequence[str] | None = None,
    split_stack: bool | None = None,
    fast_kinetics: int | str | None = None,
) -> Frames:
    """The frames in files, folders and globs, shot by shot. Raises `FrameError` if one is unreadable.

    `key` picks an array, or a recording's camera, where a file holds several. `image` keeps one image of
    each shot, of which `images_per_shot` follow each other. `frame_axis` says whether a stack counts its
    frames on its "first" or "last" axis. `limit` stops after that many frames, counted before `image` picks.

    The others are for files that do not state their order. `frame_height` cuts a text file into frames.
    `image_names` lists the words in the files' names that tell the images of a shot apart, in the order of
    exposure. `split_stack` says whether a shot may go on in the next file.

    `fast_kinetics` cuts each picture into that many images, from the top down. "4x100:up" stands for four
    of 100 rows, from the bottom up. `limit` then counts the pictures.
    """
    words = listed(image_names)
    choice = Choice(
        key, image, images_per_shot, frame_axis, limit, frame_height, words, split_stack, fast_kinetics
    )
    return chosen_frames(paths, choice)


def opened_frames(given: Any, images_per_shot: int | None = None) -> Iterable[ArrayLike]:
    """The frames that an argument stands for: those of its files, or else itself."""
    frames: Iterable[ArrayLike] = (
        read_frames(given, images_per_shot=images_per_shot) if are_paths(given) else given
    )
    return frames


def chosen_frames(paths: Paths, choice: Choice) -> Frames:
    """As `read_frames`, with its options in one record."""
    held = _Held()
    files = find_files(paths)
    surveyed = _survey_enough(files, choice, held)
    runs, problems = arrange(sort_out(surveyed), choice, past_limit=list(files)[len(surveyed) :])
    for file in problems:
        if not file.passed_over:
            raise FrameError(file.problem)
    if not runs:
        raise FrameError(problems[0].problem)
    if problems:
        more = f", and {len(problems) - 1:,} more with no frames" if problems[1:] else ""
        remark(f"passed over {problems[0].source.name}{more}.")
    return Frames(runs, choice, held)


def _survey_enough(files: dict[str, bool], choice: Choice, held: _Held) -> list[Contents]:
    """Up to the file that reaches the limit or stops the reading. A lone text file may be a bystander."""
    surveyed, seen, texts = [], 0, Counter[object]()
    enough, datasets = False, set[str]()
    for name, named in files.items():
        file = survey(Source.at(name, named), choice, held.files)
        # Another file of the same data set may hold another image of the first shots.
        if enough and not (file.placement and file.placement.dataset in datasets):
            break
        surveyed.append(file)
        if file.placement:
            datasets.add(file.placement.dataset)
        if named or not is_text(name):
            seen += file.frames
            if file.problem and not file.passed_over:
                raise FrameError(file.problem)
        elif file.frames:
            texts[series_of(name), file.first_shape] += file.frames
        if choice.limit and not choice.image_names:
            enough = seen >= choice.limit or (not seen and max(texts.values(), default=0) > choice.limit)
        if enough and not datasets:
            break
    return surveyed

"""The place of every wanted frame in one sequence, and its shot and image."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from mikado.errors import FrameError
from mikado.files.discovery.bystanders import check_shots
from mikado.files.discovery.guesses import say_guesses, say_if_series_may_be_images
from mikado.files.discovery.placing import with_placements
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, Contents, Place, Source


class Run(NamedTuple):
    """Frames of one file. Without labels, `divmod(offset + index, images_per_shot)` is shot and image."""

    source: Source
    stamp: tuple[int, int]
    indices: Sequence[int]
    offset: int
    images_per_shot: int


def arrange(
    surveyed: Iterable[Contents], choice: Choice, past_limit: Sequence[str] = ()
) -> tuple[list[Run], list[Contents]]:
    """The wanted frames, and the files that give none because of a problem.

    `past_limit` names the later files, which were not opened. They may still show how the images are named.
    """
    files, wanted = list(surveyed), choice.image_number
    if choice.strips:
        runs, problems = _arrange_whole(files, choice.of_pictures(), past_limit)
        runs = _images_in(runs, files, choice.strips.images, wanted)
    else:
        runs, problems = _arrange_whole(files, choice, past_limit)
    if not runs and not problems:
        raise FrameError(f"the files hold no image {wanted} of any shot. Images count from 0.")
    return runs, problems


def _arrange_whole(
    surveyed: list[Contents], choice: Choice, past_limit: Sequence[str]
) -> tuple[list[Run], list[Contents]]:
    """The frames as the files hold them, uncut."""
    placed = with_placements(surveyed, choice)
    for file in placed:
        for message in () if file.passed_over else file.remarks:
            remark_once(message)
    sequence = _Sequence(choice)
    for files in _groups(placed):
        if sequence.frames == choice.limit:
            break
        if files[0].placement:
            sequence.add_dataset(files)
        else:
            say_guesses(files, past_limit, choice)
            sequence.add_in_turn(files)
    return sequence.runs, sequence.problems


def _images_in(
    pictures: Iterable[Run], files: Iterable[Contents], strips: int, wanted: int | None
) -> list[Run]:
    """All the images, or the `wanted` one of each shot. Strip k of picture p is frame p * strips + k."""
    labels = {file.source: dict(file.images) for file in files if file.images is not None}
    runs = []
    for run in pictures:
        offset, per_shot = run.offset * strips, run.images_per_shot * strips
        indices: Sequence[int]
        if run.source in labels:
            indices = _images_in_labelled(run.indices, labels[run.source], strips, wanted)
        else:
            indices = range(run.indices[0] * strips, (run.indices[-1] + 1) * strips)
            if wanted is not None:
                first = (wanted - offset - indices[0]) % per_shot
                indices = indices[first::per_shot] if wanted < per_shot else ()
        if indices:
            runs.append(run._replace(indices=indices, offset=offset, images_per_shot=per_shot))
    return runs


def _images_in_labelled(
    pictures: Sequence[int], labels: dict[int, int | None], strips: int, wanted: int | None
) -> list[int]:
    """In a recording, each picture has its own label, which counts the pictures of its shot."""
    if wanted is None:
        return [picture * strips + strip for picture in pictures for strip in range(strips)]
    label, strip = divmod(wanted, strips)
    return [picture * strips + strip for picture in pictures if labels[picture] == label]


def _groups(files: list[Contents]) -> list[list[Contents]]:
    """The files of each data set, and each stretch of files that state no places."""
    groups: dict[str | int, list[Contents]] = {}
    stretch = 0
    for file in files:
        stretch += file.placement is not None
        groups.setdefault(file.placement.dataset if file.placement else stretch, []).append(file)
    return list(groups.values())


class _Placed(NamedTuple):
    place: Place
    file: Contents
    index_in_file: int


class _Sequence:
    def __init__(self, choice: Choice) -> None:
        self._choice = choice
        self.runs: list[Run] = []
        self.problems: list[Contents] = []
        self.frames = self.shots = 0  # so far, before --image picks

    def _within_limit(self, count: int) -> int:
        return count if self._choice.limit is None else min(count, self._choice.limit - self.frames)

    def add_in_turn(self, files: list[Contents]) -> None:
        """Add files whose frames simply follow each other."""
        choice, asked = self._choice, self._choice.images_per_shot or 1
        # With one frame a file, a shot spans files, and an unreadable one must keep its place in it.
        spanning = all(file.frames == 1 for file in files if not file.problem)
        frames_before, runs_before = self.frames, len(self.runs)
        for file in files:
            if self.frames == choice.limit:
                break
            count = self._within_limit(file.frames)
            if not file.problem and (problem := _misfit(file, count, choice, spanning, file is files[-1])):
                file = file._replace(problem=f"{file.source.name} {problem}")
            if file.problem:
                self.problems.append(file)
                self.frames += spanning and not file.passed_over
            elif spanning:
                self._add_file(file, count, self.shots * asked + self.frames - frames_before, asked)
            else:
                per_shot = choice.images_per_shot or file.images_per_shot or 1
                self._add_file(file, count, self.shots * per_shot, per_shot)
                self.shots += count // per_shot
        if spanning:
            count = self.frames - frames_before
            self.shots += count // asked
            if self.runs[runs_before:] and count % asked:
                raise FrameError(f"the files hold {_ragged(count, asked, frames_before)}")
            if asked > 1:
                check_shots([file for file in files if not file.passed_over][:count], asked)

    def _add_file(self, file: Contents, count: int, offset: int, per_shot: int) -> None:
        wanted = self._choice.image_number
        indices: Sequence[int] = range(count)
        if file.images is not None:
            indices = [index for index, image in file.images[:count] if wanted in (None, image)]
        elif wanted is not None:
            indices = range((wanted - offset) % per_shot, count, per_shot)
        if indices:
            self.runs.append(Run(file.source, file.stamp, indices, offset, per_shot))
        self.frames += count

    def add_dataset(self, files: list[Contents]) -> None:
        """Add files that state each frame's shot and image."""
        choice, name = self._choice, files[0].source.name
        self.problems += [file for file in files if file.problem]
        slots, shots, images = _grid_of(_in_order(files))
        per_shot = choice.images_per_shot or images
        if problem := _disagreement(images, choice):
            others = " with the files that go with it" if len(files) > 1 else ""
            raise FrameError(f"{name}{others} {problem}")
        if images == 1:
            say_if_series_may_be_images(name, [frame.place for frame in slots.values()], per_shot)
        count = self._within_limit(shots * images)
        slots = {slot: frame for slot, frame in slots.items() if slot < count}
        if per_shot > 1:
            _check_no_shot_is_missing(list(slots.values()), images, per_shot)
        if len(slots) < count:
            self._report_missing_images(slots, count, per_shot)
        if choice.images_per_shot and count % per_shot:
            raise FrameError(f"{name} starts a stack of {_ragged(count, per_shot, self.frames)}")
        for slot, (_, file, index) in slots.items():
            if not file.problem and choice.image_number in (None, slot % per_shot):
                self._add_frame(file, index, self.shots * per_shot + slot - index, per_shot)
        self.frames += count
        self.shots += count // per_shot

    def _add_frame(self, file: Contents, index: int, offset: int, per_shot: int) -> None:
        """A frame that follows the last one in its file lengthens that one's run."""
        run = Run(file.source, file.stamp, range(index, index + 1), offset, per_shot)
        if self.runs:
            last = self.runs[-1]
            if last.indices[-1] == index - 1 and last._replace(indices=run.indices) == run:
                run = run._replace(indices=range(self.runs.pop().indices[0], index + 1))
        self.runs.append(run)

    def _report_missing_images(self, slots: dict[int, _Placed], count: int, per_shot: int) -> None:
        """Warn of missing images, or refuse them if --images-per-shot has asked for whole shots."""
        missing = next(slot for slot in range(count) if slot not in slots)
        start = missing - missing % per_shot
        beside = next(frame for slot, frame in slots.items() if slot >= start or slot == max(slots))
        message = f"{count - len(slots):,} image(s) are missing, the first from the shot of {_name(beside)}."
        if not self._choice.images_per_shot:
            return remark_once(message)
        cure = f", or take the shots before it with --limit {self.frames + start}" if start else ""
        raise FrameError(f"{message} Restore it{cure}.")


def _in_order(files: list[Contents]) -> list[_Placed]:
    frames = [
        _Placed(place, file, index)
        for file in files
        if file.placement
        for index, place in enumerate(file.placement.places)
    ]
    frames.sort(key=lambda frame: frame.place)
    for one, other in pairwise(frames):
        if one.place == other.place:
            raise FrameError(
                f"{_name(one)} and {_name(other)} are the same image of a shot. Leave one file out."
            )
    return frames


def _grid_of(frames: list[_Placed]) -> tuple[dict[int, _Placed], int, int]:
    """The frames by slot, where slot = shot x images + image; and the numbers of shots and of images."""
    shots = _ranks((frame.place.series, frame.place.shot) for frame in frames)
    images = _ranks(frame.place.image for frame in frames)
    slots = {}
    for frame in frames:
        series, shot, image = frame.place
        slots[shots[series, shot] * len(images) + images[image]] = frame
    return slots, len(shots), len(images)


def _ranks(numbers: Iterable[Any]) -> dict[Any, int]:
    return {number: rank for rank, number in enumerate(sorted(set(numbers)))}


def _name(frame: _Placed) -> str:
    name = frame.file.source.name
    return f"frame {frame.index_in_file} of {name}" if frame.file.frames > 1 else name


def _check_no_shot_is_missing(frames: list[_Placed], stated: int, per_shot: int) -> None:
    """The files state `stated` images for each time.

    If a shot spans several times, a gap mixes its images up.
    """
    if stated == 1 and frames[0].place.shot % per_shot:
        raise FrameError(f"{_name(frames[0])} is in the middle of a shot. Give the files before it too.")
    for before, after in pairwise(frames):
        gap = after.place.shot - before.place.shot - 1
        if gap > 0 and before.place.series == after.place.series:
            message = f"frames are missing between {_name(before)} and {_name(after)}"
            if per_shot > stated:
                raise FrameError(f"{message}, so the images would be mixed up. Restore them.")
            return remark_once(f"{message}. Shots are counted without them.")


def _disagreement(stated: int, choice: Choice) -> str | None:
    """Why the flags contradict the files' `stated` images per shot, if they do.

    A multiple or a divisor is fine.
    """
    asked = choice.images_per_shot
    if asked and asked % stated and stated % asked:
        return _other_shots(stated, asked)
    return None if asked else _lacks_image(stated if stated > 1 else None, choice.image_number)


def _misfit(file: Contents, count: int, choice: Choice, spanning: bool, last: bool) -> str | None:
    """Why the file's frames cannot be grouped into shots as asked."""
    asked, own = choice.images_per_shot, file.images_per_shot
    if file.images is not None:
        return "has its own shot and image labels. Leave out --images-per-shot." if asked else None
    if not asked:
        return _lacks_image(own, choice.image_number)
    # A file of one shot may hold several loadings.
    if own and asked != own and (file.frames > own or own % asked):
        return _other_shots(own, asked)
    if not spanning and count % asked:
        cure = "" if last else " If the next file goes on from it, give --split-stack."
        return f"holds {_ragged(count, asked, 0)}{cure}"
    return None


def _other_shots(own: int, asked: int) -> str:
    return f"holds shots of {own} images, not {asked}. Leave out --images-per-shot."


def _lacks_image(own: int | None, image: int | None) -> str | None:
    if image is None:
        return None
    if own is None:
        return "does not say how many images make a shot. Give --images-per-shot with --image."
    return f"holds shots of {own} images. Give --image 0 to {own - 1}." if image >= own else None


def _ragged(count: int, per_shot: int, before: int) -> str:
    whole = before + count - count % per_shot
    cure = f" If only the last shot is cut short, take the whole ones with --limit {whole}." if whole else ""
    return (
        f"{count} frames, which are not whole shots of {per_shot} images: after a missing frame the "
        f"images would be mixed up. Check --images-per-shot.{cure}"
    )

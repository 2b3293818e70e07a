"""Files of named arrays: which of them are the frames, and which way round they lie."""

import bisect
import fnmatch
import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.image_words import words_that_may_name_images, words_that_may_name_stacks
from mikado.files.names import natural_order, whole_numbers
from mikado.files.remarks import remark_once
from mikado.files.stack import Choice, FrameAxis, NotFrames, OwnFile, Stack

# Arrays that mark the project's own files, which often lie in the folder of the frames they came from.
_OWN_FILES = {
    "mikado_calibration": "a calibration",
    "mikado_detections": "a file of results",
    "mikado_export": "a file of results",
    "mikado_outcomes": "a table of outcomes",
}
_NARROWEST = 3  # pixels; lists of sites and shifts have two columns
_MOST_LISTED = 8
_USUAL_IMAGES = 4  # of a shot, at most
_OTHER_AXIS: dict[FrameAxis, FrameAxis] = {"first": "last", "last": "first"}
_TABLE = re.compile("label|occup|truth|site|param|survi|logical|position|coord", re.IGNORECASE)
_NUMBER = re.compile("[0-9]+")


class Stored(NamedTuple):
    """An array that is still on disk."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    take: Callable[[tuple[int | slice, ...]], Array]  # a whole number or a full slice for each axis


def stack_of(array: Stored, axis: FrameAxis | None) -> Stack:
    """A frame, a stack or (shots, images, rows, columns). With "last": (rows, columns, images, shots)."""
    if array.dtype.kind not in "iuf":
        raise FrameError(f"holds {array.dtype} values. Save camera counts as real numbers.")
    shape, whole = array.shape, (slice(None), slice(None))
    if len(shape) == 4 and shape[-1] == 1 and axis != "last":  # a channel axis, as image libraries add
        return stack_of(array._replace(shape=shape[:3], take=lambda at: array.take((*at, 0))), axis)
    if not 2 <= len(shape) <= 4:
        raise FrameError(f"holds an array of shape {shape}. Save frames as (frames, rows, columns).")
    if axis is None and seems_turned(shape, "first"):
        say_axis_is_guessed(shape, "first")
    counts, size = _counts_and_size(shape, axis or "first")

    def read(index: int) -> Array:
        at = tuple(int(k) for k in np.unravel_index(index, counts)) if counts else ()
        return array.take((*whole, *at[::-1]) if axis == "last" else (*at, *whole))

    per_shot = counts[1] if len(counts) == 2 and counts[1] > 1 else None
    return Stack(math.prod(counts), size, read, per_shot, axes_assumed=per_shot is not None)


def _counts_and_size(shape: tuple[int, ...], axis: FrameAxis) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The lengths of the axes that count frames, the slowest first, and the rows and columns."""
    return (shape[:1:-1], shape[:2]) if axis == "last" else (shape[:-2], shape[-2:])


def seems_turned(shape: tuple[int, ...], axis: FrameAxis) -> bool:
    """Whether the array looks more like frames when it is read the other way round."""
    counts, size = _counts_and_size(shape, axis)
    if len(shape) == 4:  # a shot has few images, and a frame many rows and columns
        return min(size) <= _USUAL_IMAGES < min(counts)
    if len(shape) == 3:  # frames are often square
        _, (rows, columns) = _counts_and_size(shape, _OTHER_AXIS[axis])
        return size[0] != size[1] and rows == columns > _NARROWEST
    return False


def say_axis_is_guessed(shape: tuple[int, ...], taken: FrameAxis) -> None:
    counts, (rows, columns) = _counts_and_size(shape, taken)
    remark_once(
        f"an array of {' x '.join(map(str, shape))} is taken for {math.prod(counts)} frames of {rows} x "
        f"{columns}. If it lies the other way round, give --frame-axis {_OTHER_AXIS[taken]}."
    )


def in_order_of_names(chosen: list[Stored], stacks: list[Stack], choice: Choice) -> Stack:
    """The stacks of the chosen arrays as one. It says so where the names may not give the order of taking."""
    names = [array.name for array in chosen]
    keys = _keys_that_may_name_images(names, [stack.count for stack in stacks], choice.images_per_shot or 1)
    if len(keys) > 1:
        listing = ", ".join(names if len(names) <= _MOST_LISTED else [*names[:_MOST_LISTED], "..."])
        remark_once(
            f"the order of the arrays is a guess: {listing} are read one after the other. "
            "If they are the images of a shot, list them in the order of exposure, "
            f'as in --key "{",".join(keys[:_MOST_LISTED])}".'
        )
    return join(stacks)


def _keys_that_may_name_images(names: list[str], frames: list[int], per_shot: int) -> list[str]:
    """A key for each image of a shot, unless the arrays plainly follow each other in time."""
    patterns = list(dict.fromkeys(_NUMBER.sub("*", name) for name in names))
    if len(patterns) > 1:  # they differ in their words, as `before` and `after` do
        return names if len(patterns) == len(names) else patterns
    if len(names) == per_shot and min(frames) > per_shot:  # image1 and image2, each with every shot
        return names
    words = []
    if per_shot > 1 and max(frames) > 1:  # run0/image1, run0/image2, run1/image1, ...
        words = words_that_may_name_stacks(names, set(frames), per_shot)
    elif 1 < per_shot < len(names):  # ch0_t0, ch0_t1, ..., ch1_t0, ch1_t1, ...
        words = words_that_may_name_images(names, per_shot)
    return [f"*{word}*" for word in words]


def interleave(stacks: list[Stack], keys: Sequence[str]) -> Stack:
    """Each stack holds one image of every shot."""
    if len({stack.count for stack in stacks}) > 1:
        listing = " and ".join(f"{stack.count} under {key}" for stack, key in zip(stacks, keys, strict=True))
        raise FrameError(f"holds unequal numbers of frames, {listing}. List the images of the same shots.")

    def read(index: int) -> Array:
        shot, image = divmod(index, len(stacks))
        return stacks[image].read(shot)

    def verify() -> None:
        for stack in stacks:
            if stack.verify:
                stack.verify()

    return replace(join(stacks), read=read, images_per_shot=len(stacks), verify=verify)


def join(stacks: list[Stack]) -> Stack:
    """The frames of several stacks, one after the other."""
    if len(stacks) == 1:
        return stacks[0]
    starts = list(accumulate((stack.count for stack in stacks), initial=0))

    def read(index: int) -> Array:
        k = bisect.bisect_right(starts, index) - 1
        return stacks[k].read(index - starts[k])

    shapes, per_shot = {stack.shape for stack in stacks}, {stack.images_per_shot for stack in stacks}
    return Stack(
        starts[-1],
        shapes.pop() if len(shapes) == 1 else None,
        read,
        per_shot.pop() if len(per_shot) == 1 else None,
    )


def as_simulated(stack: Stack, arrays: list[Stored], marks: Iterable[str]) -> Stack:
    """The frames that `mikado simulate` draws from a whole shot's calibration have a kind for each image."""
    kinds = [array for array in arrays if array.name == "image_kinds" and len(array.shape) == 1]
    if "mikado_simulation" in marks and kinds and kinds[0].shape[0] > 1:
        return replace(stack, images_per_shot=kinds[0].shape[0])
    return stack


def refuse_own(names: Iterable[str]) -> None:
    for name in names:
        if name in _OWN_FILES:
            raise OwnFile(f"is {_OWN_FILES[name]}, not frames. Give the files that the camera saved.")


def choose(arrays: list[Stored], choice: Choice, guess: bool = True) -> list[Stored]:
    """The arrays that `--key` names, or else the only ones that can be the frames.

    With `guess`, numbered frames count as one stack, and tables beside a stack are not taken for frames.
    """
    chosen = _choose(arrays, choice, guess)
    _check_none_missing(chosen, arrays, choice.key)
    if choice.key is None:
        _check_no_table(chosen, arrays)
    return chosen


def _check_none_missing(chosen: list[Stored], arrays: list[Stored], key: str | None) -> None:
    """An exposure that failed is often saved as an empty array, among the numbered frames."""
    series = set.intersection(*(set(_patterns(array.name)) for array in chosen)) if chosen[1:] else set()
    for array in arrays:
        if _is_picture(array):
            continue
        matched = key and 0 in array.shape and fnmatch.fnmatchcase(array.name, key.strip("/"))
        if (matched or series.intersection(_patterns(array.name))) and array.name != chosen[0].name:
            raise FrameError(
                f"has no frame in {array.name}, so the others would be misnumbered. Take them with --key."
            )
    if series:
        first, last = (whole_numbers(array.name) for array in (chosen[0], chosen[-1]))
        if (span := sum(last) - sum(first) + 1) // 2 < len(chosen) < span:
            remark_once(
                f"{span - len(chosen)} frame(s) are missing from {chosen[0].name} to {chosen[-1].name}."
            )


def _check_no_table(chosen: list[Stored], arrays: list[Stored]) -> None:
    """Where the frames are missing or of a kind that is not read, a table must not stand in for them."""
    first = chosen[0]
    if len(first.shape) > 2:
        return
    if _TABLE.search(first.name.rpartition("/")[2]):
        raise NotFrames(
            f"holds no frames, only the table {first.name}. If that is a frame, give it as --key."
        )
    for array in arrays if len(chosen) == 1 else ():
        cells = array.dtype.kind == "O" and math.prod(array.shape) > 1
        if cells or (
            len(array.shape) > 2 and not _is_picture(array) and sorted(array.shape)[-2] >= _NARROWEST
        ):
            raise FrameError(
                f"holds {array.name}, which is not a stack of numbers. If it has the frames, save them as "
                f"one. If {first.name} is the frame, give it as --key."
            )


def _choose(arrays: list[Stored], choice: Choice, guess: bool) -> list[Stored]:
    by_name = {array.name: array for array in arrays}
    pictures = [by_name[name] for name in natural_order(by_name) if _is_picture(by_name[name])]
    candidates = _candidates(pictures) if guess else {array.name: [array] for array in pictures}
    if choice.key is None:
        if len(candidates) == 1:
            return candidates.popitem()[1]
        if candidates:
            raise FrameError(f"holds several sets of frames: {_listing(candidates)}. Pick one with --key.")
        others = _listing({name: [array] for name, array in by_name.items()}) or "nothing"
        raise FrameError(f"holds no frames, only {others}. Give the files that the camera saved.")
    key = choice.key.strip("/")
    if key in by_name or key in candidates:
        return [by_name[key]] if key in by_name else candidates[key]
    if matching := [array for array in pictures if fnmatch.fnmatchcase(array.name, key)]:
        return matching
    inside = {name: found for name, found in candidates.items() if f"/{key}/" in f"/{name}/"}
    if len(inside) == 1:
        return inside.popitem()[1]
    raise FrameError(
        f"holds {'several sets of' if inside else 'no'} frames under the key {choice.key!r}. "
        f"Give --key one of: {_listing(inside or candidates) or 'none, as it holds no frames'}."
    )


def _is_picture(array: Stored) -> bool:
    wide = sum(length >= _NARROWEST for length in array.shape)
    return array.dtype.kind in "iuf" and 2 <= len(array.shape) <= 4 and wide >= 2


def _candidates(pictures: list[Stored]) -> dict[str, list[Stored]]:
    flat = [array for array in pictures if len(array.shape) == 2]
    sharing = Counter(pattern for array in flat for pattern in _patterns(array.name))
    groups = defaultdict(list)
    for array in pictures:
        shared = [p for p in _patterns(array.name) if sharing[p] > 1] if len(array.shape) == 2 else []
        groups[shared[-1] if shared else array.name].append(array)
    stacks = [found[0].shape for found in groups.values() if len(found) > 1 or len(found[0].shape) > 2]
    # A single picture, such as a background, may be the wanted frame. A table with a row for each frame is
    # not.
    sizes = {shape[-2:] for shape in stacks if len(shape) == 2 or shape[0] != shape[-2]}
    return {
        name: found
        for name, found in groups.items()
        if not stacks or found[0].shape in stacks or found[0].shape in sizes
    }


def _patterns(name: str) -> list[str]:
    """The name with a star for each of its numbers in turn. Two cameras never make one stack."""
    return [
        f"{name[: number.start()]}*{name[number.end() :]}"
        for number in _NUMBER.finditer(name)
        if not name[: number.start()].lower().rstrip("_- ").endswith(("cam", "camera"))
    ]


def _listing(candidates: dict[str, list[Stored]]) -> str:
    listed = []
    for name, found in list(candidates.items())[:_MOST_LISTED]:
        shape = found[0].shape if len(found) == 1 else (len(found), *found[0].shape)
        listed.append(f"{name} ({' x '.join(map(str, shape)) or 'one value'})")
    more = len(candidates) - len(listed)
    return ", ".join(listed) + (f" and {more} more" if more else "")

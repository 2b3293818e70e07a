"""Places each file's frames in a grid of shots and images, as its name or the user's flags state."""

import re
from collections.abc import Sequence

from mikado.errors import FrameError
from mikado.files.discovery.counters import counted_places, split_stacks
from mikado.files.parts import part_of
from mikado.files.remarks import remark_once
from mikado.files.stack import MANY_IMAGES, Choice, Contents, Place, Placement, image_by_image

Placements = dict[str, Placement]  # by the files' names


def with_placements(files: Sequence[Contents], choice: Choice) -> list[Contents]:
    """The files with their placements. A flag overrules a file's metadata, which overrules its name."""
    wanted = [file for file in files if not file.passed_over]
    if choice.image_names:
        placements = _by_image_names(wanted, choice.image_names)
        files = [file for file in files if file.passed_over or file.source.name in placements]
    else:
        plain = [file for file in wanted if not (file.placement or file.images_per_shot or file.images)]
        placements = counted_places(file.source.name for file in plain if file.frames <= 1)
        plain = [file for file in plain if file.source.name not in placements]
        for parts in _stacks_split_in_mid_shot(plain, choice):
            placements |= _one_after_the_other(parts)
        placements |= _with_images_outermost(wanted, choice.images_per_shot or 1)
    return [file._replace(placement=placements.get(file.source.name, file.placement)) for file in files]


def _with_images_outermost(files: list[Contents], per_shot: int) -> Placements:
    """An array of (2, 500, rows, columns) holds 500 shots, if the user says that a shot has two images."""
    placements = {}
    for file in files:
        shots = file.images_per_shot or 0
        enough = shots > (min(per_shot, MANY_IMAGES) if file.axes_assumed else MANY_IMAGES)
        if not file.placement and per_shot > 1 and enough and file.frames == per_shot * shots:
            remark_once(f"an array of {per_shot} x {shots} frames is taken for {shots} shots.")
            placements[file.source.name] = image_by_image(file.source.path, per_shot, shots)
    return placements


def _by_image_names(files: list[Contents], words: tuple[str, ...]) -> Placements:
    """The k-th file with each word holds that image of the same shots."""
    by_word: dict[str, dict[str, Contents]] = {word: {} for word in words}  # by the rest of the name
    others = []
    for file in files:
        name = file.source.name
        if (found := _last_word_in(name, words)) is None:
            others.append(name)
        elif file.images_per_shot or file.images:
            raise FrameError(f"{name} has shots and images of its own. Leave out --image-names.")
        else:
            word, rest = found
            by_word[word][rest] = file
    _check_pairs(by_word)
    if others:
        remark_once(
            f"{len(others):,} file(s) such as {others[0]} have none of --image-names, and are left out."
        )
    placements, first = {}, 0
    for partners in zip(*(each.values() for each in by_word.values()), strict=True):
        counts = {file.frames for file in partners if not file.problem} or {1}
        if len(counts) > 1:
            listing = " and ".join(f"{file.source.name} holds {file.frames} frames" for file in partners)
            raise FrameError(f"{listing}, so they are not images of the same shots. Check --image-names.")
        shots = range(first, first + counts.pop())
        for image, file in enumerate(partners):
            placements[file.source.name] = Placement(
                "--image-names", tuple(Place(0, k, image) for k in shots)
            )
        first = shots.stop
    return placements


def _last_word_in(name: str, words: tuple[str, ...]) -> tuple[str, str] | None:
    """The last of the words in a name, and the name without it.

    The last counts, since a folder's name may hold one by chance. The word img1 does not match img12.
    """
    found = []
    for word in words:
        before, after = r"(?<!\d)" * word[0].isdigit(), r"(?!\d)" * word[-1].isdigit()
        for match in re.finditer(before + re.escape(word) + after, name, re.IGNORECASE):
            found.append((match.end(), len(word), word))
    if not found:
        return None
    end, length, word = max(found)
    return word, f"{name[: end - length]}*{name[end:]}"


def _check_pairs(by_word: dict[str, dict[str, Contents]]) -> None:
    """Refuse files that do not pair up. Without the word, either all partners' names match or none do.

    None do if they hold time stamps.
    """
    (first_word, first), *others = by_word.items()
    for word, files in others:
        if not files or len(files) != len(first):
            raise FrameError(
                f"{len(first)} files have {first_word} in their names, and {len(files)} have {word}. "
                "Check --image-names, or move the files of incomplete shots away."
            )
        if list(files) != list(first) and files.keys() & first.keys():
            ours, theirs = next(pair for pair in zip(first, files, strict=True) if pair[0] != pair[1])
            raise FrameError(
                f"{first[ours].source.name} and {files[theirs].source.name} would be images of one shot, but "
                "a file seems to be missing. Restore it, or move the rest of its shot away."
            )


def _stacks_split_in_mid_shot(files: list[Contents], choice: Choice) -> list[list[Contents]]:
    per_shot = choice.images_per_shot or 1
    if choice.split_stack is not None:
        return [files] if choice.split_stack and files and per_shot > 1 else []
    by_name = {file.source.name: file for file in files}
    stacks = ([by_name[name] for name in names] for names in split_stacks(by_name))
    return [
        parts
        for parts in stacks
        if any(part.frames % per_shot for part in parts[:-1])
        and any(part.frames > 1 for part in parts)  # files of one frame make shots together anyway
        and _are_one_stack(parts)
    ]


def _are_one_stack(parts: list[Contents]) -> bool:
    """Whether the files are parts of one stack. A second run may be called run_1 too.

    That is taken for a part only if the files are equally long, but for the last.
    """
    first, *later = parts
    marks = [mark for part in later if (mark := part_of(part.source.name))]
    numbers = [mark.number for mark in marks]
    numbering = marks[0].numbering
    complete = numbers[0] in numbering.second and numbers == list(range(numbers[0], numbers[0] + len(later)))
    if numbering.certain:
        if not complete:
            raise FrameError(
                f"a part of the stack from {first.source.name} to {later[-1].source.name} is missing, so the "
                "images after it would be mixed up. Restore it, or name only the parts before it."
            )
        return True
    *full, last = (part.frames for part in parts)
    if not complete or len(set(full)) > 1 or last > first.frames:
        return False
    remark_once(
        f"{first.source.name} ends in mid-shot, and is taken to go on in {later[0].source.name}. "
        "If they are separate runs, give --no-split-stack."
    )
    return True


def _one_after_the_other(parts: list[Contents]) -> Placements:
    placements, first = {}, 0
    for part in parts:
        if not part.frames and part is not parts[-1]:
            raise FrameError(f"{part.problem} The parts after it cannot be numbered without it.")
        places = tuple(Place(0, k, 0) for k in range(first, first + part.frames))
        placements[part.source.name] = Placement(parts[0].source.name, places)
        first += part.frames
    return placements

"""The names that cameras give to the parts of a stack that is too large for one file."""

import re
from typing import NamedTuple


class Numbering(NamedTuple):
    """One way to number the parts."""

    mark: str  # a pattern for what stands before the number
    second: tuple[int, ...]  # the numbers that a stack's second file may have
    certain: bool  # whether only parts are named so


_NUMBERINGS = (
    Numbering("_X", (2,), certain=True),  # Andor Solis
    Numbering("@", (1,), certain=True),  # pco.camware
    Numbering("[-_. ](?i:part)[-_ ]?", (1, 2), certain=True),
    Numbering("_", (1,), certain=False),  # Micro-Manager, but also anyone's second run
)
_MICRO_MANAGER = re.compile(r"(MMStack|NDTiffStack)[^/\\]*$")


class Part(NamedTuple):
    """What a name such as run_X2.tif says."""

    first: str  # the name without its mark, which the stack's first file has
    number: int
    numbering: Numbering


def part_of(name: str) -> Part | None:
    for numbering in _NUMBERINGS:
        if found := re.fullmatch(rf"(?s)(.+){numbering.mark}([0-9]+)((?:\.ome)?\.\w+)", name):
            stem, number, suffix = found.groups()
            certain = numbering.certain or _MICRO_MANAGER.search(stem) is not None
            return Part(stem + suffix, int(number), numbering._replace(certain=certain))
    return None


def first_part(name: str) -> str:
    """The name of the first file of the stack that this file is a part of, or else its own name."""
    part = part_of(name)
    return part.first if part else name

"""The order of names that hold numbers, and the series that such names form."""

import re
from collections import defaultdict
from collections.abc import Iterable
from decimal import Decimal
from itertools import takewhile
from typing import NamedTuple

from mikado.files.remarks import remark

_DIGITS = re.compile("([0-9]+)")
# 7, 0.25, 0,25, 0p25, 1e-05, or with a sign after _ or =. In 2026.03.01 the dots only part whole numbers.
_NUMBER = re.compile(
    r"((?:[0-9]+\.){2,}[0-9]+|(?:(?<=[_=])-)?[0-9]+(?:[.,p][0-9]+)?(?:e[-+][0-9]{2}(?![0-9]))?)"
)
_FRACTION = re.compile("[.,p]([0-9]+)")
_PIECE = re.compile(r"[^\W\d_]*[0-9]+|[^\W\d_]+|.", re.DOTALL)  # such as ch0, 12, before or _
_CHANNEL = re.compile("(channel|chan|ch|c)[0-9]+", re.IGNORECASE)
# What stands before the number of a stack's part, the second part's number, and whether that is certain.
_PART_MARKS = (("_X", (2,), True), ("@", (1,), True), ("[-_. ]part[-_ ]?", (1, 2), True), ("_", (1,), False))


def series_of(name: str) -> str:
    """What names that differ only in their numbers have in common."""
    return _NUMBER.sub("*", name.casefold())


def whole_numbers(name: str) -> list[int]:
    return [int(digits) for digits in _DIGITS.findall(name)]


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with 2 before 10 and 0.25 before 0.5, whatever the case of the letters."""
    from natsort import natsorted, ns

    ranked = _with_ranks(sorted(names))
    return natsorted(ranked, key=ranked.__getitem__, alg=ns.PATH | ns.IGNORECASE)


def counting_up(names: list[str]) -> list[str]:
    """Put numbers in order, since a Unix shell expands a glob to 1, 10, 2. Words keep the order given."""
    ranked = _with_ranks(names)
    words: dict[tuple[tuple[int, ...], str], int] = {}

    def key(name: str) -> tuple[int, ...]:
        steps: tuple[int, ...] = ()
        for place, piece in enumerate(_DIGITS.split(ranked[name])):
            steps += (int(piece) if place % 2 else words.setdefault((steps, piece), len(words)),)
        return steps

    return sorted(names, key=key)


def _with_ranks(names: list[str]) -> dict[str, str]:
    """Each name with its decimal and signed numbers replaced by whole ones in the same order."""
    pieces = {name: _NUMBER.split(name) for name in names}
    places = defaultdict(list)  # the numbers that follow the same words
    for parts in pieces.values():
        for k in range(1, len(parts), 2):
            places["*".join(parts[:k:2]).casefold()].append((parts, k))
    for found in places.values():
        numbers = {parts[k] for parts, k in found}
        if _are_decimals(numbers):
            values = {number: Decimal(re.sub("[,p]", ".", number)) for number in numbers}
            ranks = {value: str(rank) for rank, value in enumerate(sorted(set(values.values())))}
            for parts, k in found:
                parts[k] = ranks[values[parts[k]]]
    return {name: "".join(parts) for name, parts in pieces.items()}


def _are_decimals(numbers: set[str]) -> bool:
    """Whether 1.10 lies below 1.2, and is not the tenth image of shot 1."""
    if all(map(str.isdigit, numbers)) or any(number.count(".") > 1 for number in numbers):
        return False
    fractions = {match[1] for number in numbers if (match := _FRACTION.search(number))}
    signed = any("-" in number or "+" in number for number in numbers)
    if signed or len(set(map(len, fractions))) < 2 or any(f != "0" and f[0] == "0" for f in fractions):
        return True
    counts = set(map(int, fractions))
    dense = 5 * len(counts) >= 4 * (max(counts) - min(counts) + 1)
    # A program that trims its decimals never writes 1.10.
    padded = sorted(number for number in numbers if re.search("[.,p][0-9]+0$", number))
    if padded and not dense:
        remark(
            f"names with {padded[0]} are ordered as if it were two whole numbers. "
            "If it is a decimal, give all the names the same number of decimals."
        )
    return not padded and not (dense and max(counts) < 20)


class Part(NamedTuple):
    """What a name such as run_X2.tif says."""

    first: str  # the name without its mark, which the stack's first file has
    number: int
    second: tuple[int, ...]  # the numbers that the stack's second file may have
    certain: bool  # whether only parts are named so


def part_of(name: str) -> Part | None:
    for mark, second, certain in _PART_MARKS:
        if found := re.fullmatch(rf"(?s)(.+){mark}([0-9]+)((?:\.ome)?\.\w+)", name, re.IGNORECASE):
            certain |= bool(re.search(r"(MMStack|NDTiffStack)[^/\\]*$", found[1]))
            return Part(found[1] + found[3], int(found[2]), second, certain)
    return None


def first_part(name: str) -> str:
    """Of the stack that this file is a part of, if it is one."""
    part = part_of(name)
    return part.first if part else name


def words_that_may_name_images(names: list[str], per_shot: int) -> list[str]:
    """What tells the images apart, if taking the names in this order may mix them up.

    That is so for 1_after, 1_before, 2_after, which are in the order of the alphabet, and for
    a0_1, a0_2, a0_3, a1_1, a1_2, a1_3, which may be all the first images and then all the second.
    """
    shots, rest = divmod(len(names), per_shot)
    if rest or not shots:
        return []
    by_series = defaultdict(list)
    for name in names:
        by_series[series_of(name)].append(name)
    if [len(each) for each in by_series.values()] == [shots] * per_shot:
        firsts = [each[0] for each in by_series.values()]
        words = _differences([_DIGITS.sub("", name) for name in firsts])
        if shots > 1 and firsts != names[:per_shot]:
            return words
        counted = len({tuple(whole_numbers(name)) for name in firsts}) > 1
        return words if not counted and words == sorted(words, key=str.casefold) else []
    blocks = [_differences(names[k::shots]) for k in range(shots)]
    if any(block != blocks[0] for block in blocks):
        return []
    if all(map(_CHANNEL.fullmatch, blocks[0])):
        return blocks[0]
    last_counter_starts_again = _differences(names[:per_shot]) == _differences(names[per_shot : 2 * per_shot])
    return [] if shots == 1 or last_counter_starts_again else blocks[0]


def _differences(names: list[str]) -> list[str]:
    """Each name without the words and numbers that all start or end with."""
    pieces = [_PIECE.findall(name) for name in names]
    start = _shared_start(pieces)
    end = _shared_start([each[start:][::-1] for each in pieces])
    return ["".join(each[start : len(each) - end]) for each in pieces]


def _shared_start(pieces: list[list[str]]) -> int:
    """How many pieces at the start are the same in all."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*pieces, strict=False))))

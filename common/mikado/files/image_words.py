"""The words in names, such as `before` and `after`, that may tell the images of a shot apart."""

import re
from collections import defaultdict
from itertools import chain, takewhile

from mikado.files.names import series_of, whole_numbers

_PIECE = re.compile(r"[^\W\d_]*[0-9]+|[^\W\d_]+|.", re.DOTALL)  # such as ch0, 12, before or _
_NUMBERED_IMAGE = re.compile("(channel|chan|ch|c|image|img|im|picture|pic)[0-9]+", re.IGNORECASE)


def words_that_may_name_images(names: list[str], per_shot: int) -> list[str]:
    """A word for each image, if taking the names in this order may mix the images up. Otherwise none."""
    by_series = defaultdict(list)
    for name in names:
        by_series[series_of(name)].append(name)
    # A series may lack a file, and a few dark frames may lie beside it.
    longest = max(map(len, by_series.values()))
    main_series = [series for series in by_series.values() if 2 * len(series) > longest]
    if len(main_series) == per_shot:
        in_main_series = set(chain.from_iterable(main_series))
        firsts = [series[0] for series in main_series]
        return _words_of_series(firsts, [name for name in names if name in in_main_series])
    return [] if len(names) % per_shot else _words_of_blocks(names, per_shot)


def _words_of_series(firsts: list[str], names: list[str]) -> list[str]:
    """There are as many numbered series as images, as in 1_after, 1_before, 2_after, 2_before."""
    words = _differences([re.sub("[0-9]+", "", name) for name in firsts])
    series_take_turns = firsts == names[: len(firsts)]
    if not series_take_turns:
        return words
    numbers_give_the_order = len({tuple(whole_numbers(name)) for name in firsts}) > 1
    by_the_alphabet = words == sorted(words, key=str.casefold)
    return words if by_the_alphabet and not numbers_give_the_order else []


def _words_of_blocks(names: list[str], per_shot: int) -> list[str]:
    """All the first images may come before all the second, as in a0_1, a0_2, a0_3, a1_1, a1_2, a1_3."""
    shots = len(names) // per_shot
    words = _differences(names[::shots])
    if any(_differences(names[shot::shots]) != words for shot in range(1, shots)):
        return []
    if all(map(_NUMBERED_IMAGE.fullmatch, words)):
        return words
    # With as many shots as images, the names fit both ways. Then the last number counts the images.
    first_shot, second_shot = names[:per_shot], names[per_shot : 2 * per_shot]
    return [] if shots == 1 or _differences(first_shot) == _differences(second_shot) else words


def _differences(names: list[str]) -> list[str]:
    """Each name without the words and numbers that all start or end with."""
    pieces = [_PIECE.findall(name) for name in names]
    start = _shared_start(pieces)
    end = _shared_start([each[start:][::-1] for each in pieces])
    if end and all(each[start].isdigit() for each in pieces if each[start:]):
        end -= 1  # keep the _ of 0_, since a bare number would match the shot's too
    return ["".join(each[start : len(each) - end]) for each in pieces]


def _shared_start(pieces: list[list[str]]) -> int:
    """How many pieces at the start are the same in all."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*pieces, strict=False))))

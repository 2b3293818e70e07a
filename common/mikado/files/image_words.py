"""The words in names, such as `before` and `after`, that may tell the images of a shot apart."""

import re
from collections import defaultdict
from itertools import chain, takewhile

from mikado.files.names import natural_order, series_of, whole_numbers

_PIECE = re.compile(r"[^\W\d_]*[0-9]+|[^\W\d_]+|.", re.DOTALL)  # such as ch0, 12, before or _
_NUMBERED_IMAGE = re.compile(
    "(channel|chan|ch|c|image|img|im|picture|pic|exposure|camera|cam|z)[0-9]+", re.IGNORECASE
)
_NUMBERED_SHOT = re.compile("shot[0-9]+", re.IGNORECASE)


def words_that_may_name_images(names: list[str], per_shot: int) -> list[str]:
    """A word for each image, if the files' order may mix the images up. Otherwise an empty list."""
    if series := _series_for_each_image(names, per_shot):
        in_series = set(chain.from_iterable(series))
        return _words_of_series(series, [name for name in names if name in in_series])
    return [] if len(names) % per_shot else _words_of_blocks(names, per_shot)


def words_that_may_name_stacks(names: list[str], frames: set[int], per_shot: int) -> list[str]:
    """The same for stacks with these numbers of frames. Each may hold one image of many shots."""
    if series := _series_for_each_image(names, per_shot):
        return _differences(list(map(_without_counters, series)))
    if len(names) % per_shot:
        return []
    if len(names) == per_shot and len(frames) == 1:  # whatever their names, they would pair up
        words = _differences(names)
        return [] if all(map(_NUMBERED_SHOT.fullmatch, words)) else words
    words = _words_of_blocks(names, per_shot) or _numbered_images_in_turn(names, per_shot)
    # Bare numbers on stacks that are as long as a shot count the shots.
    return [] if frames == {per_shot} and not all(map(_NUMBERED_IMAGE.fullmatch, words)) else words


def _series_for_each_image(names: list[str], per_shot: int) -> list[list[str]]:
    """The names, grouped by their words, if that gives one series for each image. Otherwise an empty list."""
    by_series = defaultdict(list)
    for name in names:
        by_series[series_of(name)].append(name)
    series = list(by_series.values())
    if 1 < len(series) < per_shot <= len(names):  # pre, post1 and post2 are two series so far
        shots = len(names) // per_shot
        series = [part for each in series for part in _split_by_a_number(each, len(each) // shots)]
        series.sort(key=lambda each: names.index(each[0]))
    # A series may lack a file, and a few dark frames may lie beside it.
    longest = max(map(len, series))
    series = [each for each in series if 2 * len(each) > longest]
    return series if len(series) == per_shot else []


def _split_by_a_number(series: list[str], parts: int) -> list[list[str]]:
    """Split a series into `parts`, by the last number in the names that takes that many values, if any."""
    for numbers in reversed(list(zip(*map(whole_numbers, series), strict=False))):
        if len(values := dict.fromkeys(numbers)) == parts:
            numbered = list(zip(series, numbers, strict=True))
            return [[name for name, number in numbered if number == value] for value in values]
    return [series]


def _without_counters(series: list[str]) -> str:
    """The series' first name without its counters. A constant number within a word stays, as in post2."""
    varies = (len(set(numbers)) > 1 for numbers in zip(*map(whole_numbers, series), strict=False))

    def kept(number: re.Match[str]) -> str:
        is_in_a_word = number.string[: number.start()][-1:].isalpha()
        return "" if next(varies, True) or not is_in_a_word else number[0]

    return re.sub("[0-9]+", kept, series[0])


def _words_of_series(series: list[list[str]], names: list[str]) -> list[str]:
    """The words, if only the alphabet has ordered the series, as in 1_after, 1_before, 2_after, 2_before."""
    firsts, words = [each[0] for each in series], _differences(list(map(_without_counters, series)))
    series_take_turns = firsts == names[: len(firsts)]
    if not series_take_turns:
        return words
    # Numbers can give the order, as in 1_pre, 2_post. They do not if only some words have one, as in pre,
    # post2.
    numbers = [tuple(whole_numbers(name)) for name in firsts]
    numbers_give_the_order = len(set(map(len, numbers))) == 1 and len(set(numbers)) == len(numbers)
    by_the_alphabet = words == sorted(words, key=str.casefold) or firsts == natural_order(firsts)
    return words if by_the_alphabet and not numbers_give_the_order else []


def _words_of_blocks(names: list[str], per_shot: int) -> list[str]:
    """The words, if all first images may come before all second ones, as in a0_1, a0_2, a0_3, a1_1, a1_2,
    a1_3.
    """
    shots = len(names) // per_shot
    words = _differences(names[::shots])
    if any(_differences(names[shot::shots]) != words for shot in range(1, shots)):
        return []
    if all(map(_NUMBERED_IMAGE.fullmatch, words)):
        return words
    # With as many shots as images, the names fit both ways, unless a word says which number is which.
    within_a_shot = _differences(names[:per_shot])
    stated = all(map(_NUMBERED_SHOT.fullmatch, words)) or all(map(_NUMBERED_IMAGE.fullmatch, within_a_shot))
    return [] if shots == 1 or (shots == per_shot and stated) else words


def _numbered_images_in_turn(names: list[str], per_shot: int) -> list[str]:
    """The words, if they number the images of each run, as in run0_img1, run0_img2, run1_img1, run1_img2."""
    words, *later = (_differences(names[k : k + per_shot]) for k in range(0, len(names), per_shot))
    repeated = all(each == words for each in later)
    return words if repeated and all(map(_NUMBERED_IMAGE.fullmatch, words)) else []


def _differences(names: list[str]) -> list[str]:
    """Each name without the words and numbers that all start or end with."""
    pieces = [_PIECE.findall(name) for name in names]
    start = _shared_start(pieces)
    end = _shared_start([each[start:][::-1] for each in pieces])
    if end and all(each[start].isdigit() for each in pieces if each[start:]):
        end -= 1  # keep the _ of 0_, since a bare number would match the shot's too
    if any(len(each) <= start + end for each in pieces):
        end = 0  # run.tif beside run_after.tif has no word of its own but its ending
    return ["".join(each[start : len(each) - end]) for each in pieces]


def _shared_start(pieces: list[list[str]]) -> int:
    """How many pieces at the start are the same in all."""
    return len(list(takewhile(lambda column: len(set(column)) == 1, zip(*pieces, strict=False))))

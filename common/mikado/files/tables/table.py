"""Tables of numbers in text, however an editor, a spreadsheet or a camera's software saved them."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.remarks import remark_once
from mikado.files.stack import NotFrames
from mikado.files.tables.notation import (
    SPREADSHEET_ERROR,
    find_decimal_mark,
    find_separator,
    is_absent,
    is_summary,
    is_unit,
    number_in,
    respell,
    split_cells,
)
from mikado.text import decode_text

MAX_TEXT_BYTES = 128 * 2**20
_PLAIN = str.maketrans(
    {"\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": None, "\ufeff": None}
) | {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # full-width digits and signs
_COMMENT = re.compile(rf'(^\s*"?(%|//)|(?!{SPREADSHEET_ERROR.pattern})#).*')
_NO_TABLE = "holds no table of numbers. Save one row on each line, and nothing but numbers in it."

Words = dict[int, list[str]]  # cells, by the number of their line


class Table(NamedTuple):
    values: Array  # (rows, columns) float64
    names: tuple[str, ...] | None  # the header's, one per column


class Sheet(NamedTuple):
    """A table, with what stood between its rows."""

    table: Table
    breaks: list[int]  # rows that follow an empty line, a comment or a line of words
    intruder: str | None  # the complaint about the first such line of words


def read_table(path: str | os.PathLike[str]) -> Table:
    """The numbers in a text file, without its title, comments, footer and columns of words."""
    with blaming(os.fspath(path)):
        sheet = read_sheet(Path(path))
        if sheet.intruder:
            raise FrameError(sheet.intruder)
        return sheet.table


def read_sheet(path: Path, counts: bool = False) -> Sheet:
    """With `counts`, the numbers are a camera's, and a file of mostly words is `NotFrames`."""
    whole = text_lines(path)
    lines = list(map(without_comment, whole))
    separator = find_separator(lines)
    decimal = find_decimal_mark(lines, separator, counts)
    rows: dict[int, Array] = {}
    words: Words = {}
    for number, line in enumerate(lines, 1):
        if cells := split_cells(line, separator):
            try:
                rows[number] = np.array([respell(cell, decimal) for cell in cells], float)
            except ValueError:
                words[number] = cells
    if counts and _are_notes(rows, words, decimal):
        raise NotFrames(_NO_TABLE)
    _drop_summaries(rows, words, decimal, path)
    worded = _take_annotated_rows(rows, words, decimal)
    width = Counter(map(len, rows.values())).most_common(1)[0][0] if rows else 0
    _refuse_spoilt_rows(words, decimal, width, min(rows, default=0), worded)
    if not rows:
        raise NotFrames(_NO_TABLE)
    if len(first := rows[min(rows)]) == width - 1 and _numbers_columns(first.tolist()):
        del rows[min(rows)]
    for number, row in rows.items():
        if len(row) != width:
            raise FrameError(
                f"has {len(row)} numbers on line {number}, but {width} on others. Mend or remove that line."
            )
    numbers = sorted(rows)
    header = [cells for number, cells in words.items() if number < numbers[0]]
    intruders = (
        f"has {' '.join(cells)[:30]!r} on line {number}, between rows of numbers. Remove that line."
        for number, cells in words.items()
        if numbers[0] < number < numbers[-1] and cells not in header
    )
    names = _names(whole[: numbers[0] - 1], separator, width, worded)
    breaks = (np.flatnonzero(np.diff(numbers) > 1) + 1).tolist()
    return Sheet(Table(np.array([rows[number] for number in numbers]), names), breaks, next(intruders, None))


def text_lines(path: Path) -> list[str]:
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise FrameError(
            f"is over the limit of {MAX_TEXT_BYTES >> 20} MiB for text. Save it as TIFF or .npy."
        )
    text = decode_text(path.read_bytes())
    if "\0" in text:
        raise FrameError("is not text, or was not written to its end. Copy or save it again.")
    return (text if text.isascii() else text.translate(_PLAIN)).split("\n")


def without_comment(line: str) -> str:
    return _COMMENT.sub("", line) if "#" in line or "%" in line or "/" in line else line


def _are_notes(rows: dict[int, Array], words: Words, decimal: str) -> bool:
    """Settings and logs have numbers in them too, but no three lines that could be rows of pixels."""
    widths = [len(row) for row in rows.values()]
    widths += [sum(number_in(cell, decimal) is not None for cell in cells) for cells in words.values()]
    return sum(width >= 3 for width in widths) < 3 and len(words) > len(rows)


def _drop_summaries(rows: dict[int, Array], words: Words, decimal: str, path: Path) -> None:
    """Rows such as Total or Mean below the table."""
    for number in sorted(words, reverse=True):
        cells = words[number]
        if number < max(rows, default=0):
            return
        if is_summary(cells) and len(cells) > 2:
            remark_once(f"{path}: line {number} is a summary, not a row, and is left out.")
            del words[number]
        elif sum(number_in(cell, decimal) is not None for cell in cells) > max(1, len(cells) // 2):
            return


def _take_annotated_rows(rows: dict[int, Array], words: Words, decimal: str) -> set[int]:
    """Move to `rows` the lines whose words are all in columns of names or notes. Returns those columns."""
    parsed = {number: [number_in(cell, decimal) for cell in cells] for number, cells in words.items()}
    parsed = {number: row for number, row in parsed.items() if len(row) - row.count(None) >= 2}
    numeric = set(range(max(map(len, rows.values()), default=0)))
    votes = Counter[int]()  # a column of remarks may hold a number now and then
    for number, row in parsed.items():
        for column, cell in enumerate(words[number]):
            if cell:
                votes[column] += 1 if row[column] is not None or is_absent(cell) else -1
    numeric |= {column for column, vote in votes.items() if vote >= 0}
    worded: set[int] = set()
    for number, row in parsed.items():
        if all(value is not None for column, value in enumerate(row) if column in numeric):
            rows[number] = np.array([value for column, value in enumerate(row) if column in numeric])
            worded |= set(range(len(row))) - numeric
            del words[number]
    return worded


def _refuse_spoilt_rows(words: Words, decimal: str, width: int, first_row: int, worded: set[int]) -> None:
    """A row with a bad cell must not pass for a title or a footer."""
    for number, cells in words.items():
        values = [number_in(cell, decimal) for cell in cells]
        bad = [cell for cell, value in zip(cells, values, strict=True) if value is None]
        spoilt = 2 * len(bad) <= len(cells) or (all(map(is_absent, bad[1:])) and not all(map(is_unit, bad)))
        like_a_row = spoilt and len(cells) >= max(width - 1, 2 if width > 1 else 3)
        heading = number < first_row and _numbers_columns(values[1:])
        if (like_a_row and not heading) or SPREADSHEET_ERROR.fullmatch(bad[0]):
            blamed = [cell for k, cell in enumerate(cells) if values[k] is None and k not in worded] or bad
            raise FrameError(
                f"has {blamed[0][:30]!r} on line {number}, among numbers. Mend or remove that line."
            )


def _numbers_columns(values: Sequence[float | None]) -> bool:
    return len(values) > 1 and any(values == list(range(first, first + len(values))) for first in (0, 1))


def _names(above: list[str], separator: str | None, width: int, worded: set[int]) -> tuple[str, ...] | None:
    """The nearest line above the numbers that has a name for each column. NumPy puts a # before it."""
    for line in reversed(above):
        names = split_cells(line.lstrip("# "), separator)
        if separator and line.lstrip('" ').startswith(separator) and len(names) == width + len(worded) - 1:
            names.insert(0, "")  # pandas' index
        names = [name for column, name in enumerate(names) if column not in worded]
        if len(names) == width and not all(map(is_unit, names)):
            return tuple(names)
    return None

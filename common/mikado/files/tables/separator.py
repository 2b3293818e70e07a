"""Which separator makes sense of a file's lines.

A sniffer that counts characters takes the comma of `1,5;2,5`. So cut some lines with each separator, and
see which gives a header and rows of numbers.
"""

import re
from collections import Counter
from dataclasses import replace

from mikado.errors import FrameError
from mikado.files.tables.columns import is_prose
from mikado.files.tables.header import find_header
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import is_number
from mikado.files.tables.sheet import SPACES, Sheet

_SEPARATORS = ";", "|", "\t", ",", "，", SPACES  # of equally good ones, the first is taken
_TWO_NUMBERS = re.compile(r"\d[;|,\s]+[-+.]?\d")


def with_separator(sheet: Sheet, kind: Kind) -> Sheet:
    sample = sheet.sample(sheet.content)
    text = "".join(sheet.lines[place] for place in [*sheet.content[:1], *sample])
    candidates = [replace(sheet, separator=each) for each in _SEPARATORS if each in text or each == SPACES]
    return max(candidates, key=lambda candidate: _merit(candidate, sample, kind))


def _merit(sheet: Sheet, sample: list[int], kind: Kind) -> tuple[bool, int]:
    try:
        header = find_header(sheet, kind)
        if header and kind.keys_are_labels:  # such rows need hold no numbers
            return header.fits, 0
        return bool(header and header.fits), _text_explained(sheet, sample)
    except FrameError:  # a long line that this separator does not cut
        return False, -1


def _text_explained(sheet: Sheet, sample: list[int]) -> int:
    """How much of the text is in rows of numbers of one width. A row that is cut cleanly counts twice."""
    by_width = Counter[int]()
    for place, cells in zip(sample, sheet.cut(sample), strict=True):
        # In `6,5 100,5` the space parts two numbers, and marks no thousands.
        numbers = [is_number(cell) and not (sheet.separator == "," and " " in cell) for cell in cells]
        if sum(numbers) < 2:
            continue
        others = (cell for cell, number in zip(cells, numbers, strict=True) if not number)
        clean = not any(map(_TWO_NUMBERS.search, others))
        width = len(numbers) - numbers[::-1].index(True)
        if is_prose(cells, sheet.separator):
            by_width[width] += 1  # only where nothing else is found are these the rows
        else:
            by_width[width] += len(sheet.lines[place]) * (2 if clean else 1)
    return max(by_width.values(), default=0)

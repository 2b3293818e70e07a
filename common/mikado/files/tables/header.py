"""The line that names a table's columns, among the titles and comments above it."""

from bisect import bisect_right
from collections import Counter
from typing import NamedTuple

from mikado.files.tables.kind import FindKeys, Kind
from mikado.files.tables.notation import is_number
from mikado.files.tables.sheet import OTHER_LINES, Sheet, cell_at, filled_width

_ROWS_COMPARED = 20


class Header(NamedTuple):
    place: int
    names: list[str]
    keys: list[int]  # the columns that the caller needs, in the caller's order
    fits: bool  # whether the lines under it have those columns


def find_header(sheet: Sheet, kind: Kind) -> Header | None:
    """The line that is most like a header of the rows under it. A title may hold the same words."""
    if not kind.headers or not sheet.content:
        return None
    top = sheet.content[:OTHER_LINES]
    # NumPy puts a # before its header.
    commented = {place for place in sheet.comments if place < top[-1]}
    found: list[tuple[tuple[bool, int, int, bool, int], Header]] = []
    for place in sorted({*top, *commented}):
        names = sheet.cells(place)
        for preference, find_keys in enumerate(kind.headers):
            if not find_keys(names):
                continue
            start = bisect_right(sheet.content, place)
            rows = list(sheet.cut(sheet.content[start : start + _ROWS_COMPARED]))
            header = _header_over(rows, place, names, find_keys, kind)
            mismatch = abs(filled_width(header.names) - _usual_width(rows))
            if header.fits or (place not in commented and (mismatch <= 1 or kind.keys_are_labels)):
                numbers = sum(map(is_number, names))
                found.append(((not header.fits, preference, mismatch, place in commented, numbers), header))
    return min(found, key=lambda each: each[0])[1] if found else None


def _header_over(
    rows: list[list[str]], place: int, names: list[str], find_keys: FindKeys, kind: Kind
) -> Header:
    if not kind.keys_are_labels and _usual_width(rows) == filled_width(names) + 1 and _are_numbered(rows):
        names = ["", *names]  # R and pandas print no title over the rows' numbers
    keys = list(find_keys(names))
    if kind.keys_are_labels:
        fits = any(len(row) > max(1, *keys) for row in rows)
    else:
        fits = any(all(is_number(cell_at(row, key)) for key in keys) for row in rows)
    return Header(place, names, keys, fits)


def _usual_width(rows: list[list[str]]) -> int:
    return Counter(map(filled_width, rows)).most_common(1)[0][0] if rows else 0


def _are_numbered(rows: list[list[str]]) -> bool:
    firsts = [row[0] for row in rows if sum(map(is_number, row)) > 1]
    return any(firsts == [str(start + k) for k in range(len(firsts))] for start in (0, 1))

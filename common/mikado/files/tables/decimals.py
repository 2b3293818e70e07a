"""Whether a table's decimal mark is the point or the comma. Where nothing tells, it is refused."""

import re
import statistics
from collections.abc import Iterable
from enum import Enum, auto

from mikado.errors import FrameError
from mikado.files.remarks import remark_once
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import number_in

# The only numbers that have a value with either mark, and not the same one.
_TWO_READINGS = re.compile(r"'?[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_USUAL_COUNTS = 10_000  # most pixels of a frame are darker than this


class _Reading(Enum):
    """What a mark with three digits after it is taken for."""

    DECIMAL = auto()
    LIKELY_DECIMAL = auto()  # read as a decimal, with a warning
    NO_SIGN = auto()  # refused, unless another column is likely decimal
    MAY_BE_THOUSANDS = auto()  # refused


def mark_shown_by(cell: str) -> str | None:
    """The decimal mark, if this number can be read with only one: 0.25, 1,5, 1.234,5 or 1,234,567."""
    if ("." not in cell and "," not in cell) or _TWO_READINGS.fullmatch(cell):
        return None
    return next((mark for mark in ".," if number_in(cell, mark) is not None), None)


def find_decimal_mark(quantities: Iterable[list[str]], separator: str, kind: Kind) -> str:
    """`quantities` has the cells of each column, or of each set of columns that share a meaning."""
    shown: set[str | None] = set()
    doubtful = []
    for cells in quantities:
        distinct = {cell for cell in cells if "." in cell or "," in cell}
        shown.update(map(mark_shown_by, distinct))
        if any(map(_TWO_READINGS.fullmatch, distinct)):
            doubtful.append(cells)
    shown.discard(None)
    if len(shown) == 1:
        return "," if "," in shown else "."
    marks = {cell[-4] for cells in doubtful for cell in filter(_TWO_READINGS.fullmatch, cells)}
    if separator == "," and len(marks) > 1 and not shown:  # 551.588,"12,345" from an English spreadsheet
        pointed = (
            cell for cells in doubtful for cell in filter(_TWO_READINGS.fullmatch, cells) if "." in cell
        )
        _say_taken_for_decimal(min(pointed))
        return "."
    contradictory = len(shown) > 1 or len(marks) > 1
    examples: dict[_Reading, str] = {}
    for cells in doubtful:
        marked = list(filter(_TWO_READINGS.fullmatch, cells))
        reading = _Reading.MAY_BE_THOUSANDS if contradictory else _reading(marked, cells, separator, kind)
        examples.setdefault(reading, min(marked, key=lambda cell: (len(cell), cell)))
    if cell := examples.get(_Reading.MAY_BE_THOUSANDS):
        raise _refusal(cell)
    if cell := examples.get(_Reading.LIKELY_DECIMAL):
        _say_taken_for_decimal(cell)
    elif cell := examples.get(_Reading.NO_SIGN):
        raise _refusal(cell)
    return marks.pop() if marks else "."


def _reading(marked: list[str], cells: list[str], separator: str, kind: Kind) -> _Reading:
    """How to read the marks of a quantity in which every mark has three digits after it."""
    mark = marked[0][-4]
    as_thousands = [int(re.sub(r"\D", "", cell)) for cell in marked]
    bare = [int(digits) for cell in cells if (digits := cell.lstrip("+-")).isdecimal() and len(digits) < 20]
    if max(as_thousands) >= kind.largest:
        return _Reading.DECIMAL
    comma_separated_points = (separator, mark) == (",", ".")
    if kind.camera_counts:
        usual = statistics.median(as_thousands + bare) < _USUAL_COUNTS
        doubtful = usual and (bare or not comma_separated_points)
        return _Reading.MAY_BE_THOUSANDS if doubtful else _Reading.DECIMAL
    if comma_separated_points or max(bare, default=0) >= 1000:
        return _Reading.DECIMAL
    # Decimals are written to a fixed length, as 2.000 and 2.250, or trimmed, as 2 and 2.125.
    neither_fixed_nor_trimmed = bool(bare) and any(cell.endswith("0") for cell in marked)
    runs_through_a_thousand = max(bare, default=0) >= 100 and min(as_thousands) < 10_000
    if neither_fixed_nor_trimmed or runs_through_a_thousand or separator == ",":
        return _Reading.MAY_BE_THOUSANDS
    if mark == "." and separator != ";":
        return _Reading.DECIMAL
    if max(as_thousands) < 10_000:
        return _Reading.NO_SIGN
    if (separator, mark) == (";", ","):  # a spreadsheet takes semicolons where the comma is the decimal mark
        return _Reading.DECIMAL
    # Scripts and Swiss spreadsheets put 551.588 between semicolons, and a German LabVIEW 551,588 between
    # tabs. Settings in the thousands are mostly round numbers.
    return _Reading.NO_SIGN if all(cell.endswith("0") for cell in marked) else _Reading.LIKELY_DECIMAL


def _say_taken_for_decimal(cell: str) -> None:
    mark = cell[-4]
    remark_once(
        f"{cell} in a table is taken for a number with three decimals. "
        f"If it means {cell.replace(mark, '')}, save the table with no thousands separator."
    )


def _refusal(cell: str) -> FrameError:
    mark = cell[-4]
    return FrameError(
        f"has {cell}, which may mean {cell.replace(mark, '.')} or {cell.replace(mark, '')}. "
        "Save it with no thousands separator, or with more or fewer than three decimals."
    )

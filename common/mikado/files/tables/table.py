"""A table's rows, without the titles, units, totals and footers around them, and the values in them."""

import re
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice, zip_longest
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.remarks import remark_once
from mikado.files.tables.columns import Columns, find_columns
from mikado.files.tables.decimals import find_decimal_mark, mark_shown_by
from mikado.files.tables.header import Header, find_header
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import is_number, is_summary, is_unit, number_in
from mikado.files.tables.separator import with_separator
from mikado.files.tables.sheet import SPACES, Sheet, cell_at, filled_width, read_sheet, refusal, too_many_rows

_ROWS_AT_ONCE = 500


@dataclass(frozen=True)
class Table:
    """It may have no rows. Every line from the first row to the last is one, or is refused on reading."""

    sheet: Sheet
    kind: Kind
    header: Header | None
    columns: Columns
    rows: list[int]  # their places in the sheet
    units: list[str]  # the cells of a line of units above the rows, if there is one

    def texts(self) -> list[list[str]]:
        """The cells of each column that the header spans."""
        assert self.header
        columns: list[list[str]] = [[] for _ in range(filled_width(self.header.names))]
        rows = (cells for _, cells in self._checked_rows())
        while some := list(islice(rows, _ROWS_AT_ONCE)):
            shared: dict[str, str] = {}  # a long scan repeats few settings, which saves memory
            some[0] += [""] * len(columns)
            for column, cells in zip(columns, zip_longest(*some, fillvalue=""), strict=False):
                column += map(shared.setdefault, cells, cells)
        return columns

    def numbers(self, columns: Sequence[int]) -> Array:
        """(rows, columns) float64. A cell that is empty or no number is refused by its line."""
        decimal = self._decimal_mark(columns)
        values = np.empty((len(self.rows), len(columns)))
        for row, (place, cells) in enumerate(self._checked_rows()):
            values[row] = self._parsed([cell_at(cells, column) for column in columns], place, decimal)
        return values

    def ragged_numbers(self) -> list[Array]:
        """The numbers of each row, where rows may differ in length. Columns of names are left out."""
        rows = [
            [cell for column, cell in enumerate(cells) if cell and column not in self.columns.words]
            for cells in self.sheet.cut(self.rows)
        ]
        decimal = find_decimal_mark([list(chain.from_iterable(rows))], self.sheet.separator, self.kind)
        return [self._parsed(cells, place, decimal) for place, cells in zip(self.rows, rows, strict=True)]

    def _decimal_mark(self, columns: Sequence[int]) -> str:
        """The decimal mark of the first number that shows it. One that contradicts it is refused later."""
        # Between commas, a number with a comma stands in quotation marks.
        mark = re.compile('[."]' if self.sheet.separator == "," else "[.,]")
        rows = [place for place in self.rows if mark.search(self.sheet.lines[place])]
        if not rows:
            return "."
        seen: list[str] = []
        # A few rows of a frame tell as much as all.
        for cells in self.sheet.cut(self.sheet.sample(rows) if self.kind.camera_counts else self.rows):
            wanted = [cell_at(cells, column) for column in columns]
            if shown := next(filter(None, map(mark_shown_by, wanted)), None):
                return shown
            seen += wanted
        return find_decimal_mark([seen], self.sheet.separator, self.kind)

    def _parsed(self, cells: list[str], place: int, decimal: str) -> Array:
        if decimal == "." and "_" not in self.sheet.lines[place]:  # NumPy would read 1_0 as 10
            with suppress(ValueError):  # plain numbers are the usual case, and ten times as quick this way
                return np.array(cells, float)
        values = [number_in(cell, decimal) for cell in cells]
        if None not in values:
            return np.array(values, float)
        cell = cells[values.index(None)]
        why = "with another decimal mark than the others" if is_number(cell) else "where a number belongs"
        raise FrameError(f"has {cell[:30]!r} on line {place + 1}, {why}. Mend or remove that line.")

    def _checked_rows(self) -> Iterator[tuple[int, list[str]]]:
        """The rows, with a refusal for a cell too many or too few, which would shift the other columns."""
        known = {*self.columns.numbers, *self.columns.words}
        width = len(self.header.names) if self.header else max(known, default=-1) + 1
        unused = [] if self.header else [column for column in range(width) if column not in known]
        fewest = max(self.columns.numbers, default=0) + 1
        if self.header and self.kind.keys_are_labels:
            width = filled_width(self.header.names)
            fewest = width if self.sheet.separator == SPACES else 0  # other separators show which is empty
        may_hold_summaries = 0 in self.columns.words and not self.kind.keys_are_labels
        for place, cells in zip(self.rows, self.sheet.cut(self.rows), strict=True):
            if may_hold_summaries and is_summary(cells):
                raise refusal(place, f"a summary between the {self.kind.rows}")
            if len(cells) < fewest:
                raise refusal(place, "fewer cells than the other lines")
            if any(cells[width:]) and self._overflows(cells, width):
                raise FrameError(
                    f"has more cells on line {place + 1} than there are columns. Remove the others, "
                    "and put quotation marks around a cell that holds the separator."
                )
            if unused and any(is_number(cell_at(cells, column)) for column in unused):
                raise refusal(place, "a number in a column that the other lines leave empty")
            yield place, cells

    def _overflows(self, cells: list[str], width: int) -> bool:
        """Whether the cells past the last column are more than a remark."""
        if self.kind.keys_are_labels or is_number(next(filter(None, cells[width:]))):
            return True
        # A name with a space in it can push a number under the last title, and words past it.
        return self.header is not None and width - 1 not in self.header.keys and is_number(cells[width - 1])


def read_table(path: Path, kind: Kind, data: bytes | None = None) -> Table:
    """With `data`, the file's content has come from elsewhere, and `path` only names it."""
    sheet = with_separator(read_sheet(path, kind, data), kind).with_quoted_breaks_joined()
    header = find_header(sheet, kind)
    lines = sheet.content[bisect_right(sheet.content, header.place) :] if header else sheet.content
    columns = find_columns(list(sheet.cut(sheet.sample(lines))), sheet.separator)
    edges = _Edges(path, sheet, kind, header, columns)
    first, units = edges.first_row(lines)
    end = edges.end_of_rows(lines, first)
    # Files that were put end to end have their titles and header again.
    titles = {sheet.lines[place] for place in lines[:first]}
    if header:
        titles.add(sheet.lines[header.place])
    rows = [place for place in lines[first:end] if sheet.lines[place] not in titles]
    if len(rows) > kind.max_rows:
        raise too_many_rows(kind)
    if rows and not kind.keys_are_labels:
        edges.check_no_row_is_lost(rows[0])
    return Table(sheet, kind, header, columns, rows, units)


@dataclass(frozen=True)
class _Edges:
    """Tells the rows from the lines above and below them, and says which of those are left out."""

    path: Path
    sheet: Sheet
    kind: Kind
    header: Header | None
    columns: Columns

    @property
    def _needed(self) -> list[int]:
        return self.header.keys if self.header else self.columns.numbers

    def first_row(self, lines: list[int]) -> tuple[int, list[str]]:
        """Its index among the lines, and the units above it."""
        units: list[str] = []
        for index, cells in enumerate(self.sheet.cut(lines)):
            if self._holds_units(cells):
                units = cells
            elif self._is_row(cells):
                return index, units
            elif self.header:
                self._say_note(lines[index])
        return len(lines), units

    def end_of_rows(self, lines: list[int], first: int) -> int:
        for index in reversed(range(first + 1, len(lines))):
            cells = self.sheet.cells(lines[index])
            if self._is_summary(cells):
                self._say(lines[index], "is a summary, and is left out")
            elif self._is_row(cells):
                return index + 1
            else:
                self._say_note(lines[index])
        return first + 1

    def check_no_row_is_lost(self, first_row: int) -> None:
        """Rows are numbered by their order, so one that is left out would renumber those after it.

        Check for that.
        """
        if self.header:
            pattern = list(map(is_number, self.sheet.cells(first_row)))
            for place in self.sheet.content[: bisect_right(self.sheet.content, self.header.place - 1)]:
                if list(map(is_number, self.sheet.cells(place))) == pattern:
                    raise refusal(place, "a row above the header")
        for place, cells in zip(self.sheet.comments, self.sheet.cut(self.sheet.comments), strict=True):
            if all(is_number(cell_at(cells, column)) for column in self._needed):
                self._say(place, f"is commented out, so it is not counted among the {self.kind.rows}")

    def _is_row(self, cells: list[str]) -> bool:
        return self.kind.keys_are_labels or self.columns.is_row(cells, self._needed)

    def _holds_units(self, cells: list[str]) -> bool:
        if not self.kind.keys_are_labels:
            return self.columns.holds_units(cells, self._needed)
        labelled = any(cell_at(cells, key).isalnum() for key in self._needed)
        return not labelled and all(map(is_unit, filter(None, cells)))

    def _is_summary(self, cells: list[str]) -> bool:
        if not is_summary(cells):
            return False
        # In a column of settings, `max` may be one of them.
        column = next(column for column, cell in enumerate(cells) if cell)
        return not self.kind.keys_are_labels or column in (*self._needed, *self.columns.numbers)

    def _say_note(self, place: int) -> None:
        if not self.kind.camera_counts:
            self._say(place, "is taken for a note")

    def _say(self, place: int, what: str) -> None:
        remark_once(f"{self.path}: line {place + 1}, {self.sheet.lines[place].strip()[:30]!r}, {what}.")

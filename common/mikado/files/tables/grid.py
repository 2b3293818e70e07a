"""A table that is one block of numbers, such as pixels or labels, whose cells are known by their places."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.tables.notation import is_number, number_in
from mikado.files.tables.sheet import filled_width, refusal
from mikado.files.tables.table import Table


class Grid(NamedTuple):
    values: Array  # (rows, columns) float64
    breaks: list[int]  # the rows that follow an empty line, a comment or a title
    stray_title: FrameError | None  # the complaint about the first title between rows, if none is expected


def grid_of(table: Table) -> Grid:
    columns, sheet = table.columns.numbers, table.sheet
    if not (table.rows and columns):
        raise FrameError(
            "holds no table of numbers. Save one row on each line, and nothing but numbers in it."
        )
    if empty := set(range(columns[0], columns[-1])) - {*columns, *table.columns.words}:
        raise FrameError(f"lacks numbers in column {min(empty) + 1}. Fill or remove that column.")
    rows = table.rows
    if _numbers_the_columns(sheet.cells(rows[0]), columns):
        rows = [place for place in rows if sheet.lines[place] != sheet.lines[rows[0]]]
    titles = [place for place in rows if _is_title(table, place)]
    rows = sorted(set(rows) - set(titles))
    stray = refusal(titles[0], f"{sheet.lines[titles[0]][:30]!r} between rows of numbers") if titles else None
    breaks = (np.flatnonzero(np.diff(rows) > 1) + 1).tolist()
    return Grid(replace(table, rows=rows).numbers(columns), breaks, stray)


def _is_title(table: Table, place: int) -> bool:
    starts_with_a_number = table.sheet.lines[place].lstrip()[0].isdigit()  # which saves cutting most lines
    return not starts_with_a_number and not table.columns.is_row(
        table.sheet.cells(place), table.columns.numbers
    )


def _numbers_the_columns(cells: list[str], columns: list[int]) -> bool:
    """Whether it is a header such as `,0,1,2` or `Row,1,2,3`, over rows that start with their own numbers."""
    cells = cells[columns[0] : filled_width(cells)]
    if cells and not is_number(cells[0]):
        cells = cells[1:]
    if len(cells) < 2 or len(cells) != len(columns) - 1:
        return False
    values = [number_in(cell, ".") for cell in cells]
    return any(values == list(range(first, first + len(cells))) for first in (0, 1))

"""Known occupancies, with a row for each frame and a column for each site: a .npy array or a text table."""

import os
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.files.blame import blaming
from mikado.files.formats.npy import is_npy, read_npy
from mikado.files.names import natural_order, whole_numbers
from mikado.files.remarks import remark
from mikado.files.tables.grid import grid_of
from mikado.files.tables.kind import Kind
from mikado.files.tables.sheet import cell_at
from mikado.files.tables.table import Table, read_table

_LABELS = Kind("rows of labels", truth_values=True)


def read_labels(path: str | os.PathLike[str]) -> Array:
    """A table may number its rows in a column, and its columns in the first row."""
    with blaming(os.fspath(path), CalibrationError):
        if is_npy(Path(path)):
            return read_npy(Path(path), _LABELS.max_bytes)
        table = read_table(Path(path), _LABELS)
        values, _, stray_title = grid_of(table)
        if stray_title:
            raise stray_title
        _say_if_titles_are_out_of_order(table, path)
    if len(values) > 1 and (_counts_up(values[0]) or _counts_up(values[0, 1:])):
        values = values[1:]
    return values[:, [not _counts_up(column) for column in values.T]]


def _say_if_titles_are_out_of_order(table: Table, path: str | os.PathLike[str]) -> None:
    """Columns are taken in the file's order. Warn if titles such as `site2,site0,site1` suggest another."""
    above = [place for place in table.sheet.content if place < table.rows[0]]
    cells = table.sheet.cells(above[-1]) if above else []
    titles = [title for column in table.columns.numbers if whole_numbers(title := cell_at(cells, column))]
    if 2 * len(titles) > len(table.columns.numbers) and titles != natural_order(titles):
        remark(
            f"{path} has the columns {', '.join(titles[:4])} and so on. They are taken in that order, "
            "whatever their titles: check that it is the order of the sites."
        )


def _counts_up(line: Array) -> bool:
    return len(line) > 2 and bool((np.diff(line) == 1).all())

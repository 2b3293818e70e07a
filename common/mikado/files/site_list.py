"""A lab's own list of sites: a .npy array or a text table. A lost row would renumber the sites after it."""

import os
import re
from pathlib import Path
from typing import Literal

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError, FrameError
from mikado.files.blame import blaming
from mikado.files.formats.npy import is_npy, read_npy
from mikado.files.tables.columns import name_form
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import folded
from mikado.files.tables.sheet import cell_at, refusal, too_many_rows
from mikado.files.tables.table import Table, read_table
from mikado.limits import MAX_SITES

Order = Literal["x,y", "row,column"]

_AXES = {"row": 0, "rows": 0, "y": 0, "column": 1, "columns": 1, "col": 1, "cols": 1, "x": 1}
# Where a title is all in one case, only these words show where `x` starts or ends: CENTERX, xpos.
_POSITION = re.compile("position|pos|centroid|center|centre|coordinate|coord|site|trap|pixels?")
# Titles such as x_err, sigma y or dx are not those of a position.
_OTHER_QUANTITY = re.compile(r"err|sig|std|dev|wid|waist|hwhm|fwhm|size|shift|offset|ind|idx|grid")
_OTHER_UNIT = re.compile(r"(?<![a-z])([µμunm]m|microns?|[mk]hz)(?![a-z])", re.IGNORECASE)


def _coordinate_columns(titles: list[str]) -> list[int]:
    """The places of the row and the column among titles such as `x`, `Y (px)` or `site_row`."""
    words = [words_of(title) for title in titles]
    in_pixels = [
        set() if _OTHER_UNIT.search(title) else each for title, each in zip(titles, words, strict=True)
    ]
    # Beside x and y, a row and a column are more likely the site's place in the array.
    for wanted in {"x", "y"}, set(_AXES):
        for candidates in in_pixels, words:
            axes = [{_AXES[word] for word in each & wanted} for each in candidates]
            if axes.count({0}) == axes.count({1}) == 1:
                return [axes.index({0}), axes.index({1})]
    return []


def words_of(title: str) -> set[str]:
    """The words of a title that may name a position. The title of an error or a width gives none."""
    parted = folded(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XY])(?=[A-Z][a-z])", " ", title))
    if _OTHER_QUANTITY.search(parted):
        return set()
    return set(re.findall("[a-z]+", _POSITION.sub(" ", parted)))


_SITES = Kind("sites", 16 * 2**20, MAX_SITES, headers=(_coordinate_columns,), largest=10_000)


def read_sites(path: str | os.PathLike[str], order: Order | None) -> Array:
    """(n, 2) rows and columns, in the file's order. A header may name the columns in place of `order`."""
    with blaming(os.fspath(path), CalibrationError):
        values, named = (_from_npy(Path(path)), None) if is_npy(Path(path)) else _from_text(Path(path))
    if named and order and named != order:
        raise CalibrationError(f"the header of {path} contradicts --sites-order {order}. Leave the flag out.")
    if not (named or order):
        raise CalibrationError(
            f"{path} does not say which coordinate comes first. "
            "Give --sites-order x,y or --sites-order row,column."
        )
    return np.array(values[:, ::-1] if (named or order) == "x,y" else values, float)


def _from_npy(path: Path) -> Array:
    values = np.atleast_2d(read_npy(path, _SITES.max_bytes))
    if values.shape[1:] != (2,) or values.dtype.kind not in "iuf":
        raise _wrong_shape(list(values.shape))
    if len(values) > MAX_SITES:
        raise too_many_rows(_SITES)
    return values


def _wrong_shape(shape: list[int]) -> FrameError:
    return FrameError(
        f"holds a table of shape {shape}. Give one line per site, with two columns of numbers "
        "or a header that names x and y."
    )


def _from_text(path: Path) -> tuple[Array, Order | None]:
    """The two coordinates in the order of their columns, and what the header says of that order."""
    table = read_table(path, _SITES)
    if not table.rows:
        raise FrameError("holds no table of numbers. Give one line per site, with its two coordinates.")
    order: Order | None = None
    if table.header:
        columns = sorted(table.header.keys)
        order = "row,column" if columns == table.header.keys else "x,y"
        _refuse_other_units([cell_at(line, k) for line in (table.header.names, table.units) for k in columns])
    else:
        columns = table.columns.numbers
        if len(columns) != 2:
            raise _wrong_shape([len(table.rows), len(columns)])
    return coordinates_in(table, columns), order


def coordinates_in(table: Table, columns: list[int]) -> Array:
    """(rows, 2) from these two columns."""
    values = table.numbers(columns)
    if (unusable := np.flatnonzero(~np.isfinite(values).all(axis=1))).size:
        raise refusal(table.rows[unusable[0]], "NaN or infinity for a coordinate")
    _refuse_totals(table, values, columns)
    return values


def _refuse_other_units(titles: list[str]) -> None:
    for title in titles:
        if unit := _OTHER_UNIT.search(title):
            raise FrameError(f"gives its sites in {unit[0]}. Give them in the camera's pixels.")


def _refuse_totals(table: Table, values: Array, columns: list[int]) -> None:
    """Refuse a last row that holds the sums or the means of the others, as spreadsheets add."""
    if len(values) < 3:
        return
    last, others = values[-1], values[:-1]
    named = [*table.sheet.sample(table.rows[:-1]), table.rows[-1]]
    *forms, last_form = (name_form(cell_at(cells, 0)) for cells in table.sheet.cut(named))
    odd_name = 0 not in columns and len(set(forms)) == 1 and last_form not in forms
    outside = len(others) > 2 and (last > others.max(axis=0)).all()
    rounding = 0.5 if (last == last.round()).all() else 0.05
    if (odd_name or outside) and np.allclose(last, others.sum(axis=0), rtol=1e-4, atol=rounding):
        raise refusal(table.rows[-1], "the sums of the lines above")
    if odd_name and np.allclose(last, others.mean(axis=0), rtol=0, atol=rounding):
        raise refusal(table.rows[-1], "the means of the lines above")

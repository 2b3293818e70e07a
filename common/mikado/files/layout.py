"""A lab's list of traps, in its own units: a text table with names and further columns, or a .npy array."""

import io
import os
import re
from collections import Counter
from pathlib import Path

import numpy as np

from mikado.arrays import Array
from mikado.calibration.layout import Layout
from mikado.errors import CalibrationError, FrameError, MikadoError
from mikado.files.blame import blaming
from mikado.files.remarks import remark_once
from mikado.files.site_list import coordinates_in, words_of
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import folded, is_number, is_unit
from mikado.files.tables.sheet import cell_at, filled_width
from mikado.files.tables.table import Table, read_table
from mikado.limits import MAX_LAYOUT_BYTES, MAX_SITES
from mikado.settings import read_limited

# The words for x and for y, the plainest first. An AOD has frequencies, and an SLM wave vectors.
_AXIS_WORDS = ("x", "y"), ("fx", "fy"), ("kx", "ky"), ("column", "row"), ("col", "row")
# The titles of a column of names, the plainest first. pandas and R leave the last one blank.
_NAME_TITLES = (
    re.compile(r"((trap|site|tweezer|spot|qubit|atom)[ _]*)?(name|label)s?"),
    re.compile(r"(trap|site|tweezer|spot|qubit|atom)?[ _]*(id|#|no\.?|nr\.?|number|index)?(?<=.)"),
    re.compile(""),
)
_BRACKETED = re.compile(r"[(\[\uff08]\s*(?:in\s+)?(.*?)\s*[)\]\uff09]")  # full-width ones too


def _axis_columns(titles: list[str]) -> list[int]:
    """The places of x and y. Where a table has them in several units, those of its first pair."""
    words = [words_of(title) for title in titles]
    for x, y in _AXIS_WORDS:
        xs = [place for place, each in enumerate(words) if x in each and y not in each]
        ys = [place for place, each in enumerate(words) if y in each and x not in each]
        pairs = [[a, b] for a in xs for b in ys if words[a] - {x} == words[b] - {y} or len(xs + ys) == 2]
        if pairs:
            return pairs[0]
    return []


_TRAPS = Kind("traps", MAX_LAYOUT_BYTES, MAX_SITES, headers=(_axis_columns,))


def read_layout(path: str | os.PathLike[str]) -> Layout:
    """Read the lab's traps from a table with the columns name, x and y, and any others such as a zone."""
    if not isinstance(path, str | os.PathLike):
        raise CalibrationError(f"layout = {path!r:.40}. Give the path of a table of traps, or a Layout.")
    return layout_from_bytes(read_limited(path, MAX_LAYOUT_BYTES, CalibrationError), os.fspath(path))


def layout_from_bytes(data: bytes, source: str) -> Layout:
    """From the content of either kind of file. `source` names it in messages."""
    with blaming(source, CalibrationError):
        if data.startswith(np.lib.format.MAGIC_PREFIX):
            return _from_array(np.load(io.BytesIO(data), allow_pickle=False))
        layout = _from_table(read_table(Path(source), _TRAPS, data), source)
    _remark_on_similar_zones(layout, source)
    return layout


def _remark_on_similar_zones(layout: Layout, source: str) -> None:
    """A slip in one cell would leave that trap out of its zone, and so out of a target."""
    spellings: dict[str, str] = {}
    for zone in dict.fromkeys(layout.zones or ()):
        first = spellings.setdefault(folded(zone).rstrip("."), zone)
        if first != zone:
            remark_once(
                f"{source}: {first!r} and {zone!r} count as two zones. If they are one, spell them alike."
            )


def _from_array(points: Array) -> Layout:
    if points.ndim != 2 or 2 not in points.shape:
        raise FrameError(f"holds an array of shape {list(points.shape)}. Give x and y for each trap.")
    return _checked(points=points if points.shape[1] == 2 else points.T)  # slmsuite has a trap a column


def _from_table(table: Table, source: str) -> Layout:
    if not table.rows:
        raise FrameError("holds no table of traps. Give one line for each, under the header name,x,y.")
    axes = table.header.keys if table.header else table.columns.numbers
    if len(axes) != 2 or (not table.header and len(table.columns.words) > 1):
        raise FrameError("does not say which columns hold the coordinates. Give it a header: name,x,y.")
    points = coordinates_in(table, axes)
    rows = list(table.sheet.cut(table.rows))
    if not table.header:
        names = [[cell_at(cells, column) for cells in rows] for column in table.columns.words]
        return _checked(points=points, names=names[0] if names else None)

    titles = table.header.names[: filled_width(table.header.names)]
    others = [column for column in range(len(titles)) if column not in axes]
    texts = {column: [cell_at(cells, column) for cells in rows] for column in others}
    if _axis_columns([titles[column] for column in others]):
        remark_once(f"{source}: the coordinates are taken from {titles[axes[0]]!r} and {titles[axes[1]]!r}.")
    title, times = Counter(folded(each) for each in titles if each).most_common(1)[0]
    if times > 1:
        raise FrameError(f"has {times} columns called {title!r:.40}. Give each a title of its own.")
    named = _name_column(titles, texts)
    return _checked(
        points=points,
        names=None if named is None else texts[named],
        unit=_unit([_unit_of(titles[axis], cell_at(table.units, axis)) for axis in axes]),
        columns={titles[column]: texts[column] for column in others if column != named and titles[column]},
    )


def _name_column(titles: list[str], texts: dict[int, list[str]]) -> int | None:
    """By its title. Failing that, a first column of words that all differ."""
    for pattern in _NAME_TITLES:
        for column, cells in texts.items():
            if pattern.fullmatch(folded(titles[column])) and any(cells):
                return column
    first = texts.get(0, [])
    are_names = first and len(set(first)) == len(first) and not any(map(is_number, first))
    return 0 if are_names and folded(titles[0]) != "zone" else None


def _unit_of(title: str, below: str) -> str:
    """From `x (um)`, `x_MHz` or `x / µm`, or from a line of units below the header."""
    if bracketed := _BRACKETED.search(title) or _BRACKETED.fullmatch(below):
        return bracketed[1]
    last = re.split(r"[\s_/.-]+", title)[-1]
    return last if is_unit(last) else below.strip("-")


def _unit(of_axes: list[str]) -> str:
    units = {folded(unit): unit for unit in of_axes if unit}
    if len(units) > 1:
        raise FrameError(f"gives x in {of_axes[0]:.20} and y in {of_axes[1]:.20}. Give both in one unit.")
    return next(iter(units.values()), "")


def _checked(**fields: object) -> Layout:
    try:
        return Layout(**fields)  # type: ignore[arg-type]
    except MikadoError as mistake:
        raise FrameError(f"is no layout: {str(mistake).removeprefix('in the layout, ')}") from None

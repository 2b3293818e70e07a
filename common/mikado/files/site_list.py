"""A lab's own list of sites: a .npy array or a text table. A lost row would renumber the sites after it."""

import csv
import io
import math
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.errors import CalibrationError, FrameError
from mikado.files.remarks import remark
from mikado.files.tables.notation import find_decimal_mark, is_absent, is_summary, is_unit, number_in
from mikado.files.tables.table import text_lines, without_comment
from mikado.limits import MAX_TOML_BYTES
from mikado.settings import read_limited

Order = Literal["x,y", "row,column"]

_AXES = {"row": 0, "rows": 0, "y": 0, "column": 1, "columns": 1, "col": 1, "cols": 1, "x": 1}
# Titles such as x_err, sigma y or dx are not those of a position.
_OTHER_QUANTITY = re.compile(r"err|sig|std|dev|wid|waist|hwhm|fwhm|size|shift|offset|ind|idx|grid")
_OTHER_UNIT = re.compile(r"(?<![a-z])([µμunm]m|microns?|[mk]hz)(?![a-z])", re.IGNORECASE)
_SEPARATORS = ";", "|", "\t", ",", None  # None is any run of spaces
_RECORD = re.compile(r'(?:(?<![^\n,;\t])"(?:[^"]|""){0,1000}+"(?=[\n,;\t])|[^\n])*+\n')
_SAMPLE = 200  # lines that are enough to tell the separator


class _Line(NamedTuple):
    number: int
    cells: list[str]
    commented: bool
    numeric: tuple[int, ...]  # the columns that hold numbers

    def at(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def refusal(self, why: str) -> FrameError:
        return FrameError(f"has {why} on line {self.number}. Mend or remove that line.")


def read_sites(path: str | os.PathLike[str], order: Order | None) -> Array:
    """(n, 2) rows and columns, in the file's order. A header may name the columns in place of `order`."""
    data = read_limited(path, MAX_TOML_BYTES, CalibrationError)
    try:
        values, named = (_from_npy(data), None) if data.startswith(b"\x93NUMPY") else _from_text(Path(path))
    except FrameError as error:
        raise CalibrationError(f"{path} {error}") from None
    except csv.Error as error:
        raise CalibrationError(f"{path} is not a table: {error}. Save it as CSV.") from None
    if named and order and named != order:
        raise CalibrationError(f"the header of {path} contradicts --sites-order {order}. Leave the flag out.")
    if not (named or order):
        raise CalibrationError(
            f"{path} does not say which coordinate comes first. "
            "Give --sites-order x,y or --sites-order row,column."
        )
    return np.array(values[:, ::-1] if (named or order) == "x,y" else values, float)


def _from_npy(data: bytes) -> Array:
    try:
        values = np.atleast_2d(np.load(io.BytesIO(data), allow_pickle=False))
    except (ValueError, EOFError, MemoryError) as cause:
        raise FrameError(f"cannot be read ({cause!s:.80}). Save the sites as plain numbers.") from cause
    if values.shape[1:] != (2,) or values.dtype.kind not in "iuf":
        raise _wrong_shape(list(values.shape))
    return values


def _wrong_shape(shape: list[int]) -> FrameError:
    return FrameError(
        f"holds a table of shape {shape}. Give one line per site, with two columns of numbers "
        "or a header that names x and y."
    )


def _from_text(path: Path) -> tuple[Array, Order | None]:
    """The two coordinates in the order of their columns, and what the header says of that order."""
    separator, lines = _split(text_lines(path))
    lines = _without_summaries(lines, path)
    rows = [line for line in lines if not line.commented and len(line.numeric) >= 2]
    if not rows:
        raise FrameError("holds no table of numbers. Give one line per site, with its two coordinates.")
    usual = Counter(row.numeric for row in rows).most_common(1)[0][0]
    header, axes = _header(lines, rows, usual)
    if not axes and len(usual) != 2:
        raise _wrong_shape([len(rows), len(usual)])
    columns = sorted(axes or usual)
    sites = _site_lines(lines, header, columns, path)
    _check_cells(sites, header, usual, columns)
    decimal = find_decimal_mark([f'"{line.at(k)}"' for line in sites for k in columns], separator or "\t")
    values = np.array([[_coordinate(line, column, decimal) for column in columns] for line in sites])
    _refuse_totals(sites, values, columns)
    return values, None if not axes else "row,column" if axes[0] < axes[1] else "x,y"


def _is_number(cell: str) -> bool:
    return (number_in(cell) is not None or number_in(cell, ",") is not None) and not is_absent(cell)


def _split(texts: list[str]) -> tuple[str | None, list[_Line]]:
    """The lines that are not empty, cut at the separator that gives the most rows of numbers."""
    filled = [(number, text) for number, text in _whole_lines(texts) if text.strip()]

    def merit(separator: str | None) -> tuple[bool, int, int]:
        lines = [_line(*each, separator) for each in filled[:_SAMPLE] + filled[_SAMPLE:][-_SAMPLE:]]
        rows = [line for line in lines if len(line.numeric) >= 2]
        # Text with digits in it is most likely numbers that were cut in the wrong places.
        odd = sum(bool(re.search(r"\d", cell)) and not _is_number(cell) for row in rows for cell in row.cells)
        gaps = separator == "\t" and len({row.numeric for row in rows}) > 1  # tabs that only align
        widths = {len(row.cells) for row in rows}
        titled = any(len(line.cells) in widths and _named_columns(line.cells) for line in lines)
        return titled, 2 * len(rows) - min(odd, len(rows)), -gaps

    separator = max(_SEPARATORS, key=merit)
    lines = [line for each in filled if any((line := _line(*each, separator)).cells)]
    if not any(len(line.numeric) >= 2 for line in lines if not line.commented):
        # Sites that are called #1, #2 and so on.
        hashed = {number for number, text in filled if re.match(r'\s*"?#\d', text)}
        lines = [line._replace(commented=False) if line.number in hashed else line for line in lines]
    return separator, lines


def _whole_lines(texts: list[str]) -> Iterator[tuple[int, str]]:
    """Each with its number. A spreadsheet keeps the line breaks of a remark, between quotation marks."""
    number = 1
    for record in _RECORD.findall("\n".join(texts) + "\n"):
        yield number, record.replace("\n", " ").rstrip(" ")
        number += record.count("\n")


def _line(number: int, text: str, separator: str | None) -> _Line:
    commented = not without_comment(text).strip(' \t"')
    text = re.sub(r'^(\s*"?)[#%/]+ *', r"\1", text) if commented else re.sub(r"\s#(\s.*)?$", "", text)
    if separator is None:
        text = re.sub(r"(?<=[^\W\d])\s+(?=[(\[])", "", text)  # x (px)
        cells = re.findall(r'"[^"]*"|\S+', text)
    else:
        cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
    cells = [_uncommented(cell.strip().strip('"')) for cell in cells]
    return _Line(number, cells, commented, tuple(k for k, cell in enumerate(cells) if _is_number(cell)))


def _uncommented(cell: str) -> str:
    """A number may have a comment after it, while a name may have a # in it."""
    before = cell.partition("#")[0].strip()
    return before if before != cell and _is_number(before) else cell


def _without_summaries(lines: list[_Line], path: Path) -> list[_Line]:
    """Rows such as Total or Mean below the last site."""
    kept = lines.copy()
    for place in reversed(range(len(lines))):
        line = lines[place]
        if is_summary(line.cells):
            remark(f"{path}: line {line.number} is a summary, not a site, and is left out.")
            del kept[place]
        elif len(line.numeric) >= 2 and not line.commented:
            break
    return kept


def _header(lines: list[_Line], rows: list[_Line], usual: tuple[int, ...]) -> tuple[_Line | None, list[int]]:
    """The last line above the sites that names their coordinates, and the columns of row and column."""
    first = next(row for row in rows if row.numeric == usual)
    for line in reversed([line for line in lines if line.number < first.number]):
        counts_rows = len(line.cells) == len(first.cells) - 1 and _numbered(rows)
        header = line._replace(cells=["", *line.cells]) if counts_rows else line  # as R and pandas print
        axes = _named_columns(header.cells)
        if not axes or (line.commented and not set(axes) <= set(usual)):
            continue
        units = [each.at(k) for each in lines if line.number <= each.number < first.number for k in axes]
        if other := next(filter(None, map(_OTHER_UNIT.search, units)), None):
            raise FrameError(f"gives its sites in {other[0]}. Give them in the camera's pixels.")
        return header, axes
    return None, []


def _numbered(rows: list[_Line]) -> bool:
    return any([row.at(0) for row in rows] == [str(k + start) for k in range(len(rows))] for start in (0, 1))


def _named_columns(names: list[str]) -> list[int]:
    """The places of the row and the column among titles such as `x`, `Y (px)` or `site_row`."""
    plain = [re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[XY])(?=[A-Z][a-z])", " ", name).lower() for name in names]
    words = [set() if _OTHER_QUANTITY.search(name) else set(re.findall("[a-z]+", name)) for name in plain]
    in_pixels = [set() if _OTHER_UNIT.search(name) else each for name, each in zip(plain, words, strict=True)]
    # Beside x and y, a row and a column are more likely the site's place in the array.
    for wanted in {"x", "y"}, set(_AXES):
        for titles in in_pixels, words:
            found = [
                [k for k, each in enumerate(titles) if {_AXES[w] for w in each & wanted} == {axis}]
                for axis in (0, 1)
            ]
            if all(len(places) == 1 for places in found):
                return [found[0][0], found[1][0]]
    return []


def _site_lines(lines: list[_Line], header: _Line | None, columns: list[int], path: Path) -> list[_Line]:
    """Every line that is, or may be meant as, a site. Titles, units and comments are the others."""
    whole = [line for line in lines if all(column in line.numeric for column in columns)]
    for line in whole:
        if line.commented:
            remark(f"{path}: line {line.number} is commented out, so it is no site and has no number.")
    whole = [line for line in whole if not line.commented and (not header or line.number > header.number)]
    if not whole:
        raise FrameError("has no line with both coordinates. Mend it, or its header.")
    names = {_form(line.at(0)) for line in whole if line.at(0)}
    sites = []
    for line in lines:
        coordinates = [line.at(column) for column in columns]
        if line.commented or (header and line.cells == header.cells[-len(line.cells) :]):
            continue
        if header and line.number < header.number:
            if all(map(_is_number, coordinates)) and line.numeric == whole[0].numeric:
                raise line.refusal("a site above the header")
        elif line.number < whole[0].number and all(map(is_unit, coordinates)) and not _is_named(line, names):
            continue
        elif (
            whole[0].number <= line.number <= whole[-1].number
            or any(_is_number(cell) or (cell and is_absent(cell)) for cell in coordinates)
            or _is_named(line, names)
        ):
            sites.append(line)
        elif header or line.number > whole[-1].number:
            remark(f"{path}: line {line.number}, {' '.join(line.cells).strip()[:30]!r}, is taken for a note.")
    return sites


def _form(name: str) -> str:
    """The same for A and B, for A1 and C12, or for trap 1 and trap 2."""
    return re.sub(r"\b[^\W\d](?![^\W\d])", "A", re.sub(r"[-+]?\d[\d.,]*", "0", name))


def _is_named(line: _Line, names: set[str]) -> bool:
    """Whether it starts as the sites do, and is not a header such as `i, u, v`."""
    return _form(line.at(0)) in names and not all(
        cell and not is_absent(cell) for cell in line.cells[1:] or [""]
    )


def _check_cells(
    sites: list[_Line], header: _Line | None, usual: tuple[int, ...], columns: list[int]
) -> None:
    """A cell too many or too few moves the others into the wrong columns."""
    width = len(header.cells) if header else usual[-1] + 1
    for line in sites:
        for column in columns:
            if column not in line.numeric:
                cell = line.at(column)
                raise line.refusal(f"{cell[:30]!r} for a coordinate" if cell else "a coordinate missing")
        if is_summary(line.cells):
            raise line.refusal("a summary between the sites")
        # A name with a space in it can push a number under the last title, and words past it.
        pushed = header and any(line.cells[width:]) and width - 1 in set(line.numeric) - set(columns)
        if width in line.numeric or pushed:
            raise line.refusal("more cells than there are columns")
        if len(line.cells) <= usual[-1]:
            raise line.refusal("fewer cells than the other lines")


def _coordinate(line: _Line, column: int, decimal: str) -> float:
    value = number_in(line.at(column), decimal)
    if value is None or not math.isfinite(value):
        raise line.refusal(f"{line.at(column)[:30]!r}, unlike the other numbers,")
    return value


def _refuse_totals(sites: list[_Line], values: Array, columns: list[int]) -> None:
    """A last row of sums or means, under a name that we do not know or under none."""
    if len(sites) < 3:
        return
    last, others = sites[-1], values[:-1]
    forms = {_form(line.at(0)) for line in sites[:-1]}
    odd_name = 0 not in columns and len(forms) == 1 and _form(last.at(0)) not in forms
    outside = len(others) > 2 and (values[-1] > others.max(axis=0)).all()
    rounding = 0.5 if (values[-1] == values[-1].round()).all() else 0.05
    if (odd_name or outside) and np.allclose(values[-1], others.sum(axis=0), rtol=1e-4, atol=rounding):
        raise last.refusal("the sums of the lines above")
    if odd_name and np.allclose(values[-1], others.mean(axis=0), rtol=0, atol=rounding):
        raise last.refusal("the means of the lines above")

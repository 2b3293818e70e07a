"""A table of each shot's parameters, as an editor, a spreadsheet or a script saved it."""

import csv
import io
import math
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from mikado.arrays import Array
from mikado.errors import FrameError, MikadoError
from mikado.files.tables.notation import find_decimal_mark, is_absent, is_unit, number_in
from mikado.settings import read_limited
from mikado.text import decode_text

MAX_BYTES = 128 * 2**20
_HEADER_WITHIN = 100  # lines
_KEYS = "shot", "file"
_SEPARATORS = "\t", ";", ",", "|", " "
_TRUTHS = {"true": 1.0, "false": 0.0}
_PLAIN = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})
_NOT_PLAIN = re.compile(r"[^-0-9.eE+,\n]|(?<![^,\n])[-+]?0[0-9]")  # 007 may be a label


def base_name(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2]


def read_parameter_table(path: Path) -> pd.DataFrame:
    """Its key is `shot` or else `file`, and may be text. Other columns are numbers unless they hold words."""
    data = read_limited(path, MAX_BYTES)
    if data.startswith((b"PK", b"\xd0\xcf\x11\xe0", b"\x89HDF")):
        raise MikadoError(
            f"{path} is not text. Save the table as CSV, or name the folder of labscript's files."
        )
    text = decode_text(data)
    text = text if text.isascii() else text.translate(_PLAIN)
    del data
    try:
        start, separator, names = _header(text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN], path)
        key = next(key for key in _KEYS if key in names)
        if separator == "," and key == "shot" and (plain := _plain(text, start, names)) is not None:
            return plain
        lines = text.split("\n")
        del text
        columns = _columns(lines, start, separator, names, names.index(key), path)
        numerals = {cell for name, cells in columns.items() if name != "file" for cell in set(cells)}
        decimal = find_decimal_mark([f'"{cell}"' for cell in numerals if not cell.isdigit()], separator)
    except csv.Error as cause:
        raise MikadoError(f"{path} cannot be read as a table: {cause}. Check its quotation marks.") from cause
    except FrameError as cause:
        raise MikadoError(f"{path} {cause}") from None
    table = {name: _values(name, cells, decimal, path) for name, cells in columns.items() if name != key}
    return pd.DataFrame(
        {key: pd.Series([_label(cell, decimal) for cell in columns[key]], dtype=object), **table}
    )


def _plain(text: str, start: int, names: list[str]) -> pd.DataFrame | None:
    """A table of nothing but plain numbers, as scripts write long ones, in a fraction of the memory."""
    body = text.split("\n", start)[start:]
    if not body or not body[0].strip() or _NOT_PLAIN.search(body[0]) or len({*names, ""}) <= len(names):
        return None
    dtype = [(name, np.int64 if name == "shot" else float) for name in names]
    try:
        rows = np.loadtxt(io.BytesIO(body.pop().encode()), dtype, delimiter=",", ndmin=1)
    except (ValueError, OverflowError):
        return None
    return None if "file" in names else pd.DataFrame(rows)


def _cells(lines: list[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row with the number of its last line."""
    spaced = (f"{line.strip() if separator == ' ' else line}\n" for line in lines)
    reader = csv.reader(spaced, delimiter=separator, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, [cell.strip() for cell in cells]


def _header(lines: list[str], path: Path) -> tuple[int, str, list[str]]:
    """The first line that names a key and another column. NumPy puts a # before it."""
    for separators in _SEPARATORS[:-1], _SEPARATORS[-1:]:  # a title may hold the word too
        found = []
        for number, line in enumerate(lines):
            for separator in separators:
                names = next(_cells([line.lstrip("#% ")], separator))[1]
                names = [name.lower() if name.lower() in _KEYS else name for name in names]
                if set(names) & set(_KEYS) and sum(map(bool, names)) > 1:
                    found.append((number + 1, separator, names))
                    break
        if found:
            return next((each for each in found if "shot" in each[2]), found[0])
    raise MikadoError(
        f"{path} has no column `shot` or `file` and parameters. Start it with a line like shot,detuning"
    )


def _columns(
    lines: list[str], start: int, separator: str, names: list[str], key: int, path: Path
) -> dict[str, list[str]]:
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise MikadoError(f"{path} has two columns called {twice[0]}. Rename one.")
    width = max(place for place, name in enumerate(names) if name) + 1
    columns: list[list[str]] = [[] for _ in range(width)]
    shared: dict[str, str] = {}
    body = ["" if line.lstrip('" ').startswith(("#", "%", "//")) else line for line in lines[start:]]
    for number, cells in _cells(body, separator):
        if len(cells) < width and separator == " " and cells and cells[0]:
            raise MikadoError(f"{path} lacks a cell on line {start + number}. Separate the cells by commas.")
        if any(cells[width:]):
            raise MikadoError(
                f"{path} has more cells on line {start + number} than names in its header. "
                "Remove the others, and put quotation marks around a cell that holds the separator."
            )
        cells += [""] * (width - len(cells))
        if cells[key].lower() == names[key] or (not cells[key] and not any(cells)):
            continue  # the header again, or an empty row
        if not columns[key] and all(map(is_unit, cells)):
            continue
        if not cells[key]:
            raise MikadoError(
                f"{path} has no {names[key]} on line {start + number}. Mend or remove that line."
            )
        for place, column in enumerate(columns):
            column.append(cells[place] if place == key else shared.setdefault(cells[place], cells[place]))
    if not columns[key]:
        raise MikadoError(f"{path} has no rows under its header. Add one for each shot.")
    return {name: column for name, column in zip(names, columns, strict=False) if name}


def _number(cell: str, decimal: str) -> float | None:
    return _TRUTHS.get(cell.lower(), number_in(cell, decimal))


def _label(cell: str, decimal: str) -> str:
    """A whole number that was saved as 7.0 or 7.000e+00 is 7. Any other label stays as it is."""
    if cell.isdigit() or not re.fullmatch(r"[-+]?[\d,. ']+([eE][-+]\d+)?", cell) or cell.startswith("'"):
        return cell.removeprefix("'")
    number = _number(cell, decimal)
    return str(int(number)) if number is not None and number.is_integer() and abs(number) < 2**53 else cell


def _values(name: str, cells: list[str], decimal: str, path: Path) -> Array:
    codes, texts = pd.factorize(np.array(cells, object))
    numbers = [math.nan if not text or is_absent(text) else _number(text, decimal) for text in texts]
    if None not in numbers:
        return np.asarray(np.array(numbers)[codes])
    words = np.array([number is None for number in numbers])[codes]
    numeric = np.array([number is not None and not math.isnan(number) for number in numbers])[codes]
    if numeric.sum() > words.sum():
        raise MikadoError(
            f"{path} has {cells[words.argmax()][:40]!r} among the numbers of {name}. Mend or empty that cell."
        )
    return np.asarray(np.array([text.removeprefix("'") or None for text in texts], object)[codes])

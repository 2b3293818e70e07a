"""A table of each shot's parameters: which column labels the shots, and what the other cells mean."""

import math
import re
import unicodedata
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mikado.arrays import Array
from mikado.errors import FrameError
from mikado.files.blame import blaming
from mikado.files.remarks import remark
from mikado.files.tables.decimals import find_decimal_mark
from mikado.files.tables.kind import Kind
from mikado.files.tables.notation import folded, is_absent, is_accountants_negative, number_in
from mikado.files.tables.table import Table, read_table

_OWN_NAMES = "shot", "file", "scan"  # which mean the same in any case
_TRUTHS = {"true": 1.0, "false": 0.0}
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,17}")  # 007 may be a label


def _column_called(key: str, names: list[str]) -> list[int]:
    """In a header that has parameters too."""
    if sum(map(bool, names)) < 2:
        return []
    return [column for column, name in enumerate(names) if name.lower() == key][:1]


_PARAMETERS = Kind(
    "shots", headers=(partial(_column_called, "shot"), partial(_column_called, "file")), keys_are_labels=True
)


def base_name(file: str) -> str:
    return file.replace("\\", "/").rpartition("/")[2]


def read_parameter_table(path: Path) -> pd.DataFrame:
    """Its key is `shot` or else `file`, and may be text. Other columns are numbers unless they hold words."""
    with blaming(str(path)):
        table = read_table(path, _PARAMETERS)
        key, columns = _named_columns(table)
        numerals = (cells for name, cells in columns.items() if name != "file")
        decimal = find_decimal_mark(numerals, table.sheet.separator, _PARAMETERS)
        labels = _labels(columns.pop(key), decimal, key)
        values = {name: _values(name, cells, decimal, table.rows) for name, cells in columns.items()}
    for name, column in values.items():
        _remark_on_spellings(path, name, column)
    return pd.DataFrame({key: labels, **values})


def _named_columns(table: Table) -> tuple[str, dict[str, list[str]]]:
    """The name of the key, and the cells under each name."""
    if not table.header:
        raise FrameError(
            "has no column `shot` or `file` and parameters. Start it with a line like shot,detuning"
        )
    if not table.rows:
        raise FrameError("has no rows under its header. Add one for each shot.")
    names = [unicodedata.normalize("NFC", name) for name in table.header.names]
    names = [name.lower() if name.lower() in _OWN_NAMES else name for name in names]
    if twice := [name for name in names if name and names.count(name) > 1]:
        raise FrameError(f"has two columns called {twice[0]}. Rename one.")
    columns = {name: cells for name, cells in zip(names, table.texts(), strict=False) if name}
    key = names[table.header.keys[0]]
    if "" in columns[key]:
        line = table.rows[columns[key].index("")] + 1
        raise FrameError(f"has no {key} on line {line}. Mend or remove that line.")
    return key, columns


def _labels(cells: list[str], decimal: str, key: str) -> "pd.Series":
    labels = [_label(cell, decimal) for cell in cells]
    if key == "shot" and all(map(_WHOLE.fullmatch, labels)):
        return pd.Series(np.array(labels, np.int64))
    return pd.Series(labels, dtype=object)


def _label(cell: str, decimal: str) -> str:
    """A whole number that was saved as 7.0 or 7.000e+00 is 7. Any other label stays as it is."""
    if cell.isdigit() or not re.fullmatch(r"[-+]?[\d,. ']+([eE][-+]\d+)?", cell) or cell.startswith("'"):
        return cell.removeprefix("'")
    number = number_in(cell, decimal)
    return str(int(number)) if number is not None and number.is_integer() and abs(number) < 2**53 else cell


def _number(cell: str, decimal: str) -> float | None:
    if not cell or is_absent(cell):
        return math.nan
    return _TRUTHS.get(cell.lower(), number_in(cell, decimal))


def _values(name: str, cells: list[str], decimal: str, places: list[int]) -> Array:
    """Floats with NaN for an absent value, or texts with None."""
    codes, distinct = pd.factorize(np.array(cells, object))
    numbers = [_number(cell, decimal) for cell in distinct]
    if None not in numbers:
        return np.asarray(np.array(numbers)[codes])
    words = np.array([number is None for number in numbers])[codes]
    numeric = np.array([number is not None and not math.isnan(number) for number in numbers])[codes]
    if numeric.sum() > words.sum() or all(map(is_accountants_negative, np.array(cells, object)[words])):
        first = words.argmax()
        raise FrameError(
            f"has {cells[first][:40]!r} among the numbers of {name}, on line {places[first] + 1}. "
            "Mend or empty that cell."
        )
    texts = [unicodedata.normalize("NFC", cell.removeprefix("'")) or None for cell in distinct]
    return np.asarray(np.array(texts, object)[codes])


def _remark_on_spellings(path: Path, name: str, values: Array) -> None:
    """`up` and `Up.` are probably one setting, but the gates `x` and `X` are two."""
    spellings: dict[str, str] = {}
    for text in filter(None, pd.unique(values)) if values.dtype == object else ():
        first = spellings.setdefault(folded(text).rstrip("."), text)
        if first != text:
            remark(
                f"{path} has {first!r} and {text!r} for {name}, "
                "which count as two settings. If they are one, spell them alike."
            )
            return

"""The service's results, as it published them, in a table."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.sources.layouts import Header
from mikado.analysis.data.sources.results import COLUMNS
from mikado.arrays import Array

Published = tuple[Header, float, int]  # a header, its time, and its place for `Readings.read` or -1

_TEXTS = "status", "flags", "calibration", "camera", "run", "image_name"
_PLAIN = {
    "image": np.int64,
    "lost": np.int64,
    "threshold": np.float32,
    "misfit": np.float32,
    "restarted": bool,
}
_OTHERS = {
    "bad_shot": bool,
    "shift_row": np.float32,
    "shift_column": np.float32,
    "published": float,
    "place": np.int32,
}
KEYS = {*_TEXTS, *_PLAIN, "shot", "bad_shot", "shift", "parameters"}
"""Those of a header that the table needs."""


def tabulate(results: Sequence[Published]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Results.rows` and `Results.parameters`."""
    headers, times, places = zip(*results, strict=True)
    table, rows = HeaderTable(len(results)), np.arange(len(results))
    table.put_each(rows, headers)
    table.columns["published"][:], table.columns["place"][:] = times, places
    return table.finished(len(results))


class HeaderTable:
    """Its rows may be filled in any order."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.columns = {
            name: np.full(size, COLUMNS[name], dtype) for name, dtype in (_PLAIN | _OTHERS).items()
        }
        self._labels: Array = np.zeros(size, np.int64)  # objects, once one is no whole number
        self._codes = {name: np.zeros(size, np.int32) for name in _TEXTS}
        self._texts: dict[str, dict[str, int]] = {name: {} for name in _TEXTS}
        self._parameters: dict[str, Array] = {}  # floats, or objects once one is a text

    def put_alike(self, rows: Array, header: Header) -> None:
        """Each value of `header` is an array for these rows, or the same for all."""
        for name in _PLAIN:
            if header.get(name) is not None:
                self.columns[name][rows] = header[name]
        self.columns["bad_shot"][rows] = header.get("bad_shot") is not None
        if header.get("shift") is not None:
            self.columns["shift_row"][rows], self.columns["shift_column"][rows] = header["shift"]
        for name in _TEXTS:
            value = header.get(name)
            self._put_texts(
                name, rows, " ".join(value or ()) if name == "flags" else "" if value is None else value
            )
        self._put_labels(rows, header.get("shot"))
        for name, values in (header.get("parameters") or {}).items():
            self._put_parameter(name, rows, values)

    def put_each(self, rows: Array, headers: Sequence[Header]) -> None:
        def column(name: str, absent: Any) -> list[Any]:
            return [absent if (value := header.get(name)) is None else value for header in headers]

        for name in _PLAIN:
            self.columns[name][rows] = column(name, COLUMNS[name])
        self.columns["bad_shot"][rows] = [header.get("bad_shot") is not None for header in headers]
        self.columns["shift_row"][rows], self.columns["shift_column"][rows] = np.transpose(
            column("shift", (np.nan, np.nan))
        )
        for name in _TEXTS:
            texts = list(map(" ".join, column(name, ()))) if name == "flags" else column(name, "")
            self._put_texts(name, rows, np.array(texts, object))
        labels = column("shot", None)
        self._put_labels(rows, np.array(labels, np.int64 if set(map(type, labels)) == {int} else object))
        given = column("parameters", {})
        for name in dict.fromkeys(chain.from_iterable(given)):
            values = [each.get(name) for each in given]
            self._put_parameter(name, rows, np.array(values, object if str in map(type, values) else float))

    def finished(self, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """`Results.rows` and `Results.parameters`, of the first rows."""
        columns: dict[str, Any] = {name: values[:count] for name, values in self.columns.items()}
        # Left to itself, pandas would round large labels where one is absent.
        columns["shot"] = pd.Series(self._labels[:count], dtype=self._labels.dtype, copy=False)
        for name, codes in self._codes.items():
            columns[name] = pd.Categorical.from_codes(
                codes[:count], pd.Index(list(self._texts[name]), object)
            )
        parameters = {
            name: pd.Series(each[:count], dtype=each.dtype, copy=False)
            for name, each in self._parameters.items()
        }
        return pd.DataFrame(columns, copy=False), pd.DataFrame(parameters, pd.RangeIndex(count), copy=False)

    def _put_texts(self, name: str, rows: Array, texts: Array | str) -> None:
        codes, distinct = (0, [texts]) if isinstance(texts, str) else pd.factorize(texts)
        known = self._texts[name]
        self._codes[name][rows] = np.array([known.setdefault(text, len(known)) for text in distinct])[codes]

    def _put_labels(self, rows: Array, labels: Any) -> None:
        are_numbers = isinstance(labels, np.ndarray) and labels.dtype.kind in "iu"
        if not are_numbers and self._labels.dtype != object:
            self._labels = self._labels.astype(object)
        self._labels[rows] = labels

    def _put_parameter(self, name: str, rows: Array, values: Any) -> None:
        if name not in self._parameters:
            self._parameters[name] = np.full(self._size, np.nan)
        column = self._parameters[name]
        has_text = isinstance(values, str) or np.asarray(values).dtype == object
        if has_text and column.dtype != object:
            column = self._parameters[name] = _as_objects(column)
        column[rows] = (
            _as_objects(values.astype(float)) if column.dtype == object and not has_text else values
        )


def _as_objects(numbers: Array) -> Array:
    """For a parameter that is a text in other shots. A whole number is then written as one."""
    codes, distinct = pd.factorize(numbers)
    objects = [int(number) if number.is_integer() else number for number in distinct.tolist()]
    return np.asarray(np.array([*objects, None], object)[codes])

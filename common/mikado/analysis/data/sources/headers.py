"""The service's results, as it published them, in a table."""

from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.data.sources.results import COLUMNS

Published = tuple[dict[str, Any], float, int]  # a header, its time, and its place for `Readings.read` or -1

_ROWS_AT_ONCE = 10_000
_TEXTS = "status", "flags", "calibration", "camera", "run"


def tabulate(results: Iterator[Published]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Results.rows` and `Results.parameters`, which are empty if there is no result."""
    rows, parameters = [], []
    while piece := list(islice(results, _ROWS_AT_ONCE)):
        headers, times, places = zip(*piece, strict=True)
        rows.append(
            pd.DataFrame({**_columns(headers), "published": np.array(times), "place": np.array(places)})
        )
        parameters.append(_parameters([header.get("parameters") or {} for header in headers]))
    if not rows:
        return pd.DataFrame(), pd.DataFrame()
    for name in _TEXTS:  # pandas joins categories only where they are the same
        known = pd.Index(sorted({text for each in rows for text in each[name].cat.categories}))
        for each in rows:
            each[name] = each[name].cat.set_categories(known)
    return pd.concat(rows, ignore_index=True), pd.concat(parameters, ignore_index=True)


def _columns(headers: tuple[dict[str, Any], ...]) -> dict[str, Any]:
    def column(name: str, absent: Any) -> list[Any]:
        return [absent if (value := header.get(name)) is None else value for header in headers]

    def typed(name: str, dtype: Any) -> Any:
        return np.array(column(name, COLUMNS[name]), dtype)

    # Left to itself, pandas would round large labels where one is absent.
    labels = column("shot", None)
    kind = np.int64 if set(map(type, labels)) == {int} else object
    shifts = np.fromiter(chain.from_iterable(column("shift", (np.nan, np.nan))), np.float32).reshape(-1, 2)
    texts = {name: column(name, "") for name in _TEXTS}
    texts["flags"] = list(map(" ".join, texts["flags"]))
    return {
        "shot": pd.Series(np.array(labels, kind), dtype=kind),
        **{name: typed(name, np.int64) for name in ("image", "lost")},
        **{name: typed(name, np.float32) for name in ("threshold", "misfit")},
        **{name: pd.Categorical(np.array(values, object)) for name, values in texts.items()},
        "restarted": typed("restarted", bool),
        "bad_shot": np.array([header.get("bad_shot") is not None for header in headers]),
        "shift_row": shifts[:, 0],
        "shift_column": shifts[:, 1],
    }


def _parameters(given: list[dict[str, Any]]) -> pd.DataFrame:
    shared: dict[str, str] = {}  # so that a text is held once
    columns = {
        name: [shared.setdefault(v, v) if type(v := each.get(name)) is str else v for each in given]
        for name in dict.fromkeys(chain.from_iterable(given))
    }
    return pd.DataFrame(columns, range(len(given)))

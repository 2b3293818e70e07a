"""The service's results, as it published them, in a table."""

from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mikado.analysis.sources.results import COLUMNS

_ROWS_AT_ONCE = 20_000
_TEXTS = "status", "flags", "calibration", "camera", "run"
_FLOATS = "threshold", "misfit", "shift_row", "shift_column"
_COPIED = "shot", "lost", "restarted", "threshold", "misfit", "status", "calibration", "camera", "run"
_NAMES = *_COPIED, "image", "flags", "bad_shot", "shift_row", "shift_column", "published", "place"


class Published(NamedTuple):
    header: dict[str, Any]
    time: float
    place: int  # for `Readings.read`, or -1


def tabulate(results: Iterator[Published]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`Results.rows` and `Results.parameters`, which are empty if there is no result."""
    rows, parameters = [], []
    shared: dict[str, str] = {}
    while piece := [(_row(*each), each.header.get("parameters")) for each in islice(results, _ROWS_AT_ONCE)]:
        rows.append(_typed([row for row, _ in piece]))
        columns: dict[str, list[Any]] = defaultdict(partial(list, [None] * len(piece)))
        for place, (_, given) in enumerate(piece):
            for name, value in (given or {}).items():
                columns[name][place] = shared.setdefault(value, value) if type(value) is str else value
        parameters.append(pd.DataFrame(columns, range(len(piece))))
    if not rows:
        return pd.DataFrame(), pd.DataFrame()
    for name in _TEXTS:  # pandas joins categories only where they are the same
        known = pd.Index(sorted({text for each in rows for text in each[name].cat.categories}))
        for each in rows:
            each[name] = each[name].cat.set_categories(known)
    return pd.concat(rows, ignore_index=True), pd.concat(parameters, ignore_index=True)


def _row(header: dict[str, Any], when: float, place: int) -> tuple[Any, ...]:
    get = header.get
    image, flags = get("image"), " ".join(get("flags") or ())
    return (
        *(COLUMNS[name] if (value := get(name)) is None else value for name in _COPIED),
        *(-1 if image is None else image, flags, get("bad_shot") is not None),
        *(*get("shift", (np.nan, np.nan)), when, place),
    )


def _typed(rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    columns: dict[str, Any] = dict(zip(_NAMES, zip(*rows, strict=True), strict=True))
    # Left to itself, pandas would round large labels where one is absent.
    shots = np.array(columns["shot"], np.int64 if all(type(s) is int for s in columns["shot"]) else object)
    columns |= {name: np.array(columns[name], np.float32) for name in _FLOATS}
    columns |= {name: pd.Categorical(columns[name]) for name in _TEXTS}
    return pd.DataFrame(columns | {"shot": pd.Series(shots, dtype=shots.dtype)})

"""The service's recordings. None is held open, since a running service's journal would grow meanwhile."""

from array import array
from collections import defaultdict
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mikado.analysis.sources.results import COLUMNS, Occupancies, Readings, Results, not_results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.wire import Result
from mikado.errors import MikadoError
from mikado.recording import Recording

_ROWS_AT_ONCE = 20_000
_TEXTS = "status", "flags", "calibration", "camera", "run"
_COPIED = "shot", "lost", "restarted", "threshold", "misfit", "status", "calibration", "camera", "run"
_NAMES = *_COPIED, "image", "flags", "bad_shot", "shift_row", "shift_column", "published", "place"


class _Table:
    """The ok results of one calibration."""

    def __init__(self, path: Path, calibration: Calibration) -> None:
        self._path, self._calibration = path.resolve(), calibration
        self._occupied, self._ids = Occupancies(len(calibration.sites)), array("q")

    def add(self, row: int, occupied: bytes) -> int:
        self._ids.append(row)
        return self._occupied.add(np.frombuffer(occupied, np.uint8))

    def readings(self) -> Readings:
        sites = self._calibration.sites
        return Readings(len(sites), self._read, positions=sites, cells=self._calibration.cells)

    def _read(self, quantity: str, places: Array) -> Array:
        occupied = self._occupied.read(places)
        if quantity == "occupied":
            return occupied
        with Recording(self._path) as recording:
            headers = [recording.result(self._ids[place]).header for place in places.tolist()]
        if b"".join(header.get("occupied", b"") for header in headers) != occupied.tobytes():
            raise MikadoError(f"{self._path} has changed since it was opened. Open it again.")
        return np.array([getattr(Result(header), quantity) for header in headers])


def read(path: Path) -> Results:
    with Recording(path) as recording:
        tables = {
            identity: _Table(path, Calibration.from_bytes(recording.calibration(identity)))
            for identity in recording.calibration_ids()
        }
        results, rows, parameters = recording.results(), [], []
        shared: dict[str, str] = {}
        while piece := list(islice(results, _ROWS_AT_ONCE)):
            ids = [row for row, *_ in piece]
            rows.append(_typed([_row(*result, tables) for result in piece], ids))
            columns: dict[str, list[Any]] = defaultdict(partial(list, [None] * len(piece)))
            for place, (*_, header) in enumerate(piece):
                for name, value in (header.get("parameters") or {}).items():
                    columns[name][place] = shared.setdefault(value, value) if type(value) is str else value
            parameters.append(pd.DataFrame(columns, ids))
        if not rows:
            raise not_results(path)
        for name in _TEXTS:  # pandas joins categories only where they are the same
            known = pd.Index(sorted({text for each in rows for text in each[name].cat.categories}))
            for each in rows:
                each[name] = each[name].cat.set_categories(known)
        readings = {identity: table.readings() for identity, table in tables.items()}
        return Results(pd.concat(rows), readings, pd.concat(parameters), recording.dropped()[0])


def _row(row: int, when: float, header: dict[str, Any], tables: dict[str, _Table]) -> tuple[Any, ...]:
    get = header.get
    place = tables[header["calibration"]].add(row, header["occupied"]) if get("status") == "ok" else -1
    image, flags = get("image"), " ".join(get("flags") or ())
    return (
        *(COLUMNS[name] if (value := get(name)) is None else value for name in _COPIED),
        *(-1 if image is None else image, flags, get("bad_shot") is not None),
        *(*get("shift", (np.nan, np.nan)), when, place),
    )


def _typed(rows: list[tuple[Any, ...]], ids: list[int]) -> pd.DataFrame:
    columns: dict[str, Any] = dict(zip(_NAMES, zip(*rows, strict=True), strict=True))
    # Left to itself, pandas would round large labels where one is absent.
    shots = np.array(columns["shot"], np.int64 if all(type(s) is int for s in columns["shot"]) else object)
    floats = ("threshold", "misfit", "shift_row", "shift_column")
    columns |= {name: np.array(columns[name], np.float32) for name in floats}
    columns |= {name: pd.Categorical(columns[name]) for name in _TEXTS}
    return pd.DataFrame(columns | {"shot": pd.Series(shots, ids, shots.dtype)}, ids)

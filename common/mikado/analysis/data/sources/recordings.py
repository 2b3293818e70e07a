"""The service's recordings. None is held open, since a running service's journal would grow meanwhile."""

import gc
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from mikado.analysis.data.sources.headers import Published, tabulate
from mikado.analysis.data.sources.results import Occupancies, Readings, Results, not_results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.wire import Result
from mikado.errors import MikadoError
from mikado.recording import Recording


class _Table:
    """The ok results of one calibration."""

    def __init__(self, path: Path, calibration: Calibration) -> None:
        self._path, self._calibration = path.resolve(), calibration
        self._occupied, self._ids = Occupancies(len(calibration.sites)), array("q")

    def add(self, row: int, occupied: bytes) -> int:
        self._ids.append(row)
        return self._occupied.add(occupied)

    def readings(self) -> Readings:
        sites = self._calibration.sites
        return Readings(len(sites), self._read, positions=sites, cells=self._calibration.cells)

    def _read(self, quantity: str, places: Array) -> Array:
        occupied = self._occupied.read("occupied", places)
        if quantity == "occupied":
            return occupied
        with Recording(self._path) as recording:
            headers = [recording.result(self._ids[place]).header for place in places.tolist()]
        if b"".join(header.get("occupied", b"") for header in headers) != occupied.tobytes():
            raise MikadoError(f"{self._path} has changed since it was opened. Open it again.")
        return np.array([getattr(Result(header), quantity) for header in headers])


@contextmanager
def _no_collecting() -> Iterator[None]:
    """Headers hold no cycles, and searching millions of them for some doubles the time."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


def read(path: Path) -> Results:
    with Recording(path) as recording, _no_collecting():
        tables = {
            identity: _Table(path, Calibration.from_bytes(recording.calibration(identity)))
            for identity in recording.calibration_ids()
        }

        def placed() -> Iterator[Published]:
            for row, when, header in recording.results():
                ok = header.get("status") == "ok"
                yield header, when, tables[header["calibration"]].add(row, header["occupied"]) if ok else -1

        rows, parameters = tabulate(placed())
        dropped, _ = recording.dropped()
        if rows.empty and dropped:
            raise MikadoError(f"{path} holds no results: all {dropped:,} were lost to a full or slow disk.")
        if rows.empty:
            raise not_results(path)
        readings = {identity: table.readings() for identity, table in tables.items()}
        return Results(rows, readings, parameters, dropped=dropped)

"""The service's recordings. None is held open, since a running service's journal would grow meanwhile."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from mikado.analysis.data.sources.headers import KEYS, HeaderTable
from mikado.analysis.data.sources.layouts import Header, unpack_alike
from mikado.analysis.data.sources.results import Readings, Results, not_results
from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.wire.results import OK
from mikado.errors import MikadoError
from mikado.recording import Recording

_STORED_AS = {"occupation": "u1", "brightness": "<f4", "probability": "<f4"}


class _Table:
    """The ok results of one calibration. Whether a site is filled is kept here, as one bit."""

    def __init__(self, path: Path, calibration: Calibration) -> None:
        self._path, self._calibration = path.resolve(), calibration
        self._sites = len(calibration.sites)
        self._ids, self._bits = bytearray(), bytearray()

    def add(self, ids: Array, occupied: Array) -> Array:
        """`occupied` is (results, sites). Returns their places."""
        if occupied.shape[1] != self._sites:
            raise ValueError(f"a result has {occupied.shape[1]} sites, and its calibration {self._sites}")
        count = len(self._ids) // np.dtype(np.int64).itemsize
        self._ids += ids.astype(np.int64).tobytes()
        self._bits += np.packbits(occupied, axis=1).tobytes()
        return count + np.arange(len(ids))

    def readings(self) -> Readings:
        return Readings(self._sites, self._read).made_with(self._calibration)

    def _read(self, quantity: str, places: Array) -> Array:
        ids = np.frombuffer(self._ids, np.int64)
        bits = np.frombuffer(self._bits, np.uint8).reshape(len(ids), -1)
        occupied = np.unpackbits(bits[places], axis=1, count=self._sites)
        if quantity == "occupied":
            return occupied
        with Recording(self._path) as recording:
            packed = recording.packed_of(ids[places].tolist())
        values = np.empty(occupied.shape, _STORED_AS[quantity])
        for rows, header in _columns_of_bytes(packed, ("occupied", quantity)):
            if not np.array_equal(header.get("occupied", ()), occupied[rows]):
                raise MikadoError(f"{self._path} has changed since it was opened. Open it again.")
            # A result has an `occupation` only if some site holds several atoms.
            stored = (
                header.get(quantity, header["occupied"]) if quantity == "occupation" else header[quantity]
            )
            values[rows] = np.ascontiguousarray(stored).view(values.dtype)
        return values


def _columns_of_bytes(packed: list[bytes], keys: tuple[str, ...]) -> Iterator[tuple[Array, Header]]:
    """As `unpack_alike`, but each odd header comes like a layout of its own."""
    for rows, headers in unpack_alike(packed, keys):
        if isinstance(headers, dict):
            yield rows, headers
            continue
        for row, header in zip(rows[:, None], headers, strict=True):
            yield row, {key: np.frombuffer(header[key], np.uint8)[None] for key in keys if key in header}


def read(path: Path) -> Results:
    with Recording(path) as recording:
        tables = {
            identity: _Table(path, Calibration.from_bytes(recording.calibration(identity)))
            for identity in recording.calibration_ids()
        }
        table, count = HeaderTable(recording.most_results()), 0
        for ids, times, packed in recording.packed():
            table.columns["published"][count : count + len(ids)] = times
            for rows, headers in unpack_alike(packed, {*KEYS, "occupied"}):
                if isinstance(headers, dict):
                    table.put_alike(count + rows, headers)
                else:
                    table.put_each(count + rows, headers)
                for identity, ok, occupied in _occupancies(len(rows), headers):
                    table.columns["place"][count + rows[ok]] = tables[identity].add(ids[rows[ok]], occupied)
            count += len(ids)
        dropped, _ = recording.dropped()
    if not count and dropped:
        raise MikadoError(f"{path} holds no results: all {dropped:,} were lost to a full or slow disk.")
    if not count:
        raise not_results(path)
    rows, parameters = table.finished(count)
    return Results(
        rows, {identity: each.readings() for identity, each in tables.items()}, parameters, dropped=dropped
    )


def _occupancies(count: int, headers: Header | list[Header]) -> Iterator[tuple[str, Array, Array]]:
    """For each calibration, which of the headers are its ok results, and their (results, sites)."""
    status, identities = (
        np.array(
            headers.get(key) if isinstance(headers, dict) else [each.get(key) for each in headers], object
        )
        for key in ("status", "calibration")
    )
    for identity in set(identities.ravel().tolist()):
        ok = np.flatnonzero(np.broadcast_to((status == OK) & (identities == identity), count))
        if not len(ok):
            continue
        if isinstance(headers, dict):
            yield identity, ok, headers["occupied"] if len(ok) == count else headers["occupied"][ok]
        else:
            yield identity, ok, np.array([np.frombuffer(headers[row]["occupied"], np.uint8) for row in ok])

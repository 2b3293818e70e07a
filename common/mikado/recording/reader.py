"""Reading a recording, also while the service writes to it."""

import math
import os
import sqlite3
from array import array
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, Self

import msgpack
import numpy as np

from mikado.arrays import Array
from mikado.contract.wire.parameters import Parameters
from mikado.errors import MikadoError
from mikado.recording import schema
from mikado.recording.shortfall import ShortfallFile

_BYTES_AT_ONCE, _ROWS_AT_ONCE = 2**22, 64
_IDS_AT_ONCE = 999  # the most that every SQLite takes in one query


class RecordedResult(NamedTuple):
    id: int
    """The row's number in the file, from 1."""
    time: float
    """When the result was published, in seconds since 1970 UTC."""
    header: dict[str, Any]
    """The result as it was published, with the service's later notes on it applied: see docs/protocol.md."""


class Recording:
    """A recording as it was when opened. Close it soon: until then a running service's journal grows."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise MikadoError(f"cannot read {path}: there is no such file. Check its name.")
        with self._explained():
            try:
                self._connection = self._snapshot("mode=rw")
            except sqlite3.OperationalError:
                # Read-only or full media cannot hold the index of the journal, which an empty one can spare.
                journal = Path(f"{self.path.resolve()}-wal")
                if journal.exists() and journal.stat().st_size:
                    raise
                self._connection = self._snapshot("immutable=1")

    def __len__(self) -> int:
        """The number of results."""
        return int(next(self._query("SELECT count(*) FROM results"))[0])

    def results(self, since: float = -math.inf, until: float = math.inf) -> Iterator[RecordedResult]:
        """The results, ok or not, in the order of publishing. The bounds are seconds since 1970 UTC."""
        query = "SELECT id, time, header FROM results WHERE time >= ? AND time < ? ORDER BY id"
        with self._explained():
            for row, when, header in self._query(query, since, until):
                yield RecordedResult(row, when, msgpack.unpackb(header))

    def most_results(self) -> int:
        """No fewer than there are. Counting them would read the whole file."""
        with self._explained():
            return schema.last_id(self._connection)

    def packed(self) -> Iterator[tuple[Array, Array, list[bytes]]]:
        """All results, a few megabytes at a time: their ids, their times, and their headers in msgpack."""
        with self._explained():
            cursor = self._connection.execute("SELECT id, time, header FROM results ORDER BY id")
            while True:
                ids, times, headers, size = array("q"), array("d"), list[bytes](), 0
                # Few rows at a time: thousands of live tuples would keep the garbage collector busy.
                while size < _BYTES_AT_ONCE and (rows := cursor.fetchmany(_ROWS_AT_ONCE)):
                    their_ids, their_times, their_headers = zip(*rows, strict=True)
                    ids.extend(their_ids)
                    times.extend(their_times)
                    headers += their_headers
                    size += sum(map(len, their_headers))
                if not headers:
                    return
                yield np.asarray(ids), np.asarray(times), headers

    def packed_of(self, ids: list[int]) -> list[bytes]:
        """The headers of these results in msgpack."""
        found: dict[int, bytes] = {}
        with self._explained():
            for first in range(0, len(ids), _IDS_AT_ONCE):
                some = ids[first : first + _IDS_AT_ONCE]
                query = f"SELECT id, header FROM results WHERE id IN ({','.join('?' * len(some))})"
                found.update(self._connection.execute(query, some))
        try:
            return [found[id] for id in ids]
        except KeyError as absent:
            raise MikadoError(f"{self.path} holds no result {absent}.") from None

    def parameters(self) -> Iterator[Parameters]:
        """Those of each result that has any."""
        query = "SELECT header FROM results WHERE instr(header, ?) ORDER BY id"
        with self._explained():
            for (header,) in self._query(query, msgpack.packb("parameters")):
                if parameters := msgpack.unpackb(header).get("parameters"):
                    yield parameters

    def has_image_names(self) -> bool:
        """Whether any result carries the name of its image."""
        query = "SELECT header FROM results WHERE instr(header, ?)"
        with self._explained():
            headers = self._query(query, msgpack.packb("image_name"))
            return any("image_name" in msgpack.unpackb(header) for (header,) in headers)

    def frame_ids(self) -> list[int]:
        """The ids of the results whose raw frame is kept, oldest first."""
        return [row for (row,) in self._query("SELECT id FROM frames ORDER BY id")]

    def result(self, id: int) -> RecordedResult:
        when, header = self._one("SELECT time, header FROM results WHERE id = ?", id, "result")
        with self._explained():
            return RecordedResult(id, when, msgpack.unpackb(header))

    def frame(self, id: int) -> Array:
        """The raw frame of a result, read-only."""
        dtype, *shape, pixels = self._one(
            "SELECT dtype, height, width, pixels FROM frames WHERE id = ?", id, "frame for result"
        )
        with self._explained():
            return np.frombuffer(pixels, dtype).reshape(shape)

    def calibration_ids(self) -> list[str]:
        """The identities of the calibrations, in the order of their arrival."""
        return [identity for (identity,) in self._query("SELECT identity FROM calibrations ORDER BY rowid")]

    def calibration(self, identity: str) -> bytes:
        """What `Calibration.from_bytes` reads."""
        return bytes(
            self._one("SELECT data FROM calibrations WHERE identity = ?", identity, "calibration")[0]
        )

    def dropped(self) -> tuple[int, int]:
        """How many results, and how many frames, the service could not record, or has not for a full disk."""
        results, frames = next(self._query("SELECT total(results), total(frames) FROM gaps"))
        with self._explained():
            beside = ShortfallFile(self.path).read(schema.last_id(self._connection))
        return int(results) + beside.results, int(frames) + beside.frames

    def close(self) -> None:
        self._connection.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _snapshot(self, mode: str) -> sqlite3.Connection:
        # Not mode=ro: such a connection cannot fold the journal back into the file when it is the last.
        connection = schema.connect(self.path, mode)
        try:
            connection.execute("PRAGMA query_only = ON")
            connection.execute("BEGIN")
            schema.check_version(connection, self.path)
        except BaseException:
            connection.close()
            raise
        return connection

    def _query(self, sql: str, *parameters: object) -> Iterator[Any]:
        with self._explained():
            cursor = self._connection.execute(sql, parameters)
            while row := cursor.fetchone():
                yield row

    def _one(self, sql: str, key: int | str, what: str) -> Any:
        for row in self._query(sql, key):
            return row
        raise MikadoError(f"{self.path} holds no {what} {key!r}.")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, ValueError, TypeError) as cause:
            raise MikadoError(
                f"cannot read {self.path} as a recording: {cause}. Name a file of `mikado serve --record`; "
                "a copy needs the -wal file that lies beside it, if there is one."
            ) from cause

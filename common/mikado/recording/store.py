"""The writing end of a recording's file. Each method is one transaction, and may block on the disk."""

import sqlite3
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import msgpack
import numpy as np

from mikado.arrays import Array
from mikado.contract.wire.notes import Note, amend
from mikado.recording import schema

_ROWS_PER_STATEMENT = 90  # old SQLite builds take 999 parameters
_BYTES_PER_STATEMENT = 2**20
_JOURNAL_BYTES = 32 * 2**20  # the write-ahead log shrinks back to this after a long read


class Store:
    """Raises `sqlite3.Error` or `OSError` if the disk fails, and `MikadoError` on a foreign file."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
        try:
            # The tables come first, so that the file's own header names it before any checkpoint.
            if schema.is_blank(self._connection):
                self._connection.executescript(schema.TABLES)
            schema.check_version(self._connection, path)
            # With a write-ahead log, a commit outlives the process and readers never hold up the writer.
            self._connection.execute("PRAGMA journal_mode = WAL")
            self._connection.execute("PRAGMA synchronous = NORMAL")
            self._connection.execute(f"PRAGMA journal_size_limit = {_JOURNAL_BYTES}")
            self._connection.execute("PRAGMA secure_delete = OFF")  # or each old frame is written twice
            with self._transaction():  # a write-protected file opens without complaint
                self._connection.execute(f"PRAGMA user_version = {schema.VERSION}")
            self._inode = path.stat().st_ino
        except BaseException:
            self._connection.close()
            raise

    def is_in_place(self) -> bool:
        """False once the file was moved or deleted, which Unix allows while it is open."""
        try:
            return self._path.stat().st_ino == self._inode
        except FileNotFoundError:
            return False

    def last_id(self) -> int:
        return schema.last_id(self._connection)

    def calibrations(self) -> dict[str, bytes]:
        return dict(self._connection.execute("SELECT identity, data FROM calibrations"))

    def add_calibrations(self, calibrations: Mapping[str, bytes]) -> None:
        with self._transaction():
            self._connection.executemany(
                "INSERT OR IGNORE INTO calibrations VALUES (?, ?)", calibrations.items()
            )

    def add_results(self, results: Sequence[tuple[float, bytes]]) -> int:
        """Append (time, header) pairs. Returns the id of the first; the others count up from it."""
        with self._transaction():
            first = self.last_id() + 1
            rows = [(first + k, when, *_columns(header), header) for k, (when, header) in enumerate(results)]
            # Every statement hands the interpreter's lock to and fro, so each takes many rows.
            longest = max(len(header) for _, header in results)
            count = max(1, min(_ROWS_PER_STATEMENT, _BYTES_PER_STATEMENT // (longest + 1)))
            slots = f"({','.join('?' * len(rows[0]))})"
            for start in range(0, len(rows), count):
                some = rows[start : start + count]
                self._connection.execute(
                    f"INSERT INTO results VALUES {','.join([slots] * len(some))}",
                    [value for row in some for value in row],
                )
        return first

    def amend(self, note: Note) -> None:
        """Apply a note to its results, which are among the newest. Doing so twice does no harm."""
        before = 2**63 - 1
        while True:
            with self._transaction():
                rows = self._connection.execute(
                    "SELECT id, run, sequence FROM results WHERE id < ? ORDER BY id DESC LIMIT ?",
                    (before, _ROWS_PER_STATEMENT),
                ).fetchall()
                for row, run, sequence in rows:
                    if run != note["run"] or sequence < note["first"]:
                        return
                    if sequence <= note["last"]:
                        self._amend_row(row, note)
            if not rows:
                return
            before = rows[-1][0]

    def _amend_row(self, row: int, note: Note) -> None:
        (header,) = self._connection.execute("SELECT header FROM results WHERE id = ?", (row,)).fetchone()
        if amend(fields := msgpack.unpackb(header), note):
            self._connection.execute(
                "UPDATE results SET header = ? WHERE id = ?", (msgpack.packb(fields), row)
            )

    def add_frames(self, frames: Sequence[tuple[int, Array]], limit: int) -> None:
        """Append (result id, pixels) pairs, and delete the oldest frames beyond `limit` bytes."""
        with self._transaction():
            last = self._connection.execute(
                "SELECT bytes_before + length(pixels) FROM frames ORDER BY bytes_before DESC LIMIT 1"
            ).fetchone()
            total = last[0] if last else 0
            oldest = total + sum(pixels.nbytes for _, pixels in frames) - limit
            self._connection.execute("DELETE FROM frames WHERE bytes_before < ?", (oldest,))
            for result, pixels in frames:
                if total >= oldest:
                    self._insert_frame(result, total, np.ascontiguousarray(pixels))
                total += pixels.nbytes

    def add_gap(self, results: int, frames: int) -> None:
        self._connection.execute("INSERT INTO gaps VALUES (?, ?, ?)", (time.time(), results, frames))

    def close(self) -> None:
        with suppress(sqlite3.Error):
            # SQLite skips its own last checkpoint if the file has moved.
            self._connection.execute("PRAGMA wal_checkpoint(PASSIVE)")
        self._connection.close()

    def _insert_frame(self, result: int, bytes_before: int, pixels: Array) -> None:
        row = (result, bytes_before, pixels.dtype.str, *pixels.shape)
        if pixels.nbytes <= _BYTES_PER_STATEMENT:
            self._connection.execute("INSERT INTO frames VALUES (?, ?, ?, ?, ?, ?)", (*row, pixels.data))
            return
        # A parameter is copied under the interpreter's lock; a blob is written without it.
        self._connection.execute(
            "INSERT INTO frames VALUES (?, ?, ?, ?, ?, zeroblob(?))", (*row, pixels.nbytes)
        )
        with self._connection.blobopen("frames", "pixels", result) as blob:
            blob.write(pixels.data)

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        self._connection.execute("BEGIN IMMEDIATE")
        with self._connection:
            yield


def _columns(header: bytes) -> list[int | str | None]:
    fields = msgpack.unpackb(header)
    return [_storable(fields.get(key)) for key in schema.COLUMNS]


def _storable(value: object) -> int | str | None:
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**63 else str(value)
    return value if isinstance(value, str) else None

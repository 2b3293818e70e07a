"""Recording off the frame's path: `add` only appends to a queue, which a thread empties five times a second.

Results are written before frames, and dropped after them. While the disk refuses, results wait in the
queue and frames are given up. Whatever is dropped is counted, here and in the file's table of gaps, or
else beside the file.
"""

import os
import sqlite3
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple, Self

from mikado.arrays import Array
from mikado.contract.wire.notes import Note
from mikado.errors import MikadoError
from mikado.recording.shortfall import Shortfall, ShortfallFile
from mikado.recording.store import Store

_PAUSE = 0.2  # seconds between writes
_BATCH_BYTES = 8 * 2**20
_BATCH_ROWS = 2000
_MAX_NOTES = 10_000
_ROW_OVERHEAD = 200  # bytes of Python objects around each queued header or frame
_BEHIND = 2.0  # seconds that a result may wait before the alarm
_ALARM_HOLD = 10.0  # seconds for which a passing fault stays visible
_CLOSE_TIMEOUT = 10.0


class RecorderStatus(NamedTuple):
    alarm: str | None
    """One line with the cause and the cure, or None while all is well."""
    results: int
    frames: int
    dropped_results: int
    dropped_frames: int
    queued_bytes: int


class Recorder:
    """Appends to the recording at `path`, which it creates if need be. Any thread may call it.

    The newest `frame_bytes` of raw frames are kept. At most `queue_bytes` of results wait for the
    disk, and as much again of frames. Only a wrong path raises: other faults become the alarm.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, frame_bytes: int = 0, queue_bytes: int = 128 * 2**20
    ) -> None:
        self.path = Path(path).absolute()
        self._frame_bytes, self._queue_bytes = frame_bytes, queue_bytes
        self._store: Store | None = None
        self._fault: str | None = None
        self._shortfall_file, self._last_id = ShortfallFile(self.path), 0
        try:
            self._store = Store(self.path)
            self._last_id = self._store.last_id()
        except (sqlite3.Error, OSError) as cause:
            # A full disk must not keep a restarted service from detecting.
            if getattr(cause, "sqlite_errorcode", 0) & 0xFF not in (
                sqlite3.SQLITE_FULL,
                sqlite3.SQLITE_IOERR,
            ):
                raise MikadoError(
                    f"cannot record to {path}: {cause}. "
                    "Name a new file or an earlier recording, in an existing, writable folder."
                ) from cause
            self._fault = _explain(cause)
        self._lock = threading.Lock()  # never held while the disk is touched
        self._calibrations: dict[str, bytes] = {}
        self._results: deque[tuple[float, bytes, Array | None]] = deque()
        self._notes: deque[tuple[int, Note]] = deque()  # each with the count of the results before it
        self._frames: deque[tuple[int, Array]] = deque()  # those whose result is in the file
        self._queued_result_bytes = self._queued_frame_bytes = 0
        self._written_results = self._written_frames = 0
        self._dropped_results = self._dropped_frames = 0
        self._noted_drops = Shortfall()
        # What an earlier run could not write into the file. While that cannot be opened, it is believed.
        self._inherited = self._shortfall_file.read(self._last_id if self._store else sys.maxsize)
        self._closed = False
        self._warning, self._warning_ends = "", 0.0
        self._closing = threading.Event()
        self._note_shortfall()
        self._thread = threading.Thread(target=self._run, name="mikado-recorder", daemon=True)
        self._thread.start()

    def add_calibration(self, identity: str, data: bytes) -> None:
        """Call it before the first result that names `identity`. Calibrations are never dropped."""
        with self._lock:
            self._calibrations[identity] = data

    def add(self, header: bytes, pixels: Array | None = None) -> None:
        """Queue a result's msgpack header and its 2-D frame. The frame is not copied: leave it unchanged."""
        if not self._frame_bytes:
            pixels = None
        with self._lock:
            if self._queued_result_bytes + len(header) + _ROW_OVERHEAD > self._queue_bytes:
                self._dropped_results += 1
                self._dropped_frames += pixels is not None
                self._warn("results are being dropped, as the disk does not keep up. Use a faster one")
                return
            if pixels is not None and not self._admit(pixels):
                self._dropped_frames += 1
                pixels = None
            self._queued_result_bytes += len(header) + _ROW_OVERHEAD
            self._results.append((time.time(), header, pixels))

    def amend(self, note: Note) -> None:
        """Queue a note on results that were added before. See docs/protocol.md."""
        with self._lock:
            before = self._written_results + len(self._results)
            # Once results are being dropped, so are the notes on them.
            if self._notes and self._notes[-1][0] == before and len(self._notes) >= _MAX_NOTES:
                self._warn(
                    "notes on results are being dropped, as the disk does not keep up. Use a faster one"
                )
            else:
                self._notes.append((before, note))

    @property
    def alarm(self) -> str | None:
        with self._lock:
            cause = self._fault or (self._warning if time.monotonic() < self._warning_ends else None)
            if not cause and self._results and time.time() - self._results[0][0] > _BEHIND:
                cause = "results wait for the disk, and a crash would lose them. Use a faster, local disk"
        # It is sent on as UTF-8, which a file's name need not be.
        return cause and f"recording to {self.path}: {cause}.".encode(errors="replace").decode()

    def status(self) -> RecorderStatus:
        with self._lock:  # results still wait after closing only if the disk hangs
            dropped_results = self._dropped_results + (len(self._results) if self._closed else 0)
        return RecorderStatus(
            self.alarm,
            self._written_results,
            self._written_frames,
            dropped_results,
            self._dropped_frames,
            self._queued_result_bytes + self._queued_frame_bytes,
        )

    def close(self) -> None:
        """Write what waits. Afterwards `status` counts whatever the disk did not take as dropped."""
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT)
        self._closed = True

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _admit(self, pixels: Array) -> bool:
        if pixels.nbytes > self._frame_bytes:
            self._warn("one frame is larger than the limit on recorded frames. Raise the limit")
            return False
        if self._fault:
            return False
        # An empty queue takes a frame of any size.
        if self._queued_frame_bytes and self._queued_frame_bytes + pixels.nbytes > self._queue_bytes:
            self._warn("frames are being dropped, as the disk does not keep up. Use a faster one")
            return False
        self._queued_frame_bytes += pixels.nbytes + _ROW_OVERHEAD
        return True

    def _warn(self, cause: str) -> None:
        self._warning, self._warning_ends = cause, time.monotonic() + _ALARM_HOLD

    def _run(self) -> None:
        while not self._closing.wait(_PAUSE):
            self._flush()
        self._flush()
        with self._lock:
            self._dropped_results += len(self._results)
            self._dropped_frames += sum(pixels is not None for *_, pixels in self._results)
            self._results.clear()
            self._queued_result_bytes = self._queued_frame_bytes = 0
        if self._store:
            with suppress(sqlite3.Error, OSError):  # one row may find room where the results did not
                self._note_drops(self._store)
        self._note_shortfall()
        self._shortfall_file.remove_if_empty()
        if self._store:
            self._store.close()

    def _flush(self) -> None:
        try:
            store = self._open()
            while True:
                if self._closing.is_set():  # the program may end before a slow disk has taken them
                    self._note_shortfall()
                more_results = self._write_results(store)
                self._write_notes(store)
                more_frames = self._write_frames(store)
                self._note_drops(store)
                self._fault = None
                self._note_shortfall()
                if not (more_results or more_frames):
                    return
        # Whatever went wrong, detection goes on and the alarm tells.
        except Exception as cause:
            with self._lock:
                self._fault = _explain(cause)
                self._dropped_frames += len(self._frames)
                self._queued_frame_bytes -= sum(p.nbytes + _ROW_OVERHEAD for _, p in self._frames)
                self._frames.clear()
            self._note_shortfall()

    def _open(self) -> Store:
        if self._store and not self._store.is_in_place():
            known = self._store.calibrations()
            self._store.close()
            self._store = None
            with self._lock:
                self._calibrations |= known
                self._warn("the file was moved or deleted, so a new one was started. Stop the service first")
        if self._store is None:
            self._store = Store(self.path)
            self._last_id = self._store.last_id()
        return self._store

    def _write_results(self, store: Store) -> bool:
        """Write one batch, after the calibrations that it may name. Returns whether it was a full one."""
        with self._lock:
            calibrations = dict(self._calibrations)
            waiting = list(islice(self._results, _BATCH_ROWS))
        if calibrations:
            store.add_calibrations(calibrations)
            with self._lock:
                for identity in calibrations:
                    del self._calibrations[identity]
        if not waiting:
            return False
        batch = waiting[: _batch_length(len(header) for _, header, _ in waiting)]
        first = store.add_results([(when, header) for when, header, _ in batch])
        self._last_id = first + len(batch) - 1
        self._frames.extend((first + k, p) for k, (*_, p) in enumerate(batch) if p is not None)
        size = sum(len(header) + _ROW_OVERHEAD for _, header, _ in batch)
        with self._lock:
            for _ in batch:
                self._results.popleft()
            self._queued_result_bytes -= size
            self._written_results += len(batch)
        return len(batch) < len(waiting) or len(batch) == _BATCH_ROWS

    def _write_notes(self, store: Store) -> None:
        while self._notes and self._notes[0][0] <= self._written_results:
            store.amend(self._notes[0][1])
            with self._lock:
                self._notes.popleft()

    def _write_frames(self, store: Store) -> bool:
        """Write one batch. Returns whether more frames wait."""
        batch = list(islice(self._frames, _batch_length(pixels.nbytes for _, pixels in self._frames)))
        if batch:
            store.add_frames(batch, self._frame_bytes)
            size = sum(self._frames.popleft()[1].nbytes + _ROW_OVERHEAD for _ in batch)
            with self._lock:
                self._queued_frame_bytes -= size
                self._written_frames += len(batch)
        return bool(self._frames)

    def _note_drops(self, store: Store) -> None:
        unnoted, noted = self._unnoted_drops(), self._noted_drops
        if any(unnoted):
            store.add_gap(*unnoted)
            self._noted_drops = Shortfall(noted.results + unnoted.results, noted.frames + unnoted.frames)

    def _unnoted_drops(self) -> Shortfall:
        return Shortfall(
            self._inherited.results + self._dropped_results - self._noted_drops.results,
            self._inherited.frames + self._dropped_frames - self._noted_drops.frames,
        )

    def _note_shortfall(self) -> None:
        """Say beside the file what it would lack if the program ended now."""
        at_risk = len(self._results) if self._fault or self._closing.is_set() else 0
        results, frames = self._unnoted_drops()
        self._shortfall_file.write(Shortfall(results + at_risk, frames), self._last_id)


def _explain(cause: Exception) -> str:
    return (
        f"{str(cause).rstrip('.')}. Check the disk and its free space: "
        "results wait in memory for a while, and recording resumes by itself"
    )


def _batch_length(sizes: Iterable[int]) -> int:
    """How many of the first items make a batch: at least one, if there is any."""
    count = total = 0
    for size in islice(sizes, _BATCH_ROWS):
        total += size
        if count and total > _BATCH_BYTES:
            break
        count += 1
    return count

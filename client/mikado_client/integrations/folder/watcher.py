"""The loop that looks at a folder and sends its new frames.

It polls, because network shares do not report changes reliably. A file is sent once it has stopped
changing, nobody has it open for writing, and it reads as whole frames. Each frame is noted in the ledger
just before it is sent: a crash in between loses that frame, and never repeats one.
"""

import logging
import os
import sqlite3
import threading
import time
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from mikado.contract.wire.frames import EstimatedNumber
from mikado.errors import FrameError, MikadoError
from mikado.files.discovery.counters import in_stated_order
from mikado.files.discovery.survey import survey
from mikado.files.formats.registry import FORMATS, is_frame_file
from mikado.files.frames import LabelledFrame, chosen_frames
from mikado.files.names import natural_order, series_of
from mikado.files.stack import Choice, FrameAxis, Source
from mikado_client.integrations.folder.ledger import Ledger, Stamp, ledger_path
from mikado_client.integrations.folder.names import Names
from mikado_client.integrations.folder.writers import is_being_written

if TYPE_CHECKING:
    from mikado_client import FramePublisher

_log = logging.getLogger(__name__)

_POLL = 0.02  # seconds
_FRAMES_AT_ONCE = 16


def watch_folder(
    folder: str | os.PathLike[str],
    publisher: "FramePublisher",
    names: str = "*",
    *,
    key: str | None = None,
    images_per_shot: int | None = None,
    frame_axis: FrameAxis | None = None,
    frame_height: int | None = None,
    fast_kinetics: int | str | None = None,
    labels: bool = True,
    new_only: bool = False,
    again: bool = False,
    settle: float = 0.2,
    patience: float = 5.0,
    rate: float = 100.0,
    stop: threading.Event | None = None,
) -> None:
    """Send the frames that are saved under `folder`, each once, until `stop` is set or Ctrl-C.

    The arguments are the options of `mikado camera folder`: see docs/clients.md.
    """
    root = Path(folder).absolute()
    if not root.is_dir():
        raise MikadoError(f"{folder} is not a folder. Name the one that the camera's software saves to.")
    if not (settle >= 0 and patience >= 0 and rate > 0):
        raise MikadoError("settle and patience are seconds from 0, and rate is frames a second above 0.")
    if new_only and again:
        raise MikadoError("--new-only skips the files that --again would send. Give one of them.")
    choice = Choice(
        key, None, images_per_shot, frame_axis, frame_height=frame_height, fast_kinetics=fast_kinetics
    )
    pattern = Names(names)
    try:
        with closing(Ledger(root)) as ledger:
            if again:
                ledger.clear()
            if new_only:
                ledger.finish(_scan(root, pattern).items())
            watcher = _Watcher(root, pattern, choice, ledger, publisher, labels, settle, patience, rate)
            watcher.run(stop or threading.Event())
    except (sqlite3.Error, OSError) as cause:
        raise MikadoError(
            f"cannot keep the list of sent files in {ledger_path(root)}: {cause}. "
            "Free some space there, or set MIKADO_STATE to a writable folder."
        ) from cause


def _format(name: str) -> str:
    return FORMATS[os.path.splitext(name)[1].lower()]


def _stamp(path: str | Path) -> Stamp | None:
    try:
        status = os.stat(path)  # on Windows a folder's own listing lags behind an open file
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns


def _scan(root: Path, names: Names) -> dict[str, Stamp]:
    found = {}
    for folder, folders, files in os.walk(root):
        folders[:] = [name for name in folders if not name.startswith(".")]
        prefix = f"{Path(folder).relative_to(root).as_posix()}/".removeprefix("./")
        for file in files:
            # The service's own recording would feed its frames back to it.
            wanted = is_frame_file(file) and _format(file) != "recording"
            if wanted and names.match(prefix + file) and (stamp := _stamp(os.path.join(folder, file))):
                found[prefix + file] = stamp
    return found


@dataclass
class _Waiting:
    """A file that is new or has changed. Times are monotonic seconds."""

    stamp: Stamp
    noticed: float
    changed: float
    next_try: float
    reported: bool = False


class _Unfinished(Exception):
    """The file may be half written, and is tried again."""


@dataclass
class _Watcher:
    root: Path
    names: Names
    choice: Choice
    ledger: Ledger
    publisher: "FramePublisher"
    labels: bool
    settle: float
    patience: float
    rate: float

    def run(self, stop: threading.Event) -> None:
        self._stop, self._finished = stop, self.ledger.finished()
        self._waiting: dict[str, _Waiting] = {}
        self._shape: tuple[int, ...] | None = None
        self._series: set[str] = set()  # of the names of the files that were sent
        self._number, self._next_send, reachable = 0, 0.0, True
        while not stop.is_set():
            start = time.monotonic()
            if reachable != self.root.is_dir():
                reachable = not reachable
                _log.warning("%s is %s", self.root, "back" if reachable else "gone; waiting for it")
            self._notice(_scan(self.root, self.names))
            pause = max(_POLL, 2 * (time.monotonic() - start))  # a crowded folder must not take a whole core
            self._send_in_order()
            time.sleep(pause)

    def _notice(self, present: dict[str, Stamp]) -> None:
        fresh = {name: stamp for name, stamp in present.items() if self._finished.get(name) != stamp}
        self._waiting = {name: file for name, file in self._waiting.items() if name in fresh}
        new, now = fresh.keys() - self._waiting.keys(), time.monotonic()
        for name in in_stated_order(natural_order(new)) if new else ():
            self._waiting[name] = _Waiting(fresh[name], now, now, now + self.settle)
        for name, file in self._waiting.items():
            if file.stamp != fresh[name]:
                file.stamp, file.changed, file.next_try = fresh[name], now, now + self.settle

    def _send_in_order(self) -> None:
        """An unfinished file holds up the later ones, but only for `patience`."""
        for name, file in list(self._waiting.items()):
            if self._stop.is_set():
                return
            if time.monotonic() >= file.next_try and self._try(name, file):
                self.ledger.finish([(name, file.stamp)])
                self._finished[name] = self._waiting.pop(name).stamp
            elif time.monotonic() - file.noticed < self.patience + self.settle:
                return

    def _try(self, name: str, file: _Waiting) -> bool:
        """Whether the file is dealt with."""
        age = time.monotonic() - file.changed
        overdue = age >= self.patience + self.settle
        if is_being_written(self.root / name):
            if overdue and not file.reported:
                _log.warning("%s is still open for writing; it is sent once it is closed", name)
                file.reported = True
            return False
        try:
            self._send(name, file.stamp, overdue)
        except _Unfinished:
            return False
        except FrameError as error:
            found = survey(Source(name, str(self.root / name), named=False), self.choice)
            if found.passed_over and (found.own or series_of(name) not in self._series):
                _log.info("passed over: %s", error)
                return True
            due = file.changed + self.patience + self.settle
            file.next_try = time.monotonic() + age if overdue else min(due, time.monotonic() + age / 4)
            if overdue and not file.reported:
                _log.warning("not sent: %s", error)
                file.reported = True
                # The service then reports a loss. How many frames the file held is not known.
                self._number = EstimatedNumber(self._number + 1)
            return False
        return True

    def _send(self, name: str, stamp: Stamp, overdue: bool) -> None:
        count = 0
        with closing(self._read(name, stamp)) as frames:
            for frame, shot, image in frames:
                # A text file that is cut short reads as a smaller frame.
                if _format(name) == "ascii" and self._shape not in (None, frame.pixels.shape) and not overdue:
                    raise _Unfinished
                self._wait_for_turn()
                if self.ledger.claim(name, stamp, frame.frame, frame.pixels):
                    labels = self.names.labels(name, shot, image) if self.labels else (None, None)
                    self.publisher.send(frame.pixels, *labels, frame=self._number)
                    self._number, self._shape, count = self._number + 1, frame.pixels.shape, count + 1
                    self._next_send = time.monotonic() + 1 / self.rate
        if count:
            self._series.add(series_of(name))
            _log.info("sent %s (%d frame%s)", name, count, "" if count == 1 else "s")

    def _read(self, name: str, stamp: Stamp) -> Generator[tuple[LabelledFrame, int, int], None, None]:
        """Each frame with its shot and image within the file, provided that the file has not changed."""
        path = self.root / name
        source = chosen_frames(path, self.choice)
        if self.names.name_the_image and len(source) > 1:
            raise FrameError(
                f"{name} holds {len(source)} frames, but its name gives one {{image}}. Drop that."
            )
        frames = source.labelled()
        while some := list(islice(frames, _FRAMES_AT_ONCE)):
            if _stamp(path) != stamp:
                raise _Unfinished
            for frame in some:
                assert isinstance(frame.shot, int)  # only recordings have labels of their own
                yield frame, frame.shot, 0 if frame.image is None else frame.image

    def _wait_for_turn(self) -> None:
        """Files keep, so none is sent while the service is away."""
        time.sleep(max(0.0, self._next_send - time.monotonic()))
        if not self.publisher.connected:
            _log.info("waiting for the service")
        while not self.publisher.connected and not self._stop.is_set():
            time.sleep(_POLL)
        if self._stop.is_set():
            raise _Unfinished

"""The way to the service, and work done aside."""

import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

from mikado.calibration import Calibration
from mikado.contract.wire import Result
from mikado.errors import MikadoError
from mikado_client import Control
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.monitor.data.snapshot import Choice

Answer = TypeVar("Answer")

_KEPT_CALIBRATIONS = 20  # more than there are streams
_RETRY_SECONDS = 1.0


def in_background(work: Callable[[], Answer]) -> Future[Answer]:
    """Run `work` in a thread that, unlike an executor's, does not hold up the program's exit."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


@dataclass
class Link:
    results: str
    control: str | None = None  # filled in from the service's heartbeat unless given
    keys: Path | None = None

    def connect(self, timeout: float = 5.0) -> Control:
        """A control client of the caller's own."""
        assert self.control is not None
        return Control(self.control, timeout=timeout, keys=self.keys)


class _Fetched(NamedTuple):
    calibration: Calibration
    arrays: list[SiteArray]  # by kind of image


class Arrays:
    """The service's calibrations by identity, fetched without making the caller wait.

    An answer is None while the calibration is on its way. A failed fetch raises, and is tried again later.
    """

    def __init__(self, link: Link) -> None:
        self._link = link
        self._fetches: dict[str, tuple[Future[_Fetched], float]] = {}
        self._lock = threading.Lock()

    def of(self, result: Result) -> SiteArray | None:
        """The sites as this result's kind of image shows them. None too for a frame that failed."""
        fetched = self._get(result.calibration or "") if result.ok else None
        return fetched.arrays[fetched.calibration.kind_of_image(result.image)] if fetched else None

    def calibration(self, identity: str) -> Calibration | None:
        fetched = self._get(identity)
        return fetched.calibration if fetched else None

    def _get(self, identity: str) -> _Fetched | None:
        if self._link.control is None:
            return None
        with self._lock:
            fetch, started = self._fetches.pop(identity, (None, 0.0))
            failure = fetch.exception() if fetch and fetch.done() else None
            if fetch is None or (failure and time.monotonic() - started > _RETRY_SECONDS):
                fetch, started = in_background(lambda: self._fetch(identity)), time.monotonic()
            self._fetches[identity] = fetch, started
            if len(self._fetches) > _KEPT_CALIBRATIONS:
                del self._fetches[next(iter(self._fetches))]
        if failure:
            raise MikadoError(str(failure))
        return fetch.result() if fetch.done() and not fetch.exception() else None

    def _fetch(self, identity: str) -> _Fetched:
        with self._link.connect() as control:
            calibration = Calibration.from_bytes(control.fetch(identity))
        return _Fetched(calibration, [SiteArray(kind, calibration) for kind in calibration.kinds_of_image])


class Worker:
    """Calls `step` over and over in a thread. A fault is kept for the window to show, and work goes on."""

    def __init__(self) -> None:
        self.choice = Choice()
        self.fault = ""
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=type(self).__name__, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Ask the thread to end, without waiting for it."""
        self._stopping.set()

    def join(self, timeout: float) -> None:
        if self._thread.is_alive():
            self._thread.join(timeout)

    def step(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """Close the thread's sockets."""
        raise NotImplementedError

    def _run(self) -> None:
        while not self._stopping.is_set():
            try:
                self.step()
                self.fault = ""
            except Exception as error:
                fault = str(error) if isinstance(error, MikadoError) else f"{type(error).__name__}: {error}"
                if fault != self.fault and not isinstance(error, MikadoError):
                    traceback.print_exc()
                self.fault = fault
                self._stopping.wait(0.5)
        self.close()

"""Logging that can neither flood nor hold a frame up."""

import contextlib
import logging
import queue
import sys
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field

log = logging.getLogger(__name__)

_PERIOD = 60.0  # seconds
_DISTINCT = 3  # texts of one kind that are logged in a period


class _Handoff(logging.Handler):
    """Writes from a thread: a full pipe, or a click in a Windows console, blocks whoever writes."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: queue.Queue[str | None] = queue.Queue(1000)
        self.writer = threading.Thread(target=self._write, name="log", daemon=True)
        self.writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(queue.Full):
            self.lines.put_nowait(self.format(record))

    def _write(self) -> None:
        for line in iter(self.lines.get, None):
            with contextlib.suppress(OSError, ValueError):
                print(line, file=sys.stderr, flush=True)


@contextlib.contextmanager
def logging_to_stderr(quiet: bool) -> Iterator[None]:
    handler, root = _Handoff(), logging.getLogger()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    root.addHandler(handler)
    logging.getLogger("mikado_server").setLevel(logging.WARNING if quiet else logging.INFO)
    log.setLevel(logging.ERROR if quiet else logging.INFO)
    try:
        yield
    finally:
        root.removeHandler(handler)
        with contextlib.suppress(queue.Full):
            handler.lines.put_nowait(None)
        handler.writer.join(2)


@dataclass
class _Period:
    start: float
    logged: set[str] = field(default_factory=set)
    held: int = 0
    last: str = ""


class FaultLog:
    """Logs a fault when it first happens, and then a count once a minute for as long as it repeats."""

    def __init__(self) -> None:
        self._periods: dict[str, _Period] = {}
        self._lock = threading.Lock()

    def report(self, kind: str, text: str, *, trace: bool = False) -> None:
        """`kind` is one of a fixed few. `trace` adds the exception that is being handled."""
        with self._lock:
            period = self._periods.setdefault(kind, _Period(time.perf_counter()))
            if text in period.logged or len(period.logged) >= _DISTINCT:
                period.held, period.last = period.held + 1, text
                return
            period.logged.add(text)
        log.log(logging.ERROR if trace or kind == "alarm" else logging.WARNING, "%s", text, exc_info=trace)

    def summarize(self, now: float) -> None:
        """Log the counts of the periods that are over."""
        with self._lock:
            for kind, period in list(self._periods.items()):
                if now - period.start < _PERIOD:
                    continue
                if period.held:
                    log.warning("%d more like this in the last minute: %s", period.held, period.last)
                    self._periods[kind] = _Period(now, period.logged)
                else:
                    del self._periods[kind]

"""Threads that help with large frames. All detectors of a process share them."""

import os
import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue

from mikado.errors import MikadoError

_USUAL_MOST = 8  # memory, not arithmetic, is the limit by then
MAX_THREADS = 64


def available() -> int:
    """The threads that one frame may use, the caller's included."""
    given = os.environ.get("MIKADO_THREADS", "").strip()
    if not given:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return min(cores or 1, _USUAL_MOST)
    if not (given.isdecimal() and len(given) < 9 and 1 <= int(given) <= MAX_THREADS):
        raise MikadoError(f"MIKADO_THREADS = {given!r:.40}: give a whole number from 1 to {MAX_THREADS}.")
    return int(given)


class _Task:
    """Run once, by the first thread that gets to it."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._work: Callable[[], object] | None = work
        self._running = threading.Lock()
        self.error: Exception | None = None

    def run(self, wait: bool) -> None:
        if self._running.acquire(wait):
            try:
                work, self._work = self._work, None
                if work:
                    work()
            except Exception as error:
                self.error = error
            finally:
                self._running.release()


class _Pool:
    def __init__(self) -> None:
        self.tasks: SimpleQueue[_Task] = SimpleQueue()
        self._size, self._growing = 0, threading.Lock()

    def grow(self, size: int) -> int:
        """Returns how many threads there are: fewer than `size` if the system refuses more."""
        with self._growing:
            while self._size < size:
                try:
                    threading.Thread(target=self._serve, name="mikado-detect", daemon=True).start()
                except RuntimeError:
                    break
                self._size += 1
            return self._size

    def _serve(self) -> None:
        while True:
            self.tasks.get().run(wait=False)


_pools: dict[int, _Pool] = {}  # by process, since a forked child has none of its parent's threads


def share(works: Sequence[Callable[[], object]]) -> None:
    """Run them all, side by side if they release the GIL. The caller does what no thread has begun."""
    pool = _pools.get(os.getpid()) or _pools.setdefault(os.getpid(), _Pool())
    tasks = [_Task(work) for work in works]
    try:
        for task in tasks[1 : 1 + pool.grow(len(tasks) - 1)]:
            pool.tasks.put(task)
        for task in tasks:
            task.run(wait=False)
    finally:  # after Ctrl-C too, or a thread could still be writing when the next frame begins
        for task in tasks:
            task.run(wait=True)
    for task in tasks:
        if task.error:
            raise task.error

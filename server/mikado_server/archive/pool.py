"""Spawned processes with a pipe each, any of which can die at any moment without hanging the others.

ProcessPoolExecutor shares one pipe among its workers, and waits for ever if one dies in mid-message.
"""

import multiprocessing
import os
import signal
import threading
import traceback
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from queue import SimpleQueue
from typing import Any, TypeVar

from mikado.errors import MikadoError
from mikado.kernels import cores

T = TypeVar("T")


class Pool:
    def __init__(self, count: int) -> None:
        context = multiprocessing.get_context("spawn")
        self._processes, self._pipes = [], []
        self._idle: SimpleQueue[Any] = SimpleQueue()
        self._callers = ThreadPoolExecutor(count)
        threads = max(cores.available() // count, 1)
        for _ in range(count):
            ours, theirs = context.Pipe()
            process = context.Process(target=_serve, args=(theirs, threads), daemon=True)
            with theirs, _deaf_to_ctrl_c():
                process.start()
            self._processes.append(process)
            self._pipes.append(ours)
            self._idle.put(ours)

    def submit(self, function: Callable[..., T], *arguments: Any) -> Future[T]:
        return self._callers.submit(self._call, function, arguments)

    def close(self) -> None:
        """End the processes at once, whatever they are doing."""
        for process in self._processes:
            process.kill()
        self._callers.shutdown(cancel_futures=True)
        for process, pipe in zip(self._processes, self._pipes, strict=True):
            process.join()
            pipe.close()

    def _call(self, function: Callable[..., T], arguments: tuple[Any, ...]) -> T:
        pipe = self._idle.get()
        try:
            pipe.send((function, arguments))
            answer: T | Exception = pipe.recv()
        except (EOFError, OSError) as error:
            raise MikadoError(
                "a worker process died, perhaps for lack of memory. "
                "Run the same command again to go on, with fewer --workers if it happens again."
            ) from error
        finally:
            self._idle.put(pipe)
        if isinstance(answer, Exception):
            raise answer
        return answer


@contextmanager
def _deaf_to_ctrl_c() -> Iterator[None]:
    """A process started meanwhile inherits this, and prints no traceback if Ctrl-C finds it still loading."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def _serve(pipe: Any, threads: int) -> None:
    """Answer until the parent's end of the pipe closes, as it does even if the parent is killed."""
    os.environ.setdefault("MIKADO_THREADS", str(threads))  # the workers share the cores
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(EOFError, OSError):
        while True:
            function, arguments = pipe.recv()
            try:
                answer = function(*arguments)
            except Exception as error:
                error.add_note(traceback.format_exc())
                answer = error
            pipe.send(answer)

"""Workers on a Dask cluster. They need this release of mikado-atoms, and the files under the same paths."""

import logging
import sys
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager, suppress
from typing import TypeVar

from mikado.errors import MikadoError
from mikado_server.archive.tasks import release
from mikado_server.archive.workers import Workers

T = TypeVar("T")

_CONNECT_SECONDS = 10


class Cluster(Workers):
    """Dask runs the tasks of a worker that dies again, on another."""

    def __init__(self, address: str) -> None:
        super().__init__()
        try:
            import distributed
        except ImportError:
            raise MikadoError("--scheduler needs Dask. Run: pip install 'mikado-atoms[dask]'") from None
        # It would print a traceback for each failure that is explained below.
        for name in "distributed.client", "tornado.application":
            logging.getLogger(name).setLevel(logging.CRITICAL)
        try:
            self._client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise MikadoError(
                f"no Dask scheduler answers at {address}. Give the address that `dask scheduler` prints."
            ) from error
        self._address, self._killed = address, distributed.KilledWorker
        self._submit = self._explained()(self._client.get_executor(pure=False).submit)
        self._counted = -1.0
        self._threads = 0

    def expect(self, seconds: float, tasks: int) -> None:
        """The cluster's workers are there already."""

    def close(self, job: str) -> None:
        release(job)
        with suppress(Exception):  # the cluster may be gone, which has been reported
            if self._client.status == "running":
                self._client.run(release, job, on_error="ignore", callback_timeout=_CONNECT_SECONDS)
        self._client.close()

    def _capacity(self) -> int:
        """Workers come and go, so they are counted again every few seconds."""
        if time.monotonic() > self._counted + 2:
            with self._explained():
                threads = sum(self._client.nthreads().values())
            if not threads and (self._threads or self._counted < 0):
                print(f"mikado: waiting for workers to join {self._address}.", file=sys.stderr)
            self._threads, self._counted = threads, time.monotonic()
        return 2 * max(self._threads, 1)

    def _finished(self, running: set[Future[T]]) -> list[T]:
        self._capacity()  # also notices a scheduler that has died
        with self._explained():
            return super()._finished(running)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except MikadoError:
            raise
        except self._killed as error:
            raise MikadoError(
                "the same block of frames killed several Dask workers, perhaps for lack of memory. "
                "Give them more, and run the same command again to go on."
            ) from error
        except Exception as error:
            lost = isinstance(error, OSError | CancelledError) or self._client.status != "running"
            cause = "was lost" if lost else f"failed ({error!r:.200})"
            raise MikadoError(
                f"the Dask cluster at {self._address} {cause}. Check that it runs, with this mikado-atoms "
                "on the scheduler and every worker, and run the same command again to go on."
            ) from error

"""The subscriber for asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import selectors
from typing import TYPE_CHECKING

from mikado.contract.images import Image
from mikado.contract.wire import Label, Result
from mikado.contract.wire.polling import collect_early, spin
from mikado_client.inbox import Notice
from mikado_client.reader import Reader, Steps, T
from mikado_client.sockets import LONGEST_WAIT, is_readable

if TYPE_CHECKING:
    from typing import Self

_TURN = 5e-5  # seconds of polling in low-latency mode, before other tasks get theirs


class AsyncResultSubscriber(Reader):
    """`ResultSubscriber` for `async with`. Several tasks may wait at once, and cancelling loses nothing."""

    _watcher: asyncio.Future[None] | None = None

    async def wait_for_service(self, timeout: float | None = None) -> None:
        """Return once the service is heard. What it sent before this call does not count."""
        await self._run(self._wait_for_service(timeout))

    async def wait_for(
        self,
        shot: Label,
        image: Image | None = None,
        *,
        timeout: float | None = 10.0,
        camera: str | None = None,
    ) -> Result:
        """The result of one image, whether it came before this call or comes after.

        `image` is its number or its name, and by default the first.
        """
        return await self._run(self._wait_for(shot, image, timeout, camera))

    async def receive(self, timeout: float | None = None) -> Result:
        """The next result. After an error, the next call goes on from there."""
        return await self._run(self._receive(timeout))

    async def poll(self, timeout: float | None = 0.0) -> list[Result | Notice]:
        """All that has come, failed and flagged results too. It does not raise."""
        return await self._run(self._poll(timeout))

    async def forget(self) -> None:
        """Drop every result published so far."""
        await self._run(self._forget())

    async def __aenter__(self) -> Self:
        await self._run(self._greet())
        return self

    async def __aexit__(self, *_: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Result:
        return await self.receive()

    def _opened(self) -> None:
        self._feed.starting = False

    async def _run(self, steps: Steps[T]) -> T:
        try:
            while True:
                deadline = next(steps)
                if deadline and self._low_latency:
                    collect_early()
                    spin(self._is_readable, _TURN)
                if deadline is None or self._low_latency or self._is_readable():
                    await asyncio.sleep(0)
                    continue
                if self._watcher is None or self._watcher.done():
                    descriptors = [socket.fileno() for socket in self._feed.wakers]
                    self._watcher = asyncio.get_running_loop().run_in_executor(None, _watch, descriptors)
                await asyncio.wait([self._watcher], timeout=deadline.next_wait_ms / 1e3)
        except StopIteration as done:
            value: T = done.value
            return value

    def _is_readable(self) -> bool:
        return any(map(is_readable, self._feed.wakers))


def _watch(descriptors: list[int]) -> None:
    """Wait in a thread, since Windows's event loop cannot watch a socket. It never touches ZeroMQ."""
    with selectors.DefaultSelector() as selector, contextlib.suppress(OSError):  # a socket was closed
        for descriptor in descriptors:
            selector.register(descriptor, selectors.EVENT_READ)
        selector.select(LONGEST_WAIT)

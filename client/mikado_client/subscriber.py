"""The sequencer's end of the wire."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import zmq

from mikado.contract.images import Image
from mikado.contract.wire import Label, Result
from mikado.contract.wire.polling import collect_early, spin
from mikado_client.inbox import Notice
from mikado_client.reader import Reader, Steps, T
from mikado_client.sockets import POLLIN

if TYPE_CHECKING:
    from typing import Self


class ResultSubscriber(Reader):
    """The results published since it was made, for one thread. A failed or missing result raises.

    So does one flagged poor_fit, ambiguous_shift or doubtful_labels, unless `accept` lists the flag.
    `control` is needed only where the address that the service announces leads elsewhere. The service
    counts as dead after `silence` seconds. With `unique_labels`, shots can be asked for in any order.
    With `low_latency`, a call that waits keeps a core busy in place of sleeping.
    """

    def wait_for_service(self, timeout: float | None = None) -> None:
        """Return once the service is heard. What it sent before this call does not count."""
        self._run(self._wait_for_service(timeout))

    def wait_for(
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
        return self._run(self._wait_for(shot, image, timeout, camera))

    def receive(self, timeout: float | None = None) -> Result:
        """The next result. After an error, the next call goes on from there."""
        return self._run(self._receive(timeout))

    def poll(self, timeout: float | None = 0.0) -> list[Result | Notice]:
        """All that has come, failed and flagged results too. For displays and logs: it does not raise."""
        return self._run(self._poll(timeout))

    def forget(self) -> None:
        """Drop every result published so far. Call it before a scan that uses the last one's labels."""
        self._run(self._forget())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Result:
        return self.receive()

    def _opened(self) -> None:
        self._run(self._greet())

    def _run(self, steps: Steps[T]) -> T:
        try:
            while True:
                if deadline := next(steps):
                    watched = [(socket, POLLIN) for socket in self._feed.wakers]
                    if self._low_latency:
                        collect_early()
                        spin(partial(zmq.zmq_poll, watched, 0), deadline.next_wait_ms / 1e3)
                    else:
                        zmq.zmq_poll(watched, deadline.next_wait_ms)
        except StopIteration as done:
            value: T = done.value
            return value

"""Requests that take their place among the frames: the control thread hands them to the frame loop."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import suppress

import zmq

from mikado.errors import MikadoError
from mikado_server.service.control import requests
from mikado_server.service.security import Socket
from mikado_server.service.shots.image_counter import Resync
from mikado_server.service.shots.labeller import Labeller

_PATIENCE = 4.0  # seconds: a client gives up after five, and must not be obeyed after that


AnyOrder = requests.Order | requests.Drain


class Orders:
    """`bell` and `take` belong to the frame loop. Any other thread may `submit`."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[AnyOrder, Future[None]]] = deque()
        self._ringing = threading.Lock()
        self.bell: Socket = zmq.Context.instance().socket(zmq.PAIR)
        self._button: Socket = zmq.Context.instance().socket(zmq.PAIR)
        self.bell.bind(address := f"inproc://orders-{id(self)}")
        self._button.connect(address)

    def submit(self, order: AnyOrder) -> None:
        """Return once the order is in force, or raise its refusal."""
        outcome: Future[None] = Future()
        self._waiting.append((order, outcome))
        with self._ringing, suppress(zmq.Again):  # it has been rung often enough
            self._button.send(b"", zmq.NOBLOCK)
        with suppress(TimeoutError):
            return outcome.result(_PATIENCE)
        if outcome.cancel():
            raise MikadoError(f"the service was too busy to {order.request}. Try again.")
        return outcome.result()

    def take(self) -> Iterator[tuple[AnyOrder, Future[None]]]:
        while self.bell.poll(0):
            self.bell.recv()
        while self._waiting:
            order, outcome = self._waiting.popleft()
            if outcome.set_running_or_notify_cancel():
                yield order, outcome

    def close(self) -> None:
        self._button.close(0)
        self.bell.close(0)


def carry_out(order: AnyOrder, labeller: Labeller, now: float) -> None:
    """The frames that came before the order have been taken in, which is all that `Drain` asks."""
    match order:
        case requests.Resync():
            labeller.resync(order.camera, Resync(order.shot, now, time.time()))
        case requests.Announce():
            labeller.parameters.announce(order.shot, order.parameters, order.camera, order.anew)
        case requests.Annotate():
            book = labeller.parameters
            labeller.note(book.annotate(order.parameters, order.shot, order.camera, order.sequence))

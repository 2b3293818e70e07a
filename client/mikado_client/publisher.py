"""The camera's end of the wire."""

from __future__ import annotations

import atexit
import secrets
import threading
import time
from collections import deque
from collections.abc import Mapping
from typing import Any

import zmq
import zmq.utils.garbage  # now, so that its exit handler runs after ours: queued frames crash without it
from numpy.typing import ArrayLike

from mikado.contract.wire import FRAMES_ENDPOINT, Label, encode_frame
from mikado.contract.wire.endpoints import full_endpoint, is_local
from mikado.contract.wire.frames import EstimatedNumber
from mikado.contract.wire.keys import Folder
from mikado.errors import MikadoError
from mikado_client.errors import ServiceUnavailable
from mikado_client.sockets import MORE, Closing, Deadline, Socket, open_socket

_FIRST_DEPTH = 4096  # frames


class FramePublisher(Closing):
    """Sends frames to the service, from any thread, and never holds the driver up.

    Frames sent while no service listens, or past `queue_mb` of backlog, are dropped. The service reports
    them as lost, by their numbers. `binning` and `region` are checked against the calibration's, and
    against those of earlier frames. `counter` is the lowest and highest number of a camera that wraps.
    """

    def __init__(
        self,
        endpoint: str = FRAMES_ENDPOINT,
        *,
        camera: str | None = None,
        binning: tuple[int, int] | None = None,
        region: tuple[int, int] | None = None,
        keys: Folder | None = None,
        insecure: bool = False,
        queue_mb: float = 256,
        counter: tuple[int, int] | None = None,
    ) -> None:
        self.endpoint = full_endpoint(endpoint)
        if not (is_local(self.endpoint) or keys or insecure):
            raise MikadoError(
                f"{self.endpoint} is open to other computers. Give keys (see `mikado keys`), "
                "or say insecure to let anyone on the network read the frames."
            )
        self._labels = {
            "camera": camera,
            "binning": binning,
            "region": region,
            "counter": counter,
            "publisher": secrets.token_hex(6),
        }
        encode_frame([[0]], **self._labels)  # a bad label fails here, not in the driver's loop
        self._keys, self._queue_bytes = keys, queue_mb * 2**20
        self._first: int | None = None
        self._next = 0
        self._lock = threading.Lock()
        self._open(_FIRST_DEPTH)
        atexit.register(self.close)

    def _open(self, depth: int) -> None:
        self._depth, self._subscriptions = depth, 0
        self._in_flight: deque[zmq.MessageTracker] = deque()
        # A context of its own, since only ending a context waits for queued frames and frees the port.
        self._context: zmq.Context[Socket] = zmq.Context()
        try:
            self._socket = open_socket(zmq.XPUB, self._keys, self._context)
            self._socket.ipv6, self._socket.sndhwm = "[" in self.endpoint, depth
            self._socket.bind(self.endpoint)
        except (zmq.ZMQError, MikadoError) as error:
            self._context.destroy(0)
            if isinstance(error, MikadoError):
                raise
            raise MikadoError(
                f"cannot publish frames on {self.endpoint}: {zmq.strerror(error.errno or 0)}. "
                "Stop the other publisher, or choose a free port of this computer."
            ) from None

    @property
    def connected(self) -> bool:
        """Whether a service is subscribed."""
        with self._lock:
            self._check_open()
            while self._socket.poll(0):
                self._subscriptions += 1 if self._socket.recv().startswith(b"\x01") else -1
            return self._subscriptions > 0

    def wait_for_service(self, timeout: float | None = None) -> None:
        """Return once a service has subscribed, which it does when it is ready for frames."""
        deadline = Deadline(timeout)
        while not self.connected:
            if deadline.passed:
                raise ServiceUnavailable(
                    f"no service subscribed to {self.endpoint} within {timeout:g} s. "
                    f"Start `mikado serve --frames {self.endpoint}`, or run `mikado doctor`."
                )
            time.sleep(0.005)

    def send(
        self,
        pixels: ArrayLike,
        shot: Label | None = None,
        image: int | None = None,
        *,
        frame: int | None = None,
        parameters: Mapping[str, Any] | None = None,
    ) -> int:
        """Send a copy of a 2-D array, and return its number. `frame` passes on the camera's own number.

        `parameters` are named numbers and texts. They hold for this image and the later ones of its shot.
        """
        with self._lock:
            self._check_open()
            number = self._next if frame is None else frame
            estimated = isinstance(number, EstimatedNumber) or None
            number = int(number) if estimated else number
            first = number if self._first is None else self._first
            topic, header, data = encode_frame(
                pixels, frame=number, shot=shot, image=image, first=first, sent=time.time(),
                estimated=estimated, parameters=parameters, **self._labels,
            )  # fmt: skip
            body = self._within_bounds(data)
            self._socket.send(topic, MORE)
            self._socket.send(header, MORE)
            self._socket.send(body, copy=False)
            self._first, self._next = first, int(number) + 1
            return int(number)

    def _within_bounds(self, data: bytes) -> bytes | zmq.Frame:
        """Keep the backlog within its bytes, although ZeroMQ counts messages and came before the first frame.

        Large frames are watched. If they ever pile up, the socket is made again with a queue of the right
        length: libzmq can crash if that of a live socket is changed.
        """
        depth = max(2, int(self._queue_bytes / len(data)))
        if depth >= self._depth:
            return data
        while self._in_flight and self._in_flight[0].done:
            self._in_flight.popleft()
        if len(self._in_flight) > depth:
            self._context.destroy(0)
            self._open(depth)
            return data
        watched = zmq.Frame(data, track=True, copy=False)
        assert watched.tracker is not None
        self._in_flight.append(watched.tracker)
        return watched

    def close(self, timeout: float = 2.0) -> None:
        """Give queued frames up to `timeout` seconds to leave, and free the port."""
        atexit.unregister(self.close)
        with self._lock:
            self._context.destroy(int(1e3 * timeout))

    def _check_open(self) -> None:
        if self._socket.closed:
            raise MikadoError("this FramePublisher is closed. Make a new one.")

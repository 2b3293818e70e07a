"""Sockets set up alike for every client, and waits that Ctrl-C can end on Windows too."""

from __future__ import annotations

import math
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING

import zmq

from mikado.contract.wire.keys import CLIENT_SECRET, SERVICE_PUBLIC, Folder, read_key
from mikado.errors import MikadoError
from mikado_client.arguments import check_seconds

if TYPE_CHECKING:
    from typing import Self

Socket = zmq.Socket[bytes]

# Plain integers: pyzmq's enums cost microseconds each time that they are combined.
MORE, POLLIN = int(zmq.SNDMORE), int(zmq.POLLIN)
LONGEST_WAIT = 0.1  # seconds


def open_socket(kind: int, keys: Folder | None, context: zmq.Context[Socket] | None = None) -> Socket:
    """A socket that does not linger. With `keys` it speaks only to the service that they name."""
    curve = {}
    if keys is not None:
        if not isinstance(keys, (str, os.PathLike)):
            raise MikadoError(f"keys = {keys!r:.40}. Give the folder that `mikado keys add` has made.")
        curve = {
            zmq.CURVE_SERVERKEY: read_key(Path(keys, SERVICE_PUBLIC)),
            zmq.CURVE_PUBLICKEY: read_key(Path(keys, CLIENT_SECRET)),
            zmq.CURVE_SECRETKEY: read_key(Path(keys, CLIENT_SECRET), "secret"),
        }
    socket: Socket = (context or zmq.Context.instance()).socket(kind)
    socket.linger = 0
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2
    for option, key in curve.items():
        socket.set(option, key)
    return socket


def is_readable(socket: Socket) -> bool:
    """As `poll(0)`, in a fraction of its time."""
    return bool(zmq.zmq_poll([(socket, POLLIN)], 0))


def connect(socket: Socket, endpoint: str) -> None:
    try:
        socket.ipv6 = "[" in endpoint
        socket.connect(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise MikadoError(
            f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}. Name the service's computer."
        ) from None


class Deadline:
    """A time limit in seconds, or none."""

    def __init__(self, timeout: float | None) -> None:
        check_seconds("timeout", timeout)
        self.timeout = math.inf if timeout is None else timeout
        self._end = time.monotonic() + self.timeout

    @property
    def passed(self) -> bool:
        return not time.monotonic() < self._end

    @property
    def next_wait_ms(self) -> int:
        return math.ceil(1e3 * max(0.0, min(LONGEST_WAIT, self._end - time.monotonic())))


class Closing:
    """Closes at the end of a `with` block."""

    def close(self) -> None:
        raise NotImplementedError

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

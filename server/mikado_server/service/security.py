"""The service's listening sockets, and who may use them."""

import logging
from pathlib import Path

import zmq
from zmq.utils import z85

from mikado.contract.wire.keys import CLIENTS, SERVICE_SECRET, read_key
from mikado.errors import MikadoError
from mikado_server.service.status.logs import FaultLog

Socket = zmq.Socket[bytes]

log = logging.getLogger(__name__)


class Guard:
    """Admits the CURVE keys in a folder, which it reads at each handshake so that edits need no restart."""

    def __init__(self, folder: Path, faults: FaultLog) -> None:
        self._secret = read_key(folder / SERVICE_SECRET, "secret")
        self._clients, self._faults = folder / CLIENTS, faults
        if not self._allowed():
            log.warning("no client is allowed yet. Add one with `mikado keys add`.")
        # Bound before any protected socket: without this handler, libzmq would admit every key.
        self.socket: Socket = zmq.Context.instance().socket(zmq.REP)
        self.socket.bind("inproc://zeromq.zap.01")

    def protect(self, socket: Socket) -> None:
        socket.curve_server, socket.curve_secretkey = True, self._secret
        socket.zap_domain = b"mikado"

    def answer(self) -> None:
        """Decide the handshake that waits on `socket`, by ZeroMQ's authentication protocol (RFC 27)."""
        version, request, _, address, _, mechanism, *credentials = self.socket.recv_multipart()
        allowed = mechanism == b"CURVE" and z85.encode(credentials[0]) in self._allowed()
        if not allowed:
            peer = address.decode(errors="replace")
            self._faults.report("key", f"refused {peer}: its key is not in {self._clients}.")
        self.socket.send_multipart([version, request, b"200" if allowed else b"400", b"", b"", b""])

    def _allowed(self) -> set[bytes]:
        keys = set()
        for path in self._clients.glob("*.key"):
            try:
                keys.add(read_key(path))
            except MikadoError as error:
                self._faults.report("key file", str(error))
        return keys


def keep_alive(socket: Socket) -> None:
    """Have the operating system end connections to computers that have vanished."""
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 2


def listen(kind: int, flag: str, endpoint: str, guard: Guard | None, options: dict[int, int]) -> Socket:
    """A bound socket. `flag` is how the user gave its address."""
    socket: Socket = zmq.Context.instance().socket(kind)
    keep_alive(socket)
    for option, value in {zmq.LINGER: 0, zmq.IPV6: "[" in endpoint, **options}.items():
        socket.set(option, value)
    if guard:
        guard.protect(socket)
    try:
        socket.bind(endpoint)
    except zmq.ZMQError as error:
        socket.close()
        raise MikadoError(
            f"cannot listen on {endpoint}: {zmq.strerror(error.errno or 0)}. "
            f"Stop the service that is running there, or give {flag} a free port of this computer."
        ) from None
    return socket

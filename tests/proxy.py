"""A TCP link on loopback that can be cut."""

import contextlib
import socket
import threading

from mikado.contract.wire.endpoints import host_and_port
from processes import free_endpoint


class Proxy:
    """Connections to `endpoint` lead to `target`."""

    def __init__(self, target):
        self.endpoint, self._target = free_endpoint(), host_and_port(target)
        self._listener = socket.create_server(host_and_port(self.endpoint))
        self._listener.settimeout(0.05)
        self._sockets, self._silenced = set(), set()
        self._open = self._running = True
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def cut(self, silently=False):
        """Break the connections, and admit no more. Silent ones stay open and carry nothing, for good."""
        self._open = False
        for end in list(self._sockets):
            if silently:
                self._silenced.add(end)
            else:
                _shut(end)

    def heal(self):
        self._open = True

    def _accept(self):
        while self._running:
            with contextlib.suppress(TimeoutError):
                near = self._listener.accept()[0]
                threading.Thread(target=self._connect, args=[near], daemon=True).start()

    def _connect(self, near):
        with contextlib.suppress(OSError), near, socket.create_connection(self._target) as far:
            self._sockets |= {near, far}
            try:
                if self._open:
                    back = threading.Thread(target=self._carry, args=[far, near], daemon=True)
                    back.start()
                    self._carry(near, far)
                    back.join()
            finally:
                self._sockets -= {near, far}
                self._silenced -= {near, far}

    def _carry(self, source, sink):
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(1 << 18):
                if source not in self._silenced:
                    sink.sendall(data)
        if source not in self._silenced:
            _shut(sink)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._running = False
        self._thread.join()
        self.cut()
        self._listener.close()


def _shut(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)

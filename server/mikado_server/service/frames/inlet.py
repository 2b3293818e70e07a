"""The link to one camera, which mends itself.

libzmq reconnects after a clean break, but not after an oversized message or a failed handshake, and it
does not notice a link that has gone silent. Its own heartbeats can abort the process on a connection whose
queue is full, so they run on a second, idle connection: the sentinel.
"""

import time

import zmq
from zmq.utils.monitor import recv_monitor_message

from mikado.contract.wire.endpoints import is_local
from mikado.errors import MikadoError
from mikado_server.service.security import Guard, Socket, keep_alive

_NOBLOCK = int(zmq.NOBLOCK)
_PING_MS, _PONG_MS = 1000, 2000
_PROVEN_AFTER = 3.5  # seconds: a peer too old to answer pings is dropped sooner
_RETRY_WITHIN = 0.2  # seconds after a break, by which libzmq has said that it will reconnect
_SHAKEN = zmq.EVENT_HANDSHAKE_SUCCEEDED
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)


class _Watched:
    """A connecting SUB, with the events of its connection."""

    def __init__(self, endpoint: str, guard: Guard | None, options: dict[int, int | bytes]) -> None:
        self.socket: Socket = zmq.Context.instance().socket(zmq.SUB)
        keep_alive(self.socket)
        for option, value in {
            zmq.LINGER: 0,
            zmq.IPV6: "[" in endpoint,
            zmq.HANDSHAKE_IVL: 3000,
            **options,
        }.items():
            self.socket.set(option, value)
        if guard:
            guard.protect(self.socket)
        wanted = _SHAKEN | _REFUSED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        self._monitor: Socket = self.socket.get_monitor_socket(
            wanted, f"inproc://watch-{time.perf_counter_ns()}-{id(self)}"
        )
        self.up_since: float | None = None
        self.broke_at: float | None = None  # while libzmq has not said that it will reconnect
        self.was_up, self._mask = False, 0
        try:
            self.socket.connect(endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise MikadoError(
                f"cannot connect to {endpoint}: {zmq.strerror(error.errno or 0)}. Check it."
            ) from None

    def events(self, now: float) -> int:
        """Those since the last call, as a mask."""
        self.update(now)
        mask, self._mask = self._mask, 0
        return mask

    def update(self, now: float) -> None:
        while self._monitor.poll(0):
            event = int(recv_monitor_message(self._monitor)["event"])
            self._mask |= event
            if event == _SHAKEN:
                self.up_since = now
            elif event == zmq.EVENT_DISCONNECTED:
                self.was_up, self.up_since, self.broke_at = self.up_since is not None, None, now
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self.broke_at = None

    def abandoned(self, now: float) -> bool:
        return self.broke_at is not None and now - self.broke_at > _RETRY_WITHIN

    def close(self) -> None:
        self.socket.disable_monitor()
        self._monitor.close()
        self.socket.close()


class Inlet:
    """Belongs to the frame loop. Other threads may read `connected`, `problem` and `cropped_camera`."""

    def __init__(
        self, name: str, endpoint: str, guard: Guard | None, topic: str, limit: int, depth: int
    ) -> None:
        self.name, self.endpoint, self.local = name, endpoint, is_local(endpoint)
        self.problem: str | None = None
        self.emptied = time.perf_counter()
        """When the socket was last found empty: whatever it holds came later."""
        self.cropped_camera: str | None = None
        """The camera of the last frame, if its publisher offered to crop."""
        self._requests: frozenset[bytes] = frozenset()
        self._guard, self._topic, self._limit, self._depth = guard, topic, limit, depth
        self._heard = self._suspect = self._answers_pings = False
        self._linked: float | None = None
        self._link, self._sentinel = self._open_link(), self._open_sentinel()

    def _open_link(self) -> _Watched:
        options: dict[int, int | bytes] = {zmq.RCVHWM: self._depth, zmq.MAXMSGSIZE: self._limit}
        return _Watched(self.endpoint, self._guard, options | {zmq.SUBSCRIBE: self._topic.encode()})

    def _open_sentinel(self) -> _Watched:
        options: dict[int, int | bytes] = {zmq.HEARTBEAT_IVL: _PING_MS, zmq.HEARTBEAT_TIMEOUT: _PONG_MS}
        return _Watched(self.endpoint, self._guard, options | {zmq.MAXMSGSIZE: self._limit})

    @property
    def socket(self) -> Socket:
        return self._link.socket

    @property
    def connected(self) -> bool:
        return self._link.up_since is not None

    def linked(self, now: float) -> float:
        """When the link last came up. Frames that still wait after a break came over the link before it."""
        self._link.update(now)
        self._linked = self._link.up_since or self._linked or now
        return self._linked

    def receive(self) -> list[memoryview] | None:
        """The parts of the next message, if one is waiting."""
        receive = self._link.socket.recv
        try:
            part = receive(_NOBLOCK, copy=False)
        except zmq.Again:
            self.emptied = time.perf_counter()
            return None
        parts = [part.buffer]
        while part.more:
            part = receive(_NOBLOCK, copy=False)
            parts.append(part.buffer)
        self._heard = True
        return parts

    def request(self, topics: frozenset[bytes]) -> None:
        """Tell the publisher what to crop to. The new come first, so that it never cuts too much."""
        for topic in topics - self._requests:
            self.socket.subscribe(topic)
        for topic in self._requests - topics:
            self.socket.unsubscribe(topic)
        self._requests = topics

    def tend(self, now: float) -> str | None:
        """Mend the link, which may replace `socket`. Returns a reason if a message broke it."""
        sentinel, link, reason = self._sentinel, self._link, None
        self._suspect |= bool(sentinel.events(now) & zmq.EVENT_DISCONNECTED)
        self._answers_pings |= sentinel.up_since is not None and now - sentinel.up_since > _PROVEN_AFTER
        events = link.events(now)
        if events & zmq.EVENT_DISCONNECTED:
            self.cropped_camera = None  # the next publisher may not expect requests
        if self._heard or events & _SHAKEN or not self.connected:
            self._heard = self._suspect = False
        if self.connected or (events & zmq.EVENT_CONNECT_RETRIED and not events & zmq.EVENT_DISCONNECTED):
            self.problem = None
        elif events & _REFUSED:
            self.problem = (
                "the handshake failed: the publisher is not a PUB or XPUB socket, or "
                + ("has no allowed key (--plain-frames admits it)" if self._guard else "needs a key (--keys)")
                + "."
            )
        if sentinel.abandoned(now):
            sentinel.close()
            self._sentinel = self._open_sentinel()
        if (link.abandoned(now) or (self._suspect and self._answers_pings)) and not link.socket.poll(0):
            if link.abandoned(now) and link.was_up:
                reason = (
                    f"a message over the limit of {self._limit / 2**20:g} MiB broke the link, and was "
                    "dropped with any just behind it. Crop the frames, or raise max_frame_mb."
                )
            link.close()
            self._link, self._suspect = self._open_link(), False
            self.cropped_camera, self._requests = None, frozenset()
        return reason

    def close(self) -> None:
        self._link.close()
        self._sentinel.close()

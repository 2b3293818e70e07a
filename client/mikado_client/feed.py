"""The service's results and notes, in order and without gaps: what the subscription drops is fetched.

Nothing here blocks, so that the plain and the asyncio subscriber can each wait in their own way.
"""

from __future__ import annotations

import secrets
import time
from collections import deque
from typing import Any, NamedTuple

import zmq

from mikado.contract.wire import Result, pack, unpack
from mikado.contract.wire.endpoints import as_seen_from, full_endpoint
from mikado.contract.wire.keys import Folder
from mikado.contract.wire.notes import NOTE, SYNC, Note
from mikado.contract.wire.results import HEARTBEAT, RESULT, queue_depth
from mikado_client.inbox import Inbox, Notice
from mikado_client.sockets import Socket, connect, is_readable, open_socket

_RECONNECT_AFTER = 2.0  # seconds of silence: four heartbeats
_FETCH_TIMEOUT = 3.0
_SYNC_AGAIN = 0.5  # seconds after which a sync, or its answer, may have been dropped


class _Message(NamedTuple):
    run: str
    follows: int  # the sequence number of the result before it
    notes: int  # how many notes came before it
    content: Result | Note | None = None  # None for a message that only tells how far the service is
    size: int = 0
    sync: int = 0  # the one that it answers


def _place(fields: dict[str, Any]) -> _Message:
    return _Message(fields["run"], fields["sequence"], fields.get("notes", 0))


class Feed:
    """Moves results from the sockets to an inbox."""

    def __init__(self, endpoint: str, control: str | None, keys: Folder | None, inbox: Inbox) -> None:
        self.endpoint = full_endpoint(endpoint)
        self.heartbeat: dict[str, Any] | None = None
        self.heard: float | None = None
        self.starting = True
        """While the subscriber is being made, whatever it first hears is its starting point."""
        self._control = control and full_endpoint(control)
        self._keys, self._inbox = keys, inbox
        self._created = self._connected = time.perf_counter()
        self._run: str | None = None
        self._last = 0  # the last sequence number that was delivered or given up
        self._notes = 0  # and how many notes
        self.synced = 0
        """The last sync that was answered."""
        self._sync_topic, self._syncs, self._sync_sent = SYNC + secrets.token_bytes(8), 0, 0.0
        self._start_unknown = self._may_be_behind = False
        self._request: Socket | None = None
        self._asked = 0.0
        self._waiting: deque[_Message] = deque()
        self._depth = self._wanted_depth = queue_depth(0)
        self._socket = self._subscribe()

    def _subscribe(self) -> Socket:
        # No ZMTP heartbeats: libzmq can abort the process when one is due on a full, broken connection.
        socket = open_socket(zmq.SUB, self._keys)
        socket.rcvhwm = self._depth
        for topic in RESULT, NOTE, self._sync_topic, HEARTBEAT:  # the last one brings the greeting
            socket.subscribe(topic)
        connect(socket, self.endpoint)
        return socket

    @property
    def settled(self) -> bool:
        """Whether the inbox has all that is known to have been published."""
        return not (self._waiting or self._may_be_behind)

    @property
    def wakers(self) -> list[Socket]:
        """The sockets to wait on before the next `pump`."""
        return [self._request or self._socket]

    def start_anew(self) -> None:
        """Stay unsettled until the service has said how far it is. Of a run not yet heard, skip the past."""
        self._created, self._may_be_behind = time.perf_counter(), True

    def sync(self) -> int:
        """Ask how far the service is. Once `synced` reaches the number returned, no note is missing."""
        self._syncs, self._sync_sent = self._syncs + 1, time.perf_counter()
        topic = self._sync_topic + self._syncs.to_bytes(8, "big")
        self._socket.subscribe(topic)
        self._socket.unsubscribe(topic)
        return self._syncs

    def pump(self, one: bool = False) -> None:
        """Take in what has arrived, or only the next message."""
        socket, now, read = self._socket, time.perf_counter(), 0
        while len(self._waiting) < self._depth and not (one and read) and is_readable(socket):
            parts = [socket.recv(copy=False)]
            while parts[-1].more:
                parts.append(socket.recv(copy=False))
            self._read(parts[0].bytes, parts[-1].bytes)
            read += 1
        if read:
            self.heard = self._connected = now
            # A queue that filled up may hide newer results, which were dropped or are still on their way.
            self._may_be_behind |= read >= self._depth
        # A cut link, or a refused key, leaves a subscription silent for good.
        silent = now - self._connected > _RECONNECT_AFTER and self._request is None
        # Large results need a shorter queue, on a new socket: libzmq can crash if a live one's is changed.
        if silent or 2 * self._wanted_depth < self._depth:
            if self._run is None:
                self.heard = None  # whoever waits for the service waits for the new socket
            self._depth = self._wanted_depth
            self._socket, self._connected = self._subscribe(), now
            socket.close()
        self._deliver(now)
        if self.synced < self._syncs and now - self._sync_sent > _SYNC_AGAIN:
            self.sync()

    def _read(self, topic: bytes, body: bytes) -> None:
        if topic == RESULT:
            result = Result.from_bytes(body)
            notes = result.fields.get("notes", 0)
            self._waiting.append(_Message(result.run, result.sequence - 1, notes, result, len(body)))
        elif topic == NOTE:
            note = unpack(body, "the note")
            self._waiting.append(_place(note)._replace(content=note))
        elif topic.startswith(self._sync_topic) and (sync := topic[len(self._sync_topic) :]):
            self._waiting.append(_place(unpack(body, "the sync"))._replace(sync=int.from_bytes(sync, "big")))
        elif topic == HEARTBEAT:
            self.heartbeat = unpack(body, "the heartbeat")
            sites = max((each["sites"] for each in self.heartbeat["calibrations"]), default=0)
            self._wanted_depth = queue_depth(sites)
            self._waiting.append(_place(self.heartbeat))

    def _deliver(self, now: float) -> None:
        if self._request is not None and not self._take_reply(self._request, now):
            return
        while self._waiting:
            message = self._waiting[0]
            if message.run != self._run:
                self._begin_run(message)
            if message.follows > self._last or message.notes > self._notes:
                self._ask(now)
                return
            self._waiting.popleft()
            self._start_unknown = False
            self.synced = max(self.synced, message.sync)
            if isinstance(message.content, Result):
                if message.follows == self._last:
                    self._last += 1
                    self._inbox.add(message.content, message.size)
            elif message.content:
                self._take_note(message.content)
        if self._may_be_behind:
            if self._run is None:
                self._may_be_behind = False
            else:
                self._ask(now)

    def _begin_run(self, message: _Message) -> None:
        if self._run is not None:
            text = "the service restarted. Frames sent while it was down have no result."
            self._inbox.notify(Notice("service_restarted", text))
        self._last, self._start_unknown = (message.follows, False) if self.starting else (0, True)
        self._run, self._notes = message.run, message.notes if self.starting else 0

    def _ask(self, now: float) -> None:
        """Request the results after the last one, on a new socket so that no stale reply can answer."""
        if self._control is None and self.heartbeat is None:
            # The first heartbeat names the control socket. Make room for it: what goes can be fetched.
            while len(self._waiting) > 1:
                self._waiting.pop()
            return
        within = now - self._created if self._start_unknown else None
        socket = open_socket(zmq.REQ, self._keys)
        connect(socket, self._control or as_seen_from((self.heartbeat or {})["control"], self.endpoint))
        request = {"run": self._run, "after": self._last, "within": within, "notes": self._notes}
        socket.send(pack({"request": "results", **request}))
        self._request, self._asked = socket, now

    def _take_reply(self, socket: Socket, now: float) -> bool:
        """Use the reply, or give up on it. False while it may still come."""
        if not socket.poll(0) and now - self._asked < _FETCH_TIMEOUT:
            return False
        with socket:
            self._request = None
            packed, *bodies = socket.recv_multipart() if socket.poll(0) else [pack({})]
        reply, self._may_be_behind = unpack(packed, "the reply"), False
        if not reply.get("ok"):
            if self._waiting and self._waiting[0].run == self._run:
                self._give_up(self._waiting[0].follows, reply.get("error", "its control socket is silent."))
                self._give_up_notes(self._waiting[0].notes)
            return True
        notes = deque(unpack(note, "the note") for note in reply.get("missed_notes", ()))
        if self._start_unknown:
            self._last, self._start_unknown = reply["after"], False
            self._notes = notes[0]["notes"] if notes else self._notes
        self._give_up(reply["first"] - 1, "it no longer holds them. Read sooner, or raise history_mb.")
        for body in (*bodies, None):
            while notes and notes[0]["sequence"] <= self._last:
                self._take_note(notes.popleft())
            if body is not None:
                self._last += 1
                self._inbox.add(Result.from_bytes(body), len(body))
        if (end := _place(reply)).follows > self._last or end.notes > self._notes:
            self._waiting.appendleft(end)
        return True

    def _take_note(self, note: Note) -> None:
        if note["notes"] >= self._notes:
            self._give_up_notes(note["notes"])
            self._notes += 1
            self._inbox.apply(note)

    def _give_up_notes(self, until: int) -> None:
        if until > self._notes:
            self._inbox.miss_notes(until - self._notes)
            self._notes = until

    def _give_up(self, until: int, why: str) -> None:
        if (count := until - self._last) > 0:
            text = f"{count} result(s) were missed, and could not be fetched from the service: {why}"
            self._inbox.notify(Notice("missed", text, count))
            self._last = until

    def close(self) -> None:
        self._socket.close()
        if self._request is not None:
            self._request.close()

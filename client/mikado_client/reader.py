"""What the plain and the asyncio subscriber share: all but the waiting.

Each operation is a generator that yields its deadline whenever it has to wait for the sockets, or None
to let other tasks run.
"""

from __future__ import annotations

import time
from collections.abc import Iterable
from numbers import Integral
from typing import Any, Generator, Optional, TypeVar

from mikado.contract.images import Image, number_or_name
from mikado.contract.result import POOR_FIT, describe_changes
from mikado.contract.wire import DOUBTFUL_LABELS, RESULTS_ENDPOINT, Label, Result, ResultError
from mikado.contract.wire.keys import Folder
from mikado.contract.wire.results import UNTRUSTED
from mikado.errors import MikadoError
from mikado_client.arguments import check_positive
from mikado_client.errors import ResultsMissed, ResultTimeout, ServiceUnavailable
from mikado_client.feed import Feed
from mikado_client.inbox import Inbox, Notice
from mikado_client.sockets import Closing, Deadline

T = TypeVar("T")
Steps = Generator[Optional[Deadline], None, T]

_SYNC_TIMEOUT = 2.0  # seconds that even a call with no patience gives the service to answer a sync
_GREETING_TIMEOUT = 0.5  # seconds; a running service greets a new subscriber at once


class Reader(Closing):
    """The base of both subscribers."""

    def __init__(
        self,
        endpoint: str = RESULTS_ENDPOINT,
        control: str | None = None,
        *,
        accept: Iterable[str] = (),
        unique_labels: bool = False,
        silence: float = 5.0,
        keys: Folder | None = None,
        low_latency: bool = False,
    ) -> None:
        self._low_latency, self._closed = low_latency, False
        check_positive("silence", silence, "seconds")
        is_list = isinstance(accept, Iterable) and not isinstance(accept, str)
        accepted = set(map(str, accept if is_list else [accept]))
        if unknown := accepted - UNTRUSTED:
            raise MikadoError(f"accept has {sorted(unknown)}. Choose among {sorted(UNTRUSTED)}.")
        self._refused_flags, self._silence = UNTRUSTED - accepted, silence
        self._inbox = Inbox(unique_labels)
        self._feed = Feed(endpoint, control, keys, self._inbox)
        self._opened()

    def __repr__(self) -> str:
        state = "closed" if self._closed else "service heard" if self.alive else "no service heard lately"
        return f"<{type(self).__name__} of {self._feed.endpoint}: {state}>"

    def _opened(self) -> None:
        raise NotImplementedError

    @property
    def endpoint(self) -> str:
        return self._feed.endpoint

    @property
    def heartbeat(self) -> dict[str, Any] | None:
        """The last status that was read from the service."""
        return self._feed.heartbeat

    @property
    def alive(self) -> bool:
        """Whether a call has heard from the service in the last `silence` seconds."""
        return self._feed.heard is not None and time.perf_counter() - self._feed.heard < self._silence

    def close(self) -> None:
        self._closed = True
        self._feed.close()

    def _greet(self) -> Steps[None]:
        deadline, self._feed.starting = Deadline(_GREETING_TIMEOUT), True
        try:
            while self._feed.heard is None and not deadline.passed:
                yield deadline
                self._feed.pump()
        finally:
            self._feed.starting = False

    def _wait_for_service(self, timeout: float | None) -> Steps[None]:
        deadline = Deadline(timeout)
        self._feed.pump()
        if self.alive:
            yield from self._hear_anew(deadline)
        while not (self.alive and self.heartbeat):
            if deadline.passed:
                raise self._unavailable()
            yield deadline
            self._feed.pump()

    def _hear_anew(self, deadline: Deadline) -> Steps[None]:
        """What has been read may have lain in a queue since before the service died. So ask it."""
        feed, answer_due = self._feed, Deadline(_SYNC_TIMEOUT)
        # A service that has no notes answers no sync either. Its next heartbeat has to do.
        sync, heard = feed.sync() if "notes" in (feed.heartbeat or ()) else 0, feed.heard
        while feed.synced < sync or feed.heard == heard:
            if deadline.passed and answer_due.passed:
                raise self._unavailable()
            yield answer_due if deadline.passed else deadline
            feed.pump()

    def _wait_for(
        self, shot: Label, image: Image | None, timeout: float | None, camera: str | None
    ) -> Steps[Result]:
        _check_labels(shot, image, camera)
        deadline, quiet, taken = Deadline(timeout), Deadline(self._silence), self._inbox.taken
        sync, answer_due = 0, Deadline(_SYNC_TIMEOUT)
        image = number_or_name(image or 0)
        yield None  # tasks that start together must not outdate each other's shots
        while True:
            self._feed.pump()
            if camera is None and self.heartbeat and len(self.heartbeat["cameras"]) > 1:
                names = [each["name"] for each in self.heartbeat["cameras"]]
                raise MikadoError(f"the service has the cameras {names}. Say which with camera=.")
            if self._inbox.counted and not sync:
                sync = self._feed.sync()  # the note of a resync before this call may still be on its way
            synced = self._feed.synced >= sync
            if synced and self._feed.settled and (result := self._inbox.take(shot, image, camera, taken)):
                return self._trusted(result)
            if not synced and deadline.passed and not answer_due.passed:
                yield answer_due
                continue
            self._check_time(deadline, quiet, shot, image, camera)
            yield deadline

    def _receive(self, timeout: float | None) -> Steps[Result]:
        deadline, quiet = Deadline(timeout), Deadline(self._silence)
        while True:
            item = self._inbox.take_next()
            if item is None:
                self._feed.pump(one=True)
                item = self._inbox.take_next()
            if item is None and (deadline.passed or quiet.passed):
                self._feed.pump()  # a result may lie behind heartbeats
                item = self._inbox.take_next()
            if isinstance(item, Result):
                return self._trusted(item)
            if item is None:
                self._check_time(deadline, quiet)
                yield deadline
            elif item.kind not in ("publisher_restarted", "parameters"):
                raise ResultsMissed(item.message)

    def _poll(self, timeout: float | None) -> Steps[list[Result | Notice]]:
        deadline = Deadline(timeout)
        while True:
            self._feed.pump()
            items = list(iter(self._inbox.take_next, None))
            if items or deadline.passed:
                return items
            yield deadline

    def _forget(self) -> Steps[None]:
        self._feed.start_anew()
        self._feed.pump()
        while not self._feed.settled:
            yield Deadline(None)
            self._feed.pump()
        self._inbox.clear()

    def _trusted(self, result: Result) -> Result:
        if not result.ok:
            raise ResultError(f"{result.name} was {result.status}: {result.reason}", result)
        if result.flags and (flags := sorted(self._refused_flags.intersection(result.flags))):
            counted = flags == [DOUBTFUL_LABELS] and "counted" in result.fields
            cure = "Resync before the next shot" if counted else "Run `mikado doctor`"
            cause = f": {describe_changes(result.changes)}" if POOR_FIT in flags and result.changes else ""
            raise ResultError(
                f"{result.name} is flagged {' and '.join(flags)}, so its occupancies may be wrong{cause}. "
                f"{cure}, or pass accept={flags} to take such results.",
                result,
            )
        return result

    def _check_time(
        self,
        deadline: Deadline,
        quiet: Deadline,
        shot: Label | None = None,
        image: Image | None = None,
        camera: str | None = None,
    ) -> None:
        # A service that was never heard may yet start. One that fell silent gets `silence` to come back.
        if not self.alive and (deadline.passed or (quiet.passed and self._feed.heard is not None)):
            raise self._unavailable()
        if deadline.passed:
            wanted = "" if shot is None else f" for shot {shot!r}, image {image or 0}"
            trouble = None
            if shot is not None:
                trouble = self._inbox.near_miss(shot, image or 0, camera) or self._inbox.last_trouble
            hint = f"Note that {trouble}" if trouble else "Check the camera, or run `mikado doctor`."
            raise ResultTimeout(f"no result{wanted} came within {deadline.timeout:g} s. {hint}")

    def _unavailable(self) -> ServiceUnavailable:
        state = "no service was heard" if self._feed.heard is None else "the service has fallen silent"
        return ServiceUnavailable(
            f"{state} at {self._feed.endpoint}. Start `mikado serve`, or run `mikado doctor`."
        )


def _check_labels(shot: object, image: object, camera: object) -> None:
    """No result could have any other, so the wait would end in a timeout that hides the mistake."""
    if not _is_label(shot):
        raise MikadoError(f"shot = {shot!r:.40}. Give the label of its frames: a whole number or a text.")
    if not (image is None or _is_label(image)):
        raise MikadoError(f"image = {image!r:.40}. Give its number in the shot, from 0, or its name.")
    if not (camera is None or isinstance(camera, str)):
        raise MikadoError(f"camera = {camera!r:.40}. Give its name, as `mikado status` shows it.")


def _is_label(value: object) -> bool:
    return isinstance(value, (int, str, Integral)) or (isinstance(value, float) and value.is_integer())

"""A frame's labels, from its numbers, the count of images and the sequencer's requests. No I/O."""

from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from mikado.contract.wire import DOUBTFUL_LABELS, Frame
from mikado.contract.wire.notes import DOUBT, RESYNC, Note
from mikado_server.service.shots.attaching import ParameterBook
from mikado_server.service.shots.frame_numbers import FrameNumbers
from mikado_server.service.shots.image_counter import Arrival, ImageCounter, Resync

_MAX_STREAMS = 64

Key = TypeVar("Key")
Item = TypeVar("Item")


class Labeller:
    """Belongs to the frame loop. `numbered` says whether the sequencer numbered an earlier run's shots."""

    def __init__(
        self, images: int | None, pause: float | None, numbered: Callable[[str], bool] = lambda _: False
    ) -> None:
        self.parameters = ParameterBook()
        self.notes: deque[Note] = deque()
        """To be published, each after the result that its `sequence` names."""
        self.sequence = 0
        """Of the last frame's result: each message gets one, in order."""
        self._images, self._pause, self._numbered = images, pause, numbered
        self._numbers: dict[tuple[str, str], FrameNumbers] = {}
        self._counters: dict[str, ImageCounter] = {}
        self._resync_of_all: Resync | None = None

    def label(
        self, frame: Frame, fields: dict[str, Any], link: str, now: float, linked: float, local: bool
    ) -> None:
        """Complete a result's labels. The frame came at `now`, over a link that came up at `linked`."""
        camera = fields["camera"]
        self.sequence += 1
        step = _held(self._numbers, (link, camera), FrameNumbers).note(frame, fields)
        has_own_image = frame.image is not None or frame.image_name is not None
        if self._images and not (has_own_image and frame.shot is not None):
            if frame.pixels is None and frame.frame is None:
                self._counter(camera).doubt(now)
            else:
                self._counter(camera).label(frame, step, fields, Arrival(self.sequence, now, linked, local))
                # The strips of a fast-kinetics picture know their image, and only their shot is counted.
                if has_own_image and fields["image"] != frame.image:
                    fields["image"], fields["flags"] = frame.image, (DOUBTFUL_LABELS,)
        self.parameters.attach(frame, step, fields, self.sequence)

    def resync(self, camera: str | None, request: Resync) -> None:
        for counter in self._counters.values() if camera is None else [self._counter(camera)]:
            counter.resync(request)
        if camera is None:
            self._resync_of_all = request
        self.note({"kind": RESYNC, "camera": camera, "shot": request.shot})

    def expire(self, now: float) -> None:
        """Every frame that came before `now` has been labelled."""
        for counter in self._counters.values():
            counter.expire(now)

    def note(self, note: Note, after: int | None = None) -> None:
        """Queue a note for after a result, by default the last frame's."""
        self.notes.append(note | {"sequence": self.sequence if after is None else after})

    def _counter(self, camera: str) -> ImageCounter:
        return self._counters.get(camera) or _held(self._counters, camera, partial(self._new_counter, camera))

    def _new_counter(self, camera: str) -> ImageCounter:
        def withdraw(first: int, last: int, why: str) -> None:
            self.note({"kind": DOUBT, "camera": camera, "first": first, "last": last, "reason": why}, last)

        counter = ImageCounter(self._images or 1, self._pause, withdraw, self._numbered(camera))
        if self._resync_of_all:
            counter.resync(self._resync_of_all)
        return counter


def _held(items: dict[Key, Item], key: Key, make: Callable[[], Item]) -> Item:
    """The item of that key. A new one may push the oldest out."""
    if key not in items:
        if len(items) >= _MAX_STREAMS:
            del items[next(iter(items))]
        items[key] = make()
    return items[key]

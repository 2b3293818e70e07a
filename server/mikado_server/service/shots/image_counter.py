"""Shots and images for a driver that labels none. No I/O.

Labels are sure only while every frame since a sure start of a shot is accounted for. A stray or a missed
trigger shows later, as a shot of the wrong length: the results that it may have shifted are then withdrawn.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mikado.contract.wire import DOUBTFUL_LABELS, Frame, Label
from mikado_server.service.shots.frame_numbers import Step

_LARGEST = 2**63 - 1  # that a label can be
_NEVER = -math.inf

Withdraw = Callable[[int, int, str], None]  # the first and the last sequence number, and why


class Resync(NamedTuple):
    shot: Label | None
    time: float  # by `perf_counter`
    clock: float  # seconds since 1970


class Arrival(NamedTuple):
    """How a frame reached the service. Times are by `perf_counter`."""

    sequence: int  # of its result
    time: float
    linked: float  # when its link last came up
    local: bool  # whether its `sent` is on our clock


class ImageCounter:
    """Labels one camera's frames. With `numbered`, an earlier run's shots were numbered by the sequencer."""

    def __init__(self, images: int, pause: float | None, withdraw: Withdraw, numbered: bool = False) -> None:
        self._images, self._withdraw = images, withdraw
        self._pause = pause if pause and images > 1 else None
        self._request: Resync | None = None
        self._arrived = self._sent = self._garbage = _NEVER

        self._shot: Label | None = None
        self._count = 0  # images of the current shot, lost ones too
        self._first = self._last = 0  # the sequence numbers of its results
        self._withdrawn = self._labelled_by_camera = False
        self._sure_of_images = True

        self._next = 0  # the next shot's label, unless it is given one
        # The service's own numbers cannot be wrong. Those that go on from the sequencer's can.
        self._numbered, self._sure_of_number = numbered, False
        self._resynced_shot: Label | None = None
        self._resynced_at = 0  # the first sequence number since
        self._last_sure: Label | None = None  # the last whole shot with sure labels

    def resync(self, request: Resync) -> None:
        """The next frame starts a shot. A count that disagrees with this has slipped somewhere."""
        self._request = request
        given, before, reached = request.shot, self._resynced_shot, self._last_sure
        if type(given) is int and type(before) is int and type(reached) is int and before < given <= reached:
            self._withdraw_since_resync(f"the count had reached shot {reached} at a resync to {given}")
        if self._wrong_length and not (self._pause or self._labelled_by_camera) and self._sure_of_images:
            self._withdraw_since_resync(f"a resync came after {self._count} image(s) of shot {self._shot!r}")
        self._end_shot()

    def doubt(self, now: float) -> None:
        """Something came that may or may not have been a frame."""
        self._garbage = now

    def expire(self, now: float) -> None:
        """No frame has come up to `now`. After a pause, a short shot need not wait for the next to show."""
        if self._pause and now - self._arrived > self._pause and not self._labelled_by_camera:
            self._end_shot()

    def label(self, frame: Frame, step: Step | None, fields: dict[str, Any], arrival: Arrival) -> None:
        """Fill in `shot` and `image`, with `flags` and `bad_shot` where they apply."""
        sent, request = arrival.time if frame.sent is None else frame.sent, self._request
        unseen = self._unseen_until(step, arrival)
        paused = self._pause is not None and sent - self._sent > self._pause
        overtaken = request and arrival.local and frame.sent is not None and sent < request.clock
        if frame.shot is not None:
            self._count_within(frame.shot, step, fields, unseen, arrival)
        elif request and not overtaken:
            self._obey(request, fields, unseen, paused, arrival)
        elif paused or self._shot is None:
            self._start_after_pause(step, fields, unseen, arrival)
        else:
            self._count_on(step, fields, unseen, arrival)
        self._arrived, self._sent, self._last = arrival.time, sent, arrival.sequence
        self._labelled_by_camera = frame.shot is not None
        fields["shot"], fields["image"] = self._shot, self._count
        if frame.shot is None:
            fields["counted"] = True
        self._count = min(self._count + 1, _LARGEST)
        if self._count > self._images:
            self._end_shot()
        if not self._sure or (overtaken and frame.shot is None):
            fields["flags"] = (DOUBTFUL_LABELS,)
        elif self._count == self._images:
            self._last_sure = self._shot

    @property
    def _sure(self) -> bool:
        image = self._sure_of_images or self._images == 1
        return image and (self._sure_of_number or not self._numbered) and not self._withdrawn

    @property
    def _wrong_length(self) -> bool:
        return self._shot is not None and self._count != self._images

    def _unseen_until(self, step: Step | None, arrival: Arrival) -> float:
        """The latest time at which a frame may have gone by unseen."""
        if step and step.lost:
            return arrival.time
        if self._shot is None:
            # A camera is taken to start between two shots. With no numbers, no pause and no resync to go
            # by, so is the service.
            started = step.fresh if step else self._pause is None and self._request is None
            return max(_NEVER if started else arrival.linked, _NEVER if step else self._garbage)
        if step is None:
            return max(arrival.linked, self._garbage)
        if step.exact:
            return _NEVER
        if step.fresh and arrival.linked > self._arrived:
            return arrival.linked
        if step.fresh and self._request:  # a camera that the sequencer has armed again
            return self._request.time
        return arrival.time

    def _at_a_start(self, unseen: float, arrival: Arrival) -> bool:
        """Whether a frame that seems to start a shot cannot have had an unseen image before it."""
        return unseen <= self._arrived or (self._pause is not None and arrival.time - unseen > self._pause)

    def _obey(
        self, request: Resync, fields: dict[str, Any], unseen: float, paused: bool, at: Arrival
    ) -> None:
        # The last image of a shot may still have been in the camera when the request came.
        straggler = self._pause is not None and not paused and 0 < self._count < self._images
        self._start(request.shot, fields, at)
        self._request, self._numbered = None, request.shot is not None
        self._sure_of_images = self._sure_of_number = unseen <= request.time and not straggler
        self._resynced_shot, self._resynced_at, self._last_sure = request.shot, at.sequence, None

    def _start_after_pause(
        self, step: Step | None, fields: dict[str, Any], unseen: float, at: Arrival
    ) -> None:
        if self._wrong_length or unseen > self._arrived:
            self._sure_of_number = False
        if step and step.lost and self._shot is not None:
            self._next += max(0, (min(self._count, self._images) + step.lost) // self._images - 1)
        self._start(None, fields, at)
        self._sure_of_images = self._at_a_start(unseen, at)

    def _count_on(self, step: Step | None, fields: dict[str, Any], unseen: float, at: Arrival) -> None:
        if unseen > self._arrived and not (step and step.exact):
            self._sure_of_images = False
            self._sure_of_number &= self._pause is not None  # with no pause passed, no shot was missed
        if self._pause is None and fields.get("restarted"):
            self._start(None, fields, at)
        self._count = min(self._count + (step.lost if step else 0), _LARGEST)
        if self._pause is None and self._count >= self._images:
            shots, count = divmod(self._count, self._images)
            self._next, self._count = self._next + shots - 1, self._images
            self._start(None, fields, at)
            self._count = count

    def _count_within(
        self, shot: Label, step: Step | None, fields: dict[str, Any], unseen: float, at: Arrival
    ) -> None:
        self._numbered = False
        if shot != self._shot:
            self._start(shot, fields, at)
            self._sure_of_images = self._at_a_start(unseen, at) or bool(step and step.fresh)
        elif step and step.exact:
            self._count = min(self._count + step.lost, _LARGEST)
        elif unseen > self._arrived:
            self._sure_of_images = False

    def _start(self, shot: Label | None, fields: dict[str, Any], at: Arrival) -> None:
        if self._wrong_length:
            fields["bad_shot"] = self._shot
        self._end_shot()
        self._numbered &= not isinstance(self._shot, str)  # there is no counting on from a text
        self._shot = min(self._next, _LARGEST) if shot is None else shot
        self._count, self._first, self._withdrawn = 0, at.sequence, False
        self._resynced_at = self._resynced_at or at.sequence
        if isinstance(self._shot, int):
            self._next = self._shot + 1

    def _end_shot(self) -> None:
        if self._wrong_length and not self._withdrawn:
            self._withdrawn = True
            self._withdraw(self._first, self._last, f"shot {self._shot!r} had the wrong number of images")

    def _withdraw_since_resync(self, why: str) -> None:
        self._withdraw(self._resynced_at, self._last, why)
        self._withdrawn, self._sure_of_images, self._last_sure = True, False, None

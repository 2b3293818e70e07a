"""A camera's frame numbers, and the shots and images of a driver that labels none. No I/O."""

import math
from typing import Any

from mikado.contract.wire import DOUBTFUL_LABELS, Frame, Label

_MAX_PUBLISHERS = 8
_LARGEST = 2**63 - 1  # that a label can be


class FrameNumbers:
    """Notices lost frames and restarted publishers."""

    def __init__(self) -> None:
        self._last: dict[str | None, int] = {}  # by publisher

    def note(self, frame: Frame, fields: dict[str, Any]) -> None:
        """Add `lost` and `restarted` to the result's fields, where they apply."""
        if frame.frame is None:
            return
        last = self._last.get(frame.publisher)
        if last is not None and frame.frame > last:
            lost = frame.frame - last - 1
        elif self._last:
            fields["restarted"] = True
            lost = frame.frame - frame.first if last is None and frame.first is not None else 0
            if last is None and len(self._last) >= _MAX_PUBLISHERS:
                del self._last[next(iter(self._last))]
        else:
            lost = 0  # what came before this run's first frame is not known
        if lost > 0:
            fields["lost"] = lost
        self._last[frame.publisher] = frame.frame


class ImageCounter:
    """Labels frames by counting. A pause, a request or a new publisher starts a shot, so no slip lasts.

    A shot of the wrong length is known only once it is over: the next result names it as `bad_shot`.
    """

    def __init__(self, images: int, pause: float | None) -> None:
        self._images, self._pause = images, pause or None
        self._shot: Label | None = None
        self._count = 0  # images of the current shot, lost ones too
        self._number = 0  # the next shot's label, unless it is given one
        self._last_time: float | None = None
        self._last_doubt = -math.inf
        self._requests: list[Label | None] = []
        self._images_doubted = False  # until the next sure start of a shot
        self._numbers_given = self._numbers_doubted = False  # doubted until the next request

    def resync(self, shot: Label | None) -> None:
        """The next frame starts a shot. Any thread may call this."""
        self._requests[:] = [shot]

    def doubt(self, now: float) -> None:
        """Something came that may or may not have been a frame."""
        self._images_doubted, self._last_doubt = self._images > 1, now
        self._numbers_doubted = self._numbers_given

    def label(self, frame: Frame, fields: dict[str, Any], now: float, listened: float) -> None:
        """Fill in `shot` and `image`. The link has been up for `listened` seconds."""
        lost, moment = fields.get("lost", 0), now if frame.sent is None else frame.sent
        if frame.shot is not None:
            self._count_within(frame.shot, fields, lost)
        elif self._requests:
            shot = self._requests.pop()
            self._start(shot, fields)
            self._numbers_given, self._numbers_doubted = shot is not None, False
            self._images_doubted = bool(lost) and self._images > 1
            self._last_time, self._last_doubt = moment, -math.inf
        else:
            self._count_freely(fields, lost, moment)
        if self._last_time is None:
            self._images_doubted = self._may_be_inside_a_shot(frame, listened)
        self._last_time = moment
        if self._pause is not None and now - self._last_doubt < self._pause:  # it was part of this shot
            self._images_doubted = self._images > 1
        fields["shot"], fields["image"] = self._shot, self._count
        if self._images_doubted or self._numbers_doubted or self._count >= self._images:
            fields["flags"] = (DOUBTFUL_LABELS,)
        self._count += 1

    def _count_within(self, shot: Label, fields: dict[str, Any], lost: int) -> None:
        if shot != self._shot:
            missing = self._images - self._count if self._shot is not None else 0
            self._start(shot, fields)
            self._images_doubted = bool(lost) and (lost - missing) % self._images != 0
        elif lost:
            self._count = min(self._count + lost, _LARGEST)

    def _may_be_inside_a_shot(self, frame: Frame, listened: float) -> bool:
        """Whether the first frame that the service sees could be any image."""
        at_start = frame.frame is not None and frame.frame == (frame.first or 0)
        waited = self._pause is not None and listened > self._pause
        can_tell = self._pause is not None or frame.frame is not None
        return self._images > 1 and can_tell and not (at_start or waited)

    def _count_freely(self, fields: dict[str, Any], lost: int, moment: float) -> None:
        if self._last_time is None:
            self._start(None, fields)
        elif fields.get("restarted") or (self._pause is not None and moment - self._last_time > self._pause):
            whole = (lost if fields.get("restarted") else self._count + lost) % self._images == 0
            self._start(None, fields)
            self._images_doubted = bool(lost) and not whole
            self._numbers_doubted |= self._numbers_given and (bool(lost) or "bad_shot" in fields)
        else:
            self._count += lost
            if self._count >= self._images and (self._pause is None or self._images == 1):
                shots, count = divmod(self._count, self._images)
                self._number += shots - 1
                self._count = self._images
                self._start(None, fields)
                self._count = count

    def _start(self, shot: Label | None, fields: dict[str, Any]) -> None:
        if self._shot is not None and self._count != self._images:
            fields["bad_shot"] = self._shot
        self._shot, self._count = min(self._number, _LARGEST) if shot is None else shot, 0
        if isinstance(self._shot, int):
            self._number = self._shot + 1

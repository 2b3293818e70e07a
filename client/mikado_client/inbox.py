"""Results that have arrived and not been handed out, and the rules for finding a shot among them.

Labels may repeat, so an older shot must not pass for the one that is wanted. A result is handed out
once. A new shot hides an older one of the same label. Taking a shot gives up those before it. A resync
gives up the counted shots whose labels are about to be used again.
"""

from __future__ import annotations

import re
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from mikado.contract.images import Image
from mikado.contract.wire import DOUBTFUL_LABELS, Label, Result
from mikado.contract.wire.notes import DOUBT, PARAMETERS, RESYNC, Note, amend
from mikado.contract.wire.parameters import Parameters
from mikado.errors import MikadoError

MAX_BYTES = 64 * 2**20
_OVERHEAD = 3000  # bytes of Python objects around a result
_MAX_SHOTS = MAX_BYTES // _OVERHEAD
_MAX_CAMERAS = 64


@dataclass(frozen=True)
class Notice:
    """Something that happened between two results."""

    kind: Literal["lost", "missed", "service_restarted", "publisher_restarted", "bad_shot", "parameters"]
    message: str
    count: int = 0
    """Frames lost, or results missed."""
    publisher: str | None = None
    frames: range | None = None
    """The numbers of the lost frames."""
    run: str | None = None
    camera: str | None = None
    sequences: Sequence[int] = ()
    """That camera's earlier results that are now doubtful, or that now have `parameters`."""
    parameters: Parameters | None = None

    def __repr__(self) -> str:
        return f"<Notice {self.kind}: {self.message:.200}>"


@dataclass
class _Shot:
    label: Label
    start: int  # the serial number of its first result
    counted: bool  # by the service
    last_image: int = -1
    serials: dict[Image, int] = field(default_factory=dict)  # by each image's number, and by its name

    def goes_on_with(self, image: Image) -> bool:
        return image not in self.serials if isinstance(image, str) else image > self.last_image


@dataclass
class _Camera:
    publisher: str | None = None
    frame: int | None = None
    current: _Shot | None = None
    resynced: tuple[int, int] | None = None  # the serial number at the last resync, and its shot


class Inbox:
    """Bounded in bytes. It does no I/O."""

    def __init__(self, unique_labels: bool = False) -> None:
        self._unique_labels = unique_labels
        self._items: OrderedDict[int, tuple[Result | Notice, int]] = OrderedDict()
        self._shots: OrderedDict[tuple[str, Label], _Shot] = OrderedDict()
        self._cameras: dict[str, _Camera] = {}
        self.taken: dict[str, _Shot] = {}
        """The latest shot that was taken, by camera. It is replaced whole, so a waiter can keep its own."""
        self._serial = self._bytes = self._overflow = 0
        self.last_trouble: str | None = None
        """What may explain a result that does not come."""
        self.counted = False
        """Whether the service counts shots, so that a resync can outdate a result."""
        self._first: tuple[str, int] | None = None  # the run, and its first sequence number here

    def notify(self, notice: Notice) -> None:
        self.last_trouble = notice.message
        self._store(notice, 0)

    def add(self, result: Result, size: int) -> None:
        camera = self._cameras.get(result.camera)
        if camera is None:
            if len(self._cameras) >= _MAX_CAMERAS:
                del self._cameras[next(iter(self._cameras))]
            camera = self._cameras[result.camera] = _Camera()
        if self._first is None or self._first[0] != result.run:
            self._first = result.run, result.sequence
        counted = "counted" in result.fields
        self.counted |= counted
        self._note_breaks(camera, result)
        self._store(result, size)
        if result.shot is None:
            self.last_trouble = result.reason or "frames carry no shot label: give `shot` when sending them."
            return
        shot, name = camera.current, result.image_name
        # A frame that was refused for its unknown name has no number.
        image = name if name and result.image is None else result.image or 0
        if shot is None or shot.label != result.shot or not shot.goes_on_with(image):
            key = result.camera, result.shot
            older = self._shots.pop(key, None) if self._unique_labels else None
            shot = camera.current = self._shots[key] = older or _Shot(result.shot, self._serial, counted)
            self._shots.move_to_end(key)
            if len(self._shots) > _MAX_SHOTS:
                self._shots.popitem(last=False)
        shot.serials[image] = shot.serials[name or image] = self._serial
        if isinstance(image, int):
            shot.last_image = image
        while len(shot.serials) > _MAX_SHOTS:
            del shot.serials[next(iter(shot.serials))]

    def _note_breaks(self, camera: _Camera, result: Result) -> None:
        fields, lost = result.fields, result.lost
        publisher = fields.get("publisher")
        same = publisher == camera.publisher
        if fields.get("restarted") or (publisher and camera.publisher and not same):
            last = f"after frame {camera.frame}" if camera.frame is not None else "meanwhile"
            self.notify(Notice("publisher_restarted", f"the publisher of {result.camera} restarted {last}."))
        elif publisher and same and camera.frame is not None and result.frame is not None:
            lost = max(lost, result.frame - camera.frame - 1)  # also those that an earlier run never saw
        if result.frame is not None:
            camera.publisher, camera.frame = publisher, result.frame
            if lost:
                frames = range(result.frame - lost, result.frame)
                message = f"{lost} frame(s) of {result.camera} were lost: {frames[0]} to {frames[-1]}."
                self.notify(Notice("lost", message, lost, publisher, frames))
        # A service that publishes notes has said so in one already.
        if (label := fields.get("bad_shot")) is not None and "notes" not in fields:
            shot = self._shots.get((result.camera, label))
            for serial in shot.serials.values() if shot else ():
                held = self._items.get(serial, (None,))[0]
                if isinstance(held, Result) and DOUBTFUL_LABELS not in held.flags:
                    held.flags += (DOUBTFUL_LABELS,)
            message = f"shot {label!r} had the wrong number of images, so they may be mislabelled."
            self.notify(Notice("bad_shot", message, 1))

    def apply(self, note: Note) -> None:
        """Take in what the service has learnt since about results that are out."""
        if note["kind"] == RESYNC:
            self._resync(note["camera"], note["shot"])
        elif note["kind"] in (DOUBT, PARAMETERS) and self._first:
            run, sequence = self._first
            if note["run"] == run and note["last"] >= sequence:
                self._amend(note)

    def miss_notes(self, count: int) -> None:
        """Any of the missed notes may have outdated a shot that is here."""
        self._shots.clear()
        for camera in self._cameras.values():
            camera.current = None
        text = f"{count} note(s) on earlier results were missed. Read sooner, and check the control address."
        self.notify(Notice("missed", text))

    def _resync(self, name: str | None, label: Label | None) -> None:
        for each, camera in self._cameras.items():
            if name in (None, each) and (camera.current is None or camera.current.counted):
                camera.current = None
                camera.resynced = (self._serial, label) if isinstance(label, int) else None
                if label is not None:
                    self._shots.pop((each, label), None)

    def _amend(self, note: Note) -> None:
        for held, _ in reversed(self._items.values()):
            if isinstance(held, Result):
                if held.run != note["run"] or held.sequence < note["first"]:
                    break
                if amend(held.fields, note):
                    held.flags = tuple(held.fields["flags"])
        where = {"run": note["run"], "camera": note["camera"]}
        if note["kind"] == DOUBT:
            sequences = range(note["first"], note["last"] + 1)
            text = f"{note['reason']}, so results {sequences[0]} to {sequences[-1]} may be mislabelled."
            self.notify(Notice("bad_shot", text, 1, sequences=sequences, **where))
        else:
            text, given = (
                f"shot {note['shot']!r} has the parameters {note['parameters']}.",
                note["parameters"],
            )
            notice = Notice("parameters", text, sequences=tuple(note["sequences"]), parameters=given, **where)
            self._store(notice, 2 * len(text))

    def _store(self, item: Result | Notice, size: int) -> None:
        self._serial += 1
        self._items[self._serial] = item, size + _OVERHEAD
        self._bytes += size + _OVERHEAD
        while self._bytes > MAX_BYTES:
            self._bytes -= self._items.popitem(last=False)[1][1]
            self._overflow += 1

    def take_next(self) -> Result | Notice | None:
        """The oldest item."""
        if self._overflow:
            count, self._overflow = self._overflow, 0
            return Notice("missed", f"{count} result(s) were dropped, unread. Read them sooner.", count)
        if not self._items:
            return None
        item, size = self._items.popitem(last=False)[1]
        self._bytes -= size
        return item

    def take(
        self, label: Label, image: Image, camera: str | None, taken: dict[str, _Shot] | None = None
    ) -> Result | None:
        """That image of the newest shot of that label, if it is here and not older than those `taken`."""
        if camera is None:
            if len(self._cameras) > 1:
                raise MikadoError(f"results come from {sorted(self._cameras)}. Say which with camera=.")
            camera = next(iter(self._cameras), "")
        shot, floor = self._shots.get((camera, label)), (self.taken if taken is None else taken).get(camera)
        if shot is None or shot.serials.get(image) not in self._items:
            return None
        if self._outdated(camera, shot):
            return None
        if floor and shot.start < floor.start and not self._unique_labels:
            self.last_trouble = (
                f"one of that label came before shot {floor.label!r}, which was already taken, so it "
                "may be an older shot's. If labels never repeat, pass unique_labels=True."
            )
            return None
        result, size = self._items.pop(shot.serials[image])
        assert isinstance(result, Result)
        self._bytes -= size
        if shot.start >= self.taken.get(camera, shot).start:
            self.taken = {**self.taken, camera: shot}
        self.last_trouble = None
        return result

    def _outdated(self, camera: str, shot: _Shot) -> bool:
        resynced = self._cameras[camera].resynced if camera in self._cameras else None
        if resynced is None or not shot.counted or not isinstance(shot.label, int):
            return False
        return shot.start <= resynced[0] and shot.label >= resynced[1]

    def near_miss(self, label: Label, image: Image, camera: str | None) -> str | None:
        """In words, what did come that nearly matches a result that did not."""
        if camera is not None and self._cameras and camera not in self._cameras:
            theirs = [name for name in self._cameras if (name, label) in self._shots]
            came = f"shot {label!r} came from camera {theirs[0]!r}, and " if theirs else ""
            return f"{came}none came from a camera {camera!r}, only from {sorted(self._cameras)}."
        camera = next(iter(self._cameras), "") if camera is None else camera
        if shot := self._shots.get((camera, label)):
            if self._outdated(camera, shot):
                return "one of that label came before the last resync, so it is an older shot's."
            if image not in shot.serials:
                return _other_images(shot, image)
            if shot.serials[image] not in self._items:
                return "that result came, but was taken or dropped before this call. Each is handed out once."
            return None
        for name, other in reversed(self._shots):
            if _plain(other) == _plain(label):
                return (
                    f"shot {other!r} came from camera {name!r}. "
                    "Labels must match exactly, and a number is not its text."
                )
        return None

    def clear(self) -> None:
        self._items.clear()
        self._shots.clear()
        self._cameras.clear()
        self._bytes, self._overflow, self.last_trouble = 0, 0, None
        self._first = None


def _other_images(shot: _Shot, wanted: Image) -> str:
    if not isinstance(wanted, str):
        numbers = sorted(image for image in shot.serials if not isinstance(image, str))
        return f"that shot came with the images {numbers[:10]}. Images count from 0."
    if names := [image for image in shot.serials if isinstance(image, str)]:
        return f"that shot came with the images {names[:10]}."
    return "that shot's images have no names. Give --names to `mikado calibrate` or `mikado serve`."


def _plain(label: Label) -> str:
    """A label without the differences that people overlook."""
    return re.sub(r"^0+|\.0$", "", str(label).strip().casefold())

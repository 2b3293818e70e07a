"""What the service asks of publishers that can crop, and how it reads their frames."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from mikado import Detector, FrameError
from mikado.arrays import Array
from mikado.contract.wire import Frame
from mikado.contract.wire.crops import CROP, MAX_BOXES, Box, Crop
from mikado.detection.detector import boxes_read
from mikado_server.service.calibrations.setup import Entry, Setup
from mikado_server.service.config import MAX_CALIBRATIONS, MAX_CAMERAS
from mikado_server.service.frames.recent import MAX_RECENT_FRAMES

WHOLE_FRAMES = frozenset({CROP})
_MARGIN = 8  # pixels, so that frames in memory still serve a calibration that has followed a drift
_WORTHWHILE = 0.5  # of the frame: a larger crop saves less than its two copies cost
_ON_ITS_WAY = 0.4  # seconds for a request to reach the publisher, and frames cut before it to get here
_LONGEST_WAIT = 3.0  # seconds that a change waits for those to be answered


class Cropping:
    """`requests` and `pixels` belong to the frame loop, and the rest to whoever makes a change."""

    def __init__(self, always_whole: bool) -> None:
        self._always_whole, self._whole_until = always_whole, 0
        self._coming: Setup | None = None
        self._asked: dict[str, tuple[Setup, Setup | None, frozenset[bytes]]] = {}  # by camera
        self._canvases: dict[str, tuple[Detector, Crop, Array]] = {}  # by calibration

    def requests(self, camera: str, setup: Setup, sequence: int) -> frozenset[bytes]:
        """The subscriptions for a link whose publisher has offered to crop that camera's frames."""
        if self._always_whole or sequence < self._whole_until:
            return WHOLE_FRAMES
        coming, asked = self._coming, self._asked.get(camera)
        if asked is None or asked[0] is not setup or asked[1] is not coming:
            if len(self._asked) >= MAX_CAMERAS:
                self._asked.clear()
            wanted = _requests(camera, [setup, coming] if coming else [setup])
            asked = self._asked[camera] = setup, coming, wanted
        return asked[2]

    def pixels(self, entry: Entry, detector: Detector, frame: Frame) -> Array:
        """A cropped frame in its own coordinates, until the next one. Raises `FrameError`."""
        crop, values = frame.crop, frame.pixels
        assert crop and values is not None
        held = self._canvases.get(entry.name)
        if held is None or held[0] is not detector or held[1] != crop or held[2].dtype != values.dtype:
            if not crop.covers(boxes_read(detector)):
                raise FrameError(
                    f"the frame was cropped to another part than calibration {entry.name!r} needs, as just "
                    "after a change. The publisher has been told: take the shot again."
                )
            if len(self._canvases) >= MAX_CALIBRATIONS:
                self._canvases.clear()
            held = self._canvases[entry.name] = detector, crop, np.zeros(crop.shape, values.dtype)
        return crop.paste(values, held[2])

    def ask_for_whole_frames(self, sequence: int) -> str:
        """Until the next change, or until they fill the recent frames. Returns what the user should know."""
        self._whole_until = sequence + MAX_RECENT_FRAMES
        return "The recent frames are cropped to the calibration in use. Whole ones are asked for now"

    @contextmanager
    def making_room(
        self, coming: Setup, cropped: bool, received: Callable[[], int], answered: Callable[[], int]
    ) -> Iterator[None]:
        """Enter once frames that were `cropped` for the present setup alone are answered. Swap within."""
        self._coming = coming
        try:
            if cropped:
                time.sleep(_ON_ITS_WAY)
                last, end = received(), time.perf_counter() + _LONGEST_WAIT
                while answered() < last and time.perf_counter() < end:
                    time.sleep(0.01)
            yield
            self._whole_until = 0
        finally:
            self._coming = None


def _requests(camera: str, setups: Iterable[Setup]) -> frozenset[bytes]:
    by_shape: dict[tuple[int, int], list[Box]] = {}
    for setup in setups:
        if not (names := setup.calibrations_for(camera)):
            return WHOLE_FRAMES  # to learn a calibration from
        for name in names:
            entry = setup.entries[name]
            for box in entry.refit_box, *boxes_read(setup.detectors[name]):
                by_shape.setdefault(entry.shape, []).append(Box.of(box.slices, entry.shape, _MARGIN))
    return frozenset(_crop(shape, boxes).request for shape, boxes in by_shape.items())


def _crop(shape: tuple[int, int], boxes: list[Box]) -> Crop:
    crop = Crop.holding(shape, boxes)
    if len(crop.boxes) <= MAX_BOXES and crop.size <= _WORTHWHILE * math.prod(shape):
        return crop
    return Crop(shape, (Box(0, shape[0], 0, shape[1]),))

"""Frames from camera libraries, each with the library's own number, so that an overrun shows as lost frames.

Both generators start the acquisition unless it is running, and on closing stop only one that they started.
They end when the acquisition does, or when `stop` is set. They wait in short steps, for Ctrl-C's sake.
"""

from __future__ import annotations

import threading
import time
from contextlib import suppress
from datetime import datetime
from typing import Any, Generator, Tuple

from mikado.arrays import Array
from mikado.contract.wire.frames import EstimatedNumber
from mikado.errors import FrameError

NumberedFrames = Generator[Tuple[int, Array], None, None]

_POLL = 0.0005  # seconds; Micro-Manager has no call that waits for a frame
_WAIT = 0.1
_SHORTEST_PERIOD = 1e-4


def micromanager_frames(core: Any, *, stop: threading.Event | None = None) -> NumberedFrames:
    """(number, pixels) from the current camera of a `pymmcore_plus.CMMCorePlus`."""
    if not core.getCameraDevice():
        raise FrameError("Micro-Manager has no camera. Load a configuration that sets Core-Camera.")
    if core.getNumberOfComponents() != 1 or core.getNumberOfCameraChannels() != 1:
        raise FrameError(
            f"the camera {core.getCameraDevice()!r} gives colours or several channels. "
            "Choose a single camera and a monochrome PixelType."
        )
    ours, numbers = not core.isSequenceRunning(), _MicroManagerNumbers(core)
    if ours:
        core.startContinuousSequenceAcquisition(0)
    try:
        while not (stop and stop.is_set()):
            running = core.isSequenceRunning()  # asked first, so that the last frames are not left behind
            if taken := _pop(core):
                yield numbers.of(taken[1]), taken[0]
            elif running:
                time.sleep(_POLL)
            elif core.isBufferOverflowed():
                raise FrameError("Micro-Manager's buffer overflowed, and the camera stopped. Enlarge it.")
            else:
                return
    finally:
        if ours:
            core.stopSequenceAcquisition()


def _pop(core: Any) -> tuple[Array, Any] | None:
    if not core.getRemainingImageCount():
        return None
    try:
        pixels, metadata = core.popNextImageAndMD()
    except IndexError:  # an overflow has just emptied the buffer; the next number shows the loss
        return None
    return pixels, metadata


class _MicroManagerNumbers:
    """Numbers that only rise. Older cores count from 0 again when an overrun empties their buffer."""

    def __init__(self, core: Any) -> None:
        self._core, self._offset = core, 0
        self._last: Any = None  # the metadata of the frame before

    def of(self, metadata: Any) -> int:
        number, last, self._last = int(metadata["ImageNumber"]), self._last, metadata
        if last is None or number > int(last["ImageNumber"]):
            return self._offset + number
        # The count of the lost frames is gone. It is at least a full buffer, and the clock gives a guess.
        gap = max(
            self._core.getBufferTotalCapacity(), round(_between(last, metadata) / self._period(metadata))
        )
        self._offset += int(last["ImageNumber"]) + 1 + gap - number
        return EstimatedNumber(self._offset + number)

    def _period(self, metadata: Any) -> float:
        """Seconds from frame to frame, going by those that wait in the buffer, or else by the exposure."""
        with suppress(IndexError):
            newest = self._core.getLastImageAndMD()[1]
            if (frames := int(newest["ImageNumber"]) - int(metadata["ImageNumber"])) > 0:
                return max(_between(metadata, newest) / frames, _SHORTEST_PERIOD)
        return max(1e-3 * float(self._core.getExposure()), _SHORTEST_PERIOD)


def _between(earlier: Any, later: Any) -> float:
    start, end = (datetime.fromisoformat(each["TimeReceivedByCore"]) for each in (earlier, later))
    return (end - start).total_seconds()


def pylablib_frames(camera: Any, *, stop: threading.Event | None = None) -> NumberedFrames:
    """(number, pixels) from any of pylablib's cameras. It sets their frame format to "list"."""
    camera.set_frame_format("list")
    ours = not camera.acquisition_in_progress()
    if ours:
        camera.start_acquisition()
    try:
        while not (stop and stop.is_set()):
            try:
                running = camera.wait_for_frame(timeout=_WAIT)
            except camera.TimeoutError:  # a triggered camera may rest for hours
                continue
            frames, numbers = camera.read_multiple_images(missing_frame="skip", return_rng=True)
            if frames:
                if len(frames) != len(range(*numbers)):
                    raise FrameError(
                        f"the camera gave {len(frames)} frames for the numbers {numbers}, so they cannot be "
                        "told apart. Enlarge its buffer with setup_acquisition(nframes=...)."
                    )
                yield from enumerate(frames, numbers[0])
            if running is False:
                return
    finally:
        if ours:
            camera.stop_acquisition()

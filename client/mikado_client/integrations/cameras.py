"""Frames from camera libraries, numbered so that a frame which the camera or the library lost leaves a gap.

Both generators start the acquisition unless it is running, and on closing stop only one that they started.
They end when the acquisition does, or when `stop` is set. They wait in short steps, for Ctrl-C's sake.
"""

from __future__ import annotations

import logging
import threading
import time
from contextlib import suppress
from datetime import datetime
from functools import partial
from typing import Any, Generator, Tuple

from mikado.arrays import Array
from mikado.contract.wire.frames import EstimatedNumber
from mikado.errors import FrameError
from mikado_client.integrations.stamps import StampedNumbers

NumberedFrames = Generator[Tuple[int, Array], None, None]

_POLL = 0.0005  # seconds; Micro-Manager has no call that waits for a frame
_WAIT = 0.1
_SHORTEST_PERIOD = 1e-4
_PVCAM_STAMP = "PVCAM-FrameNr"  # Micro-Manager has no common name for a camera's own count

_log = logging.getLogger(__name__)


def micromanager_frames(core: Any, *, stop: threading.Event | None = None) -> NumberedFrames:
    """(number, pixels) from the current camera of a `pymmcore_plus.CMMCorePlus`."""
    if not core.getCameraDevice():
        raise FrameError("Micro-Manager has no camera. Load a configuration that sets Core-Camera.")
    if core.getNumberOfComponents() != 1 or core.getNumberOfCameraChannels() != 1:
        raise FrameError(
            f"the camera {core.getCameraDevice()!r} gives colours or several channels. "
            "Choose a single camera and a monochrome PixelType."
        )
    ours, arrivals, numbers = not core.isSequenceRunning(), _MicroManagerNumbers(core), StampedNumbers()
    if ours:
        core.startContinuousSequenceAcquisition(0)
    try:
        while not (stop and stop.is_set()):
            running = core.isSequenceRunning()  # asked first, so that the last frames are not left behind
            if taken := _pop(core):
                pixels, metadata = taken
                stamp = int(metadata[_PVCAM_STAMP]) if _PVCAM_STAMP in metadata.keys() else None  # noqa: SIM118
                yield numbers.of(arrivals.of(metadata), stamp), pixels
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
    """(number, pixels) from any of pylablib's cameras. It sets the formats of frames and their info."""
    camera.set_frame_format("list")
    camera.set_frame_info_format("namedtuple")
    camera.set_frame_info_period(1)
    if hasattr(camera, "get_shutter") and camera.get_shutter() == "closed":
        _log.warning(
            "the camera's shutter is closed, as pylablib leaves an Andor's. If it has one, the frames will "
            "be dark: give --set shutter=open, or call setup_shutter('open')."
        )
    reader = _PylablibReader(camera)
    ours = not camera.acquisition_in_progress()
    if ours:
        camera.start_acquisition()
    try:
        while not (stop and stop.is_set()):
            try:
                running = camera.wait_for_frame(timeout=_WAIT)
            except camera.TimeoutError:  # a triggered camera may rest for hours
                continue
            yield from reader.new_frames()
            if running is False:
                return
    finally:
        if ours:
            camera.stop_acquisition()


class _PylablibReader:
    """pylablib's index counts the frames that arrived. The camera's own count is `framestamp`."""

    def __init__(self, camera: Any) -> None:
        self._camera, self._numbers = camera, StampedNumbers()
        self._has_stamps = "framestamp" in camera.get_frame_info_fields()
        self._warned = False

    def new_frames(self) -> NumberedFrames:
        frames, infos, indices = self._read()
        if not frames:
            return
        if len(frames) != len(range(*indices)):
            raise FrameError(
                f"the camera gave {len(frames)} frames for the numbers {indices}, so they cannot be "
                "told apart. Enlarge its buffer with setup_acquisition(nframes=...)."
            )
        for index, pixels, info in zip(range(*indices), frames, infos or [None] * len(frames)):
            stamp = getattr(info, "framestamp", None)
            if stamp is None and self._has_stamps:
                self._warn_of_no_stamps()
            yield self._numbers.of(index, None if stamp is None else int(stamp)), pixels

    def _read(self) -> tuple[Any, Any, Any]:
        read = partial(self._camera.read_multiple_images, missing_frame="skip", return_rng=True)
        if self._has_stamps:
            with suppress(TypeError):  # from Thorlabs' class, for a frame that came with no metadata
                frames, infos, indices = read(return_info=True)
                return frames, infos, indices
        frames, indices = read()
        return frames, None, indices

    def _warn_of_no_stamps(self) -> None:
        if not self._warned:
            self._warned = True
            _log.warning(
                "the camera does not stamp its frames, so one that is lost on its way to the computer goes "
                "unseen. If it has that setting, give --set metadata_enabled=True."
            )

"""A camera on pylablib's own base class, which does the waiting, the counting and the buffer's overruns."""

import time
from collections import namedtuple

from pylablib.devices.interface.camera import IBinROICamera, IExposureCamera

from lab_scene import shots


class NoFrame(IBinROICamera.Error):
    pass


class RingCamera(IBinROICamera, IExposureCamera):
    """Frame n shows `shots(16)[0][n % 16]`. It runs free at `rate`, or else on `trigger()`."""

    TimeoutError = NoFrame

    def __init__(self, rate=0, ends_at=None, indexing="rct"):
        super().__init__()
        self.set_image_indexing(indexing)
        self._frames, self._rate, self._ends_at = shots(16)[0], rate, ends_at
        self._started, self._triggers, self._roi = None, 0, (0, 48, 0, 40, 1, 1)
        self._add_settings_variable("roi", self.get_roi, self.set_roi)

    def trigger(self, count=1):
        self._triggers += count

    def get_roi(self):
        return self._roi

    def set_roi(self, hstart=0, hend=None, vstart=0, vend=None, hbin=1, vbin=1):
        self._roi = hstart, hend, vstart, vend, hbin, vbin

    def setup_acquisition(self, mode="sequence", nframes=1000):
        super().setup_acquisition(mode=mode, nframes=nframes)

    def start_acquisition(self, *args, **kwargs):
        super().start_acquisition(*args, **kwargs)
        self._frame_counter.reset(self._acq_params["nframes"])
        self._started = time.monotonic()

    def stop_acquisition(self):
        self._started = None

    def acquisition_in_progress(self):
        return self._started is not None and self._get_acquired_frames() != self._ends_at

    def _get_acquired_frames(self):
        if self._started is None:
            return None
        count = self._triggers + int(self._rate * (time.monotonic() - self._started))
        return count if self._ends_at is None else min(count, self._ends_at)

    def _get_data_dimensions_rc(self):
        return self._frames.shape[1:]

    def _read_frames(self, rng, return_info=False):
        return [self._frames[n % 16] for n in range(*rng)], None


class StampingCamera(RingCamera):
    """Delivers one frame for each of `stamps`, the camera's own count, and ends."""

    _TFrameInfo = namedtuple("TFrameInfo", ["frame_index", "framestamp"])

    def __init__(self, stamps):
        super().__init__(ends_at=len(stamps))
        self._stamps = stamps
        self.trigger(len(stamps))

    def _read_frames(self, rng, return_info=False):
        infos = [self._TFrameInfo(n, self._stamps[n]) for n in range(*rng)]
        return super()._read_frames(rng)[0], infos if return_info else None

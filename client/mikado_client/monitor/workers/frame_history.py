"""Recent frames of the source on screen, pulled from the service."""

import numpy as np

from mikado.arrays import Array
from mikado_client import Control, Preview
from mikado_client.statistics.shots import Source

MAX_FRAMES, MAX_BYTES = 100, 128 * 2**20
_MEAN_FRAMES = 100  # older frames fade from the running mean


class FrameHistory:
    """Live, it takes the newest frame and skips others. Paused, it goes back for those that it skipped."""

    def __init__(self, source: Source | None) -> None:
        self.source = source
        self.frames: list[Preview] = []  # oldest first
        self._asked: set[int] = set()
        self._mean: Array | None = None
        self._averaged = 0
        self._averaged_last: Preview | None = None

    def advance(self, control: Control, run: str) -> None:
        newest = self.frames[-1].result if self.frames else None
        camera, image = self.source or (None, None)
        after = newest.sequence if newest and newest.run == run else None
        preview = control.preview(after=after, camera=camera, image=image)
        if preview is None:
            return
        if newest and (newest.run, self.frames[-1].pixels.shape) != (
            preview.result.run,
            preview.pixels.shape,
        ):
            self.frames.clear()
            self.forget_mean()
        self.frames.append(preview)
        self._asked.clear()
        self._trim()

    def fill_in(self, control: Control, run: str, sequences: tuple[int, ...]) -> None:
        """Fetch the newest missing frame among `sequences`, if there is room for it."""
        held = [frame.result.sequence for frame in self.frames]
        missing = set(sequences) - set(held) - self._asked
        if held:
            if self.frames[-1].result.run != run:
                return
            oldest = held[0] if len(held) >= self._room else 0
            missing = {sequence for sequence in missing if oldest < sequence < held[-1]}
        if missing:
            preview = control.preview(sequence=max(missing))
            self._asked |= {max(missing)} if preview else missing  # the service drops the oldest first
            if preview and preview.result.run == run:
                self.frames = sorted([*self.frames, preview], key=lambda frame: frame.result.sequence)
                self._trim()

    def mean(self) -> tuple[Array, int]:
        """The running mean of the frames seen, and their number. It is kept up only while asked for."""
        shape = self.frames[-1].pixels.shape
        if self._mean is None or self._mean.shape != shape:
            self._mean, self._averaged, self._averaged_last = np.zeros(shape, np.float32), 0, None
        last = self._averaged_last.result.sequence if self._averaged_last else 0
        for frame in self.frames:
            usable = frame.result.ok or frame.result.calibration is None  # else it may be of another region
            if frame.result.sequence > last and usable and frame.pixels.shape == shape:
                self._averaged = min(self._averaged + 1, _MEAN_FRAMES)
                change = np.subtract(frame.pixels, self._mean, dtype=np.float32)
                change /= self._averaged
                change += self._mean
                self._mean, self._averaged_last = change, frame
        return self._mean, self._averaged

    def forget_mean(self) -> None:
        self._mean = None

    @property
    def _room(self) -> int:
        return max(1, min(MAX_FRAMES, MAX_BYTES // max(1, self.frames[-1].pixels.nbytes)))

    def _trim(self) -> None:
        del self.frames[: -self._room]

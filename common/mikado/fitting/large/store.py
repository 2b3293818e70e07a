"""The frames in a temporary file, from which any part of the field can be read in all of them."""

import dataclasses
import tempfile
import weakref
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.errors import CalibrationError, FrameError
from mikado.fitting.sample import (
    MAX_SAMPLE_FRAMES,
    Activity,
    Box,
    Sample,
    checked,
    first_frame,
    readable,
    room_for,
    take_sample,
    unclip,
)

_ACTIVITY_FRAMES = 50


class Store:
    """The `box` of all `total` frames, or of a seeded random choice, less the damaged ones."""

    def __init__(self, frames: Iterable[ArrayLike], box: Box, total: int = 0, what: str = "frame") -> None:
        first, total = first_frame(frames, what), total or sum(1 for _ in frames)
        self.box, self.frame_shape, self.size = box, first.shape, np.array(first[box].shape)
        self._type = first.dtype if first.itemsize <= 2 else np.dtype(np.float32)
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the store)
        weakref.finalize(self, self._file.close)
        wanted = set(np.random.default_rng(0).permutation(total)[:MAX_SAMPLE_FRAMES].tolist())
        # Evenly spaced columns are enough to measure the camera's range, and to find damaged frames.
        teeth = np.clip(room_for(len(wanted) * self.size[0]), 5, self.size[1])
        columns, combs, numbers = np.linspace(0, self.size[1] - 1, teeth).astype(int), [], []
        self.activity = Activity()
        for number, frame in enumerate(checked(frames, what)):
            if number in wanted:
                numbers.append(number)
                self._write(part := frame[box], f"{what} {number}")
                combs.append(part[:, columns])
                if not readable(part):
                    combs[-1][0, 0] = np.nan
                elif len(numbers) % (len(wanted) // _ACTIVITY_FRAMES or 1) == 0:
                    self.activity.add(part)
        comb = take_sample(combs, np.s_[:, :], what, shrink=False)
        self.unit, self._places, self.times = comb.unit, comb.times, np.take(numbers, comb.times)
        self.traits = dataclasses.replace(
            comb, images=np.zeros(0), box=box, total=total, frame_shape=first.shape,
            left_out=tuple(numbers[each] for each in comb.left_out),
        )  # fmt: skip

    def _write(self, part: Array, name: str) -> None:
        if self._type.itemsize <= 2 and not np.can_cast(part.dtype, self._type):
            raise FrameError(
                f"{name} has type {part.dtype}, and those before it {self._type}. "
                "Give frames of one camera setting."
            )
        try:
            with np.errstate(over="ignore"):
                self._file.write(np.ascontiguousarray(part, self._type).data)
            self._file.flush()
        except OSError as error:
            raise CalibrationError(
                f"frames this large are copied to {tempfile.gettempdir()} while they are fitted, and that "
                f"failed at {name}: {error.strerror}. Make room there, set TMPDIR to another folder, "
                "or give --roi or --limit."
            ) from None

    def _image(self, number: int) -> Array:
        # Map one frame at a time. A map of the whole file would be counted as memory in use.
        start = int(self._places[number]) * int(self.size.prod()) * self._type.itemsize
        return np.memmap(self._file, self._type, "r", start, tuple(self.size.tolist()))

    def read(self, part: Box, numbers: Array | None = None) -> Sample:
        """A `part` of the box, in all frames or in some."""
        numbers, traits = np.arange(len(self.times)) if numbers is None else numbers, self.traits
        images = np.empty((len(numbers), *self._image(0)[part].shape), np.float32)
        for image, number in zip(images, numbers.tolist(), strict=True):
            image[:] = self._image(number)[part]
        if traits.minimum is not None:
            unclip(images, traits.step * traits.unit)
        images /= traits.unit
        rows, columns = (
            slice(whole.start + each.start, whole.start + each.stop)
            for whole, each in zip(self.box, part, strict=True)
        )
        return dataclasses.replace(traits, images=images, times=self.times[numbers], box=(rows, columns))

    def whole_frame(self, number: int) -> Array:
        """One image in counts, in a frame that is dark elsewhere."""
        frame = np.zeros(self.frame_shape, np.float32)
        frame[self.box] = self._image(number)
        return frame

    def mean(self) -> Array:
        """In the samples' unit."""
        total = np.zeros(self.size)
        for number in range(len(self.times)):
            total += self._image(number)
        return np.asarray(total / (len(self.times) * self.unit), np.float32)

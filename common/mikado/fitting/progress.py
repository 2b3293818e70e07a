"""How much of the fit is done."""

from collections.abc import Callable, Iterable, Iterator, Sized

from numpy.typing import ArrayLike

Progress = Callable[[str, float], None]


class Meter:
    """Reports a share that never falls. Each stage goes on from where the last one has got to."""

    def __init__(self, report: Progress | None) -> None:
        self._report, self._name, self._done, self._start, self._end = report, "", 0.0, 0.0, 0.0

    def stage(self, name: str, end: float) -> None:
        self._name, self._start, self._end = name, self._done, max(end, self._done)
        self.advance(0)

    def advance(self, share: float) -> None:
        """By a share of the stage."""
        self._done = min(self._done + share * (self._end - self._start), self._end)
        if self._report:
            self._report(self._name, self._done)

    def tick(self) -> None:
        """By one of an unknown number of rounds."""
        self.advance(0.12 * (self._end - self._done) / (self._end - self._start + 1e-9))

    def finish(self) -> None:
        self._done = 1.0
        self.stage("Done", 1.0)


class Metered:
    """Frames that advance a meter as they are read, by `share` of its stage for each pass."""

    def __init__(self, frames: Iterable[ArrayLike], meter: Meter, share: float) -> None:
        self._frames, self._meter = frames, meter
        self._step = share / max(len(frames), 1) if isinstance(frames, Sized) else 0.001

    def __iter__(self) -> Iterator[ArrayLike]:
        for frame in self._frames:
            yield frame
            self._meter.advance(self._step)

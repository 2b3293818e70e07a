"""The service's results, sorted by camera and image, and paired within each shot."""

import math
from collections import deque
from typing import NamedTuple

from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.contract.wire import Result
from mikado.errors import MikadoError
from mikado_client.statistics.sites import SiteStatistics, checked_window, is_trusted
from mikado_client.statistics.sorting import Occupancies, Target, find_target
from mikado_client.statistics.trends import Trends

MAX_STREAMS = 16


class Source(NamedTuple):
    """Where frames come from. `image` is None where the camera does not number the images of a shot."""

    camera: str
    image: int | None


class Stream:
    """The statistics of one source, under one calibration and one method."""

    def __init__(self, first: Result, sites: SiteStatistics, trends: Trends) -> None:
        self.sites, self.trends = sites, trends
        self.latest = first
        self.occupancies = Occupancies(trends.site_count)
        self.sequences: deque[int] = deque(maxlen=100)
        """The numbers of its last results, by which `Control.preview` finds their frames."""

    def __repr__(self) -> str:
        return f"<Stream of {self.sites.total.frames:,} frames, up to {self.latest.name}>"


class ShotStatistics:
    """Counts results in the order that they came. `streams` keeps the 16 sources heard from last."""

    def __init__(self, window: int = 200) -> None:
        self.streams: dict[Source, Stream] = {}
        self._window = checked_window(window)
        self._previous: dict[str, Result] = {}  # by camera
        self._earlier: dict[str, Array | None] = {}  # by camera, the sites filled before that result

    def __repr__(self) -> str:
        frames = sum(stream.sites.total.frames for stream in self.streams.values())
        return f"<ShotStatistics of {frames:,} frames in {len(self.streams)} stream(s)>"

    @property
    def window(self) -> int:
        """Frames in each stream's rolling window."""
        return self._window

    @window.setter
    def window(self, frames: int) -> None:
        for stream in self.streams.values():
            stream.sites.window = frames
        self._window = checked_window(frames)

    def add(self, result: Result, site_brightness: ArrayLike, most_atoms: int = 1) -> None:
        """Count a result. A failed one counts for nothing. The rest is as for `SiteStatistics`."""
        if not isinstance(result, Result):
            raise MikadoError(f"result = {result!r:.40}. Give a Result. For a Detection, use SiteStatistics.")
        if not result.ok:
            self.skip(result)
            return
        occupied = result.occupied
        before = _occupied_before(self._previous.get(result.camera), result)
        stream = self._stream(result, site_brightness, most_atoms)
        stream.sites.add(result, before)
        earlier = self._earlier[result.camera] = self._filled_earlier(result, before)
        if is_trusted(result):
            stream.occupancies.add(occupied, earlier)
        stream.trends.add(
            result.time,
            occupied,
            before,
            shift=result.shift,
            misfit=result.reduced_chi_square,
            latency=result.total_ms,
            trusted=is_trusted(result),
            error_rate=math.nan if result.error_rate is None else result.error_rate,
        )
        if result.run != stream.latest.run:
            stream.sequences.clear()
        stream.sequences.append(result.sequence)
        stream.latest = self._previous[result.camera] = result

    def skip(self, result: Result) -> None:
        """Leave a result out, so that the images on either side of it are not taken for a pair."""
        self._previous.pop(result.camera, None)

    def target(self, camera: str = "") -> Target | None:
        """The sites that sorting fills and the image after it, if the recent shots show any."""
        return find_target(
            {
                source.image: stream.occupancies
                for source, stream in self.streams.items()
                if source.camera == camera and source.image is not None
            }
        )

    def _filled_earlier(self, result: Result, before: Array | None) -> Array | None:
        """Where any earlier image of the shot had an atom. None unless all of them are known."""
        if before is None or result.image is None:
            return None
        if Source(result.camera, result.image - 2) not in self.streams:
            return before
        earlier = self._earlier.get(result.camera)
        return None if earlier is None else earlier | before

    def _forget_layout(self, last: Result) -> None:
        """After a new hologram, a site's number means another trap, in each of the shot's images."""
        for source, stream in list(self.streams.items()):
            if source.camera == last.camera and stream.latest.layout == last.layout:
                del self.streams[source]

    def _stream(self, result: Result, site_brightness: ArrayLike, most_atoms: int) -> Stream:
        source = Source(result.camera, result.image)
        if source in self.streams and self.streams[source].latest.layout != result.layout:
            self._forget_layout(self.streams[source].latest)
        stream = self.streams.pop(source, None)
        if stream is None or _estimator(stream.latest) != _estimator(result):
            # Brightnesses from two estimators do not belong in one histogram, but a trend can span both.
            count = len(result.occupied)
            trends = stream.trends if stream and stream.trends.site_count == count else Trends(count)
            stream = Stream(result, SiteStatistics(site_brightness, self._window, most_atoms), trends)
        self.streams[source] = stream
        if len(self.streams) > MAX_STREAMS:
            oldest = next(iter(self.streams))
            del self.streams[oldest]
            self._previous.pop(oldest.camera, None)
            self._earlier.pop(oldest.camera, None)
        return stream


def _estimator(result: Result) -> tuple[object, object]:
    return result.calibration, result.fields.get("method")


def _occupied_before(previous: Result | None, result: Result) -> Array | None:
    """The occupancy of the image just before, where that is certain to show the same atoms."""
    if previous is None or previous.image is None or result.shot is None or result.lost:
        return None
    if (result.run, result.shot, result.image) != (previous.run, previous.shot, previous.image + 1):
        return None
    if not (is_trusted(previous) and is_trusted(result)):
        return None
    before = previous.occupied
    return before if before.shape == result.occupied.shape else None

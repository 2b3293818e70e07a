"""What passes between the window and the threads behind it. Nothing here changes once it is made."""

from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.contract.wire import Result
from mikado_client.monitor.data import wording
from mikado_client.monitor.data.recent_shots import Shot
from mikado_client.monitor.data.refusals import Refusal
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.statistics import Histogram, Peaks, Share, TrendPoints
from mikado_client.statistics.shots import Source
from mikado_client.statistics.sorting import Target, TargetFigures

if TYPE_CHECKING:
    from mikado.analysis import Report

Table = dict[str, Array]  # the columns of a CSV file, by heading
Levels = tuple[float, float]  # the ends of a colour scale


class View(Enum):
    SHOT = "Shot"
    FRAME = "Frame"
    RESIDUAL = "Residual"
    MEAN = "Mean"
    LOADING = "Loading"
    SURVIVAL = "Survival"
    BRIGHTNESS = "Brightness"

    @property
    def is_map(self) -> bool:
        return self in (View.LOADING, View.SURVIVAL, View.BRIGHTNESS)


class Panel(Enum):
    TRENDS = "Trends"
    SITES = "Sites"
    STEPS = "Step by step"
    SCAN = "Scan"
    FIDELITY = "Fidelity"


class Order(Enum):
    WORST = "Worst first"
    EMPTIEST = "Least loaded first"
    NUMBER = "By number"


NO_FIT = "none"
ALL_SCANS = -1


class ScanChoice(NamedTuple):
    by: str | None = None  # None means the parameter that is being scanned
    images: tuple[int, ...] | None = None  # one for loading, or two for survival. None picks them
    fit: str | None = None  # a curve or NO_FIT. None means the curve that fits
    scan: int | None = None  # a key of `Analysis.scans`, or ALL_SCANS. None means the latest
    event: str = ""  # if given, it is counted instead of `images`
    given: str = ""
    groups: str | None = None  # the path of their file


@dataclass(frozen=True)
class Choice:
    """What the user wants to see."""

    source: Source | None = None  # None, or one that has never been heard from, means the first
    since_reset: bool = False
    window: int = 200
    sites: tuple[int, ...] = ()  # none means all
    resets: int = 0  # how often the user has asked for one
    paused: bool = False
    back: int = 0  # frames, or shots, before the one that was paused on
    view: View = View.FRAME
    reduction: int = 1  # camera pixels per screen pixel
    panel: Panel = Panel.TRENDS
    order: Order = Order.WORST
    ranks: range = range(16)  # the part of that order that the grid has room for
    levels: Levels | None = None  # of the view, where the user has fixed them
    scan: ScanChoice = field(default_factory=ScanChoice)
    repeats: tuple[int, ...] | None = None  # the images of the same atoms. None means all
    target: Target | None = None  # None means the one that the shots show
    numbering: tuple[object, ...] | None = None  # of the array in which the sites and the target were picked

    def for_array(self, array: SiteArray) -> "Choice":
        """After a new hologram, the numbers that were picked before would mean other traps."""
        return self if self.numbering in (None, array.numbering) else replace(self, sites=(), target=None)

    @property
    def question(self) -> tuple[object, ...]:
        """All that the Scan or the Fidelity view asks."""
        return self.panel, self.scan, self.repeats, self.sites


class Level(Enum):
    GOOD = auto()
    IDLE = auto()
    DOUBTFUL = auto()
    BAD = auto()


class Diagnosis(NamedTuple):
    level: Level
    title: str  # read from across the room
    detail: str
    stale: bool = False


class Tile(NamedTuple):
    """A small histogram."""

    key: int  # its site or its step
    title: str
    note: str
    atom: float  # the expected brightness, in photoelectrons like those below
    edges: Array
    counts: Array  # (3, bins), by the labels EMPTY, FILLED and UNKNOWN
    thresholds: tuple[float, ...]
    marks: tuple[float, ...] = ()  # brightnesses of the selected sites


@dataclass(frozen=True, eq=False)
class Figures:
    """The statistics of one source at the chosen sites."""

    source: Source
    array: SiteArray
    latest: Result
    sequences: tuple[int, ...]
    frames: int
    sites: tuple[int, ...]  # that the user has selected
    histogram: Histogram
    peaks: Peaks | None
    predicted_error_rate: float
    loading: Share
    survival: Share
    survival_image: int | None  # the later of the two images compared
    is_first_image: bool

    @property
    def counted(self) -> Array:
        """The numbers of the sites that these figures are of."""
        return np.array(self.sites) if self.sites else self.array.shown

    @property
    def running_error_rate(self) -> float | None:
        """The service's, which allows for changes since the calibration. It has none for a selection."""
        return None if self.sites else self.latest.error_rate

    @property
    def error_rate(self) -> float:
        """The worst of the estimates, since each is blind to some errors."""
        from_peaks = 1 - self.peaks.fidelity if self.peaks else 0
        return max(self.predicted_error_rate, from_peaks, self.running_error_rate or 0)


@dataclass(frozen=True, eq=False)
class Details:
    """What changes slowly and costs more: only the parts in sight are filled in."""

    trends: TrendPoints | None = None
    survival_trends: TrendPoints | None = None
    target_trends: TrendPoints | None = None  # of its sites, in the image after sorting
    tiles: tuple[Tile, ...] = ()
    site_map: tuple[View, SiteArray, Array] | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    diagnosis: Diagnosis
    choice: Choice = field(default_factory=Choice)
    connected: bool = False
    status: dict[str, Any] = field(default_factory=dict)  # the last heartbeat
    uncounted: int = 0  # results that the statistics lack
    sources: tuple[Source, ...] = ()
    figures: Figures | None = None
    details: Details = field(default_factory=Details)
    names: dict[Source, str] = field(default_factory=dict)  # of the images that have one
    shots: tuple[Shot, ...] = ()  # of the camera on screen, oldest first
    target: TargetFigures | None = None
    refusal: Refusal | None = None  # the last one that still applies

    @property
    def survival_spans_sorting(self) -> bool:
        """Sorting moves the atoms, so the share that stays at its site is then no survival."""
        later = self.figures and self.figures.survival_image
        return bool(later and self.target and later <= (self.target.target.image or 0))

    @property
    def image_on_screen(self) -> str:
        """Its name, if its camera takes several images in a shot."""
        source = self.figures.source if self.figures else None
        if source is None or sum(each.camera == source.camera for each in self.sources) < 2:
            return ""
        return wording.image_name(source, self.names)


class Shading(NamedTuple):
    """An image ready to be coloured."""

    indices: Array  # uint8: NOTHING, NO_VALUE, or FIRST_SHADE and up for `levels`
    corner: tuple[float, float]  # row and column of its outer corner
    step: float  # camera pixels per entry
    levels: Levels


NOTHING, NO_VALUE, FIRST_SHADE = 0, 1, 2


@dataclass(frozen=True, eq=False)
class Picture:
    """A frame, something made from frames, or a map."""

    view: View
    shading: Shading
    unit: str
    caption: str
    values: Array  # one per site for a map, else pixels from the shading's corner on
    array: SiteArray | None  # None where the calibration does not apply to the frame
    result: Result | None = None  # of the one frame shown, if it was detected

    @property
    def shift(self) -> Array:
        return self.array.shift_of(self.result) if self.array and self.result else np.zeros(2)

    @property
    def extent(self) -> tuple[Array, Array]:
        """Two opposite corners, as (row, column), of what there is to see."""
        if self.array:
            return self.array.first, self.array.last
        return np.full(2, -0.5), np.subtract(self.values.shape, 0.5)

    @property
    def scene(self) -> object:
        """A zoom holds while this stays. A refit moves the sites a little, which is no reason to undo it."""
        return (
            (self.array.numbering, self.array.calibration.camera.shape) if self.array else self.values.shape
        )

    def site_at(self, point: Array) -> int | None:
        return self.array.site_at(point - self.shift) if self.array else None


class ShotImage(NamedTuple):
    source: Source
    title: str
    note: str  # how many atoms it shows, or why none
    picture: Picture | None


@dataclass(frozen=True, eq=False)
class ShotPictures:
    caption: str
    images: tuple[ShotImage, ...]


class Series(NamedTuple):
    name: str
    x: Array
    share: Share  # in per cent


@dataclass(frozen=True, eq=False)
class Analysis:
    """What the Scan or the Fidelity view shows."""

    panel: Panel
    parameters: tuple[str, ...] = ()  # to choose from, like the images
    images: dict[int, str] = field(default_factory=dict)  # each one's name, or its number
    report: "Report | None" = None
    titles: tuple[str, str] = "", ""  # of the two axes
    ticks: tuple[str, ...] = ()  # where x counts words
    series: tuple[Series, ...] = ()
    line: tuple[Array, Array] | None = None  # the fit
    doubtful: bool = False  # the figures are not to be believed
    figures: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()
    suggested: tuple[str, ...] = ()  # the curve that fits best, if that was asked and any does
    provisional: bool = False  # only the curve that was suggested before has been tried
    scans: dict[int, str] = field(default_factory=dict)  # the titles of those to choose from
    question: tuple[object, ...] = ()  # that of the choice which it answers


class Trace(NamedTuple):
    """Mikado's steps on the paused frame. `notice` comments on them, or says why there are none."""

    notice: str = ""
    tiles: tuple[Tile, ...] = ()
    labels: tuple[Array, ...] = ()
    result: Result | None = None

"""What passes between the window and the threads behind it. Nothing here changes once it is made."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

from mikado.arrays import Array
from mikado.contract.wire import Result
from mikado_client.monitor.data.site_array import SiteArray
from mikado_client.statistics import Histogram, Peaks, Share, TrendPoints
from mikado_client.statistics.shots import Source

if TYPE_CHECKING:
    from mikado.analysis import Report

Table = dict[str, Array]  # the columns of a CSV file, by heading
Levels = tuple[float, float]  # the ends of a colour scale


class View(Enum):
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


class ScanChoice(NamedTuple):
    by: str | None = None  # None means the parameter that is being scanned
    images: tuple[int, ...] | None = None  # one for loading, or two for survival. None means the first two
    fit: str | None = "lorentzian"
    pooled: bool = False


@dataclass(frozen=True)
class Choice:
    """What the user wants to see."""

    source: Source | None = None  # None, or one that has never been heard from, means the first
    since_reset: bool = False
    window: int = 200
    sites: tuple[int, ...] = ()  # none means all
    resets: int = 0  # how often the user has asked for one
    paused: bool = False
    back: int = 0  # frames before the one that was paused on
    view: View = View.FRAME
    reduction: int = 1  # camera pixels per screen pixel
    panel: Panel = Panel.TRENDS
    order: Order = Order.WORST
    ranks: range = range(16)  # the part of that order that the grid has room for
    levels: Levels | None = None  # of the view, where the user has fixed them
    scan: ScanChoice = field(default_factory=ScanChoice)
    repeats: tuple[int, ...] | None = None  # the images of the same atoms. None means all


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
    sites: tuple[int, ...]
    histogram: Histogram
    peaks: Peaks | None
    predicted_error_rate: float
    loading: Share
    survival: Share
    survival_image: int | None  # the later of the two images compared


@dataclass(frozen=True, eq=False)
class Details:
    """What changes slowly and costs more: only the parts in sight are filled in."""

    trends: TrendPoints | None = None
    survival_trends: TrendPoints | None = None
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
    depth: int = 0  # frames that can be stepped back through


class Series(NamedTuple):
    name: str
    x: Array
    share: Share  # in per cent


@dataclass(frozen=True, eq=False)
class Analysis:
    """What the Scan or the Fidelity view shows."""

    panel: Panel
    parameters: tuple[str, ...] = ()  # to choose from, like the images
    images: tuple[int, ...] = ()
    report: "Report | None" = None
    titles: tuple[str, str] = "", ""  # of the two axes
    ticks: tuple[str, ...] = ()  # where x counts words
    series: tuple[Series, ...] = ()
    line: tuple[Array, Array] | None = None  # the fit
    doubtful: bool = False  # the fit is bad
    figures: tuple[tuple[str, str], ...] = ()
    notes: tuple[str, ...] = ()


class Trace(NamedTuple):
    """Mikado's steps on the paused frame. `notice` comments on them, or says why there are none."""

    notice: str = ""
    tiles: tuple[Tile, ...] = ()
    labels: tuple[Array, ...] = ()
    result: Result | None = None

"""The sites as one kind of image shows them, in the form that the views need."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.sites import SiteFinder
from mikado.contract.wire import Result
from mikado.model.lattice import site_spacing
from mikado_client.monitor.data import wording

_SEPARATE_DISCS = 1000  # maps of more sites than this are drawn without gaps


class SiteArray:
    def __init__(self, kind: Calibration, whole: Calibration | None = None) -> None:
        """`kind` is one of the kinds of image of the calibration `whole`, if that has several."""
        self.whole = whole or kind
        self.calibration = calibration = kind.as_shown()
        """This kind's light, background and PSF, at only the sites that it shows."""
        self.layout, self.names = self.whole.layout, self.whole.names
        self.strays = calibration.strays.positions if calibration.strays else np.zeros((0, 2))
        """Where the traps lie that the layout does not list. They have no numbers."""
        self.shown = kind.shown_sites
        """Their numbers among all the sites, which the other arrays here run over."""
        self.is_shown = np.isin(np.arange(len(kind.sites)), self.shown)
        self.is_background = kind.is_background
        self.sites, self.site_brightness = kind.sites.copy(), kind.site_brightness
        self.sites[self.shown] = calibration.sites
        self._displacement = (calibration.sites - kind.sites[self.shown]).mean(0)
        self.most_atoms = len(calibration.occupation.chances) if calibration.occupation else 1
        self._tree = KDTree(calibration.sites)
        self.spacing = site_spacing(calibration.sites) if len(self.shown) > 1 else 6 * calibration.psf.hwhm
        # That of all the sites, so that a shot's images are drawn to one scale.
        closest = site_spacing(kind.sites) if len(kind.sites) > 1 else self.spacing
        margin = max(0.8 * closest, 2 * calibration.psf.hwhm)
        traps = np.vstack([self.sites, self.strays])
        self.first, self.last = traps.min(0) - margin, traps.max(0) + margin

    def __len__(self) -> int:
        return len(self.sites)

    @cached_property
    def numbering(self) -> tuple[object, ...]:
        """Equal for two arrays whose site numbers mean the same traps, as before and after a refit."""
        return (len(self), hash((self.names, self.layout.points.tobytes()))) if self.layout else (len(self),)

    @cached_property
    def finder(self) -> SiteFinder:
        if self.layout is None:
            return SiteFinder(numbers=range(len(self)))
        return SiteFinder(self.names, self.layout.zones)

    @cached_property
    def longest_name(self) -> str:
        return max(reversed(self.names), key=len)

    def title(self, site: int) -> str:
        """By its name, cut to a length that leaves room for the figures beside it."""
        return f"Site {wording.one_line(self.names[site], 24)}"

    def about(self, site: int) -> str:
        """Its title, with all that the layout says of it."""
        if self.layout is None:
            return self.title(site)
        x, y = self.layout.points[site]
        facts = [f"no. {site}"] * (self.names[site] != str(site))
        facts.append(f"x {x:.6g}, y {y:.6g} {self.layout.unit}".strip())
        facts += [f"{title} {texts[site]}" for title, texts in self.layout.columns.items() if texts[site]]
        return f"{self.title(site)} ({wording.one_line(', '.join(facts), 120)})"

    def is_stray_at(self, point: ArrayLike) -> bool:
        """Whether a (row, column) lies on a stray trap, and is no nearer to a site."""
        distance = np.linalg.norm(self.strays - np.asarray(point, float), axis=1).min(initial=np.inf)
        return bool(distance <= min(0.71 * self.spacing, self._tree.query(point)[0]))

    def shift_of(self, result: Result) -> Array:
        """From `sites` here. A result's own is from the sites that all the images share."""
        return np.asarray(result.shift - self._displacement)

    def counted(self, selected: tuple[int, ...]) -> tuple[int, ...] | None:
        """The sites that figures are of: those selected, or else those shown. None means all."""
        if selected and max(selected) < len(self):
            return selected
        return None if self.is_shown.all() else tuple(self.shown.tolist())

    def site_at(self, point: ArrayLike) -> int | None:
        """The site under a (row, column), if any."""
        distance, site = self._tree.query(point)
        return int(self.shown[site]) if distance <= 0.71 * self.spacing else None

    @cached_property
    def canvas(self) -> tuple[Array, float]:
        """An image of site numbers from `first` on, with n between the sites, and its pixels' size."""
        size = self.last - self.first
        step = float(np.clip(self.spacing / 5, size.max() / 1200, size.max() / 500))
        points = self.first + step * (np.indices(np.ceil(size / step).astype(int)).transpose(1, 2, 0) + 0.5)
        radius = self.spacing * (0.46 if len(self) <= _SEPARATE_DISCS else 0.72)
        nearest = self._tree.query(points, distance_upper_bound=max(radius, step))[1]
        return np.append(self.shown, len(self))[nearest], step

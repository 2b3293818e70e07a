"""The sites as one kind of image shows them, in the form that the views need."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.wire import Result
from mikado.model.lattice import site_spacing

_SEPARATE_DISCS = 1000  # maps of more sites than this are drawn without gaps


class SiteArray:
    def __init__(self, kind: Calibration, whole: Calibration | None = None) -> None:
        """`kind` is one of the kinds of image of the calibration `whole`, if that has several."""
        self.whole = whole or kind
        self.calibration = calibration = kind.as_shown()
        """This kind's light, background and PSF, at only the sites that it shows."""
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
        self.first, self.last = self.sites.min(0) - margin, self.sites.max(0) + margin

    def __len__(self) -> int:
        return len(self.sites)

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

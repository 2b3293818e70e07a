"""The geometry of a calibration's sites, as the views need it."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.model.lattice import site_spacing

_SEPARATE_DISCS = 1000  # maps of more sites than this are drawn without gaps


class SiteArray:
    def __init__(self, calibration: Calibration) -> None:
        self.calibration = calibration
        self.sites, self.site_brightness = calibration.sites, calibration.site_brightness
        self.most_atoms = len(calibration.occupation.chances) if calibration.occupation else 1
        self._tree = KDTree(self.sites)
        self.spacing = site_spacing(self.sites) if len(self.sites) > 1 else 6 * calibration.psf.hwhm
        margin = max(0.8 * self.spacing, 2 * calibration.psf.hwhm)
        self.first, self.last = self.sites.min(0) - margin, self.sites.max(0) + margin

    def __len__(self) -> int:
        return len(self.sites)

    def site_at(self, point: ArrayLike) -> int | None:
        """The site under a (row, column), if any."""
        distance, site = self._tree.query(point)
        return int(site) if distance <= 0.71 * self.spacing else None

    @cached_property
    def canvas(self) -> tuple[Array, float]:
        """An image of site numbers from `first` on, with n between the sites, and its pixels' size."""
        size = self.last - self.first
        step = float(np.clip(self.spacing / 5, size.max() / 1200, size.max() / 500))
        points = self.first + step * (np.indices(np.ceil(size / step).astype(int)).transpose(1, 2, 0) + 0.5)
        radius = self.spacing * (0.46 if len(self) <= _SEPARATE_DISCS else 0.72)
        return self._tree.query(points, distance_upper_bound=max(radius, step))[1], step

"""The sites of all the images together, and which of them each kind of image reads."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.fitting import settings as fit_settings
from mikado.fitting.assembly import mapped_part
from mikado.fitting.one_kind import Fitted
from mikado.fitting.sample import Box
from mikado.fitting.shot import settings
from mikado.model.geometry import SiteList
from mikado.model.image import Pixels
from mikado.model.lattice import site_spacing
from mikado.model.numbering import grid_cells


class Kind(NamedTuple):
    """Images that are alike. Their calibration lists only the sites that they read."""

    images: list[int]
    fitted: Fitted
    numbers: Array  # those sites' numbers in the list of all sites
    teacher: int | None = None  # an image of the kind whose calibration this one was taught by

    @property
    def calibration(self) -> Calibration:
        return self.fitted.calibration

    @property
    def light(self) -> Array:
        """Each site's mean light, over that of a site that is in use."""
        assert self.calibration.fit is not None
        light = self.calibration.fit.filling * self.calibration.site_brightness
        return np.asarray(light / (np.average(light, weights=light + 1e-30) + 1e-30))

    @property
    def is_lit(self) -> Array:
        """Whether each of its sites has held atoms."""
        return np.asarray(self.light > settings.SELDOM_LIT)

    @property
    def lit(self) -> Array:
        """The numbers of its sites that have held atoms."""
        return np.asarray(self.numbers[self.is_lit])


class AllSites:
    """A list that the user has given, or one that grows with each image that shows new sites."""

    def __init__(self, given: Array | None) -> None:
        self.given = given is not None
        self.in_order = True
        """Whether the numbers are final: the user's, or those of the one image that has shown all sites."""
        self.positions = np.zeros((0, 2)) if given is None else np.array(given)

    def matched(self, calibration: Calibration) -> Array:
        """Each of the calibration's sites' number in the list. New sites get the next free numbers."""
        sites, known = calibration.sites, len(self.positions)
        numbers = np.full(len(sites), -1)
        if known:
            spacing = min(site_spacing(sites), site_spacing(self.positions))
            reach = min(fit_settings.SAME_SITE * calibration.psf.hwhm, settings.SAME_SITE * spacing)
            distances, nearest = cKDTree(self.positions).query(sites)
            mutual = cKDTree(sites).query(self.positions[nearest])[1] == np.arange(len(sites))
            numbers = np.where((distances < reach) & mutual, nearest, -1)
        numbers[numbers < 0] = known + np.arange(np.count_nonzero(numbers < 0))
        return numbers

    def take_in(self, kind: Kind) -> None:
        new = kind.calibration.sites[kind.numbers >= len(self.positions)]
        self.in_order &= not (len(new) and len(self.positions))
        self.positions = np.r_[self.positions, new]

    def refine(self, kinds: Sequence[Kind]) -> None:
        """Take each site's position from the first kind with atoms there, or else from the first that reads
        it.
        """
        for kind in reversed(kinds):
            self.positions[kind.numbers] = kind.calibration.sites
        for kind in reversed(kinds):
            self.positions[kind.lit] = kind.calibration.sites[kind.is_lit]

    def to_read(self, kind: Kind, kinds: Sequence[Kind]) -> Array:
        """The numbers of all sites at which this kind of image could show an atom.

        That includes sites that it has never shown filled. It leaves out those of another species, and those
        so close to its own sites that they would only take light from them.
        """
        own = kind.calibration
        reach = min(site_spacing(own.sites), settings.CLEAR_OF_A_NEIGHBOUR * own.psf.hwhm)
        wanted = cKDTree(own.sites).query(self.positions)[0] > fit_settings.UNUSUALLY_CLOSE * reach
        wanted[kind.numbers] = True
        own_light = np.bincount(kind.numbers, kind.light, len(wanted))
        for other in kinds:
            if self._are_two_species(kind, other, kinds):
                wanted[other.numbers[other.is_lit & (other.light > own_light[other.numbers])]] = False
        return np.flatnonzero(wanted)

    def _are_two_species(self, kind: Kind, other: Kind, kinds: Sequence[Kind]) -> bool:
        """Whether their sites lie among each other, and no image has atoms on both."""

        def share_sites(first: Kind, second: Kind) -> bool:
            shared = len(np.intersect1d(first.lit, second.lit))
            return shared > settings.FEW_SHARED * min(len(first.lit), len(second.lit))

        if not (len(kind.lit) and len(other.lit)):
            return False
        if any(share_sites(kind, each) and share_sites(other, each) for each in kinds):
            return False
        own = self.positions[kind.lit]
        distances = cKDTree(own).query(self.positions[other.lit])[0]
        return bool(np.median(distances) < settings.INTERLEAVED * site_spacing(own) < np.inf)


def for_sites(kind: Kind, numbers: Array, site_list: SiteList, box: Box) -> Calibration:
    """The kind's calibration for other sites. A site that it has not measured copies the nearest one."""
    own = kind.calibration
    nearest = cKDTree(own.sites).query(site_list.positions)[1]
    place = dict(zip(kind.numbers.tolist(), range(len(kind.numbers)), strict=True))
    chosen = np.array(
        [place.get(number, near) for number, near in zip(numbers.tolist(), nearest, strict=True)]
    )
    assert own.pixels and own.fit
    wider = own.replace(pixels=covering(own.pixels, site_list.positions, own.psf.reach, box)).of_sites(
        chosen, site_list
    )
    filling = own.fit.filling[chosen] * np.isin(numbers, kind.numbers)
    return wider.replace(fit=own.fit.replace(filling=filling))


def own_site_list(kind: Kind, numbers: Array, sites: AllSites) -> SiteList:
    """These sites where the kind shows them."""
    positions = sites.positions.copy()
    positions[kind.numbers] = kind.calibration.sites
    return SiteList(positions=positions[numbers], cells=grid_cells(positions[numbers]))


def covering(pixels: Pixels, sites: Array, reach: int, box: Box) -> Pixels:
    """The maps, padded with their medians to cover these sites too, as far as `box` allows."""
    first, last = np.array([[part.start, part.stop] for part in box]).T
    start, stop = mapped_part(sites, reach)
    own_stop = np.add(pixels.origin, pixels.shape)
    start, stop = (
        np.minimum(np.maximum(start, first), pixels.origin),
        np.maximum(np.minimum(stop, last), own_stop),
    )
    widths = np.c_[pixels.origin - start, stop - own_stop]
    maps = {
        name: np.pad(image, widths, constant_values=np.median(image))
        for name in ("offset", "read_noise", "background", "scatter")
        if (image := getattr(pixels, name)) is not None
    }
    return pixels.replace(origin=start.tolist(), shape=(stop - start).tolist(), **maps)

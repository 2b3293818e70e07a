"""A calibration, carried over to other sites. Each new site takes after one of the old, in every image."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import is_lit
from mikado.errors import CalibrationError
from mikado.fitting.shot.sites import covering
from mikado.model.geometry import SiteList
from mikado.model.numbering import grid_cells


def kind_by_kind(
    calibration: Calibration, change: Callable[[Calibration], Calibration | None]
) -> Calibration:
    """With each kind of image changed. The images of a kind that becomes None are no longer calibrated."""
    plains = [change(plain) for plain in calibration.kinds_of_image]
    assert plains[0] is not None
    by_image = [None if kind is None else plains[kind] for kind in calibration.image_kinds]
    return plains[0].with_images(by_image, calibration.image_names)


def carried(plain: Calibration, models: Array, sites: SiteList) -> Calibration:
    """For these sites, with no layout and no strays. Each is like the old site that `models` gives for it."""
    old_shown, offsets = plain.shown_sites, np.zeros(plain.sites.shape)
    offsets[old_shown] = plain.as_shown().sites - plain.sites[old_shown]
    shown = np.flatnonzero(np.isin(models, old_shown))
    if not len(shown):
        raise CalibrationError("one image of the shot shows none of the layout's traps. List its traps too.")
    seen_at = sites.positions + offsets[models]

    pixels = plain.pixels
    is_new = np.hypot(*(sites.positions - plain.sites[models]).T) > plain.psf.hwhm
    if pixels:
        frame = np.s_[0 : plain.camera.shape[0], 0 : plain.camera.shape[1]]
        pixels = covering(pixels, seen_at[is_new], plain.psf.reach, frame) if is_new.any() else pixels
    new = plain.replace(pixels=pixels).of_sites(models, sites)
    if new.view and (len(shown) < len(models) or offsets.any()):
        view = new.view.replace(sites=shown, positions=seen_at[shown], cells=grid_cells(seen_at[shown]))
        return new.replace(view=view)
    return new


def site_list(positions: Array) -> SiteList:
    return SiteList(positions=positions, cells=grid_cells(positions))


def with_further_sites(calibration: Calibration, places: Array) -> Calibration:
    """With sites at these places after its own, and with no layout."""
    if not len(places):
        return kind_by_kind(
            calibration, lambda plain: plain.replace(layout=None, layout_map=None, strays=None)
        )
    models = np.r_[np.arange(len(calibration.sites)), nearest_lit(calibration, places)]
    sites = SiteList(positions=np.r_[calibration.sites, places])
    return kind_by_kind(calibration, lambda plain: carried(plain, models, sites))


def stray_places(calibration: Calibration) -> Array:
    """(m, 2) of all images together."""
    places = np.zeros((0, 2))
    for plain in calibration.kinds_of_image:
        if plain.strays:
            places = np.r_[places, apart_from(plain.strays.positions, places, plain.psf.hwhm)]
    return places


def apart_from(places: Array, others: Array, distance: float) -> Array:
    """The places that have none of the others within this distance."""
    return np.asarray(places[cKDTree(others).query(places)[0] > distance]) if len(others) else places


def nearest_lit(calibration: Calibration, places: Array, among: Array | None = None) -> Array:
    """The number of the nearest site that has been measured, of all or of those `among`."""
    lit = np.flatnonzero(is_lit(calibration) if among is None else among)
    return np.asarray(lit[cKDTree(calibration.sites[lit]).query(places)[1]])

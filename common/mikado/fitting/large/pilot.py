"""The pilot: one well-lit tile, whose ordinary fit gives what all tiles share."""

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.fitting import settings
from mikado.fitting.large.store import Store
from mikado.fitting.large.tiling import tile_size
from mikado.fitting.sample import BIN, Box
from mikado.fitting.start import anchors
from mikado.fitting.start.given import cells_of, is_plane, match_spots, shows_spots
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, with_static_spots
from mikado.model.geometry import SiteList
from mikado.model.motion import JUMPING


def pilot_box(store: Store, steady: Array, sites: Array | None) -> Box:
    """Choose the pilot: where the light fluctuates most, near the middle, with edges that cut few atoms."""
    sides, lit = tile_size(store.size, len(store.times)), store.activity.lit()
    binned = ndimage.uniform_filter(steady - np.median(steady), BIN)[BIN // 2 :: BIN, BIN // 2 :: BIN]
    # Atoms that never go dark show in the mean image alone.
    worth = (
        lit + 0.01 * (binned / np.abs(binned).max(initial=1e-30))[: len(lit), : lit.shape[1]].clip(0) + 1e-4
    )
    if sites is not None:
        listed = np.zeros(lit.shape)
        listed[*(sites // BIN).astype(int).clip(0, np.subtract(lit.shape, 1)).T] = 1
        worth *= ndimage.maximum_filter(listed, 5)
    worth = ndimage.gaussian_filter(ndimage.uniform_filter(worth, sides // BIN // 2 + 1, mode="constant"), 2)
    worth = ndimage.uniform_filter(worth, sides // BIN // 2 + 1, mode="constant")
    worth *= 1 - np.square(np.indices(lit.shape).T / lit.shape - 0.5).sum(-1).T
    middle = np.array(np.unravel_index(worth.argmax(), worth.shape)) * BIN
    starts = (middle - sides // 2).clip(0, store.size - sides)
    part, spans = steady[*map(slice, starts, starts + sides)], []
    for axis, (start, side) in enumerate(zip(starts.tolist(), sides.tolist(), strict=True)):
        light, slack = ndimage.uniform_filter1d(part.mean(1 - axis), 3), side // 8 + 1
        first = start and start + int(light[:slack].argmin())
        cut = start + side < store.size[axis] and int(light[: -slack - 1 : -1].argmin())
        spans.append(slice(first, start + side - cut))
    return spans[0], spans[1]


def placed(sites: Array, like: Calibration | None, pilot: Scene, field: Scene, steady: Array) -> Array:
    """The given sites at their present positions, followed by any spots that they do not include.

    Only the edges of the whole array show whether it has moved by whole steps.
    """
    if like is None:
        pilot.require_atoms()
    hwhm, cells = like.psf.hwhm if like else pilot.survey.hwhm, cells_of(sites, like)
    jumping = like and like.fit and like.fit.drift >= JUMPING
    if shows_spots(sites, hwhm) and pilot.many and not jumping:
        some = find_spots(pilot.moving, hwhm) + pilot.sample.origin - field.sample.origin
        spots = with_static_spots(some, steady, hwhm, field.dark is not None)
        enough = len(spots) >= settings.SPOTS_FOR_SITES[1] * len(sites)
        return np.vstack(match_spots(sites, spots, hwhm, like)) if enough else sites
    if not is_plane(cells):
        return anchors.onto_light(sites, steady, hwhm)
    filling = like.fit.filling if like and like.fit else np.ones(len(sites))
    return anchors.onto_lattice(sites, cells, filling, field.moving, steady, hwhm)[0]


def part_of(like: Calibration, chosen: Array, sites: Array) -> Calibration:
    """Some sites of an older calibration, at new places."""
    return like.replace(
        lattice=None,
        site_list=SiteList(positions=sites, cells=None if like.cells is None else like.cells[chosen]),
        psf=like.psf.replace(variants=None, site_variant=None),
        signal=like.signal.replace(site_brightness=like.site_brightness[chosen]),
        fit=like.fit and like.fit.replace(filling=like.fit.filling[chosen]),
        kinds=None,
        pixels=None,
        pixel_filter=None,
    )

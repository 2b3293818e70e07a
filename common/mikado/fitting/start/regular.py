"""The lattice behind a rough list of crowded sites, in which some are missing, merged or out of place."""

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.outline import among
from mikado.model.lattice import on_lattice, reduced, site_spacing
from mikado.model.matrix import CROWDED_SPACING

_STEPS_A_PEAK = 12  # wave vectors that are tried across the width of a Bragg peak


def on_their_lattice(sites: Array, hwhm: float) -> tuple[Array, Array] | None:
    """The sites, with the crowded ones replaced by points of their lattice; and each one's cell, or NaN.

    Returns None if they form no lattice.
    """
    crowded = cKDTree(sites).query(sites, [2])[0][:, 0] < CROWDED_SPACING * hwhm
    affine = _lattice_through(sites[crowded]) if crowded.sum() >= settings.SITES_FOR_A_LATTICE else None
    if affine is None:
        return None
    near = np.rint((sites[crowded] - affine[2]) @ np.linalg.inv(affine[:2])).astype(int)
    cells = np.indices(np.ptp(near, axis=0) + 1).reshape(2, -1).T + near.min(0)
    places, spacing = on_lattice(cells, affine), np.hypot(*affine[0])
    inside = among(sites[crowded], places, spacing)
    # The outline also spans the gaps between separate patches.
    inside &= cKDTree(sites[crowded]).query(places)[0] < (1 + settings.IRREGULAR) * spacing
    # A rectangle's corners are its dimmest and most blurred sites, so the list may lack one.
    inside |= inside.mean() > settings.NEARLY_A_BOX
    if not 0 < inside.sum() <= settings.PLACES_FOR_EACH_SITE * crowded.sum():
        return None
    others = sites[~crowded]
    others = others[cKDTree(places[inside]).query(others)[0] > spacing]
    return np.r_[places[inside], others], np.r_[cells[inside], np.full(others.shape, np.nan)]


def _lattice_through(sites: Array) -> Array | None:
    """(3, 2) its two vectors and a point, from the two highest Bragg peaks of the sites."""
    centre, spacing = sites.mean(0), site_spacing(sites)
    lowest, highest = np.divide(settings.BRAGG_RANGE, spacing)
    peak_widths = 1 / (np.ptp(sites, axis=0) + spacing)
    axes = [np.arange(-highest, highest, width / _STEPS_A_PEAK) for width in peak_widths]
    down, across = (np.exp(2j * np.pi * np.outer(axes[k], sites[:, k] - centre[k])) for k in (0, 1))
    amplitudes = (down @ across.T).ravel() / len(sites)
    vectors = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)
    lengths = np.hypot(*vectors.T)
    heights = np.abs(amplitudes) * ((lengths > lowest) & (lengths < highest))

    first = int(heights.argmax())
    along_the_first = np.abs(vectors @ vectors[first]) > settings.SAME_DIRECTION * lengths * lengths[first]
    second = int((heights * ~along_the_first).argmax())
    if heights[second] < settings.BRAGG_HEIGHT:
        return None
    steps = np.linalg.inv(vectors[[first, second]]).T
    point = centre + np.angle(amplitudes[[first, second]]) / (2 * np.pi) @ steps
    return np.vstack([reduced(steps), point])

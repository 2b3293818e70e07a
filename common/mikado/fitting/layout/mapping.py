"""The map from a layout to the camera, by Bayesian least squares. The evidence says if it bends."""

from itertools import product

import numpy as np

from mikado.arrays import Array
from mikado.calibration.layout import POWERS, Layout, LayoutMap, map_terms
from mikado.fitting.layout import settings
from mikado.fitting.layout.orientation import Orientation
from mikado.fitting.layout.search import Placement

_DEGREES = POWERS.sum(1)
_ANY_SHIFT = 100.0  # pixels
# The priors that are tried.
_STRETCHES = 0.03, 0.5  # of the array's radius, by which its edge lies off a map with one scale
_DRIFTS = 0.001, 0.03  # the same, off an older map
_DISTORTIONS = 0.0, 0.1, 0.3, 1.0, 3.0  # pixels at the array's edge
_SCATTERS = settings.FINEST_PLACE * np.geomspace(1, 64, 13)


def map_of(layout: Layout, spots: Array, placement: Placement, stated: Orientation | None) -> LayoutMap:
    matched = placement.matched
    return first_map(layout.points[placement.traps[matched]], spots[matched], placement.axes, bool(stated))


def first_map(points: Array, sites: Array, axes: Array, oriented: bool) -> LayoutMap:
    """From traps and their sites. The rough `axes` say whether the map mirrors, which a chain cannot.

    Unless those are `oriented` by the user, a chain's map is marked as holding along the chain alone.
    """
    centre = points.mean(0)
    radius = float(np.hypot(*(points - centre).T).max())
    scaled = (points - centre) / radius

    # The nearest map with one scale, as one complex factor.
    handed = np.array([1, 1j if np.linalg.det(axes) > 0 else -1j])
    in_layout, on_camera = scaled @ handed, (sites - sites.mean(0)) @ [1, 1j]
    factor = np.vdot(in_layout, on_camera) / np.vdot(in_layout, in_layout)
    coefficients = np.zeros((len(POWERS), 2))
    coefficients[0] = sites.mean(0)
    coefficients[1:3] = np.c_[(factor * handed).real, (factor * handed).imag]

    across, along = np.linalg.eigh(scaled.T @ scaled)[1].T
    is_chain = abs(factor) * np.abs(scaled @ across).max() < settings.STRAIGHT
    similar = LayoutMap(
        centre=centre.tolist(),
        radius=radius,
        coefficients=coefficients,
        covariance=np.zeros((len(POWERS),) * 2),
        reach=1.0,
        scatter=0.0,
        line=along.tolist() if is_chain and not oriented else None,
    )
    return _updated(similar, points, sites, _STRETCHES)


def refined_map(older: LayoutMap, points: Array, sites: Array) -> LayoutMap:
    """What the older map knows stands where these traps do not reach, so a small hologram cannot spoil it."""
    return _updated(older, points, sites, _DRIFTS)


def _updated(prior: LayoutMap, points: Array, sites: Array, slopes: tuple[float, ...]) -> LayoutMap:
    scaled = prior.scaled(points)
    terms, reach = map_terms(scaled), max(float(np.hypot(*scaled.T).max()), prior.reach)
    misses = sites - terms @ prior.coefficients
    moments, pull, squares = terms.T @ terms, terms.T @ misses, np.square(misses).sum()
    pixels_per_radius = np.sqrt(abs(np.linalg.det(prior.coefficients[1:3])))

    outcomes = []
    for slope, distortion in product(slopes, _DISTORTIONS):
        room = np.array([_ANY_SHIFT, slope * pixels_per_radius, distortion / reach**2, distortion / reach**3])
        variances, directions = np.linalg.eigh(prior.covariance + np.diag(room[_DEGREES] ** 2))
        root = directions * np.sqrt(variances.clip(0))
        for scatter in _SCATTERS:
            stiffness = root.T @ moments @ root / scatter**2 + np.eye(len(POWERS))
            covariance = root @ np.linalg.solve(stiffness, root.T)
            change = covariance @ pull / scatter**2
            cost = (squares - (pull * change).sum()) / (2 * scatter**2) + np.linalg.slogdet(stiffness)[1]
            cost += misses.size * np.log(scatter) + settings.DISTORTION_COST * bool(distortion)
            outcomes.append((cost, bool(distortion), change, covariance))
    _, distorted, change, covariance = min(outcomes, key=lambda outcome: outcome[0])
    if not (distorted or prior.distorted):
        change[_DEGREES > 1] = 0  # but for rounding it is already
    return prior.replace(
        coefficients=prior.coefficients + change,
        covariance=covariance,
        reach=reach,
        scatter=float(np.sqrt(np.square(misses - terms @ change).sum(1).mean())),
        distorted=distorted or prior.distorted,
    )

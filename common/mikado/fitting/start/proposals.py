"""Starts with no sites given: a lattice, spots, and overlapping sites. The likeliest outcome wins."""

from collections.abc import Iterator

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.outline import fades_out
from mikado.fitting.residual import Residual
from mikado.fitting.rounds import Tick
from mikado.fitting.selection import select_sites
from mikado.fitting.shape import Shape
from mikado.fitting.start import spots
from mikado.fitting.start.completion import completed
from mikado.fitting.start.evidence import cost_of_fit
from mikado.fitting.start.lattice_search import Found, cells_over_light, find_lattice, locate
from mikado.fitting.start.levels import start_by_site, start_on_lattice
from mikado.fitting.start.overlapping import overlapping_sites
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import survey
from mikado.fitting.state import State
from mikado.model.lattice import on_lattice
from mikado.model.matrix import CROWDED_SPACING

_CLEAR_LATTICE = 3.0  # times the strength that chance could give


def find_sites(scene: Scene, lattice: bool | None, spacing: float | None, tick: Tick) -> State:
    scene.require_atoms()
    found = None if lattice is False else _lattice(scene, spacing)
    tick()
    best, least = None, np.inf
    for state in _starts(scene, found, lattice, spacing):
        if (cost := _fitted_cost(state, tick)) < least:
            best, least = state, cost
            if _conclusive(state, found):
                break
    if best is None:
        raise CalibrationError(_why_no_sites(scene, lattice))
    while scene.many and not lattice and (fuller := completed(scene, best)):
        cost, gained = _fitted_cost(fuller, tick), len(fuller.sites) > len(best.sites)
        if cost < least:
            best, least = fuller, cost
        if not (best is fuller and gained):
            break
    return best


def _fitted_cost(state: State, tick: Tick) -> float:
    return cost_of_fit(state) if select_sites(state, tick) else np.inf


def _conclusive(state: State, found: Found | None) -> bool:
    """Whether no other start need be tried."""
    residual = Residual(state)
    # Traps that are seldom empty vary so little that the allowance for blurred photons can hide most of them.
    # Elsewhere it has to stay: more starts would fit that blur by splitting a site.
    left = residual.unexplained(blur=0) if state.mostly_full else residual.unexplained()
    if left > settings.UNEXPLAINED[0] / 3:
        return False
    large = len(state.sites) > settings.LARGE_ARRAY
    if state.on_lattice:
        # A wrong lattice can take up any light, but not with atoms that are all alike.
        alike = state.crowded and state.spread < settings.CROWDED_SPREAD / 2
        return large and (alike or bool(found and found.strength > _CLEAR_LATTICE))
    # Spots alone miss the outskirts of a cloud.
    cloud = found is not None and large and fades_out(state.sites, state.labels.filled.sum(0))
    return not (state.crowded or cloud or len(residual.hidden_sites))


def _lattice(scene: Scene, spacing: float | None) -> Found | None:
    found = find_lattice(scene.moving, scene.survey.hwhm, spacing)
    if spacing and not found and (found := find_lattice(scene.moving, scene.survey.hwhm, None)):
        raise CalibrationError(
            f"no lattice with a spacing near {spacing:g} px, but one with "
            f"{np.hypot(*found.vectors[0]):.2f} px. Give --spacing in pixels, or leave it out."
        )
    return found


def _starts(
    scene: Scene, found: Found | None, lattice: bool | None, spacing: float | None
) -> Iterator[State]:
    """The likelier kind of array first."""
    laid, free = _lay(scene, found, scene.moving) if found else None, scene.many and not lattice
    spots_first = False
    if found and laid and free:
        resolved = laid.spacing > 1.2 * CROWDED_SPACING * scene.survey.hwhm
        still = np.median(np.hypot(*laid.shifts.T)) < 0.5 * scene.survey.hwhm
        spots_first = (resolved and still) or found.strength < _CLEAR_LATTICE
    if laid and not spots_first:
        yield laid
    if free:
        yield from _from_spots(scene)
    if free and scene.dark:
        yield from _from_spots(scene, steady=True)
    if laid and spots_first:
        yield laid
    if lattice is not False and not (found and found.strength > _CLEAR_LATTICE):
        yield from _dense_cloud(scene, spacing)
    if free:
        hwhm = scene.survey.hwhm
        yield from _listed(scene, overlapping_sites(scene.moving, scene.steady, hwhm), hwhm)


def _dense_cloud(scene: Scene, spacing: float | None) -> Iterator[State]:
    """Only its holes and its rim show a nearly full lattice, and its outline widens the survey's atoms."""
    blur, light = 2 * scene.survey.hwhm, (scene.images - np.quantile(scene.images[0], 0.1)).clip(0)
    hwhm, _, significance = survey(scene.moving - ndimage.gaussian_filter(scene.moving, (0, blur, blur)))
    if significance < settings.ATOMS_CLEAR:
        return
    # Roots even out the shot noise.
    roots = np.sqrt(light + 0.1 * ndimage.gaussian_filter(light.mean(0), blur).max())
    if (found := find_lattice(roots, hwhm, spacing, faint=True)) and (laid := _lay(scene, found, roots)):
        yield laid


def _lay(scene: Scene, found: Found, images: Array) -> State | None:
    reciprocal, point, shifts = locate(images, found.reciprocal, [found.sharpening])
    affine, hwhm = np.r_[found._replace(reciprocal=reciprocal).vectors, [point]], found.sharpening.hwhm
    cells = cells_over_light(scene.moving, affine, hwhm)
    if len(cells) < 4:
        return None
    state = scene.state(Shape.gaussian(hwhm), on_lattice(cells, affine), cells, shifts)
    start_on_lattice(state, scene.survey.power)
    return state


def _from_spots(scene: Scene, steady: bool = False) -> Iterator[State]:
    sites, hwhm = np.zeros((0, 2)), scene.steady_survey.hwhm if steady else scene.survey.hwhm
    if not steady:
        sites, hwhm = spots.merge_twins(spots.find_spots(scene.moving, hwhm), scene.moving, hwhm)
    return _listed(scene, spots.with_static_spots(sites, scene.steady, hwhm, scene.dark is not None), hwhm)


def _listed(scene: Scene, sites: Array, hwhm: float) -> Iterator[State]:
    if len(sites):
        state = scene.state(Shape.gaussian(hwhm), sites, None)
        start_by_site(state, scene.moving)
        yield state


def _why_no_sites(scene: Scene, lattice: bool | None) -> str:
    blobs = f"atoms of half width {scene.survey.hwhm:.1f} px"
    if scene.survey.significance <= settings.ATOMS_SEEN:
        return scene.no_atoms
    if not scene.many and not lattice:
        return (
            f"too few frames: {len(scene.images)} show {blobs} but no lattice, and other patterns need at "
            f"least {settings.MANY_FRAMES}. Give about 100, or cut large frames down with --roi."
        )
    cure = (
        "Give --spacing or more frames"
        if lattice
        else "Give more frames, --sites, or --dark if they are always bright"
    )
    return (
        f"the frames show {blobs}, but no {'lattice' if lattice else 'sites'} can be told apart: "
        f"they are badly defocused, too dim or too few. Check the focus. {cure}."
    )

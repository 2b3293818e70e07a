"""Starts with no sites given: spots, a lattice, and overlapping sites. The objective chooses among them."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.residual import Residual, unexplained_share
from mikado.fitting.rounds import Tick, converge
from mikado.fitting.selection import advantage, likeliest, pruned, select_sites, with_pattern
from mikado.fitting.shape import gaussian_psf
from mikado.fitting.start import spots
from mikado.fitting.start.first import Guess
from mikado.fitting.start.lattice_search import Found, cells_over_light, find_lattice, locate
from mikado.fitting.start.overlapping import overlapping_sites
from mikado.fitting.start.refining import refined
from mikado.fitting.start.regular import on_their_lattice
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import survey
from mikado.fitting.stray_light import is_stray_light
from mikado.model.lattice import on_lattice
from mikado.model.matrix import CROWDED_SPACING


class _Candidate(NamedTuple):
    fit: Hypothesis
    selected: bool  # whether the moves have been tried on it


def find_sites(scene: Scene, lattice: bool | None, spacing: float | None, tick: Tick) -> Hypothesis:
    scene.require_atoms()
    best: _Candidate | None = None
    best_unmerged: _Candidate | None = None  # of those whose sites are surely single traps
    for start in _refined_starts(scene, Starts(scene, lattice, spacing), tick):
        fit = pruned(start, tick)
        selects = fit is not None and _is_nearly_right(fit, scene)
        fit = fit and (select_sites(fit, tick) if selects else with_pattern(fit, tick))
        if fit is None:
            continue
        if best is None or _beats(fit, best.fit):
            best = _Candidate(fit, selects)
            if _conclusive(fit, scene):
                return fit if selects else select_sites(fit, tick) or fit
        if not _may_be_merged(fit, scene) and (best_unmerged is None or _beats(fit, best_unmerged.fit)):
            best_unmerged = _Candidate(fit, selects)

    fit = _completed(best, tick)
    # Merged sites can beat the true ones only while some of those are missing. So let the moves add them.
    if fit and best and _may_be_merged(best.fit, scene) and (rival := _completed(best_unmerged, tick)):
        fit = rival if _beats(rival, fit) else fit
    if fit is None:
        raise CalibrationError(_why_no_sites(scene, lattice))
    return fit


def _completed(candidate: _Candidate | None, tick: Tick) -> Hypothesis | None:
    """With the moves tried. None if there is no candidate, or none of its sites is left."""
    if candidate is None or candidate.selected:
        return candidate and candidate.fit
    fit = pruned(converge(candidate.fit, tick), tick)
    return fit and select_sites(fit, tick)


def _refined_starts(scene: Scene, starts: "Starts", tick: Tick) -> Iterator[Hypothesis]:
    for alternatives in starts:
        start = likeliest([refined(each, tick, trim=True) for each in alternatives])
        if again := _without_stray_light(scene, start):
            yield likeliest([refined(each, tick, trim=True) for each in again])
        yield start


def _without_stray_light(scene: Scene, fit: Hypothesis) -> list[Hypothesis]:
    """New starts without the false sites, if some sites of a crowded lattice have absorbed stray light.

    The true sites near them then have wrong labels and brightness too, which rounds would not correct.
    """
    if not (scene.many and fit.priors.on_grid and fit.mostly_crowded):
        return []
    stray = is_stray_light(Residual(fit))
    if stray.all() or not (stray & (fit.loading.chance > settings.NEARLY_FULL)).any():
        return []
    psf = fit.model.psf.replace(variants=None, site_variant=None)
    guess = Guess(scene, psf, fit.sites[~stray], fit.priors.pattern[~stray], fit.hidden.shifts)
    return [guess.all_alike()]


def _beats(fit: Hypothesis, other: Hypothesis) -> bool:
    """Whether `fit` is the better one. One that leaves much of the atoms' signal unexplained always loses.

    It has taken the atoms for noise, so its objective cannot be compared.
    """
    hopeless, other_hopeless = (
        unexplained_share(Residual(each).unexplained) > settings.UNEXPLAINED[1] for each in (fit, other)
    )
    return other_hopeless if hopeless != other_hopeless else advantage(fit, other) > 0


def _is_nearly_right(fit: Hypothesis, scene: Scene) -> bool:
    """Whether the sites are resolved and only a few are missing.

    Otherwise another start is quicker than moves.
    """
    if fit.mostly_crowded or _may_be_merged(fit, scene):
        return False
    missed = len(Residual(fit).missed_sites) if fit.data.many else 0
    return missed <= 1 + settings.FEW_MISSED * len(fit.sites)


def _may_be_merged(fit: Hypothesis, scene: Scene) -> bool:
    """Whether each site may stand for several. Its light would vary, and be wider than an atom's image."""
    spread, wide = fit.model.signal.spread, fit.hwhm > settings.WIDER_THAN_AN_ATOM * scene.survey.hwhm
    return spread > (settings.SOUND_SPREAD if wide else settings.CROWDED_SPREAD)


def _conclusive(fit: Hypothesis, scene: Scene) -> bool:
    """Whether no other start need be tried."""
    residual, spread = Residual(fit), fit.model.signal.spread
    if unexplained_share(residual.unexplained) > settings.EXPLAINED:
        return False
    # Wrong crowded sites can explain any light, but not as a large lattice of equally bright atoms.
    if fit.priors.on_grid and len(fit.sites) > settings.SURELY_A_LATTICE:
        return spread < settings.CROWDED_SPREAD
    # For a large grid of resolved sites, moves find any missing ones better than another start would.
    if fit.priors.on_grid and len(fit.sites) > settings.LARGE_ARRAY and not fit.crowded.any():
        return _is_nearly_right(fit, scene)
    if fit.data.many and len(residual.missed_sites):
        return False
    if not fit.mostly_crowded:
        return not _may_be_merged(fit, scene)
    # A site that is never empty could as well be background, so it is no evidence for the pattern.
    varying = fit.crowded & (fit.atoms_seen < len(fit.counts))
    on_pattern = fit.on_pattern[fit.crowded].all()
    return bool(on_pattern and varying.sum() > settings.LARGE_ARRAY and spread < settings.SOUND_SPREAD)


class Starts:
    """The starts, with the likeliest kind of array first. Each is computed only when it is needed.

    Each item is a list of alternative hypotheses for one list of sites.
    """

    def __init__(self, scene: Scene, lattice: bool | None, spacing: float | None) -> None:
        self._scene, self._lattice, self._spacing = scene, lattice, spacing

    def __iter__(self) -> Iterator[list[Hypothesis]]:
        scene = self._scene
        free, on_grid = scene.many and not self._lattice, self._lattice is not False
        spots_first = free and not self._spacing and self._spots_are_resolved()
        # If hardly anything fluctuates, that little is the atoms' drift. Start from the mean image instead.
        steady = free and scene.dark is not None
        steady_first = steady and scene.survey.significance < settings.ATOMS_CLEAR
        if steady_first:
            yield from self._from_steady_spots()
        if spots_first:
            yield from self._from_spots()
        if on_grid and self._found:
            yield from self._laid(self._found, scene.moving)
        if on_grid and not (self._found and self._found.strength > settings.CLEAR_LATTICE):
            yield from self._dense_cloud()
        if steady and not steady_first:
            yield from self._from_steady_spots()
        if free:
            yield from self._from_covariance()
        if free and not spots_first:
            yield from self._from_spots()

    @cached_property
    def _spots(self) -> tuple[Array, float]:
        scene, hwhm = self._scene, self._scene.survey.hwhm
        sites, hwhm = spots.merge_twins(spots.find_spots(scene.moving, hwhm), scene.moving, hwhm)
        return spots.with_static_spots(sites, scene.steady, hwhm, scene.dark is not None), hwhm

    def _spots_are_resolved(self) -> bool:
        """Whether the mean image dips between most spots and their nearest neighbour."""
        sites, hwhm = self._spots
        if len(sites) < 2:
            return True
        distance, nearest = cKDTree(sites).query(sites, [2])
        mean = ndimage.gaussian_filter(self._scene.steady, 0.3 * hwhm)
        on, between = (
            ndimage.map_coordinates(mean - np.quantile(mean, settings.DIM_PIXELS), places.T, order=1)
            for places in (sites, (sites + sites[nearest[:, 0]]) / 2)
        )
        most_dip = np.mean(between < settings.DIP * on) > settings.SPOTS_WITH_A_DIP
        return bool(np.median(distance) > CROWDED_SPACING * hwhm and most_dip)

    def _from_spots(self) -> Iterator[list[Hypothesis]]:
        return self._listed(*self._spots)

    def _from_steady_spots(self) -> Iterator[list[Hypothesis]]:
        hwhm = self._scene.steady_survey.hwhm
        return self._listed(spots.with_static_spots(np.zeros((0, 2)), self._scene.steady, hwhm, True), hwhm)

    def _from_covariance(self) -> Iterator[list[Hypothesis]]:
        scene, hwhm = self._scene, self._scene.survey.hwhm
        sites = overlapping_sites(scene.moving, scene.steady, hwhm)
        if len(sites) and self._lattice is not False and (regular := on_their_lattice(sites, hwhm)):
            yield Guess(scene, gaussian_psf(hwhm), *regular).alternatives()
        yield from self._listed(sites, hwhm)

    def _listed(self, sites: Array, hwhm: float) -> Iterator[list[Hypothesis]]:
        if len(sites):
            yield Guess(self._scene, gaussian_psf(hwhm), sites).alternatives()

    @cached_property
    def _found(self) -> Found | None:
        moving, hwhm, spacing = self._scene.moving, self._scene.survey.hwhm, self._spacing
        found = find_lattice(moving, hwhm, spacing)
        if spacing and not found and (found := find_lattice(moving, hwhm, None)):
            raise CalibrationError(
                f"no lattice with a spacing near {spacing:g} px, but one with "
                f"{np.hypot(*found.vectors[0]):.2f} px. Give --spacing in pixels, or leave it out."
            )
        return found

    def _dense_cloud(self) -> Iterator[list[Hypothesis]]:
        """A start for a nearly full lattice, which shows only at its holes and its rim.

        The cloud's outline makes the survey's atoms too wide, so their width is measured again without it.
        """
        scene = self._scene
        blur = 2 * scene.survey.hwhm
        light = (scene.images - np.quantile(scene.images[0], settings.DIM_PIXELS)).clip(0)
        hwhm, _, significance = survey(scene.moving - ndimage.gaussian_filter(scene.moving, (0, blur, blur)))
        if significance < settings.ATOMS_CLEAR:
            return
        # Taking the square root makes the shot noise the same at all levels of light.
        roots = np.sqrt(light + 0.1 * ndimage.gaussian_filter(light.mean(0), blur).max())
        if found := find_lattice(roots, hwhm, self._spacing, faint=True):
            yield from self._laid(found, roots)

    def _laid(self, found: Found, images: Array) -> Iterator[list[Hypothesis]]:
        reciprocal, point, shifts = locate(images, found.reciprocal, [found.sharpening])
        affine, hwhm = np.r_[found._replace(reciprocal=reciprocal).vectors, [point]], found.sharpening.hwhm
        cells = cells_over_light(self._scene.moving, affine, hwhm)
        # Light along one line of cells is a chain, and says nothing of the lattice's second vector.
        if len(cells) >= settings.SITES_FOR_A_PATTERN and np.linalg.matrix_rank(cells - cells[0]) == 2:
            yield [
                Guess(self._scene, gaussian_psf(hwhm), on_lattice(cells, affine), cells, shifts).on_lattice()
            ]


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

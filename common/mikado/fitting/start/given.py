"""Starts from what the lab knows: its list of sites, an older calibration, or known occupancies."""

from typing import TypeGuard

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.diagnostics import refuse_few_atoms
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.outcome import Outcome
from mikado.fitting.residual import Residual
from mikado.fitting.rounds import Tick, converge
from mikado.fitting.selection import likeliest, without_false_atoms
from mikado.fitting.shape import as_measured, full_reach, gaussian_psf
from mikado.fitting.start import anchors
from mikado.fitting.start.first import Guess
from mikado.fitting.start.refining import refined
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, summits, with_static_spots
from mikado.fitting.updates.labels import with_known_labels
from mikado.model.lattice import site_spacing
from mikado.model.matrix import CROWDED_SPACING
from mikado.model.motion import JUMPING
from mikado.model.numbering import grid_cells
from mikado.model.psf import HWHM_PER_SIGMA


def refuse_steady(labels: Array) -> None:
    if (steady := np.flatnonzero(labels.all(0) | ~labels.any(0))).size:
        raise CalibrationError(
            f"--labels: site {steady[0]} never changes, so it cannot be found. Give --sites too."
        )


def sites_of_labels(scene: Scene, labels: Array) -> Array:
    """(n, 2) in the whole frame: where the light follows each column of the labels."""
    scene.require_atoms()
    refuse_steady(labels)
    found, sigma = [], 0.7 * scene.survey.hwhm / HWHM_PER_SIGMA
    for column in (labels - labels.mean(0)).T.astype(np.float32):
        image = ndimage.gaussian_filter(np.tensordot(column, scene.moving, 1), sigma)
        found.append(summits(image, image == image.max(), 1.0)[0])
    return np.asarray(found + scene.sample.origin)


def follow_sites(
    scene: Scene, given: Array, like: Calibration | None, labels: Array | None, findings: Findings, tick: Tick
) -> Hypothesis:
    """The fit for sites that are known, in their order. Spots that they leave out come after them."""
    sites = given - scene.sample.origin
    fit = likeliest([refined(start, tick) for start in _starts(scene, sites, like)])
    refuse_few_atoms(int(fit.atoms_seen.sum()), len(fit.counts))
    fit = without_false_atoms(fit, tick)
    if labels is None:
        return fit
    count = len(sites)
    check_labels(labels, Residual(fit).scores[:, :count], fit.hidden.filled[:, :count], findings)
    return converge(with_known_labels(fit, labels), tick)


def cells_of(sites: Array, like: Calibration | None) -> Array | None:
    """(n, 2) the given sites' places in their grid or line, if they form one."""
    return like.cells if like else grid_cells(sites)


def is_plane(cells: Array | None) -> TypeGuard[Array]:
    return cells is not None and bool(np.ptp(cells, axis=0).all())


def _starts(scene: Scene, sites: Array, like: Calibration | None) -> list[Hypothesis]:
    if like is None:
        scene.require_atoms()
    hwhm, cells = like.psf.hwhm if like else scene.survey.hwhm, cells_of(sites, like)
    psf = as_measured(like.psf, max(like.psf.reach, full_reach(hwhm))) if like else gaussian_psf(hwhm)
    jumping = bool(like and like.fit and like.fit.drift >= JUMPING)
    as_lattice = site_spacing(sites) < CROWDED_SPACING * hwhm or jumping or not scene.many
    if is_plane(cells) and len(sites) >= settings.SITES_FOR_A_PHASE and as_lattice:
        scene.require_atoms()
        filling = like.fit.filling if like and like.fit else np.ones(len(sites))
        moved, shifts = anchors.onto_lattice(sites, cells, filling, scene.moving, scene.images.mean(0), hwhm)
        return [Guess(scene, psf, moved, cells, shifts).on_lattice()]

    moved = _onto_spots_or_light(scene, sites, hwhm, like)
    # An older fit has measured how its sites lie off their grid, and that is the better pattern.
    on_grid = is_plane(cells) and (like is None or like.lattice is not None)
    pattern = np.full(moved.shape, np.nan)
    pattern[: len(sites)] = cells if on_grid else sites
    guess, brightness = Guess(scene, psf, moved, pattern, pattern_is_grid=on_grid), None
    if like:
        brightness = like.site_brightness * like.camera.gain / scene.sample.unit
        brightness = np.r_[brightness, np.full(len(moved) - len(sites), np.median(brightness))]
    return guess.alternatives(brightness)


def unlisted_places(outcome: Outcome, given: int) -> Array:
    """(m, 2) with atoms: the sites that were fitted after the `given` ones, and light clear of all sites."""
    further = outcome.sites[given:][outcome.filled[:, given:].sum(0) > settings.STRAY_EVENTS]
    apart = settings.UNUSUALLY_CLOSE * site_spacing(outcome.sites[:given])
    clear = cKDTree(outcome.sites).query(outcome.missed)[0] > apart
    return np.asarray(np.r_[further, outcome.missed[clear]])


def compare_with_given(
    outcome: Outcome, sites: Array, origin: Array, like: Calibration | None, findings: Findings
) -> Outcome:
    """Without the sites that were fitted besides the given ones. Says how the array differs from those."""
    source, spacing = "--like" if like else "--sites", site_spacing(sites)
    extra = outcome.filled[:, len(sites) :].sum(0) > settings.STRAY_EVENTS
    if extra.any():
        where = (outcome.sites[len(sites) :][extra][0] + origin).round(1).tolist()
        text = f"Atoms appear at {extra.sum()} places that {source} does not list, such as {where}."
        (findings.doubts if like else findings.advice).append(("atoms_elsewhere", text))
    outcome = outcome.of_sites(np.arange(len(sites)))
    refuse_outside(np.flatnonzero(~outcome.in_view))
    moved_by = float(np.hypot(*(outcome.sites - sites).mean(0)))
    text = f"The sites lie {moved_by:.1f} px from where {source} has them"
    if moved_by > settings.MOVED * spacing:
        text += f", {moved_by / spacing:.1f} spacings. Check their numbers in the report."
        findings.doubts.append(("sites_moved", text))
    elif moved_by > settings.WORTH_A_NOTE:
        findings.notes.append(f"{text}.")
    return outcome


def refuse_outside(sites: Array) -> None:
    if len(sites):
        raise CalibrationError(
            f"site {sites[0]} now lies outside the frame or --roi ({len(sites)} do). "
            "Widen the region, or calibrate without --like and --sites."
        )


def check_labels(labels: Array, scores: Array, filled: Array, findings: Findings) -> None:
    """The light has to show that given labels belong to these frames and sites."""
    scores, given = (each - each.mean(0) for each in (scores, labels.astype(float)))
    varied = np.minimum(labels.sum(0), (~labels).sum(0)) >= settings.FEWEST_EMPTY
    agree = (scores * given).sum(0) / (np.linalg.norm(scores, axis=0) * np.linalg.norm(given, axis=0) + 1e-30)
    unlike = np.flatnonzero(varied & (agree < settings.LABELS_AGREE))
    steady_but_wrong = not varied.any() and (labels != filled).mean() > settings.LABELS_DIFFER
    if len(unlike) > varied.sum() / 2 or steady_but_wrong:
        raise CalibrationError(
            "--labels do not follow the light in the frames. Give one row for each frame and one column for "
            "each site, in the order of the frames and of --sites, with 1 for an atom."
        )
    if len(unlike):
        text = f"The labels of {len(unlike)} sites, such as site {unlike[0]}, do not follow their light."
        findings.doubts.append(("labels_disagree", f"{text} Check the order of the columns."))


def match_spots(sites: Array, spots: Array, hwhm: float, like: Calibration | None) -> tuple[Array, Array]:
    """The sites moved onto the spots, and the spots that are left over."""
    if outcome := anchors.onto_spots(sites, spots, hwhm):
        return outcome
    source = "--like" if like else "--sites"
    swapped = like is None and anchors.onto_spots(sites[:, ::-1], spots, hwhm)
    raise CalibrationError(
        f"the {len(sites)} sites of {source} do not match the {len(spots)} spots in the frames. "
        + ("They do with rows and columns swapped: x is the column." if swapped else
           f"Check the focus and the frames' orientation, or leave {source} out to number anew.")
    )  # fmt: skip


def shows_spots(sites: Array, hwhm: float) -> bool:
    """Whether most sites lie so far apart that each is a spot of its own."""
    return site_spacing(sites) > settings.CLEARLY_APART * CROWDED_SPACING * hwhm


def _onto_spots_or_light(scene: Scene, sites: Array, hwhm: float, like: Calibration | None) -> Array:
    """The sites where they lie now, and after them the spots that they leave out."""
    if not scene.many:
        raise CalibrationError(
            f"too few frames: {len(scene.images)}, and sites that form no large grid need at least "
            f"{settings.MANY_FRAMES}. Give about 100."
        )
    spots = np.zeros((0, 2))
    if shows_spots(sites, hwhm):
        spots = find_spots(scene.moving, hwhm)
        if len(spots) < settings.SPOTS_FOR_SITES[0] * len(sites):
            spots = with_static_spots(spots, scene.steady, hwhm, scene.dark is not None)
    if len(spots) >= settings.SPOTS_FOR_SITES[1] * len(sites):
        return np.vstack(match_spots(sites, spots, hwhm, like))
    return anchors.onto_light(sites, scene.images.mean(0), hwhm)

"""Starts from what the lab knows: its list of sites, an older calibration, or known occupancies."""

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.findings import Findings
from mikado.fitting.rounds import Tick, settle
from mikado.fitting.shape import Shape, full_reach
from mikado.fitting.start import anchors
from mikado.fitting.start.levels import start_by_site, start_on_lattice
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, summits, with_static_spots
from mikado.fitting.state import State
from mikado.model.lattice import site_spacing
from mikado.model.matrix import CROWDED_SPACING
from mikado.model.motion import JUMPING
from mikado.model.numbering import grid_cells
from mikado.model.psf import HWHM_PER_SIGMA

_FEWEST_LATTICE_SITES = 36  # with fewer, a single frame does not show the lattice's phase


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
) -> tuple[State, Array | None]:
    """The fit for sites that are known, in their order, and their cells."""
    sites = given - scene.sample.origin
    cells = like.cells if like else grid_cells(sites)
    if like is None:
        scene.require_atoms()
    hwhm, spacing = like.psf.hwhm if like else scene.survey.hwhm, site_spacing(sites)
    shape = Shape.of(like.psf, max(like.psf.reach, full_reach(hwhm))) if like else Shape.gaussian(hwhm)
    grid = cells is not None and bool(np.ptp(cells, axis=0).min() > 0)
    jumping = bool(like and like.fit and like.fit.drift >= JUMPING)
    as_lattice = spacing < CROWDED_SPACING * hwhm or jumping or not scene.many
    if cells is not None and grid and len(sites) >= _FEWEST_LATTICE_SITES and as_lattice:
        scene.require_atoms()
        filling = like.fit.filling if like and like.fit else np.ones(len(sites))
        moved, shifts = anchors.onto_lattice(sites, cells, filling, scene.moving, scene.images.mean(0), hwhm)
        state = scene.state(shape, moved, cells, shifts)
        start_on_lattice(state, scene.survey.power)
    else:
        state = _follow_spots(scene, sites, shape, like)
    # The labels can look settled at once, while single sites and the PSF's wings are not.
    settle(state, settings.MOST_ROUNDS, tick, least=5)
    compare_with_given(state, sites, scene.sample.origin, like, findings)
    if grid and (state.on_lattice or like is None or like.lattice):
        state.pattern = cells
    if labels is not None:
        check_labels(labels, state.labels.scores, state.labels.filled, findings)
        state.known = labels
        settle(state, 5, tick, least=3)
    return state, cells


def compare_with_given(
    state: State, sites: Array, origin: Array, like: Calibration | None, findings: Findings
) -> None:
    """Drop the sites that were fitted besides the given ones, and say how the array differs from those."""
    source, spacing = "--like" if like else "--sites", site_spacing(sites)
    if len(state.sites) > len(sites):
        extra = state.loadings[:, len(sites) :].sum(0) > 2
        if extra.any():
            where = (state.sites[len(sites) :][extra][0] + origin).round(1).tolist()
            text = f"Atoms appear at {extra.sum()} places that {source} does not list, such as {where}."
            (findings.doubts if like else findings.advice).append(("atoms_elsewhere", text))
        state.keep(np.arange(len(sites)))
    moved_by = float(np.hypot(*(state.sites - sites).mean(0)))
    text = f"The sites lie {moved_by:.1f} px from where {source} has them"
    if moved_by > settings.MOVED * spacing:
        text += f", {moved_by / spacing:.1f} spacings. Check their numbers in the report."
        findings.doubts.append(("sites_moved", text))
    elif moved_by > 0.5:
        findings.notes.append(f"{text}.")


def check_labels(labels: Array, scores: Array, filled: Array, findings: Findings) -> None:
    """The light has to show that given labels belong to these frames and sites."""
    scores, given = (each - each.mean(0) for each in (scores, labels.astype(float)))
    varied = np.minimum(labels.sum(0), (~labels).sum(0)) >= settings.FEWEST_EMPTY
    agree = (scores * given).sum(0) / (np.linalg.norm(scores, axis=0) * np.linalg.norm(given, axis=0) + 1e-30)
    unlike = np.flatnonzero(varied & (agree < settings.LABELS_AGREE))
    if len(unlike) > 0.5 * varied.sum() or (not varied.any() and (labels != filled).mean() > 0.25):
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


def _follow_spots(scene: Scene, sites: Array, shape: Shape, like: Calibration | None) -> State:
    if not scene.many:
        raise CalibrationError(
            f"too few frames: {len(scene.images)}, and sites that form no large grid need at least "
            f"{settings.MANY_FRAMES}. Give about 100."
        )
    spots = np.zeros((0, 2))
    if site_spacing(sites) > 1.2 * CROWDED_SPACING * shape.hwhm:
        spots = find_spots(scene.moving, shape.hwhm)
        if len(spots) < 0.75 * len(sites):
            spots = with_static_spots(spots, scene.steady, shape.hwhm, scene.dark is not None)
    if len(spots) >= 0.3 * len(sites):
        outcome = match_spots(sites, spots, shape.hwhm, like)
        moved = np.r_[outcome]
        pattern = np.r_[sites, outcome[1] - (outcome[0] - sites).mean(0)]
    else:
        moved, pattern = anchors.onto_light(sites, scene.images.mean(0), shape.hwhm), sites
    state, known = scene.state(shape, moved, pattern), None
    if like:
        known = like.site_brightness * like.camera.gain / scene.sample.unit
        known = np.r_[known, np.full(len(moved) - len(sites), np.median(known))]
    start_by_site(state, scene.moving, known)
    return state

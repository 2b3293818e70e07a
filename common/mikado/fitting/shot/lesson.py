"""Calibrates a dim kind of image with the help of a brighter one's calibration, the "teacher"."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import Fit
from mikado.calibration.shot import View
from mikado.errors import CalibrationError
from mikado.fitting import diagnostics
from mikado.fitting import settings as fit_settings
from mikado.fitting.arguments import Frames, Told, checked_box, checked_dark, checked_labels
from mikado.fitting.assembly import assemble
from mikado.fitting.dark import Dark
from mikado.fitting.data import Data
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import is_most
from mikado.fitting.large import tile_fit
from mikado.fitting.large.pilot import pilot_box
from mikado.fitting.large.stitching import Piece, Quilt
from mikado.fitting.large.store import Store
from mikado.fitting.large.tiling import Tile, in_threads, tiles_over, within
from mikado.fitting.movement import first_fit
from mikado.fitting.one_kind import Fitted, Found, dark_of, hold, unlit
from mikado.fitting.outcome import Outcome
from mikado.fitting.progress import Meter, Progress
from mikado.fitting.residual import Residual, unexplained_share
from mikado.fitting.sample import Box, Sample, first_frame
from mikado.fitting.shot import settings
from mikado.fitting.shot.teaching import Teacher, follow_in_tile, follow_teacher
from mikado.fitting.start.given import check_labels, refuse_outside
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import survey
from mikado.fitting.trial import Trial, try_out, try_without_atoms
from mikado.fitting.updates.camera import Readings
from mikado.fitting.updates.noise import smooth_baseline
from mikado.model.motion import JUMPING
from mikado.model.window import Window, room_to_move


class Lesson(NamedTuple):
    fitted: Fitted
    explains: bool  # False if the frames may hold atoms at sites that the teacher lacks


def teach(teacher: Calibration, frames: Frames, told: Told, progress: Progress | None) -> Lesson:
    """`teacher` is a fitted calibration of one image, which shows all its sites. Labels are for those."""
    meter, findings = Meter(progress), Findings()
    meter.stage("Reading frames", 0.05)
    size = first_frame(frames).shape
    if size != teacher.camera.shape:
        raise CalibrationError(
            f"the frames have shape {list(size)}, and --like is for {list(teacher.camera.shape)}. "
            "Calibrate on all the images of the shot."
        )
    sample, source = hold(frames, _overlap(room_to_move(teacher), checked_box(told.roi, size)), False, meter)
    refuse_outside(np.flatnonzero(~within(teacher.sites, sample.box)))
    diagnostics.refuse_saturated(sample, fit_settings.CLIPPED_PIXELS[1])
    known = None
    if told.labels is not None:
        known = checked_labels(told.labels, sample.total, teacher.sites)[source.times]
    darks = None if told.dark is None else checked_dark(told.dark, size)
    dark = dark_of(darks, source, meter)

    meter.stage("Fitting", 0.9)
    if isinstance(source, Store):
        traits, (found, overlooks) = source.traits, _in_tiles(teacher, source, dark, known, meter)
    else:
        traits, (found, overlooks) = sample, _whole(teacher, source, dark, known, meter)
    outcome, atoms = found.outcome, int(found.outcome.filled.sum())
    draft = _assembled(teacher, found, traits)

    meter.stage("Setting the threshold", 1.0)
    if not atoms:
        trial = try_without_atoms(_as_background(draft, teacher), source)
        explains = not overlooks
    else:
        diagnostics.refuse_few_atoms(atoms, len(outcome.filled))
        if known is not None:
            check_labels(known, outcome.scores, outcome.scores > 0.5, findings)
        trial = try_out(draft, source, known, unlit(darks, traits), taught=True)
        _check(trial, outcome, findings)
        explains = _explains(outcome, teacher)
    meter.finish()
    calibration = findings.written_into(trial.calibration)
    return Lesson(Fitted(calibration, source, found.mean, traits, outcome.correlation, trial), explains)


def _overlap(box: Box, other: Box) -> Box:
    rows, columns = (
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(box, other, strict=True)
    )
    if rows.start >= rows.stop or columns.start >= columns.stop:
        refuse_outside(np.zeros(1, int))
    return rows, columns


def _whole(
    calibration: Calibration, sample: Sample, dark: Dark | None, known: Array | None, meter: Meter
) -> tuple[Found, bool]:
    """The fit, and whether it has found no atoms although light fluctuates in the frames."""
    scene, every = Scene(Data.of(sample, dark)), np.arange(len(calibration.sites))
    teacher = Teacher.of(calibration, Window.whole(calibration), every, scene)
    fit = follow_teacher(scene, teacher, calibration.cells, known, meter.tick)
    return Found(
        Outcome.of(fit), fit, dark, sample.images.mean(0)
    ), not fit.atoms_seen.any() and _shows_atoms(scene)


def _in_tiles(
    calibration: Calibration, store: Store, dark: Dark | None, known: Array | None, meter: Meter
) -> tuple[Found, bool]:
    """As `_whole`. The first tile gives the light, the PSF and each frame's shift to the others."""
    whole, mean, sites = Window.whole(calibration), store.mean(), calibration.sites - store.traits.origin

    def part(box: Box, margin: float) -> tuple[Scene, Array, Array | None]:
        own_dark = dark and Dark(dark.offset[box], None if dark.excess is None else dark.excess[box])
        chosen = np.flatnonzero(within(sites, box, margin))
        return Scene(Data.of(store.read(box), own_dark)), chosen, None if known is None else known[:, chosen]

    first_scene, chosen, labels = part(pilot_box(store, mean - (dark.offset if dark else 0), sites), 0.0)
    taught = Teacher.of(calibration, whole, chosen, first_scene)
    cells = None if calibration.cells is None else calibration.cells[chosen]
    pilot = follow_teacher(first_scene, taught, cells, labels, meter.tick)
    light = np.median(pilot.brightness / taught.brightness)
    moved, own_psf = (pilot.sites - taught.sites).mean(0), "psf" in pilot.priors.parts

    def fit_tile(tile: Tile) -> Piece:
        scene, numbers, labels = part(tile.box, pilot.hwhm)
        if len(numbers):
            teacher = Teacher.of(calibration, whole, numbers, scene)
            psf = pilot.model.psf.replace(variants=None, site_variant=None) if own_psf else teacher.psf
            teacher = teacher._replace(
                sites=teacher.sites + moved, brightness=light * teacher.brightness, psf=psf
            )
            fit = follow_in_tile(scene, teacher, pilot, labels)
        else:
            fit = tile_fit.follow(scene, pilot, tile_fit.Plan(np.zeros((0, 2))), None)
        listed = np.full(len(fit.sites), len(numbers) > 0)
        varies = pilot.model.psf.variants is not None
        return Piece(Outcome.of(fit), np.resize(numbers, len(listed)), listed, listed, varies)

    meter.stage("Fitting tiles", 0.9)
    halo = int(pilot.model.psf.reach + 3 * pilot.hwhm + np.abs(pilot.hidden.shifts).max()) + 1
    quilt, tiles = Quilt(Outcome.of(pilot), store.size), tiles_over(store.size, len(store.times), halo)
    for tile, piece in zip(tiles, in_threads(fit_tile, tiles), strict=True):
        quilt.add(tile, piece)
        meter.advance(1 / len(tiles))
    outcome, numbers, _ = quilt.outcome(None)
    refuse_outside(np.setdiff1d(np.arange(len(sites)), numbers))
    return Found(outcome, pilot, dark, mean), not outcome.filled.any() and _shows_atoms(first_scene)


def _shows_atoms(scene: Scene) -> bool:
    """Whether any light fluctuates, apart from a flicker of the whole picture. False for a few frames."""
    if not scene.many or scene.survey.significance < fit_settings.ATOMS_SEEN:
        return False
    picture = ndimage.gaussian_filter(scene.steady - np.median(scene.steady), settings.GLANCE_BLUR)
    flicker = np.tensordot(scene.moving, picture, 2) / (np.square(picture).sum() + 1e-30)
    return survey(scene.moving - flicker[:, None, None] * picture).significance >= fit_settings.ATOMS_SEEN


def _assembled(teacher: Calibration, found: Found, traits: Sample) -> Calibration:
    """The calibration, with a first `fit`. Parts that the frames did not change are exactly the teacher's."""
    pilot, cells = found.pilot, teacher.cells
    outcome = replace(found.outcome, masked=found.outcome.masked | ~Window.whole(teacher).usable[traits.box])
    refuse_outside(np.flatnonzero(~outcome.in_view))
    # The dark frames' mean has been subtracted, so all that is left of the baseline is light.
    even_light = float(np.median(smooth_baseline(pilot) - pilot.background)) if found.dark else None
    camera = teacher.camera
    sensor = Readings(Residual(pilot)).likeliest_sensor(
        camera.excess_noise, camera.gain / traits.unit, even_light
    )
    draft = assemble(outcome, cells, sensor, traits, found.dark, pilot.hidden.shifts, teacher)
    if "psf" not in pilot.priors.parts:
        draft = draft.replace(psf=teacher.psf, kinds=teacher.kinds)
    if np.sqrt(np.square(draft.sites - teacher.sites).sum(1).mean()) < settings.OWN_PLACES * teacher.psf.hwhm:
        draft = draft.replace(lattice=teacher.lattice, site_list=teacher.site_list)
    return draft.replace(fit=_first_fit(teacher, outcome, pilot), view=View(fixed_prior=True))


def _first_fit(teacher: Calibration, outcome: Outcome, pilot: Hypothesis) -> Fit:
    """The drift is taken from the teacher, since dim atoms hardly show it."""
    assert teacher.fit is not None
    filled, drift = outcome.filled, teacher.fit.drift
    if drift >= JUMPING and teacher.cells is not None and filled.any():
        own = first_fit(replace(outcome, pattern=teacher.cells.astype(float)), pilot)
        return own.replace(drift=max(own.drift, drift))
    return Fit(frames=len(filled), drift=drift, filling=filled.mean(0), misfit_limit=1e9, error_rate=0)


def _as_background(draft: Calibration, teacher: Calibration) -> Calibration:
    """Should an atom ever appear, it is expected to look as it does in the teacher's image."""
    assert draft.fit and teacher.fit
    score = "mikado" if teacher.fit.score == "mikado" else "linear"
    return draft.replace(
        decision=teacher.decision,
        fit=draft.fit.replace(score=score, clusters=teacher.fit.clusters),
        view=View(background=True, fixed_prior=True),
    )


def _explains(outcome: Outcome, teacher: Calibration) -> bool:
    if unexplained_share(outcome.unexplained) > fit_settings.UNEXPLAINED[0]:
        return False
    if not is_most(outcome.crowded):
        return not _shows_unlisted_site(outcome)
    # Crowded sites can absorb light from any place, but wrong ones then need a wide spread of brightness.
    widest = max(settings.WIDER_SPREAD * teacher.signal.spread, fit_settings.SOUND_SPREAD)
    return outcome.model.signal.spread <= widest


def _shows_unlisted_site(outcome: Outcome) -> bool:
    """Whether light fluctuates away from the sites as strongly as at a trap that is seldom filled.

    In a dim image, misread atoms and a few amplified photons leave spots in the residual too.
    """
    away = cKDTree(outcome.sites).query(outcome.missed)[0] > settings.UNLISTED_SPOT * outcome.model.psf.hwhm
    around = ndimage.uniform_filter(outcome.correlation, 2)
    seen = ndimage.map_coordinates(around, outcome.missed[away].T, order=1, mode="nearest")
    return bool((seen > settings.UNLISTED_LIGHT).any())


def _check(trial: Trial, outcome: Outcome, findings: Findings) -> None:
    """Fewer checks than for an ordinary fit: the sites are known, so any filling and histogram will do."""
    fit, atoms = trial.calibration.fit, int(outcome.filled.sum())
    assert fit is not None
    rest, clipped = unexplained_share(outcome.unexplained), outcome.clipped.sum() / atoms
    if rest > fit_settings.UNEXPLAINED[1]:
        raise CalibrationError(
            f"atoms on the other images' sites leave {rest:.0%} of its signal unexplained. Check its focus, "
            "or give --sites."
        )
    if fit.error_rate > fit_settings.HOPELESS_ERROR_RATE:
        raise CalibrationError("its empty and filled sites cannot be told apart. Expose it for longer.")
    if rest > fit_settings.UNEXPLAINED[0]:
        text = f"{rest:.0%} of the atoms' signal is left in the residual. Some may lie at no listed site."
        findings.doubts.append(("unexplained_light", text))
    if atoms < fit_settings.ATOMS[0]:
        findings.doubts.append(("few_atoms", f"Its light rests on only {atoms} atoms. Give more shots."))
    if clipped > fit_settings.CLIPPED_ATOMS[0]:
        text = f"{clipped:.0%} of the atoms saturate the camera. Lower the gain or the exposure."
        findings.doubts.append(("saturation", text))
    # The image is decided at even odds, so the errors are counted as if half the sites were filled.
    if fit.error_rate > fit_settings.ERRORS_PER_RARER / 2:
        text = f"About {fit.error_rate:.1%} of the sites will be wrong. Expose it for longer."
        findings.doubts.append(("high_error_rate", text))

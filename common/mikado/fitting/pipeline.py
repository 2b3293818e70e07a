"""The steps of a calibration, in order."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import Fit
from mikado.errors import CalibrationError
from mikado.fitting import diagnostics, settings
from mikado.fitting.arguments import (
    Frames,
    as_stack,
    checked_box,
    checked_dark,
    checked_labels,
    checked_sites,
)
from mikado.fitting.assembly import assemble, final_psf
from mikado.fitting.dark import measure_dark
from mikado.fitting.findings import Findings
from mikado.fitting.large.field import Field, dark_in_tiles
from mikado.fitting.large.store import Store
from mikado.fitting.progress import Meter, Metered, Progress
from mikado.fitting.rounds import Tick, settle
from mikado.fitting.sample import Box, Sample, first_frame, take_sample
from mikado.fitting.selection import select_parts
from mikado.fitting.start.given import follow_sites, sites_of_labels
from mikado.fitting.start.proposals import find_sites
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import robust_deviation
from mikado.fitting.state import State
from mikado.fitting.trial import Trial, try_out
from mikado.model.motion import JUMPING
from mikado.model.numbering import grid_cells, numbering
from mikado.model.psf import Psf
from mikado.model.window import room_to_move


class Hints(NamedTuple):
    lattice: bool | None
    spacing: float | None
    sites: Array | None
    like: Calibration | None
    labels: Array | None


class Model(NamedTuple):
    """The fitted image model, before it is stored and its threshold is set."""

    scene: Scene
    state: State
    cells: Array | None
    psf: Psf
    mean: Array  # image, of all frames
    shifts: Array  # of all frames


class Fitted(NamedTuple):
    """A calibration, with what the report shows."""

    calibration: Calibration
    frames: Sample | Store  # all that were fitted
    mean: Array  # of those
    sample: Sample  # the frames that the state holds
    state: State
    trial: Trial


def fit(
    frames: Frames, *, dark: Frames | None = None, lattice: bool | None = None, spacing: float | None = None,
    roi: Box | None = None, sites: ArrayLike | None = None, like: Calibration | None = None,
    gain: float | None = None, labels: ArrayLike | None = None, progress: Progress | None = None,
) -> Fitted:  # fmt: skip
    for name, value in ("--spacing", spacing), ("--gain", gain):
        if value is not None and not (math.isfinite(value) and value > 0):
            raise CalibrationError(f"{name} is {value}. Give a positive number.")
    if sites is not None and like is not None:
        raise CalibrationError("--sites and --like both number the sites. Give one of them.")

    meter, findings = Meter(progress), Findings()
    meter.stage("Reading frames", 0.05)
    size = first_frame(frames := as_stack(frames)).shape
    box = checked_box(roi, size)
    given = like.sites if like else None if sites is None else checked_sites(sites, box)
    if like and roi is None and like.camera.shape == size:
        box = room_to_move(like)
    sample = take_sample(Metered(frames, meter, 0.5), box, shrink=given is None)
    source: Sample | Store = sample
    if sample.too_few:
        meter.stage("Copying frames", 0.08)
        source = Store(Metered(frames, meter, 1), sample.box, sample.total)
    known = None if labels is None else checked_labels(labels, sample.total, given)[source.times]
    diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[1])
    hints = Hints(lattice, spacing, given, like, known)
    darks = None if dark is None else checked_dark(dark, size)
    try:
        scene, state, cells, psf, mean, shifts = (
            _fit_in_tiles(source, darks, hints, findings, meter)
            if isinstance(source, Store)
            else _fit_whole(source, darks, hints, findings, meter)
        )
    except CalibrationError:
        diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[0])
        raise
    sample = scene.sample
    if given is None and known is None:  # the last steps may have nudged a site of the rim over the edge
        state.sites = state.sites.clip(-0.49, np.subtract(state.size, 0.51))
    draft = assemble(scene, state, cells, psf, gain, like, shifts, findings)

    meter.advance(1)
    meter.stage("Setting the threshold", 1.0)
    draft = draft.replace(fit=_first_fit(state, source, shifts))
    unlit = None if darks is None else take_sample(darks, sample.box, "dark frame", shrink=False)
    trial = try_out(draft, source, known, unlit)
    diagnostics.check_trial(trial, state, findings)
    calibration = trial.calibration
    if sample.total > len(source.times) + len(sample.left_out):
        findings.notes.append(f"A random {len(source.times)} of the {sample.total} frames were fitted.")
    assert calibration.fit is not None
    meter.finish()
    calibration = calibration.replace(fit=calibration.fit.replace(**findings.as_fields()))
    return Fitted(calibration, source, mean, sample, state, trial)


def _first_fit(state: State, sample: Sample | Store, shifts: Array) -> Fit:
    """The filling, and how the array moves. The trial finds the rest."""
    # A few frames cannot show that a lattice's phase is steady.
    jumps = state.on_lattice and (state.drift > JUMPING / 2 or not state.many)
    # A start from listed sites can find a jumping lattice too.
    jumps |= state.rigid and len(state.sites) > settings.LARGE_ARRAY and state.drift >= JUMPING
    # Following the shifts that a few atoms seem to have would cost more than it saves.
    least = settings.LEAST_DRIFT * np.clip(state.labels.filled.sum(1).mean() / settings.ATOMS[0], 0.2, 1)
    fit = Fit(
        frames=len(sample.times),
        drift=max(state.drift, JUMPING) if jumps else np.clip(state.drift, least, 0.95 * JUMPING),
        filling=state.loadings.mean(0),
        misfit_limit=1e9,
        error_rate=0,
    )
    if jumps and state.many:
        reach = np.quantile(np.abs(shifts), 0.9, 0) / 0.9
        fit = fit.replace(shift_range=reach.tolist(), centre_scatter=_centre_scatter(state))
    return fit


def _centre_scatter(state: State) -> float:
    """Robust, since a few frames may have been fitted a cell off. Chance in the loading gives its floor."""
    loadings = state.loadings[state.loadings.any(1)]
    centres = loadings @ state.sites / loadings.sum(1, keepdims=True)
    return max(
        robust_deviation(centres - np.median(centres, 0)), state.spacing / np.sqrt(loadings.sum(1).mean())
    )


def _fit_whole(sample: Sample, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter) -> Model:
    lattice, spacing, given, like, known = hints
    meter.stage("Fitting", 0.9)
    dark = None
    if darks is not None:
        taken = take_sample(darks, sample.box, "dark frame", shrink=False)
        dark = measure_dark(taken.images * np.float32(taken.unit / sample.unit))
    scene = Scene(sample, dark)
    given = sites_of_labels(scene, known) if given is None and known is not None else given
    if given is None:
        state, cells = _numbered(find_sites(scene, lattice, spacing, meter.tick), meter.tick)
    else:
        state, cells = follow_sites(scene, given, like, known, findings, meter.tick)
    select_parts(state, meter.tick)
    diagnostics.check_state(state, sample, like, given is not None, findings)
    return Model(
        scene, state, cells, final_psf(state, findings, meter.tick), sample.images.mean(0), state.shifts
    )


def _fit_in_tiles(
    store: Store, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter
) -> Model:
    lattice, spacing, given, like, known = hints
    dark = (
        None
        if darks is None
        else dark_in_tiles(Store(darks, store.box, what="dark frame"), store.unit, meter)
    )
    field = Field(store, dark, meter)
    given = field.sites_of(known, lattice, spacing) if given is None and known is not None else given
    state, cells, psf = field.fit(lattice, spacing, given, like, known, findings)
    meter.stage("Checking the fit", 0.92)
    diagnostics.check_state(state, field.scene.sample, like, given is not None, findings)
    return Model(field.scene, state, cells, psf, field.mean, field.shared.pilot.shifts)


def _numbered(state: State, tick: Tick) -> tuple[State, Array | None]:
    """Put the sites in their final order, and settle them near their grid if they have one."""
    state.keep(state.in_view)
    cells = grid_cells(state.sites, state.pattern)
    state.keep(order := numbering(state.sites, cells))
    cells = None if cells is None else cells[order]
    state.pattern = cells if cells is not None and np.ptp(cells, axis=0).all() else state.pattern
    settle(state, settings.MOST_ROUNDS, tick)
    return state, cells

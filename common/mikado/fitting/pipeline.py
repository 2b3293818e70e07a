"""The steps of a calibration, in order."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.errors import CalibrationError, FrameError
from mikado.fitting import diagnostics, settings
from mikado.fitting.assembly import assemble, final_psf
from mikado.fitting.dark import Dark, measure_dark
from mikado.fitting.findings import Findings
from mikado.fitting.large.field import Field, dark_in_tiles
from mikado.fitting.large.store import Store
from mikado.fitting.progress import Meter, Metered, Progress
from mikado.fitting.rounds import Tick, settle
from mikado.fitting.sample import Box, Sample, first_frame, take_sample
from mikado.fitting.scores import with_best_score
from mikado.fitting.selection import select_parts
from mikado.fitting.start.given import follow_sites, sites_of_labels
from mikado.fitting.start.proposals import find_sites
from mikado.fitting.start.scene import Scene
from mikado.fitting.state import State
from mikado.fitting.trial import Trial, try_out
from mikado.model.geometry import SiteList
from mikado.model.numbering import grid_cells, numbering
from mikado.model.window import room_to_move

Frames = Iterable[ArrayLike]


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
    size = first_frame(frames := _stack(frames)).shape
    box = _box(roi, size)
    given = like.sites if like else None if sites is None else _checked_sites(sites, box)
    if like and roi is None and like.camera.shape == size:
        box = room_to_move(like)
    sample = take_sample(Metered(frames, meter, 0.5), box, shrink=given is None)
    source: Sample | Store = sample
    if sample.too_few:
        meter.stage("Copying frames", 0.08)
        source = Store(Metered(frames, meter, 1), sample.box, sample.total)
    known = None if labels is None else _checked_labels(labels, sample.total, given)[source.times]
    diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[1])
    try:
        if isinstance(source, Store):
            darkness = (
                None
                if dark is None
                else dark_in_tiles(
                    Store(_checked_dark(dark, size), sample.box, what="dark frame"), source.unit, meter
                )
            )
            field = Field(source, darkness, meter)
            scene, mean, sample = field.scene, field.mean, field.scene.sample
            given = field.sites_of(known, lattice, spacing) if given is None and known is not None else given
            state: State
            state, cells, psf = field.fit(lattice, spacing, given, like, known, findings)
            meter.stage("Checking the fit", 0.92)
            diagnostics.check_state(state, sample, like, given is not None, findings)
            shifts = field.shared.pilot.shifts
        else:
            meter.stage("Fitting", 0.9)
            scene = Scene(sample, None if dark is None else _dark(_checked_dark(dark, size), sample))
            given = sites_of_labels(scene, known) if given is None and known is not None else given
            if given is None:
                state, cells = _numbered(find_sites(scene, lattice, spacing, meter.tick), meter.tick)
            else:
                state, cells = follow_sites(scene, given, like, known, findings, meter.tick)
            select_parts(state, meter.tick)
            diagnostics.check_state(state, sample, like, given is not None, findings)
            psf, mean, shifts = final_psf(state, findings, meter.tick), sample.images.mean(0), state.shifts
    except CalibrationError:
        diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[0])
        raise
    if given is None:  # the last steps may have nudged a site of the rim over the edge of the image
        state.sites = state.sites.clip(-0.49, np.subtract(state.size, 0.51))
    draft = assemble(scene, state, cells, psf, gain, like, shifts, findings)

    meter.advance(1)
    meter.stage("Setting the threshold", 1.0)
    with scratch():
        trial = try_out(draft, state, source, shifts)
        diagnostics.check_trial(trial, state, findings)
        meter.advance(0.5)
        calibration = (
            trial.calibration if trial.crowded else with_best_score(trial.calibration, source, known)
        )
    if sample.total > len(source.times) + len(sample.left_out):
        findings.notes.append(f"A random {len(source.times)} of the {sample.total} frames were fitted.")
    assert calibration.fit is not None
    meter.finish()
    calibration = calibration.replace(fit=calibration.fit.replace(**findings.as_fields()))
    return Fitted(calibration, source, mean, sample, state, trial)


def _numbered(state: State, tick: Tick) -> tuple[State, Array | None]:
    """Put the sites in their final order, and settle them near their grid if they have one."""
    state.keep(state.in_view)
    cells = grid_cells(state.sites, state.pattern)
    state.keep(order := numbering(state.sites, cells))
    cells = None if cells is None else cells[order]
    state.pattern = cells if cells is not None and np.ptp(cells, axis=0).all() else state.pattern
    settle(state, 4, tick)
    return state, cells


def _checked_labels(labels: ArrayLike, total: int, sites: Array | None) -> Array:
    """(frames, n) bool."""
    try:
        values = np.asarray(labels)
    except ValueError:
        values = np.zeros(0)
    values = values.reshape(len(values), -1) if values.ndim and values.size else values
    count = values.shape[-1] if sites is None and values.ndim == 2 else 0 if sites is None else len(sites)
    if values.shape != (total, count):
        raise CalibrationError(
            f"--labels has shape {list(values.shape)}. Give one row for each of the {total} frames, "
            f"and one column for each {'site' if sites is None else f'of the {count} sites'}."
        )
    if values.dtype.kind not in "biuf" or not np.isin(values, (0, 1)).all():
        raise CalibrationError("--labels should hold only 1 for an atom and 0 for none.")
    return np.asarray(values == 1)


def _stack(frames: Frames) -> Frames:
    return frames[None] if isinstance(frames, np.ndarray) and frames.ndim == 2 else frames


def _box(roi: Box | None, size: tuple[int, ...]) -> Box:
    parts = (slice(None), slice(None)) if roi is None else roi
    if not (
        isinstance(parts, tuple)
        and len(parts) == 2
        and all(isinstance(p, slice) and not p.step for p in parts)
    ):
        raise CalibrationError(
            f"roi = {roi!r:.60}. Give rows and columns as two slices: numpy.s_[0:100, 40:300]."
        )
    rows, columns = (
        slice(int(p.start or 0), int(n if p.stop is None else p.stop))
        for p, n in zip(parts, size, strict=True)
    )
    if not all(
        0 <= p.start <= p.stop - 5 and p.stop <= n for p, n in zip((rows, columns), size, strict=True)
    ):
        raise CalibrationError(
            f"--roi {rows.start}:{rows.stop},{columns.start}:{columns.stop} does not fit frames of "
            f"{size[0]} rows and {size[1]} columns. Give rows, then columns, at least 5 of each."
        )
    return rows, columns


def _checked_sites(sites: ArrayLike, box: Box) -> Array:
    try:
        positions = SiteList(positions=np.asarray(sites)).positions
    except ValueError as mistake:
        reason = mistake.errors()[0]["msg"] if hasattr(mistake, "errors") else "give [row, column] pairs"
        raise CalibrationError(f"--sites: {reason.removeprefix('Value error, ')}.") from None
    first, last = np.array([[part.start, part.stop] for part in box]).T
    outside = np.flatnonzero(((positions < first - 0.5) | (positions > last + 0.5)).any(1))
    if len(outside):
        row, column = positions[outside[0]]
        raise CalibrationError(
            f"--sites: site {outside[0]} at row {row:g}, column {column:g} lies outside the frame or --roi "
            f"({len(outside)} do). Give pixels of the whole frame, where x is the column and y the row."
        )
    return positions


def _checked_dark(frames: Frames, size: tuple[int, ...]) -> Frames:
    shape = first_frame(frames := _stack(frames), "dark frame").shape
    if shape != size:
        raise FrameError(
            f"the dark frames have shape {list(shape)}, and the others {list(size)}. "
            "Take both with one camera setting."
        )
    return frames


def _dark(frames: Frames, sample: Sample) -> Dark:
    dark = take_sample(frames, sample.box, "dark frame", shrink=False)
    return measure_dark(dark.images * np.float32(dark.unit / sample.unit))

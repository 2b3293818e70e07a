"""The steps of a calibration, in order."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.images import checked_names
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
from mikado.fitting.assembly import assemble
from mikado.fitting.dark import Dark, measure_dark
from mikado.fitting.data import Data
from mikado.fitting.findings import Findings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.large.field import Field, dark_in_tiles
from mikado.fitting.large.store import Store
from mikado.fitting.movement import first_fit
from mikado.fitting.outcome import Outcome
from mikado.fitting.progress import Meter, Metered, Progress
from mikado.fitting.region import Hints, fit_region
from mikado.fitting.sample import Box, Sample, first_frame, take_sample
from mikado.fitting.sensor import choose_sensor
from mikado.fitting.start.given import cells_of, compare_with_given, sites_of_labels
from mikado.fitting.start.scene import Scene
from mikado.fitting.trial import Trial, try_out
from mikado.model.numbering import grid_cells, numbering
from mikado.model.window import room_to_move


class Found(NamedTuple):
    """The image model, before its sites are numbered and its decision is set."""

    outcome: Outcome
    pilot: Hypothesis  # of the whole field, or of one tile: it has the camera and each frame's shift
    dark: Dark | None
    mean: Array  # image, of all frames


class Fitted(NamedTuple):
    """A calibration, with what the report shows."""

    calibration: Calibration
    frames: Sample | Store  # all that were fitted
    mean: Array  # of those
    sample: Sample  # it has the box and the unit of the images here
    correlation: Array  # image: how neighbouring pixels of the residual vary together
    trial: Trial


def fit(
    frames: Frames,
    *,
    dark: Frames | None = None,
    lattice: bool | None = None,
    spacing: float | None = None,
    roi: Box | None = None,
    sites: ArrayLike | None = None,
    like: Calibration | None = None,
    gain: float | None = None,
    labels: ArrayLike | None = None,
    images: Sequence[int | None] | None = None,
    names: str | Sequence[str] | None = None,
    progress: Progress | None = None,
) -> Fitted:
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
    darks = None if dark is None else checked_dark(dark, size)
    diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[1])

    hints = Hints(lattice, spacing, given, like, known)
    try:
        if isinstance(source, Store):
            found, hints = _fit_in_tiles(source, darks, hints, findings, meter)
        else:
            found, hints = _fit_whole(source, darks, hints, findings, meter)
        # The traits of all frames: a tile's sample has them too, but not their box.
        traits = source.traits if isinstance(source, Store) else sample
        outcome, cells = _numbered(found.outcome, hints, traits.origin, findings)
        diagnostics.check_outcome(outcome, found.pilot, traits, hints.like, hints.sites is not None, findings)
    except CalibrationError:
        diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[0])
        raise
    sensor = choose_sensor(found.pilot, gain, like, findings)
    draft = assemble(outcome, cells, sensor, traits, found.dark, found.pilot.hidden.shifts, like)

    meter.advance(1)
    meter.stage("Setting the threshold", 1.0)
    unlit = None if darks is None else take_sample(darks, traits.box, "dark frame", shrink=False)
    trial = try_out(draft.replace(fit=first_fit(outcome, found.pilot)), source, known, unlit)
    diagnostics.check_trial(trial, outcome, known is not None, findings)
    if sample.total > len(source.times) + len(traits.left_out):
        findings.notes.append(f"A random {len(source.times)} of the {sample.total} frames were fitted.")
    assert trial.calibration.fit is not None
    calibration = trial.calibration.replace(fit=trial.calibration.fit.replace(**findings.as_fields()))
    if named := checked_names(names or (like.image_names if like else ())):
        calibration = calibration.with_images([calibration] * len(named), named)
    meter.finish()
    return Fitted(calibration, source, found.mean, traits, outcome.correlation, trial)


def _fit_whole(
    sample: Sample, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter
) -> tuple[Found, Hints]:
    """The hints come back with the sites that labels have pointed out."""
    meter.stage("Fitting", 0.9)
    dark = None
    if darks is not None:
        taken = take_sample(darks, sample.box, "dark frame", shrink=False)
        dark = measure_dark(taken.images * np.float32(taken.unit / sample.unit))
    scene = Scene(Data.of(sample, dark))
    if hints.sites is None and hints.labels is not None:
        hints = hints._replace(sites=sites_of_labels(scene, hints.labels))
    hypothesis, outcome = fit_region(scene, hints, findings, meter.tick)
    return Found(outcome, hypothesis, dark, sample.images.mean(0)), hints


def _fit_in_tiles(
    store: Store, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter
) -> tuple[Found, Hints]:
    dark = None
    if darks is not None:
        dark = dark_in_tiles(Store(darks, store.box, what="dark frame"), store.unit, meter)
    field = Field(store, dark, meter)
    if hints.sites is None and hints.labels is not None:
        hints = hints._replace(sites=field.sites_of_labels(hints))
    pilot, outcome = field.fit(hints, findings)
    return Found(outcome, pilot, dark, field.mean), hints


def _numbered(
    outcome: Outcome, hints: Hints, origin: Array, findings: Findings
) -> tuple[Outcome, Array | None]:
    """With the sites that get a number, in their order; and their places in a grid or line, if any."""
    if hints.sites is not None:
        given = hints.sites - origin
        return compare_with_given(outcome, given, origin, hints.like, findings), cells_of(given, hints.like)
    outcome = outcome.of_sites(np.flatnonzero(outcome.in_view))
    cells = grid_cells(outcome.sites, outcome.pattern.astype(int) if outcome.on_grid else None)
    order = numbering(outcome.sites, cells)
    return outcome.of_sites(order), None if cells is None else cells[order]

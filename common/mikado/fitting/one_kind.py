"""The steps of a calibration of frames that are all alike, in order."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting import diagnostics, settings
from mikado.fitting.arguments import (
    Frames,
    Told,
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
from mikado.fitting.outline import among, fades_out
from mikado.fitting.progress import Meter, Metered, Progress
from mikado.fitting.region import Hints, fit_region
from mikado.fitting.sample import Box, Sample, first_frame, take_sample
from mikado.fitting.sensor import choose_sensor
from mikado.fitting.start.given import cells_of, compare_with_given, sites_of_labels, unlisted_places
from mikado.fitting.start.scene import Scene
from mikado.fitting.trial import Trial, try_out
from mikado.model.lattice import site_spacing
from mikado.model.numbering import grid_cells, numbering
from mikado.model.window import room_to_move


class Origins(NamedTuple):
    """Of frames that were taken from whole shots."""

    places: Array  # (frames,) among all that the user gave
    images: Array  # (frames,) their labels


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
    numbers: Array | None = None  # that the trial's sites have in a whole shot's calibration
    places: Array | None = None  # that its frames have among those of all images
    by_image: Mapping[int, Frames] | None = None  # some frames of each image, where a shot has several
    unlisted: Array | None = None  # (m, 2) places with atoms, besides the sites that were given


def fit_one_kind(
    frames: Frames, told: Told, progress: Progress | None, origins: Origins | None = None
) -> Fitted:
    """Find the sites, or follow those that are given, and fit all else from these frames alone."""
    dark, lattice, spacing, roi, sites, like, gain, labels = told
    meter, findings = Meter(progress), Findings()
    meter.stage("Reading frames", 0.05)
    size = first_frame(frames).shape
    box = checked_box(roi, size)
    given = like.sites if like else None if sites is None else checked_sites(sites, box)
    if like and roi is None and like.camera.shape == size:
        box = room_to_move(like)
    sample, source = hold(frames, box, given is None, meter)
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
        outcome = found.outcome
        if origins:
            traits = replace(traits, left_out=tuple(origins.places[list(traits.left_out)].tolist()))
        if origins and hints.sites is None:
            outcome = _without_false_outskirts(outcome, origins.images[source.times])
        unlisted = None if hints.sites is None else unlisted_places(outcome, len(hints.sites)) + traits.origin
        outcome, cells = _numbered(outcome, hints, traits.origin, findings)
        diagnostics.check_outcome(outcome, found.pilot, traits, hints.like, hints.sites is not None, findings)
    except CalibrationError:
        diagnostics.refuse_saturated(sample, settings.CLIPPED_PIXELS[0])
        raise
    sensor = choose_sensor(found.pilot, gain, like, findings)
    draft = assemble(outcome, cells, sensor, traits, found.dark, found.pilot.hidden.shifts, like)

    meter.advance(1)
    meter.stage("Setting the threshold", 1.0)
    trial = try_out(draft.replace(fit=first_fit(outcome, found.pilot)), source, known, unlit(darks, traits))
    diagnostics.check_trial(trial, outcome, known is not None, findings)
    if sample.total > len(source.times) + len(traits.left_out):
        findings.notes.append(f"A random {len(source.times)} of the {sample.total} frames were fitted.")
    meter.finish()
    calibration = findings.written_into(trial.calibration)
    return Fitted(calibration, source, found.mean, traits, outcome.correlation, trial, unlisted=unlisted)


def hold(frames: Frames, box: Box, shrink: bool, meter: Meter) -> tuple[Sample, Sample | Store]:
    """A sample of the frames, and what is to be fitted: that sample, or a store if it holds too few."""
    sample = take_sample(Metered(frames, meter, 0.5), box, shrink=shrink)
    if not sample.too_few:
        return sample, sample
    meter.stage("Copying frames", 0.08)
    return sample, Store(Metered(frames, meter, 1), sample.box, sample.total)


def dark_of(darks: Frames | None, source: Sample | Store, meter: Meter) -> Dark | None:
    """For the pixels of `source`, and in its unit."""
    if darks is None:
        return None
    if isinstance(source, Store):
        return dark_in_tiles(Store(darks, source.box, what="dark frame"), source.unit, meter)
    taken = take_sample(darks, source.box, "dark frame", shrink=False)
    return measure_dark(taken.images * np.float32(taken.unit / source.unit))


def unlit(darks: Frames | None, traits: Sample) -> Sample | None:
    """The dark frames, for the trial."""
    return None if darks is None else take_sample(darks, traits.box, "dark frame", shrink=False)


def _fit_whole(
    sample: Sample, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter
) -> tuple[Found, Hints]:
    """The hints come back with the sites that labels have pointed out."""
    meter.stage("Fitting", 0.9)
    dark = dark_of(darks, sample, meter)
    scene = Scene(Data.of(sample, dark))
    if hints.sites is None and hints.labels is not None:
        hints = hints._replace(sites=sites_of_labels(scene, hints.labels))
    hypothesis, outcome = fit_region(scene, hints, findings, meter.tick)
    return Found(outcome, hypothesis, dark, sample.images.mean(0)), hints


def _fit_in_tiles(
    store: Store, darks: Frames | None, hints: Hints, findings: Findings, meter: Meter
) -> tuple[Found, Hints]:
    dark = dark_of(darks, store, meter)
    field = Field(store, dark, meter)
    if hints.sites is None and hints.labels is not None:
        hints = hints._replace(sites=field.sites_of_labels(hints))
    pilot, outcome = field.fit(hints, findings)
    return Found(outcome, pilot, dark, field.mean), hints


def _without_false_outskirts(outcome: Outcome, images: Array) -> Outcome:
    """Sorting fills an array's middle, so that all images together look like a cloud, which gets spare sites.

    It is a cloud only if the image that reaches furthest shows one too.
    """
    atoms = outcome.filled.sum(0)
    used = atoms > settings.STRAY_EVENTS
    if atoms.all() or not (outcome.many and used.any() and np.ptp(images)):
        return outcome
    by_image = (outcome.filled[images == image].sum(0) * used for image in np.unique(images))
    widest = max(by_image, key=np.count_nonzero)
    if fades_out(outcome.sites[widest > 0], widest[widest > 0]):
        return outcome
    inside = among(outcome.sites[used], outcome.sites, site_spacing(outcome.sites))
    return outcome.of_sites(np.flatnonzero(used | (inside & (atoms > 0))))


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

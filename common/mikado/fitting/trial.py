"""Runs the real detector with the new calibration, to set its decision, misfit limit and error rate."""

from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple, Protocol

import numpy as np
from scipy import stats

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.detection.decision.rehearsal import count_in_valley, errors_by_threshold
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.health.misreads import NOTABLE_VALLEY, valley_share
from mikado.detection.image.monte_carlo import simulated_frames
from mikado.detection.methods.joint import Joint
from mikado.detection.paper.recipe import FINAL_THRESHOLD
from mikado.fitting import settings
from mikado.fitting.decision import Separation, find_decision, fit_decision
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.scores.choice import with_best_score
from mikado.model.emission import Signal

# Readings, each of one site in one frame. More would add time, but no accuracy.
_MOST_SCORES = 300_000
_MOST_COMPARED = 120_000
_MOST_SIMULATED = 40_000


class WholeFrames(Protocol):
    @property
    def times(self) -> Array:
        """(frames,) each frame's number among all that were given."""

    def whole_frame(self, number: int) -> Array:
        """The frame at this place in `times`, in counts and of the camera's shape."""


class Example(NamedTuple):
    """A well-filled image of the sample, as the detector sees it."""

    number: int
    occupied: Array
    shift: Array


class Series(NamedTuple):
    """(frames,) figures that show each frame's exposure. Tracking does not affect them."""

    atoms: Array
    levels: Array  # the atoms' mean brightness over the calibrated one; NaN where there are none
    empty_noise: Array  # the rms score of the empty sites; NaN where there are none
    misfits: Array

    @classmethod
    def of(cls, fitter: FrameFitter, found: list[FrameFit]) -> "Series":
        occupied = np.array([each.estimate.occupied for each in found])
        light = np.array([fitter.labeller.per_atom(each.estimate.brightness, each.scale) for each in found])
        scores = light / fitter.solver.operators.mean

        def mean_over(chosen: Array, values: Array) -> Array:
            return np.asarray((values * chosen).sum(1) / np.where(chosen.any(1), chosen.sum(1), np.nan))

        misfits = np.array([each.misfit for each in found])
        return cls(
            occupied.sum(1), mean_over(occupied, scores), mean_over(~occupied, scores**2) ** 0.5, misfits
        )

    def of_frames(self, chosen: Array) -> "Series":
        return Series(*(each[chosen] for each in self))


class Trial(NamedTuple):
    calibration: Calibration
    numbers: Array  # (frames,) of the sample's images that were tried
    scores: Array  # (frames, n)
    example: Example
    valley: float  # the lower peak of the scores' histogram over the lowest point between the peaks
    series: Series


class Crowded(NamedTuple):
    """What the trial shows of the crowded sites."""

    separation: Separation
    as_modelled: bool  # no more scores lie between the peaks than in simulated frames
    jointly: bool  # the likelihood decides the large clusters too
    error_rate: float
    final_threshold: float | None  # of mikado's steps, where another is better than the paper's


def try_out(
    calibration: Calibration,
    frames: WholeFrames,
    labels: Array | None = None,
    dark: WholeFrames | None = None,
    taught: bool = False,
) -> Trial:
    """Finish a calibration that has its whole image model and a `fit`, but no `decision`.

    If the model was `taught` by a brighter image, simulated frames may replace the dark ones.
    """
    assert calibration.fit is not None
    fit = calibration.fit.replace(score="linear", clusters="mikado", misfit_limit=1e9, error_rate=0)
    draft = calibration.replace(fit=fit, decision=None, pixel_filter=None, box_sum=None)
    with scratch():
        fitter = FrameFitter(draft, None, None, track=True)
        numbers = _some(frames, _MOST_SCORES, draft)
        found = list(_fits(fitter, frames, numbers))
        scores = _scores(fitter, found)
        # Divide by the number of atoms, so that sites with several add no further peaks to the histogram.
        per_atom = scores / [
            fitter.labeller.if_filled(each.estimate.brightness, each.scale) for each in found
        ]
        unlit = per_atom[:0]
        if (dark is not None or taught) and (1 - fit.filling).sum() * len(
            frames.times
        ) < settings.FEWEST_HOLES:
            unlit = _empty_scores(fitter, dark)
        calibration, valley = _decide(draft, fitter, frames, labels, per_atom, unlit)

    assert calibration.fit and calibration.decision
    occupied = np.array([each.estimate.occupied for each in found])
    lone = fitter.solver.operators.lone
    occupied[:, lone] = scores[:, lone] > calibration.decision.threshold
    crowded_threshold = calibration.fit.final_threshold or FINAL_THRESHOLD
    between = valley_share(scores, lone, calibration.decision.threshold, crowded_threshold)
    fit = calibration.fit.replace(
        valley_share=between if between > NOTABLE_VALLEY else None,
        filling=occupied.mean(0) if len(numbers) == len(frames.times) else fit.filling,
        misfit_limit=_misfit_limit(np.array([each.misfit for each in found])),
    )
    example = _example(numbers, found, occupied)
    return Trial(calibration.replace(fit=fit), numbers, scores, example, valley, Series.of(fitter, found))


def try_without_atoms(calibration: Calibration, frames: WholeFrames) -> Trial:
    """Finish a background image's calibration. Its frames have no atoms, so it keeps another's decision."""
    assert calibration.fit is not None
    draft = calibration.replace(fit=calibration.fit.replace(misfit_limit=1e9))
    with scratch():
        fitter = FrameFitter(draft, None, None, track=True)
        numbers = _some(frames, _MOST_SCORES, draft)
        found = list(_fits(fitter, frames, numbers))
    series, occupied = Series.of(fitter, found), np.array([each.estimate.occupied for each in found])
    fit = calibration.fit.replace(misfit_limit=_misfit_limit(series.misfits))
    example = _example(numbers, found, occupied)
    return Trial(calibration.replace(fit=fit), numbers, _scores(fitter, found), example, np.inf, series)


def _example(numbers: Array, found: list[FrameFit], occupied: Array) -> Example:
    full = int(np.argsort(occupied.sum(1))[len(found) * 3 // 4])
    return Example(int(numbers[full]), occupied[full], np.array(found[full].shift))


def _decide(
    calibration: Calibration,
    fitter: FrameFitter,
    frames: WholeFrames,
    labels: Array | None,
    scores: Array,
    unlit: Array,
) -> tuple[Calibration, float]:
    """The calibration with its decision, its best scores and its error rate; and `Trial.valley`."""
    fit = calibration.fit
    assert fit
    lone, large = fitter.solver.operators.lone, fitter.solver.operators.large
    crowded = None if lone.all() else _try_crowded(fitter, frames, scores[:, ~lone], unlit[:, ~lone])
    if lone.any():
        separation = find_decision(np.r_[scores, unlit][:, lone].ravel())
        loss = separation.loss if separation.loss >= settings.LEAST_LOSS else 0.0
        calibration = calibration.replace(
            decision=separation.decision,
            signal=_with_loss(calibration.signal, loss, separation.decision.threshold),
            fit=fit.replace(error_rate=min(separation.error_rate, 1)),
        )
        numbers = _some(frames, _MOST_COMPARED, calibration)
        known = None if labels is None else labels[numbers]
        calibration = with_best_score(calibration, fitter, _fits(fitter, frames, numbers), known)
    else:
        assert crowded
        separation = crowded.separation
        # Among crowded sites, the bridge between the peaks is mostly light that was taken for a neighbour's.
        calibration = calibration.replace(
            decision=separation.decision.replace(threshold=crowded.final_threshold or FINAL_THRESHOLD),
            signal=calibration.signal.replace(loss=0.0),
            fit=fit.replace(score="mikado" if crowded.as_modelled else "linear"),
        )
    fit, valley = calibration.fit, separation.valley
    assert fit
    if crowded:
        errors = lone.mean() * fit.error_rate + (1 - lone.mean()) * crowded.error_rate
        fit = fit.replace(error_rate=min(errors, 1), final_threshold=crowded.final_threshold)
        valley = min(valley, crowded.separation.valley)
    if crowded and crowded.jointly:
        fit = fit.replace(clusters="likelihood")
    elif lone.all() or large.all():
        fit = fit.replace(clusters=None)  # it would change nothing, and older releases can read the file
    return calibration.replace(fit=fit), valley


def _with_loss(signal: Signal, loss: float, threshold: float) -> Signal:
    """Store the loss, and narrow the spread: the fit took atoms lost late in the exposure for dim ones."""
    by_loss = loss * (1 - threshold) ** 3 / 3
    return signal.replace(loss=loss, spread=np.sqrt(max(signal.spread**2 - by_loss, signal.spread**2 / 9)))


def _some(frames: WholeFrames, readings: int, calibration: Calibration) -> Array:
    """The numbers of evenly spread frames that hold about so many readings."""
    count = len(frames.times)
    return np.linspace(0, count - 1, min(count, max(readings // len(calibration.sites), 4))).astype(int)


def _fits(fitter: FrameFitter, frames: WholeFrames, numbers: Array) -> Iterator[FrameFit]:
    fitter.reset()
    for number in numbers.tolist():
        yield fitter.fit(frames.whole_frame(number))


def _simulated_fits(fitter: FrameFitter, filling: Array | float) -> Iterator[FrameFit]:
    for _ in simulated_frames(fitter.canvas, _MOST_SIMULATED, filling):
        yield fitter.fit_simulated()


def _scores(fitter: FrameFitter, found: list[FrameFit]) -> Array:
    """(frames, n). The detector follows the light level, and moves the threshold with it."""
    return np.array(
        [each.estimate.brightness / (each.scale * fitter.solver.operators.mean) for each in found]
    )


def _empty_scores(fitter: FrameFitter, dark: WholeFrames | None) -> Array:
    """(frames, n) scores of empty sites, for an array whose sites were hardly ever empty.

    Dark frames have the camera's real noise tails, but may lack the stray light and its noise. Simulated
    frames have that, and add statistics where the dark ones are few.
    """
    if dark is None:
        return _scores(fitter, list(_simulated_fits(fitter, 0.0)))[: settings.FEWEST_HOLES]
    numbers = _some(dark, _MOST_SIMULATED, fitter.canvas.calibration)
    real = _scores(fitter, list(_fits(fitter, dark, numbers)))
    simulated = _scores(fitter, list(_simulated_fits(fitter, 0.0)))
    centred = real - np.median(real) + np.median(simulated)
    return np.concatenate([centred, simulated[: max(len(real), settings.FEWEST_HOLES)]])


def _try_crowded(fitter: FrameFitter, frames: WholeFrames, scores: Array, unlit: Array) -> Crowded:
    """The crowded sites' error rate. It has to come from the model.

    A wrong label pulls a crowded site's score towards the wrong peak, so the histogram hides most errors.
    """
    operators, rehearsal = fitter.solver.operators, fitter.labeller.rehearsal
    assert rehearsal
    separation = fit_decision(np.r_[scores, unlit].ravel(), FINAL_THRESHOLD, "crowded")
    chance = (settings.AS_MODELLED * rehearsal.in_valley + 1) / rehearsal.readings
    in_valley = count_in_valley(scores)
    as_modelled = bool(count_ratio(np.array(in_valley), scores.size, chance) < needed())
    errors = rehearsal.errors / rehearsal.readings
    jointly = as_modelled and 0 < operators.large.sum() <= settings.MOST_JOINT
    joint = ~operators.lone if jointly else ~operators.lone & ~operators.large
    if joint.any():
        errors = _expected_errors(fitter, frames, Joint(fitter, joint))
    if not as_modelled and operators.large.any():
        errors = max(errors, separation.error_rate)
    elif not as_modelled:
        # Real frames have more scores between the peaks than simulated ones. Scale the errors by that ratio.
        errors *= in_valley / scores.size / ((rehearsal.in_valley + 1) / rehearsal.readings)
    final_threshold = None
    if as_modelled and not jointly and operators.large.any():
        final_threshold, share_of_errors = _best_final_threshold(fitter)
        errors *= share_of_errors
    return Crowded(separation, as_modelled, jointly, errors, final_threshold)


def _best_final_threshold(fitter: FrameFitter) -> tuple[float | None, float]:
    """The final threshold, or None to keep the paper's; and its number of errors over that of the paper's."""
    fit, choices = fitter.canvas.calibration.fit, (FINAL_THRESHOLD, settings.HIGHER_FINAL_THRESHOLD)
    assert fit
    by_paper, by_higher = errors_by_threshold(fitter.solver, choices, fit.filling)
    if by_higher + np.sqrt(by_higher + 1) < by_paper:
        return settings.HIGHER_FINAL_THRESHOLD, float((by_higher + 1) / (by_paper + 1))
    return None, 1.0


def _expected_errors(fitter: FrameFitter, frames: WholeFrames, joint: Joint) -> float:
    """The crowded sites' mean chance of a wrong label: in the real frames, and simulated ones if need be."""
    calibration, crowded = fitter.canvas.calibration, ~fitter.solver.operators.lone
    assert calibration.fit
    real = _fits(fitter, frames, _some(frames, _MOST_SIMULATED, calibration))
    errors, readings = 0.0, 0
    for fit in chain(real, _simulated_fits(fitter, calibration.fit.filling)):
        probability = joint(fit).probability[crowded]
        errors += float(np.minimum(probability, 1 - probability).sum())
        readings += len(probability)
        if errors >= settings.ENOUGH_ERRORS:
            break
    return errors / readings


def _misfit_limit(misfits: Array) -> float:
    """A limit above the misfit of nearly all the frames, with room for fuller and emptier ones."""
    usual, high = map(float, np.quantile(misfits, settings.USUAL_MISFITS))
    scatter = max(
        float(stats.median_abs_deviation(misfits, scale="normal")), settings.LEAST_MISFIT_SCATTER * usual
    )
    # What the model leaves unexplained grows with the number of atoms.
    room = settings.MISFIT_DEVIATIONS * scatter + settings.MISFIT_GROWTH * abs(usual - 1)
    rare = settings.MISFIT_MARGIN * high
    return max(usual + room, rare, settings.LEAST_MISFIT_LIMIT)

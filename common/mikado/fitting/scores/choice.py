"""The choice among the scores.

Without labels, a score that has a histogram of two peaks is judged by how far they overlap. Two scores are
also compared directly: each decides on half of the pixels, and is judged by the light on the other half,
which it has not seen. With labels, they are judged on held-out frames.
"""

from collections.abc import Iterable

import numpy as np
from scipy import special
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.methods import pixel_filter
from mikado.fitting import settings
from mikado.fitting.inference import HELD_OUT, count_ratio, needed
from mikado.fitting.scores.amplitudes import EVEN_LOSS, fit_amplitudes, tried_amplitudes
from mikado.fitting.scores.candidates import (
    Candidate,
    linear_score,
    plain_sum,
    prior_log_odds,
    self_taught_filter,
    taught_filter,
)
from mikado.fitting.scores.readings import WHOLE, Readings, read


def with_best_score(
    calibration: Calibration, fitter: FrameFitter, fits: Iterable[FrameFit], labels: Array | None
) -> Calibration:
    """The calibration with the score that reads its lone sites best. `fit.error_rate` covers only those.

    `fits` has to be lazy: each frame is read from the `fitter`'s canvas before the next is fitted. `labels`
    are those of the same frames.
    """
    fit, decision, signal = calibration.fit, calibration.decision, calibration.signal
    assert fit and decision and decision.filling
    if fit.error_rate < settings.NEGLIGIBLE_ERRORS:
        return calibration
    # Correlated pixel noise also looks like lost atoms, so allow no more loss than the histogram shows.
    most_loss = signal.loss if labels is None else EVEN_LOSS
    knots = pixel_filter.choose_knots(fitter)
    readings = read(fitter, fits, knots, tried_amplitudes(signal, most_loss))
    known = None if labels is None else labels[:, fitter.solver.operators.lone]
    filled = readings.atoms > 0 if known is None else known

    emission, ratios = fit_amplitudes(readings, signal, most_loss, prior_log_odds(filled))
    log_odds = ratios[..., WHOLE] + prior_log_odds(filled)
    chance_wrong = special.expit(np.where(filled, -log_odds, log_odds))
    if known is None and chance_wrong.sum() + 1 < settings.NEGLIGIBLE_ERRORS * filled.size:
        return calibration  # the histogram overestimated the errors: the likelihood confirms every label

    linear = linear_score(readings, decision, fit.error_rate)
    error_rate = float(special.expit(-np.abs(log_odds)).mean())
    likelihood = Candidate.with_halves("likelihood", ratios + special.logit(decision.filling), error_rate)
    likelihood = likelihood._replace(log_odds=log_odds)
    summed = plain_sum(readings, filled)
    # The filter saturates at bright pixels, so it cannot count several atoms.
    learnable = min(filled.sum(), (~filled).sum()) >= settings.FEWEST_TO_LEARN and not calibration.occupation
    if known is None:
        learnt = self_taught_filter(readings, knots, signal) if learnable else None
        alone = _stand_alone(calibration, fitter.solver.operators.lone)
        best = _best_without_labels(readings, linear, summed, learnt, likelihood, sum_can_refute=alone)
    else:
        learnt = taught_filter(readings, knots, signal, ratios[..., WHOLE], known) if learnable else None
        best = _best_by_labels([linear, likelihood, learnt, summed], known)

    uses_likelihood = best.name == "likelihood" or (best.learnt and best.learnt.likelihood_weight)
    return calibration.replace(
        signal=emission if uses_likelihood else signal.replace(loss=min(emission.loss, signal.loss)),
        pixel_filter=best.learnt,
        box_sum=best.box,
        fit=fit.replace(score=best.name, error_rate=best.error_rate),
    )


def _stand_alone(calibration: Calibration, chosen: Array) -> bool:
    """Whether no neighbour's light reaches these sites' squares. A sum's histogram would hide such errors."""
    distances = cKDTree(calibration.sites).query(calibration.sites[chosen], [2])[0]
    return bool(distances.min() > settings.CLEAR_OF_A_SUM * calibration.psf.hwhm)


def _best_by_labels(candidates: list[Candidate | None], labels: Array) -> Candidate:
    judged = [
        each._replace(error_rate=np.mean((each.scores[HELD_OUT] > 0) != labels[HELD_OUT]))
        for each in candidates
        if each
    ]
    return min(judged, key=lambda each: each.error_rate)


def _best_without_labels(
    readings: Readings,
    linear: Candidate,
    summed: Candidate | None,
    learnt: Candidate | None,
    likelihood: Candidate,
    sum_can_refute: bool,
) -> Candidate:
    best = learnt if learnt and learnt.error_rate < settings.FILTER_LEEWAY * linear.error_rate else linear
    # The likelihood has no histogram to show its errors, so it is compared with the scores that have one.
    trusted = _lead(likelihood, linear, readings) > 0 and not _is_worse(likelihood, linear)
    if summed is None or _flatters_itself(summed, linear, readings):
        return likelihood if trusted else best
    # Where some sites are far noisier than others, the sum's histogram hides its errors, and refutes nothing.
    # That shows when it would refute the linear score too, which nevertheless beats it.
    if is_refuted(linear, summed) and _loses_by_its_own_light(summed, linear):
        sum_can_refute = False
    # The sum ignores the fitted PSF and noise, so it is only taken where it is clearly better.
    errors, others = readings.light.size * np.array([summed.error_rate, best.error_rate])
    model_fails = errors < others - settings.CLEARLY * np.sqrt(others)
    model_fails |= sum_can_refute and is_refuted(best, summed)
    # The likelihood rests on the same model. If that model fails, the likelihood has to win clearly.
    least_lead = settings.CLEARLY if model_fails else -settings.CLEARLY
    trusted = trusted and not (sum_can_refute and is_refuted(likelihood, summed))
    if trusted and _lead(likelihood, summed, readings) > least_lead:
        return likelihood
    return summed if model_fails else best


def _flatters_itself(summed: Candidate, linear: Candidate, readings: Readings) -> bool:
    """Whether the sum's histogram predicts fewer errors than the linear score's, though it makes more."""
    return summed.error_rate < linear.error_rate and _lead(linear, summed, readings) > settings.CLEARLY


def _loses_by_its_own_light(summed: Candidate, other: Candidate) -> bool:
    """Whether another score leads even where the sum judges both, so that no model enters the verdict."""
    assert summed.halves is not None and summed.box is not None
    light = 2 * (summed.halves + summed.box.threshold)  # each half holds about half of the light
    return _lead_by(light, other, summed) > settings.CLEARLY


def is_refuted(candidate: Candidate, summed: Candidate) -> bool:
    """Whether a score contradicts the plain sum far more often than the sum's histogram says it errs.

    This tests the model from outside. Its own predicted error rate cannot, since that is low even if the
    model is wrong.
    """
    assert candidate.log_odds is not None
    readings = summed.scores.size
    implied = special.expit(np.where(summed.scores > 0, -candidate.log_odds, candidate.log_odds)).sum()
    significant = count_ratio(implied, readings, summed.error_rate + 1 / readings) > needed()
    return bool(significant and implied > settings.AS_MODELLED * summed.error_rate * readings)


def _is_worse(candidate: Candidate, other: Candidate) -> bool:
    """Whether the two disagree over twice as often as `other` is wrong. If so, `candidate` errs more.

    That reveals a misplaced threshold, which `_lead` cannot see. Only about half of the other's errors lie on
    each side, so it is enough that the numbers of atoms differ by more than all of them.
    """
    filled, by_other = candidate.scores > 0, other.scores > 0
    errors = other.error_rate * filled.size

    def exceeds(count: int, allowed: float) -> bool:
        return bool(count > allowed + settings.CLEARLY * np.sqrt(allowed + 1))

    more_atoms = abs(int(filled.sum()) - int(by_other.sum()))
    return exceeds(int((filled != by_other).sum()), 2 * errors) or exceeds(more_atoms, errors)


def _lead(candidate: Candidate, other: Candidate, readings: Readings) -> float:
    """Standard errors by which a score is more often right than another, on half of the pixels."""
    return _lead_by(readings.linear[..., :WHOLE], candidate, other)


def _lead_by(light: Array, candidate: Candidate, other: Candidate) -> float:
    """The same, judged by this (frames, n, 2) light on each half of the pixels, in atoms."""
    gains = _light_under_atoms(candidate, light) - _light_under_atoms(other, light)
    return float(gains.sum() / max(np.linalg.norm(gains), 1e-9))


def _light_under_atoms(candidate: Candidate, light: Array) -> Array:
    """(frames, n) the chance of a right label, up to a constant.

    Each half of the pixels labels the sites, with as many atoms as the whole does. The light on the other
    half then shows how many of those are real.
    """
    assert candidate.halves is not None
    called = candidate.halves > np.quantile(candidate.halves, np.mean(candidate.scores <= 0), (0, 1))
    other_half = light[..., ::-1]
    return np.asarray((called * (other_half - 0.5)).sum(-1))

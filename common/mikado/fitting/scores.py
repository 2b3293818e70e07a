"""Which score decides lone sites: the linear one, a plain sum, a learnt filter, or the pixels' likelihood.

Without labels, a score that has a histogram of two peaks is judged by how far they overlap. Two scores are
also compared directly: each decides on half of the pixels, as on a chessboard's white squares, and is judged
by the light on the other half, which it has not seen. With labels, they are judged on held-out frames.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import BoxSum, PixelFilter
from mikado.detection import box_sum, pixel_filter
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.likelihood import Likelihood
from mikado.detection.monte_carlo import logistic_line
from mikado.detection.paper import optimal
from mikado.fitting import settings
from mikado.fitting.decision import find_decision, fit_decision
from mikado.fitting.inference import FITTED, HELD_OUT, needed
from mikado.model import stamp_table
from mikado.model.emission import Signal, amplitude_nodes

_WHOLE = 2  # along an axis of three, after the two halves of the pixels
_EVEN_LOSS = 0.5  # makes the chances of `amplitude_nodes` those of a lost atom and of a kept one alike


class Readings(NamedTuple):
    """Of the n lone sites."""

    linear: Array  # (frames, n, 3) scores for each atom: of the two halves, and of the whole
    ratios: Array  # (frames, n, 3, nodes) log-likelihood ratios at each amplitude
    sums: Array  # (frames, n, squares, 3) photoelectrons in each square around the site
    features: Array  # (frames, n, k) of the learnt filter
    light: Array  # (frames, n) an atom's photoelectrons at that site and in that frame
    atoms: Array  # (frames, n) by the linear score


class Candidate(NamedTuple):
    name: str
    scores: Array  # (frames, n, 3), above zero where the whole says filled
    error_rate: float
    learnt: PixelFilter | None = None
    box: BoxSum | None = None


def with_best_score(
    calibration: Calibration, fitter: FrameFitter, fits: Iterable[FrameFit], labels: Array | None
) -> Calibration:
    """`fit.error_rate` is that of the lone sites, before and after.

    Each of the `fits` has to be on the `fitter`'s canvas when it is taken. `labels` are those of its frames.
    """
    fit, decision, signal = calibration.fit, calibration.decision, calibration.signal
    assert fit and decision and decision.filling
    if fit.error_rate < settings.NEGLIGIBLE_ERRORS:
        return calibration
    # Noise that pixels share also looks like lost atoms, so the histogram has to show them too.
    most_loss = signal.loss if labels is None else _EVEN_LOSS
    knots = pixel_filter.choose_knots(fitter)
    readings = _read(fitter, fits, knots, amplitude_nodes(signal.replace(loss=most_loss))[0])
    known = None if labels is None else labels[:, fitter.solver.operators.lone]
    filled = readings.atoms > 0 if known is None else known
    ratios, loss = _likelihood_ratios(readings, signal, most_loss)
    log_odds = ratios[..., _WHOLE] + special.logit(np.clip(filled.mean(), 1e-3, 0.999))
    missed = special.expit(np.where(filled, -log_odds, log_odds))
    if known is None and missed.sum() + 1 < settings.NEGLIGIBLE_ERRORS * missed.size:
        return calibration  # the histogram's tails were too wary: the pixels bear every label out

    doubt = float(special.expit(-np.abs(log_odds)).mean())
    linear = Candidate("linear", readings.linear - decision.threshold, fit.error_rate)
    likelihood = Candidate("likelihood", ratios + special.logit(decision.filling), doubt)
    summed = _summed(readings, filled)
    # A filter levels off at bright pixels, and is not taught how several atoms look.
    learnable = min(filled.sum(), (~filled).sum()) >= settings.FEWEST_TO_LEARN and not calibration.occupation
    if known is None:
        learnt = _self_taught(readings, knots, signal) if learnable else None
        best = _best_without_labels(readings, linear, summed, learnt, likelihood)
    else:
        learnt = _taught(readings, knots, signal, ratios[..., _WHOLE], known) if learnable else None
        best = _best_by_labels([linear, likelihood, learnt, summed], known)
    used = best.name == "likelihood" or (best.learnt and best.learnt.likelihood_weight)
    return calibration.replace(
        signal=signal.replace(loss=loss if used else min(loss, signal.loss)),
        pixel_filter=best.learnt,
        box_sum=best.box,
        fit=fit.replace(score=best.name, error_rate=best.error_rate),
    )


def _best_without_labels(
    readings: Readings,
    linear: Candidate,
    summed: Candidate | None,
    learnt: Candidate | None,
    likelihood: Candidate,
) -> Candidate:
    best = learnt if learnt and learnt.error_rate < settings.FILTER_LEEWAY * linear.error_rate else linear
    # The likelihood has no histogram to show its errors, so it is compared with the scores that have one.
    trusted = _lead(likelihood, linear, readings) > 0 and not _strays(likelihood, linear)
    if summed is None:
        return likelihood if trusted else best
    # The sum throws away what the fit has learnt, so it is only taken where it is clearly better.
    errors, others = readings.light.size * np.array([summed.error_rate, best.error_rate])
    model_fails = errors < others - settings.CLEARLY * np.sqrt(others) or _strays(linear, summed)
    # The likelihood leans on the same model. If that fails, the burden of proof is on it.
    least_lead = settings.CLEARLY if model_fails else -settings.CLEARLY
    if trusted and _lead(likelihood, summed, readings) > least_lead and not _strays(likelihood, summed):
        return likelihood
    return summed if model_fails else best


def _strays(candidate: Candidate, other: Candidate) -> bool:
    """Whether the labels differ over twice as often as the other's are wrong. Then it makes more errors.

    This shows a threshold in the wrong place, to which `_lead` is blind.
    """
    differ = (candidate.scores[..., _WHOLE] > 0) != (other.scores[..., _WHOLE] > 0)
    allowed = 2 * other.error_rate * differ.size
    return bool(differ.sum() > allowed + settings.CLEARLY * np.sqrt(allowed + 1))


def _best_by_labels(candidates: list[Candidate | None], labels: Array) -> Candidate:
    judged = [
        each._replace(error_rate=np.mean(((each.scores[..., _WHOLE] > 0) != labels)[HELD_OUT]))
        for each in candidates
        if each
    ]
    return min(judged, key=lambda each: each.error_rate)


def _read(fitter: FrameFitter, fits: Iterable[FrameFit], knots: Array, amplitudes: Array) -> Readings:
    canvas, operators = fitter.canvas, fitter.solver.operators
    features, likelihood = pixel_filter.Features(fitter, knots), Likelihood(fitter)
    lone, planes, rows = np.flatnonzero(operators.lone), canvas.planes, []
    white = (np.indices(canvas.shape).sum(0) % 2 == 0).ravel()
    colours = np.array([white, ~white], np.float32)
    squared, weights = canvas.matrix.power(2).table, colours * planes.weight
    pull, diagonal = np.empty((2, 2, len(operators.lone)), np.float32)
    for fit in fits:
        brightness, light = fit.estimate.brightness, operators.mean * fit.scale
        filters, sums = features(fit.used), box_sum.sums(fitter, fit, canvas.calibration.optics.reach)
        rest = planes.light - planes.weight * planes.model
        for half in range(2):
            canvas.project(fit.used, rest * colours[half], pull[half])
            stamp_table.project(squared, *fit.used, weights[half], diagonal[half])
        if_filled = fitter.labeller.if_filled(brightness, fit.scale)
        linear = np.vstack([pull / diagonal.clip(1e-9) + fitter.labeller.lit, brightness]) / (
            light * if_filled
        )
        ratios = likelihood.by_amplitude(fit, lone, fit.estimate.probability, amplitudes)
        atoms = fit.estimate.occupied * if_filled
        rows.append((linear.T[lone], ratios, sums[lone], filters[lone], light[lone], atoms[lone]))
    linear, ratios, sums, filters, light, atoms = map(np.array, zip(*rows, strict=True))
    return Readings(linear, _with_whole(ratios, 2), _with_whole(sums, 3), filters, light, atoms)


def _with_whole(halves: Array, axis: int) -> Array:
    return np.concatenate([halves, halves.sum(axis, keepdims=True)], axis)


def _summed(readings: Readings, filled: Array) -> Candidate | None:
    """The square whose sums have the two sharpest peaks. None where there are no holes, or no atoms."""
    single = readings.atoms < 2
    if min((filled & single).sum(), (~filled).sum()) < 2:
        return None
    light, sums = readings.light[single], readings.sums[single, 1:, _WHOLE].astype(float)
    # The peaks' places come from the other score's labels, which is near enough for a unit.
    zeros = sums[~filled[single]].mean(0)
    shares = (sums - zeros) / light[:, None]
    best = int(np.argmin([optimal.overlap(each) for each in shares.T]))
    zero, share = float(zeros[best]), float(shares[filled[single], best].mean())
    if share <= 0:
        return None
    atom = share * readings.light * readings.atoms.clip(1)
    scores = (readings.sums[:, :, best + 1] - zero * np.array([0.5, 0.5, 1])) / atom[..., None]
    peaks = find_decision(scores[..., _WHOLE].ravel())
    box = BoxSum(**dict(peaks.decision), reach=best + 1, zero=zero, share=share)
    return Candidate("sum", scores - box.threshold, peaks.error_rate, box=box)


def _likelihood_ratios(readings: Readings, signal: Signal, most_loss: float) -> tuple[Array, float]:
    """(frames, n, 3) summed over the amplitudes, and the loss during the exposure."""
    loss = _loss(readings.ratios[readings.atoms < 2, _WHOLE], signal, most_loss) if most_loss else 0.0
    chances = amplitude_nodes(signal.replace(loss=loss))[1]
    return _log_mean(readings.ratios[..., : len(chances)], chances), loss


def _log_mean(logs: Array, weights: Array) -> Array:
    """The log of the weighted mean of exp(logs), along the last axis."""
    largest = logs.max(-1)
    return np.asarray(largest + np.log(np.exp(logs - largest[..., None]) @ (weights / weights.sum())))


def _loss(ratios: Array, signal: Signal, most_loss: float) -> float:
    """The chance that an atom is lost during the exposure, if it passes the test. `ratios` are by amplitude.

    Only amplitudes well between the peaks count. Those near a peak stand for the model's own errors.
    """
    amplitudes, chances = amplitude_nodes(signal.replace(loss=_EVEN_LOSS))
    whole = np.arange(len(chances)) < len(amplitude_nodes(signal.replace(loss=0.0))[0])
    middle = ~whole & (np.abs(amplitudes - 0.5) < 0.25)
    groups = middle, whole, ~whole & (amplitudes < 0.25), ~whole & (amplitudes > 0.75)
    logs = [_log_mean(ratios[:, each], chances[each]) for each in groups]
    densities = special.softmax([*logs, 0 * logs[0]], 0)

    def cost(shares: Array) -> tuple[float, Array]:
        total = shares @ densities + 1e-9
        return shares.sum() - np.log(total).mean(), 1 - densities @ (1 / total) / len(total)

    free, none = (
        optimize.minimize(
            cost, [0, 0.4, 0.05, 0.05, 0.4], jac=True, bounds=[(0, most)] + [(0, 1)] * 4, tol=1e-10
        )
        for most in (1, 0)
    )
    loss = min(free.x[0] / (2 * chances[middle].sum()) / (free.x[[0, 1, 3]].sum() + 1e-9), most_loss)
    passes = (none.fun - free.fun) * len(ratios) > needed() and loss > settings.LEAST_LOSS
    return float(loss) if passes else 0.0


def _self_taught(readings: Readings, knots: Array, signal: Signal) -> Candidate:
    """Fisher's discriminant, with the linear score's decisions as its labels."""
    features, light = (
        readings.features.reshape(readings.light.size, -1),
        readings.light.ravel() / signal.brightness,
    )
    weights = pixel_filter.discriminant(features, readings.atoms.ravel() * light)
    scores = pixel_filter.score(features, weights, light)
    peaks = fit_decision(scores, float(np.quantile(scores, 1 - readings.atoms.mean())), "filtered")
    return Candidate(
        "filter", scores, peaks.error_rate, PixelFilter(**dict(peaks.decision), knots=knots, weights=weights)
    )


def _taught(readings: Readings, knots: Array, signal: Signal, ratios: Array, labels: Array) -> Candidate:
    """Logistic regression. The scores are those of a filter that has seen only the fitted frames."""
    light = readings.light / signal.brightness
    features = np.dstack([readings.features / light[..., None], 1 / light, ratios])
    scales = np.sqrt(np.square(features).mean((0, 1))) / 10 + 1e-30

    def learn(frames: slice) -> tuple[PixelFilter, Array]:
        seen, known = features[frames].reshape(-1, len(scales)), labels[frames].ravel()
        slopes = logistic_line(seen / scales, known, np.zeros(len(scales) + 1))[:-1] / scales
        # In units of an atom's brightness, like the linear score.
        unit, zero = np.polyfit(seen @ slopes, readings.linear[frames, :, _WHOLE].ravel(), 1)
        weights = slopes * unit + zero / seen[:, -2].mean() * (np.arange(len(slopes)) == len(slopes) - 2)
        slope, intercept = logistic_line(20 * (seen @ weights - 0.5), known, np.array([1.0, 0.0]))
        threshold, ends = float(np.clip(0.5 - intercept / slope / 20, 0.01, 0.99)), np.array([-1.0, 3.0])
        line = {"threshold": threshold, "scores": ends, "log_odds": 20 * slope * (ends - threshold)}
        learnt = PixelFilter(**line, knots=knots, weights=weights[:-1], likelihood_weight=weights[-1])
        return learnt, features @ weights - threshold

    return Candidate("filter", learn(FITTED)[1][..., None].repeat(3, -1), np.nan, learn(np.s_[:])[0])


def _lead(candidate: Candidate, other: Candidate, readings: Readings) -> float:
    """Standard errors by which a score is more often right than another, on half of the pixels."""
    gains = _light_under_atoms(candidate.scores, readings) - _light_under_atoms(other.scores, readings)
    return float(gains.sum() / max(np.linalg.norm(gains), 1e-9))


def _light_under_atoms(scores: Array, readings: Readings) -> Array:
    """(frames, n) the chance of a right label, up to a constant. A half calls as many atoms as the whole."""
    halves, empty = scores[..., :_WHOLE], np.mean(scores[..., _WHOLE] <= 0)
    called = halves > np.quantile(halves, empty, (0, 1))
    other_half = readings.linear[..., 1::-1]
    return np.asarray((called * (other_half - 0.5)).sum(-1))

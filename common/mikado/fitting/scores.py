"""Which score decides resolved sites: the linear one, the pixels' likelihood, or a learnt filter.

Without labels, each candidate decides on half of the pixels, as on a chessboard's white squares, and is
judged by the light on the other half, which it has not seen. With labels, it is judged on held-out frames.
"""

from typing import NamedTuple, Protocol

import numpy as np
from scipy import optimize, special

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import PixelFilter
from mikado.detection import pixel_filter
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.likelihood import WHOLE, Likelihood
from mikado.detection.monte_carlo import logistic_line
from mikado.fitting import settings
from mikado.fitting.decision import fit_decision
from mikado.fitting.inference import FITTED, HELD_OUT, needed
from mikado.model import stamp_table
from mikado.model.emission import Signal, amplitude_nodes

_MOST_READINGS = 120_000
_FEWEST_OF_EACH = 500  # empty and filled sites, for the filter's thirty weights


class WholeFrames(Protocol):
    @property
    def times(self) -> Array:
        """(frames,) each frame's number among all that were given."""

    def whole_frame(self, number: int) -> Array:
        """The frame at this place in `times`, in counts and of the camera's shape."""


class Readings(NamedTuple):
    linear: Array  # (frames, n, 3): of the two halves, and of the whole
    ratios: Array  # (frames, n, 3, nodes) log-likelihood ratios at each amplitude
    features: Array  # (frames, n, k) of the learnt filter
    light: Array  # (frames, n) a site's brightness in that frame, over the usual one
    occupied: Array  # (frames, n) by the linear score


class Candidate(NamedTuple):
    name: str
    scores: Array  # (frames, n, 3), above zero where the whole says filled
    error_rate: float
    learnt: PixelFilter | None = None


def with_best_score(calibration: Calibration, sample: WholeFrames, labels: Array | None) -> Calibration:
    fit, decision, signal = calibration.fit, calibration.decision, calibration.signal
    assert fit and decision and decision.filling
    if fit.error_rate < settings.NEGLIGIBLE_ERRORS:
        return calibration
    readings, knots = _read(calibration.replace(signal=signal.replace(loss=0.5)), sample)
    atoms = readings.occupied if labels is None else labels[: len(readings.light)]
    filling = float(np.clip(atoms.mean(), 1e-3, 0.999))
    # Noise that pixels share also looks like lost atoms, so the histogram has to show them too.
    ratios, loss = _likelihood_ratios(readings.ratios, signal, signal.loss if labels is None else 0.5)
    doubt = float(special.expit(-np.abs(ratios[..., 2] + special.logit(filling))).mean())
    missed = special.expit((1 - 2 * readings.occupied) * (ratios[..., 2] + special.logit(filling)))
    if labels is None and missed.sum() + 1 < settings.NEGLIGIBLE_ERRORS * missed.size:
        return calibration  # the histogram's tails were too wary: the pixels bear every label out
    best = linear = Candidate("linear", readings.linear - decision.threshold, fit.error_rate)
    likelihood = Candidate("likelihood", ratios + special.logit(decision.filling), doubt)
    enough = min(atoms.sum(), (~atoms).sum()) >= _FEWEST_OF_EACH
    if labels is None:
        # Half of the pixels understate a filter that suits all of them, so its own histogram judges it.
        learnt = _self_taught(readings, knots) if enough else linear
        best = learnt if learnt.error_rate < settings.FILTER_LEEWAY * linear.error_rate else linear
        gains = _light_under_atoms(likelihood.scores, readings.linear) - _light_under_atoms(
            linear.scores, readings.linear
        )
        best = likelihood if gains.sum() > settings.BETTER_SCORE * np.linalg.norm(gains) else best
    else:
        rivals = [linear, likelihood, *([_taught(readings, knots, ratios[..., 2], atoms)] if enough else [])]
        rivals = [
            each._replace(error_rate=np.mean(((each.scores[..., 2] > 0) != atoms)[HELD_OUT]))
            for each in rivals
        ]
        best = min(rivals, key=lambda each: each.error_rate)
    used = best.name == "likelihood" or (best.learnt and best.learnt.likelihood_weight)
    return calibration.replace(
        signal=signal.replace(loss=loss if used else min(loss, signal.loss)),
        pixel_filter=best.learnt,
        fit=fit.replace(score=best.name, error_rate=best.error_rate),
    )


def _read(calibration: Calibration, sample: WholeFrames) -> tuple[Readings, Array]:
    fitter = FrameFitter(calibration, None, None, track=True)
    canvas, knots = fitter.canvas, pixel_filter.choose_knots(fitter)
    features, likelihood = pixel_filter.Features(fitter, knots), Likelihood(fitter)
    everyone, mean, rows = np.arange(len(calibration.sites)), calibration.site_brightness, []
    squared = canvas.matrix.power(2).table
    white = (np.indices(canvas.shape).sum(0) % 2 == 0).ravel()
    for number in range(min(len(sample.times), _MOST_READINGS // len(mean) + 2)):
        fit = fitter.fit(sample.whole_frame(number))
        planes, linear = canvas.planes, np.empty((3, len(mean)), np.float32)
        filters = features(fit.used)
        rest, diagonal = planes.light - planes.weight * planes.model, np.empty_like(linear[2])
        for half, chosen in enumerate((white, ~white)):
            canvas.project(fit.used, rest * chosen, linear[half])
            stamp_table.project(squared, *fit.used, planes.weight * chosen, diagonal)
            linear[half] = (linear[half] / diagonal.clip(1e-9) + fitter.labeller.lit) / (mean * fit.scale)
        linear[2] = fit.estimate.brightness / (mean * fit.scale)
        ratios = [
            likelihood.by_amplitude(fit, everyone, fit.estimate.probability, half) for half in (0, 1, WHOLE)
        ]
        light = mean * fit.scale / calibration.signal.brightness
        rows.append((linear.T, np.stack(ratios, 1, dtype=np.float32), filters, light, fit.estimate.occupied))
    return Readings(*map(np.array, zip(*rows, strict=True))), knots


def _likelihood_ratios(by_node: Array, signal: Signal, most_loss: float) -> tuple[Array, float]:
    """Summed over the amplitudes, and the loss during the exposure, if it passes the test.

    Only amplitudes well between the peaks count. Those near a peak stand for the model's own errors.
    """
    amplitudes, chances = amplitude_nodes(signal.replace(loss=0.5))
    whole = np.arange(len(chances)) < len(amplitude_nodes(signal.replace(loss=0.0))[0])
    ratios = by_node[:, :, 2]
    middle = ~whole & (np.abs(amplitudes - 0.5) < 0.25)
    groups = middle, whole, ~whole & (amplitudes < 0.25), ~whole & (amplitudes > 0.75)
    logs = [
        special.logsumexp(ratios[..., each], -1, chances[each] / chances[each].sum()).ravel()
        for each in groups
    ]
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
    loss *= (none.fun - free.fun) * len(logs[0]) > needed() and loss > settings.LEAST_LOSS
    return special.logsumexp(by_node, -1, 2 * chances * np.where(whole, 1 - loss, loss)), float(loss)


def _self_taught(readings: Readings, knots: Array) -> Candidate:
    """Fisher's discriminant, with the linear score's decisions as its labels."""
    features, light = readings.features.reshape(readings.light.size, -1), readings.light.ravel()
    weights = pixel_filter.discriminant(features, readings.occupied.ravel() * light)
    scores = pixel_filter.score(features, weights, light)
    peaks = fit_decision(scores, float(np.quantile(scores, 1 - readings.occupied.mean())), "filtered")
    return Candidate(
        "filter", scores, peaks.error_rate, PixelFilter(**dict(peaks.decision), knots=knots, weights=weights)
    )


def _taught(readings: Readings, knots: Array, ratios: Array, labels: Array) -> Candidate:
    """Logistic regression. The scores are those of a filter that has seen only the fitted frames."""
    features = np.dstack([readings.features / readings.light[..., None], 1 / readings.light, ratios])
    scales = np.sqrt(np.square(features).mean((0, 1))) / 10 + 1e-30

    def learn(frames: slice) -> tuple[PixelFilter, Array]:
        seen, known = features[frames].reshape(-1, len(scales)), labels[frames].ravel()
        slopes = logistic_line(seen / scales, known, np.zeros(len(scales) + 1))[:-1] / scales
        # In units of an atom's brightness, like the linear score.
        unit, zero = np.polyfit(seen @ slopes, readings.linear[frames, :, 2].ravel(), 1)
        weights = slopes * unit + zero / seen[:, -2].mean() * (np.arange(len(slopes)) == len(slopes) - 2)
        slope, intercept = logistic_line(20 * (seen @ weights - 0.5), known, np.array([1.0, 0.0]))
        threshold, ends = float(np.clip(0.5 - intercept / slope / 20, 0.01, 0.99)), np.array([-1.0, 3.0])
        line = {"threshold": threshold, "scores": ends, "log_odds": 20 * slope * (ends - threshold)}
        learnt = PixelFilter(**line, knots=knots, weights=weights[:-1], likelihood_weight=weights[-1])
        return learnt, features @ weights - threshold

    return Candidate("filter", learn(FITTED)[1][..., None].repeat(3, -1), np.nan, learn(np.s_[:])[0])


def _light_under_atoms(scores: Array, linear: Array) -> Array:
    """(frames, n) the chance of a right label, up to a constant. A half calls as many atoms as the whole."""
    called = scores[..., :2] > np.quantile(scores[..., :2], np.mean(scores[..., 2] <= 0), (0, 1))
    return np.asarray((called * (linear[..., 1::-1] - 0.5)).sum(-1))

"""The scores that are compared, each with its labels on the frames and the errors that it predicts."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.calibration.sections import BoxSum, Decision, PixelFilter
from mikado.detection.image.monte_carlo import logistic_line
from mikado.detection.methods import pixel_filter
from mikado.detection.paper import optimal
from mikado.fitting import settings
from mikado.fitting.decision import find_decision, fit_decision
from mikado.fitting.inference import FITTED
from mikado.fitting.scores.readings import WHOLE, Readings
from mikado.model.emission import Signal

_USUAL_SLOPE = 20.0  # log odds per atom's brightness: the prior slope of a regression that sees no errors


class Candidate(NamedTuple):
    name: str  # as in `Fit.score`
    scores: Array  # (frames, n) above zero where it says filled
    error_rate: float  # predicted
    halves: Array | None = None  # (frames, n, 2) its scores on each half of the pixels, if it has any
    log_odds: Array | None = None  # (frames, n) that it gives for an atom, at the frames' own filling
    learnt: PixelFilter | None = None
    box: BoxSum | None = None

    @classmethod
    def with_halves(cls, name: str, scores: Array, error_rate: float) -> "Candidate":
        """From (frames, n, 3) scores."""
        return cls(name, scores[..., WHOLE], error_rate, scores[..., :WHOLE])


def prior_log_odds(filled: Array) -> float:
    """The log odds of an atom, at the filling of these frames."""
    return float(special.logit(np.clip(filled.mean(), *settings.PRIOR_FILLING)))


def linear_score(readings: Readings, decision: Decision, error_rate: float) -> Candidate:
    candidate = Candidate.with_halves("linear", readings.linear - decision.threshold, error_rate)
    return candidate._replace(log_odds=_log_odds(decision, readings.linear[..., WHOLE]))


def _log_odds(decision: Decision, scores: Array) -> Array:
    assert decision.filling
    ratios = np.interp(scores, decision.scores, decision.log_odds) - special.logit(decision.filling)
    return np.asarray(ratios + prior_log_odds(scores > decision.threshold))


def plain_sum(readings: Readings, filled: Array) -> Candidate | None:
    """The sum over the best square of pixels. None unless its histogram has two peaks.

    `filled` only proposes a square and sets the sums' zero and unit, so another score's labels will do.
    """
    single = readings.atoms < 2
    labels = filled[single]
    if min(labels.sum(), (~labels).sum()) < 2:
        return None
    reaches = np.arange(1, readings.sums.shape[2])  # from 3 x 3 pixels
    sums = readings.sums[single, 1:, WHOLE].astype(float)
    zeros = sums[~labels].mean(0)
    scores = (sums - zeros) / readings.light[single, None]
    shares = scores[labels].mean(0)
    # Try two sizes. Labels from a wrong PSF favour a wrong one, and so does the histogram if a peak is small.
    by_labels = np.argmax(shares / scores.std(0).clip(1e-12))
    by_shape = np.argmin([optimal.overlap(each) for each in scores.T])
    tried = [
        _square(readings, int(reaches[k]), float(zeros[k]), float(shares[k]))
        for k in sorted({by_labels, by_shape})
        if shares[k] > 0
    ]
    return min(filter(None, tried), key=lambda each: each.error_rate, default=None)


def _square(readings: Readings, reach: int, zero: float, share: float) -> Candidate | None:
    """The arguments are as in `BoxSum`."""
    expected = share * readings.light * readings.atoms.clip(1)
    scores = (readings.sums[:, :, reach] - zero * np.array([0.5, 0.5, 1])) / expected[..., None]
    separation = find_decision(scores[..., WHOLE].ravel())
    if separation.valley < settings.SHALLOWEST_VALLEY:
        return None
    box = BoxSum(**dict(separation.decision), reach=reach, zero=zero, share=share)
    return Candidate.with_halves("sum", scores - box.threshold, separation.error_rate)._replace(box=box)


def self_taught_filter(readings: Readings, knots: Array, signal: Signal) -> Candidate:
    """Fisher's discriminant, with the linear score's decisions as its labels."""
    features = readings.features.reshape(readings.light.size, -1)
    light = readings.light.ravel() / signal.brightness
    weights = pixel_filter.discriminant(features, readings.atoms.ravel() * light)
    scores = pixel_filter.score(features, weights, light)
    as_many_atoms = float(np.quantile(scores, 1 - readings.atoms.mean()))
    separation = fit_decision(scores, as_many_atoms, "filtered")
    learnt = PixelFilter(**dict(separation.decision), knots=knots, weights=weights)
    scores = scores.reshape(readings.light.shape)
    return Candidate(
        "filter",
        scores - learnt.threshold,
        separation.error_rate,
        log_odds=_log_odds(learnt, scores),
        learnt=learnt,
    )


def taught_filter(
    readings: Readings, knots: Array, signal: Signal, ratios: Array, labels: Array
) -> Candidate:
    """Logistic regression on the filter's features and the (frames, n) log-likelihood `ratios`.

    The filter learns from all frames. The scores are those of one that has not seen the held-out frames.
    """
    light = readings.light / signal.brightness
    features = np.dstack([readings.features / light[..., None], 1 / light, ratios])
    constant = -2  # the feature that is the same at sites of the same light
    # The regression shrinks its slopes towards zero. Scale the features, so that it shrinks all alike.
    scales = np.sqrt(np.square(features).mean((0, 1))) / 10 + 1e-30

    def learn(frames: slice) -> tuple[PixelFilter, Array]:
        seen, known = features[frames].reshape(-1, len(scales)), labels[frames].ravel()
        slopes = logistic_line(seen / scales, known, np.zeros(len(scales) + 1))[:-1] / scales
        # In units of an atom's brightness, like the linear score.
        unit, zero = np.polyfit(seen @ slopes, readings.linear[frames, :, WHOLE].ravel(), 1)
        weights = slopes * unit
        weights[constant] += zero / seen[:, constant].mean()
        slope, intercept = logistic_line(_USUAL_SLOPE * (seen @ weights - 0.5), known, np.array([1.0, 0.0]))
        slope *= _USUAL_SLOPE
        threshold = float(np.clip(0.5 - intercept / slope, *settings.TAUGHT_THRESHOLDS))
        ends = np.array(settings.PEAK_SCORES)
        learnt = PixelFilter(
            threshold=threshold,
            scores=ends,
            log_odds=slope * (ends - threshold),
            knots=knots,
            weights=weights[:-1],
            likelihood_weight=weights[-1],
        )
        return learnt, features @ weights - threshold

    (_, scores), (learnt, _) = learn(FITTED), learn(np.s_[:])
    return Candidate("filter", scores, np.nan, learnt=learnt)

"""The scores that have to be learnt from the frames: the plain sum, and the filter."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration.sections import BoxSum, PixelFilter
from mikado.detection import pixel_filter
from mikado.detection.monte_carlo import logistic_line
from mikado.detection.paper import optimal
from mikado.fitting.decision import find_decision, fit_decision
from mikado.fitting.inference import FITTED
from mikado.fitting.scores.readings import WHOLE, Readings
from mikado.model.emission import Signal

_USUAL_SLOPE = 20.0  # log odds over one atom's brightness, to which a regression with no errors is drawn


class Candidate(NamedTuple):
    name: str  # as in `Fit.score`
    scores: Array  # (frames, n) above zero where it says filled
    error_rate: float  # predicted
    halves: Array | None = None  # (frames, n, 2) its scores on each half of the pixels, if it has any
    learnt: PixelFilter | None = None
    box: BoxSum | None = None

    @classmethod
    def with_halves(cls, name: str, scores: Array, error_rate: float) -> "Candidate":
        """From (frames, n, 3) scores."""
        return cls(name, scores[..., WHOLE], error_rate, scores[..., :WHOLE])


def plain_sum(readings: Readings, filled: Array) -> Candidate | None:
    """The square whose sums have the two sharpest peaks. None where there are no holes, or no atoms.

    `filled` only sets the sums' zero and unit, so another score's labels are near enough.
    """
    single = readings.atoms < 2
    if min((filled & single).sum(), (~filled).sum()) < 2:
        return None
    sums = readings.sums[single, 1:, WHOLE].astype(float)  # from 3 x 3 pixels
    zeros = sums[~filled[single]].mean(0)
    shares = (sums - zeros) / readings.light[single, None]
    best = int(np.argmin([optimal.overlap(each) for each in shares.T]))
    reach, zero, share = best + 1, float(zeros[best]), float(shares[filled[single], best].mean())
    if share <= 0:
        return None
    expected = share * readings.light * readings.atoms.clip(1)
    scores = (readings.sums[:, :, reach] - zero * np.array([0.5, 0.5, 1])) / expected[..., None]
    separation = find_decision(scores[..., WHOLE].ravel())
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
    scores = scores.reshape(readings.light.shape) - learnt.threshold
    return Candidate("filter", scores, separation.error_rate, learnt=learnt)


def taught_filter(
    readings: Readings, knots: Array, signal: Signal, ratios: Array, labels: Array
) -> Candidate:
    """Logistic regression on the filter's features and the (frames, n) log-likelihood `ratios`.

    The filter learns from all frames. The scores are those of one that has not seen the held-out frames.
    """
    light = readings.light / signal.brightness
    features = np.dstack([readings.features / light[..., None], 1 / light, ratios])
    constant = -2  # the feature that is the same at sites of the same light
    # The regression draws its slopes to zero, and has to draw them all alike.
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
        threshold, ends = float(np.clip(0.5 - intercept / slope, 0.01, 0.99)), np.array([-1.0, 3.0])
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

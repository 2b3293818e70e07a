"""Deciding without labels: two Gaussians fitted to the histogram of one frame's scores.

A score is a site's estimated brightness over its expected one. A free fit would split the single peak of an
empty or a full frame in two, and a handful of sites would not constrain it. So its prior is the pair of peaks
in frames simulated from the calibration, with the weight of a few sites. This is the paper's own fit, made
anew for each frame. A calibration's histogram is fitted by `fitting.peaks`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection.paper.model import Model
from mikado.kernels.compiled import kernel
from mikado.simulation import monte_carlo

FILLINGS = (0.1, 0.3, 0.5, 0.7, 0.9)

_SIMULATED_SITES = 2000
_SIMULATED_PIXELS = 1_000_000
_ANCHOR_SITES = 20.0
_LEAST_GAP = 0.6  # between the fitted peaks, relative to the predicted gap
_LEAST_VARIANCE = 1e-6


class Mixture(NamedTuple):
    """The fitted peaks, as log odds that a site is filled."""

    log_odds: Array  # (n,)
    threshold: float  # the score at even odds


def predicted_peaks(model: Model, score: Callable[[Array], Array], filling: float) -> Array:
    """Mean of the empty sites' scores, mean of the filled ones', and the two variances."""
    sites = len(model.mu)
    affordable = min(_SIMULATED_SITES / sites, _SIMULATED_PIXELS / model.full_image.size, 100)
    count = int(np.ceil(max(affordable, 30 / sites)))
    frames = monte_carlo(model.calibration, model.window, model.matrix, filling, count)
    pairs = [(score(light), occupied) for light, occupied in frames]
    scores, occupied = map(np.concatenate, zip(*pairs, strict=True))
    empty, filled = scores[~occupied], scores[occupied]
    variances = np.maximum([empty.var(), filled.var()], _LEAST_VARIANCE)
    return np.array([empty.mean(), max(filled.mean(), empty.mean() + 1e-3), *variances])


def peak_table(model: Model, name: str, score: Callable[[Array], Array]) -> Array:
    """(fillings, 4): the predicted peaks at each of FILLINGS. `name` stands for `score` in the cache."""
    return model.cached(
        f"peaks {name}", lambda: {"table": np.array([predicted_peaks(model, score, f) for f in FILLINGS])}
    )["table"]


def fit(scores: Array, table: Array, filling: float) -> Mixture:
    """Fit by expectation-maximization, starting from the peaks predicted at about this filling."""
    anchor = np.array([np.interp(filling, FILLINGS, column) for column in table.T])
    peaks, share = _maximize(scores, anchor, (filling * len(scores) + 1) / (len(scores) + 2))
    # The log odds are straight beyond the peaks, so one far point on each side describes them there.
    grid = np.concatenate([[peaks[0] - 1e3], np.linspace(peaks[0], peaks[1], 200), [peaks[1] + 1e3]])
    return Mixture(_log_odds(scores, peaks, share), float(np.interp(0, _log_odds(grid, peaks, share), grid)))


def decide(model: Model, scores: Array, mixture: Mixture, threshold: float | None) -> Estimate:
    """Cut the scores at even odds, or at the user's threshold."""
    cut = mixture.threshold if threshold is None else threshold
    return conclude(model, scores > cut, scores * model.mu, mixture.log_odds, cut)


def conclude(model: Model, occupied: Array, brightness: Array, log_odds: Array, threshold: float) -> Estimate:
    """Where the odds go against a method's decision, the decision stands and its probability is one half."""
    probability = expit(np.where(occupied, log_odds.clip(1e-3), log_odds.clip(None, -1e-3)))
    level = threshold * model.calibration.signal.brightness
    return Estimate(occupied, brightness.astype(np.float32), probability.astype(np.float32), level)


@kernel
def _log_odds(scores: Array, peaks: Array, share: float) -> Array:
    """Continued in a straight line beyond the peaks, where the wider Gaussian would win on both sides."""
    low, high, low_variance, high_variance = peaks[0], peaks[1], peaks[2], peaks[3]
    base = np.log(share / (1 - share)) + 0.5 * np.log(low_variance / high_variance)
    slope, odds = (high - low) / max(low_variance, high_variance), np.empty(len(scores))
    for site, score in enumerate(scores):
        inner = min(max(score, low), high)
        between = (inner - low) ** 2 / low_variance - (inner - high) ** 2 / high_variance
        odds[site] = base + 0.5 * between + slope * (score - inner)
    return odds


@kernel
def _maximize(scores: Array, anchor: Array, share: float) -> tuple[Array, float]:
    peaks, least_gap = anchor.copy(), _LEAST_GAP * (anchor[1] - anchor[0])
    for _ in range(30):
        # Sums of 1, d and d² in each peak, d being the distance from the anchor.
        sums = np.zeros((2, 3))
        for site, odds in enumerate(_log_odds(scores, peaks, share)):
            filled = 1 / (1 + np.exp(-odds))
            for peak in range(2):
                weight, distance = filled if peak else 1 - filled, scores[site] - anchor[peak]
                sums[peak, 0] += weight
                sums[peak, 1] += weight * distance
                sums[peak, 2] += weight * distance**2
        before, share = share, (sums[1, 0] + 1) / (len(scores) + 2)
        scatter = _ANCHOR_SITES
        for peak in range(2):
            members = sums[peak, 0] + _ANCHOR_SITES
            move = sums[peak, 1] / members
            peaks[peak] = anchor[peak] + move
            scatter += (sums[peak, 2] - members * move**2) / anchor[2 + peak]
        # The widths keep their ratio: left free, a rare peak widens until it takes the other's tail.
        for peak in range(2, 4):
            peaks[peak] = anchor[peak] * scatter / (len(scores) + _ANCHOR_SITES)
        lacking = max(least_gap - (peaks[1] - peaks[0]), 0.0)
        peaks[0] -= lacking * share
        peaks[1] += lacking * (1 - share)
        if abs(share - before) < 1e-5:
            break
    return peaks, share

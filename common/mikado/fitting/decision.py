"""The threshold and the log odds, from the two peaks in the histogram of the detector's scores.

A score is a site's estimated brightness over its expected one: near 0 if it is empty, and near 1 if not.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration.sections import Decision
from mikado.fitting import settings
from mikado.fitting.peaks import BIN_WIDTH, BINS, Kind, fit_peaks

_TABLE = 0.025 * np.arange(-50, 71)  # the scores at which the odds are stored, relative to the threshold
_BEND = 0.15  # within this of the threshold, the log odds are shifted so that they are zero at it


class Separation(NamedTuple):
    """How a score tells empty sites from filled ones."""

    decision: Decision
    error_rate: float  # predicted, at the frames' own filling
    valley: float  # the lower peak's height over the lowest point between the peaks: 1 where there is none
    loss: float  # the share of the atoms that lie between the peaks


def fit_decision(scores: Array, threshold: float, kind: Kind = "resolved") -> Separation:
    """`threshold` is a first guess."""
    peaks = fit_peaks(scores, threshold, kind)
    seen = peaks.filled.sum() / (peaks.empty.sum() + peaks.filled.sum())
    filling = float(np.clip(seen, *settings.EVEN_FILLING))
    empty, filled = peaks.empty * (1 - filling) / (1 - seen), peaks.filled * filling / seen

    threshold, valley = _best_threshold(empty, filled, scores.size)
    error_rate = float(np.interp(threshold, BINS + BIN_WIDTH / 2, _errors(peaks.empty, peaks.filled)))
    log_odds = np.log(filled / empty).clip(-settings.SUREST_ODDS, settings.SUREST_ODDS)
    decision = Decision(
        threshold=threshold,
        scores=threshold + _TABLE,
        log_odds=_tabulated(threshold, log_odds),
        filling=filling,
    )
    return Separation(decision, error_rate, valley, peaks.loss)


def find_decision(scores: Array) -> Separation:
    """For resolved sites with no guess of the threshold. The peaks' priors need one, so it fits twice."""
    return fit_decision(scores, fit_decision(scores, 0.5).decision.threshold)


def _errors(empty: Array, filled: Array) -> Array:
    """(bins,) the share of wrong labels, for a threshold at each bin's upper edge."""
    return np.asarray(filled.cumsum() + empty.sum() - empty.cumsum())


def _best_threshold(empty: Array, filled: Array, count: int) -> tuple[float, float]:
    """The threshold for peaks that were fitted to `count` scores, and `Separation.valley`."""
    lower_peak = min(int(empty.argmax()), len(empty) - 3)
    upper_peak = max(int(filled.argmax()), lower_peak + 2)
    total = empty + filled
    lowest = lower_peak + int(total[lower_peak : upper_peak + 1].argmin())
    valley = min(total[: lowest + 1].max(), total[lowest:].max()) / max(total[lowest], 1e-12)

    # If no score lies between the peaks, many thresholds are equally good. Take the middle one.
    errors = count * _errors(empty, filled)[lower_peak:upper_peak]
    as_good = np.flatnonzero(errors <= errors.min() + settings.AS_FEW_ERRORS)
    best = BINS[lower_peak] + BIN_WIDTH * (as_good.mean() + 0.5)
    best += (BINS[lowest] - best) * np.interp(valley, *settings.PULL_TO_VALLEY)
    return float(np.clip(best, *settings.THRESHOLDS)), float(valley)


def _tabulated(threshold: float, log_odds: Array) -> Array:
    """At `threshold + _TABLE`: log odds that rise with the score, and are zero at the threshold."""
    nearness = np.exp(-0.5 * ((BINS - threshold) / _BEND) ** 2)
    log_odds = log_odds - np.interp(threshold, BINS, log_odds) * nearness
    above = threshold < BINS
    log_odds[above] = np.maximum.accumulate(log_odds[above].clip(1e-3))
    log_odds[~above] = np.minimum.accumulate(log_odds[~above].clip(None, -1e-3)[::-1])[::-1]
    return np.where(_TABLE == 0, 0, np.interp(threshold + _TABLE, BINS, log_odds))

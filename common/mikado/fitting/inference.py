"""Small pieces of statistics that several steps of the fit share."""

import math

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings

FITTED, HELD_OUT = np.s_[::2], np.s_[1::2]


def needed(tries: float = 1) -> float:
    """The log-likelihood ratio needed to accept a new site or part, as the best of so many `tries`.

    With nothing to find, a likelihood ratio has a mean of 1. So it exceeds N / α with a chance of at most α
    in N tries.
    """
    return math.log(max(tries, 1) / settings.FALSE_ALARM)


def is_most(chosen: Array) -> bool:
    """Whether over half are true."""
    return 2 * int(np.count_nonzero(chosen)) > len(chosen)


def excess_variance(deviations: Array, variances: Array) -> float:
    """The true variance of values that were measured with errors of these variances."""
    excess = 0.0
    for _ in range(8 if deviations.size else 0):
        weights = 1 / (variances + excess) ** 2
        excess = max(float((weights * (deviations**2 - variances)).sum() / weights.sum()), 0)
    return excess


def count_ratio(events: Array, trials: int, chance: Array | float) -> Array:
    """The log-likelihood ratio that `events` in `trials` come from a higher rate than `chance`."""
    share = np.clip(np.maximum(events / trials, chance), 1e-12, 1 - 1e-12)
    chance = np.clip(chance, 1e-12, 1 - 1e-12)
    return np.asarray(
        events * np.log(share / chance) + (trials - events) * np.log((1 - share) / (1 - chance))
    )


def two_levels(series: Array) -> tuple[Array, Array, Array]:
    """Fit two levels to each column. Returns their gap, the share at the upper one, and the scatter."""
    ranked, count = np.sort(series - series.mean(0), 0).astype(float), len(series)
    below = np.arange(1, count)[:, None]
    share = 1 - below / count
    gaps = -ranked.cumsum(0)[:-1] / below / share
    within = (ranked.var(0) - share * (1 - share) * gaps**2).clip(1e-30)
    # The entropy term favours a few bright frames as one level, over cutting the noise down the middle.
    cost = 0.5 * np.log(within) - 0.7 * (share * np.log(share) + (1 - share) * np.log(1 - share))
    best = cost[:-1].argmin(0), np.arange(series.shape[1])
    return gaps[best], share[best[0], 0], np.sqrt(within[best])

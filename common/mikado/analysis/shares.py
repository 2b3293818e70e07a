"""Shares of successes with their 68 % intervals. This module imports only NumPy."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from mikado.arrays import Array

# Along the first axis of `sums`: over the shots with a trial, the sums of 1, k, n, k², kn and n²,
# for k successes in n trials.
SHOTS, SUCCESSES, TRIALS, TERMS = 0, 1, 2, 6
WITH_SUCCESSES = [1, 3, 4]  # the sums that hold k
_BINOMIAL_WEIGHT = 0.5  # in shots: keeps a few shots that agree by chance from giving no width


class Share(NamedTuple):
    """A share with its 68 % interval. All three are NaN where there was no trial."""

    value: Array
    low: Array
    high: Array


def ratio(total: ArrayLike, count: ArrayLike) -> Array:
    """NaN where the count is not positive."""
    return np.asarray(np.divide(total, np.where(np.greater(count, 0), count, np.nan)))


def score_interval(value: Array, variance: Array, trials: ArrayLike) -> Share:
    """The shares that lie within their own standard deviation of `value`, given its `variance`."""
    step = ratio(1, trials)
    lean = (0.5 - value) * step
    half = np.sqrt(lean**2 + (1 + step) * variance)
    low, high = (value + (lean + sign * half) / (1 + step) for sign in (-1, 1))
    return Share(np.where(np.isnan(step), np.nan, value)[()], np.clip(low, 0, value), np.clip(high, value, 1))


def share(successes: ArrayLike, trials: ArrayLike, factor: ArrayLike = 1) -> Share:
    """Wilson's interval, which stays within 0 and 1 and keeps a width when every trial succeeds.

    `factor` is the variance over the binomial one.
    """
    value, independent = ratio(successes, trials), np.divide(trials, factor)
    return score_interval(value, ratio(value * (1 - value), independent), independent)


def shot_terms(successes: ArrayLike, trials: ArrayLike) -> Array:
    """(6, ...) what each shot adds to `sums`."""
    k, n = np.broadcast_arrays(np.asarray(successes, float), np.asarray(trials, float))
    return np.array([n > 0, k, n, k * k, k * n, n * n])


def dispersion(sums: Array) -> tuple[Array, Array]:
    """The scatter between shots over the binomial one, and its degrees of freedom.

    Where the shots cannot show it, as with one trial each, that is 1 with no degree of freedom.
    """
    shots, k, n, kk, kn, nn = sums
    value = ratio(k, n)
    binomial = value * (1 - value) * (n - ratio(nn, n))
    shown = (shots > 1) & (nn > n) & (binomial > 0)
    scatter = np.maximum(kk - 2 * value * kn + value**2 * nn, 0)
    return np.where(shown, ratio(scatter, binomial), 1), np.where(shown, shots - 1, 0)


def scatter_variance(sums: Array) -> Array:
    """The variance of the share, from the scatter between shots alone. Counts may be any real weights."""
    _, k, n, kk, kn, nn = sums
    value = ratio(k, n)
    return ratio(np.maximum(kk - 2 * value * kn + value**2 * nn, 0), n**2)


def widening(scatter: ArrayLike, freedom: ArrayLike) -> Array:
    """The factor on a binomial variance, for a dispersion that was measured with that much freedom."""
    inverse = np.nan_to_num(ratio(1, freedom))
    student = 1 + inverse / 2 + inverse**2 / 3  # Student's t at 68 %, to 1 %
    measured = (np.multiply(scatter, freedom) + _BINOMIAL_WEIGHT) / np.add(freedom, _BINOMIAL_WEIGHT)
    return np.asarray(measured * student**2)


def shot_share(sums: Array) -> Share:
    """The share over all shots. Its interval is Wilson's, for as many trials as the scatter is worth."""
    return share(sums[SUCCESSES], sums[TRIALS], widening(*dispersion(sums)))


def partial_share(successes: float, trials: float, part: float, sums: Array) -> Share:
    """The share at some sites, taken to fluctuate together as all do, whose `sums` are known.

    `part` is the share of the pairs with any one site that lie among them: 0 for one site, and 1 for all.
    """
    return share(successes, trials, 1 + (widening(*dispersion(sums)) - 1) * part)

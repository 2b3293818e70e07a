"""Each site's rate, from its own noisy measurement and those of the sites like it. NumPy only.

Sites may differ by less than their own errors, so a difference is trusted by the share of it that is real.
A sorted array has sites that are nearly always filled and sites that never are. Their rates may differ as
a class, so each site is compared with those that had about as many trials.
"""

from typing import NamedTuple

import numpy as np

from mikado.analysis.shares import ratio
from mikado.arrays import Array

_LEAST_TRIALS = 5  # below which a site's own rate is no use
_CLASS_WIDTH = 4  # the ratio of trials within a class
_UNSEEN = 1 / 3  # of its noise, by which a class may differ without showing it


class Shrunk(NamedTuple):
    rates: Array  # (sites,)
    variances: Array  # (sites,) of each by itself
    shifts: Array  # (classes, sites) of a class's rates together, for one deviation


def shrunk(overall: float, measured: Array, trials: Array) -> Shrunk:
    """`measured` and `trials` are (sites,). A site with too few trials gets the `overall` rate."""
    known = np.isfinite(measured) & (trials >= _LEAST_TRIALS)
    rates, variances = np.full(len(measured), overall), np.zeros(len(measured))
    if not known.any():
        return Shrunk(rates, variances, np.zeros((0, len(measured))))
    measured, trials = measured[known], trials[known]
    mean = np.average(measured, weights=trials)

    def noise(trials: Array) -> Array:
        """The variance of a rate from that many trials. One that was never seen may still be 1 / trials."""
        return np.asarray((mean * (1 - mean) + 1 / trials) / trials)

    _, kind = np.unique(np.log(trials.max() / trials) // np.log(_CLASS_WIDTH), return_inverse=True)
    class_trials = np.bincount(kind, trials)
    class_means = np.bincount(kind, trials * measured) / class_trials
    class_noise = noise(class_trials) * (1 - class_trials / class_trials.sum())
    class_trust = np.nan_to_num(1 - ratio(class_noise, (class_means - mean) ** 2)).clip(0)

    differences = measured - class_means[kind]
    real = max(0.0, np.average(differences**2 - noise(trials), weights=trials))
    trust = real / (real + noise(trials))
    rates[known] += (class_trust * (class_means - mean))[kind] + trust * differences
    variances[:] = real
    variances[known] *= 1 - trust
    shifts = np.zeros((len(class_means), len(rates)))
    shifts[kind, np.flatnonzero(known)] = np.sqrt(np.maximum(class_trust, _UNSEEN) * class_noise)[kind]
    return Shrunk(rates, variances, shifts[shifts.any(1)])

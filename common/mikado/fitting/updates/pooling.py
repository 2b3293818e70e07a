"""Partial pooling of a per-site value, such as the brightness: a trend, plus each site's own deviation.

The scatter about the trend is learnt from all the sites. If it is small, each site is known as well as the
trend is. An outlying ("odd") site keeps its own value, however alike the others are.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed
from mikado.fitting.priors import occam
from mikado.fitting.updates import newton
from mikado.model.matrix import MeasurementMatrix

_SCATTERS = np.r_[1e-4, np.geomspace(0.015, 0.7, 12)]  # the scatters that are tried, over that of an odd site


def polynomials(points: Array, degree: int) -> Array:
    """(n, terms) of two coordinates."""
    u, v = ((points - points.mean(0)) / points.std(0).max().clip(1e-9)).T
    return np.stack([u**i * v**j for i in range(degree + 1) for j in range(degree + 1 - i)], 1)


class Pool(NamedTuple):
    """The values (n, d) lie around design @ coefficients."""

    design: Array  # (n, terms). A row of zeros is a site that follows no trend.
    variance: Array  # (n, 1)
    cost: Array  # (n,) nats

    def trend(self, values: Array, variance: Array) -> Array:
        """The likeliest, for values that scatter about it with these (n, 1) variances."""
        root = variance**-0.5
        return np.asarray(self.design @ np.linalg.lstsq(self.design * root, values * root, rcond=1e-7)[0])


def likeliest_pool(
    raw: Array, information: Array, designs: Sequence[Array], odd: float, own: bool, any_odd: bool = True
) -> Pool:
    """The likeliest trend and scatter, for (n, d) values that were measured with this (n,) inverse variance.

    `odd` is the scatter of an odd site. If `own` is false, all sites lie exactly on the trend. If `any_odd`
    is false, no site is odd.
    """
    noise, dimensions = 1 / information[:, None], raw.shape[1]
    variances = np.square(odd * np.r_[_SCATTERS if own else _SCATTERS[:1], 1])
    prices = np.r_[0, np.full(len(variances) - 2, needed())]
    odd_cost = -np.log(settings.ODD_SITES) if own and any_odd else np.inf
    costs = dimensions * occam(variances, information[:, None]) + np.r_[0 * prices, odd_cost]
    outcomes = []
    for design in designs:
        pool = Pool(design, np.full_like(noise, (0.2 * odd) ** 2), np.zeros(len(raw)))
        for _ in range(3):
            squares = np.square(raw - pool.trend(raw, pool.variance + noise)).sum(1, keepdims=True)
            misfits = squares / (2 * (variances + noise)) + costs
            totals = np.minimum(misfits[:, :-1], misfits[:, -1:]).sum(0) + prices
            usual = int(totals.argmin())
            choice = np.where(misfits[:, -1] < misfits[:, usual], -1, usual)
            shared = prices[usual] + settings.COEFFICIENT_COST * dimensions * np.linalg.matrix_rank(design)
            pool = Pool(
                design, variances[choice, None], costs[np.arange(len(raw)), choice] + shared / len(raw)
            )
        outcomes.append((totals[usual] - prices[usual] + shared, pool))
    return min(outcomes, key=lambda outcome: outcome[0])[1]


def pooled_step(
    fit: Hypothesis,
    matrices: Sequence[MeasurementMatrix],
    values: Array,
    gradient: Array,
    per_atom: Array,
    pool: Pool,
) -> tuple[Array, Array]:
    """The step of (n, d) values and the baseline's change. Value j changes an atom's image by `matrices[j]`.

    `gradient` is the pixels' part of the objective's, and `per_atom` (n, 1) one atom's information.
    """
    mean = fit.counts.mean(0, dtype=float)
    varying = per_atom * len(fit.counts) * fit.hidden.amplitudes.var(0, dtype=float)[:, None]
    information = per_atom * newton.telling_frames(fit)[:, None]

    def restoring(deviations: Array) -> Array:
        return np.asarray((deviations - pool.trend(deviations, pool.variance)) / pool.variance)

    def mean_image(step: Array) -> Array:
        by_value = step.reshape(values.shape).T
        changes = (matrix.render(mean * each) for matrix, each in zip(matrices, by_value, strict=True))
        return np.asarray(sum(changes))

    def adjoint(image: Array) -> Array:
        return np.stack([mean * matrix.project(image) for matrix in matrices], 1).ravel()

    def stiffness(step: Array) -> Array:
        step = step.reshape(values.shape)
        return np.asarray(varying * step + restoring(step)).ravel()

    def rough_solution(pull: Array) -> Array:
        raw = pull.reshape(values.shape) / information
        trend = pool.trend(raw, pool.variance + 1 / information)
        return np.asarray(trend + (raw - trend) * pool.variance / (pool.variance + 1 / information)).ravel()

    part = newton.Part((gradient - restoring(values)).ravel(), mean_image, adjoint, stiffness, rough_solution)
    step, change = newton.solve(fit, part, fit.priors.background)
    return step.reshape(values.shape), change

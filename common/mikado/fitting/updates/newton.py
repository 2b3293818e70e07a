"""A Gauss-Newton step of one part of the model together with the background.

The two have to be fitted together. Light at a site that is nearly always filled can be the atoms' or the
background's, and alternating updates would move it between them only slowly. Sites load independently, so the
Hessian splits in two: a part for each site, from how its light varies between frames, and a part from the
mean image. Conjugate gradients then need only single images, and no pass over the frames.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.priors import Spectrum, cosines, from_cosines
from mikado.fitting.smoothing import frequencies
from mikado.model.psf import HWHM_PER_SIGMA

_ITERATIONS = 14
_CONVERGED = 1e-3  # of the squared gradient, in the preconditioner's measure

Linear = Callable[[Array], Array]


class Part(NamedTuple):
    """The parameters of one part, as a flat array. The functions are linear in a step of those parameters."""

    gradient: Array  # of the objective
    mean_image: Linear  # the step's change to the mean image
    adjoint: Linear  # of that
    stiffness: Linear  # the curvature from the differences between frames, and from the prior
    rough_solution: Linear  # the preconditioner: the step for a gradient if the sites did not overlap


def nothing(size: tuple[int, int]) -> Part:
    return Part(np.zeros(0), lambda _: np.zeros(size), lambda _: np.zeros(0), np.asarray, np.asarray)


def solve(fit: Hypothesis, part: Part, spectrum: Spectrum) -> tuple[Array, Array]:
    """The part's step, and the baseline's change."""
    frames, count = len(fit.counts), len(part.gradient)
    weights, lit_weights = frames * fit.weights, frames * fit.lit_weights
    # In the baseline, the unknowns are the amplitudes of its cosines.
    power = spectrum.power.ravel()
    rough_inverse = 1 / (weights.mean() + 1 / power)

    def curvature(step: Array) -> Array:
        light, baseline = part.mean_image(step[:count]), from_cosines(step[count:].reshape(fit.data.size))
        own = part.stiffness(step[:count]) + part.adjoint(lit_weights * (light + baseline))
        of_baseline = cosines(lit_weights * light + weights * baseline).ravel() + step[count:] / power
        return np.concatenate([own, of_baseline])

    def precondition(gradient: Array) -> Array:
        return np.concatenate([part.rough_solution(gradient[:count]), rough_inverse * gradient[count:]])

    restoring = cosines(fit.baseline - spectrum.spikes).ravel() / power
    gradient = np.r_[part.gradient, cosines(frames * fit.mean_pull).ravel() - restoring]
    # Start from the preconditioner's solution, which already satisfies the tightest priors.
    step = precondition(gradient)
    gradient -= curvature(step)
    direction, previous, first = np.zeros_like(step), np.inf, None
    for _ in range(_ITERATIONS):
        solved = precondition(gradient)
        current = float(gradient @ solved)
        first = first or current
        if not current > max(_CONVERGED * min(first, 1e4), 0.1):
            break
        direction, previous = solved + direction * current / previous, current
        change = curvature(direction)
        length = current / float(direction @ change)
        step, gradient = step + length * direction, gradient - length * change
    return step[:count], from_cosines(step[count:].reshape(fit.data.size))


def telling_frames(fit: Hypothesis) -> Array:
    """(n,) the effective number of frames that measure a site's parameters.

    It is Σ amplitude², less the part of the site's mean light that the baseline could absorb.
    """
    atom = np.exp(-np.square(2 * np.pi * frequencies(fit.data.size) * fit.hwhm / HWHM_PER_SIGMA))
    signal_to_noise = fit.priors.background.power * len(fit.counts) * fit.lit_weights.mean()
    taken = np.average(signal_to_noise / (1 + signal_to_noise), weights=atom)
    amplitudes = fit.hidden.amplitudes.astype(float)
    return np.asarray(len(amplitudes) * (amplitudes.var(0) + (1 - taken) * amplitudes.mean(0) ** 2) + 1e-6)

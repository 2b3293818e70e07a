"""Levenberg-Marquardt in the units that the points set, whatever the units of the parameters.

The libraries differentiate with steps relative to each value. That is 68 kHz for a centre at 6.8 GHz, and
next to nothing for one near 0. Here each step is as long as it takes to move the curve by a hundredth of
an error bar, and parameters that nearly cancel are stepped together.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mikado.arrays import Array

Residuals = Callable[[Array], Array]  # (parameters,) to (points,): curve minus point, over its error

_PROBE = 0.01  # how far a step for differentiating should move the residuals
_TRIES_TO_SIZE_A_STEP = 16  # each changes it by up to a factor of 1000
_NEARLY_CANCELLING = 0.05  # the share that is left of the slopes
_MOST_SHARPENINGS, _SHARP = 10, 0.01  # and the relative error of a slope at which they end
_SINGULAR = 1e-13
_SETTLED = 1e-4  # of chi-square still to be gained: a hundredth of a standard deviation
_SETTLED_IF_STUCK = 0.1  # the same, where no step gains anything, as on a curve with kinks or rounding
_DAMPINGS = 0.0, *np.geomspace(1e-8, 1e4, 13)
_MOST_ITERATIONS = 100


@dataclass(frozen=True)
class Solution:
    values: Array  # (parameters,)
    residuals: Array  # (points,)
    steps: Array  # (parameters,) that each move the residuals by about _PROBE
    slopes: Array  # (points, parameters) the residuals' change for each of those steps
    converged: bool

    @property
    def chi_square(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def idle(self) -> Array:
        """(parameters,) whether it has no effect on the curve here."""
        return np.asarray(~self.slopes.any(0))

    @cached_property
    def response(self) -> Array:
        """(parameters, points) how the values follow a point that moves by its error.

        All NaN unless the points determine every parameter.
        """
        left, singular, right = np.linalg.svd(self.slopes, full_matrices=False)
        if (singular <= _SINGULAR * singular.max(initial=0)).any():
            return np.full(self.slopes.T.shape, np.nan)
        return np.asarray(self.steps[:, None] * (right.T / singular) @ left.T)

    @property
    def errors(self) -> Array:
        return np.asarray(np.linalg.norm(self.response, axis=1))


def solve(residuals: Residuals, start: Array, limits: Array) -> Solution:
    """The nearest minimum of chi-square within `limits` (2, parameters). Equal limits hold a parameter."""
    values = np.clip(start, *limits)
    here = residuals(values)
    steps = np.where(start == 0, 1.0, np.abs(start)) * 1e-6  # only the first try at their size
    for _ in range(_MOST_ITERATIONS):
        steps, slopes = _slopes(residuals, values, here, steps)
        pressed = _pressed(values, here, slopes, limits)
        left, singular, right = np.linalg.svd(slopes * ~pressed, full_matrices=False)
        felt = singular > _SINGULAR * singular.max(initial=0)
        removable, singular, right = here @ left[:, felt], singular[felt], right[felt]
        to_gain = removable @ removable
        last_bits = np.linalg.norm(slopes, axis=0) * np.spacing(np.abs(values)) / steps
        if to_gain < _SETTLED + last_bits @ last_bits:  # an optical frequency in Hz has no finer values
            return Solution(values, here, steps, slopes, converged=True)
        for damping in _DAMPINGS:
            move = -(removable * singular / (singular**2 + damping * _PROBE**2)) @ right
            tried = np.clip(values + steps * move, *limits)
            there = residuals(tried)
            if there @ there < here @ here:  # never for NaN
                values, here = tried, there
                break
        else:
            return Solution(values, here, steps, slopes, converged=to_gain < _SETTLED_IF_STUCK)
    return Solution(values, here, steps, slopes, converged=False)


def _pressed(values: Array, here: Array, slopes: Array, limits: Array) -> Array:
    """(parameters,) whether it is at a limit, and the fit would take it beyond."""
    at_low, at_high = values <= limits[0], values >= limits[1]
    pressed: Array = at_low & at_high
    if (at_low ^ at_high).any():
        move = -np.linalg.lstsq(slopes * ~pressed, here)[0]
        pressed |= (at_low & (move < 0)) | (at_high & (move > 0))
    return pressed


def _slopes(residuals: Residuals, values: Array, here: Array, steps: Array) -> tuple[Array, Array]:
    """`Solution.steps` and `Solution.slopes`, from the steps that suited last."""
    steps, slopes = steps.copy(), np.zeros((len(here), len(values)))
    for k, step in enumerate(np.diag(steps)):
        step, slopes[:, k] = _probe(residuals, values, here, step)
        steps[k] = step[k]
    felt = np.flatnonzero(slopes.any(0))
    for _ in range(_MOST_SHARPENINGS):
        if not _sharpen(residuals, values, here, steps, slopes, felt):
            break
    return steps, slopes


def _sharpen(
    residuals: Residuals, values: Array, here: Array, steps: Array, slopes: Array, felt: Array
) -> bool:
    """Correct `slopes` where parameters nearly cancel, as a line's slope and its level at a far 0 do.

    What is left of their slopes may be mere rounding, so the combination is probed itself, with a longer
    step. Returns whether that changed much.
    """
    _, singular, right = np.linalg.svd(slopes[:, felt], full_matrices=False)
    changed = False
    for size, combination in zip(singular, right, strict=True):
        if size < _NEARLY_CANCELLING * _PROBE:
            size = max(size, _SINGULAR * _PROBE)
            step = np.zeros_like(steps)
            step[felt] = steps[felt] * combination * _PROBE / size
            step, change = _probe(residuals, values, here, step)
            taken = step / steps
            missed = change - slopes @ taken
            slopes += np.outer(missed, taken) / (taken @ taken)
            changed |= bool(np.linalg.norm(missed) > _SHARP * size * np.linalg.norm(taken))
    return changed


def _probe(residuals: Residuals, values: Array, here: Array, first_try: Array) -> tuple[Array, Array]:
    """A step along `first_try` that moves the residuals by about _PROBE, and their change for it."""
    step, last_bits = first_try, np.spacing(np.abs(values)) * np.sign(first_try)
    for _ in range(_TRIES_TO_SIZE_A_STEP):
        step = (values + step) - values  # what is left of it after rounding
        shortest = bool((np.abs(step) <= np.abs(last_bits)).all())
        step = last_bits if shortest else step
        forward, backward = residuals(values + step) - here, here - residuals(values - step)
        # At the edge of where the curve is defined, one side has to do.
        forward = np.where(np.isfinite(forward), forward, backward)
        backward = np.where(np.isfinite(backward), backward, forward)
        moved = float(np.sqrt(max(forward @ forward, backward @ backward)))
        if not moved < 3 * _PROBE and not shortest:
            step = step * (max(_PROBE / moved, 1e-3) if np.isfinite(moved) else 1e-3)
        elif moved < _PROBE / 3:
            step = step * _PROBE / max(moved, 1e-3 * _PROBE)
        elif forward @ backward > 0:
            return step * _PROBE / moved, (forward + backward) / 2 * _PROBE / moved
        else:  # the curve changes alike in both directions, so it has no slope
            return step, np.zeros_like(here)
    return first_try, np.zeros_like(here)

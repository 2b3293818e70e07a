"""Mikado's errors at crowded sites, measured on simulated frames. They calibrate its probabilities.

Crowded sites go wrong in small groups, so no formula for a single site predicts their errors well.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.cache import cached
from mikado.detection.image.monte_carlo import logistic_line, simulated_frames
from mikado.detection.paper.recipe import FINAL_THRESHOLD
from mikado.detection.solver.fast import FastSolver

_SIMULATED_SITES = 150_000
_ENOUGH_ERRORS = 150  # they give the error rate to about a tenth
_FILLINGS = 0.02, 0.98  # every site is simulated both empty and filled
VALLEY_WIDTH = 0.1  # of an atom, on each side of the threshold


class Rehearsal(NamedTuple):
    slope: float  # with `intercept`: the log odds that a label is right, against its margin
    intercept: float
    readings: float  # how many were simulated
    errors: float  # how many of those were wrong
    in_valley: float  # how many lay between the peaks

    @classmethod
    def of(cls, solver: FastSolver) -> "Rehearsal":
        name = f"rehearsal-{solver.canvas.shape}-{solver.steps}-{solver.threshold}"
        stored = cached(solver.canvas.calibration, name, lambda: {"values": np.array(_rehearse(solver))})
        return cls(*stored["values"].tolist())


def count_in_valley(scores: Array) -> int:
    return int(np.count_nonzero(np.abs(scores - FINAL_THRESHOLD) < VALLEY_WIDTH))


def errors_by_threshold(solver: FastSolver, choices: Sequence[float], filling: Array) -> Array:
    """Mikado's wrong labels in large clusters with each final threshold, on the same simulated frames."""
    solvers = [FastSolver(solver.canvas, solver.operators, solver.steps, each) for each in choices]
    errors = np.zeros(len(choices))
    for filled in simulated_frames(solver.canvas, _SIMULATED_SITES, filling.clip(*_FILLINGS)):
        for number, each in enumerate(solvers):
            each.solve((0, 0), 1.0)
            errors[number] += np.count_nonzero(((each.constrained > 0) != filled) & solver.operators.large)
        if errors.min() >= _ENOUGH_ERRORS:
            break
    return errors


def _rehearse(solver: FastSolver) -> Rehearsal:
    operators, fit = solver.operators, solver.canvas.calibration.fit
    crowded, margin = ~operators.lone, np.empty_like(solver.constrained)
    margins, right, errors, in_valley = [], [], 0, 0
    # Older fits, which have no `score`, may not have seen the usual filling.
    filling = fit.filling.clip(*_FILLINGS) if fit and fit.score else 0.5
    for filled in simulated_frames(solver.canvas, _SIMULATED_SITES, filling):
        solver.solve((0, 0), 1.0)
        solver.margins(1.0, margin)
        occupied = solver.constrained > 0
        margins.append(np.where(occupied, margin, -margin)[crowded])
        right.append((occupied == filled)[crowded])
        in_valley += count_in_valley((solver.unconstrained() / operators.mean)[crowded])
        errors += int(np.count_nonzero(~right[-1]))
        if errors >= _ENOUGH_ERRORS:
            break
    outcome = np.concatenate(right)
    slope, intercept = logistic_line(np.concatenate(margins), outcome, np.array([1.5, 0.8]))
    return Rehearsal(slope, intercept, len(outcome), errors, in_valley)

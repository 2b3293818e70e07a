"""From the solution of the fast solver to labels, unconstrained brightnesses and probabilities."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.cache import cached
from mikado.compiled import in_place
from mikado.contract.result import Estimate
from mikado.detection.bands import drawn
from mikado.detection.decider import ENTRIES, Decider, Rule, decide, lean, look_up
from mikado.detection.expectation import expected_decision
from mikado.detection.monte_carlo import logistic_line, simulated_frames
from mikado.detection.solver import FastSolver
from mikado.model.pinned import Pinned

_SIMULATED_SITES = 150_000
_WIDEST_MARGIN = 16.0  # standard deviations
_BOOL, _FLOAT = np.dtype(bool), np.dtype(np.float32)


class Labelling(NamedTuple):
    estimate: Estimate
    atoms: int
    level: float  # the atoms' mean brightness over the calibrated one


class Resolved(NamedTuple):
    """What labels resolved sites."""

    rule: Rule
    mean: Array
    conditional: Array  # the solver's
    scores: Array
    lit: Array


class Labeller:
    """Resolved sites are decided by their scores. Crowded ones keep mikado's labels."""

    def __init__(self, solver: FastSolver, threshold: float | None) -> None:
        self._solver, operators, calibration = solver, solver.operators, solver.canvas.calibration
        decision = calibration.decision
        if decision is None and not solver.crowded:
            decision = expected_decision(solver.canvas, operators)
        if solver.crowded and calibration.fit and calibration.fit.score == "mikado":
            decision = None  # the model accounts for the lab's histogram, and knows the rare errors better
        self._decider = decision and Decider(calibration, decision, operators.regions, threshold)
        self._threshold = (
            self._decider.threshold if self._decider and not solver.crowded else solver.threshold
        )
        self._brightness = calibration.signal.brightness
        self._scores = np.zeros(len(calibration.sites), np.float32)
        self.lit = np.zeros(len(calibration.sites), np.float32)
        """The brightnesses with which to draw the model image."""
        self.resolved: Pinned[Resolved] | None = None
        if self._decider and not solver.crowded:
            buffers = solver.conditional, self._scores, self.lit
            self.resolved = Pinned(Resolved(self._decider.rule, operators.mean, *buffers))
        else:
            name = f"confidence-{solver.canvas.shape}-{solver.steps}-{solver.threshold}"
            slope, intercept = cached(calibration, name, lambda: {"line": _confidence_line(solver)})["line"]
            margins = np.linspace(-_WIDEST_MARGIN, _WIDEST_MARGIN, ENTRIES)
            self._by_margin = special.expit(slope * margins + intercept).clip(0.501).astype(np.float32)

    def blank(self, scale: float) -> Estimate:
        """The arrays of one result, yet to be filled."""
        count, threshold = len(self.lit), self._threshold * scale * self._brightness
        return Estimate(np.empty(count, _BOOL), np.empty(count, _FLOAT), np.empty(count, _FLOAT), threshold)

    def label(self, scale: float) -> Labelling:
        occupied, brightness, probability, _ = estimate = self.blank(scale)
        if self.resolved:
            atoms, level = label_resolved(self.resolved, scale, occupied, brightness, probability)
            return Labelling(estimate, atoms, level)
        solver, operators = self._solver, self._solver.operators
        np.greater(solver.constrained, 0, out=occupied)
        solver.margins(scale, probability)
        np.subtract(solver.conditional, solver.lean, out=brightness)
        self.lit[:] = solver.constrained
        _unconstrain(solver.constrained, operators.freedom, self._by_margin, brightness, probability)
        self.temper(brightness, scale, occupied, probability)
        return Labelling(estimate, *_tally(occupied, brightness, operators.mean))

    def temper(self, brightness: Array, scale: float, occupied: Array, probability: Array) -> None:
        """Make probabilities no surer than the lab's own histogram allows, if there is one."""
        if self._decider:
            np.divide(brightness, scale * self._solver.operators.mean, out=self._scores)
            self._decider.temper(self._scores, occupied, probability)


@in_place
def label_resolved(
    resolved: Pinned[Resolved], scale: float, occupied: Array, brightness: Array, probability: Array
) -> tuple[int, float]:
    """Fill the three arrays, and return the atoms and their level."""
    rule, mean, conditional, scores, lit = resolved.value
    for site in range(len(mean)):
        value, expected = conditional[site], np.float32(scale) * mean[site]
        brightness[site], scores[site], lit[site] = value, value / expected, drawn(value, expected)
    decide(rule, scores, occupied, probability)
    lean(rule, occupied, probability)
    return _tally(occupied, brightness, mean)


@in_place
def _unconstrain(
    constrained: Array, freedom: float, table: Array, conditional: Array, margins: Array
) -> None:
    """Turn `conditional` into unbiased brightnesses and `margins` into probabilities, in place."""
    for site in range(len(constrained)):
        conditional[site] = constrained[site] + (conditional[site] - constrained[site]) * np.float32(
            1 / freedom
        )
    half = np.float32(0.5)
    for site in range(len(constrained)):
        sign = np.float32(2 * (constrained[site] > 0) - 1)
        margins[site] = half + sign * (
            look_up(table, sign * margins[site], -_WIDEST_MARGIN, _WIDEST_MARGIN) - half
        )


@in_place
def _tally(occupied: Array, brightness: Array, mean: Array) -> tuple[int, float]:
    atoms, level = np.float32(0), np.float32(0)
    for site in range(len(mean)):
        filled = np.float32(occupied[site])
        atoms += filled
        level += filled * min(brightness[site] / mean[site], np.float32(2))  # a rare giant is no drift
    return int(atoms), float(level) / max(int(atoms), 1)


def _confidence_line(solver: FastSolver) -> Array:
    """Slope and intercept of the log odds that a label is right against its margin, on simulated frames.

    Crowded sites go wrong in small clusters, for which no formula per site is honest.
    """
    margins, right, fit = [], [], solver.canvas.calibration.fit
    # Only a fit that has validated its scores knows that its filling is the usual one.
    filling = fit.filling.clip(0.02, 0.98) if fit and fit.score else 0.5
    for filled in simulated_frames(solver.canvas, _SIMULATED_SITES, filling):
        solver.solve((0, 0), 1.0)
        margins.append(np.empty(len(filled), np.float32))
        solver.margins(1.0, margins[-1])
        margins[-1] *= np.where(solver.constrained > 0, 1, -1)
        right.append((solver.constrained > 0) == filled)
    return logistic_line(np.concatenate(margins), np.concatenate(right), np.array([1.5, 0.8]))

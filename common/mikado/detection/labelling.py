"""From the solution of the fast solver to labels, unconstrained brightnesses and probabilities."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.cache import cached
from mikado.compiled import kernel
from mikado.contract.result import Estimate
from mikado.detection.decider import ENTRIES, Decider, look_up
from mikado.detection.expectation import expected_decision
from mikado.detection.monte_carlo import logistic_line, simulated_frames
from mikado.detection.solver import FastSolver

_FAINT = 0.1  # of an atom's brightness: less light at a site is left out of the model image
_SIMULATED_SITES = 150_000
_WIDEST_MARGIN = 16.0  # standard deviations


class Labelling(NamedTuple):
    estimate: Estimate
    atoms: int
    level: float  # the atoms' mean brightness over the calibrated one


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
        if solver.crowded:
            name = f"confidence-{solver.canvas.shape}-{solver.steps}-{solver.threshold}"
            slope, intercept = cached(calibration, name, lambda: {"line": _confidence_line(solver)})["line"]
            margins = np.linspace(-_WIDEST_MARGIN, _WIDEST_MARGIN, ENTRIES)
            self._by_margin = special.expit(slope * margins + intercept).clip(0.501).astype(np.float32)

    def label(self, scale: float) -> Labelling:
        solver, mean = self._solver, self._solver.operators.mean
        brightness = solver.conditional.copy()
        if self._decider and not solver.crowded:
            _score(brightness, mean, scale, self._scores, self.lit)
            occupied, probability = self._decider.decide(self._scores)
        else:
            occupied, probability = solver.constrained > 0, np.empty(len(mean), np.float32)
            solver.margins(scale, probability)
            self.lit[:] = solver.constrained
            _unconstrain(
                solver.constrained, solver.operators.freedom, self._by_margin, brightness, probability
            )
            self.temper(brightness, scale, occupied, probability)
        estimate = Estimate(occupied, brightness, probability, self._threshold * scale * self._brightness)
        return Labelling(estimate, *_tally(occupied, brightness, mean))

    def temper(self, brightness: Array, scale: float, occupied: Array, probability: Array) -> None:
        """Make probabilities no surer than the lab's own histogram allows, if there is one."""
        if self._decider:
            np.divide(brightness, scale * self._solver.operators.mean, out=self._scores)
            self._decider.temper(self._scores, occupied, probability)


@kernel
def _score(brightness: Array, mean: Array, scale: float, scores: Array, lit: Array) -> None:
    for site in range(len(mean)):
        scores[site] = brightness[site] / (np.float32(scale) * mean[site])
        lit[site] = brightness[site] if scores[site] > np.float32(_FAINT) else np.float32(0)


@kernel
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


@kernel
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

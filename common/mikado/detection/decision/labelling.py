"""From the solution of the fast solver to labels, unconstrained brightnesses and probabilities."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection.decision.counting import Counter
from mikado.detection.decision.decider import ENTRIES, Decider, Rule, decide, lean, look_up
from mikado.detection.decision.expectation import expected_decision
from mikado.detection.decision.rehearsal import Rehearsal
from mikado.detection.image.bands import drawn
from mikado.detection.solver.fast import FastSolver
from mikado.kernels.compiled import in_place
from mikado.kernels.pinned import Pinned

_WIDEST_MARGIN = 16.0  # standard deviations
_BOOL, _FLOAT = np.dtype(bool), np.dtype(np.float32)


class Labelling(NamedTuple):
    estimate: Estimate
    atoms: int
    level: float  # the atoms' mean brightness over the calibrated one


class Resolved(NamedTuple):
    """What `label_resolved` needs, for the sites that are decided by their own score."""

    rule: Rule
    mean: Array
    conditional: Array  # the solver's
    scores: Array
    lit: Array


class Labeller:
    """Lone sites are decided by their scores. Crowded ones keep mikado's labels.

    The calibration's `decision` describes the lone sites. If there are none, it describes the crowded ones.
    """

    def __init__(self, solver: FastSolver, threshold: float | None) -> None:
        self._solver, operators, calibration = solver, solver.operators, solver.canvas.calibration
        self._any_lone, decision = bool(operators.lone.any()), calibration.decision
        if self._any_lone:
            decision = decision or expected_decision(solver.canvas, operators)
        elif calibration.fit and calibration.fit.score == "mikado":
            decision = None  # the simulation matched the lab's histogram, and predicts rare errors better
        self._decider = decision and Decider(calibration, decision, operators, threshold)
        self.threshold = self._decider.threshold if self._decider and self._any_lone else solver.threshold
        self.own_threshold = decision.threshold if decision else solver.own_threshold
        """A lone site's threshold, if the user gives none."""
        self._brightness, several = calibration.signal.brightness, calibration.occupation
        self.counter = Counter(solver.canvas, operators, several) if several and self._any_lone else None
        self._scores = np.zeros(len(calibration.sites), np.float32)
        self.lit = np.zeros(len(calibration.sites), np.float32)
        """The brightnesses with which to draw the model image."""
        self.resolved: Pinned[Resolved] | None = None
        if self._decider and self._any_lone:
            buffers = solver.conditional, self._scores, self.lit
            self.resolved = Pinned(Resolved(self._decider.rule, operators.mean, *buffers))
        self.rehearsal = None if operators.lone.all() else Rehearsal.of(solver)
        if self.rehearsal:
            margins = np.linspace(-_WIDEST_MARGIN, _WIDEST_MARGIN, ENTRIES)
            log_odds = self.rehearsal.slope * margins + self.rehearsal.intercept
            self._by_margin = special.expit(log_odds).clip(0.501).astype(np.float32)
            self._crowded = np.flatnonzero(~operators.lone).astype(np.uint32)

    def blank(self, scale: float) -> Estimate:
        """The arrays of one result, yet to be filled."""
        count, threshold = len(self.lit), self.threshold * scale * self._brightness
        return Estimate(np.empty(count, _BOOL), np.empty(count, _FLOAT), np.empty(count, _FLOAT), threshold)

    def label(self, scale: float) -> Labelling:
        occupied, brightness, probability, _ = estimate = self.blank(scale)
        if self.resolved:
            atoms, level = label_resolved(self.resolved, scale, occupied, brightness, probability)
        if self.rehearsal:
            self._label_crowded(scale, estimate)
        if self.rehearsal or self.counter:
            atoms, level = _tally(occupied, self.per_atom(brightness, scale), self._solver.operators.mean)
        return Labelling(estimate, atoms, level)

    def _label_crowded(self, scale: float, estimate: Estimate) -> None:
        solver = self._solver
        own = self.blank(scale) if self._any_lone else estimate
        occupied, brightness, probability, _ = own
        np.greater(solver.constrained, 0, out=occupied)
        solver.margins(scale, probability)
        _to_probabilities(solver.constrained, self._by_margin, probability)
        solver.unconstrained(brightness)
        if self._any_lone:
            _copy(self._crowded, (*own[:3], solver.constrained), (*estimate[:3], self.lit))
        else:
            self.lit[:] = solver.constrained
            self.temper(brightness, scale, occupied, probability)

    def if_filled(self, brightness: Array, scale: float) -> Array:
        """(n,) the atoms that each site holds if it is filled."""
        return (
            self.counter.if_filled(brightness, scale) if self.counter else np.ones(len(brightness), np.uint8)
        )

    def per_atom(self, brightness: Array, scale: float) -> Array:
        """Each site's brightness, divided by the number of atoms that it holds if it is filled."""
        return brightness / self.counter.if_filled(brightness, scale) if self.counter else brightness

    def temper(self, brightness: Array, scale: float, occupied: Array, probability: Array) -> None:
        """Make crowded sites' probabilities no more certain than their measured histogram allows, if there is
        one.
        """
        if self._decider and not self._any_lone:
            np.divide(brightness, scale * self._solver.operators.mean, out=self._scores)
            self._decider.temper(self._scores, occupied, probability)


@in_place
def _copy(sites: Array, sources: tuple[Array, ...], targets: tuple[Array, ...]) -> None:
    for site in sites:
        targets[0][site], targets[1][site] = sources[0][site], sources[1][site]
        targets[2][site], targets[3][site] = sources[2][site], sources[3][site]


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
def _to_probabilities(constrained: Array, table: Array, margins: Array) -> None:
    """Turn `margins` into probabilities, in place."""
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
        level += filled * min(brightness[site] / mean[site], np.float32(2))  # cap rare outliers
    return int(atoms), float(level) / max(int(atoms), 1)

"""From scores to labels and probabilities, by a `Decision`. A score is a brightness over the expected one."""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import Decision
from mikado.detection.solver import regions
from mikado.detection.solver.operators import Operators
from mikado.kernels.compiled import in_place

ENTRIES = 1025
_LOWEST, _HIGHEST = -1.0, 3.0  # the scores that the table of probabilities covers
_USUAL_ODDS = 0.5  # the threshold moves only if a region's filling differs from the usual by more log odds
_MOST_ODDS = 2.0  # the largest shift for a full region, in log odds, so that a hole in it is still seen


class Rule(NamedTuple):
    threshold: float
    table: Array  # probabilities by score
    members: regions.Members
    usual: Array  # each region's log odds. Empty where the threshold is fixed.
    filling: float  # of the calibration's frames, which a frame with few sites is taken to share


class Decider:
    """Decides by a threshold that shifts with the filling of each region of the frame (`lean`).

    A threshold given by the user, or a fixed prior, is not shifted. The arrays hold all the sites, but only
    lone ones count towards a region's filling, and only their odds are shifted.
    """

    def __init__(
        self, calibration: Calibration, decision: Decision, operators: Operators, threshold: float | None
    ) -> None:
        where = operators.regions
        self.threshold = threshold or decision.threshold
        log_odds = np.interp(np.linspace(_LOWEST, _HIGHEST, ENTRIES), decision.scores, decision.log_odds)
        table = special.expit(log_odds).clip(0, 1 - 1e-7).astype(np.float32)
        filling = calibration.fit.filling if calibration.fit else np.full(len(where), 0.5)
        calibrated = float(np.average(filling, weights=operators.lone + 1e-9))
        # A fit sets the odds at a moderate filling, so that one on sorted arrays serves random ones too.
        filling = np.full(len(where), decision.filling) if decision.filling else filling
        members = regions.Members.of(where, operators.lone)
        usual = regions.log_odds(members, filling.astype(np.float32), decision.filling or calibrated)
        leans = threshold is None and not calibration.fixed_prior
        self.rule = Rule(float(self.threshold), table, members, usual if leans else usual[:0], calibrated)

    def decide(self, scores: Array) -> tuple[Array, Array]:
        """Labels and probabilities."""
        occupied, probability = np.empty(len(scores), bool), np.empty(len(scores), np.float32)
        decide(self.rule, scores, occupied, probability)
        self.lean(occupied, probability)
        return occupied, probability

    def lean(self, occupied: Array, probability: Array) -> None:
        """Shift the odds by each region's own filling, in place."""
        lean(self.rule, occupied, probability)

    def probability(self, scores: Array) -> Array:
        """The probabilities at the filling for which the decision was set, with no shift."""
        occupied, probability = np.empty(len(scores), bool), np.empty(len(scores), np.float32)
        decide(self.rule, scores, occupied, probability)
        return probability

    def temper(self, scores: Array, occupied: Array, probability: Array) -> None:
        """Move another method's probabilities towards one half, so that none is more certain than this
        decision's.
        """
        _temper(scores, self.rule.table, occupied, probability)


@in_place
def look_up(table: Array, value: float, lowest: float, highest: float) -> float:
    place = (np.float32(value) - np.float32(lowest)) * np.float32((ENTRIES - 1) / (highest - lowest))
    place = min(place, np.float32(ENTRIES - 1.01)) if place > 0 else np.float32(0)
    entry = np.uint32(place)
    return table[entry] + (place - np.float32(entry)) * (table[entry + 1] - table[entry])  # type: ignore[no-any-return]


@in_place
def decide(rule: Rule, scores: Array, occupied: Array, probability: Array) -> None:
    for site in range(len(scores)):
        occupied[site] = scores[site] > rule.threshold
    for site in range(len(scores)):
        probability[site] = look_up(rule.table, scores[site], _LOWEST, _HIGHEST)


@in_place
def lean(rule: Rule, occupied: Array, probability: Array) -> None:
    starts, sites = rule.members
    for region in range(len(rule.usual)):
        unusual = regions.log_odds_in(rule.members, region, occupied, rule.filling) - rule.usual[region]
        size = min(abs(unusual), 2.5 * max(abs(unusual) - _USUAL_ODDS, 0))
        factor = np.float32(np.exp(min(size, _MOST_ODDS) if unusual > 0 else -size))
        if factor != 1:
            for site in sites[starts[region] : starts[region + 1]]:
                filled = factor * probability[site]
                probability[site] = filled / (filled + (1 - probability[site]))
                occupied[site] = probability[site] > 0.5


@in_place
def _temper(scores: Array, table: Array, occupied: Array, probability: Array) -> None:
    for site in range(len(scores)):
        sign, seen = np.float32(2 * occupied[site] - 1), look_up(table, scores[site], _LOWEST, _HIGHEST)
        probability[site] = 0.5 + sign * max(
            min(sign * (seen - 0.5), sign * (probability[site] - 0.5)), 0.001
        )

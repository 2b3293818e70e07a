"""The mikado strategy as the paper states it (Sec. III): A and its factors are rebuilt at each step.

This is the readable reference for `detection.solver`, which reaches the same labels far faster.
"""

import numpy as np

from mikado.arrays import Array
from mikado.contract.result import EMPTY, FILLED, UNKNOWN, Estimate, Step
from mikado.detection.paper.evidence import Evidence
from mikado.detection.paper.mixture import conclude
from mikado.detection.paper.model import Model
from mikado.detection.paper.wiener import ACCURATE, Precision, WienerFilter

STEPS = 10
FINAL_THRESHOLD = 0.4


def schedule(steps: int, final: float) -> list[tuple[float, float]]:
    """Eq. (A1): the thresholds t< and t> of each step, in units of μ. They go from (0, 1) to `final`."""
    remaining = np.linspace(0, 1, steps)[::-1]
    return [(final - left * final, final + left * (1 - final)) for left in remaining.tolist()]


class Mikado:
    """Estimate, label, update the prior, and again, until the two thresholds meet."""

    def __init__(
        self,
        model: Model,
        steps: int | None = None,
        threshold: float | None = None,
        precision: Precision = ACCURATE,
    ) -> None:
        self._model, self._precision = model, precision
        self._threshold = FINAL_THRESHOLD if threshold is None else threshold
        self._schedule = schedule(STEPS if steps is None else steps, self._threshold)
        self._first = WienerFilter.uniform(model, 0.5, precision)
        self._evidence = Evidence(model)

    def trace(self, light: Array, usable: Array) -> list[Step]:
        """Every step's estimate and labels, as in the paper's Fig. 1."""
        model, steps = self._model, list[Step]()
        p, wiener, mu = model.uniform(0.5), self._first, model.calibration.signal.brightness
        for low, high in self._schedule:
            if steps:
                wiener = WienerFilter(model, p, self._precision)
            x = wiener.estimate(light, usable)
            empty, filled = (p == 0) | (x <= low * model.mu), x > high * model.mu
            p = np.select([empty, filled], [0.0, 1.0], 0.5)
            steps.append(Step(x, low * mu, high * mu, np.select([empty, filled], [EMPTY, FILLED], UNKNOWN)))
        return steps

    def __call__(self, light: Array, usable: Array) -> Estimate:
        occupied = self.trace(light, usable)[-1].labels == FILLED
        return conclude(
            self._model, occupied, *self._evidence.weigh(light, usable, occupied), self._threshold
        )

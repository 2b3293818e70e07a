"""The a priori and a posteriori optimal estimators (the paper's Sec. I)."""

from functools import cache, partial

import numpy as np
from scipy.special import expit

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection.paper import mixture
from mikado.detection.paper.evidence import Evidence
from mikado.detection.paper.mixture import FILLINGS, Mixture
from mikado.detection.paper.model import Model
from mikado.detection.paper.wiener import ACCURATE, Precision, WienerFilter

_SITES_IN_A_PEAK = 50  # with fewer, the separation is mostly chance
_SUREST = 1e-6


def overlap(scores: Array) -> float:
    """How far a histogram is from two sharp peaks: kurtosis - skewness² - 1. A Gaussian gives 2.

    Pearson's inequality makes this zero for two values, in any proportion, and positive otherwise.
    """
    z = (scores - scores.mean()) / max(scores.std(), 1e-12)
    squares = z * z
    return float(np.mean(squares * squares) - np.mean(squares * z) ** 2 - 1)


class Prior:
    """One Wiener filter, with the same probability at every site: the one that best splits the histogram."""

    def __init__(self, model: Model, threshold: float | None = None, precision: Precision = ACCURATE) -> None:
        self._model, self._threshold = model, threshold
        self._filters = [WienerFilter.uniform(model, p, precision) for p in FILLINGS]
        self._tables = [
            mixture.peak_table(model, f"prior {p} {precision}", partial(self._scores, k, model.window.usable))
            for k, p in enumerate(FILLINGS)
        ]

    def _scores(self, choice: int, usable: Array, light: Array) -> Array:
        return np.asarray(self._filters[choice].estimate(light, usable) / self._model.mu)

    def histogram(self, light: Array, usable: Array) -> tuple[Array, Mixture]:
        """The scores, and the mixture fitted to them."""
        filling = self._model.filling(light, usable)
        scores = cache(lambda choice: self._scores(choice, usable, light))
        choice = int(np.abs(np.array(FILLINGS) - filling).argmin())
        if min(filling, 1 - filling) * len(self._model.mu) >= _SITES_IN_A_PEAK:
            for step in -1, 1:
                while 0 <= choice + step < len(FILLINGS) and (
                    overlap(scores(choice + step)) < overlap(scores(choice))
                ):
                    choice += step
        return scores(choice), mixture.fit(scores(choice), self._tables[choice], filling)

    def __call__(self, light: Array, usable: Array) -> Estimate:
        return mixture.decide(self._model, *self.histogram(light, usable), self._threshold)


class Posterior:
    """A second Wiener filter, whose probabilities come from a mixture model of the a priori estimate."""

    def __init__(self, model: Model, threshold: float | None = None, precision: Precision = ACCURATE) -> None:
        self._model, self._precision = model, precision
        self._threshold = 0.5 if threshold is None else threshold
        self._prior, self._evidence = Prior(model, None, precision), Evidence(model)

    def estimate(self, light: Array, usable: Array) -> Array:
        """x̂, (n,) photoelectrons."""
        p = expit(self._prior.histogram(light, usable)[1].log_odds).clip(_SUREST, 1 - _SUREST)
        return WienerFilter(self._model, p, self._precision).estimate(light, usable)

    def __call__(self, light: Array, usable: Array) -> Estimate:
        brightness = self.estimate(light, usable)
        occupied = brightness > self._threshold * self._model.mu
        _, log_odds = self._evidence.weigh(light, usable, occupied)
        return mixture.conclude(self._model, occupied, brightness, log_odds, self._threshold)

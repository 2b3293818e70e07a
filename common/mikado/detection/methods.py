"""The methods besides the fast solver. Each takes the shift and the mended pixels from its fit."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mikado.contract.result import Estimate
from mikado.detection import paper, pixel_filter
from mikado.detection.decider import Decider
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.likelihood import Likelihood
from mikado.detection.search import Search

Method = Callable[[FrameFit], Estimate]


def second_opinion(
    fitter: FrameFitter,
    method: str,
    steps: int | None,
    threshold: float | None,
    exact: bool,
    effort: int | None,
) -> Method | None:
    """The method's own estimate, or None where the fast solver's is the answer."""
    if method == "refined" and fitter.solver.crowded:
        return Search(fitter, effort, threshold)
    if method in ("mikado", "refined") and not exact:
        # A threshold is a share of the brightness, so the user who gives one asks for the linear score.
        return None if fitter.solver.crowded or threshold else _best_score(fitter, method)
    canvas = fitter.canvas
    estimator = paper.estimator(canvas.calibration, canvas.window, method, steps, threshold)

    def estimate(fit: FrameFit) -> Estimate:
        light, usable = canvas.photoelectrons()
        if any(fit.shift):
            # These methods hold M fixed, so the frame moves instead.
            back = np.negative(fit.shift)
            light, usable = ndimage.shift(light, back), ndimage.shift(usable, back, order=0)
        occupied, brightness, probability, level = estimator(light / fit.scale, usable & canvas.window.usable)
        brightness, probability = (brightness * fit.scale).astype(np.float32), probability.astype(np.float32)
        return Estimate(occupied, brightness, probability, float(level * fit.scale))

    return estimate


def _best_score(fitter: FrameFitter, method: str) -> Method | None:
    """The score that the fit has validated. Without one, only "refined" ventures the learnt filter."""
    fit, decision = fitter.canvas.calibration.fit, fitter.canvas.calibration.decision
    score = fit.score if fit and fit.score else "filter" if method == "refined" else "linear"
    if score != "likelihood" or decision is None:
        return pixel_filter.method(fitter) if score == "filter" else None
    likelihood, operators = Likelihood(fitter), fitter.solver.operators
    decider = Decider(fitter.canvas.calibration, decision, operators.regions, None)

    def estimate(fit: FrameFit) -> Estimate:
        linear = decider.probability(fit.estimate.brightness / (fit.scale * operators.mean))
        probability = likelihood.probabilities(fit, linear, decision.filling or 0.5)
        occupied = probability > 0.5
        decider.lean(occupied, probability)
        return fit.estimate._replace(occupied=occupied, probability=probability)

    return estimate

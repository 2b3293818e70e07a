"""The methods besides the fast solver. Each takes the shift and the mended pixels from its fit."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.contract.result import Estimate
from mikado.detection import paper
from mikado.detection.decision.decider import Decider
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.methods import box_sum, pixel_filter
from mikado.detection.methods.joint import Joint
from mikado.detection.methods.likelihood import Likelihood
from mikado.detection.methods.search import Search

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
    if method in ("mikado", "refined") and not exact:
        return _by_cluster(fitter, method, threshold, effort)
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


def _by_cluster(
    fitter: FrameFitter, method: str, threshold: float | None, effort: int | None
) -> Method | None:
    """Lone sites by their best score, small clusters jointly, and large ones by mikado or the search."""
    operators, fit = fitter.solver.operators, fitter.canvas.calibration.fit
    joint = ~operators.lone if fit and fit.clusters == "likelihood" else ~operators.lone & ~operators.large
    steps: list[Method] = []
    # A threshold is a share of the brightness, so the user who gives one asks for the linear score.
    if operators.lone.any() and not threshold and (best := _best_score(fitter, method)):
        steps.append(_only_at(operators.lone, best))
    if operators.large.any() and method == "refined":
        steps.append(_only_at(operators.large, Search(fitter, effort, threshold)))
    if joint.any() and not threshold:
        steps.append(Joint(fitter, joint))
    if len(steps) < 2:
        return steps[0] if steps else None

    def estimate(fit: FrameFit) -> Estimate:
        for step in steps:
            fit = fit._replace(estimate=step(fit))
        return fit.estimate

    return estimate


def _only_at(chosen: Array, method: Method) -> Method:
    """The method's answer at the chosen sites, and the earlier one at the others."""
    if chosen.all():
        return method

    def estimate(fit: FrameFit) -> Estimate:
        new, old = method(fit), fit.estimate
        return Estimate(
            np.where(chosen, new.occupied, old.occupied),
            np.where(chosen, new.brightness, old.brightness),
            np.where(chosen, new.probability, old.probability),
            old.threshold,
        )

    return estimate


def _best_score(fitter: FrameFitter, method: str) -> Method | None:
    """The method for the score that the fit has chosen. If it chose none, only "refined" tries the filter."""
    calibration, operators = fitter.canvas.calibration, fitter.solver.operators
    fit, decision = calibration.fit, calibration.decision
    score = fit.score if fit and fit.score else "filter" if method == "refined" else "linear"
    if score == "filter":
        return pixel_filter.method(fitter)
    if score == "sum" and calibration.box_sum:
        return box_sum.method(fitter, calibration.box_sum)
    if score != "likelihood" or decision is None:
        return None
    likelihood, decider = Likelihood(fitter), Decider(calibration, decision, operators, None)

    def estimate(fit: FrameFit) -> Estimate:
        linear = decider.probability(fit.estimate.brightness / (fit.scale * operators.mean))
        probability = likelihood.probabilities(fit, linear, decision.filling or 0.5)
        occupied = probability > 0.5
        decider.lean(occupied, probability)
        return fit.estimate._replace(occupied=occupied, probability=probability)

    return estimate

"""The methods besides the tuned mikado. Each takes the shift and the mended pixels from its fit."""

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from mikado import paper
from mikado.contract.result import Estimate
from mikado.detection import pixel_filter
from mikado.detection.frame_fit import FrameFit, FrameFitter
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
    """The method's own estimate, or None where the tuned mikado's is the answer."""
    if method == "refined":
        return Search(fitter, effort) if fitter.solver.crowded else pixel_filter.method(fitter, threshold)
    if method == "mikado" and not exact:
        return None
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

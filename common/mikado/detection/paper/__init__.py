"""The estimators of Cheneau and Goudail (arXiv:2601.19396), as the paper states them. See docs/method.md."""

from collections.abc import Callable

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.contract.result import Estimate
from mikado.detection.paper.binning import Binning
from mikado.detection.paper.model import Model
from mikado.detection.paper.optimal import Posterior, Prior
from mikado.detection.paper.recipe import Mikado
from mikado.errors import MikadoError
from mikado.model.window import Window

__all__ = ["estimator"]

Estimator = Callable[[Array, Array], Estimate]


def estimator(
    calibration: Calibration,
    window: Window,
    method: str,
    steps: int | None = None,
    threshold: float | None = None,
) -> Estimator:
    """A function of (light, usable), already compiled. Both are shaped like the window; light is y - k.

    `steps` is for "mikado" alone. `threshold` is a share of each site's expected brightness.
    """
    makers: dict[str, Callable[[Model], Estimator]] = {
        "mikado": lambda model: Mikado(model, steps, threshold),
        "prior": lambda model: Prior(model, threshold),
        "posterior": lambda model: Posterior(model, threshold),
        "deconvolution": lambda model: Binning(model, threshold, deconvolve=True),
        "binning": lambda model: Binning(model, threshold),
    }
    if method not in makers:
        raise MikadoError(f"the paper has no method {method!r}. Choose one of {', '.join(makers)}.")
    model = Model(calibration, window)
    chosen = makers[method](model)

    def estimate(light: Array, usable: Array) -> Estimate:
        usable = usable & window.usable
        return chosen(np.where(usable, light, 0.0).astype(float, copy=False), usable)

    estimate(model.full_image, window.usable)
    return estimate

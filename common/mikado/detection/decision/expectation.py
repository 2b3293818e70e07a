"""The expected distribution of a resolved site's score, for calibrations that have no measured one.

It follows from the camera's statistics alone, where `fitting.peaks` fits the peaks that a lab has seen.
"""

import numpy as np
from scipy import special

from mikado.calibration.sections import Decision
from mikado.detection.image.canvas import Canvas
from mikado.detection.solver.operators import Operators
from mikado.model import camera

_LEAST_DEVIATION = 0.06  # of an atom's brightness: keeps the threshold of a bright calibration off zero
_POINTS = 1024
_TRUSTED_DENSITY = 1e-10  # of the peak: the transform's rounding lies below


def expected_decision(canvas: Canvas, operators: Operators) -> Decision:
    """The likelihood ratio at a typical site, from the characteristic function of the score.

    The score is a weighted sum of photons, each amplified by a gamma variate, plus read noise. Its skew
    puts the best threshold well below one half.
    """
    planes, stamp = canvas.planes, canvas.central_stamp.ravel().astype(float).clip(0)
    brightness, excess = float(operators.mean[operators.lone].mean()), planes.excess
    background = float(np.median(canvas.window.background).clip(0))
    read_variance = max(planes.typical - excess * background, 0)
    stray = background + operators.neighbours_light_at(operators.lone)
    weights = stamp / (brightness * stamp @ stamp)
    dark = (excess * stray + read_variance) * weights @ weights

    span = 8 + 24 * np.sqrt(dark + excess * brightness * stamp @ weights**2)
    scores = np.fft.fftfreq(_POINTS) * span
    t = 2 * np.pi * np.fft.fftfreq(_POINTS, span / _POINTS)
    phases = 1j * t[:, None] * weights
    photon = camera.photon_cumulants(phases, excess)
    smooth = read_variance * weights @ weights + max(_LEAST_DEVIATION**2 - dark, (2 * span / _POINTS) ** 2)
    empty = stray * (photon - phases).sum(1) - smooth * t**2 / 2
    filled = empty + brightness * photon @ stamp - operators.variance * t**2 / 2
    dark, lit, loss = np.exp(empty), np.exp(filled), canvas.calibration.signal.loss
    # An atom that is lost during the exposure has sent a uniformly distributed share of its light.
    partial = np.divide(lit - dark, filled - empty, out=dark.copy(), where=t != 0)
    densities = np.fft.fftshift(np.fft.fft([dark, (1 - loss) * lit + loss * partial]).real, 1)
    scores = np.fft.fftshift(scores)

    # Where a density is below the rounding errors, use a tiny one that still favours the nearer peak.
    least = _TRUSTED_DENSITY * densities.max()
    leaning = least * special.expit(10 * np.array([0.4 - scores, scores - 0.4]).clip(-2, 2))
    empty, filled = np.where(densities > least, densities, leaning)
    log_odds, zero = np.log(filled / empty), _POINTS // 2
    log_odds[: zero + 1] = np.minimum.accumulate(log_odds[zero::-1])[::-1]
    log_odds = np.maximum.accumulate(log_odds)
    threshold = float(np.clip(np.interp(0, log_odds, scores), 0.1, 0.9))
    return Decision(threshold=threshold, scores=scores, log_odds=log_odds)

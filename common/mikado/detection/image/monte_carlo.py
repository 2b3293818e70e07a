"""Simulated frames on the canvas, on which a detector measures itself while it is built."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.detection.image.canvas import Canvas
from mikado.simulation import monte_carlo

_MOST_PIXELS, _MOST_FRAMES = 4_000_000, 1000


def simulated_frames(canvas: Canvas, sites: int, filling: Array | float = 0.5) -> Iterator[Array]:
    """Load frames until about `sites` sites have been seen, yielding each one's truth."""
    calibration, window, planes = canvas.calibration, canvas.window, canvas.planes
    count = max(1, min(sites // len(calibration.sites), _MOST_PIXELS // window.usable.size, _MOST_FRAMES))
    for light, filled in monte_carlo(calibration, window, canvas.matrix, filling, count):
        np.multiply(planes.weight, canvas.spread_out(light), out=planes.light)
        yield filled


def logistic_line(features: Array, outcome: Array, guess: Array) -> Array:
    """Logistic regression: the slopes and intercept. A weak prior at `guess` keeps separable data finite."""
    design, line = np.column_stack([features, np.ones(len(features))]), np.zeros(len(guess))
    for _ in range(20):
        p = special.expit(design @ line)
        slope = design.T @ (outcome - p) + 4 * (guess - line)
        step = np.linalg.solve((design.T * (p * (1 - p))) @ design + 4 * np.eye(len(line)), slope)
        line += step
        if np.abs(step).max() < 0.01:
            break
    return line

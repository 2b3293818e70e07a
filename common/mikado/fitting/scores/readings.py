"""All that any score needs of the lone sites, read off the frames in one pass.

Most of it is read on each half of the pixels too, as on a chessboard's white and black squares, so that one
half can judge a decision that was made on the other.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.methods import box_sum, pixel_filter
from mikado.detection.methods.likelihood import Likelihood
from mikado.kernels import stamp_table

WHOLE = 2  # along an axis of three, after the two halves of the pixels


class Readings(NamedTuple):
    """Of the n lone sites."""

    linear: Array  # (frames, n, 3) scores for each atom: of the two halves, and of the whole
    ratios: Array  # (frames, n, 3, nodes) log-likelihood ratios at each amplitude
    sums: Array  # (frames, n, squares, 3) photoelectrons in each square around the site
    features: Array  # (frames, n, k) of the learnt filter
    light: Array  # (frames, n) an atom's photoelectrons at that site and in that frame
    atoms: Array  # (frames, n) by the linear score


def read(fitter: FrameFitter, fits: Iterable[FrameFit], knots: Array, amplitudes: Array) -> Readings:
    """`fits` has to be lazy: each frame is read from the `fitter`'s canvas before the next is fitted."""
    operators, reach = fitter.solver.operators, fitter.canvas.calibration.optics.reach
    features, likelihood, halves = pixel_filter.Features(fitter, knots), Likelihood(fitter), _Halves(fitter)
    lone, rows = np.flatnonzero(operators.lone), []
    for fit in fits:
        light, brightness = operators.mean * fit.scale, fit.estimate.brightness
        if_filled = fitter.labeller.if_filled(brightness, fit.scale)
        linear = np.vstack([halves.brightness(fit), brightness]) / (light * if_filled)
        row = Readings(
            linear=linear.T[lone],
            sums=_with_whole(box_sum.sums(fitter, fit, reach)[lone], axis=2),
            features=features(fit.used)[lone],
            light=light[lone],
            atoms=(fit.estimate.occupied * if_filled)[lone],
            # This comes last, since it overwrites the canvas's model image.
            ratios=_with_whole(likelihood.by_amplitude(fit, lone, fit.estimate.probability, amplitudes), 1),
        )
        rows.append(row)
    return Readings(*map(np.array, zip(*rows, strict=True)))


class _Halves:
    def __init__(self, fitter: FrameFitter) -> None:
        self._fitter, canvas = fitter, fitter.canvas
        white = (np.indices(canvas.shape).sum(0) % 2 == 0).ravel()
        self._colours = np.array([white, ~white], np.float32)
        self._weights = self._colours * canvas.planes.weight
        self._squared_stamps = canvas.matrix.power(2).table

    def brightness(self, fit: FrameFit) -> Array:
        """(2, all sites) the linear estimate from each half of the pixels."""
        canvas, drawn = self._fitter.canvas, self._fitter.labeller.lit
        residual = canvas.planes.light - canvas.planes.weight * canvas.planes.model
        pull, diagonal = np.empty((2, 2, len(drawn)), np.float32)
        for half in range(2):
            canvas.project(fit.used, residual * self._colours[half], pull[half])
            stamp_table.project(self._squared_stamps, *fit.used, self._weights[half], diagonal[half])
        return np.asarray(drawn + pull / diagonal.clip(1e-9))


def _with_whole(halves: Array, axis: int) -> Array:
    return np.concatenate([halves, halves.sum(axis, keepdims=True)], axis)

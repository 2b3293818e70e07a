"""What belongs to one exposure alone: its light level, and offsets common to rows, columns or all pixels."""

import math

import numpy as np

from mikado.arrays import Array
from mikado.detection.decision.labelling import Labelling
from mikado.detection.image import pixels
from mikado.detection.solver.fast import FastSolver

_FURTHEST = 4.0  # standard deviations of the flicker
_SETTLED = 0.01  # of an atom's brightness


class Exposure:
    """Estimates them from the residual, each under its Gaussian prior, and takes them off the canvas."""

    def __init__(self, solver: FastSolver) -> None:
        self._canvas, self._crowded = solver.canvas, solver.has_large
        canvas, operators = solver.canvas, solver.operators
        camera, signal = canvas.calibration.camera, canvas.calibration.signal
        common = {1: camera.row_noise, 0: camera.column_noise, None: camera.offset_noise}
        self._deviations = {axis: deviation for axis, deviation in common.items() if deviation}
        self._flicker = signal.flicker
        self.varies = bool(self._flicker or self._deviations)
        self.scatter = canvas.spread_out(canvas.window.scatter) if canvas.window.scatter.any() else None
        self._background = canvas.spread_out(canvas.window.background)
        noise = (operators.floor + canvas.planes.excess * operators.half_lit) / operators.diagonal
        self._atom_variance = (
            operators.variance + float(np.median(noise / operators.mean**2)) / operators.freedom
        )
        self._pixels_of_an_atom = signal.brightness * canvas.concentration
        self.begin(1.0)

    def begin(self, usual: float) -> None:
        """Start on a frame that was just loaded, at the `usual` light level."""
        self.level = self._usual = usual
        self.scatter_level = 1.0
        self._offsets: dict[int | None, Array | float] = dict.fromkeys(self._deviations, 0.0)

    @property
    def background(self) -> Array:
        """The light on the canvas with no atoms, at this exposure's level."""
        stray = np.float32(self._canvas.planes.stray[0])
        background = self._background + stray if stray else self._background
        if self.scatter is None:
            return background
        return np.asarray(background + np.float32(self.scatter_level - 1) * self.scatter)

    def removed_offsets(self) -> Array:
        """The photoelectrons that were taken off each pixel of the canvas, as common to its row or column."""
        return np.asarray(sum(self._offsets.values(), np.zeros(self._canvas.shape, np.float32)))

    def update(self, labelling: Labelling) -> bool:
        """One Newton step from the model image on the canvas. Returns whether anything moved much."""
        canvas, planes = self._canvas, self._canvas.planes
        pixels.paper_weights(planes, 0.0)
        weights = planes.work.reshape(canvas.shape).copy()
        pixels.reweight(planes, 0.0)
        pull, removed = planes.work.reshape(canvas.shape), np.zeros(canvas.shape, np.float32)
        moved = self._update_level(labelling, weights, pull, removed) if self._flicker else 0.0
        for axis, deviation in self._deviations.items():
            left = (pull - weights * removed).sum(axis, keepdims=True) - self._offsets[axis] / deviation**2
            step = left / (weights.sum(axis, keepdims=True) + deviation**-2)
            self._offsets[axis] += step
            removed += step
            moved = max(moved, float(step.std() + abs(step.mean())) / self._pixels_of_an_atom)
        planes.light[:] -= planes.weight * removed.ravel()
        return moved > _SETTLED

    def _update_level(self, labelling: Labelling, weights: Array, pull: Array, removed: Array) -> float:
        _, atoms, seen = labelling
        precision = atoms / self._atom_variance
        # Among crowded sites, wrong labels about double the apparent error.
        slope = (
            precision * (seen - self.level) / (1 + self._crowded)
            + (self._usual - self.level) / self._flicker**2
        )
        precision += self._flicker**-2
        if self.scatter is not None:
            curvature = float(np.vdot(weights.ravel() * self.scatter, self.scatter))
            slope += float(np.vdot(pull, self.scatter)) + curvature * (self.scatter_level - self.level)
            precision += curvature
        before, furthest = self.level, math.exp(_FURTHEST * self._flicker)
        self.level = min(max(before + slope / precision, self._usual / furthest), self._usual * furthest)
        if self.scatter is not None:
            removed += (self.level - self.scatter_level) * self.scatter.reshape(removed.shape)
            self.scatter_level = self.level
        return abs(self.level - before)

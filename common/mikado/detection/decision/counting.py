"""How many atoms a filled site holds. Only lone sites are counted: a crowded one holds one, or none."""

import numpy as np

from mikado.arrays import Array
from mikado.detection.image import pixels
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.solver.operators import Operators
from mikado.detection.solver.plausibility import ScoreNoise
from mikado.kernels import stamp_table
from mikado.model.occupation import Occupation

_LEAST_CHANCE = 1e-4  # a number of atoms that the calibration never saw can still be read if it is clear


class Counter:
    def __init__(self, canvas: Canvas, operators: Operators, occupation: Occupation) -> None:
        self._canvas, self._operators, self._noise = canvas, operators, ScoreNoise.of(canvas, operators)
        self._numbers = occupation.numbers.astype(float)
        self._log_chances = np.log(occupation.chances.clip(_LEAST_CHANCE))
        self._score_noise = self._noise.empty + self._numbers * self._noise.shot  # by the number of atoms
        self._own = np.arange(len(operators.mean) + 1, dtype=np.uint32)

    def if_filled(self, brightness: Array, scale: float) -> Array:
        """(n,) uint8 atoms that each site holds if it is filled, by its brightness. Enough for tracking."""
        return self._likeliest(brightness / (scale * self._operators.mean), self._score_noise)

    def count(self, occupied: Array, brightness: Array, shift: Phases, scale: float) -> Array:
        """(n,) uint8 atoms in the frame on the canvas.

        The shot noise is what makes one atom hard to tell from two. So each pixel is weighted by its inverse
        variance under the site's own light, which comes close to a plain sum over a box.
        """
        canvas, planes = self._canvas, self._canvas.planes
        rough, mean = self.if_filled(brightness, scale), self._operators.mean * np.float32(scale)
        canvas.render(shift, occupied * rough * mean)
        pull = np.empty_like(mean)
        pixels.reweight(planes, 0.0)
        canvas.project(shift, planes.work, pull)
        pixels.paper_weights(planes, 0.0)
        precision = stamp_table.gram(canvas.table, *shift, planes.work, self._own, self._own[:-1]).clip(1e-12)
        scores = rough + pull / (precision * mean)
        noise = np.outer(1 / (precision * mean**2 * self._score_noise[rough - 1]), self._score_noise)
        return np.asarray(occupied * self._likeliest(scores, noise))

    def _likeliest(self, scores: Array, noise: Array) -> Array:
        """`noise` is the variance of a score for each number of atoms, without their spread."""
        variance = noise + self._numbers**2 * self._noise.spread
        # Clip the scores. Far beyond the outer peaks the widest peak would win, whatever its number.
        distances = scores.clip(1, self._numbers[-1] + 1)[:, None] - self._numbers
        logs = self._log_chances - (distances**2 / variance + np.log(variance)) / 2
        return np.where(self._operators.lone, logs.argmax(1) + 1, 1).astype(np.uint8)

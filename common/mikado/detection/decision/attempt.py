"""One attempt: solve and label the frame at a given shift and light level, and measure the misfit."""

from typing import NamedTuple

import numpy as np

from mikado.detection.decision.labelling import Labeller, Labelling
from mikado.detection.image import bands, pixels
from mikado.detection.image.canvas import Phases
from mikado.detection.solver.fast import FastSolver


class Attempt(NamedTuple):
    """A solution at one shift. The canvas holds the model image of the latest."""

    used: Phases
    labelling: Labelling
    misfit: float
    residual: float
    outlying: bool
    slopes: bands.Slopes

    @property
    def doubt(self) -> float:
        """The expected number of wrong labels. A wrong lattice phase also fits the light, but raises this."""
        probability = self.labelling.estimate.probability
        return float(np.minimum(probability, 1 - probability).sum())


class Attempter:
    def __init__(self, solver: FastSolver, labeller: Labeller, with_slopes: bool) -> None:
        self._canvas, self._solver, self._labeller = solver.canvas, solver, labeller
        self.checks = bands.RENDER | bands.MEASURE | (bands.SLOPES if with_slopes else 0)
        """The stages of `bands.scan` that run after the sites have been solved for."""
        self._any_lone = bool(solver.operators.lone.any())
        self._rest = np.zeros_like(solver.conditional)

    def __call__(self, used: Phases, scale: float) -> Attempt:
        canvas, solver, labeller = self._canvas, self._solver, self._labeller
        if not solver.operators.overlap:  # there is nothing to solve, and one scan does it all
            stages = bands.SCORE | self.checks
            summary = canvas.scan(stages, used, scale=scale, sums=solver.conditional, lit=labeller.lit)
            return Attempt(used, labeller.label(scale), *summary[2:])
        solver.solve(used, scale)
        if canvas.shift_changes_g and used != (0, 0) and self._any_lone:
            self.amend(used)
        labelling = labeller.label(scale)
        return Attempt(used, labelling, *canvas.scan(self.checks, used, lit=labeller.lit)[2:])

    def amend(self, used: Phases) -> None:
        """Correct the lone sites' brightnesses by the true residual at this shift."""
        canvas, solver = self._canvas, self._solver
        canvas.render(used, solver.conditional)
        pixels.subtract_model(canvas.planes)
        canvas.project(used, canvas.planes.work, self._rest)
        self._rest /= solver.operators.diagonal
        np.add(solver.conditional, self._rest, out=solver.conditional, where=solver.operators.lone)

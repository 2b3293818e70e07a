"""The fast solver: mikado in many approximate steps, on a fixed matrix. See docs/detection.md."""

from collections.abc import Callable

import numpy as np

from mikado.arrays import Array
from mikado.detection.image import pixels
from mikado.detection.image.canvas import Canvas, Phases
from mikado.detection.paper.recipe import FINAL_THRESHOLD, STEPS, schedule
from mikado.detection.solver import couplings, regions, sweeps
from mikado.detection.solver.operators import Operators
from mikado.kernels.lanes import aligned_zeros

APART = 0.02  # overlap below which further steps change nothing

Observer = Callable[[Array, float, float], None]


def _steps(final: bool, overlap: float) -> int:
    """`final`: whether the labels of crowded sites will stand as the steps leave them."""
    return STEPS if final else 3 if overlap > APART else 1


def _slots(layout: couplings.Couplings, mean: Array, diagonal: Array, floor: Array) -> sweeps.Slots:
    per_slot = (aligned_zeros(len(layout.homes) * couplings.BLOCK) for _ in sweeps.Slots._fields[1:])
    slots = sweeps.Slots(aligned_zeros(layout.size), *per_slot)
    slots.diagonal[:] = 1
    slots.mean[layout.slots], slots.diagonal[layout.slots], slots.floor[layout.slots] = mean, diagonal, floor
    return slots


class FastSolver:
    """Solves the frame on the canvas. The answer stays in `constrained` and `conditional` until the next."""

    def __init__(
        self, canvas: Canvas, operators: Operators, steps: int | None, threshold: float | None
    ) -> None:
        self.canvas, self.operators = canvas, operators
        self.has_large = bool(operators.large.any())
        """Whether there is a large cluster. For other sites, the steps only give a first estimate."""
        # With a threshold of the user's, small clusters keep mikado's labels too.
        final = self.has_large or bool(threshold and not operators.lone.all())
        self.steps = steps or _steps(final, operators.overlap)
        fit = canvas.calibration.fit
        self.own_threshold = (fit and fit.final_threshold) or FINAL_THRESHOLD
        """The final threshold, if the user gives none."""
        self.threshold = threshold or self.own_threshold
        self._schedule = schedule(self.steps, self.threshold)
        self._sweeps = int(np.clip(0.42 * operators.softest**-0.7, 4, 16)) if self.has_large else 2
        self._omega = sweeps.OVER_RELAXATION if self.has_large else 1.0
        self._softening = 0.4 * canvas.planes.level
        self._slots = _slots(operators.couplings, operators.mean, operators.diagonal, operators.floor)
        self._slots.large[operators.couplings.slots] = operators.large
        count = len(operators.mean)
        self.data = np.zeros(count, np.float32)
        """b = MᵀWy: the light around each site."""
        self.constrained = np.zeros(count, np.float32)
        """The solution: 0 at empty sites, and near μ at filled ones."""
        self.conditional = np.zeros(count, np.float32)
        """Each site's best-fitting brightness, with its neighbours held at the solution and no prior of its
        own.
        """
        self.lean = np.zeros(count, np.float32)
        """The part of `conditional` that is not light, but a shift by the prior from the local filling."""
        self._members = regions.Members.of(operators.regions)

    def solve(self, shift: Phases, scale: float, observe: Observer | None = None) -> None:
        """Run the steps for atoms `scale` times as bright as calibrated."""
        operators, layout, slots, planes = (
            self.operators,
            self.operators.couplings,
            self._slots,
            self.canvas.planes,
        )
        self.canvas.project(shift, planes.light, self.data)
        sweeps.first_step(
            operators.factors,
            operators.half_lit,
            operators.calibrated_mean,
            scale,
            self.data,
            self.constrained,
        )
        sweeps.begin(layout, slots, operators.mean, self.data, self.constrained, planes.excess)
        for step, (low, high) in enumerate(self._schedule):
            if self.has_large and step == self.steps // 4:
                self._reweight(shift, scale)
            if observe:
                sweeps.read_out(layout, slots, self.constrained, self.conditional)
                observe(self.conditional, low, high)
            sweeps.classify(slots, scale, operators.filled_variance, low, high)
            sweeps.relax(layout, slots, self._sweeps, self._omega)
        sweeps.read_out(layout, slots, self.constrained, self.conditional)

    def margins(self, scale: float, out: Array) -> None:
        """How clearly the steps saw each site as filled (positive) or as empty, in standard deviations."""
        sweeps.read_margins(self.operators.couplings, self._slots, self.steps, 0.45 * scale, out)

    def unconstrained(self, out: Array | None = None) -> Array:
        """The crowded sites' brightnesses, free of their own labels and of the odds of the filling."""
        out = np.empty_like(self.constrained) if out is None else out
        sweeps.unconstrain(self.constrained, self.conditional, self.lean, self.operators.crowded_freedom, out)
        return out

    def _reweight(self, shift: Phases, scale: float) -> None:
        """Bring in the paper's weights, from the image that the steps so far predict."""
        layout, slots, planes = self.operators.couplings, self._slots, self.canvas.planes
        sweeps.relax(layout, slots, 1, 0.0)
        sweeps.read_out(layout, slots, self.constrained, self.conditional)
        self.canvas.render(shift, self.constrained)
        pixels.reweight(planes, self._softening)
        self.canvas.project(shift, planes.work, self.lean)
        where = self.operators.regions
        odds = regions.log_odds(self._members, self.constrained / (scale * self.operators.mean), 0.5)
        if self.canvas.calibration.fixed_prior:
            odds[:] = 0
        sweeps.correct(layout, slots, self.lean, where, odds, self._softening, planes.excess)

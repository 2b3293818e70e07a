"""The generalized Wiener filter: Eqs. (2) to (6)."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mikado.arrays import Array
from mikado.detection.paper import crout
from mikado.detection.paper.model import Model

_MAX_ITERATIONS = 500


class Precision(NamedTuple):
    """How well Eq. (6a) is solved."""

    drop_tolerance: float
    fill: int
    residual: float  # relative to the right-hand side


ACCURATE = Precision(1e-3, 1000, 1e-4)  # the factors of the paper's Fig. 2, which states no residual
QUICK = Precision(1e-2, 100, 1e-2)  # its Fig. 3


class WienerFilter:
    """H of Eq. (5), which minimizes the mean squared error of Eqs. (2) and (3), for one prior `p`.

    Sites with p = 0 are left out of the linear system, and estimated as 0.
    """

    def __init__(
        self, model: Model, p: Array, precision: Precision = ACCURATE, factors: crout.Factors | None = None
    ) -> None:
        self._matrix, self._residual = model.matrix, precision.residual
        self._kept = p > 0
        self._mean = model.mean(p)
        self._inverse_variance = 1 / model.variance(p)[self._kept]
        self._expected = model.matrix.render(self._mean)
        self.weights = model.window.usable / model.noise(self._expected)
        if factors is None:
            factors = crout.factorize(self.system_matrix(), precision.drop_tolerance, precision.fill)
        self._factors = factors
        for array in factors:
            array.flags.writeable = False  # as they come from the cache: one compiled kernel serves both

    @classmethod
    def uniform(cls, model: Model, filling: float, precision: Precision = ACCURATE) -> "WienerFilter":
        """The filter for one probability at every site. No frame enters it, so its factors are cached."""
        p = model.uniform(filling)
        arrays = model.cached(
            f"factors {filling} {precision}", lambda: cls(model, p, precision)._factors._asdict()
        )
        return cls(model, p, precision, crout.Factors(**arrays))

    def system_matrix(self) -> sparse.csr_array:
        """Eq. (6b): A = Mᵀ Σn⁻¹ M + Σx⁻¹, between the sites with p > 0."""
        gram = self._matrix.gram(self.weights)[self._kept][:, self._kept]
        return gram + sparse.diags_array(self._inverse_variance)

    def estimate(self, light: Array, usable: Array) -> Array:
        """Eq. (4), by solving Eq. (6a): x̂, (n,) photoelectrons. `light` is the image y - k.

        Pixels that are not `usable` get no weight. The factors need not know: they only precondition.
        """
        weights = self.weights * usable
        right = self._matrix.project(weights * (light - self._expected))[self._kept]  # B of Eq. (6c)
        estimate = self._mean.copy()
        estimate[self._kept] += self._solve(weights, right)
        return estimate

    def mean_squared_error(self) -> float:
        """Eq. (3) per site, in photoelectrons²: the trace of A⁻¹ over n, to about 2 % by random probes."""
        sites = len(self._inverse_variance)
        probes = np.random.default_rng(0).choice([-1.0, 1.0], (min(10_000 // sites + 1, 200), sites))
        return float(np.mean([z @ self._solve(self.weights, z) for z in probes])) / len(self._kept)

    def _solve(self, weights: Array, right: Array) -> Array:
        whole = np.zeros(len(self._kept))

        def times_a(x: Array) -> Array:
            whole[self._kept] = x
            spread = self._matrix.project(weights * self._matrix.render(whole))
            return np.asarray(spread[self._kept] + self._inverse_variance * x)

        return conjugate_gradients(times_a, right, self._factors, self._residual)


def conjugate_gradients(
    times_a: Callable[[Array], Array], right: Array, factors: crout.Factors, tolerance: float
) -> Array:
    """Solve A x = right until the residual, relative to `right`, is below `tolerance`."""
    x, direction, residual = np.zeros_like(right), np.zeros_like(right), right.copy()
    goal, previous = tolerance**2 * (right @ right), 1.0
    for _ in range(_MAX_ITERATIONS):
        if residual @ residual <= goal:
            break
        guess = residual.copy()
        crout.solve(*factors, guess)
        current = float(residual @ guess)
        direction = guess + current / previous * direction
        image = times_a(direction)
        length = current / (direction @ image)
        x += length * direction
        residual -= length * image
        previous = current
    return x

"""The image model in the paper's terms: y = M x + k + n, with the moments of x and n, in photoelectrons."""

from collections.abc import Callable

import numpy as np

from mikado.arrays import Array
from mikado.cache import cached
from mikado.calibration import Calibration
from mikado.model import camera
from mikado.model.matrix import MeasurementMatrix
from mikado.model.window import Window

_LEAST_SPREAD = 1e-3  # Eq. (6b) divides by the variance of a filled site


class Model:
    """One calibration seen through one window. `p` is always (n,): each site's chance of being filled."""

    def __init__(self, calibration: Calibration, window: Window) -> None:
        self.calibration, self.window = calibration, window
        self.mu = calibration.site_brightness
        self.spread = max(calibration.signal.spread, _LEAST_SPREAD)
        positions = calibration.sites - window.origin

        def build() -> dict[str, Array]:
            return {"stamps": calibration.optics.site_stamps(positions - np.rint(positions))}

        self.matrix = MeasurementMatrix.of_stamps(
            self.cached("stamps", build)["stamps"], positions, window.shape
        )
        self.full_image = self.matrix.render(self.mu)

    def cached(self, name: str, build: Callable[[], dict[str, Array]]) -> dict[str, Array]:
        return cached(self.calibration, f"paper {name} {self.window.slices}", build)

    def uniform(self, p: float) -> Array:
        return np.full(len(self.mu), p)

    def mean(self, p: Array) -> Array:
        """Eq. (7): ⟨x⟩, (n,)."""
        return np.asarray(p * self.mu)

    def variance(self, p: Array) -> Array:
        """Eq. (8): the diagonal of Σx, (n,)."""
        return np.asarray((p * (1 - p) + p * self.spread**2) * self.mu**2)

    def noise(self, expected: Array) -> Array:
        """Eq. (9): the diagonal of Σn as an image, given the image M ⟨x⟩. EM gain adds to the shot noise."""
        return camera.variance(expected, self.window.floor, self.calibration.camera.excess_noise)

    def filling(self, light: Array, usable: Array) -> float:
        """The share of filled sites that the amount of light suggests."""
        seen = self.full_image * usable
        return float(np.clip(np.vdot(seen, light) / max(np.vdot(seen, seen), 1e-30), 0, 1))

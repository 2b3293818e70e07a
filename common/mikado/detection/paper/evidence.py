"""How firmly a frame supports a labelling. The paper gives no probabilities: these are our addition.

Each site is weighed together with its nearest neighbours, over every way of relabelling them, while sites
further off keep their labels. That covers an atom assigned to the wrong one of two sites, which a test of one
site alone would miss.
"""

import numpy as np
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.detection.paper.model import Model
from mikado.detection.paper.wiener import QUICK, WienerFilter

_PATCH = 9
_BATCH = 512
_NARROWEST = 0.25  # an empty site's variance over a filled one's: its tail is heavier than a Gaussian's


class Evidence:
    """Weighs labellings under one model."""

    def __init__(self, model: Model) -> None:
        self._model, self._cubes = model, model.matrix.power(3)
        sites = model.calibration.sites
        size = min(_PATCH, len(sites))
        self._patches = KDTree(sites).query(sites, range(1, size + 1))[1]  # each starts with its own site
        # One column per relabelling of a patch. Those that flip its own site come second.
        self._flips = (np.arange(2**size) >> np.arange(size)[::-1, None] & 1).astype(float)
        self._pairs = (self._flips[:, None] * self._flips).reshape(size**2, -1)

    def weigh(self, light: Array, usable: Array, occupied: Array) -> tuple[Array, Array]:
        """Each site's brightness without its own prior, and the log odds that it is filled."""
        model, labels = self._model, occupied.astype(float)
        wiener = WienerFilter(model, labels, QUICK._replace(residual=1e-3))
        weights = wiener.weights * usable
        pull = model.matrix.project(weights * (light - model.matrix.render(wiener.estimate(light, usable))))
        gram = model.matrix.gram(weights).astype(float)
        excess = model.calibration.camera.excess_noise
        variance, sign = model.variance(labels), 1 - 2 * labels
        prior = sign * np.log((labels.sum() + 1) / (len(labels) - labels.sum() + 1))
        # A flip also changes the variance of the site's estimate, by its atom's spread and shot noise.
        shot_noise = self._cubes.project(weights**2).clip(0) / gram.diagonal().clip(1e-100) ** 2
        widening = sign * model.mu * (model.spread**2 * model.mu + excess * shot_noise)
        size, stiffness, flipped = self._patches.shape[1], np.empty(len(labels)), np.empty(len(labels))
        for start in range(0, len(labels), _BATCH):
            own = slice(start, start + _BATCH)
            patch = self._patches[own]
            block = gram[np.repeat(patch, size, 1).ravel(), np.tile(patch, size).ravel()].reshape(
                -1, size, size
            )
            # Mᵀ (Σn + M Σx Mᵀ)⁻¹ M: the inverse covariance of the patch, with the filled sites' brightness
            # free.
            hold = np.linalg.solve(np.eye(size) + block * variance[patch][:, None], block)
            step = (sign * model.mu)[patch]
            gain = (step * pull[patch] + prior[patch]) @ self._flips
            gain -= 0.5 * (hold * step[:, None] * step[:, :, None]).reshape(len(patch), -1) @ self._pairs
            kept, changed = np.hsplit(gain, 2)
            left = pull[own, None] - (hold[:, 0] * step) @ np.hsplit(self._flips, 2)[1]
            ratio = (1 + widening[own] * hold[:, 0, 0]).clip(_NARROWEST)[:, None]
            changed += 0.5 * (left**2 * (1 - 1 / ratio) / hold[:, :1, 0].clip(1e-100) - np.log(ratio))
            # Errors that are wider than a patch are missed. Empirically, damping by the squared overlap
            # allows for them.
            norms = block.diagonal(0, 1, 2).clip(1e-100)
            overlap = (block[:, 0, 1:] ** 2 / (norms[:, :1] * norms[:, 1:])).max(1, initial=0)
            flipped[own] = (1 - overlap) * (_log_sum_exp(changed) - _log_sum_exp(kept))
            stiffness[own] = hold[:, 0, 0]
        # The faint prior keeps a site finite when all its pixels are unusable.
        return model.mean(labels) + pull / (stiffness + 1e-3 / model.mu**2), sign * flipped


def _log_sum_exp(rows: Array) -> Array:
    """SciPy's is several times slower, most of all where the terms underflow."""
    top = rows.max(1)
    return np.asarray(top + np.log(np.exp((rows - top[:, None]).clip(-40).astype(np.float32)).sum(1)))

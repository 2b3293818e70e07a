"""The likelihood ratio of a resolved site, from the camera's true statistics in each pixel.

With a few photons a pixel the noise is far from Gaussian, and no linear score comes near this one.
"""

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.cache import cached
from mikado.compiled import inline, kernel
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.solver import APART
from mikado.model import camera
from mikado.model.emission import amplitude_nodes
from mikado.model.psf import group
from mikado.model.stamp_table import StampTable, place

WHOLE = -1  # in place of a checkerboard's half
_READINGS, _LIGHTS, _NOISE_LEVELS = 512, 96, 6
_FAINTEST = 0.012  # of a stamp's peak: dimmer pixels say next to nothing
_LEAST_LIGHT = 0.004  # photoelectrons: no pixel is so dark that one photon would prove an atom
_LEAST_NOISE = 0.03  # photoelectrons
_SURE = 1e-5  # chance of error under the linear score, below which a site needs no second look


class Likelihood:
    """Reads log-likelihood ratios off the canvas, once the fast solver has fitted the frame."""

    def __init__(self, fitter: FrameFitter) -> None:
        self._fitter, canvas = fitter, fitter.canvas
        calibration, window = canvas.calibration, canvas.window
        amplitudes, chances = amplitude_nodes(calibration.signal)
        self._amplitudes, self._log_chances = np.r_[0, amplitudes].astype(np.float32), np.log(chances)
        self._background = canvas.spread_out(window.background)
        self._stored = cached(calibration, f"likelihood-{canvas.shape}", self._tabulate)
        self._peak = float(canvas.central_stamp.max())

    def _tabulate(self) -> dict[str, Array]:
        canvas = self._fitter.canvas
        calibration, window = canvas.calibration, canvas.window
        logs = np.log(window.read_noise.clip(_LEAST_NOISE)).round(1)
        distinct, inverse = np.unique(logs, return_inverse=True)
        numbers, levels = group(distinct[:, None], _NOISE_LEVELS)
        index = numbers[inverse].reshape(window.shape)
        noises = np.array([np.median(window.read_noise[index == k]) for k in range(len(levels))])
        noises, excess = noises.clip(_LEAST_NOISE), calibration.camera.excess_noise
        peak = calibration.site_brightness.max() * canvas.table.values.max()
        brightest = 2 * peak + max(float(np.quantile(window.background, 0.999)), 0) + 1
        soft = float(np.median(window.read_noise)) + _LEAST_NOISE
        ends = np.array(
            [-6 * noises.max(), brightest + 6 * np.sqrt(excess * brightest) + 8 + 6 * noises.max()]
        )
        low, high = ends / np.sqrt(np.abs(ends) + soft)
        warped = np.linspace(low, high, _READINGS)
        readings = warped * (np.abs(warped) + np.sqrt(warped**2 + 4 * soft)) / 2
        lights = np.linspace(0, np.sqrt(brightest), _LIGHTS) ** 2 + _LEAST_LIGHT
        table = np.array(
            [camera.log_density(readings, lights, noise, excess) for noise in noises], np.float32
        )
        axes = np.array(
            [soft, low, (_READINGS - 1) / (high - low), (_LIGHTS - 1) / np.sqrt(brightest)], np.float32
        )
        return {"table": table, "axes": axes, "levels": canvas.spread_out(index).astype(np.uint8)}

    def by_amplitude(self, fit: FrameFit, chosen: Array, probability: Array, half: int = WHOLE) -> Array:
        """(chosen, nodes) log ratios to no atom. Each neighbour's light is weighted by its `probability`."""
        fitter, canvas = self._fitter, self._fitter.canvas
        mean, lit = fitter.solver.operators.mean * np.float32(fit.scale), fitter.labeller.lit
        if fitter.solver.operators.overlap:
            lit = np.where(probability > _SURE, probability * mean, np.float32(0))
            canvas.render(fit.used, lit)
        background, scatter = self._background, fitter.exposure.scatter
        if scatter is not None:
            background = background + np.float32(fitter.exposure.scatter_level - 1) * scatter
        planes, stored = canvas.planes, self._stored
        sums = _log_likelihoods(
            canvas.table, *fit.used, planes.light, planes.weight, planes.model, background, lit, mean, chosen,
            self._amplitudes, _FAINTEST * self._peak, stored["table"], stored["axes"], stored["levels"], half,
        )  # fmt: skip
        return np.asarray(sums[:, 1:] - sums[:, :1])

    def log_ratios(self, fit: FrameFit, chosen: Array, probability: Array) -> Array:
        """(chosen,) of an atom of any amplitude against none."""
        return np.asarray(
            np.logaddexp.reduce(self.by_amplitude(fit, chosen, probability) + self._log_chances, 1)
        )

    def probabilities(self, fit: FrameFit, linear: Array, filling: float) -> Array:
        """Replace, in place, those of the `linear` score's probabilities that leave any doubt."""
        chosen = np.flatnonzero((linear > _SURE) & (linear < 1 - _SURE))
        passes = 2 if self._fitter.solver.operators.overlap > APART else 1
        for _ in range(passes if len(chosen) else 0):
            log_odds = self.log_ratios(fit, chosen, linear) + special.logit(filling)
            linear[chosen] = special.expit(log_odds).clip(None, 1 - 1e-7)
        return linear


@inline
def _between(place: float, size: int) -> tuple[int, float]:
    place = min(max(place, np.float32(0)), np.float32(size - 1.001))  # type: ignore[assignment]
    return int(place), place - np.float32(int(place))  # type: ignore[return-value]


@kernel
def _log_likelihoods(
    table: StampTable, down: int, right: int, light: Array, weight: Array, model: Array, background: Array,
    lit: Array, mean: Array, chosen: Array, amplitudes: Array, faintest: float, densities: Array, axes: Array,
    levels: Array, half: int,
) -> Array:  # fmt: skip
    """(chosen, amplitudes) Σ over a site's pixels of log p(reading | other light + amplitude x its own)."""
    values, spots, bits, pitch = table
    side, sums = values.shape[1], np.zeros((len(chosen), len(amplitudes)))
    soft, lowest, per_reading, per_light = axes[0], axes[1], axes[2], axes[3]
    for number, site in enumerate(chosen):
        corner, entry = place(spots, site, down, right, bits, pitch)
        for row in range(side):
            for column in range(side):
                at, share = corner + row * pitch + column, values[entry, row, column]
                if share < faintest or weight[at] == 0 or (half >= 0 and (at // pitch + at) % 2 != half):
                    continue
                reading = light[at] / weight[at] + background[at]
                other = background[at] + model[at] - lit[site] * share
                # A fitted background below zero stands for an error in the offset.
                reading, other = reading - min(other, 0), max(other, 0)
                i, s = _between((reading / np.sqrt(abs(reading) + soft) - lowest) * per_reading, _READINGS)
                below, above = densities[levels[at], i], densities[levels[at], i + 1]
                for k in range(len(amplitudes)):
                    j, t = _between(np.sqrt(other + amplitudes[k] * mean[site] * share) * per_light, _LIGHTS)
                    sums[number, k] += (1 - s) * (below[j] + t * (below[j + 1] - below[j]))
                    sums[number, k] += s * (above[j] + t * (above[j + 1] - above[j]))
    return sums

"""The likelihood ratio of a lone site, from the camera's true statistics in each of its pixels."""

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.image.canvas import Phases
from mikado.detection.image.pixels import Planes
from mikado.detection.methods.density import Density, draw_expected, find_reading, log_density
from mikado.detection.solver.fast import APART
from mikado.kernels.compiled import in_place
from mikado.kernels.stamp_table import StampTable, place
from mikado.model.emission import amplitude_nodes

_SURE = 1e-5  # chance of error under the linear score, below which a site needs no second look


def filled_amplitudes(calibration: Calibration) -> tuple[Array, Array]:
    """A few amplitudes that stand for a filled site's, and their chances. Those of one atom come first."""
    amplitudes, chances = amplitude_nodes(calibration.signal)
    if several := calibration.occupation:
        # Two atoms are so far from none that their spread is of no account.
        return np.r_[amplitudes, several.numbers[1:]], np.r_[
            several.chances[0] * chances, several.chances[1:]
        ]
    return amplitudes, chances


class Likelihood:
    """Reads log-likelihood ratios off the canvas, once the fast solver has fitted the frame."""

    def __init__(self, fitter: FrameFitter) -> None:
        self._fitter, self._density = fitter, Density.of(fitter)
        self._amplitudes, chances = filled_amplitudes(fitter.canvas.calibration)
        self._log_chances = np.log(chances.clip(1e-30))
        blank = fitter.fit_simulated()  # loads the kernel before a frame needs it
        self.log_ratios(blank, np.zeros(0, np.intp), blank.estimate.probability)

    def by_amplitude(self, fit: FrameFit, chosen: Array, probability: Array, amplitudes: Array) -> Array:
        """(chosen, 2, amplitudes) log ratios to no atom, on the white and the black pixels of a chessboard.

        Each neighbour's light is weighted by its `probability`.
        """
        fitter, canvas = self._fitter, self._fitter.canvas
        overlap = fitter.solver.operators.overlap
        lit = draw_expected(fitter, fit, probability, _SURE) if overlap else fitter.labeller.lit
        lights = np.outer(fitter.solver.operators.mean[chosen] * fit.scale, amplitudes).astype(np.float32)
        ratios = np.zeros((len(chosen), 2, len(amplitudes)), np.float32)
        background = fitter.exposure.background
        _add_ratios(
            canvas.table, fit.used, canvas.planes, background, self._density, lit, chosen, lights, ratios
        )
        return ratios

    def log_ratios(self, fit: FrameFit, chosen: Array, probability: Array) -> Array:
        """(chosen,) of a filled site, at any amplitude, against an empty one."""
        by_amplitude = self.by_amplitude(fit, chosen, probability, self._amplitudes).sum(1)
        return np.asarray(np.logaddexp.reduce(by_amplitude + self._log_chances, 1))

    def probabilities(self, fit: FrameFit, linear: Array, filling: float) -> Array:
        """Replace, in place, those of the lone sites' `linear` probabilities that are not near 0 or 1."""
        operators = self._fitter.solver.operators
        chosen = np.flatnonzero((linear > _SURE) & (linear < 1 - _SURE) & operators.lone)
        passes = 2 if operators.lone_overlap > APART else 1
        for _ in range(passes if len(chosen) else 0):
            log_odds = self.log_ratios(fit, chosen, linear) + special.logit(filling)
            linear[chosen] = special.expit(log_odds).clip(None, 1 - 1e-7)
        return linear


@in_place
def _add_ratios(
    table: StampTable,
    shift: Phases,
    planes: Planes,
    background: Array,
    density: Density,
    lit: Array,
    chosen: Array,
    lights: Array,
    ratios: Array,
) -> None:
    """Sum log p(reading | other light + the site's own) / p(reading | other light) over a site's pixels."""
    values, spots, bits, pitch = table
    side, logs, per_light = values.shape[1], density.table, density.per_light
    for number in range(len(chosen)):
        site = chosen[number]
        corner, entry = place(spots, site, shift[0], shift[1], bits, pitch)
        for row in range(side):
            for column in range(side):
                at, share = corner + row * pitch + column, values[entry, row, column]
                if share < density.faintest or planes.weight[at] == 0:
                    continue
                reading = planes.light[at] / planes.weight[at] + background[at]
                other = background[at] + planes.model[at] - lit[site] * share
                # A fitted background below zero really is an error in the offset.
                deficit = min(other, np.float32(0))
                reading, other = reading - deficit, other - deficit
                line, part = find_reading(density, at, reading)
                empty, colour = log_density(logs, per_light, line, part, other), (at // pitch + at) % 2
                for k in range(lights.shape[1]):
                    filled = log_density(logs, per_light, line, part, other + lights[number, k] * share)
                    ratios[number, colour, k] += filled - empty

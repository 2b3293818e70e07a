"""The plainest score of a resolved site: the sum of a square of pixels, as a lab's own script has it.

It needs no PSF and no model of the noise, so it is the fallback where a fit has got those wrong.
"""

from collections.abc import Callable

import numpy as np

from mikado.arrays import Array
from mikado.calibration.sections import BoxSum
from mikado.contract.result import Estimate
from mikado.detection.decision.decider import Decider
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.image.canvas import Phases
from mikado.detection.image.pixels import Planes
from mikado.kernels.compiled import kernel
from mikado.kernels.stamp_table import StampTable, place


def sums(fitter: FrameFitter, fit: FrameFit, reach: int) -> Array:
    """(n, reach + 1, 2) the light in each site's squares of reach 0, 1, ..., for both checkerboard halves.

    The fitted offsets of rows and columns are added back, since they depend on the model and may hold real
    light.
    """
    canvas = fitter.canvas
    offsets = fitter.exposure.removed_offsets()
    return _sum_up(canvas.table, fit.used, canvas.planes, offsets, reach)


def method(fitter: FrameFitter, box: BoxSum) -> Callable[[FrameFit], Estimate]:
    operators = fitter.solver.operators
    decider = Decider(fitter.canvas.calibration, box, operators, None)

    def estimate(fit: FrameFit) -> Estimate:
        light = sums(fitter, fit, box.reach)[:, -1].sum(1)
        scores = (light - box.zero) / (box.share * fit.scale * operators.mean)
        occupied, probability = decider.decide(scores.astype(np.float32))
        return fit.estimate._replace(occupied=occupied, probability=probability)

    return estimate


@kernel
def _sum_up(table: StampTable, shift: Phases, planes: Planes, offsets: Array, reach: int) -> Array:
    values, spots, bits, pitch = table
    middle = values.shape[1] // 2
    out = np.zeros((len(spots), reach + 1, 2), np.float32)
    for site in range(len(spots)):
        corner, _ = place(spots, site, shift[0], shift[1], bits, pitch)
        top, left = corner // pitch + middle, corner % pitch + middle
        for row in range(max(top - reach, 0), min(top + reach + 1, len(offsets))):
            for column in range(max(left - reach, 0), min(left + reach + 1, pitch)):
                at, ring = row * pitch + column, max(abs(row - top), abs(column - left))
                if planes.weight[at] > 0:
                    light = planes.light[at] / planes.weight[at] + offsets[row, column]
                    out[site, ring, (row + column) % 2] += light
        for ring in range(1, reach + 1):
            for colour in range(2):
                out[site, ring, colour] += out[site, ring - 1, colour]
    return out

"""Mikado on a stack of frames, for the calibration's fit. Its model changes too often to be factorized.

The steps are the fast solver's. There, the lanes of a SIMD vector hold different sites of one frame. Here
they hold one site in different frames, which keeps them full however few the sites are.
"""

import numpy as np
from scipy import sparse

from mikado.arrays import Array
from mikado.detection.paper.recipe import STEPS, schedule
from mikado.detection.solver import sweeps
from mikado.kernels.compiled import in_place
from mikado.kernels.lanes import WIDTH, aligned_zeros, load, positive, splat, store
from mikado.model.matrix import index_arrays

_SWEEPS = 6  # in each step
_NO_LABELS = -1e9, 1e9  # thresholds between which every site is unknown


def solve_stack(gram: sparse.csr_array, data: Array, mean: Array, spread: float, threshold: float) -> Array:
    """(frames, n) the solution x: 0 at empty sites, and near μ at filled ones.

    `gram` is MᵀWM and `data` (frames, n) is MᵀWy, where W holds the pixels' inverse variances.
    `mean` (frames, n) is μ at each frame's light level.
    """
    diagonal = gram.diagonal()
    neighbours = sparse.csr_array(gram - sparse.diags_array(diagonal), dtype=np.float32)
    couplings = *index_arrays(neighbours), neighbours.data
    # Two steps with no labels replace the fast solver's first step, which needs factors.
    thresholds = [_NO_LABELS] * 2 + schedule(STEPS, threshold)
    slots = sweeps.Slots(*(aligned_zeros(len(diagonal) * WIDTH) for _ in sweeps.Slots._fields))
    slots.diagonal[:], slots.noise[:] = np.repeat(diagonal, WIDTH), 1
    solution = np.empty(data.shape, np.float32)
    for first in range(0, len(data), WIDTH):
        frames = np.arange(first, first + WIDTH).clip(max=len(data) - 1)  # the last one fills spare lanes
        slots.data[:], slots.mean[:] = data[frames].T.ravel(), mean[frames].T.ravel()
        slots.x[:] = slots.mean / 2
        for low, high in thresholds:
            sweeps.classify(slots, 1.0, spread**2, low, high)
            relax(*couplings, slots, _SWEEPS, sweeps.OVER_RELAXATION)
        solution[frames] = slots.x.reshape(-1, WIDTH).T
    return solution


@in_place
def relax(
    starts: Array, columns: Array, values: Array, slots: sweeps.Slots, count: int, omega: float
) -> None:
    """As `sweeps.relax`. The first three arguments are G without its diagonal, in compressed rows."""
    x, field, gain, target = slots.x, slots.field, slots.gain, slots.target
    for _ in range(count):
        for site in range(len(starts) - 1):
            neighbourhood = splat(0)
            for entry in range(starts[site], starts[site + 1]):
                neighbourhood += splat(values[entry]) * load(x, np.int64(columns[entry]) * WIDTH)
            at = site * WIDTH
            old, new = load(x, at), load(target, at) - load(gain, at) * neighbourhood
            store(x, at, positive(old + omega * (new - old)))
            store(field, at, neighbourhood)

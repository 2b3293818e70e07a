import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from mikado.detection.paper.recipe import STEPS, schedule
from mikado.detection.solver.stack_solver import solve_stack

SPREAD, THRESHOLD = 0.1, 0.5


def solve_plainly(gram, data, mean):
    """The twin of the kernels, for one frame."""
    diagonal, x, field = np.diag(gram), mean / 2, np.zeros(len(mean))
    for low, high in [(-1e9, 1e9)] * 2 + schedule(STEPS, THRESHOLD):
        amplitude = (data - field) / (diagonal * mean)
        filled = amplitude > high
        prior_mean = np.where(filled, 1, 0.5) * mean
        prior_precision = 1 / (np.where(filled, SPREAD**2, 1.5) * mean**2)
        for _ in range(6):
            for site in range(len(x)):
                field[site] = gram[site] @ x - diagonal[site] * x[site]
                pull = data[site] - field[site] + prior_precision[site] * prior_mean[site]
                best = pull / (diagonal[site] + prior_precision[site]) if amplitude[site] > low else 0
                x[site] = max(x[site] + 1.5 * (best - x[site]), 0)
    return x


@given(st.integers(0, 10_000), st.integers(1, 12), st.integers(1, 20))
@settings(max_examples=15, deadline=None, derandomize=True)
def test_a_stack_of_any_length_is_solved_as_each_frame_alone(seed, sites, frames):
    rng = np.random.default_rng(seed)
    # A chain of atoms, 1.75 half widths apart.
    matrix = np.exp2(-(((np.arange(4 * sites + 8)[:, None] - 5 - 3.5 * np.arange(sites)) / 2) ** 2))
    mean = 30 * rng.uniform(0.9, 1.1, (frames, sites))
    filled = rng.random((frames, sites)) < 0.6
    data = (filled * mean @ matrix.T + rng.normal(size=(frames, len(matrix)))) @ matrix
    gram = matrix.T @ matrix

    found = solve_stack(sparse.csr_array(gram), data, mean, SPREAD, THRESHOLD)

    expected = [solve_plainly(gram, *frame) for frame in zip(data, mean, strict=True)]
    assert found == pytest.approx(np.array(expected), abs=0.05)
    assert np.array_equal(found > mean / 2, filled)

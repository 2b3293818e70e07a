import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse

from mikado.detection.paper.crout import factorize, solve
from mikado.detection.paper.wiener import conjugate_gradients


def random_matrix(size, seed, density=0.3):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    scale = 10 ** rng.uniform(-2, 2, size)
    return (root @ root.T + np.eye(size)) * scale * scale[:, None]


def crowded_matrix(side, width, ridge):
    """Overlapping Gaussians on a square lattice: nearly singular when they are wide."""
    line = np.exp(-(np.subtract.outer(*[np.arange(side)] * 2) ** 2) / width**2)
    return np.kron(line, line) + ridge * np.eye(side**2)


def upper(factors):
    size = len(factors.inverse_pivots)
    return sparse.csr_array((factors.values, factors.columns, factors.starts), (size, size)).toarray()


@given(st.integers(1, 25), st.integers(0, 1000))
def test_factors_are_the_exact_lu_when_nothing_is_dropped(size, seed):
    matrix = random_matrix(size, seed)
    factors = factorize(sparse.csr_array(matrix), 0, size)
    unit = np.eye(size) + upper(factors)
    cholesky = linalg.cholesky(matrix)
    np.testing.assert_allclose(1 / factors.inverse_pivots, cholesky.diagonal() ** 2, rtol=1e-9)
    np.testing.assert_allclose(unit, cholesky / cholesky.diagonal()[:, None], rtol=1e-7, atol=1e-9)


def test_factors_match_scipy_lu_of_a_matrix_that_needs_no_pivoting():
    matrix = crowded_matrix(5, 1.0, 0.5)
    permutation, lower, exact = linalg.lu(matrix)
    factors = factorize(sparse.csr_array(matrix), 0, 25)
    unit = np.eye(25) + upper(factors)
    np.testing.assert_array_equal(permutation, np.eye(25))
    np.testing.assert_allclose(unit.T, lower, atol=1e-12)
    np.testing.assert_allclose(unit / factors.inverse_pivots[:, None], exact, atol=1e-12)


@pytest.mark.parametrize(("tolerance", "fill"), [(0.02, 100), (0, 4), (0.01, 6), (0, 0)])
def test_dropping_follows_a_dense_crout(tolerance, fill):
    root = np.random.default_rng(0).normal(size=(30, 200))
    matrix = np.corrcoef(root)
    rows, pivots = np.zeros((30, 30)), np.zeros(30)
    for k in range(30):
        row = matrix[k] - (rows[:k, k] * pivots[:k]) @ rows[:k]
        pivots[k] = row[k]
        row[: k + 1] = 0
        row[np.abs(row) <= tolerance * np.sqrt(pivots[k])] = 0
        row[np.argsort(-np.abs(row))[fill:]] = 0
        rows[k] = row / pivots[k]
    factors = factorize(sparse.csr_array(matrix), tolerance, fill)
    np.testing.assert_allclose(upper(factors), rows, atol=1e-12)
    np.testing.assert_allclose(1 / factors.inverse_pivots, pivots)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_solve_inverts_the_matrix(dtype, tolerance):
    matrix, right = crowded_matrix(7, 1.2, 0.1), np.random.default_rng(0).normal(size=49)
    x = right.astype(dtype)
    solve(*factorize(sparse.csr_array(matrix), 0, 49, dtype), x)
    np.testing.assert_allclose(x, np.linalg.solve(matrix, right), atol=tolerance)


@pytest.mark.parametrize(("width", "ridge"), [(1.5, 1e-2), (2.0, 1e-4), (3.0, 1e-6)])
@pytest.mark.parametrize("tolerance", [3e-2, 1e-3])
def test_nearly_singular_matrices_get_usable_factors(width, ridge, tolerance):
    matrix = crowded_matrix(14, width, ridge)
    right = matrix @ np.random.default_rng(0).normal(size=196)
    factors = factorize(sparse.csr_array(matrix), tolerance, 30)
    assert (factors.inverse_pivots > 0).all()
    x = conjugate_gradients(lambda v: matrix @ v, right, factors, 1e-5)
    assert np.linalg.norm(matrix @ x - right) < 2e-5 * np.linalg.norm(right)


def test_a_matrix_of_no_sites_has_empty_factors():
    assert len(factorize(sparse.csr_array((0, 0))).inverse_pivots) == 0


@pytest.mark.parametrize("diagonal", [[1, 0], [1, -1], [1, np.nan]])
def test_a_bad_diagonal_is_refused(diagonal):
    with pytest.raises(ValueError, match="positive diagonal"):
        factorize(sparse.diags_array(np.array(diagonal, float)))

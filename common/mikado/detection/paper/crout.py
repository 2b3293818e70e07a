"""Crout's incomplete LU factorization, for the symmetric positive definite matrix A of Eq. (6).

Step k of Crout's order makes row k of U and column k of L (Li, Saad and Chow, SIAM J. Sci. Comput. 25,
716, 2003). Under symmetry the one is the other's transpose, so only U is made and kept:

    A ≈ (I + U)ᵀ D (I + U),   with U strictly upper triangular and D diagonal.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from mikado.arrays import Array
from mikado.kernels.compiled import kernel

_SHIFTS = (0.0, *(1e-3 * 2.0**power for power in range(25)))
_LARGEST_EIGENVALUE = 4.0
_SMALLEST_PIVOT = 1e-10  # of a matrix with a unit diagonal


class Factors(NamedTuple):
    """U by rows, and D. `Factors(**factors._asdict())` takes it through the cache."""

    starts: Array  # (n + 1,) uint32: row k is entries starts[k] to starts[k + 1]
    columns: Array  # uint32, increasing within a row
    values: Array
    inverse_pivots: Array  # (n,) 1 / D


def factorize(
    matrix: sparse.sparray, drop_tolerance: float = 1e-2, fill: int = 100, dtype: DTypeLike = np.float64
) -> Factors:
    """Factorize a symmetric positive definite matrix.

    With A scaled to a unit diagonal, entries of √D U below `drop_tolerance` are dropped, and each row keeps
    at most its `fill` largest. Dropping can make a pivot negative, or the triangular solves blow up. The
    factorization then starts again with a raised diagonal (Manteuffel's shift), so the factors are always
    positive definite and stable.
    """
    rows = sparse.csr_array(matrix)
    diagonal = rows.diagonal().astype(float)
    if not (np.isfinite(rows.data).all() and (diagonal > 0).all()):
        raise ValueError("the matrix should be finite, with a positive diagonal")
    scale = diagonal**-0.5
    given = rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data.astype(float)
    fill = min(fill, len(diagonal))
    for shift in _SHIFTS:
        starts, columns, values, pivots = _crout(*given, scale, shift, float(drop_tolerance), fill)
        if len(pivots) < len(diagonal):
            continue
        values = values * np.repeat(scale, np.diff(starts)) / scale[columns]
        factors = Factors(starts, columns.copy(), values.astype(dtype), (scale**2 / pivots).astype(dtype))
        if not len(diagonal) or _stable(factors, rows, scale):
            return factors
    raise ValueError("the matrix should be symmetric and positive definite")


def _stable(factors: Factors, matrix: sparse.csr_array, scale: Array) -> bool:
    """Look for a large eigenvalue of (LU)⁻¹ A by power iteration. Exact factors have only ones."""
    x = np.random.default_rng(0).standard_normal(len(scale)) * scale
    image = matrix @ x
    with np.errstate(all="ignore"):
        for _ in range(3):
            x = (image / np.sqrt(x @ image)).astype(factors.values.dtype)
            solve(*factors, x)
            image = matrix @ x
            if not 0 < x @ image < _LARGEST_EIGENVALUE**2:
                return False
    return True


@kernel
def solve(starts: Array, columns: Array, values: Array, inverse_pivots: Array, x: Array) -> None:
    """Replace x by (LU)⁻¹ x, in the precision of the factors. Call it as `solve(*factors, x)`."""
    for k in range(len(inverse_pivots)):
        known = x[k]
        for entry in range(starts[k], starts[k + 1]):
            x[columns[entry]] -= values[entry] * known
    for k in range(len(inverse_pivots) - 1, -1, -1):
        # The farthest columns first, so that a row can begin before the one below it has ended.
        total, far = x[k] * inverse_pivots[k], np.uint64(starts[k + 1])
        while far > starts[k]:
            far -= np.uint64(1)
            total -= values[far] * x[columns[far]]
        x[k] = total


@kernel
def _crout(
    indptr: Array, indices: Array, data: Array, scale: Array, shift: float, tolerance: float, fill: int
) -> tuple[Array, Array, Array, Array]:
    """Factors of the scaled and shifted matrix. After a breakdown there are fewer pivots than rows."""
    n = len(scale)
    starts, pivots = np.zeros(n + 1, np.uint32), np.empty(n)
    columns, values = np.empty(len(data) + n, np.uint32), np.empty(len(data) + n)
    # Row k of U is gathered in `work`, at the columns listed in `pattern`.
    work, pattern, seen = np.zeros(n), np.empty(n + 1, np.uint32), np.zeros(n, np.bool_)
    # Column k of U is reached without a search: each finished row waits, in a linked list, at the column
    # of its first entry that has not been used yet.
    unused, waiting, following = np.empty(n, np.uint32), np.full(n, -1), np.empty(n, np.int64)
    size = 0
    for k in range(n):
        count, pivot = 0, 1.0 + shift
        for entry in range(indptr[k], indptr[k + 1]):
            column = indices[entry]
            if column > k:
                work[column] += data[entry] * scale[k] * scale[column]
                pattern[count] = column
                count += not seen[column]
                seen[column] = True
        row = waiting[k]
        while row >= 0:
            first, stop, next_row = unused[row], starts[row + 1], following[row]
            factor = values[first] * pivots[row]
            pivot -= factor * values[first]
            unused[row] += 1
            for entry in range(unused[row], stop):
                column = columns[entry]
                work[column] -= factor * values[entry]
                pattern[count] = column
                count += not seen[column]
                seen[column] = True
            if unused[row] < stop:
                column = columns[unused[row]]
                following[row], waiting[column] = waiting[column], row
            row = next_row
        if not pivot > _SMALLEST_PIVOT:
            return starts, columns[:0], values[:0], pivots[:k]
        pivots[k] = pivot
        if size + count > len(values):
            columns, values = _doubled(columns), _doubled(values)
        kept = _keep(work, pattern[:count], tolerance * np.sqrt(pivot), fill, columns[size:], values[size:])
        for entry in range(size, size + kept):
            values[entry] /= pivot
        for column in pattern[:count]:
            work[column], seen[column] = 0.0, False
        if kept:
            unused[k] = size
            following[k], waiting[columns[size]] = waiting[columns[size]], k
        size += kept
        starts[k + 1] = size
    return starts, columns[:size], values[:size], pivots


@kernel
def _keep(work: Array, pattern: Array, least: float, fill: int, columns: Array, values: Array) -> int:
    """The two dropping rules. Write the surviving entries in the order of their columns, and count them."""
    kept = 0
    for column in pattern:
        size = abs(work[column])
        if size <= least or fill == 0:
            continue
        if kept == fill:
            weakest = 0
            for place in range(kept):
                if abs(values[place]) < abs(values[weakest]):
                    weakest = place
            if size <= abs(values[weakest]):
                least = abs(values[weakest])
                continue
            kept -= 1
            for place in range(weakest, kept):
                columns[place], values[place] = columns[place + 1], values[place + 1]
        place = kept
        while place and columns[place - 1] > column:
            columns[place], values[place] = columns[place - 1], values[place - 1]
            place -= 1
        columns[place], values[place] = column, work[column]
        kept += 1
    return kept


@kernel
def _doubled(array: Array) -> Array:
    larger = np.empty(2 * len(array), array.dtype)
    for index in range(len(array)):
        larger[index] = array[index]
    return larger

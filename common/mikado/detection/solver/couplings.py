"""G = MᵀWM, laid out so that many uncoupled sites are relaxed at once.

Each site has a slot, and the slots form blocks of 64 sites that are not coupled to each other. The
brightnesses are stored in one of three ways, so that a block's neighbours are quick to load:

- DIAGONALS: sites on a grid are numbered along its padded rows and dealt into planes by that number
  modulo the count of planes. A block's neighbours in one lattice direction are then contiguous.
- STENCIL: the same, where every site has the same couplings, so that they need no memory.
- LISTED: any other sites, sorted by graph colour, with an index for each neighbour.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mikado.arrays import Array
from mikado.kernels.compiled import kernel
from mikado.kernels.lanes import WIDTH, round_up
from mikado.model.lattice import Grid
from mikado.model.matrix import index_arrays

BLOCK = 4 * WIDTH
STENCIL, DIAGONALS, LISTED = 0, 1, 2
_WEAK = 0.02  # sites coupled less than this may share a block


class Couplings(NamedTuple):
    kind: int
    slots: Array  # (n,) each site's slot
    homes: Array  # (blocks,) where each block's brightnesses start
    neighbours: Array  # grid: (blocks, terms) starts of brightnesses. LISTED: (blocks, terms * BLOCK) indices
    values: Array  # STENCIL: (terms,). Otherwise (blocks * terms * BLOCK,)
    size: int  # length of the array of brightnesses


def lay_out(matrix: sparse.csr_array, grid: Grid | None) -> Couplings:
    """The fastest layout that the sites allow."""
    entries = sparse.coo_array(matrix - sparse.diags_array(matrix.diagonal()))
    entries.eliminate_zeros()
    count = matrix.shape[0]
    if grid is not None and entries.nnz > 6 * count and np.prod(grid.cells.max(0) + 1) < 4 * count:
        return _on_grid(entries, matrix.diagonal(), grid.cells)
    return _listed(sparse.csr_array(entries), matrix.diagonal())


def _on_grid(entries: sparse.coo_array, diagonal: Array, cells: Array) -> Couplings:
    rows, columns = (cells.max(0) + 1).tolist()
    i, j = cells.astype(np.int32).T
    reach = int(np.abs(j[entries.col] - j[entries.row]).max())
    span = 2 * reach + 1
    codes = (i[entries.col] - i[entries.row]) * span + j[entries.col] - j[entries.row] + reach
    lowest = int(codes.min())
    codes -= lowest
    counts = np.bincount(codes)
    used = np.flatnonzero(counts)
    term = (np.cumsum(counts > 0, dtype=np.int32) - 1)[codes]
    means = np.bincount(term, entries.data) / counts[used]
    down, right = np.divmod(used + lowest, span)
    right -= reach

    def cost(choice: tuple[int, int]) -> tuple[bool, int]:
        pitch, planes = choice
        clash = np.abs(means[(down * pitch + right) % planes == 0]).sum() / diagonal.mean()
        return clash > 2 * _WEAK, planes * round_up(-(-rows * pitch // planes), BLOCK)

    choices = [
        (columns + reach + extra, planes) for planes in range(4, 2 * len(used) + 8) for extra in range(6)
    ]
    pitch, planes = min(choices, key=cost)
    offsets, length = down * pitch + right, round_up(-(-rows * pitch // planes), BLOCK)
    halo = round_up(np.abs(offsets).max() // planes + 1)
    along, plane = np.divmod(cells @ [pitch, 1], planes)
    slots = (along // BLOCK * planes + plane) * BLOCK + along % BLOCK
    stretch, plane = np.divmod(np.arange(length // BLOCK * planes), planes)
    carry, other = np.divmod(plane[:, None] + np.append(offsets, 0), planes)
    starts = other * (length + halo) + halo + stretch[:, None] * BLOCK + carry

    unlike = np.abs(entries.data - means[term]).max() + np.ptp(diagonal)
    if unlike < 0.05 * diagonal.mean():
        kind, values = STENCIL, means
    else:
        kind, values = DIAGONALS, np.zeros((len(starts), len(used), BLOCK), np.float32)
        values[slots[entries.row] // BLOCK, term, slots[entries.row] % BLOCK] = entries.data
    return _packed(kind, slots, starts[:, -1], starts[:, :-1], values, planes * (length + halo) + halo)


def _listed(others: sparse.csr_array, diagonal: Array) -> Couplings:
    counts = np.diff(others.indptr)
    rows = np.repeat(np.arange(len(counts)), counts)
    strong = np.abs(others.data) > _WEAK * diagonal[rows]
    colours = _colour(*index_arrays(others), strong)
    sizes = np.bincount(colours)
    padded = -(-sizes // BLOCK) * BLOCK
    order = np.argsort(colours, kind="stable")
    slots = np.empty(len(counts), int)
    slots[order] = np.arange(len(order)) + np.repeat(np.cumsum(padded - sizes) - (padded - sizes), sizes)
    blocks = int(padded.sum()) // BLOCK
    neighbours, values = (np.zeros((blocks, counts.max(), BLOCK), kind) for kind in (np.uint32, np.float32))
    places = slots[rows] // BLOCK, np.arange(len(rows)) - others.indptr[rows], slots[rows] % BLOCK
    neighbours[places], values[places] = slots[others.indices], others.data
    homes = np.arange(blocks) * BLOCK
    return _packed(LISTED, slots, homes, neighbours.reshape(blocks, -1), values, blocks * BLOCK)


def _packed(kind: int, slots: Array, homes: Array, neighbours: Array, values: Array, size: int) -> Couplings:
    slots, homes, neighbours = (array.astype(np.uint32, order="C") for array in (slots, homes, neighbours))
    return Couplings(kind, slots, homes, neighbours, values.astype(np.float32).ravel(), size)


@kernel
def _colour(starts: Array, others: Array, strong: Array) -> Array:
    """Greedy colours, different at the two ends of each strong coupling."""
    count = len(starts) - 1
    colours, taken_by = np.full(count, count), np.full(count + 1, -1)
    for site in range(count):
        for k in range(starts[site], starts[site + 1]):
            if strong[k]:
                taken_by[colours[others[k]]] = site
        colours[site] = 0
        while taken_by[colours[site]] == site:
            colours[site] += 1
    return colours

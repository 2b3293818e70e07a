"""The measurement matrix M of the paper's Eq. (1): simulation, fitting and detection all apply this one."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal, sparse
from scipy.spatial import KDTree

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.kernels import stamp_table
from mikado.kernels.lanes import WIDTH, aligned_zeros, round_up
from mikado.model.image import ImageModel
from mikado.model.psf import stamps
from mikado.model.window import Window

CROWDED = 0.2  # above this overlap of two columns of M, a site's label depends on its neighbour's
CROWDED_SPACING = float(np.sqrt(-2 * np.log2(CROWDED)))  # the distance at that overlap, in half widths
MAX_PAIRS = 40_000_000
_MAX_TABLE_BYTES = 32 * 2**20


def phase_offsets(bits: int) -> Array:
    """(phases,) the sub-pixel positions of a site for which a table holds a stamp, along one axis.

    They are measured from the centre of the stamp's central pixel.
    """
    return np.asarray(np.arange(2**bits) / 2**bits - 0.5)


def phase_bits(wanted: int, reach: int, variants: int = 1) -> int:
    """log2 of the number of sub-pixel positions per axis: `wanted`, or fewer if the table gets too large."""
    side, room = 2 * reach + 1, _MAX_TABLE_BYTES * min(variants, 2)
    while variants * 4**wanted * side * round_up(side) * 4 > room:
        wanted -= 1
    return wanted


def padded(values: Array) -> Array:
    """Stamps (..., side, side) as the entries of a table, with each row padded to whole SIMD vectors."""
    side = values.shape[-1]
    return padded_phases(values.reshape(-1, 1, side, 1, side))


def padded_phases(fine: Array) -> Array:
    """The same for (variants, phases, side, phases, side): each row of a stamp at each sub-pixel position."""
    variants, phases, side, _, _ = fine.shape
    table = aligned_zeros(variants * phases**2, side, round_up(side))
    stamp_table.fill(np.require(fine, np.float32, ["C", "W"]), table)
    return table


def tabulate(model: ImageModel) -> Array:
    """The table of the model's stamps, one for each variant of the PSF and each sub-pixel position.

    The positions ("phases") are fine enough that rounding a site to one matters less than the shot noise.
    """
    variants, _, reach = model.optics
    position_noise = model.psf.hwhm / np.sqrt(model.signal.brightness / model.camera.excess_noise)
    bits = phase_bits(int(np.clip(np.ceil(np.log2(1.2 / position_noise)), 4, 6)), reach, len(variants))
    offsets = np.stack(np.meshgrid(*[phase_offsets(bits)] * 2, indexing="ij"), -1).reshape(-1, 2)
    return padded(np.array([stamps(psf, offsets, reach).astype(np.float32) for psf in variants]))


def index_arrays(matrix: sparse.csr_array) -> tuple[Array, Array]:
    """Unsigned, so that kernels need not look for negative indices."""
    return matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32)


class MeasurementMatrix:
    """M of the shape (pixels, sites), for images of `shape`. Light that falls off the image is lost.

    It is never built as a matrix. Each site's stamp is looked up in a table and added to a canvas, which is
    the image with a margin around it.

    Args:
        values: a table, from `padded`, with `phases`² entries for each variant.
        site_variant: (n,) the variant of each site.
        positions: (n, 2) in the image's pixels.
        margin: pixels of canvas beyond the stamps. Shifts must stay within it.

    Methods take one image, or a stack with (frames, 2) `shifts`.
    """

    def __init__(
        self, values: Array, phases: int, site_variant: Array, positions: Array, shape: tuple[int, int],
        margin: int = 0,
    ) -> None:  # fmt: skip
        self.shape, self.phases, self.side = shape, phases, values.shape[1]
        self.positions = positions = positions.clip(-self.side - margin, np.add(shape, self.side + margin))
        reach, centres = self.side // 2, np.rint(positions).astype(int)
        self.origin = np.minimum(centres.min(0) - reach - margin - 1, 0)
        """The canvas's first pixel, in the image's coordinates."""
        rows, columns = np.maximum(centres.max(0) + reach + margin + 2, shape) - self.origin
        self.canvas_shape = int(rows), round_up(columns + WIDTH)
        self.inside = tuple(
            slice(-first, size - first) for first, size in zip(self.origin, shape, strict=True)
        )
        corners = np.rint((positions + 0.5) * phases) if phases > 1 else centres
        spots = np.c_[corners - (self.origin + reach) * phases, site_variant * phases**2]
        values = values.view()
        values.flags.writeable = False  # like a table from the cache, so that one compiled kernel serves both
        self.table = stamp_table.StampTable(
            values, spots.astype(np.int32, order="C"), phases.bit_length() - 1, self.canvas_shape[1]
        )
        self._pairs: dict[float, sparse.csr_array] = {}

    @classmethod
    def of_stamps(cls, values: Array, positions: Array, shape: tuple[int, int]) -> "MeasurementMatrix":
        """From one stamp (side, side) for each site, centred on its nearest pixel."""
        return cls(padded(values), 1, np.arange(len(values)), positions, shape)

    @classmethod
    def exact(cls, model: ImageModel, window: Window, shift: ArrayLike = (0, 0)) -> "MeasurementMatrix":
        """With the sites at their exact sub-pixel positions. It holds only for this `shift`."""
        positions = model.sites + np.asarray(shift) - window.origin
        return cls.of_stamps(
            model.optics.site_stamps(positions - np.rint(positions)), positions, window.shape
        )

    def power(self, exponent: int) -> "MeasurementMatrix":
        """Every entry raised to a power."""
        return self.with_values(self.table.values**exponent)

    def with_values(self, values: Array) -> "MeasurementMatrix":
        """The same sites, with another table of the same shape."""
        other = object.__new__(MeasurementMatrix)
        values = values.view()
        values.flags.writeable = False
        vars(other).update(vars(self), table=self.table._replace(values=values))
        return other

    @property
    def central_stamp(self) -> Array:
        """(side, side) of a site on a pixel's centre, averaged over the variants."""
        middle = (self.phases + 1) * self.phases // 2 % self.phases**2
        return np.asarray(self.table.values[middle :: self.phases**2, :, : self.side].mean(0))

    def render(self, x: Array, shifts: Array | None = None) -> Array:
        """M x: (..., rows, columns) for x of (..., n)."""
        amounts = np.array(x, np.float32, order="C", ndmin=2)
        images, canvas = np.empty((len(amounts), *self.shape), np.float32), self._canvas()
        everywhere = np.arange(len(self.positions), dtype=np.uint32), 0, len(canvas)
        for image, each, (down, right) in zip(images, amounts, self._moves(shifts, len(images)), strict=True):
            canvas.fill(0)
            stamp_table.render(self.table, down, right, each, canvas.ravel(), *everywhere)
            image[:] = canvas[self.inside]
        return images.reshape(*np.shape(x)[:-1], *self.shape)

    def project(self, images: Array, shifts: Array | None = None) -> Array:
        """Mᵀ y: (..., n) for images of (..., rows, columns)."""
        stack, canvas = images.reshape(-1, *self.shape), self._canvas()
        sums = np.empty((len(stack), len(self.positions)), np.float32)
        for image, each, (down, right) in zip(stack, sums, self._moves(shifts, len(stack)), strict=True):
            canvas[self.inside] = image
            stamp_table.project(self.table, down, right, canvas.ravel(), each)
        return sums.reshape(*images.shape[:-2], -1).astype(float)

    def project_canvases(self, canvases: Array, shifts: Array) -> Array:
        """As `project`, for (frames, pixels) flat canvases that are zero around the image."""
        if canvases.shape[1] != np.prod(self.canvas_shape):
            raise ValueError("these canvases are another matrix's")
        sums = np.empty((len(canvases), len(self.positions)), np.float32)
        moves = np.rint(shifts * self.phases).astype(np.int64, order="C")
        stamp_table.project_stack(self.table, moves, canvases, sums)
        return sums.astype(float)

    def gather(self, images: Array, x: Array, shifts: Array) -> Array:
        """The adjoint of `render` with respect to the table: (entries, side, side)."""
        table, canvas = aligned_zeros(*self.table.values.shape), self._canvas()
        amounts = np.array(x, np.float32, order="C")
        for image, each, (down, right) in zip(images, amounts, self._moves(shifts, len(x)), strict=True):
            canvas[self.inside] = image
            stamp_table.gather(self.table, down, right, each, canvas.ravel(), table)
        return table[..., : self.side]

    def gram(self, weights: Array, tolerance: float = 0.0) -> sparse.csr_array:
        """Mᵀ diag(weights) M at zero shift, without entries below `tolerance` of the usual diagonal."""
        if tolerance not in self._pairs:
            self._pairs[tolerance] = self._overlapping(tolerance)
        upper, canvas = self._pairs[tolerance].copy(), self._canvas()
        canvas[self.inside] = weights
        upper.data = stamp_table.gram(self.table, 0, 0, canvas.ravel(), *index_arrays(upper))
        diagonal = upper.diagonal()
        upper.data[np.abs(upper.data) < tolerance * np.median(diagonal)] = 0
        strict = sparse.triu(upper, 1, "csr")
        # A site with no usable pixel must not make the matrix singular.
        diagonal = diagonal.clip(1e-4 * diagonal.max() + 1e-30)
        return sparse.csr_array(strict + strict.T + sparse.diags_array(diagonal))

    def _overlapping(self, tolerance: float) -> sparse.csr_array:
        """The upper triangle of the pairs of sites whose stamps may overlap by more than `tolerance`."""
        sites, stamp = self.positions, self.central_stamp.astype(float)
        overlap = signal.correlate(stamp, stamp) / np.square(stamp).sum()
        radius = np.hypot(*(np.argwhere(np.abs(overlap) >= tolerance) - self.side + 1).T).max() + 1
        tree, sample = KDTree(sites), sites[:: len(sites) // 200 + 1]
        if tree.query_ball_point(sample, radius, return_length=True).mean() * len(sites) > MAX_PAIRS:
            raise CalibrationError(
                f"over {MAX_PAIRS:,} pairs of sites overlap. Check that psf.hwhm and the sites are in "
                "pixels, or use fewer sites."
            )
        first, second = tree.query_pairs(radius, output_type="ndarray").astype(np.int32).T
        own = np.arange(len(sites), dtype=np.int32)
        places = np.concatenate([first, own]), np.concatenate([second, own])
        return sparse.csr_array((np.ones(len(places[0]), np.float32), places), (len(sites),) * 2)

    def to_sparse(self) -> sparse.csc_array:
        """(pixels in C order, sites), for SciPy's solvers."""
        values, spots, bits, _ = self.table
        last, steps = self.phases - 1, np.arange(self.side)
        entries = spots[:, 2] + ((spots[:, 0] & last) << bits) + (spots[:, 1] & last)
        corners = (spots[:, :2] >> bits) + self.origin
        rows, columns = corners[:, 0, None, None] + steps[:, None], corners[:, 1, None, None] + steps
        height, width = self.shape
        inside = (rows >= 0) & (rows < height) & (columns >= 0) & (columns < width)
        starts = np.concatenate([[0], inside.sum((1, 2)).cumsum()]).astype(np.int32)
        data, pixels = values[entries, :, : self.side][inside], (rows * width + columns)[inside]
        return sparse.csc_array(
            (data.astype(float), pixels.astype(np.int32), starts), (height * width, len(spots))
        )

    def _canvas(self) -> Array:
        return aligned_zeros(*self.canvas_shape)

    def _moves(self, shifts: Array | None, count: int) -> list[list[int]]:
        return [[0, 0]] * count if shifts is None else np.rint(shifts * self.phases).astype(int).tolist()


def overlaps(gram: sparse.csr_array) -> sparse.csr_array:
    """The cosines between different columns of M."""
    scale = sparse.diags_array(gram.diagonal() ** -0.5)
    upper = sparse.triu(scale @ gram @ scale, 1, "csr")
    return sparse.csr_array(upper + upper.T)

"""The image model while it is fitted, with each frame's hidden values, in camera counts and sample pixels."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.sparse.linalg import splu

from mikado.arrays import Array
from mikado.fitting import passes, settings
from mikado.fitting.shape import Shape
from mikado.fitting.smoothing import filtered, local_mean, low_pass, outliers
from mikado.fitting.start.survey import mixed_difference, robust_deviation, some_frames
from mikado.model import camera
from mikado.model.lattice import site_spacing
from mikado.model.matrix import CROWDED_SPACING, MeasurementMatrix, padded, phase_bits
from mikado.model.psf import MAX_VARIANTS, group

NOISE_PIXELS = 3_000_000


class Labels(NamedTuple):
    """Each is (frames, n)."""

    filled: Array
    amounts: Array  # constrained amplitudes, in counts: 0 at empty sites
    scores: Array  # conditional amplitudes: the counts that each site would take if it alone were free


class Transfer(NamedTuple):
    """The photon transfer curve: variance = floor + slope x light."""

    floor: float  # counts²
    slope: float  # gain times excess noise
    slope_error: float


@dataclass
class State:
    images: Array  # (frames, rows, columns)
    times: Array  # (frames,) each image's number among all frames
    saturation: float
    shape: Shape
    sites: Array
    shifts: Array
    pattern: Array | None  # (n, 2) cells or older positions, of which the sites are nearly an affine map
    dark_excess: Array | None = None  # how much noisier each pixel is in the dark frames than most
    has_dark: bool = False
    on_lattice: bool = False  # a site may stand by its place in the lattice, without atoms of its own
    rigid: bool = False  # the sites are exactly an affine map of the pattern
    known: Array | None = None  # (frames, n) labels that were given
    brightness: Array = field(init=False)
    baseline: Array = field(init=False)  # the image with no atoms, at the usual light level
    spread: float = 0.15
    flicker: float = 0.0
    drift: float = 0.0
    known_slope: float | None = None
    follows: bool = False  # a tile of a large field: the PSF, the shifts and the light levels are given

    def __post_init__(self) -> None:
        frames, count = len(self.images), len(self.sites)
        self.levels = np.ones(frames, np.float32)
        self.scatter: Array | None = None
        self.offsets: dict[
            str, Array
        ] = {}  # by the camera's name for their rms; they broadcast to the images
        self.offset_noise: dict[str, float] = {}
        self.modes = np.zeros((0, *self.shape.values.shape))  # a site's PSF is the shape plus mixing @ modes
        self.mixing, self.kinds = np.zeros((count, 0)), np.zeros(count, int)
        rough = mixed_difference(some_frames(self.images, NOISE_PIXELS))
        self.transfer = Transfer(float(max(robust_deviation(rough), 0.3 * rough.std()) ** 2), 0.0, np.inf)
        self.floor = self.usual_floor = np.full(self.size, self.transfer.floor, np.float32)
        self.masked = np.zeros(self.size, bool)
        self.mean_light = self.stray_light = self.smooth_baseline = np.zeros(self.size, np.float32)
        self.passed = low_pass(
            self.size, self.smoothness
        )  # the filter by which the baseline follows the mean
        self.site_noise = np.full(count, self.transfer.floor)
        self.gram = sparse.csr_array((0, 0))
        self.labels = Labels(np.zeros((frames, count), bool), *np.zeros((2, frames, count), np.float32))
        self._tables: tuple[tuple[object, ...], dict[tuple[int, int], Array]] = (), {}

    @property
    def loadings(self) -> Array:
        """(frames, n) labels of all fitted frames. Of a large field, `images` holds only a few of them."""
        return self.labels.filled

    @property
    def many(self) -> bool:
        return len(self.loadings) >= settings.MANY_FRAMES

    @property
    def size(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    @property
    def in_view(self) -> Array:
        half = np.divide(self.size, 2)
        return np.asarray((np.abs(self.sites + 0.5 - half) < half).all(1))

    @property
    def spacing(self) -> float:
        return min(site_spacing(self.sites), 8 * self.shape.hwhm)

    @property
    def crowded(self) -> bool:
        return self.spacing < CROWDED_SPACING * self.shape.hwhm

    @property
    def mostly_full(self) -> bool:
        return bool(self.labels.filled.mean() > settings.EVEN_FILLING[1])

    @property
    def on_large_lattice(self) -> bool:
        """That is evidence by itself, where a few places lie on some lattice by chance."""
        return self.on_lattice and len(self.sites) > settings.LARGE_ARRAY

    @property
    def smoothness(self) -> float:
        """Pixels over which the background and the brightness are taken to vary."""
        return max(2.5 * self.spacing, 5 * self.shape.hwhm)

    @property
    def expected(self) -> Array:
        """(frames, n) counts that the labels predict."""
        return np.asarray(self.labels.filled * self.brightness * self.levels[:, None], np.float32)

    @property
    def relative_scores(self) -> Array:
        """(frames, n) conditional amplitudes, in atoms of that site and frame."""
        return np.asarray(self.labels.scores / (self.brightness * self.levels[:, None]))

    @property
    def typical(self) -> float:
        """The brightness of a usual atom."""
        return float(np.average(self.brightness, weights=self.expected.sum(0) + 1e-30))

    @property
    def variance(self) -> Array:
        """Of each pixel, averaged over the frames."""
        return camera.variance(self.mean_light + self.stray_light, self.floor, self.transfer.slope)

    @property
    def weights(self) -> Array:
        """Uniform, as the detector's, but for noisy pixels."""
        usual = camera.variance(self.mean_light, self.usual_floor, self.transfer.slope)
        return np.asarray(np.minimum(1, 1.3 * usual / self.variance) * ~self.masked, np.float32)

    @property
    def amplitude_noise(self) -> Array:
        """(n,) the variance of a site's conditional amplitude."""
        return np.asarray(self.site_noise / self.gram.diagonal())

    @property
    def shot_noise(self) -> float:
        """The variance that each count of an atom adds to its own projection Mᵀy."""
        return self.transfer.slope * float((self.shape.stamp**3).sum())

    @property
    def variants(self) -> tuple[Array, Array]:
        """Each site's variant of the PSF, and (variants, k, k) their values at the knots."""
        strengths = np.sqrt(np.square(self.modes).sum((1, 2))) + 0.01 * np.linalg.norm(self.shape.values)
        site_variant, centres = group(np.c_[self.mixing * strengths, self.kinds], MAX_VARIANTS // 2)
        return site_variant, self.shape.values + np.tensordot(centres[:, :-1] / strengths, self.modes, 1)

    @property
    def bits(self) -> int:
        varied = len(self.modes) > 0
        return phase_bits(5 if self.shape.reach <= 8 and not varied else 4, self.shape.reach, 1 + 31 * varied)

    def matrix(self, derivatives: tuple[int, int] = (0, 0)) -> MeasurementMatrix:
        """M, or its derivative as the sites move."""
        key = self.shape, self.modes, self.mixing
        if not self._tables[0] or any(old is not new for old, new in zip(self._tables[0], key, strict=True)):
            self._tables, self._variants = (key, {}), self.variants
        site_variant, values = self._variants
        if derivatives not in self._tables[1]:
            self._tables[1][derivatives] = padded(self.shape.tabulate(values, self.bits, derivatives))
        margin = math.ceil(np.abs(self.shifts).max()) + 1
        return MeasurementMatrix(
            self._tables[1][derivatives], 2**self.bits, site_variant, self.sites, self.size, margin
        )

    def matrix_at(self, places: Array) -> MeasurementMatrix:
        """M for atoms of the mean shape at other places."""
        table = padded(self.shape.tabulate(self.shape.values[None], 3))
        return MeasurementMatrix(table, 8, np.zeros(len(places), int), places, self.size)

    def bumps(self, places: Array) -> Array:
        """(m,) the counts of the atoms that would curve the baseline as it is curved at these places."""
        if not len(places):
            return np.zeros(0)
        baseline = ndimage.gaussian_laplace(self.baseline, self.shape.hwhm)
        atom = ndimage.gaussian_laplace(self.shape.stamp, self.shape.hwhm, mode="constant")
        return np.asarray(ndimage.map_coordinates(baseline, places.T, mode="nearest") / atom.min())

    def light(self, amounts: Array | None = None) -> Array:
        """(frames, rows, columns) the image of these amplitudes, or of the expected ones."""
        return self.matrix().render(self.expected if amounts is None else amounts, self.shifts)

    def project(self, rest: Array, derivatives: tuple[int, int] = (0, 0)) -> Array:
        """(frames, n) Mᵀ W rest."""
        return self.matrix(derivatives).project(rest * self.weights, self.shifts)

    def least_squares(self, images: Array, weights: Array) -> Array:
        """(frames, n) amplitudes that need no label. A slight ridge keeps crowded ones in bounds."""
        matrix = self.matrix()
        gram = matrix.gram(weights, 1e-4)
        solver = splu(sparse.csc_array(gram + sparse.diags_array(0.015 * gram.diagonal()), dtype=float))
        return np.asarray(solver.solve(matrix.project(images * weights, self.shifts[: len(images)]).T).T)

    def residual(self, light: Array) -> Array:
        """The images less the model, and zero at clipped pixels and at those too high for any atom."""
        frames, rows, columns = self.images.shape
        by_row, by_column = np.zeros((frames, rows, 1)), np.zeros((frames, 1, columns))
        for offsets in self.offsets.values():
            along = by_row if offsets.shape[2] == 1 else by_column
            along += offsets
        peak, slope = np.quantile(self.brightness, 0.95) * self.shape.stamp.max(), self.transfer.slope
        limit = 2.5 * peak + 6 * np.sqrt(self.variance + slope * peak) + 4 * slope
        terms = (
            self.images, light, self.baseline, by_row[..., 0], by_column[:, 0], self.levels - 1,
            np.zeros(self.size) if self.scatter is None else self.scatter,
            limit if self.labels.filled.any() else np.full(self.size, np.inf),
        )  # fmt: skip
        arrays = (np.ascontiguousarray(each, np.float32) for each in terms)
        rest, wild = passes.residual(float(np.float32(self.saturation)), *arrays)
        if wild.any():
            self.masked |= outliers(wild, 0.0) > max(0.3 * frames, 1.5)
        return rest

    def without_baseline(self, images: Array) -> Array:
        """Remove, in place, what the baseline would take up. This marginalises it in a step's curvature."""
        images -= filtered(images.mean(0) * ~self.masked, self.passed)
        return images

    def information(self, stamp: Array) -> Array:
        """(n,) how many frames' worth of each site's atoms is left once the baseline has adapted."""
        image = np.zeros(np.maximum(self.size, len(stamp)))
        image[: len(stamp), : len(stamp)] = stamp
        middle = np.roll(image, np.subtract(self.size, len(stamp)) // 2, (0, 1))[
            : self.size[0], : self.size[1]
        ]
        power = fft.dctn(middle) ** 2
        taken, filling = (power * self.passed).sum() / power.sum(), self.labels.filled.mean(0)
        return np.asarray(len(self.images) * filling * (1 - taken * filling) + 1e-3)

    def keep(self, chosen: Array) -> None:
        """Keep some sites, or put them in another order."""
        for name in "sites", "brightness", "site_noise", "mixing", "kinds", "pattern":
            if (values := getattr(self, name)) is not None:
                setattr(self, name, values[chosen])
        self.gram, self.labels = (
            self.gram[chosen][:, chosen],
            Labels(*(each[:, chosen] for each in self.labels)),
        )

    def add(self, sites: Array, held: Array) -> None:
        """New sites, as bright as those around them. The baseline gives up the share of an atom it `held`."""
        known, atoms = (np.pad(each, (len(sites), 0)) for each in (self.brightness, self.loadings.sum(0)))
        brightness = local_mean(np.r_[sites, self.sites], known, atoms + 1e-9, self.spacing)[: len(sites)]
        self.baseline = self.baseline - self.matrix_at(sites).render(held * brightness)
        self.brightness = np.r_[self.brightness, brightness]
        self.site_noise = np.r_[self.site_noise, np.full(len(sites), np.median(self.site_noise))]
        self.mixing, self.kinds = (
            np.pad(self.mixing, ((0, len(sites)), (0, 0))),
            np.pad(self.kinds, (0, len(sites))),
        )
        self.labels = Labels(*(np.pad(each, ((0, 0), (0, len(sites)))) for each in self.labels))
        self.sites, self.pattern, self.rigid = np.r_[self.sites, sites], None, False

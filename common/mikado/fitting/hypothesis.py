"""A hypothesis about the frames: an image model, each frame's latent variables, and the predicted light.

The model is the one that a calibration stores, but for the sample's pixels and counts. The true gain is
measured only at the end. Until then a "photoelectron" is the number of counts whose Poisson noise would give
the variance that the frames show.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.fitting import deviance, settings
from mikado.fitting.data import Data, Hidden
from mikado.fitting.inference import is_most
from mikado.fitting.outline import at_their_cells
from mikado.fitting.priors import Loading, Priors
from mikado.fitting.tables import COARSE_BITS, Tables
from mikado.kernels.lanes import aligned_zeros
from mikado.model import camera
from mikado.model.clusters import Clusters
from mikado.model.geometry import SiteList
from mikado.model.image import ImageModel, Pixels
from mikado.model.lattice import site_spacing
from mikado.model.matrix import MeasurementMatrix
from mikado.model.psf import Psf

T = TypeVar("T")
Immutable = TypeVar("Immutable")
_OF_GEOMETRY = "spacing", "overlaps", "crowded"  # cached; they depend only on the sites and the PSF


class Draft(ImageModel):
    """The model while it is fitted. A site may lie just outside the images, since its light reaches in."""

    def _check_in_view(self) -> None:
        """No check: sites outside the images are dropped later, when the sites are numbered."""

    def _check_optics(self) -> None:
        """No check: a measured PSF has checked its own reach, and listing its variants takes long."""


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Immutable: each update returns a new one. Light is in counts, and images cover the sample's pixels.

    Variables that hold one are called `fit`, and an alternative to it is called `rival`.
    """

    data: Data
    model: ImageModel
    hidden: Hidden
    priors: Priors
    tables: Tables
    maybe_traps: Array = field(default_factory=lambda: np.zeros((0, 2)))
    """(m, 2) places that were given up as stray light, but not for certain. The user is told of them."""

    def but(self, **changes: Any) -> "Hypothesis":
        model = changes.get("model", self.model)
        tables = self.tables if model.psf is self.tables.psf else Tables(model.psf)
        changed = replace(self, **changes, tables=tables)
        if tables is self.tables and model.site_list is self.model.site_list:
            # Most updates move no site, and need not work these out again.
            vars(changed).update({name: vars(self)[name] for name in _OF_GEOMETRY if name in vars(self)})
        return changed

    def with_model(self, **parts: Any) -> "Hypothesis":
        return self.but(model=self.model.replace(**parts))

    def with_signal(self, **values: Any) -> "Hypothesis":
        return self.with_model(signal=self.model.signal.replace(**values))

    def with_brightness(self, counts: Array) -> "Hypothesis":
        return self.with_signal(site_brightness=counts / self.model.camera.gain)

    def with_sites(self, sites: Array) -> "Hypothesis":
        return self.with_model(site_list=SiteList(positions=near_view(sites, self.data.size, self.model.psf)))

    def with_baseline(self, baseline: Array, scatter: Array | None = None) -> "Hypothesis":
        """With another image of no atoms. The change goes into the background light.

        The update of the noise may later move it into the offset.
        """
        gain, scatter = self.model.camera.gain, self.scatter if scatter is None else scatter
        background = (baseline - self.offset - scatter) / gain
        return self.with_model(pixels=self.pixels.replace(background=background, scatter=scatter / gain))

    # The model's parts, in counts.

    @property
    def pixels(self) -> Pixels:
        assert self.model.pixels is not None
        return self.model.pixels

    @property
    def sites(self) -> Array:
        return self.model.sites

    @property
    def hwhm(self) -> float:
        return self.model.psf.hwhm

    @property
    def slope(self) -> float:
        """The variance that each count of light adds to its pixel."""
        return self.model.camera.gain * self.model.camera.excess_noise

    @cached_property
    def brightness(self) -> Array:
        return np.asarray(self.model.site_brightness * self.model.camera.gain)

    def _in_counts(self, image: Array | None) -> Array:
        assert image is not None
        return image * np.float32(self.model.camera.gain)

    @cached_property
    def offset(self) -> Array:
        assert self.pixels.offset is not None
        return self.model.charge.put_back(self.pixels.offset) if self.model.charge else self.pixels.offset

    @cached_property
    def scatter(self) -> Array:
        return self._in_counts(self.pixels.scatter)

    @cached_property
    def background(self) -> Array:
        """The light behind the atoms at the usual level, scattered light included."""
        return np.asarray(self._in_counts(self.pixels.background) + self.scatter)

    @cached_property
    def baseline(self) -> Array:
        """The image with no atoms."""
        return np.asarray(self.offset + self.background)

    @cached_property
    def read_variance(self) -> Array:
        gain = self.model.charge.noise_gain if self.model.charge else 1.0
        return np.asarray(np.square(self._in_counts(self.pixels.read_noise)) * np.float32(gain))

    # The sites.

    @cached_property
    def counts(self) -> Array:
        """(frames, n) the light of each site in each frame."""
        return np.asarray(self.hidden.amplitudes * self.brightness * self.hidden.levels[:, None], np.float32)

    @cached_property
    def atoms_seen(self) -> Array:
        """(n,) the frames in which each site was filled."""
        return np.asarray(np.count_nonzero(self.hidden.atoms, 0))

    @cached_property
    def usual_load(self) -> Array:
        """(n,) the mean number of atoms in each site when it is filled."""
        if self.model.occupation is None:
            return np.ones(len(self.sites))
        return np.asarray((self.hidden.atoms.sum(0) + 1) / (self.atoms_seen + 1))

    @cached_property
    def typical(self) -> float:
        """The brightness of a usual atom."""
        return float(np.average(self.brightness, weights=self.atoms_seen + 1e-9))

    @cached_property
    def spacing(self) -> float:
        return min(site_spacing(self.sites), settings.WIDEST_SPACING * self.hwhm)

    @cached_property
    def loading(self) -> Loading:
        return Loading.of(self.hidden.filled, self.sites, settings.SMOOTH_FILLING * self.spacing)

    @cached_property
    def overlaps(self) -> sparse.csr_array:
        """(n, n) the cosines between the sites' images, were those Gaussian."""
        tree = cKDTree(self.sites)
        near = tree.sparse_distance_matrix(tree, 3.5 * self.hwhm, output_type="ndarray")
        cosines = np.exp2(-0.5 * np.square(near["v"] / self.hwhm))
        return sparse.csr_array((cosines, (near["i"], near["j"])), (len(self.sites),) * 2)

    @cached_property
    def sharing(self) -> Array:
        """(n,) the expected number of atoms that share the pixels of a site's atom, that atom included."""
        return np.asarray(self.overlaps.power(2) @ self.loading.chance + 1 - self.loading.chance)

    @cached_property
    def crowded(self) -> Array:
        """(n,) whether a site is one of a cluster."""
        return Clusters.of(self.overlaps).crowded

    @cached_property
    def on_pattern(self) -> Array:
        """(n,) whether the pattern speaks for a site: its prior has a cell, and it has stayed there."""
        return at_their_cells(self.sites, self.priors.pattern)

    @property
    def mostly_crowded(self) -> bool:
        return is_most(self.crowded)

    # The light on the pixels.

    @cached_property
    def matrix(self) -> MeasurementMatrix:
        return self.matrix_of(self.tables.stamps, self.tables.bits)

    def matrix_of(self, table: Array, bits: int = COARSE_BITS) -> MeasurementMatrix:
        """The measurement matrix of the same sites with another table of stamps. All share one canvas."""
        site_variant = self.model.psf.site_variant
        variant = np.zeros(len(self.sites), int) if site_variant is None else site_variant
        margin = math.ceil(np.abs(self.hidden.shifts).max()) + 1
        return MeasurementMatrix(table, 2**bits, variant, self.sites, self.data.size, margin)

    def matrix_at(self, places: Array, squared: bool = False) -> MeasurementMatrix:
        """For atoms at other places, each with the PSF of the nearest site."""
        site_variant, nearest = self.model.psf.site_variant, cKDTree(self.sites).query(places)[1]
        variant = np.zeros(len(places), int) if site_variant is None else site_variant[nearest]
        table = self.tables.coarse_squares if squared else self.tables.coarse
        margin = math.ceil(np.abs(self.hidden.shifts).max()) + 1
        return MeasurementMatrix(table, 2**COARSE_BITS, variant, places, self.data.size, margin)

    @cached_property
    def sensor(self) -> deviance.Sensor:
        matrix = self.matrix

        def canvas(image: Array, elsewhere: float = 0.0) -> Array:
            plane = aligned_zeros(*matrix.canvas_shape)
            plane[:] = elsewhere
            plane[matrix.inside] = image
            return plane.ravel()

        return deviance.Sensor(
            offset=canvas(self.offset),
            ceiling=canvas(np.float32(self.data.sample.saturation) - self.offset, np.inf),
            read_variance=canvas(self.read_variance, 1.0),
            usable=canvas(self.data.sample.usable),
            background=canvas(self.background),
            scatter=canvas(self.scatter),
            slope=float(self.slope),
            top=int(matrix.inside[0].start),
            left=int(matrix.inside[1].start),
        )

    @cached_property
    def exposures(self) -> deviance.Exposures:
        frames, rows, columns = self.data.images.shape
        by_row, by_column = (
            np.zeros((frames, rows, 1), np.float32),
            np.zeros((frames, 1, columns), np.float32),
        )
        for offsets in self.hidden.offsets.values():
            along = by_row if offsets.shape[2] == 1 else by_column
            along += offsets
        return deviance.Exposures(
            images=np.ascontiguousarray(self.data.readings(self.model.charge)),
            moves=np.rint(self.hidden.shifts * self.matrix.phases).astype(np.int64, order="C"),
            levels=self.hidden.levels.astype(np.float32),
            by_row=by_row.reshape(frames, rows),
            by_column=by_column.reshape(frames, columns),
        )

    @cached_property
    def weighed(self) -> deviance.Weighed:
        """The one pass over all pixels, which gives both the objective and its gradients."""
        counts = np.ascontiguousarray(self.counts)
        return deviance.weigh(self.sensor, self.exposures, self.matrix.table, counts)

    def image_of(self, canvases: Array) -> Array:
        """The frame's part of one or more flat canvases."""
        rows, columns = self.matrix.inside
        return canvases.reshape(*canvases.shape[:-1], *self.matrix.canvas_shape)[..., rows, columns]

    @property
    def pulls(self) -> Array:
        """(frames, rows, columns) the objective's gradient with respect to each pixel's light."""
        return self.image_of(self.weighed.pulls)

    def pulls_on(self, matrix: MeasurementMatrix) -> Array:
        """(frames, n) Mᵀ pull, for a matrix from `matrix_of`."""
        return matrix.project_canvases(self.weighed.pulls, self.hidden.shifts)

    @cached_property
    def mean_pull(self) -> Array:
        return np.asarray(self.image_of(self.weighed.pull) / len(self.counts), float)

    @cached_property
    def mean_light(self) -> Array:
        """An image of the atoms' light, averaged over the frames."""
        return self.image_of(self.weighed.light) / len(self.counts)

    @cached_property
    def variance(self) -> Array:
        """An image of each pixel's variance, averaged over the frames."""
        return camera.variance(self.background + self.mean_light, self.read_variance, self.slope)

    @cached_property
    def weights(self) -> Array:
        """Each pixel's inverse variance, averaged over the frames."""
        return np.asarray(self.image_of(self.weighed.weight) / len(self.counts), float)

    @cached_property
    def lit_weights(self) -> Array:
        """Each pixel's inverse variance while atoms light it: the frames are weighted by that light."""
        faint = 1e-4 * self.typical * self.tables.central_stamp.max()
        lit = self.image_of(self.weighed.lit_weight).clip(0) / len(self.counts)
        by_light = (lit + faint * self.weights) / (self.mean_light.clip(0) + faint)
        return np.asarray(np.minimum(by_light, self.weights))

    @cached_property
    def information(self) -> Array:
        """(n,) the squared signal-to-noise ratio of one atom, if its neighbours' light were known."""
        squares = self.matrix_of(self.tables.coarse_squares).project(self.lit_weights)
        return np.asarray(self.brightness**2 * squares + 1e-9)


def once_for_each(function: Callable[[Immutable], T]) -> Callable[[Immutable], T]:
    """Cache a function's value for as long as its argument lives: a hypothesis, or the residual of one."""
    values: WeakKeyDictionary[Immutable, T] = WeakKeyDictionary()

    @wraps(function)
    def remembering(argument: Immutable) -> T:
        if argument not in values:
            values[argument] = function(argument)
        return values[argument]

    return remembering


def with_only_sites(model: ImageModel, chosen: Array, places: Array | None = None) -> ImageModel:
    """The model of the chosen sites, in that order, and perhaps at other `places`."""
    psf, kinds = model.psf, model.kinds
    return model.replace(
        site_list=SiteList(positions=model.sites[chosen] if places is None else places),
        signal=model.signal.replace(site_brightness=model.site_brightness[chosen]),
        psf=psf if psf.site_variant is None else psf.replace(site_variant=psf.site_variant[chosen]),
        kinds=kinds and kinds.replace(site_kind=kinds.site_kind[chosen]),
    )


def in_view(places: Array, size: tuple[int, ...]) -> Array:
    """Whether each of the (..., 2) places lies on the images' pixels."""
    return np.asarray(((places > -0.5) & (places < np.subtract(size, 0.5))).all(-1))


def near_view(sites: Array, size: tuple[int, ...], psf: Psf) -> Array:
    """The sites, moved in to at most two half widths outside the images, where their light still shows."""
    return np.asarray(sites.clip(-0.5 - 2 * psf.hwhm, np.add(size, 2 * psf.hwhm - 0.5)))

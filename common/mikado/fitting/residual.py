"""What a hypothesis leaves unexplained in the frames. It is the source of moves and of warnings."""

from functools import cached_property

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import passes, settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.smoothing import half_squares
from mikado.fitting.start.spots import find_spots, shared_variance
from mikado.fitting.start.survey import some_frames, without_single_events
from mikado.model.matrix import MeasurementMatrix

_SEARCHED_PIXELS = 6_000_000


class Residual:
    """Images are in counts."""

    def __init__(self, fit: Hypothesis) -> None:
        self.fit = fit
        self.light = fit.matrix.render(fit.counts, fit.hidden.shifts)
        """(frames, rows, columns) the atoms' light, as the model has it."""
        # Beyond this a reading is an outlier even for a pixel under an atom.
        variance = fit.variance + fit.slope * self.light.max(0).clip(0)
        limit = (
            np.sqrt(2 * settings.OUTLIER * variance) + settings.OUTLIER / 2 * fit.slope
        ) * fit.data.sample.usable
        maps = (np.ascontiguousarray(each, np.float32) for each in (fit.baseline, fit.scatter, limit))
        self.rest = passes.residual(
            fit.exposures, float(np.float32(fit.data.sample.saturation)), self.light, *maps
        )
        """(frames, rows, columns) the readings less the model."""

    @cached_property
    def half_squares(self) -> list[Array]:
        return half_squares(self.rest)

    @property
    def mean_squares(self) -> Array:
        return np.asarray(np.mean(self.half_squares, 0))

    @property
    def lit(self) -> Array:
        """An image of whether the atoms' mean light reaches each pixel."""
        return np.asarray(self.fit.mean_light > settings.LIT * self.fit.mean_light.max())

    @cached_property
    def absorbed_variance(self) -> Array:
        """An image of the part of each pixel's variance that fitting the atoms' amplitudes has absorbed."""
        fit, spread = self.fit, self.fit.model.signal.spread
        unknown = fit.brightness**2 * spread**2 / (1 + spread**2 * fit.information * fit.sharing)
        return fit.matrix_of(fit.tables.coarse_squares).render(unknown * fit.atoms_seen / len(fit.counts))

    @cached_property
    def _weights(self) -> Array:
        """The same in every frame, so that a score does not depend on the labels."""
        return np.asarray(self.fit.data.sample.usable / self.fit.variance, np.float32)

    @cached_property
    def _weighted(self) -> Array:
        return np.asarray(self.rest * self._weights)

    def counts_at(self, matrix: MeasurementMatrix, squares: MeasurementMatrix) -> tuple[Array, Array]:
        """(frames, m) the residual fitted by each column of `matrix` alone, in counts; (m,) its variance."""
        information = squares.project(self._weights) + 1e-12
        return matrix.project(self._weighted, self.fit.hidden.shifts) / information, 1 / information

    @cached_property
    def scores(self) -> Array:
        """(frames, n) each site's best-fitting amplitude, with all the others held fixed."""
        fit = self.fit
        more = self.counts_at(fit.matrix, fit.matrix_of(fit.tables.coarse_squares))[0]
        return np.asarray((fit.counts + more) / (fit.brightness * fit.hidden.levels[:, None]))

    @cached_property
    def score_noise(self) -> tuple[Array, Array]:
        """(n,) the variance of an empty site's score, and what each atom's shot noise adds to that."""
        fit, side = self.fit, self.fit.matrix.side
        information = fit.matrix_of(fit.tables.coarse_squares).project(self._weights) + 1e-12
        cubes = fit.matrix_of(fit.tables.coarse * fit.tables.coarse_squares[:, :side])
        shot = fit.slope * cubes.project(self._weights**2) / (information**2 * fit.brightness)
        mean = 1 / (information * fit.brightness**2)
        empty = np.maximum(mean - shot * fit.hidden.amplitudes.mean(0), settings.LEAST_EMPTY_NOISE * mean)
        return empty, shot.clip(0)

    @cached_property
    def _fluctuations(self) -> Array:
        """Some frames in units of their noise, less their mean."""
        some = some_frames(self.rest, _SEARCHED_PIXELS, 100)
        some = without_single_events(some * np.sqrt(self._weights))
        return np.asarray(some - some.mean(0))

    @cached_property
    def spots(self) -> Array:
        """(m, 2) places whose pixels brighten and darken together, as those of a missed site do.

        Real atoms differ slightly from the PSF, so near the sites all pixels are a little correlated.
        """
        return find_spots(self._fluctuations, self.fit.hwhm, self._near_sites)

    @cached_property
    def _near_sites(self) -> Array:
        """An image of where the fitted atoms put light."""
        fit = self.fit
        light = fit.matrix.render(np.sign(fit.atoms_seen))
        return np.asarray(light > settings.NEAR_A_SITE * fit.tables.central_stamp.max())

    @cached_property
    def missed_sites(self) -> Array:
        """(m, 2) those of `spots` whose fluctuation is a sizeable share of that of a typical site."""
        fit, spots = self.fit, self.spots
        if not len(spots):
            return spots
        # Compare in counts. In units of the noise, a few photons in the dark would look as strong as an atom.
        rest, light = (some_frames(each, _SEARCHED_PIXELS // 4, 100) for each in (self.rest, self.light))
        rest = without_single_events(rest)
        strength, own = (
            ndimage.map_coordinates(shared_variance(images, fit.hwhm)[0], places.T, order=1)
            for images, places in ((rest - rest.mean(0), spots), (light - light.mean(0), fit.sites))
        )
        return np.asarray(spots[strength > settings.FAINTEST_SPOT * np.median(own)])

    @cached_property
    def unexplained(self) -> Array:
        """(2, rows, columns) the atoms' signal that is left in the residual, and the signal in the model.

        Both are products of pixels a knight's move apart, which share an atom's light but no noise.
        """
        fit = self.fit
        near = ndimage.maximum_filter(self.lit, 2 * fit.model.psf.reach + 1)
        # Uniform weights, but for noisy pixels.
        quiet = np.minimum(1, 2 * np.median(fit.read_variance) / fit.read_variance)
        weights = (near * fit.data.sample.usable * quiet).astype(np.float32)
        rest, light = (
            some_frames(each, _SEARCHED_PIXELS // 2, 50) * weights for each in (self.rest, self.light)
        )
        steps = ((1, 2), (2, 1)) if fit.hwhm > 1 else ((1, 1),)

        def shared(images: Array) -> Array:
            return np.asarray(sum(_products(images, *step) for step in steps))

        mean = light.mean(0, keepdims=True)
        # Atoms that are nearly always there hardly fluctuate, so count a share of their mean light instead.
        steady = shared(mean) * settings.STEADY_SIGNAL[not fit.data.many]
        signal = max(shared(light - mean), steady, key=np.sum)
        left = shared(rest)
        # Real atoms differ slightly from the PSF. Ignore a mismatch that is far below their shot noise.
        left -= settings.HARMLESS * len(steps) * fit.slope * (mean[0] * weights).clip(0)
        # Ignore a total that noise alone could give.
        by_chance = settings.BY_CHANCE * np.sqrt(
            len(steps) * np.square(np.square(rest).mean(0)).sum() / len(rest)
        )
        return np.stack([left * (left.sum() > by_chance), signal])

    @property
    def correlation(self) -> Array:
        """An image of how diagonal neighbours vary together. A missed site shows there, if anywhere."""
        return _products(self.rest * np.sqrt(self._weights), 1, 1)


def unexplained_share(unexplained: Array) -> float:
    """The share of the atoms' signal that is left in the residual, from `Residual.unexplained`."""
    left, signal = unexplained.sum((1, 2), dtype=float).clip(0)
    return float(left / (left + signal + 1e-30))


def _products(images: Array, down: int, right: int) -> Array:
    """An image of the mean product of each pixel with the one `down` rows and `right` columns from it."""
    products = np.einsum("fij,fij->ij", images[:, down:, right:], images[:, :-down, :-right]) / len(images)
    return np.pad(products, ((0, down), (0, right)))

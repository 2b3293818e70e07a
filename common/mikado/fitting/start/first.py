"""A first hypothesis for a list of sites: their brightness and the baseline, from which the rounds start."""

from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.data import Hidden
from mikado.fitting.hypothesis import Draft, Hypothesis, near_view
from mikado.fitting.inference import two_levels
from mikado.fitting.priors import Gaussian, Priors, Spectrum, cosines, from_cosines
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.survey import despiked, some_frames
from mikado.fitting.tables import Tables
from mikado.fitting.updates.background import highest_frequency, lone_pixels
from mikado.fitting.updates.labels import update_crowded_labels, update_labels
from mikado.fitting.updates.noise import update_noise
from mikado.model.camera import Camera
from mikado.model.emission import Signal
from mikado.model.geometry import SiteList
from mikado.model.image import Pixels
from mikado.model.lattice import affine_fit
from mikado.model.psf import HWHM_PER_SIGMA, Psf

_RIDGE = 0.015  # ridge regularisation, as a share of the diagonal, for the amplitudes of crowded sites


class Guess:
    """Sites and a PSF, with the least-squares amplitudes that need no labels."""

    def __init__(
        self,
        scene: Scene,
        psf: Psf,
        sites: Array,
        pattern: Array | None = None,
        shifts: Array | None = None,
        pattern_is_grid: bool = True,
        pilot: Hypothesis | None = None,
    ) -> None:
        """A tile of a large field takes the camera and each frame's light level from a `pilot`."""
        self.scene, self._pilot, self.mean = scene, pilot, scene.images.mean(0)
        frames, count = len(scene.images), len(sites)
        self.weights = scene.quiet * scene.sample.usable
        hidden = Hidden(
            atoms=np.zeros((frames, count), np.uint8),
            amplitudes=np.ones((frames, count), np.float32),
            shifts=np.zeros((frames, 2)) if shifts is None else shifts,
            levels=pilot.hidden.levels if pilot else np.ones(frames),
            offsets={},
        )
        pattern = np.full((count, 2), np.nan) if pattern is None else pattern.astype(float)
        flat = Spectrum(np.ones(self.mean.shape), np.zeros(self.mean.shape), 0.0)
        priors = Priors.vague(pattern, flat).but(pattern_is_grid=pattern_is_grid)
        if pilot:
            priors = priors.but(least_spread=pilot.priors.least_spread)
        if pilot is None:
            priors = priors.with_part("psf", Gaussian.price(settings.UNFITTED_COST**2))
        if pilot is None and hidden.shifts.any():
            steps = np.zeros((frames - 1, 2)), np.ones((frames - 1, 1))
            priors = priors.with_part("shifts", Gaussian(*steps, np.array(frames * settings.UNFITTED_COST)))
        self.fit = Hypothesis(scene.data, self._model(psf, sites), hidden, priors, Tables(psf))
        gram = self.fit.matrix.gram(self.weights, 1e-4)
        self._solver = splu(
            sparse.csc_array(gram + sparse.diags_array(_RIDGE * gram.diagonal()), dtype=float)
        )

    def _model(self, psf: Psf, sites: Array) -> Draft:
        """A first model. Its baseline is the mean image, and its noise is from pixel-to-pixel differences."""
        size, shared = self.scene.data.size, self._pilot and self._pilot.model
        variance, slope = self.scene.noise
        gain = shared.camera.gain if shared else max(slope, settings.LEAST_SLOPE * variance**0.5)
        pixels = Pixels(
            origin=(0, 0),
            shape=size,
            offset=self.mean,
            read_noise=np.sqrt(variance / self.weights.clip(1e-3)) / gain,
            background=np.zeros(size),
            scatter=np.zeros(size),
        )
        spread = shared.signal.spread if shared else settings.FIRST_SPREAD
        return Draft(
            camera=Camera(shape=size, offset=0.0, gain=gain, read_noise=0.0),
            site_list=SiteList(positions=near_view(sites, size, psf)),
            psf=psf,
            signal=Signal(brightness=1.0, spread=spread, site_brightness=np.ones(len(sites))),
            pixels=pixels,
            charge=shared and shared.charge,
            occupation=shared and shared.occupation,
        )

    def least_squares(self, images: Array) -> Array:
        """(frames, n) the counts at each site that fit the images best."""
        light = self.fit.matrix.project(images * self.weights, self.fit.hidden.shifts[: len(images)])
        return np.asarray(self._solver.solve(light.T).T)

    def alternatives(self, brightness: Array | None = None) -> list[Hypothesis]:
        """Starts for each way in which these sites may explain the frames.

        An older fit may give `brightness`.
        """
        starts = [self.by_site(brightness)]
        if brightness is None and self.fit.mostly_crowded:
            starts.append(self.all_alike())
        if self.scene.dark and np.median(self._heights) > 0:
            starts.append(self.always_filled())
        elif starts[0].hidden.filled.mean() > settings.NEARLY_FULL:
            starts.append(on_smooth_background(starts[0]))
        return starts

    @cached_property
    def _heights(self) -> Array:
        """(n,) each site's counts in the mean image, above its surroundings."""
        # Between crowded sites it is never dark, so the window has to reach beyond them.
        crowded = self.fit.mostly_crowded
        reach = min(settings.SEARCHED_WIDTHS * self.fit.hwhm, settings.SURROUNDINGS) * (2 if crowded else 1)
        side = 2 * int(reach + 1) + 1
        surroundings = _low_surroundings(self.mean, side, 15 if crowded else 30)
        return np.asarray(self.least_squares((self.mean - surroundings)[None])[0])

    def by_site(self, brightness: Array | None = None) -> Hypothesis:
        """A start from the two levels in each site's own light. `brightness` is for sites that show one."""
        gaps, filling, scatter = two_levels(self.least_squares(self.scene.moving))
        varied = (gaps > settings.BY_CHANCE * scatter) & (gaps > settings.LIKE_A_TRAP * self._heights)
        if brightness is None:
            usual = np.median(gaps[varied] if varied.any() else np.maximum(gaps, self._heights))
            brightness = np.full(len(gaps), usual)
        else:
            varied &= gaps > settings.DIMMEST_SITE * brightness
        brightness = np.where(varied, gaps, brightness).clip(1e-6 * np.abs(gaps).max() + 1e-30)
        filling = np.where(varied, filling, (self._heights / brightness).clip(0, 1))
        return self.labelled(brightness, self.mean - self.fit.matrix.render(filling * brightness))

    def always_filled(self) -> Hypothesis:
        """A start for sites that are never empty, like ions. Only dark frames tell them from stray light."""
        brightness = self._heights.clip(np.median(self._heights) / 2)
        fit = self.labelled(brightness, self.mean - self.fit.matrix.render(self._heights.clip(0)))
        # Let the spread be narrow at once. A wide one would favour moving their light into the baseline.
        return on_smooth_background(fit.but(priors=fit.priors.but(least_spread=settings.SPREADS[0])))

    def all_alike(self) -> Hypothesis:
        """A start with one brightness, for crowded sites, whose own light is too noisy to show two levels.

        The light of a site that is filled with the chance p has the mean p μ and the variance p (1 - p) μ².
        """
        fit, level = self.fit, _dark_level(self.fit, self.scene)
        counts = self.least_squares(self.scene.images - level)
        mean = np.median(counts.mean(0))
        # The two checkerboard halves of the pixels share the atoms' light, but not their noise.
        white = np.indices(fit.data.size).sum(0) % 2
        halves = [
            self.least_squares(self.scene.moving * (2 * each).astype("f4")) for each in (white, 1 - white)
        ]
        variance = max(np.median((halves[0] * halves[1]).mean(0)), 0)
        brightness = np.full(len(fit.sites), max(mean + variance / max(mean, 1e-30), 1e-12))
        return self.labelled(brightness, self.mean - fit.matrix.render(np.full(len(fit.sites), mean)))

    def on_lattice(self, brightness: float | None = None, level: float | None = None) -> Hypothesis:
        """A start for a lattice, which may have dark parts and few frames. An atom gives E[x²] / E[x]."""
        fit, scene = self.fit, self.scene
        level = _dark_level(fit, scene) if level is None else level
        if brightness is None:
            light = (ndimage.gaussian_filter(self.mean, 2 * fit.spacing) - level).clip(0) * _near_sites(fit)
            area = abs(np.linalg.det(affine_fit(fit.priors.pattern, fit.sites)[:2]))
            light *= area
            second = scene.survey.power * area / np.square(fit.tables.central_stamp).sum() + np.mean(light**2)
            brightness = second / max(np.mean(light), 1e-30)
        some = some_frames(scene.images, 1_000_000, 3)
        steady = np.median(some, 0) if len(some) > 2 else some.min(0)
        return self.labelled(np.full(len(fit.sites), brightness), level + steady - despiked(steady[None])[0])

    def labelled(self, brightness: Array, baseline: Array) -> Hypothesis:
        fit, frames = self.fit, len(self.scene.images)
        baseline = baseline.astype(np.float32)
        amplitudes = self.least_squares(self.scene.images - baseline) / brightness
        fit = fit.with_model(pixels=fit.pixels.replace(offset=baseline))
        fit = fit.with_brightness(brightness).but(
            hidden=fit.hidden.but(amplitudes=amplitudes.astype(np.float32))
        )
        error = np.sqrt(fit.read_variance / frames)
        spectrum = Spectrum.of(baseline, lone_pixels(fit, baseline), error**-2, highest_frequency(fit))
        fit = fit.but(priors=fit.priors.but(background=spectrum))
        fit = update_noise(fit, hold_slope=self._pilot is not None)
        return update_crowded_labels(fit) if fit.crowded.any() else update_labels(fit)


def on_smooth_background(fit: Hypothesis) -> Hypothesis:
    """Smooth the baseline, for sites that are seldom empty.

    Otherwise it holds some of their light, and the rounds would move that back only slowly.
    """
    fit = fit.but(priors=fit.priors.but(smooth_background=True))
    spikes, error = fit.priors.background.spikes, np.sqrt(fit.variance / len(fit.counts))
    spectrum = Spectrum.of(fit.baseline, spikes, error**-2, highest_frequency(fit))
    smooth = from_cosines(
        cosines(fit.baseline - spikes) * spectrum.power / (spectrum.power + np.mean(error**2))
    )
    return fit.with_baseline(smooth + spikes).but(priors=fit.priors.but(background=spectrum))


def _low_surroundings(image: Array, side: int, percent: int) -> Array:
    """Each pixel's percentile over a window of `side` pixels, computed on a coarser grid for speed."""
    step = max(1, side // 7)
    coarse = ndimage.percentile_filter(image[::step, ::step], percent, side // step | 1)
    return np.asarray(coarse.repeat(step, 0).repeat(step, 1)[: image.shape[0], : image.shape[1]])


def _near_sites(fit: Hypothesis) -> Array:
    near = np.zeros(fit.data.size, bool)
    near[tuple(np.rint(fit.sites).astype(int).clip(0, np.subtract(near.shape, 1)).T)] = True
    return np.asarray(ndimage.maximum_filter(near, 2 * int(fit.spacing + 3 * fit.hwhm) + 1))


def _dark_level(fit: Hypothesis, scene: Scene) -> float:
    """The darkest part of the mean image, or the gaps between atoms where the sites fill the frame."""
    sigma, near = fit.hwhm / HWHM_PER_SIGMA, _near_sites(fit)
    blurred = ndimage.gaussian_filter(some_frames(scene.images, 300_000, 4), (0, sigma, sigma))
    noise = np.sqrt(np.quantile(fit.read_variance, settings.DIM_PIXELS) / (4 * np.pi * sigma**2))
    smooth_mean = ndimage.gaussian_filter(scene.steady, 2 * fit.hwhm)
    in_the_mean = np.quantile(smooth_mean[near], settings.UNLIT_PIXELS)
    in_the_gaps = np.quantile(blurred[:, near], settings.GAPS_BETWEEN_ATOMS) + settings.BY_CHANCE * noise
    return float(min(in_the_mean, in_the_gaps))

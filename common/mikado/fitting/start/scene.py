"""The sample of frames, with the filtered images and rough estimates that the starts need."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.dark import Dark
from mikado.fitting.data import Data
from mikado.fitting.sample import Sample
from mikado.fitting.start.spots import shared_variance
from mikado.fitting.start.survey import (
    Survey,
    despiked,
    fluctuations,
    mixed_difference,
    quiet_weights,
    some_frames,
    survey,
    without_single_events,
)


@dataclass
class Scene:
    data: Data

    @cached_property
    def images(self) -> Array:
        """The frames, cleaned for the starts, which cannot handle outliers or masked pixels.

        So each pixel loses its highest few readings, and one that is not usable gets those of a dark one.
        """
        images, usable = self.data.images, self.data.sample.usable
        images = without_single_events(images) if self.many else images.copy()
        if not usable.all():
            mean = images.mean(0)
            dark = images[:, usable & (mean <= np.quantile(mean[usable], settings.DARKER_PIXELS))]
            images[:, ~usable] = np.random.default_rng(0).choice(dark.ravel(), (len(images), (~usable).sum()))
        return images

    @property
    def sample(self) -> Sample:
        return self.data.sample

    @property
    def dark(self) -> Dark | None:
        return self.data.dark

    @property
    def many(self) -> bool:
        return self.data.many

    @cached_property
    def noise(self) -> tuple[float, float]:
        """Rough estimates of a dark pixel's variance, and of its rise with each count of light.

        They come from differences between neighbouring pixels, which hold noise and hardly any of the atoms'
        light.
        """
        some = some_frames(self.images, 1_000_000, 8)
        rough, light = (
            ndimage.gaussian_filter(each.mean(0), 1.5).ravel()
            for each in (np.square(mixed_difference(some)), some[:, 1:, 1:])
        )
        bright = light > np.quantile(light, settings.BRIGHT_PIXELS)
        dark = light <= np.quantile(light, settings.DARKER_PIXELS)
        floor = max(float(np.median(rough[dark])), settings.LEAST_NOISE * float(rough.mean()), 1e-12)
        if not bright.any():
            return floor, 0.0
        return floor, float(
            (np.median(rough[bright]) - floor) / (np.median(light[bright]) - np.median(light[dark]))
        )

    @cached_property
    def quiet(self) -> Array:
        """An image of weights: one for most pixels, and less for noisy ones."""
        # In the lit frames, a sharp ion would look like a noisy pixel.
        if self.dark and self.dark.excess is not None:
            return np.asarray(1 / (1 + self.dark.excess.clip(0) / self.noise[0]), np.float32)
        if not self.many:
            return np.ones(self.data.size, np.float32)
        return quiet_weights(self.images - self.images.mean(0))

    @cached_property
    def moving(self) -> Array:
        """The images' fluctuations: less their mean or, if they are few, less their smooth part."""
        if self.many:
            moving = fluctuations(self.images)
            moving *= quiet_weights(moving)
            return moving
        moving = despiked(self.images)
        return np.asarray(moving - ndimage.gaussian_filter(moving, (0, 12, 12)))

    @cached_property
    def steady(self) -> Array:
        """The mean image, less the dark frames' and without hot pixels."""
        mean = self.images.mean(0)
        return np.asarray(mean if self.dark else despiked(mean[None])[0])

    @cached_property
    def survey(self) -> Survey:
        """The first survey that sees atoms clearly, or else the one that comes nearest."""
        best = Survey(1.0, 0.0, 0.0)
        for each in self._surveys():
            if each.significance > settings.ATOMS_CLEAR:
                return each
            best = (
                max(best, each, key=lambda one: one.significance)
                if best.significance < settings.ATOMS_SEEN
                else best
            )
        return best

    def _surveys(self) -> Iterator[Survey]:
        whole = survey(self.moving)
        if not self.many:
            # The outline of a dense array can pass for one wide atom, but it does not change between frames.
            changes = survey(self.moving - self.moving.mean(0))
            narrower = changes.hwhm < settings.NARROWER_THAN_AN_OUTLINE * whole.hwhm
            if changes.significance > settings.ATOMS_CLEAR and narrower:
                yield changes._replace(power=changes.power / (1 - 1 / len(self.images)))
            yield whole
            return
        if whole.significance > settings.ATOMS_CLEAR:
            yield whole
        # A few traps are lost in a large frame: look around the clearest one.
        scores = {width: np.divide(*shared_variance(self.moving, width)) for width in (0.8, 1.6, 3.2)}
        width = max(scores, key=lambda width: scores[width].max())
        row, column = np.unravel_index(scores[width].argmax(), scores[width].shape)
        reach = int(6 * width) + 2
        near = survey(
            self.moving[:, max(row - reach, 0) : row + reach, max(column - reach, 0) : column + reach]
        )
        if near.power > 0 and scores[width].max() > settings.CLEAREST_SPOT:
            yield near._replace(significance=settings.ATOMS_SEEN)
        yield whole
        if self.dark:
            yield self.steady_survey._replace(significance=settings.ATOMS_SEEN)

    @cached_property
    def steady_survey(self) -> Survey:
        """Atoms that never go dark show in the mean image alone."""
        return survey((self.steady - np.median(self.steady))[None])

    @property
    def no_atoms(self) -> str:
        return (
            f"no atoms in these {self.sample.total} frames: no light of an atom's shape comes and goes. Give "
            "frames of random loadings, or --dark for atoms that are always bright, and check --image, --key "
            "and --roi."
        )

    def require_atoms(self) -> None:
        if self.survey.significance < settings.ATOMS_SEEN:
            raise CalibrationError(self.no_atoms)

"""The sample as the starts see it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.errors import CalibrationError
from mikado.fitting import settings
from mikado.fitting.dark import Dark
from mikado.fitting.sample import Sample
from mikado.fitting.shape import Shape
from mikado.fitting.start.spots import shared_variance
from mikado.fitting.start.survey import Survey, despiked, fluctuations, quiet_weights, survey
from mikado.fitting.state import State


@dataclass
class Scene:
    sample: Sample
    dark: Dark | None

    @cached_property
    def images(self) -> Array:
        if self.dark is None:
            return self.sample.images
        clipped = self.sample.images >= self.sample.saturation
        return np.where(clipped, np.float32(self.sample.saturation), self.sample.images - self.dark.offset)

    @property
    def many(self) -> bool:
        return len(self.images) >= settings.MANY_FRAMES

    @cached_property
    def moving(self) -> Array:
        """The images without what is there in every frame, or, if they are few, without what is smooth."""
        if self.many:
            moving = fluctuations(self.images)
            return np.asarray(moving * quiet_weights(moving))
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
            if changes.significance > settings.ATOMS_CLEAR and changes.hwhm < 0.7 * whole.hwhm:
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
        if near.power > 0 and scores[width].max() > 1.2 * settings.ATOMS_SEEN:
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

    def state(self, shape: Shape, sites: Array, pattern: Array | None, shifts: Array | None = None) -> State:
        shifts = np.zeros((len(self.images), 2)) if shifts is None else shifts
        return State(
            self.images, self.sample.times, self.sample.saturation, shape, sites, shifts, pattern,
            self.dark.excess if self.dark else None, self.dark is not None,
        )  # fmt: skip

"""A quick look at an image before any fit. It only sets the order in which images are tried."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import settings as fit_settings
from mikado.fitting.arguments import Frames
from mikado.fitting.data import Data
from mikado.fitting.sample import Box, take_sample
from mikado.fitting.shot import settings
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, summits

_KEPT_PIXELS = 1_000_000  # of each image's heights


class Glance(NamedTuple):
    clarity: float  # the significance of the atoms' fluctuations, in standard deviations
    heights: Array  # counts: the highest reading of each of a grid of pixels

    @classmethod
    def at(cls, frames: Frames, box: Box) -> "Glance":
        scene = _scene(frames, box)
        heights = np.zeros(scene.sample.frame_shape, np.float32)
        heights[scene.sample.box] = _heights(scene) * scene.sample.unit
        step = int(np.sqrt(heights.size / _KEPT_PIXELS)) + 1
        return cls(scene.survey.significance, heights[::step, ::step].copy())

    @property
    def shows_atoms(self) -> bool:
        return self.clarity >= fit_settings.ATOMS_SEEN

    def resembles(self, other: "Glance") -> bool:
        """Whether the other image gets as bright wherever this one is lit."""
        lit = self.heights >= settings.LIT * self.heights.max()
        own, others = self.heights[lit], other.heights[lit]
        agree = (own < settings.SAME_HEIGHT * others) & (others < settings.SAME_HEIGHT * own)
        return bool(agree.any() and agree.mean() > settings.MOSTLY)


def spots_in(frames: Frames, box: Box) -> Array:
    """(m, 2) places in the whole frame at which atoms seem to come and go."""
    scene = _scene(frames, box)
    if scene.survey.significance < fit_settings.ATOMS_SEEN:
        return np.zeros((0, 2))
    if scene.many:
        return np.asarray(find_spots(scene.moving, scene.survey.hwhm) + scene.sample.origin)
    heights = _heights(scene)
    spots = summits(heights, heights > settings.LIT * heights.max(), scene.survey.hwhm)
    return np.asarray(spots + scene.sample.origin)


def _scene(frames: Frames, box: Box) -> Scene:
    return Scene(Data.of(take_sample(frames, box), None))


def _heights(scene: Scene) -> Array:
    """Each pixel's highest light above the dark level, but for cosmic rays and hot pixels."""
    highest, darkest = np.full(scene.data.size, -np.inf, np.float32), []
    for image in scene.images:
        blurred = ndimage.gaussian_filter(image, settings.GLANCE_BLUR)
        np.maximum(highest, blurred, out=highest)
        darkest.append(np.quantile(blurred[::2, ::2], fit_settings.UNLIT_PIXELS))
    return np.asarray(ndimage.median_filter(highest, 3) - np.median(darkest))

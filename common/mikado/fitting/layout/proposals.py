"""Places in the frames at which traps seem to lie, the quickest to find first. They decide nothing."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.dead_traps import is_lit
from mikado.errors import CalibrationError
from mikado.fitting import settings as fit_settings
from mikado.fitting.data import Data
from mikado.fitting.layout import settings
from mikado.fitting.layout.carrying import apart_from
from mikado.fitting.sample import Box, take_sample
from mikado.fitting.shot.images import Shots
from mikado.fitting.start.scene import Scene
from mikado.fitting.start.spots import find_spots, shared_variance, summits, with_static_spots
from mikado.model.psf import HWHM_PER_SIGMA


class Proposal(NamedTuple):
    spots: Array  # (m, 2) in the whole frame
    sure: bool  # whether each has shown atoms by itself, so that one with no trap is a stray


class Proposals:
    """`blind_fit` is a calibration of the frames that knows nothing of the layout."""

    def __init__(self, shots: Shots, box: Box, traps: int, blind_fit: Callable[[], Calibration]) -> None:
        self._shots, self._box, self._traps, self._blind_fit = shots, box, traps, blind_fit
        self.refusal: CalibrationError | None = None
        """Why the blind fit has failed, if it has."""

    def __iter__(self) -> Iterator[Proposal]:
        images = self._shots.images[: settings.IMAGES_SEARCHED]
        stacks = [self._shots.of_images([image]) for image in images] or [self._shots.frames]
        clear, highest, together = [], [], np.zeros((0, 2))
        for frames in stacks:
            scene = Scene(Data.of(take_sample(frames, self._box), None))
            if scene.many and scene.survey.significance >= fit_settings.ATOMS_SEEN:
                clear.append(_clear_spots(scene))
                together = np.r_[together, apart_from(clear[-1], together, scene.survey.hwhm)]
                highest.append((scene.survey.significance, list(_highest_spots(scene, self._traps))))
        # Two species each show their own traps. But after a move, the same traps show in other places.
        yield Proposal(together, sure=True)
        if len(clear) > 1:
            yield from (Proposal(spots, sure=True) for spots in clear)
        if highest:
            yield from (Proposal(spots, sure=False) for spots in max(highest, key=lambda each: each[0])[1])
        try:
            blind = self._blind_fit()
        except CalibrationError as refusal:
            self.refusal = refusal
        else:
            yield Proposal(blind.sites[is_lit(blind)], sure=bool(blind.fit and not blind.fit.doubts))


def _clear_spots(scene: Scene) -> Array:
    hwhm = scene.survey.hwhm
    spots = with_static_spots(find_spots(scene.moving, hwhm), scene.steady, hwhm, has_dark=False)
    return np.asarray(spots + scene.sample.origin)


def _highest_spots(scene: Scene, count: int) -> Iterator[Array]:
    """As many as the layout has, however faint: of the mean image, and of the sharper variance."""
    hwhm = scene.survey.hwhm
    sigma = settings.SHARPENING * hwhm / HWHM_PER_SIGMA
    mean = ndimage.gaussian_filter(scene.steady, sigma) - ndimage.gaussian_filter(scene.steady, 2 * sigma)
    for image in mean, shared_variance(scene.moving, settings.SHARPENING * hwhm)[0]:
        yield np.asarray(summits(image, image > 0, hwhm)[:count] + scene.sample.origin)

"""Whether two images are alike: one calibration reads both, and shows the same light, background and noise.

Which sites are filled, and how many, makes no difference.
"""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.fitting.arguments import Frames
from mikado.fitting.sample import readable
from mikado.fitting.shot import settings
from mikado.fitting.smoothing import robust_deviation
from mikado.fitting.trial import Series


class Reading(NamedTuple):
    """Some frames of one image, under a calibration."""

    series: Series
    rest: Array  # (frames, n) the residual light at each site, in atoms

    def has_light_of(self, other: "Reading") -> bool:
        if not (self.series.atoms.any() and other.series.atoms.any()):
            return False  # atoms too dim to be seen cannot show that the light is the same
        return not ratio_differs(self.series.levels, other.series.levels, settings.SAME_LIGHT)

    def may_misjudge_light_of(self, other: "Reading") -> bool:
        """Whether one image has far fewer atoms, which biases its measured brightness downwards.

        False atoms then count for more, and crowded ones lack the wings of their neighbours.
        """
        fewer, more = sorted(each.series.atoms.mean() for each in (self, other))
        return bool(0 < fewer < settings.FAR_FEWER_ATOMS * more)

    def has_background_of(self, other: "Reading", tolerance: float = settings.SAME_BACKGROUND) -> bool:
        """The same noise and stray light, both overall and from site to site."""
        if ratio_differs(self.series.misfits, other.series.misfits, settings.SAME_MISFIT):
            return False
        if differs(self.rest.mean(1), other.rest.mean(1), tolerance):
            return False
        apart = np.square(self.rest.mean(0) - other.rest.mean(0)).mean()
        by_chance = sum(_variance_of_mean(each.rest) for each in (self, other))
        return bool(apart < settings.SAME_BACKGROUND**2 + settings.SURELY_DIFFERENT * by_chance)


class Reader:
    """Reads frames with a plain calibration, as the detector would."""

    def __init__(self, calibration: Calibration) -> None:
        with scratch():
            self._fitter = FrameFitter(calibration, None, None, track=True)
        matrix = self._fitter.canvas.matrix
        self._full = matrix.project(matrix.render(calibration.site_brightness))

    def read(self, frames: Frames) -> Reading:
        self._fitter.reset()
        found, rest = [], []
        for frame in map(np.asarray, frames):
            if readable(frame[self._fitter.canvas.window.slices]):
                found.append(self._fitter.fit(frame))
                rest.append(self._rest(frame, found[-1]))
        return Reading(Series.of(self._fitter, found), np.array(rest))

    def _rest(self, frame: Array, found: FrameFit) -> Array:
        """(n,) the residual at each site, over the light that a full array puts there."""
        canvas, shift = self._fitter.canvas, np.array([found.shift])
        atoms = found.estimate.occupied * self._fitter.labeller.if_filled(
            found.estimate.brightness, found.scale
        )
        expected = atoms * canvas.calibration.site_brightness
        level = found.estimate.brightness[atoms > 0].sum() / max(expected.sum(), 1e-30)
        light = canvas.window.photoelectrons(frame) - canvas.matrix.render(level * expected[None], shift)
        return np.asarray(canvas.matrix.project(light * canvas.window.usable, shift)[0] / self._full)


def differs(values: Array, others: Array, tolerance: float, least_scatter: float = 0.0) -> bool:
    """Whether the medians of two series differ significantly, and by over `tolerance`. NaN is skipped.

    `least_scatter` is what the values are known to have, however well a few of them agree.
    """
    series = [each[np.isfinite(each)] for each in (values, others)]
    if not all(map(len, series)):
        return False
    # Between two groups of values, a median jumps by chance. So the means have to differ as much.
    gap = min(abs(middle(series[0]) - middle(series[1])) for middle in (np.median, np.mean))
    if gap <= tolerance:
        return False
    # If the two are alike, the shorter one scatters as much as the longer one has shown.
    least_scatter = max(least_scatter, _scatter(max(series, key=len)))
    error = np.sqrt(sum(np.pi / 2 * max(_scatter(each), least_scatter) ** 2 / len(each) for each in series))
    return bool(gap > settings.SURELY_DIFFERENT * error)


def ratio_differs(values: Array, others: Array, tolerance: float, least_scatter: float = 0.0) -> bool:
    """The same, for a relative tolerance and scatter."""
    return differs(np.log(values.clip(1e-9)), np.log(others.clip(1e-9)), np.log1p(tolerance), least_scatter)


def _scatter(values: Array) -> float:
    if len(values) < settings.FRAMES_FOR_A_SCATTER:
        return settings.USUAL_SCATTER
    # A handful of frames can agree by chance, so the assumed scatter is mixed in as one more frame.
    own = max(float(robust_deviation(values)), float(values.std(ddof=1)) / 2)
    return float(np.sqrt(own**2 + settings.USUAL_SCATTER**2 / len(values)))


def _variance_of_mean(rest: Array) -> float:
    """The variance of a typical site's mean. For one frame, it is the variance among the sites."""
    return float((rest.var(0, ddof=1).mean() if len(rest) > 1 else rest.var()) / len(rest))

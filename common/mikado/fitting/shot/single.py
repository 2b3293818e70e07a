"""Frames that are given as one image. They may really be whole shots, or too dim to be fitted alone."""

import numpy as np
from scipy import special

from mikado.calibration import Calibration
from mikado.errors import CalibrationError
from mikado.fitting.arguments import Frames, Told
from mikado.fitting.findings import Findings
from mikado.fitting.one_kind import Fitted, fit_one_kind
from mikado.fitting.progress import Progress
from mikado.fitting.shot import settings
from mikado.fitting.shot.comparison import ratio_differs
from mikado.fitting.shot.images import Shots
from mikado.fitting.shot.lesson import teach
from mikado.fitting.shot.odds import with_fixed_prior
from mikado.fitting.trial import Series


def fit_single_image(shots: Shots, told: Told, progress: Progress | None) -> Fitted:
    like = told.like and told.like.kinds_of_image[0].replace(view=None)
    fitted = with_doubt_if_mixed(_fit_or_teach(shots.frames, told._replace(like=like), progress))
    plain = fitted.calibration
    return fitted._replace(calibration=plain.with_images([plain] * len(shots.names), shots.names))


def _fit_or_teach(frames: Frames, told: Told, progress: Progress | None) -> Fitted:
    """An ordinary fit. If the frames are far dimmer than `like`, most of the model is taken from that."""
    like = told.like
    try:
        fitted = fit_one_kind(frames, told, progress)
    except CalibrationError:
        if like and (taught := _taught_if_dimmer(frames, told, like)):
            return taught
        raise
    if like and _is_much_dimmer(fitted.calibration, like):
        return _taught_if_dimmer(frames, told, like) or fitted
    return fitted


def _taught_if_dimmer(frames: Frames, told: Told, like: Calibration) -> Fitted | None:
    """The taught calibration, if only the light has changed and nothing is in doubt. Otherwise None."""
    try:
        lesson = teach(like, frames, told, None) if like.fit and told.gain is None else None
    except CalibrationError:
        return None
    if lesson is None or not lesson.explains:
        return None
    taught = lesson.fitted.calibration
    if taught.is_background or taught.psf != like.psf or Findings.of(taught).doubts:
        return None
    dimmer = _is_much_dimmer(taught, like)
    return lesson.fitted._replace(calibration=with_fixed_prior(taught)) if dimmer else None


def _is_much_dimmer(calibration: Calibration, like: Calibration) -> bool:
    counts, before = (each.signal.brightness * each.camera.gain for each in (calibration, like))
    return counts < settings.MUCH_DIMMER * before


def with_doubt_if_mixed(fitted: Fitted) -> Fitted:
    """For frames that have all been given one label, or none."""
    longest = min(settings.LONGEST_SHOT, len(fitted.trial.numbers) // settings.FRAMES_FOR_A_SCATTER)
    cycles = {period: _other_exposures(fitted, period) for period in range(2, longest + 1)}

    def is_the_whole_cycle(period: int) -> bool:
        """Whether twice the period shows the same pattern.

        With one odd image in four, a period of 2 differs too.
        """
        return period * 2 not in cycles or cycles[period * 2] == cycles[period] * 2

    periods = [period for period, others in cycles.items() if any(others)]
    if not periods:
        return fitted
    period = next(filter(is_the_whole_cycle, periods), periods[0])
    findings = Findings.of(fitted.calibration)
    text = (
        f"The light or the background changes in a cycle of {period} frames, as if they were shots of "
        f"different exposures, and one fit cannot read them all. Give --images-per-shot {period}, or the "
        "true number of images in a shot."
    )
    findings.doubts.insert(0, ("mixed_images", text))
    return fitted._replace(calibration=findings.written_into(fitted.calibration))


def _other_exposures(fitted: Fitted, period: int) -> list[bool]:
    """If the frames were shots of `period` images: whether each image is unlike the fullest one."""
    times = fitted.frames.times[fitted.trial.numbers]
    images = [fitted.trial.series.of_frames(times % period == image) for image in range(period)]
    fullest = max(images, key=lambda each: each.atoms.sum())
    # Frames at quite another level have been left out as damaged.
    left_out, kept = (
        np.bincount(np.array(each, int) % period, minlength=period)
        for each in (fitted.sample.left_out, fitted.frames.times)
    )
    dropped = left_out > kept + settings.FRAMES_FOR_A_SCATTER
    return [
        bool(gone) or _is_another_exposure(image, fullest, len(fitted.calibration.sites))
        for image, gone in zip(images, dropped, strict=True)
    ]


def _is_another_exposure(image: Series, fullest: Series, sites: int) -> bool:
    if len(image.atoms) < settings.FRAMES_FOR_A_SCATTER:
        return False
    if ratio_differs(image.misfits, fullest.misfits, settings.PLAINLY_OTHER_MISFIT):
        return True
    if image.atoms.mean() > settings.NEXT_TO_NO_ATOMS * fullest.atoms.mean():
        return ratio_differs(image.levels, fullest.levels, settings.PLAINLY_OTHER_LIGHT)
    # An empty image needs no fit of its own. One with atoms below the threshold does, and is noisier.
    # The rms of a few empty sites scatters widely by chance: this is the deviation of its logarithm.
    empty_sites = max(sites - fullest.atoms.mean(), 1)
    by_chance = float(np.sqrt(special.polygamma(1, empty_sites / 2))) / 2
    noisier = ratio_differs(image.empty_noise, fullest.empty_noise, settings.HIDDEN_ATOMS, by_chance)
    return noisier and bool(np.nanmedian(image.empty_noise) > np.nanmedian(fullest.empty_noise))

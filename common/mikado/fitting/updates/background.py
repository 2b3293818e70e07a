"""What lies behind the atoms: the baseline, scattered light, and offsets common to many pixels of a frame."""

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import excess_variance, needed
from mikado.fitting.posterior import better, stepped
from mikado.fitting.priors import Gaussian, Spectrum, cosines, from_cosines, occam
from mikado.fitting.smoothing import outliers
from mikado.fitting.updates import newton
from mikado.fitting.updates.emission import slope_against, update_levels

# The camera's name for each kind of offset, and the axes of the images along which it is the same.
_OFFSET_AXES = {"offset_noise": (1, 2), "row_noise": (2,), "column_noise": (1,)}


def highest_frequency(fit: Hypothesis) -> float:
    """Of the baseline, in cycles a pixel. A few frames cannot tell its fine structure from atoms."""
    smooth = fit.priors.smooth_background or not fit.data.many
    return 1 / (settings.SMOOTH_BASELINE * fit.spacing) if smooth else np.inf


def lone_pixels(fit: Hypothesis, baseline: Array) -> Array:
    """The heights of hot and cold pixels. Under atoms, they have to exceed any likely error of the PSF."""
    error = np.sqrt(fit.variance / len(fit.counts)) * (1 if fit.data.many else 2)
    return outliers(baseline, np.maximum(error, fit.mean_light / settings.LONE_PIXEL))


def update_baseline(fit: Hypothesis) -> Hypothesis:
    """Update the baseline, which is the image with no atoms, and the power spectrum of its prior."""
    frames, before = len(fit.counts), fit.priors.background
    # Outliers have little weight, but a pixel that is high in every frame is no outlier.
    weights = np.maximum(fit.weights, 1 / fit.variance)
    seen = fit.baseline + fit.mean_pull / (fit.weights + 1e-6 * weights)
    spikes = lone_pixels(fit, seen)
    measured = np.where(spikes, seen, fit.baseline + fit.mean_pull / weights)
    spectrum = Spectrum.of(measured, spikes, frames * weights, highest_frequency(fit))
    change = newton.solve(fit, newton.nothing(fit.data.size), spectrum)[1]

    def step(share: float) -> Hypothesis:
        prior = spectrum
        if share < 1:
            between = before.spikes + share * (spikes - before.spikes)
            prior = Spectrum(
                np.maximum(spectrum.power, before.power), between, max(spectrum.cost, before.cost)
            )
        return fit.with_baseline(fit.baseline + share * change).but(priors=fit.priors.but(background=prior))

    return stepped(fit, step)


def update_scatter(fit: Hypothesis) -> Hypothesis:
    """The part of the baseline that follows the light level."""
    if not fit.data.many:
        return fit
    if "scatter" in fit.priors.parts or (fit.hidden.levels != 1).any():
        fit = _scatter_step(fit)
        # An early round may have taken other faults of the model for scattered light.
        return better(fit, _without_scatter(fit)) if "scatter" in fit.priors.parts else fit
    return better(fit, _with_flickering_background(fit))


def _with_flickering_background(fit: Hypothesis) -> Hypothesis:
    """Propose scattered light. The background may show a flicker that a few atoms cannot."""
    light = fit.background - np.average(fit.background, weights=fit.weights)
    information = float(np.vdot(fit.weights, light**2)) + 1e-12
    flicker = np.einsum("fij,ij->f", fit.pulls, light.astype(np.float32)) / information
    variance = flicker.var() - 1 / information
    if not (variance * information > 1 and _matters(fit, variance * _where_strongest(fit, light), (0, 1))):
        return fit
    # Light that fluctuates independently of the atoms' is not flicker, and may be a site that was missed.
    slope, error = slope_against(fit, flicker, 1 / information)
    if slope < settings.BY_CHANCE * error:
        return fit
    unfitted = fit.priors.with_part("scatter", Gaussian.price(settings.UNFITTED_COST**4))
    return _scatter_step(update_levels(fit.with_baseline(fit.baseline, fit.background).but(priors=unfitted)))


def _where_strongest(fit: Hypothesis, light: Array) -> float:
    """The mean square of a map under the tenth of the sites where that is highest."""
    return float(np.quantile(np.square(fit.matrix.project(light)), 0.9))


def _without_scatter(fit: Hypothesis) -> Hypothesis:
    steady = fit.with_baseline(fit.baseline, 0 * fit.scatter)
    return steady.but(priors=fit.priors.with_part("scatter", None))


def _scatter_step(fit: Hypothesis) -> Hypothesis:
    flicker, before = fit.hidden.levels - 1, fit.priors.parts.get("scatter")
    if not flicker.any():
        return _without_scatter(fit)
    information = np.maximum(fit.weights, 1 / fit.variance) * (flicker @ flicker)
    measured = fit.scatter + np.einsum("f,fij->ij", flicker.astype(np.float32), fit.pulls) / information
    # The offsets may have taken up some of it.
    taken = {
        name: np.tensordot(flicker, offsets, 1) / (flicker @ flicker)
        for name, offsets in fit.hidden.offsets.items()
    }
    measured = measured + sum(taken.values())
    expected = _like_the_background(fit, measured, information)
    spectrum = Spectrum.of(measured - expected, np.zeros(fit.data.size), information, np.inf)
    amplitudes = cosines(measured - expected) * spectrum.power / (spectrum.power + np.mean(1 / information))
    scatter = expected + from_cosines(amplitudes)
    if before is None and not _matters(fit, flicker.var() * _where_strongest(fit, scatter), (0, 1)):
        return fit
    if _lacks_shot_noise(fit, scatter):
        return fit
    prior = Gaussian(
        amplitudes, spectrum.power, np.array(spectrum.cost + settings.COEFFICIENT_COST + needed())
    )

    def step(share: float) -> Hypothesis:
        rival = fit.with_baseline(fit.baseline, fit.scatter + share * (scatter - fit.scatter))
        offsets = {
            name: (each - share * flicker[:, None, None] * taken[name]).astype(np.float32)
            for name, each in fit.hidden.offsets.items()
        }
        priors = fit.priors.with_part("scatter", prior.after(before, share))
        rival = rival.but(hidden=fit.hidden.but(offsets=offsets), priors=priors)
        return update_offsets(rival) if offsets and before is None else rival

    return stepped(fit, step)


def _lacks_shot_noise(fit: Hypothesis, scatter: Array) -> bool:
    """Whether the pixels are too quiet for so much scattered light, overall or where it is brightest.

    Then it is the camera's offset that varies, or the atom of a site that has been missed.
    """
    shot_noise, without_atoms = (
        ndimage.gaussian_filter(image, fit.hwhm)
        for image in (fit.slope * scatter, fit.variance - fit.slope * fit.mean_light)
    )
    excess = shot_noise - settings.MOST_SHOT_NOISE * without_atoms
    return bool(excess.mean() > 0 or excess.flat[shot_noise.argmax()] > 0)


def _like_the_background(fit: Hypothesis, measured: Array, information: Array) -> Array:
    """The prior mean of the scattered light: the multiple of the stray light's mean image that fits best.

    That image is known far better than its flicker. Without it, a speckle's peaks would be smoothed away.
    """
    # Even light cannot be told from the offset yet, so only the structure counts.
    structure = fit.background - np.average(fit.background, weights=information)
    share = np.vdot(information * structure, measured) / (np.vdot(information * structure, structure) + 1e-30)
    return np.asarray(np.clip(share, 0, settings.MOST_SCATTERED) * fit.background)


def update_offsets(fit: Hypothesis) -> Hypothesis:
    """Each frame's offset, and each row's and column's, where the camera has them."""
    for name in _OFFSET_AXES:
        fit = _update_offset(fit, name)
    return fit


def _update_offset(fit: Hypothesis, name: str) -> Hypothesis:
    axes, before = _OFFSET_AXES[name], fit.hidden.offsets.get(name, np.zeros((1, 1, 1)))
    along = tuple(axis - 1 for axis in axes)
    # In a frame that is hardly larger than an atom's image, a free offset would absorb a dim atom.
    stamp, pixels = fit.tables.central_stamp, np.prod(np.take(fit.data.size, along))
    like_an_atom = np.square(stamp.sum(along)).sum() / (np.square(stamp).sum() * pixels)
    if like_an_atom > settings.LIKE_AN_ATOM and name not in fit.hidden.offsets:
        return fit
    information = fit.weights.sum(along, keepdims=True) + 1e-12
    kept = "".join(letter for axis, letter in enumerate("fij") if axis not in axes)
    measured = before + np.expand_dims(np.einsum(f"fij->{kept}", fit.pulls), axes) / information
    noise = np.broadcast_to(1 / information, measured.shape)
    if len(axes) == 2:
        variance = excess_variance(measured - measured.mean(), noise)
    else:
        # Errors of the atoms' model are smooth from line to line, and a camera's offsets are not.
        lines, errors = measured.reshape(len(measured), -1), noise.reshape(len(measured), -1)
        sharp_noise = (errors[:, 2:] + 4 * errors[:, 1:-1] + errors[:, :-2]) / 6
        variance = excess_variance(np.diff(lines, 2)[:, ::3] / np.sqrt(6), sharp_noise[:, ::3])
    variance *= _matters(fit, variance, along)
    if not variance and name not in fit.hidden.offsets:
        return fit
    offsets = measured * variance / (variance + noise)
    prior = Gaussian(offsets, np.array(variance), occam(variance, 1 / noise).sum() + needed())
    camera = fit.model.camera.replace(**{name: variance**0.5 / fit.model.camera.gain})

    def step(share: float) -> Hypothesis:
        others = {key: each for key, each in fit.hidden.offsets.items() if key != name}
        own = {name: (before + share * (offsets - before)).astype(np.float32)} if variance else {}
        priors = fit.priors.with_part(
            name, prior.after(fit.priors.parts.get(name), share) if variance else None
        )
        return fit.with_model(camera=camera).but(hidden=fit.hidden.but(offsets=others | own), priors=priors)

    return stepped(fit, step)


def _matters(fit: Hypothesis, variance: float, along: tuple[int, ...]) -> bool:
    """Whether offsets of this variance, constant along these axes, add notable noise to a site's score."""
    stamp: Array = fit.tables.central_stamp
    in_score = variance * np.square(stamp.sum(along)).sum() / np.square(stamp).sum() ** 2
    return bool(in_score > settings.NEGLIGIBLE * np.median(fit.brightness**2 / fit.information) / 2)

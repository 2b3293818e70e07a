"""Charge that is read with a neighbouring pixel. It shows as noise that neighbours share."""

import numpy as np

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import needed
from mikado.fitting.residual import Residual
from mikado.fitting.shape import Spline
from mikado.fitting.start.survey import some_frames
from mikado.fitting.tables import interpolation, variant_samples
from mikado.fitting.updates.noise import with_noise
from mikado.fitting.updates.psf import with_psf
from mikado.kernels.compiled import kernel
from mikado.model.charge import Charge

_PIXELS = 1_500_000
_LIGHT_BINS = 32
_STEP, _MOST_STEPS = 0.75, 5  # the share of a Newton step that is taken, since its slope is rough
_MIDDLE = np.s_[:, 1:-1, 1:-1]
_NEIGHBOURS = (np.s_[:, :-2, 1:-1], np.s_[:, 2:, 1:-1]), (np.s_[:, 1:-1, :-2], np.s_[:, 1:-1, 2:])


def update_charge(fit: Hypothesis) -> Hypothesis:
    """Fit the spreading of charge. Like all the noise, it is measured from the residuals."""
    residual, before = Residual(fit), fit.model.charge or Charge()
    rest, light = (some_frames(each, _PIXELS) for each in (residual.rest, residual.light))
    light = (light + fit.background).clip(0)
    charge = _likeliest(before.spread(rest), before.spread(light), fit.read_variance, fit.slope)
    if charge == before:
        return fit

    def restored(image: Array) -> Array:
        return charge.put_back(before.spread(image))

    # The noise is measured again next. Until then, its scale follows the residuals'.
    growth = float(np.mean(restored(rest) ** 2 / fit.variance) / np.mean(rest**2 / fit.variance))
    rival = fit.with_baseline(restored(fit.baseline), restored(fit.scatter))
    spectrum = fit.priors.background
    rival = rival.but(priors=fit.priors.but(background=spectrum._replace(spikes=restored(spectrum.spikes))))
    rival = with_noise(rival, restored(fit.offset), growth * fit.read_variance, growth * fit.slope, charge)
    return _with_restored_psf(rival, before, charge)


def _likeliest(rest: Array, light: Array, read_variance: Array, slope: float) -> Charge:
    """The spreading whose reversal leaves the shot noise of neighbouring pixels uncorrelated."""
    (down, across), (down_error, across_error) = _shared_shot_noise(rest, light, read_variance, slope)
    # A blur b gives neighbours a correlation of about 2b on both axes, and a trail t one of t along the rows.
    blurs = _is_real(min(down, across), down_error)
    trails = _is_real(across - blurs * down, np.hypot(across_error, blurs * down_error))
    if not (blurs or trails):
        return Charge()
    # Large readings are followed by their trail, and never preceded by it.
    whitened = rest / np.sqrt(read_variance + slope * light.mean(0))
    left, right = whitened[..., :-1], whitened[..., 1:]
    direction = 1 if np.mean(left * right * (left - right)) >= 0 else -1
    trail = blur = 0.0
    for _ in range(_MOST_STEPS):
        trail = float(np.clip(trail + trails * _STEP * (across - blurs * down), 0, settings.MOST_TRAIL))
        blur = float(np.clip(blur + blurs * _STEP * down / 2, 0, settings.MOST_BLUR))
        charge = Charge(trail=direction * trail, blur=blur)
        if max(blurs * abs(down), trails * abs(across)) < settings.LEAST_SPREADING / 2:
            break
        restored = charge.put_back(rest), charge.put_back(light).clip(0)
        down, across = _shared_shot_noise(*restored, read_variance, slope)[0]
    return charge


def _shared_shot_noise(rest: Array, light: Array, read_variance: Array, slope: float) -> Array:
    """(2, 2) the shot noise's correlation with the neighbour below and beside; and their standard errors.

    Charge spreading reaches only the nearest pixels, and its covariance is linear in the light. That tells it
    from other causes: row offsets are the same at any light, and errors of the atoms' model grow as its
    square and are as smooth as the PSF.
    """
    variance = read_variance + np.float32(slope) * light
    own = max(_rise_with_light(rest * rest, light, variance * variance)[0], settings.LEAST_REAL_SHARE * slope)
    rises = []
    for products, (before, after) in zip(_sharp_products(rest), _NEIGHBOURS, strict=True):
        between, noise = ((each[before] + 2 * each[_MIDDLE] + each[after]) / 4 for each in (light, variance))
        rises.append(_rise_with_light(products, between, noise * noise))
    return np.asarray(np.transpose(rises) / own)


def _sharp_products(images: Array) -> tuple[Array, Array]:
    """Products of neighbours down and across, less what a smooth correlation would give them.

    That is the parabola through the products of pixels that lie diagonally, and two apart.
    """
    middle = images[_MIDDLE]
    (up, down), (left, right) = ((images[before], images[after]) for before, after in _NEIGHBOURS)
    two_down, two_across = up * down, left * right
    summit = (up + down) * (left + right) / 2 - (two_down + two_across) / 2
    return (
        middle * (up + down) / 2 - (3 * summit + two_down) / 4,
        middle * (left + right) / 2 - (3 * summit + two_across) / 4,
    )


def _rise_with_light(products: Array, light: Array, variance: Array) -> tuple[float, float]:
    """The linear term of a parabola through products of this variance, and its standard error."""
    scale = float(light.max()) + 1e-30
    total, by_light, by_products = _binned(products.ravel(), light.ravel() / scale, variance.ravel())
    x, y = by_light / total, by_products / total
    design = np.vander(x, 3)
    covariance = np.linalg.pinv(design.T @ (total[:, None] * design), 1e-12)
    return float((covariance @ design.T @ (total * y))[1] / scale), float(np.sqrt(covariance[1, 1]) / scale)


@kernel
def _binned(products: Array, light: Array, variance: Array) -> Array:
    """(3, bins) sums of weight, weighted light and weighted products, over pixels of like light, up to 1."""
    sums = np.zeros((3, _LIGHT_BINS + 1))
    sums[0] = 1e-30
    for pixel in range(len(light)):
        number, weight = min(int(np.sqrt(light[pixel]) * _LIGHT_BINS), _LIGHT_BINS), 1 / variance[pixel]
        sums[0, number] += weight
        sums[1, number] += weight * light[pixel]
        sums[2, number] += weight * products[pixel]
    return sums


def _is_real(correlation: float, error: float) -> bool:
    """Whether the correlation is significant enough to enter the model, and large enough to matter."""
    return bool(correlation > settings.LEAST_SPREADING and correlation**2 > 2 * needed() * error**2)


def _with_restored_psf(fit: Hypothesis, before: Charge, after: Charge) -> Hypothesis:
    """Remove the charge's spreading from the PSF, which had absorbed some of it."""
    psf, spline = fit.model.psf, Spline.of(fit.model.psf)
    samples, step = variant_samples(psf).copy(), psf.oversampling
    # Samples that lie whole pixels apart form a stamp.
    for row, column in np.ndindex(step, step):
        stamps = samples[:, row::step, column::step]
        stamps[:] = after.put_back(before.spread(stamps))
    weights = interpolation(psf, spline.knots)
    return with_psf(fit, spline, weights @ samples @ weights.T, psf.reach)

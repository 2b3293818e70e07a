"""The camera's noise, in counts: variance = read variance + slope x light.

The noise sets the scale of the objective, so it cannot be fitted by raising that. It is measured from the
squared residuals instead.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from mikado.arrays import Array
from mikado.fitting import settings
from mikado.fitting.hypothesis import Hypothesis
from mikado.fitting.inference import excess_variance
from mikado.fitting.priors import cosines, from_cosines
from mikado.fitting.residual import Residual
from mikado.fitting.smoothing import frequencies, pixel_variances, robust_deviation
from mikado.fitting.start.survey import in_step
from mikado.model.charge import Charge
from mikado.model.image import ImageModel

_LIGHT_BINS = 24
_MOST_READINGS = 400_000  # for the photon transfer curve


class Transfer(NamedTuple):
    """The photon transfer curve: variance = floor + slope x light."""

    floor: float  # counts²
    slope: float  # gain times excess noise
    slope_error: float


def update_noise(fit: Hypothesis, hold_slope: bool = False) -> Hypothesis:
    residual, frames = Residual(fit), len(fit.counts)
    transfer = photon_transfer(residual)
    slope = fit.slope if hold_slope else max(transfer.slope, settings.LEAST_SLOPE * transfer.floor**0.5)
    squares = residual.mean_squares + residual.absorbed_variance
    stray = _stray_light(fit, squares, slope)
    shot = slope * (fit.mean_light.clip(0) + stray)
    # Noise that is not shot noise: of the region, of each column's amplifier, and of the pixel itself.
    least = max(settings.QUIETEST_REGION * transfer.floor, (settings.LEAST_READ_NOISE * slope) ** 2)
    read = _regional_variance(fit, squares, shot, transfer.floor).clip(least)
    if fit.data.dark and fit.data.dark.excess is not None:
        read = (read + fit.data.dark.excess).clip(settings.QUIETEST_PIXEL * read)
    elif fit.data.many:
        read = (read + _column_excess(squares, read + shot, frames)).clip(settings.QUIETEST_PIXEL * read)
        own = pixel_variances(residual.half_squares, read, shot, fit.mean_light.clip(0))
        # Pixels that vary together are not noisy: they show light that the model has yet to find.
        read = np.where(in_step(residual.rest), read, own)
    return with_noise(fit, fit.baseline - stray, read.clip(least), slope, fit.model.charge)


def with_noise(
    fit: Hypothesis, offset: Array, read_variance: Array, slope: float, charge: Charge | None
) -> Hypothesis:
    """The same light under another camera. Both maps hold for frames whose charge has been put back."""
    model = in_photoelectrons_of(fit.model, slope, 1.0)
    pixels = fit.pixels.replace(
        offset=charge.spread(offset) if charge else offset,
        read_noise=np.sqrt(read_variance / (charge.noise_gain if charge else 1)) / slope,
        background=(fit.baseline - offset - fit.scatter) / slope,
        scatter=fit.scatter / slope,
    )
    return fit.but(model=model.replace(pixels=pixels, charge=charge))


def with_noise_of(fit: Hypothesis, other: Hypothesis) -> Hypothesis:
    """Under the other hypothesis's camera, so that the objective can compare the two.

    The offsets of frames, rows and columns are the camera's noise too. One hypothesis may have fitted them
    and the other not, and they can outweigh all the atoms.
    """
    priors = fit.priors
    for name in fit.hidden.offsets.keys() | other.hidden.offsets.keys():
        priors = priors.with_part(name, other.priors.parts.get(name))
    fit = fit.but(hidden=fit.hidden.but(offsets=other.hidden.offsets), priors=priors)
    return with_noise(fit, other.offset, other.read_variance, other.slope, other.model.charge)


def in_photoelectrons_of(model: ImageModel, gain: float, excess_noise: float) -> ImageModel:
    """The same counts, where a photoelectron gives another number of them."""
    camera, signal, pixels, factor = model.camera, model.signal, model.pixels, model.camera.gain / gain
    assert pixels is not None
    noises = "read_noise", "row_noise", "column_noise", "offset_noise"
    lights = "brightness", "background", "site_brightness", "scatter"
    maps = [name for name in ("read_noise", "background", "scatter") if getattr(pixels, name) is not None]
    return model.replace(
        camera=camera.replace(
            gain=gain, excess_noise=excess_noise, **{name: getattr(camera, name) * factor for name in noises}
        ),
        signal=signal.replace(**{name: getattr(signal, name) * factor for name in lights}),
        pixels=pixels.replace(**{name: getattr(pixels, name) * factor for name in maps}),
    )


def quiet_pixels(fit: Hypothesis) -> Array:
    """Those whose read noise is about the usual one."""
    usable = fit.data.sample.usable
    return np.asarray(usable & (fit.read_variance <= 2 * np.median(fit.read_variance[usable])))


def photon_transfer(residual: Residual) -> Transfer:
    """The line through the squared residuals, against the atoms' light."""
    fit = residual.fit
    # Most pixels of a sparse array are dark, so use only some of those.
    lit = residual.lit
    thinning = np.where(lit, 1, 1 + (~lit).sum() // max(lit.sum(), 1000))
    chosen = quiet_pixels(fit) & (np.arange(lit.size).reshape(lit.shape) % (thinning | 1) == 0)
    chosen = chosen if chosen.any() else fit.data.sample.usable
    frames = slice(None, None, 1 + len(fit.counts) * int(chosen.sum()) // _MOST_READINGS)
    light = residual.light[frames][:, chosen].clip(0)
    share = residual.absorbed_variance[chosen] / (fit.mean_light[chosen].clip(0) + 1e-6 * light.max() + 1e-30)
    squares = np.square(residual.rest[frames][:, chosen]) + share * light
    # The stray light's noise has been measured, but how much of the baseline is light depends on the slope.
    # So only the atoms' light may set that.
    squares -= np.float32(fit.slope) * fit.background[chosen].clip(0)
    return _line(squares.ravel(), light.ravel())


def _line(squares: Array, light: Array) -> Transfer:
    bins = (np.sqrt(light / (light.max() + 1e-30)) * _LIGHT_BINS).astype(int)
    counts = np.bincount(bins)
    x, y = (np.bincount(bins, values)[counts > 0] / counts[counts > 0] for values in (light, squares))
    counts = counts[counts > 0]
    if len(counts) < 3 or not y.max() > 0:
        return Transfer(float(max(squares.mean(), 1e-12)), 0.0, np.inf)
    expected = y.clip(1e-6 * y.max())
    design = np.c_[np.ones_like(x), x / x.max()]
    for _ in range(3):
        # The faint wings, where the model is least sure, must not decide the slope.
        root = np.sqrt(counts / 4) / (expected + 0.03 * y.max())
        rise = max(np.linalg.lstsq(design * root[:, None], y * root)[0][1], 0)
        floor = np.average(y - rise * design[:, 1], weights=counts / expected**2)
        floor = max(
            floor,
            settings.QUIETEST_REGION * y[0],
            1e-6 * y.max(),
            (settings.LEAST_READ_NOISE * rise / x.max()) ** 2,
        )
        floor = min(floor, y.max())  # with next to no light, the slope is noise and may be huge
        expected = floor + rise * design[:, 1]
    error = np.sqrt(np.linalg.pinv(design.T @ (design * root[:, None] ** 2), 1e-12)[1, 1])
    return Transfer(float(floor), float(rise / x.max()), float(error / x.max()))


def smooth_baseline(fit: Hypothesis) -> Array:
    """The part of the baseline that could be light: the optics pass nothing finer than an atom's image."""
    prior, passed = fit.priors.background, np.exp(-((2.5 * fit.hwhm * frequencies(fit.data.size)) ** 4))
    # The sensor's fixed pattern is white, and shows alone at the highest frequencies.
    pattern = prior.power[-1, -1]
    return from_cosines(
        cosines(fit.baseline - prior.spikes) * passed * (1 - pattern / (prior.power + 1e-30)).clip(0)
    )


def _stray_light(fit: Hypothesis, squares: Array, slope: float) -> Array:
    """The part of the smooth baseline that has shot noise, and so is light. The rest is offset."""
    smooth = smooth_baseline(fit)
    structure = (smooth - np.quantile(smooth[fit.data.sample.usable], settings.DARKEST_PIXELS)).clip(0)
    weights = quiet_pixels(fit) * len(fit.counts) / (2 * fit.variance**2) + 1e-30
    shot = slope * (structure - np.average(structure, weights=weights))
    most = settings.NOISE_OUTLIER * (fit.variance + shot.clip(0))
    seen = np.minimum(squares, most) - slope * fit.mean_light
    prior = 4.0  # the inverse variance of the prior that all of it is light
    share = ((weights * shot * seen).sum() + prior) / ((weights * shot**2).sum() + prior)
    return np.asarray(np.clip(share, 0, 1) * structure, np.float32)


def _regional_variance(fit: Hypothesis, squares: Array, shot: Array, usual: float) -> Array:
    """The variance without the shot noise, as a smooth map."""
    expected, frames = usual + shot, len(fit.counts)
    # Clip single noisy pixels, and weight down lit ones, which say little about the read noise.
    scatter = max(robust_deviation(squares / expected), np.sqrt(2 / frames))
    excess = np.minimum(squares - expected, (1 + settings.SURELY_LIT * scatter) * expected)
    weights = fit.data.sample.usable * (usual / expected) ** 2
    length = min(settings.SMOOTH_FILLING * fit.spacing, settings.SMOOTH_NOISE * fit.hwhm)
    excess, weight = (
        ndimage.gaussian_filter(each, length, truncate=2.5) for each in (weights * excess, weights)
    )
    return np.asarray((usual + excess / (weight + 0.02)).clip(0.5 * usual), np.float32)


def _column_excess(squares: Array, expected: Array, frames: int) -> Array:
    """(columns,) the variance that each column's amplifier adds."""
    ratios = np.minimum(squares / expected, settings.NOISE_OUTLIER * np.median(squares / expected, 0))
    weights = expected.astype(float) ** -2
    excess = (weights * (ratios - ratios.mean()) * expected).sum(0) / weights.sum(0)
    variance = max(ratios.var(0).mean(), 2 / frames) / weights.sum(0)
    real = excess_variance(excess, variance)
    return np.asarray(excess * real / (real + variance), np.float32)

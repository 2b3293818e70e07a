"""A score for resolved sites that is learnt from the camera's real noise.

With a few photons per pixel, a pixel's evidence is not proportional to its counts, and the best weights are
not the PSF. So each feature of a site is a sum over its pixels, of a piecewise linear function of the light
times a power of a Gaussian like the PSF's core. The measured wings are not used, since they vary with each
atom's motion. Fisher's discriminant combines the features. Its weights come with a fitted calibration, or
from simulated frames.
"""

from collections.abc import Callable

import numpy as np

from mikado.arrays import Array
from mikado.cache import cached
from mikado.calibration.sections import PixelFilter
from mikado.contract.result import Estimate
from mikado.detection.decision.decider import Decider
from mikado.detection.frame_fit import FrameFit, FrameFitter
from mikado.detection.image.canvas import Phases
from mikado.detection.image.monte_carlo import logistic_line, simulated_frames
from mikado.detection.methods.likelihood import Likelihood
from mikado.kernels.compiled import kernel
from mikado.kernels.stamp_table import StampTable, place

SHAPES = 4
_SIMULATED_SITES = 30_000
FEWEST_ERRORS = 10  # with fewer errors in the training frames, a filter has nothing to gain
_LARGEST_BIAS = 0.04  # of an atom's brightness
_LARGEST_NOISE_RATIO = 1.25


class Features:
    """Reads the features of every site off the canvas, once the fast solver has fitted the frame."""

    def __init__(self, fitter: FrameFitter, knots: Array) -> None:
        self._canvas, self._labeller, self._knots = fitter.canvas, fitter.labeller, knots.astype(np.float32)
        self._background = fitter.canvas.spread_out(fitter.canvas.window.background)
        psf, reach = fitter.canvas.calibration.psf, fitter.canvas.calibration.optics.reach
        self._core = _core(fitter.canvas.central_stamp, psf.hwhm)
        self._reach = min(reach + 1, int(3 * psf.hwhm) + 1)

    def __call__(self, shift: Phases) -> Array:
        """(n, (knots + 2) x SHAPES): light from elsewhere, all light, and its excess over each knot."""
        table, planes = self._canvas.table, self._canvas.planes
        images = planes.light, planes.weight, planes.model, self._background
        return _sum_up(table, *shift, *images, self._labeller.lit, self._knots, self._core, self._reach)


def _core(stamp: Array, hwhm: float) -> Array:
    """(2, 2) precision of the Gaussian that has the half width and the ellipse of the stamp's upper part."""
    upper, offsets = (stamp / stamp.max() - 0.25).clip(0).ravel(), np.indices(stamp.shape).reshape(2, -1)
    ellipse = np.cov(offsets, aweights=upper, bias=True) + np.eye(2) / 12
    return np.asarray(np.linalg.inv(ellipse) * np.sqrt(np.linalg.det(ellipse)) * 2 * np.log(2) / hwhm**2)


def choose_knots(fitter: FrameFitter) -> Array:
    """The knots in photoelectrons, from the background to a little over the light at an atom's centre."""
    calibration = fitter.canvas.calibration
    peak = calibration.signal.brightness * float(fitter.canvas.central_stamp.max())
    dark, noise = float(np.median(fitter.canvas.window.background)), fitter.canvas.planes.typical**0.5
    return np.asarray(dark + np.linspace(0, np.sqrt(peak + 3 * noise), 6) ** 2)


def discriminant(features: Array, light: Array) -> Array:
    """Weights and a constant that estimate `light`, each sample's label times its relative brightness."""
    elsewhere, own = features[:, :SHAPES].astype(float), features[:, SHAPES:].astype(float)
    causes = np.column_stack([light, np.ones(len(light)), elsewhere])
    effects = np.linalg.lstsq(causes, own, rcond=1e-4)[0]
    rest = own - causes @ effects
    empty, filled = (np.cov(rest[side], rowvar=False) for side in (light == 0, light > 0))
    ratio = 4.0
    for _ in range(4):
        noise = ratio * empty + filled
        ridge = 1e-3 * noise.diagonal() + 1e-9 * noise.diagonal().max()
        weights = np.linalg.solve(noise + np.diag(ridge), effects[0])
        # Weight each class inversely to its width. The filled one counts less, since its long tail is on the
        # bright side.
        ratio = 1.5 * np.sqrt((weights @ filled @ weights) / max(weights @ empty @ weights, 1e-30)).clip(
            1, 10
        )
    weights /= weights @ effects[0]
    return np.concatenate([-effects[2:] @ weights, weights, [-effects[1] @ weights]])


def score(features: Array, weights: Array, relative: Array) -> Array:
    return np.asarray((features @ weights[:-1] + weights[-1]) / relative)


def method(fitter: FrameFitter) -> Callable[[FrameFit], Estimate] | None:
    """None where the filter does no better than mikado."""
    calibration = fitter.canvas.calibration
    learnt = calibration.pixel_filter
    if learnt is None and calibration.fit is None and calibration.occupation is None:
        stored = cached(
            calibration, f"pixel-filter-{fitter.canvas.shape}", lambda: _learn_from_simulation(fitter)
        )
        learnt = PixelFilter(**{**stored, "threshold": stored["threshold"].item()}) if stored else None
    if learnt is None:
        return None
    features, mean = Features(fitter, learnt.knots), fitter.solver.operators.mean
    decider = Decider(calibration, learnt, fitter.solver.operators, None)
    likelihood, everyone = Likelihood(fitter) if learnt.likelihood_weight else None, np.arange(len(mean))

    def estimate(fit: FrameFit) -> Estimate:
        scores = score(features(fit.used), learnt.weights, mean * (fit.scale / calibration.signal.brightness))
        if likelihood:
            scores += learnt.likelihood_weight * likelihood.log_ratios(
                fit, everyone, fit.estimate.probability
            )
        if not _applies(fitter, fit, scores):
            return fit.estimate
        occupied, probability = decider.decide(scores.astype(np.float32))
        return fit.estimate._replace(occupied=occupied, probability=probability)

    return estimate


def _applies(fitter: FrameFitter, fit: FrameFit, scores: Array) -> bool:
    """Whether this frame's noise is like that on which the filter was trained."""
    calibration, operators = fitter.canvas.calibration, fitter.solver.operators
    differences = (scores - fit.estimate.brightness / (fit.scale * operators.mean))[operators.lone]
    if abs(differences.mean()) > _LARGEST_BIAS + 0.5 / np.sqrt(len(differences)):
        return False
    leeway = _LARGEST_NOISE_RATIO + 15 / np.sqrt(fitter.canvas.pixel_count)
    return calibration.pixel_filter is not None or bool(1 / leeway < fit.misfit < leeway)


def _learn_from_simulation(fitter: FrameFitter) -> dict[str, Array]:
    calibration, knots = fitter.canvas.calibration, choose_knots(fitter)
    read, features, truth, plain = Features(fitter, knots), [], [], []
    lone = fitter.solver.operators.lone
    for filled in simulated_frames(fitter.canvas, _SIMULATED_SITES):
        plain.append(fitter.fit_simulated().estimate.occupied[lone])
        features.append(read((0, 0))[lone])
        truth.append(filled[lone])
    samples, labels = np.concatenate(features), np.concatenate(truth)
    relative = np.tile(calibration.site_brightness[lone] / calibration.signal.brightness, len(truth))
    plain_errors = np.count_nonzero(np.concatenate(plain) != labels)
    if plain_errors < FEWEST_ERRORS:
        return {}
    weights = discriminant(samples, labels * relative)
    scores = score(samples, weights, relative)
    slope, intercept = logistic_line(20 * (scores - 0.5), labels, np.array([1.0, 0.0]))
    threshold = 0.5 - intercept / slope / 20
    if not 0 < threshold < 1 or np.count_nonzero((scores > threshold) != labels) >= plain_errors:
        return {}
    ends = np.array([-1.0, 2.0])
    line = {"scores": ends, "log_odds": 20 * slope * (ends - threshold), "threshold": np.asarray(threshold)}
    return {"knots": knots, "weights": weights, **line}


@kernel
def _sum_up(
    table: StampTable, down: int, right: int, light: Array, weight: Array, model: Array, background: Array,
    lit: Array, knots: Array, core: Array, reach: int,
) -> Array:  # fmt: skip
    values, spots, bits, pitch = table
    side, middle, phases = values.shape[1], values.shape[1] // 2, 1 << bits
    out = np.zeros((len(spots), len(knots) + 2, SHAPES), np.float32)
    for site in range(len(spots)):
        corner, entry = place(spots, site, down, right, bits, pitch)
        centre_row = middle + entry // phases % phases / phases - 0.5
        centre_column = middle + entry % phases / phases - 0.5
        for row in range(middle - reach, middle + reach + 1):
            for column in range(middle - reach, middle + reach + 1):
                at = corner + row * pitch + column
                share = values[entry, row, column] if 0 <= row < side and 0 <= column < side else 0.0
                y, x = row - centre_row, column - centre_column
                wide = np.exp(-(core[0, 0] * y * y + 2 * core[0, 1] * y * x + core[1, 1] * x * x) / 8)
                shapes = (1.0, wide, wide**2, wide**4)
                # A noisy pixel is drawn towards the model, and a masked one replaced by it.
                seen = (
                    background[at]
                    + model[at]
                    + min(weight[at], 1) * (light[at] / max(weight[at], 1e-9) - model[at])
                )
                for k in range(SHAPES):
                    out[site, 0, k] += shapes[k] * (background[at] + model[at] - lit[site] * share)
                    out[site, 1, k] += shapes[k] * seen
                for knot in range(len(knots)):
                    excess = max(seen - knots[knot], 0)
                    for k in range(SHAPES):
                        out[site, 2 + knot, k] += shapes[k] * excess
    return out.reshape(len(spots), -1)

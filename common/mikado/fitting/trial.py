"""The new calibration in the real detector: the decision, the misfit limit and the predicted errors."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from mikado.arrays import Array
from mikado.cache import scratch
from mikado.calibration import Calibration
from mikado.detection.detector import Detector
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.paper.recipe import FINAL_THRESHOLD
from mikado.fitting import settings
from mikado.fitting.decision import Kind, fit_decision
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.scores import WholeFrames, with_best_score
from mikado.simulation import Simulator

_MAX_SCORES = 300_000
_SIMULATED_SITES = 40_000


class Example(NamedTuple):
    """A well-filled image of the sample, as the detector sees it."""

    number: int
    occupied: Array
    shift: Array


class Trial(NamedTuple):
    calibration: Calibration
    numbers: Array  # (frames,) of the sample's images that were tried
    scores: Array  # (frames, n)
    example: Example
    valley: float  # the lower peak of the scores' histogram over the lowest point between the peaks


def _detected(
    calibration: Calibration, sample: WholeFrames, numbers: Array
) -> tuple[Array, Array, Example, bool]:
    fitter = FrameFitter(calibration, None, None, track=True)
    found = [fitter.fit(sample.whole_frame(number)) for number in numbers]
    # The detector follows the light level, and moves the threshold with it.
    scores = np.array([each.estimate.brightness / each.scale for each in found]) / calibration.site_brightness
    full = int(np.argsort([each.estimate.occupied.sum() for each in found])[len(found) * 3 // 4])
    example = Example(int(numbers[full]), found[full].estimate.occupied, np.array(found[full].shift))
    return scores, np.array([each.misfit for each in found]), example, fitter.solver.crowded


def _misfit_limit(misfits: Array) -> float:
    """Above nearly all of the frames, with room for fuller and emptier ones."""
    usual = float(np.quantile(misfits, 0.95))
    scatter = max(float(stats.median_abs_deviation(misfits, scale="normal")), 0.01 * usual)
    return max(usual + 5 * scatter + 0.5 * abs(usual - 1), 1.1 * float(np.quantile(misfits, 0.99)), 1.15)


def _simulated(calibration: Calibration, filling: Array | float) -> tuple[Array, float]:
    """The scores of frames that the model makes, and the share of wrong labels."""
    simulator, detector = Simulator(calibration, filling=filling), Detector(calibration, track=False)
    frames = [
        simulator.frame() for _ in range(int(np.clip(_SIMULATED_SITES // len(calibration.sites), 2, 500)))
    ]
    found = [detector.detect(frame.pixels) for frame in frames]
    wrong = np.mean([each.occupied != frame.occupied for each, frame in zip(found, frames, strict=True)])
    return np.array([each.brightness for each in found]) / calibration.site_brightness, float(wrong)


def try_out(
    calibration: Calibration,
    frames: WholeFrames,
    labels: Array | None = None,
    dark: WholeFrames | None = None,
) -> Trial:
    """Finish a calibration that has its whole image model and a `fit`, but no `decision`.

    `labels` (frames, n) are the user's. `dark` frames show the empty peak of sites that are always filled.
    """
    with scratch():
        return _try_out(calibration, frames, labels, dark)


def _try_out(
    calibration: Calibration, sample: WholeFrames, labels: Array | None, dark: WholeFrames | None
) -> Trial:
    assert calibration.fit is not None
    fit = calibration.fit.replace(score="linear", misfit_limit=1e9, error_rate=0)
    calibration = calibration.replace(fit=fit, decision=None, pixel_filter=None)
    count = len(sample.times)
    tried = min(count, max(_MAX_SCORES // len(calibration.sites), 4))
    numbers = np.linspace(0, count - 1, tried).astype(int)
    scores, misfits, example, crowded = _detected(calibration, sample, numbers)
    kind: Kind = "crowded" if crowded else "resolved"
    seen = scores
    if dark is not None and (1 - fit.filling).sum() * count < settings.FEWEST_HOLES:
        # Only the model knows the lower peak of sites that were never empty.
        seen = np.r_[scores, _simulated(calibration, 0.0)[0]]
    first = fit_decision(seen.ravel(), 0.5, kind).decision.threshold
    decision, errors, valley, loss = fit_decision(seen.ravel(), first, kind)
    # Among crowded sites, the bridge between the peaks is mostly light that was taken for a neighbour's.
    signal = calibration.signal.replace(loss=0.0 if crowded or loss < settings.LEAST_LOSS else loss)
    calibration = calibration.replace(decision=decision, signal=signal)
    filling = (scores > decision.threshold).mean(0) if len(scores) == fit.frames else fit.filling
    if crowded:  # a wrong label drags its score along, so the histogram hides most errors
        simulated, predicted = _simulated(calibration, fit.filling)
        between = [np.abs(each - FINAL_THRESHOLD) < 0.1 for each in (scores, simulated)]
        chance = settings.AS_MODELLED * between[1].mean() + 1 / simulated.size
        modelled = count_ratio(between[0].sum(), scores.size, chance) < needed()
        errors = predicted if modelled else max(errors, predicted)
        fit = fit.replace(score="mikado") if modelled else fit
        calibration = calibration.replace(decision=decision.replace(threshold=FINAL_THRESHOLD))
    fit = fit.replace(filling=filling, misfit_limit=_misfit_limit(misfits), error_rate=min(errors, 1))
    calibration = calibration.replace(fit=fit)
    if not crowded:
        calibration = with_best_score(calibration, sample, labels)
    return Trial(calibration, numbers, scores, example, valley)

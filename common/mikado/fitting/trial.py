"""The new calibration in the real detector: the decision, the misfit limit and the predicted errors."""

from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.calibration import Calibration
from mikado.calibration.sections import Fit
from mikado.detection.detector import Detector
from mikado.detection.frame_fit import FrameFitter
from mikado.detection.paper.recipe import FINAL_THRESHOLD
from mikado.fitting import settings
from mikado.fitting.decision import Kind, fit_decision
from mikado.fitting.inference import count_ratio, needed
from mikado.fitting.large.store import Store
from mikado.fitting.sample import Sample
from mikado.fitting.start.survey import robust_deviation, some_frames
from mikado.fitting.state import State
from mikado.fitting.updates.labels import thresholds
from mikado.model.motion import JUMPING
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
    crowded: bool
    valley: float  # the lower peak of the scores' histogram over the lowest point between the peaks


def _detected(
    calibration: Calibration, sample: Sample | Store, numbers: Array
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
    scatter = max(robust_deviation(misfits), 0.01 * usual)
    return max(usual + 5 * scatter + 0.5 * abs(usual - 1), 1.1 * float(np.quantile(misfits, 0.99)), 1.15)


def _centre_scatter(state: State) -> float:
    """Robust, since a few frames may have been fitted a cell off. Chance in the loading gives its floor."""
    loadings = state.loadings[state.loadings.any(1)]
    centres = loadings @ state.sites / loadings.sum(1, keepdims=True)
    return max(
        robust_deviation(centres - np.median(centres, 0)), state.spacing / np.sqrt(loadings.sum(1).mean())
    )


def _simulated(calibration: Calibration, filling: Array | float) -> tuple[Array, float]:
    """The scores of frames that the model makes, and the share of wrong labels."""
    simulator, detector = Simulator(calibration, filling=filling), Detector(calibration, track=False)
    frames = [
        simulator.frame() for _ in range(int(np.clip(_SIMULATED_SITES // len(calibration.sites), 2, 500)))
    ]
    found = [detector.detect(frame.pixels) for frame in frames]
    wrong = np.mean([each.occupied != frame.occupied for each, frame in zip(found, frames, strict=True)])
    return np.array([each.brightness for each in found]) / calibration.site_brightness, float(wrong)


def try_out(calibration: Calibration, state: State, sample: Sample | Store, shifts: Array) -> Trial:
    # A few frames cannot show that a lattice's phase is steady.
    jumps = state.on_lattice and (state.drift > JUMPING / 2 or not state.many)
    # A start from listed sites can find a jumping lattice too.
    jumps |= state.rigid and len(state.sites) > settings.LARGE_ARRAY and state.drift >= JUMPING
    # Following the shifts that a few atoms seem to have would cost more than it saves.
    least = settings.LEAST_DRIFT * np.clip(state.labels.filled.sum(1).mean() / settings.ATOMS[0], 0.2, 1)
    fit = Fit(
        frames=len(sample.times),
        drift=max(state.drift, JUMPING) if jumps else np.clip(state.drift, least, 0.95 * JUMPING),
        filling=state.loadings.mean(0),
        misfit_limit=1e9,
        error_rate=0,
        score="linear",
    )
    if jumps and state.many:
        reach = np.quantile(np.abs(shifts), 0.9, 0) / 0.9
        fit = fit.replace(shift_range=reach.tolist(), centre_scatter=_centre_scatter(state))
    scores = state.relative_scores
    first = float(np.median(thresholds(state)))
    decision = fit_decision(scores.ravel(), first, "crowded" if state.crowded else "resolved").decision
    calibration = calibration.replace(fit=fit, decision=decision)
    numbers = some_frames(np.arange(fit.frames), _MAX_SCORES // len(state.sites), 4)
    scores, misfits, example, crowded = _detected(calibration, sample, numbers)
    kind: Kind = "crowded" if crowded else "resolved"
    seen = scores
    if state.has_dark and (~state.loadings).sum() < settings.ATOMS[0]:
        # Only the model knows the lower peak of sites that were never empty.
        seen = np.r_[scores, _simulated(calibration, 0.0)[0]]
    decision, errors, valley, loss = fit_decision(seen.ravel(), decision.threshold, kind)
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
    return Trial(calibration.replace(fit=fit), numbers, scores, example, crowded, valley)

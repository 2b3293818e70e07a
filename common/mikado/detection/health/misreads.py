"""How many sites are being misread, in the whole array and in each part of it. It needs no labels.

Anything that causes errors moves one peak of the sites' histogram towards the other, or widens it. So the
measure is the share of readings in the valley between the peaks, where a reading is one site in one frame. It
is counted from each frame's own scores, so tracking can lower it only by really separating the peaks.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.contract.result import PARTS
from mikado.detection.decision.rehearsal import VALLEY_WIDTH
from mikado.detection.frame_fit import FrameFitter
from mikado.kernels.compiled import either, in_place, inline
from mikado.kernels.lanes import WIDTH, any_positive, load, maximum, minimum

WHOLE = 0  # the place of the whole array in each table. Its parts follow, in the order of `PARTS`.

# The tail of a peak beyond the threshold grows as about the power 1.5 of the valley's share, up to a tenth of
# the sites misread at this share. Beyond that the peaks have merged, and the estimate is too low.
_FULL_VALLEY, _ERRORS_AT_FULL, _POWER = 0.12, 0.1, 1.5
_CROWDED_WEIGHT = 1.5  # a wrong label pulls a crowded site's score out of the valley, so fewer are seen there
_TELLING_VALLEY = 0.05  # above this share the valley is nearly full, and would not show more errors
NOTABLE_VALLEY = 0.01  # a fit records its valley from this share on: a smaller one hardly moves the limits
_UNMEASURED = 1.5  # a margin on the model's valley, for an older fit that has not recorded its own

# The limit of the error rate is the first value times the calibrated rate, plus the second.
_WORSE_WHOLE = 2.0, 0.007
_WORSE_PART = 3.0, 0.03
_LEAST_HARM = 0.003  # the least share of the whole array's sites that a small part has to misread
_MOST_UNEVEN = 2.5  # even when calibrated, a part's valley may be this many times the array's mean

# A suspect reading has a label that its score contradicts, or faint light at a site that no longer fills.
_SUSPECT_ERRORS = 0.5  # the chance that it is wrong
_SUSPECT_WEIGHT = 1.5  # near the limit, one suspect reading means as many errors as so many in the valley
_FAINTEST, _FAINT_DEVIATIONS = 0.12, 4.0  # faint light is this share of an atom, and this far above the noise
_SELDOM_FILLED = 0.2

_READINGS, _MEMORY = 3200, (8, 400)  # in the running mean, and the bounds on its frames
_DARK_READINGS = 200  # in the running noise of an empty site
_IMAGINED_SITES = 10  # pseudo-counts at the running filling, which steady that of a frame with few sites
_STANDS_OUT = 1.5  # times the whole array's valley
_LARGER_TAIL = 0.75  # the share of the valley that one peak is allowed
_NARROW = 0.25  # an array is not divided along an axis that is shorter than this share of the other
_BELOW, _ABOVE, _FAR_ABOVE = 0.5**0.5, 2**0.5, 4.0  # times the limit: the hypotheses that are compared


class Misreads(NamedTuple):
    """Tables of (10,) hold the whole array and its parts. Counts are weighted readings in one frame."""

    part: Array  # (n,) the index of each site's part in the tables
    mean: Array  # (n,) μ, as tracking has it
    threshold: Array  # (n,) the score in the middle of the valley
    weight: Array  # (n,)
    faint: Array  # (n,) the fewest photoelectrons that can be an atom's, if they are clear of the noise
    site_filling: Array  # (n,) running
    sites: Array  # (10,) their number
    usual: Array  # (10,) the count as calibrated
    limit: Array  # (10,) the count that is clearly worse
    allowed: Array  # (10,) the same at this frame's filling
    valley: Array  # (10,) this frame's count
    suspect: Array  # (10,) this frame's count of suspect readings; cleared once it has been weighed
    running_valley: Array  # (10,)
    running_suspect: Array  # (10,)
    frames: Array  # (10,) in those running means
    memory: float  # the most frames
    calibrated_filling: float  # for which the threshold was set
    filling: Array  # (1,) running
    dark_noise: Array  # (1,) the running variance of an empty site's photoelectrons
    calibrated_noise: float  # the same

    @classmethod
    def of(cls, fitter: FrameFitter, site_filling: Array, track: bool) -> "Misreads":
        calibration, operators = fitter.canvas.calibration, fitter.solver.operators
        fit, count, lone = calibration.fit, len(calibration.sites), operators.lone
        part = _parts_of(calibration.sites)
        threshold = np.where(lone, fitter.labeller.own_threshold, fitter.solver.own_threshold)
        filling = fit.filling if fit else np.full(count, 0.5)

        def summed(values: Array) -> Array:
            return np.append(values.sum(), np.bincount(part, values, 1 + len(PARTS))[1:])

        sites = summed(np.ones(count))
        usual = summed(_modelled_valley(fitter, threshold, filling)) / sites.clip(1)
        if fit:  # real frames may have had a fuller valley than the model predicts
            unmeasured = _UNMEASURED * usual[WHOLE] if usual[WHOLE] > NOTABLE_VALLEY else 0.0
            usual = usual.clip(max(fit.valley_share or unmeasured, _valley_at(np.array(fit.error_rate))))
        limit = _limits(usual, sites)
        # Such a method overrules some wrong scores, which is no harm.
        if fit and fit.score in ("likelihood", "filter", "sum"):
            limit += _SUSPECT_WEIGHT * _SUSPECT_ERRORS * errors_at(float(usual[WHOLE]))
        misreads = cls(
            part=part,
            mean=operators.mean,
            threshold=threshold.astype(np.float32),
            weight=np.where(lone, 1.0, _CROWDED_WEIGHT),
            faint=(np.where(lone, _FAINTEST, 1.0) * operators.mean).astype(np.float32),
            site_filling=site_filling,
            sites=sites,
            usual=usual * sites,
            limit=limit * sites,
            allowed=np.zeros_like(sites),
            valley=np.zeros_like(sites),
            suspect=np.zeros_like(sites),
            running_valley=np.zeros_like(sites),
            running_suspect=np.zeros_like(sites),
            frames=np.zeros_like(sites),
            memory=float(np.clip(_READINGS / count, *_MEMORY)) if track else 1.0,
            calibrated_filling=0.5 if calibration.fixed_prior else float(filling.mean().clip(0.1, 0.9)),
            filling=np.zeros(1),
            dark_noise=np.zeros(1),
            calibrated_noise=fitter.noise.empty * float(np.median(operators.mean)) ** 2,
        )
        misreads.reset()
        return misreads

    def reset(self) -> None:
        self.suspect[:] = 0
        self.filling[0], self.dark_noise[0] = self.calibrated_filling, self.calibrated_noise
        for place in range(len(self.sites)):
            start_afresh(self, place)


def valley_share(scores: Array, lone: Array, lone_threshold: float, crowded_threshold: float) -> float:
    """Of the (frames, n) scores, weighted as the detector counts them."""
    inside = np.abs(scores - np.where(lone, lone_threshold, crowded_threshold)) < VALLEY_WIDTH
    return float(np.mean(inside * np.where(lone, 1.0, _CROWDED_WEIGHT)))


def _parts_of(sites: Array) -> Array:
    """(n,) the place in the tables of each site's ninth of the bounding box."""
    extent = np.ptp(sites, axis=0)
    thirds = (3 * (sites - sites.min(0)) / (extent + 1e-6)).astype(int)
    thirds[:, extent <= _NARROW * extent.max()] = 1
    return np.asarray(1 + thirds @ (3, 1), np.uint8)


def _modelled_valley(fitter: FrameFitter, threshold: Array, filling: Array) -> Array:
    """(n,) each site's weighted chance of a reading in the valley, as the calibration's model has it."""
    operators, noise, rehearsal = fitter.solver.operators, fitter.noise, fitter.labeller.rehearsal
    relative, loss = operators.mean / np.median(operators.mean), fitter.canvas.calibration.signal.loss

    def share(peak: float, variance: Array) -> Array:
        low, high = ((threshold + side - peak) / np.sqrt(variance) for side in (-VALLEY_WIDTH, VALLEY_WIDTH))
        return np.asarray(special.ndtr(high) - special.ndtr(low))

    dark = noise.empty / relative**2
    # An atom that is lost during the exposure has sent a uniformly distributed share of its light.
    filled = share(1.0, dark + noise.shot / relative + noise.spread) + loss * 2 * VALLEY_WIDTH
    crowded = _CROWDED_WEIGHT * rehearsal.in_valley / rehearsal.readings if rehearsal else 0.0
    return np.where(operators.lone, filling * filled + (1 - filling) * share(0.0, dark), crowded)


def _limits(usual: Array, sites: Array) -> Array:
    """(10,) the valley's shares at which the answers are clearly worse than at the `usual` ones."""
    errors = np.array([errors_at(share) for share in usual.tolist()])
    factor, more = _WORSE_PART
    limits = _valley_at(factor * errors + np.maximum(more, _LEAST_HARM * sites[WHOLE] / sites.clip(1)))
    limits = np.maximum(limits, _MOST_UNEVEN * usual[WHOLE])
    if _MOST_UNEVEN * usual[WHOLE] > 2 * VALLEY_WIDTH:  # a part's peaks may have been merged all along
        limits[:] = 2 * _CROWDED_WEIGHT  # more than all of its readings
    factor, more = _WORSE_WHOLE
    limits[WHOLE] = _valley_at(factor * errors[WHOLE] + more)
    return np.asarray(limits)


@either
def errors_at(valley: float) -> float:
    """The share of misread sites that goes with this share of readings in the valley."""
    return _ERRORS_AT_FULL * (valley / _FULL_VALLEY) ** _POWER  # type: ignore[no-any-return]


def _valley_at(errors: Array) -> Array:
    return np.asarray(_FULL_VALLEY * (errors / _ERRORS_AT_FULL) ** (1 / _POWER))


@either
def error_rate(misreads: Misreads, place: int) -> float:
    """The running estimate for the whole array or a part."""
    sites = misreads.sites[place]
    errors = errors_at(misreads.running_valley[place] / sites)
    return min(errors + _SUSPECT_ERRORS * misreads.running_suspect[place] / sites, 0.5)


@either
def is_telling(misreads: Misreads) -> bool:
    """Whether the valley is still empty enough that more errors would show in it."""
    return misreads.running_valley[WHOLE] < _TELLING_VALLEY * misreads.sites[WHOLE]  # type: ignore[no-any-return]


@either
def start_afresh(misreads: Misreads, place: int) -> None:
    """Begin the running mean anew, from the calibration's."""
    misreads.running_valley[place], misreads.running_suspect[place] = misreads.usual[place], 0.0
    misreads.frames[place] = misreads.memory / 4


@in_place
def count_readings(misreads: Misreads, brightness: Array, scale: float, learn: bool) -> None:
    """Count a frame's readings in the valley, and its faint ones."""
    mean, threshold, faint, valley = misreads.mean, misreads.threshold, misreads.faint, misreads.valley
    for place in range(len(valley)):
        valley[place] = 0
    clear = np.float32(_FAINT_DEVIATIONS * np.sqrt(max(misreads.dark_noise[0], misreads.calibrated_noise)))
    scale32, width, count = np.float32(scale), np.float32(VALLEY_WIDTH), len(mean)
    for first in range(0, count, WIDTH):
        if first + WIDTH <= count:  # most vectors of sites hold no such reading
            middle, side = (
                scale32 * load(mean, first) * load(threshold, first),
                scale32 * width * load(mean, first),
            )
            lowest, lights = (
                minimum(middle - side, maximum(load(faint, first), clear)),
                load(brightness, first),
            )
            if not any_positive(minimum(lights - lowest, middle + side - lights)):
                continue
        for site in range(first, min(first + WIDTH, count)):
            expected, light = scale32 * mean[site], brightness[site]
            beyond = light - threshold[site] * expected
            if abs(beyond) < width * expected:
                _add(valley, misreads.part[site], misreads.weight[site])
            elif (
                misreads.site_filling[site] < _SELDOM_FILLED
                and beyond < 0
                and light > max(faint[site], clear)
            ):
                _add(misreads.suspect, misreads.part[site], 1.0)
    if learn:
        _follow_dark_noise(misreads, brightness)


@inline
def _follow_dark_noise(misreads: Misreads, brightness: Array) -> None:
    """Update the empty sites' noise from the readings below zero, which cannot be dim atoms."""
    count, squares = np.float32(0), np.float32(0)
    for site in range(len(brightness)):
        below = min(brightness[site], np.float32(0))
        count, squares = count + np.float32(below < 0), squares + below * below
    misreads.dark_noise[0] += (squares - count * misreads.dark_noise[0]) / (count + _DARK_READINGS)


@in_place
def count_disputed(misreads: Misreads, brightness: Array, scale: float, occupied: Array) -> None:
    """Count as suspect those labels of another method that the linear scores clearly contradict.

    A likelihood goes wrong when the camera's noise changes, long before the scores do.
    """
    for site in range(len(occupied)):
        beyond = brightness[site] / (scale * misreads.mean[site]) - misreads.threshold[site]
        if beyond * (1 - 2 * occupied[site]) > VALLEY_WIDTH:
            _add(misreads.suspect, misreads.part[site], 1.0)


@inline
def _add(table: Array, place: int, amount: float) -> None:
    table[WHOLE] += amount
    table[place] += amount


@in_place
def weigh_misreads(misreads: Misreads, atoms: int, independent: bool, ratios: Array) -> None:
    """Add the frame's counts to the running means, and test them against the limits.

    `ratios` receives the log-likelihood ratio that the whole array, and each part, is over its limit.
    """
    filling = (atoms + _IMAGINED_SITES * misreads.filling[0]) / (misreads.sites[WHOLE] + _IMAGINED_SITES)
    if independent and misreads.memory > 1:
        misreads.filling[0] += (filling - misreads.filling[0]) / 2
    # Adjust the limit to this frame's filling. Either peak's tail may be the larger part of the valley.
    calibrated = misreads.calibrated_filling
    by_atoms, by_holes = filling / calibrated, (1 - filling) / (1 - calibrated)
    growth = _LARGER_TAIL * max(by_atoms, by_holes) + (1 - _LARGER_TAIL) * min(by_atoms, by_holes) - 1
    for place in range(len(ratios)):
        limit = misreads.limit[place] + growth * misreads.usual[place]
        valley, suspect = misreads.valley[place], misreads.suspect[place]
        # If the errors are far above the limit, test for that level, so that the flag is set and cleared
        # quickly.
        lately = misreads.running_valley[place] + _SUSPECT_WEIGHT * misreads.running_suspect[place]
        above = min(max(lately / (limit + 1e-9), _ABOVE), _FAR_ABOVE) if misreads.memory > 1 else _ABOVE
        seen = valley + _SUSPECT_WEIGHT * suspect
        ratios[place] = (seen * np.log(above / _BELOW) if seen else 0.0) - (above - _BELOW) * limit
        misreads.allowed[place], misreads.valley[place], misreads.suspect[place] = limit, seen, 0
        if independent or misreads.memory == 1:
            misreads.frames[place] = frames = min(misreads.frames[place] + 1, misreads.memory)
            misreads.running_valley[place] += (valley - misreads.running_valley[place]) / frames
            misreads.running_suspect[place] += (suspect - misreads.running_suspect[place]) / frames


def parts_hit(misreads: Misreads, harmed: Array) -> list[int]:
    """The indices of the parts that are `harmed` or stand out from the whole. Empty if all parts do."""
    shares = (misreads.running_valley + _SUSPECT_WEIGHT * misreads.running_suspect) / misreads.sites.clip(1)
    over = shares > max(misreads.limit[WHOLE] / misreads.sites[WHOLE], _STANDS_OUT * shares[WHOLE])
    hit = (harmed | over)[1:]
    return [] if hit[misreads.sites[1:] > 0].all() else (1 + np.flatnonzero(hit)).tolist()

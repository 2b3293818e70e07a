"""Each image's own error rates, from the images before and after it. NumPy only.

Given whether a site holds an atom in one image, its readings in that image and in both neighbours are
independent. The counts of their eight patterns then determine the middle image's two error rates, whatever
the neighbours' exposures and whatever is lost or moved in between.

The first and the last image have one neighbour. If no atom arrives on an empty site, that gives the first's
false negatives and the last's false positives. Their other errors look just like loss, so each of the two
takes that rate from the other.
"""

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from mikado.analysis.counting.readings import MASKED
from mikado.analysis.error_rates.patterns import PatternModel
from mikado.analysis.shares import Share, ratio, share, widening
from mikado.arrays import Array

_PARTS = 100  # of the shots, which the jackknife leaves out in turn
_PATTERNS = 8
_DIGITS = 11  # past which the fit only keeps a chance from being 0 or 1
# The chances. After the filling, each image has two: to read 1 where the middle image has no atom,
# and to read 0 where it has one.
_FILLING, _BEFORE_FALSE, _BEFORE_MISSED, _FALSE, _MISSED, _AFTER_FALSE, _AFTER_MISSED = range(7)
_START = 0.5, *[0.02] * 6
# Trials that hold a site's neighbouring images to the array's. Else an empty site finds atoms in its noise.
_STEADYING = 0, 10, 10, 0, 0, 10, 10


class _Estimate(NamedTuple):
    """Both are (rows, images, steps or 1)."""

    value: Array
    trials: Array


class Triples:
    """Counts of the patterns in each three images in a row, by site and by part of the shots."""

    def __init__(self, images: list[int], sites: int) -> None:
        self._span = images[-1] - images[0]
        self._by_site = np.zeros((sites, len(images) - 2, _PATTERNS))
        self._by_part = np.zeros((_PARTS, len(images) - 2, _PATTERNS))
        self._shots = 0

    def add(self, readings: Array) -> None:
        """`readings` (shots, images, sites) are 1, 0 or MASKED."""
        shots, images, sites = readings.shape
        part = (self._shots + np.arange(shots)) % _PARTS
        self._shots += shots
        for first in range(images - 2):
            before, middle, after = readings[:, first : first + 3].transpose(1, 0, 2)
            seen = (before != MASKED) & (middle != MASKED) & (after != MASKED)
            pattern = 4 * before + 2 * middle + after
            for counts, row in (self._by_site, np.arange(sites)), (self._by_part, part[:, None]):
                cells = (_PATTERNS * row + pattern)[seen]
                counts[:, first] += np.bincount(cells, minlength=_PATTERNS * len(counts)).reshape(
                    -1, _PATTERNS
                )

    def overall(self) -> dict[str, Share]:
        """The figures of `_figures`, each along images or steps. Intervals allow for the shots' scatter."""
        parts = self._by_part[self._by_part.any((1, 2))]
        whole = parts.sum(0, keepdims=True)
        counts = np.concatenate([whole, whole - parts])
        found = {}
        for name, (values, trials) in _figures(counts, _likeliest(counts), self._span).items():
            value, others = values[0], values[1:]
            variance = others.var(0) * (len(others) - 1)
            scatter = ratio(variance, ratio(value * (1 - value), trials[0]))
            # What never happened shows no scatter, and nothing is known better than by direct counting.
            scatter = np.where(value * trials[0] >= 1, np.fmax(scatter, 1), 1)
            found[name] = _share(value, trials[0], widening(scatter, len(others) - 1))
        return found

    def by_site(self) -> dict[str, Share]:
        """The same with a first axis for the sites."""
        counts = self._by_site
        usual = _likeliest(counts.sum(0, keepdims=True))[0]
        free = np.stack(
            [_model().likeliest(counts[:, k], each, _STEADYING) for k, each in enumerate(usual)], 1
        )
        free, false_trials, missed_trials = _where_neighbours_agree(counts, free)
        estimates = _figures(counts, free, self._span)
        estimates["image_false_positive"].trials[:, 1:-1] = false_trials
        estimates["image_false_negative"].trials[:, 1:-1] = missed_trials
        return {name: _share(value, trials, 1) for name, (value, trials) in estimates.items()}


def _where_neighbours_agree(counts: Array, free: Array) -> tuple[Array, Array, Array]:
    """`free` with the middle image's errors counted directly, and the trials behind each of the two.

    With one site's few counts, the likeliest rate is too low wherever a neighbour could take the blame.
    A plain count has no such bias. The fit only says how often both neighbours mislead it.
    """
    filling, before_false, before_missed, false, missed, after_false, after_missed = np.moveaxis(free, 2, 0)
    patterns = counts.reshape(*counts.shape[:2], 2, 2, 2)
    both_empty = (
        (1 - filling) * (1 - before_false) * (1 - after_false),
        filling * before_missed * after_missed,
    )
    both_filled = (
        filling * (1 - before_missed) * (1 - after_missed),
        (1 - filling) * before_false * after_false,
    )
    free, trials = free.copy(), []
    for atom, (rightly, wrongly), other_error in (0, both_empty, missed), (1, both_filled, false):
        readings = patterns[:, :, atom, :, atom]
        unlike, pure = ratio(readings[..., 1 - atom], readings.sum(2)), rightly / (rightly + wrongly)
        counted = ((unlike - (1 - pure) * (1 - other_error)) / pure).clip(0, 1)
        worth = readings.sum(2) * pure**2
        free[..., _FALSE + atom] = np.where(worth >= 1, counted, free[..., _FALSE + atom])
        trials.append(worth)
    return free, trials[0], trials[1]


def _share(value: Array, trials: Array, factor: Array | float) -> Share:
    trials = np.where(trials >= 1, trials, 0)
    return share(value * trials, trials, factor)


@cache
def _model() -> PatternModel:
    tallies = np.zeros((2, 2, _PATTERNS, len(_START)))
    for atom, (code, pattern) in itertools.product((0, 1), enumerate(itertools.product((0, 1), repeat=3))):
        tallies[atom, atom, code, _FILLING] += 1
        for reading, false in zip(pattern, (_BEFORE_FALSE, _FALSE, _AFTER_FALSE), strict=True):
            tallies[atom ^ reading, atom, code, false + atom] += 1
    return PatternModel(tallies, np.array(_START))


def _likeliest(counts: Array) -> Array:
    """(rows, triples, chances)"""
    return _model().likeliest(counts.reshape(-1, _PATTERNS)).reshape(*counts.shape[:2], -1)


def _figures(counts: Array, free: Array, span: int) -> dict[str, _Estimate]:
    """Those of each image and step, their means, and the most that the ends' borrowed rates could be.

    `span` is how many images the last one comes after the first.
    """
    total, free = counts.sum(2), free.round(_DIGITS)
    atoms, empties = total * free[..., _FILLING], total * (1 - free[..., _FILLING])
    end_false, end_missed = free[:, -1:, _AFTER_FALSE], free[:, :1, _BEFORE_MISSED]
    false = np.hstack([end_false, free[..., _FALSE], end_false])
    missed = np.hstack([end_missed, free[..., _MISSED], end_missed])
    false_trials = np.hstack([empties[:, -1:], empties, empties[:, -1:]])
    missed_trials = np.hstack([atoms[:, :1], atoms, atoms[:, :1]])
    # No more readings can be errors than disagree with the neighbour.
    most_false, most_missed = free[:, :1, _BEFORE_FALSE], free[:, -1:, _AFTER_MISSED]
    false[:, :1], missed[:, -1:] = (
        np.minimum(false[:, :1], most_false),
        np.minimum(missed[:, -1:], most_missed),
    )
    contrast = 1 - false - missed

    lost_first = empties[:, :1] * np.nan_to_num(ratio(most_false - false[:, :1], contrast[:, :1]))
    atoms_before = np.hstack([atoms[:, :1] + lost_first, atoms])
    # Where no atom is ever seen twice, the first image's own errors would pass for a total loss.
    loss_trials = atoms_before * (atoms[:, :1] >= 1)
    later_losses = ratio(free[..., _AFTER_MISSED] - missed[:, 2:], contrast[:, 2:])
    loss = np.hstack([ratio(lost_first, atoms_before[:, :1]), later_losses]).clip(0, 1)

    def pooled(values: Array, trials: Array) -> _Estimate:
        count = trials.sum(1, keepdims=True)
        return _Estimate(ratio((values * trials).sum(1, keepdims=True), count), count)

    mean_loss = 1 - np.prod(1 - loss, axis=1, keepdims=True) ** (1 / span)
    return {
        "image_false_positive": _Estimate(false, false_trials),
        "image_false_negative": _Estimate(missed, missed_trials),
        "step_loss": _Estimate(loss, loss_trials),
        "most_false_positive": _Estimate(most_false, empties[:, :1]),
        "most_false_negative": _Estimate(most_missed, atoms[:, -1:]),
        "false_positive": pooled(false, false_trials),
        "false_negative": pooled(missed, missed_trials),
        "error_rate": pooled(np.hstack([false, missed]), np.hstack([false_trials, missed_trials])),
        "loss": _Estimate(mean_loss, span * loss_trials.mean(1, keepdims=True)),
        "filling": _Estimate(ratio(atoms_before[:, :1], total[:, :1]).clip(0, 1), total[:, :1]),
    }


def with_open_ends(figures: dict[str, Share]) -> dict[str, Share]:
    """For a first and a last image that are not alike: the intervals span all that the patterns allow."""
    false, missed, loss = (
        np.array(figures[name]) for name in ("image_false_positive", "image_false_negative", "step_loss")
    )
    most_false, most_missed = figures["most_false_positive"].high[0], figures["most_false_negative"].high[0]
    false[1:, 0], missed[1:, -1] = (0, most_false), (0, most_missed)
    empty = 1 - figures["filling"].value[0]
    # The borrowed errors could as well be atoms that were lost.
    loss[2, 0] = min(1, loss[2, 0] + np.nan_to_num(false[0, 0] * ratio(empty, 1 - empty)))
    loss[2, -1] = max(loss[2, -1], most_missed)
    loss[1, [0, -1]] = 0
    spanned = {"image_false_positive": false, "image_false_negative": missed, "step_loss": loss}
    return figures | {name: Share(*parts) for name, parts in spanned.items()}

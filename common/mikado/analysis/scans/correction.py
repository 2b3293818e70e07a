"""Removes measured detection errors from the probability of any event, and carries their uncertainty along.

A site with an atom reads 1 with the chance 1 - fn, and an empty one with the chance fp. So
(reading - fp) / (1 - fp - fn) is on average 1 for an atom and 0 for none. Errors in different sites and
images are independent, so these estimates can stand in for the terms of the event. No population enters.

Survival is also freed of the imaging loss. Among crowded sites the false positives depend on how many
neighbours are left, so survival measures them again at each point, on the sites that were empty before.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mikado.analysis.counting.axes import ScanAxes
from mikado.analysis.counting.counter import Counter, curve_matrix
from mikado.analysis.counting.selection import Block, Selection
from mikado.analysis.error_rates.rates_file import RatesLike
from mikado.analysis.events.event import Event
from mikado.analysis.events.logic import Condition, Filled, Not, repeated_terms, terms_of
from mikado.analysis.scans.points import Bias
from mikado.analysis.scans.question import Question
from mikado.analysis.scans.site_rates import SiteRates
from mikado.analysis.shares import SUCCESSES, TRIALS, ratio, scatter_variance
from mikado.arrays import Array
from mikado.errors import MikadoError

MAX_REPEATED_TERMS = 8  # each doubles the work

_NUDGE = 1e-6  # of a rate, to find how a corrected value depends on it
_TRIALS_FOR_SLOPES = 20_000  # at a point. More would not change the interval
_SURPRISE = 5.0  # standard deviations


class _Corrected(NamedTuple):
    """All are (points, curves), and `slopes` has a first axis for the rates."""

    value: Array
    variance: Array  # from the scatter between shots
    trials: Array
    slopes: Array


class Correction:
    """`add` each block of shots, and then ask for each event's `bias`."""

    def __init__(self, given: RatesLike, question: Question, selection: Selection, axes: ScanAxes) -> None:
        self._is_survival = "survival" in question.events
        for name, event in question.events.items():
            _check_correctable(event, question.members[name], selection, self._is_survival)
        self._selection = selection
        self._rates = SiteRates(given, selection.data, question)
        self.thresholds, self.warnings = self._rates.thresholds, self._rates.warnings
        self._counts = {
            name: _Count(event, Counter(axes.point, axes.points, question.members[name]), self._rates)
            for name, event in question.events.items()
        }
        if self._is_survival:
            survival, (before, after) = self._counts["survival"], question.images
            appearing = Event(survival.event.groups, Filled(after, 0), given=Not(Filled(before, 0)))
            self._counts["appearing"] = _Count(appearing, survival.counter.merged(), self._rates)

    def add(self, block: Block) -> None:
        for count in self._counts.values():
            count.add(block, self._counted(block, count.event))

    def bias(self, name: str, sums: Array) -> Bias:
        """`sums` are those of the event as it was read."""
        count = self._counts[name]
        corrected, read = count.result(), ratio(sums[SUCCESSES], sums[TRIALS])
        if unknown := np.count_nonzero(np.isnan(corrected.value) & ~np.isnan(read)):
            self.warnings.append(
                f"detection errors explain all the trials at {unknown:,} of the points, which have no value."
            )
        # The interval of what was read is stretched as far as the scatter has grown.
        read_variance, least_gain = scatter_variance(sums), count.least_gain()
        gain = np.nan_to_num(np.sqrt(ratio(read_variance, corrected.variance))).clip(least_gain, 1)
        variance = np.nan_to_num(corrected.variance - read_variance / gain**2).clip(0)
        value, slopes = corrected.value, corrected.slopes
        sites = count.sites_by_curve()
        if self._is_survival:
            excess, excess_variance, excess_slopes = self._excess_false_positives()
            kept, kept_slope = self._rates.kept(sites)
            scale, lost = (1 - excess) * kept, (1 - value) / (1 - excess)
            value, gain = (value - excess) / scale, gain * scale
            variance = (variance + excess_variance * lost**2) / scale**2
            slopes = (slopes - excess_slopes * lost) / scale
            slopes = np.concatenate([slopes, [-value * kept_slope / kept]])
        return Bias(read - gain * value, gain, variance, self._rates.shifts(slopes, sites))

    def _counted(self, block: Block, event: Event) -> Array:
        """(shots, groups or 1) where the post-selection lets the event count.

        Of survival, the first image may be post-selected. A site's own reading is then not asked for,
        since the estimate of its atom is right only if it sees both readings.
        """
        counted = block.selected[:, None]
        for image, sites, reading in self._selection.conditions:
            if self._is_survival and image == block.images[0]:
                own = event.groups[:, 0]
                is_asked = np.isin(own, sites)
                only_unmet = (block.unmet == 1)[:, None] & (block.of_image(image)[:, own] == 0)
                counted = counted | (is_asked & only_unmet) if reading else counted & ~is_asked
        return counted

    def _excess_false_positives(self) -> tuple[Array, Array, Array]:
        """The share of empty sites that gain an atom at each point, with its variance and its slopes.

        The measured rate stands in where few sites were empty.
        """
        count = self._counts["appearing"]
        appeared, gain = count.result(), count.least_gain()
        usual = self._rates.overall[count.event.terms[0].image][0] / gain
        leeway = usual**2  # they may as well vanish or double
        binomial = ratio(usual / gain + ratio(1, appeared.trials), appeared.trials)
        trust = np.nan_to_num(ratio(leeway, leeway + np.maximum(binomial, np.nan_to_num(appeared.variance))))
        excess, variance = trust * np.nan_to_num(appeared.value), (1 - trust) * leeway
        if (excess > usual + _SURPRISE * np.sqrt(variance)).any():
            self.warnings.append(
                "far more atoms appear on empty sites than the rates allow. Do atoms move, or has the "
                "imaging changed? The correction takes them for false positives."
            )
        return excess, variance, trust * np.nan_to_num(appeared.slopes)


class _Count:
    """The corrected counts of one event, and the same with each rate nudged."""

    def __init__(self, event: Event, counter: Counter, rates: SiteRates) -> None:
        self.event, self.counter, self._rates = event, counter, rates
        self._sums = counter.zeros()
        # A row for the rates as they are, and then one for each of them.
        self._nudges = _NUDGE * np.eye(1 + 2 * len(rates.images))[:, 1:].reshape(-1, len(rates.images), 2)
        self._nudged = np.zeros((len(self._nudges), 2, *counter.shape))

    def add(self, block: Block, counted: Array) -> None:
        truths, seen = self.event.read(block)
        seen &= counted
        every_shot = block._replace(selected=np.ones_like(block.selected))
        self.counter.add(self._sums, every_shot, *self._expected(truths, seen, self._nudges[0]))

        point = self.counter.point[block.shots]
        wants_more = self._nudged[0, 1].mean(1) < _TRIALS_FOR_SLOPES
        shots = np.flatnonzero((point >= 0) & wants_more[point])
        if not len(shots):
            return
        truths, seen = {term: each[shots] for term, each in truths.items()}, seen[shots]
        for totals, nudge in zip(self._nudged, self._nudges, strict=True):
            for total, values in zip(totals, self._expected(truths, seen, nudge), strict=True):
                self.counter.add_totals(total, point[shots], values)

    def _expected(self, truths: Mapping[Filled, Array], seen: Array, nudge: Array) -> tuple[Array, Array]:
        """`nudge` (images, 2) is added to the false positives and the false negatives of every site."""
        atoms = {}
        for term, filled in truths.items():
            rates = self._rates.by_site[term.image][:, self.event.sites_of(term)]
            false_positive, false_negative = rates + nudge[self._rates.images.index(term.image), :, None]
            atoms[term] = (filled - false_positive) / (1 - false_positive - false_negative)
        return self.event.expect(atoms, seen)

    def result(self) -> _Corrected:
        values = ratio(self._nudged[:, 0], self._nudged[:, 1])
        value = ratio(self._sums[SUCCESSES], self._sums[TRIALS])
        return _Corrected(
            value, scatter_variance(self._sums), self._sums[TRIALS], (values[1:] - values[0]) / _NUDGE
        )

    def least_gain(self) -> float:
        """Each of the event's terms shrinks its contrast by at most that of the term's own image."""
        assert isinstance(self.event.happens, Condition)
        contrasts = [1 - self._rates.overall[term.image].sum() for term in set(terms_of(self.event.happens))]
        return max(float(np.prod(contrasts)), np.finfo(float).eps)

    def sites_by_curve(self) -> Array:
        """Sparse (sites, curves), with a one for each site that a curve rests on."""
        incidence = curve_matrix(list(self.event.groups), self._rates.sites)
        return ((incidence @ self.counter.members) > 0).astype(float)  # type: ignore[no-any-return]


def _check_correctable(event: Event, members: Array, selection: Selection, is_survival: bool) -> None:
    if event.has_array:
        raise MikadoError(
            "an array does not say which readings it rests on, so it cannot be corrected. "
            "Write the event and the condition as expressions, or leave out the correction."
        )
    if len(repeated := repeated_terms(event.joint)) > MAX_REPEATED_TERMS:
        raise MikadoError(
            f"{len(repeated)} terms stand more than once in the event and its condition, and a correction "
            f"takes up to {MAX_REPEATED_TERMS}. Write them more simply, or leave out --correct."
        )
    counted = members.sum(1) > 0
    for image, sites, _ in selection.conditions:
        if is_survival and image == selection.images[0]:
            continue
        if any(
            np.isin(event.sites_of(term)[counted], sites).any() for term in event.terms if term.image == image
        ):
            raise MikadoError(
                f"the post-selection on image {image} changes the error rates of sites that are counted, so "
                "they cannot be corrected. Say it with --event and --given, count other sites with --sites, "
                "or leave out --correct."
            )

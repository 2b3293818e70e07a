"""Removes measured detection errors and imaging loss from a share, and carries their uncertainty along.

The detector's prior follows each frame's filling, and so do its error rates. A corrected share is
therefore counted with a fixed threshold on each site's brightness, whose rates `fidelity` measures too.
Among crowded sites even those depend on the neighbours, so survival takes its false positives from
the sites that were empty before, at each point.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from mikado.analysis.counting.selection import positions
from mikado.analysis.data import geometry
from mikado.analysis.error_rates.measurement import calibrations_of
from mikado.analysis.error_rates.rates_file import Errors, Figure, RatesFile, RatesLike, read_rates
from mikado.analysis.scans.points import Bias
from mikado.analysis.shares import SUCCESSES, TRIALS, ratio
from mikado.arrays import Array
from mikado.errors import MikadoError

_LEAST_CONTRAST = 0.2
_SURPRISE = 5.0  # standard deviations


class SurvivalCounts(NamedTuple):
    """What the correction of survival needs beside its own sums."""

    loading: Array  # (points, groups) as read in the first image, before any post-selection
    # These are (points,), over the sites of all groups.
    whole_loading: Array
    whole_survival: Array
    appeared: Array
    empties: Array


class Correction:
    """The rates of each group of sites. They are always false positives, false negatives and departures."""

    def __init__(self, given: RatesLike, data: xr.Dataset, groups: Any) -> None:
        """`groups` is a sparse matrix (sites, groups) of ones."""
        file = read_rates(given)
        self.warnings: list[str] = []
        self.thresholds: Array | None = None
        order = _site_order(file, data)
        errors: Errors = file
        sites: Sequence[Errors] = file.sites
        correlation = file.correlation
        if file.fixed_threshold and "brightness" in data and order is not None:
            errors = fixed = file.fixed_threshold
            sites, correlation = fixed.sites, fixed.correlation
            self.thresholds = np.array([site.threshold for site in fixed.sites], np.float32)[order]
        else:
            self.warnings.append(
                "without each site's brightness and the fixed thresholds of `mikado fidelity`, the rates are "
                "taken to hold at every filling. That is so only for results detected with --threshold."
            )
        if file.calibrations and set(calibrations_of(data)) - set(file.calibrations):
            self.warnings.append("the rates were measured under another calibration, and may not hold here.")

        def departures(each: Any) -> list[Figure]:
            return [each.loss] if file.hopping_assumed_absent else [each.loss, each.hopping]

        overall, deviations = _summed([[errors.false_positive], [errors.false_negative], departures(file)])
        if np.isnan(overall).any() or (1 - overall[:2].sum()) * (1 - overall[2]) < _LEAST_CONTRAST:
            raise MikadoError("these rates are unknown or too large to correct for. Measure them again.")
        variances, axes = np.linalg.eigh(np.outer(deviations, deviations) * correlation)
        self._overall = overall
        self._modes = list((axes * np.sqrt(variances.clip(0))).T[:, :, None])
        self._rates = np.repeat(overall[:, None], groups.shape[1], 1)
        self._whole = overall
        if order is not None:
            each_site = [
                _summed([[errors.false_positive], [errors.false_negative], departures(site)])
                for errors, site in zip(sites, file.sites, strict=True)
            ]
            values, deviations = np.array(each_site).transpose(1, 2, 0)
            self._by_group(values, deviations, order, groups)

    def _by_group(self, values: Array, deviations: Array, order: Array, groups: Any) -> None:
        """A group differs from the whole array as its sites do, as far as that was measured."""
        known = np.isfinite(values)
        differences = np.where(known, values - ratio(np.nansum(values, 1), known.sum(1))[:, None], 0)
        noise = np.where(known, deviations, 0) ** 2
        # Sites may differ by less than their own errors: each is trusted by the share that is real.
        real = ratio((differences**2 - noise).sum(1), known.sum(1)).clip(0)[:, None]
        trust = np.where(
            known, np.nan_to_num(ratio(real, real + ratio(noise.sum(1), known.sum(1))[:, None])), 0
        )
        sizes, members = groups.sum(0), groups.sum(1) > 0
        self._rates += (trust * differences)[:, order] @ groups / sizes
        self._whole = self._overall + (trust * differences)[:, order][:, members].mean(1)
        unknown = np.nan_to_num(real * (1 - trust))[:, order] @ groups / sizes**2 * (1 - sizes / len(order))
        self._modes += list(np.eye(3)[:, :, None] * np.sqrt(unknown))

    def loading(self, sums: Array) -> Bias:
        """`sums` is (TERMS, points, groups), as for the others."""
        return self._bias(sums, lambda rates, _: (rates[0], 1 - rates[0] - rates[1]))

    def weight_of_a_hole(self) -> float:
        """Raised to the number of a target's holes, its mean undoes the holes that false positives hide."""
        return float(-self._whole[0] / (1 - self._whole[0]))

    def perfect(self, sums: Array, hidden: Array, sites: int) -> Bias:
        """`hidden` is the mean of that weight over the shots, with 0 for those that look perfect."""

        def line(rates: Array, _: Array) -> tuple[Array, Array]:
            offset = -hidden * np.nan_to_num(ratio(rates[0], self._rates[0]))
            return offset, (1 - rates[1] / (1 - rates[0])) ** sites

        return self._bias(sums, line)

    def survival(self, sums: Array, counts: SurvivalCounts, steps: int) -> Bias:
        excess, variance = self._excess_false_positives(counts, self._whole)
        if (excess > self._whole[0] + _SURPRISE * np.sqrt(variance)).any():
            self.warnings.append(
                "far more atoms appear on empty sites than the rates allow. Do atoms move, or has the "
                "imaging changed? The correction takes them for false positives."
            )

        def line(rates: Array, change: Array) -> tuple[Array, Array]:
            excess, _ = self._excess_false_positives(counts, self._whole + change)
            false, (phantoms, _) = rates[0] + excess[:, None], _misread(counts.loading, rates)
            return false, (1 - phantoms) * (1 - rates[1] - false) * (1 - rates[2]) ** steps

        bias = self._bias(sums, line)
        lost = 1 - (ratio(sums[SUCCESSES], sums[TRIALS]) - bias.offset) / (1 - bias.offset)
        return bias._replace(variance=variance[:, None] * (lost / bias.gain) ** 2)

    def _excess_false_positives(self, counts: SurvivalCounts, rates: Array) -> tuple[Array, Array]:
        """Over the measured rate, which stands in where few sites were empty, and that excess's variance."""
        phantoms, missed = _misread(counts.whole_loading, rates)
        pure = 1 - phantoms - missed
        seen = ratio(
            ratio(counts.appeared, counts.empties) * (1 - phantoms) - missed * counts.whole_survival, pure
        )
        usual = missed * counts.whole_survival + rates[0].clip(0)
        noise = ratio(usual * (1 - usual) + ratio(1, counts.empties), counts.empties * pure**2)
        leeway = self._whole[0] ** 2  # it may as well vanish or double
        trust = np.where(pure > 0, np.nan_to_num(ratio(leeway, leeway + noise)), 0)
        return trust * np.nan_to_num(seen - rates[0]), (1 - trust) * leeway

    def _bias(self, sums: Array, line: Callable[[Array, Array], tuple[Array, Array]]) -> Bias:
        """`line` gives the offset and the gain for the groups' rates, and for the change common to them."""
        raw = ratio(sums[SUCCESSES], sums[TRIALS])
        offset, gain = (np.broadcast_to(part, raw.shape) for part in line(self._rates, np.zeros(3)))
        gain = np.where(gain > 0, gain, np.nan)
        shifts = []
        for number, mode in enumerate(self._modes):
            # A small step, since a whole deviation can leave the range of a chance.
            moved = line(self._rates + 1e-3 * mode, 1e-3 * mode[:, 0] * (number < 3))
            shifts.append(1e3 * (ratio(raw - moved[0], moved[1]) - (raw - offset) / gain))
        return Bias(offset, gain, np.zeros_like(raw), np.array(shifts))


def _misread(read: Array, rates: Array) -> tuple[Array, Array]:
    """Of the sites that read as filled, the share that is empty; and the other way round."""
    filled = ((read - rates[0]) / (1 - rates[0] - rates[1])).clip(0, 1)
    false, missed = (1 - filled) * rates[0], filled * rates[1]
    phantoms = np.nan_to_num(ratio(false, false + filled - missed), nan=1)
    return phantoms, np.nan_to_num(ratio(missed, missed + 1 - filled - false), nan=1)


def _summed(figures: list[list[Figure]]) -> tuple[Array, Array]:
    """The value and the error of each sum."""
    values = [sum(np.nan if part.value is None else part.value for part in parts) for parts in figures]
    return np.array(values), np.array([max(part.error for part in parts) for parts in figures])


def _site_order(file: RatesFile, data: xr.Dataset) -> Array | None:
    """Each site's place among those of the rates, or None if those list no sites."""
    if not file.sites:
        return None
    ours, theirs = positions(data), np.array([(site.row, site.column) for site in file.sites], float)
    order = np.arange(len(theirs)) if len(theirs) == data.sizes["site"] else None
    if ours is not None and np.isfinite(theirs).all():
        order = geometry.matching(ours, theirs)
    if order is None or (file.fixed_threshold and len(file.fixed_threshold.sites) != len(theirs)):
        raise MikadoError(
            "the rates were measured on other sites than these. Detect both runs with one calibration, or "
            "give a file with only false_positive, false_negative and loss."
        )
    return order

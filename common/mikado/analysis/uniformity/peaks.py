"""An atom's brightness at each site: the step from the empty peak of its histogram to that of one atom.

The mean over the readings that the detector calls filled would be simpler, but is wrong in two ways. The
threshold cuts more off a dim site's peak than off a bright one's, which pulls both towards the calibrated
value. And among crowded sites, a neighbour that is brighter than calibrated adds to every reading, empty or
filled. So each histogram is fitted with a Gaussian for each number of atoms, without the labels.

The sites lend each other the peaks' widths and the level of the empty peak. They never share a brightness.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.analysis.shares import ratio
from mikado.analysis.uniformity.histograms import Histograms, Labelled, usual_loading
from mikado.arrays import Array

_MOST_ROUNDS = 300
_SETTLED = 2e-5  # of an atom's brightness, from one round to the next
_LENT_READINGS = 20  # what the whole array's shape of the peaks counts for, beside a site's own readings
_NARROWEST = 1e-4  # of an atom's brightness: keeps noiseless readings from dividing by zero
_OUTLIERS = 1e-4  # the density of readings that belong to no peak, for each atom's worth of light
_OFTEN_EMPTY = 0.1  # the few empty readings of a fuller site may be atoms that left during the exposure
_QUADRATURE = np.polynomial.hermite_e.hermegauss(15)

# Where the fit starts.
_FIRST_WIDTH, _DIMMEST_START = 0.15, 0.1  # of an atom's brightness
_CLEARLY_LIT = 4.0  # standard errors by which a site's mean light lies above the empty level

# When a second peak is taken for atoms, and not for the tail of the empty one.
_APART = 2.0  # standard deviations of the empty peak, at least
_TAIL_SHARE = 0.1  # of the usual loading: as many readings may be false positives
_TAIL_LIGHT = 0.55  # of the usual brightness: a peak that is fitted to a tail lies below this
_LEAST_TAIL = 0.01  # of all readings
_CHANCE_OF_SO_MANY, _CHANCE_OF_A_VALLEY = 1e-2, 1e-3


class Brightness(NamedTuple):
    """Arrays are (sites,), and NaN where a site shows no peak of atoms."""

    value: Array  # photoelectrons
    error: Array  # its standard deviation
    loading: Array  # the share of the readings that lie in the peaks of atoms


@dataclass
class _Peaks:
    """Peak k, of k atoms, lies at `empty + k * step`."""

    empty: Array  # (sites,)
    step: Array  # (sites,)
    weights: Array  # (peaks, sites)
    variances: Array  # (peaks, sites)

    @property
    def atoms(self) -> Array:
        """(peaks, 1)"""
        return np.arange(len(self.weights))[:, None]

    @property
    def centres(self) -> Array:
        return np.asarray(self.empty + self.atoms * self.step)

    def shares(self, readings: Array, outliers: Array) -> Array:
        """(peaks, sites, n) the chance that each of the readings (sites, n) belongs to each peak."""
        heights = self.weights / np.sqrt(2 * np.pi * self.variances)
        distances = (readings - self.centres[..., None]) ** 2 / self.variances[..., None]
        densities = heights[..., None] * np.exp(-distances / 2)
        return np.asarray(densities / (densities.sum(0) + outliers[:, None]))


def fitted_brightness(histograms: Histograms, labelled: Labelled) -> Brightness:
    fit = _Fit(histograms, labelled)
    for _ in range(_MOST_ROUNDS):
        before = fit.peaks.step
        fit.improve()
        # A dead trap has no second peak that could settle.
        if (np.abs(fit.peaks.step / before - 1) < _SETTLED)[fit.shows_atoms()].all():
            break
    found = fit.peaks.step, fit.errors(), 1 - fit.peaks.weights[0]
    return Brightness(*np.where(fit.shows_atoms(), found, np.nan))


class _Fit:
    """Expectation-maximisation, for all the sites at once."""

    def __init__(self, histograms: Histograms, labelled: Labelled) -> None:
        self._histograms, self._readings = histograms, histograms.counts.sum(1)
        unit = labelled.rough_brightness
        self._narrowest, self._outliers = (_NARROWEST * unit) ** 2, _OUTLIERS / unit
        self._filled = labelled.often_filled
        # These sites show the empty peak, and speak for the others.
        self._emptied = self._filled & (labelled.loading <= 1 - _OFTEN_EMPTY)
        self._empty_scatter = np.maximum(_scatter_of_empty_levels(labelled, self._emptied), self._narrowest)
        self.peaks = self._start(labelled)

    def _start(self, labelled: Labelled) -> _Peaks:
        counts, means, variances = self._histograms
        unit, peaks = labelled.rough_brightness, labelled.most_atoms + 1
        empty, noise = 0.0, float(_FIRST_WIDTH * np.median(unit)) ** 2
        if self._emptied.any():
            empty = float(np.median(labelled.empty_level[self._emptied]))
            noise = float(np.median(labelled.empty_variance[self._emptied]))
        # Atoms too dim for the detector's threshold show in the moments: <b²> - noise = brightness <b>.
        light = np.nan_to_num(ratio((counts * (means - empty)).sum(1), self._readings))
        squares = ratio((counts * ((means - empty) ** 2 + variances)).sum(1), self._readings)
        is_lit = light > _CLEARLY_LIT * np.sqrt(noise / np.maximum(self._readings, 1))
        by_moments = np.fmin(ratio(squares - noise, light), unit).clip(_DIMMEST_START * unit)
        step = np.where(is_lit & ~self._filled, by_moments, unit)
        loading = np.where(self._filled, labelled.loading, light / step).clip(0.01, 0.99)
        weights = np.array([1 - loading, *[loading / (peaks - 1)] * (peaks - 1)])
        widths = noise + self._narrowest + np.arange(peaks)[:, None] * (_FIRST_WIDTH * step) ** 2
        return _Peaks(np.full(len(step), empty), step, weights, widths)

    def improve(self) -> None:
        counts, means, within_bins = self._histograms
        peaks = self.peaks
        members = counts * peaks.shares(means, self._outliers)
        sizes, light = members.sum(2), (members * means).sum(2)
        self._weigh(sizes)
        self._place(sizes, light)
        squares = (members * ((means - peaks.centres[..., None]) ** 2 + within_bins)).sum(2)
        self._widen(sizes, squares)

    def _weigh(self, sizes: Array) -> None:
        """The loading is the site's own. With few atoms, it takes the array's shares of two and three."""
        sizes = sizes + 1e-9  # no peak may vanish for good
        usual = sizes[1:, self._filled].sum(1, keepdims=True) / sizes[1:, self._filled].sum()
        numbers = (sizes[1:] + _LENT_READINGS * usual) / (sizes[1:].sum(0) + _LENT_READINGS)
        self.peaks.weights = np.vstack([sizes[0], sizes[1:].sum(0) * numbers]) / sizes.sum(0)

    def _place(self, sizes: Array, light: Array) -> None:
        """Weighted least squares for a line through the peaks, against their numbers of atoms."""
        peaks, atoms = self.peaks, self.peaks.atoms
        usual_empty = _pooled(light[0], sizes[0], self._emptied)
        precision, pull = sizes / peaks.variances, light / peaks.variances
        of_empty = precision.sum(0) + 1 / self._empty_scatter
        of_both, of_step = (atoms * precision).sum(0), (atoms**2 * precision).sum(0)
        to_empty, to_step = pull.sum(0) + usual_empty / self._empty_scatter, (atoms * pull).sum(0)
        step = ratio(of_empty * to_step - of_both * to_empty, of_empty * of_step - of_both**2)
        peaks.step = np.where(step > np.sqrt(self._narrowest), step, peaks.step)
        peaks.empty = (to_empty - of_both * peaks.step) / of_empty

    def _widen(self, sizes: Array, squares: Array) -> None:
        """Shot noise adds to the empty peak's variance, in proportion to the light."""
        peaks, filled, emptied = self.peaks, self._filled, self._emptied
        of_one_atom = _pooled(squares[1], sizes[1], filled)
        noise = _pooled(squares[0], sizes[0], emptied) if emptied.any() else of_one_atom
        growth = max(of_one_atom - noise, 0) / peaks.step[filled].mean()
        expected = noise + growth * peaks.atoms * peaks.step
        own = (squares + _LENT_READINGS * expected) / (sizes + _LENT_READINGS)
        peaks.variances = np.maximum(own, self._narrowest)

    def errors(self) -> Array:
        """(sites,) of `step`, from the Fisher information. It counts what the overlap of the peaks hides."""
        peaks, (nodes, node_weights) = self.peaks, _QUADRATURE
        count, deviations = len(peaks.weights), np.sqrt(peaks.variances)
        information = np.zeros((len(peaks.step), 2 + 2 * count, 2 + 2 * count))
        for centre, deviation, weight in zip(peaks.centres, deviations, peaks.weights, strict=True):
            readings = centre[:, None] + deviation[:, None] * nodes
            shares = peaks.shares(readings, self._outliers)
            distances = (readings - peaks.centres[..., None]) / deviations[..., None]
            slopes = shares * distances * (peaks.step / deviations)[..., None]
            # The log-likelihood's derivatives by the step and the empty level, both in units of the step, by
            # the logarithms of the weights, and by those of the variances.
            scores = np.array(
                [
                    (peaks.atoms[..., None] * slopes).sum(0),
                    slopes.sum(0),
                    *(shares - peaks.weights[..., None]),
                    *(shares * (distances**2 - 1) / 2),
                ]
            ).transpose(1, 0, 2)
            expected = (self._readings * weight)[:, None, None] * node_weights / node_weights.sum()
            information += (scores * expected) @ scores.transpose(0, 2, 1)
        known = np.tile([1e-6, 0, *[1e-3] * count, *[_LENT_READINGS / 2] * count], (len(peaks.step), 1))
        known[:, 1] = peaks.step**2 / self._empty_scatter + 1e-6
        information += known[:, :, None] * np.eye(known.shape[1])
        return np.asarray(peaks.step * np.sqrt(np.linalg.inv(information)[:, 0, 0]))

    def shows_atoms(self) -> Array:
        """(sites,) whether the second peak is one of atoms, and not the tail of the empty one."""
        peaks = self.peaks
        noise = np.maximum(peaks.variances[0], np.median(peaks.variances[0, self._filled]))
        apart = peaks.step > _APART * np.sqrt(noise)
        return np.asarray(apart & (self._is_like_the_others(apart) | self._has_a_valley()))

    def _is_like_the_others(self, apart: Array) -> Array:
        """Too bright and too frequent for a tail. This decides where the peaks overlap, or shots are few."""
        peaks, readings = self.peaks, self._readings
        loading = np.where(apart, 1 - peaks.weights[0], 0)
        tail = np.fmax(_TAIL_SHARE * usual_loading(loading), _LEAST_TAIL)
        is_frequent = _chance_of_at_least(loading * readings, readings, tail) < _CHANCE_OF_SO_MANY
        return np.asarray(is_frequent & (peaks.step > _TAIL_LIGHT * np.median(peaks.step[self._filled])))

    def _has_a_valley(self) -> Array:
        """A tail only ever falls. This finds the atoms of a trap that is very dim, or seldom loads."""
        counts, means, _ = self._histograms
        in_atoms = (means - self.peaks.empty[:, None]) / self.peaks.step[:, None]
        peak, valley = ((counts * (np.abs(in_atoms - place) < 1 / 4)).sum(1) for place in (1, 1 / 2))
        return np.asarray(_chance_of_at_least(peak, peak + valley, 0.5) < _CHANCE_OF_A_VALLEY)


def _pooled(totals: Array, readings: Array, sites: Array) -> float:
    """The mean over all the readings of these sites, or 0 if they have none."""
    return float(np.nan_to_num(ratio(totals[sites].sum(), readings[sites].sum())))


def _chance_of_at_least(successes: Array, trials: Array, chance: float) -> Array:
    return np.asarray(special.bdtrc(np.rint(successes) - 1, trials.astype(int), chance))


def _scatter_of_empty_levels(labelled: Labelled, sites: Array) -> float:
    """The variance of the empty peak's level from site to site, without what their noise alone would give."""
    if not sites.any():
        return 0.0
    levels = labelled.empty_level[sites]
    noise = np.mean(labelled.empty_variance[sites] / labelled.empty_readings[sites])
    between = max(levels.var(ddof=1) - noise, 0) if len(levels) > 1 else 0.0
    return float(between + noise / len(levels))  # the mean level is not known exactly either

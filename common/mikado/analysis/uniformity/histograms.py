"""Each site's histogram of brightness in one image, gathered without holding the shots in memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from mikado.analysis.counting.selection import shot_slices
from mikado.analysis.data.images import image_places
from mikado.analysis.shares import ratio
from mikado.arrays import Array

_BINS_PER_ATOM = 16
_BELOW_ZERO, _ABOVE_THE_FULLEST = 1, 2  # atoms' worth of light that the bins reach beyond the outer peaks


class Labelled(NamedTuple):
    """What the detector's own labels say of each site. Arrays are (sites,), and NaN where it had none."""

    loading: Array
    per_atom: Array  # photoelectrons
    empty_readings: Array
    empty_level: Array  # photoelectrons
    empty_variance: Array
    most_atoms: int  # in any one trap

    @property
    def often_filled(self) -> Array:
        """The sites whose atoms far outnumber their false positives."""
        return np.asarray(self.loading >= usual_loading(self.loading) / 2)

    @property
    def rough_brightness(self) -> Array:
        """An atom's light at each site. The labels' threshold biases it, so it only starts the fit."""
        often = self.often_filled
        return np.where(often, self.per_atom, np.median(self.per_atom[often]))


class Histograms(NamedTuple):
    """Arrays are (sites, bins). A bin keeps its own mean and variance, so a peak may be narrower than it."""

    counts: Array
    means: Array
    variances: Array


def usual_loading(loading: Array) -> float:
    """That of the site of an average atom, which empty parts of the array do not lower."""
    return float(ratio((loading**2).sum(), loading.sum()))


def labelled_light(data: xr.Dataset, image: int, places: Array) -> Labelled:
    sums, shots, most = np.zeros((5, len(places))), 0, 1
    counted = "occupation" if "occupation" in data else "occupied"
    for light, atoms in _blocks(data, image, places, "brightness", counted):
        filled, dark = atoms > 0, light * (atoms == 0)
        terms = filled, light * filled / np.maximum(atoms, 1), ~filled, dark, dark**2
        sums += [term.sum(0) for term in terms]
        shots, most = shots + len(light), max(most, int(atoms.max(initial=0)))
    times_filled, per_atom, times_empty, dark, dark_squared = sums
    level = ratio(dark, times_empty)
    variance = (ratio(dark_squared, times_empty) - level**2).clip(0)
    return Labelled(times_filled / shots, ratio(per_atom, times_filled), times_empty, level, variance, most)


def histograms(data: xr.Dataset, image: int, places: Array, labelled: Labelled) -> Histograms:
    """Readings far beyond the peaks, as from cosmic rays, are left out."""
    bins = _BINS_PER_ATOM * (_BELOW_ZERO + labelled.most_atoms + _ABOVE_THE_FULLEST)
    sums, unit = np.zeros((3, len(places) * bins)), labelled.rough_brightness
    for (light,) in _blocks(data, image, places, "brightness"):
        own_bin = np.floor((light / unit + _BELOW_ZERO) * _BINS_PER_ATOM)
        within = (own_bin >= 0) & (own_bin < bins)
        cell, values = (own_bin + bins * np.arange(len(places)))[within].astype(np.int64), light[within]
        for power, total in enumerate(sums):
            total += np.bincount(cell, values**power, len(total))
    counts, light, squares = sums.reshape(3, len(places), bins)
    means = light / np.maximum(counts, 1)
    return Histograms(counts, means, (squares / np.maximum(counts, 1) - means**2).clip(0))


def _blocks(data: xr.Dataset, image: int, places: Array, *quantities: str) -> Iterator[list[Array]]:
    """The quantities as (shots, sites), of the shots in which that image can be trusted."""
    (place,) = image_places(data, [image])
    for shots in shot_slices(data, len(quantities)):
        values = [data.variables[name][shots, place].values[:, places].astype(float) for name in quantities]
        trusted = np.isfinite(values[0]).all(1)
        yield [each[trusted] for each in values]

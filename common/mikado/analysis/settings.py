"""The one rule for when two values of a parameter are the same setting. NumPy only.

They are if they differ only as arithmetic rounds: `np.arange(-3, 3, 0.2)` holds 0.20000000000000284.
Points, `--where`, printed tables and the check of a table against sent values all go by this.
"""

import math

import numpy as np

from mikado.arrays import Array

_OF_THE_SPREAD = 1e-11  # sums and differences of larger numbers leave errors of up to this
_LEAST_ROUNDINGS = 4  # in units of a number's last bit
_SET_APART = 1000  # the next setting is this many times further away than a rounding error
_USUAL_DIGITS, _ALL_DIGITS = 7, 17


class Settings:
    """The distinct settings among a parameter's numbers."""

    def __init__(self, numbers: Array) -> None:
        numbers = np.asarray(numbers, float)
        known = np.isfinite(numbers)
        distinct = np.unique(numbers[known])
        rounding = _rounding(distinct)
        firsts = _starts_a_setting(distinct, rounding)
        self.values: Array = distinct[firsts]
        """In rising order. Each is the lowest of the numbers that stand for it."""
        self.places: Array = np.where(known, np.searchsorted(self.values, numbers, "right") - 1, -1)
        """Each number's place among `values`, or -1 where it is not finite."""
        steps = np.diff(self.values, prepend=-np.inf, append=np.inf)
        # A name this close to a setting cannot be taken for its neighbour's.
        self._leeway = np.minimum(steps[:-1], steps[1:]) / _SET_APART
        self._rounding = np.minimum(rounding[firsts], self._leeway)

    def of_each(self) -> Array:
        """Each number's setting, or NaN."""
        return np.asarray(np.append(self.values, np.nan)[self.places])

    def name(self, place: int) -> str:
        """A setting in writing, with as many digits as tell it from its neighbours."""
        value = float(self.values[place])
        if abs(value) <= self._rounding[place]:
            return "0"
        whole_digits = math.floor(math.log10(abs(value))) + 1
        fewest = whole_digits if _USUAL_DIGITS < whole_digits < _ALL_DIGITS else _USUAL_DIGITS
        for digits in range(fewest, _ALL_DIGITS):
            if abs(float(text := f"{value:.{digits}g}") - value) <= self._leeway[place]:
                return text
        return repr(value)

    def meant_by(self, typed: float) -> float:
        """The setting that a typed number equals but for rounding, or is the name of. Else that number."""
        if not len(self.values) or not math.isfinite(typed):
            return typed
        place = self.nearest(typed)
        value = float(self.values[place])
        same = abs(typed - value) <= self._rounding[place] or typed == float(self.name(place))
        return value if same else typed

    def nearest(self, number: float) -> int:
        return int(np.abs(self.values - number).argmin())


def names_of(values: Array) -> list[str]:
    """Each value in writing. Different settings never read alike."""
    if values.dtype.kind != "f":
        return [str(value) for value in values]
    settings = Settings(values)
    places = settings.places.tolist()
    names = {place: settings.name(place) for place in set(places) if place >= 0}
    return [names.get(place, str(value)) for place, value in zip(places, values, strict=True)]


def _rounding(distinct: Array) -> Array:
    """How far rounding may have moved each of these sorted numbers.

    The scan's size is taken from its middle half, so that a reference shot far away has no say.
    """
    if not len(distinct):
        return distinct
    outer = math.ceil((len(distinct) - 1) / 4)
    spread = max(distinct[-1 - outer] - distinct[outer], 0)
    sizes = np.abs(distinct)
    typical_size = np.quantile(sizes, 0.5, method="lower")
    last_bit = np.spacing(np.maximum(sizes, typical_size))
    roundings = max(_LEAST_ROUNDINGS, len(distinct) / 2)  # each step of a scan can add half a bit
    return np.asarray(np.maximum(roundings * last_bit, _OF_THE_SPREAD * spread))


def _starts_a_setting(distinct: Array, rounding: Array) -> Array:
    """Whether each of the sorted numbers is another setting than the one before it.

    A run of close numbers is one setting only as a whole, so that a fine scan is never chained together.
    """
    if not len(distinct):
        return np.zeros(0, bool)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    starts_a_run = gaps[:-1] > rounding
    first = np.flatnonzero(starts_a_run)
    last = np.append(first[1:], len(distinct)) - 1
    width = distinct[last] - distinct[first]
    clearance = np.minimum(gaps[first], gaps[last + 1])
    is_one_setting = (width <= rounding[first]) & (_SET_APART * width <= clearance)
    return np.asarray(starts_a_run | ~np.repeat(is_one_setting, last - first + 1))

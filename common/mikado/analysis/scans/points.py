"""The points of a curve: shares of atoms, and what a correction does to them. NumPy only."""

from typing import NamedTuple, Self

import numpy as np

from mikado.analysis.shares import SUCCESSES, TRIALS, Share, dispersion, ratio, shot_share, widening
from mikado.arrays import Array

_POOLED_WEIGHT = 10  # in shots, of the whole curve's scatter in each point's


class Bias(NamedTuple):
    """What is read is `offset + gain * truth`. All are shaped like the points."""

    offset: Array
    gain: Array
    variance: Array  # that the correction adds to each point by itself
    shifts: Array  # (sources, ...) of all points together, for one deviation of each uncertain rate

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Self:
        return cls(np.zeros(shape), np.ones(shape), np.zeros(shape), np.zeros((0, *shape)))


class Points(NamedTuple):
    sums: Array  # (TERMS, ...)
    bias: Bias

    def __repr__(self) -> str:
        return f"<Counts of a scan's points, in the shape {self.sums.shape[1:]}>"

    def at(self, index: tuple[object, ...]) -> "Points":
        offset, gain, variance, shifts = self.bias
        each: tuple[slice, ...] = (slice(None), *index)  # type: ignore[arg-type]
        return Points(
            self.sums[each], Bias(offset[each[1:]], gain[each[1:]], variance[each[1:]], shifts[each])
        )

    def reshaped(self, shape: list[int]) -> "Points":
        offset, gain, variance = (part.reshape(shape) for part in self.bias[:3])
        bias = Bias(offset, gain, variance, self.bias.shifts.reshape(len(self.bias.shifts), *shape))
        return Points(self.sums.reshape(len(self.sums), *shape), bias)

    @property
    def values(self) -> Array:
        return np.asarray(
            (ratio(self.sums[SUCCESSES], self.sums[TRIALS]) - self.bias.offset) / self.bias.gain
        )

    def share(self) -> Share:
        """A corrected value is not clipped to 0 and 1, which would bias means and fits."""
        value, low, high = ((part - self.bias.offset) / self.bias.gain for part in shot_share(self.sums))
        added = np.sqrt(self.bias.variance + np.square(self.bias.shifts).sum(0))
        return Share(value, value - np.hypot(value - low, added), value + np.hypot(high - value, added))

    def errors(self, expected: Array) -> Array:
        """The deviations that points would have around `expected`. Their own would favour lucky ones."""
        scatter, freedom = dispersion(self.sums)
        pooled = widening(np.nan_to_num(ratio(scatter @ freedom, freedom.sum()), nan=1), freedom.sum())
        trials = (
            self.sums[TRIALS] * (freedom + _POOLED_WEIGHT) / (scatter * freedom + pooled * _POOLED_WEIGHT)
        )
        least = 0.5 / (trials + 1)
        read = np.clip(self.bias.offset + self.bias.gain * expected, least, 1 - least)
        return np.asarray(np.sqrt(read * (1 - read) / trials / self.bias.gain**2 + self.bias.variance))

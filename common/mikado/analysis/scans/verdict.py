"""What can be wrong with a fit. Every model is judged by these tests, which need none of its names."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from mikado.analysis.scans.least_squares import Solution
from mikado.analysis.scans.models import Problem
from mikado.analysis.scans.points import Points
from mikado.analysis.shares import dispersion
from mikado.arrays import Array

_UNLIKELY = 1e-3  # the chance below which a fit counts as refuted, or a feature as real
ABOUT_AS_WELL = float(stats.chi2.isf(_UNLIKELY, 1))  # in chi-square
_APART = 3.0  # standard deviations, from which the fit's own interval does not cover another solution
_INSIDE_A_GAP = np.array([0.29, 0.5, 0.83])  # no fringe has a node at all three
_FLAT = 1e-3  # of the curve's variation
_FAR = 1e4  # spans of the scan


@dataclass(frozen=True)
class Verdict:
    problem: Problem
    x: Array
    points: Points
    errors: Array  # of the points, as the fit weighted them
    fit: Solution

    @property
    def freedom(self) -> int:
        return len(self.x) - len(self.problem.free)

    @property
    def reduced_chi_square(self) -> float:
        return self.fit.chi_square / self.freedom

    @property
    def excess_scatter(self) -> float:
        """The factor on every variance, where the points scatter more than their errors say."""
        return max(self.reduced_chi_square, 1.0)

    def problems(self, others: list[Solution]) -> list[str]:
        """`others` are the further minima that were found, under the same weights."""
        found = list(self._of_the_search())
        # The errors are themselves measured, on this many shots.
        measured = dispersion(self.points.sums)[1].sum() or 1e9
        if stats.f.sf(self.reduced_chi_square, self.freedom, measured) < _UNLIKELY:
            found.append(f"the curve misses the points: reduced chi-square is {self.reduced_chi_square:.1f}")
        if self._is_only_noise():
            return [*found, "the curve is no better than a constant"]
        return [*found, *self._of_each_parameter(), *self._of_other_solutions(others)]

    @property
    def _deviations(self) -> Array:
        return np.asarray(self.fit.errors * np.sqrt(self.excess_scatter))

    def _curve(self, changed: int | None = None, to: float = 0.0, shift: float = 0.0) -> Array:
        """The fitted curve at x + `shift`, with one parameter changed."""
        values = self.fit.values.copy()
        if changed is not None:
            values[changed] = to
        return self.problem.curve(self.x + shift, values)

    def _is_flat(self, curve: Array) -> bool:
        return not np.ptp(curve) > _FLAT * np.ptp(self._curve())  # also where it is undefined

    def _of_the_search(self) -> Iterator[str]:
        names, fit = np.array(self.problem.free, object), self.fit
        if fit.idle.any():
            yield f"{names[fit.idle][0]} is stuck where it has no effect on the curve. Give another start"
        elif not fit.converged:
            yield "the fit did not converge"
        elif not np.isfinite(fit.errors).all():
            yield "the points do not determine all of the parameters. Fix one"
        for name in names[(fit.values == self.problem.limits).any(0)]:
            yield f"{name} has run into its limit. Fix it there, or widen the limit"

    def _is_only_noise(self) -> bool:
        y, curve = self.points.values, self._curve()
        if not np.ptp(curve) and len(self.problem.free) <= 1:
            return False  # a constant was asked for
        level = np.average(y, weights=self.points.errors(np.full(len(y), y.mean())) ** -2.0)
        gain = np.sum(((y - level) ** 2 - (y - curve) ** 2) / self.points.errors(np.full(len(y), level)) ** 2)
        # Noise has as many places to make a feature as there are points.
        return bool(gain / self.excess_scatter < stats.chi2.isf(_UNLIKELY / len(y), 2))

    def _of_each_parameter(self) -> Iterator[str]:
        for k, (name, value) in enumerate(zip(self.problem.free, self.fit.values, strict=True)):
            if self._is_a_centre(k):
                if not self.x[0] <= value <= self.x[-1]:
                    yield f"the {name} lies outside the scan"
            elif self._deviations[k] > abs(value) / 2 and self._makes_the_feature(k):
                yield f"the points do not determine {name}. Scan wider or finer, or fix a parameter"

    def _is_a_centre(self, k: int) -> bool:
        """Whether the parameter moves the curve along x, and takes the feature out of the scan with it."""
        value, span = self.fit.values[k], np.ptp(self.x)
        moved_along = self._curve(k, value + span, shift=span) - self._curve()
        follows = np.abs(moved_along).max() < _FLAT * np.ptp(self._curve())
        return bool(follows) and self._is_flat(self._curve(k, value + _FAR * span))

    def _makes_the_feature(self, k: int) -> bool:
        """As a width, a lifetime or an amplitude does: at 0 there is none."""
        return self.problem.free[k] == self.problem.scale or self._is_flat(self._curve(k, 0.0))

    def _of_other_solutions(self, others: list[Solution]) -> Iterator[str]:
        for other in sorted(others, key=lambda each: each.chi_square):
            worse_by = (other.chi_square - self.fit.chi_square) / self.excess_scatter
            if worse_by < ABOUT_AS_WELL and other.converged and self._is_distinct(other):
                ours, theirs = (self.problem.reported(each.values) for each in (self.fit, other))
                k = np.argmax(np.abs(other.values - self.fit.values) / self._deviations)
                name = self.problem.free[k]
                how = "better" if worse_by < -ABOUT_AS_WELL else "about as well"
                yield (
                    f"another solution fits {how}, with {name} at {theirs[name] - ours[name]:+.3g} from this "
                    "one's. Take points in between, or fix a parameter"
                )
                return

    def _is_distinct(self, other: Solution) -> bool:
        """Not the same curve under other signs or phases, and not an alias that no such scan could tell."""
        if not (np.abs(other.values - self.fit.values) > _APART * self._deviations).any():
            return False

        def difference(x: Array) -> Array:
            return np.asarray(self.problem.curve(x, other.values) - self.problem.curve(x, self.fit.values))

        gaps = np.diff(self.x)
        inside_gaps = (self.x[:-1, None] + gaps[:, None] * _INSIDE_A_GAP).ravel()
        at_points, between = difference(self.x), difference(inside_gaps)
        if max(_rms(at_points), _rms(between)) < np.median(self.errors) / np.sqrt(len(self.x)):
            return False
        # Nyquist's limit: past it, even the closest points miss more of the difference than they show.
        missed = between - np.interp(inside_gaps, self.x, at_points)
        is_close = np.repeat(gaps < 1.5 * np.median(gaps), len(_INSIDE_A_GAP))
        return _rms(missed[is_close]) < _rms(at_points)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))

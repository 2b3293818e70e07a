"""The two peaks of a brightness histogram, and the fidelity that they imply."""

import math
from dataclasses import dataclass, replace
from numbers import Integral
from typing import NamedTuple

import numpy as np

from mikado.arrays import Array
from mikado.errors import MikadoError

_MIN_COUNTS = 5  # in each peak
_COUNTS_FOR_TWO_WIDTHS = 300  # fewer look lopsided by chance
_MAX_ROUNDS = 60


class Peak(NamedTuple):
    """A Gaussian with its own width on each side: EM gain and atom loss make real peaks lopsided."""

    weight: float  # share of all counts
    centre: float
    left: float  # standard deviations, in the units of the centre
    right: float

    def density(self, brightness: Array) -> Array:
        """The share of all counts per unit of brightness."""
        width = np.where(brightness < self.centre, self.left, self.right)
        height = self.weight * math.sqrt(2 / math.pi) / (self.left + self.right)
        return np.asarray(height * np.exp(-0.5 * ((brightness - self.centre) / width) ** 2))

    def beyond(self, threshold: float) -> float:
        """The share of all counts that lies past `threshold`, seen from the centre."""
        width = self.left if threshold < self.centre else self.right
        tail = math.erfc(abs(threshold - self.centre) / (width * math.sqrt(2)))
        return self.weight * width / (self.left + self.right) * tail


class Peaks(NamedTuple):
    """The fitted peaks, and the share of their counts that falls on the right side of the threshold."""

    empty: Peak
    filled: Peak
    fidelity: float

    def __repr__(self) -> str:
        centres = f"{self.empty.centre:.3g} and {self.filled.centre:.4g} photoelectrons"
        return f"<Peaks at {centres}: fidelity {self.fidelity:.5f}>"


@dataclass(frozen=True, eq=False)
class Histogram:
    """Counts of estimated brightness, in equal bins. All brightnesses are in photoelectrons."""

    edges: Array
    counts: Array
    threshold: float
    outside: int = 0
    """Estimates below the first edge or above the last."""
    several_atoms_above: float = math.inf
    """Where sites may hold several atoms: the brightness past which counts belong to neither of the peaks."""

    def __repr__(self) -> str:
        counts = f"{self.counts.sum():,} counts in {len(self.counts)} bins"
        return f"<Histogram of {counts}: threshold {self.threshold:.4g} photoelectrons>"

    @property
    def centres(self) -> Array:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)

    def merged(self, bins: int) -> "Histogram":
        """The same with every `bins` neighbouring bins made one."""
        if not isinstance(bins, Integral) or bins < 1:
            raise MikadoError(f"bins = {bins!r:.40}. Give how many to make one: a whole number from 1.")
        starts = np.arange(0, len(self.counts), bins)
        edges = self.edges[0] + (self.edges[1] - self.edges[0]) * bins * np.arange(len(starts) + 1)
        return replace(self, edges=edges, counts=np.add.reduceat(self.counts, starts))

    def peaks(self) -> Peaks | None:
        """The likeliest pair of peaks, or None unless the counts show one on each side of the threshold."""
        used = np.flatnonzero(self.counts * (self.centres < self.several_atoms_above))
        x, counts = self.centres[used], self.counts[used].astype(float)
        narrowest = float(self.edges[1] - self.edges[0]) / 3
        total, likelihood = float(self.counts.sum()), -math.inf
        in_filled = (x > self.threshold).astype(float)
        for _ in range(_MAX_ROUNDS):  # expectation and maximisation
            parts = counts * (1 - in_filled), counts * in_filled
            if min(part.sum() for part in parts) < _MIN_COUNTS:
                return None
            empty, filled = (_likeliest_peak(x, part, total, narrowest) for part in parts)
            of_filled = filled.density(x)
            of_both = empty.density(x) + of_filled + 1e-300
            # A count that neither peak reaches stays where it is.
            in_filled = np.where(of_both > 1e-299, of_filled / of_both, in_filled)
            before, likelihood = likelihood, float(counts @ np.log(of_both))
            if likelihood - before < 1e-6 * total:
                break
        if not empty.centre < self.threshold < filled.centre or not _has_valley(empty, filled):
            return None
        # Bayesian information criterion: a second peak has four more parameters to pay for.
        single = counts @ np.log(_likeliest_peak(x, counts, total, narrowest).density(x) + 1e-300)
        if likelihood - single < 2 * math.log(total):
            return None
        return Peaks(empty, filled, 1 - empty.beyond(self.threshold) - filled.beyond(self.threshold))


def _likeliest_peak(x: Array, counts: Array, total: float, narrowest: float) -> Peak:
    """Maximum likelihood: the centre minimises the summed cube roots of the two sides' squares."""
    size = counts.sum()
    mean = counts @ x / size
    spread = math.sqrt(counts @ (x - mean) ** 2 / size)
    if size < _COUNTS_FOR_TWO_WIDTHS:
        return Peak(float(size / total), float(mean), max(spread, narrowest), max(spread, narrowest))
    centres = mean + spread * np.linspace(-0.8, 0.8, 33)
    offsets = x - centres[:, None]
    left, right = (np.cbrt(side**2 @ counts) for side in (np.minimum(offsets, 0), np.maximum(offsets, 0)))
    best = np.argmin(left + right)
    scale = math.sqrt((left[best] + right[best]) / size)
    widths = (max(float(side[best]) * scale, narrowest) for side in (left, right))
    return Peak(float(size / total), float(centres[best]), *widths)


def _has_valley(empty: Peak, filled: Peak) -> bool:
    between = np.linspace(empty.centre, filled.centre, 64)
    density = empty.density(between) + filled.density(between)
    return bool(density.min() < 0.9 * min(density[0], density[-1]))

"""Sums per site over many frames: histograms, loading, survival, brightness and errors."""

from collections import deque
from numbers import Integral, Real
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mikado.analysis.shares import TERMS, Share, partial_share, ratio, shot_terms
from mikado.arrays import Array
from mikado.contract.wire.results import UNTRUSTED
from mikado.errors import MikadoError
from mikado_client.statistics.peaks import Histogram

MAX_WINDOW = 10_000  # frames
_MAX_WINDOW_READINGS = 20_000_000  # frames times sites, at 6 bytes each
# A score is a brightness over that expected of one atom at the site.
_LOWEST_SCORE, _HEADROOM = -1.0, 2.0  # the histograms end this far above the score of the most atoms
_TWO_ATOMS_FROM = 1.5
_MANY_SITES = 20_000  # above this, histograms are coarser


class Detected(Protocol):
    """A `mikado.Detection`, or a result from the service."""

    @property
    def occupied(self) -> Array: ...
    @property
    def brightness(self) -> Array: ...
    @property
    def probability(self) -> Array: ...
    @property
    def threshold(self) -> float: ...


def is_trusted(detected: Detected) -> bool:
    return UNTRUSTED.isdisjoint(getattr(detected, "flags", ()))


class _Reading(NamedTuple):
    """One frame, kept small. Sums of float16 are exact in float64, so taking it out again leaves no trace."""

    occupation: Array
    score: Array
    error_probability: Array
    threshold: float
    before: Array | None
    trusted: bool
    terms: Array  # (TERMS, 2) of loading and survival over all sites


class Tally:
    """Sums over some frames. Wherever `sites` is asked for, it lists site numbers, and None means all.

    Loading and survival leave out distrusted frames, as `mikado scan` does. The rest is there to show faults.
    """

    def __init__(self, site_brightness: Array, most_atoms: int = 1) -> None:
        count = len(site_brightness)
        self._highest_score = most_atoms + _HEADROOM
        self._several_atoms_above = _TWO_ATOMS_FROM if most_atoms > 1 else np.inf
        self.frames = 0
        self._expected = site_brightness
        self._bins = 256 if count <= _MANY_SITES else 64
        # The first and last columns count what falls outside the bins.
        self._counts = np.zeros((count, self._bins + 2), np.int32)
        self._all_counts = np.zeros(self._bins + 2, np.int64)
        self._atoms, self._loaded, self._tried, self._survived = np.zeros((4, count), np.int32)
        self._trusted, self._sums = 0, np.zeros((TERMS, 2))
        self._filled_score, self._expected_errors = np.zeros((2, count))
        self._threshold = 0.0

    def __repr__(self) -> str:
        return f"<Tally of {self.frames:,} frames at {len(self._expected):,} sites>"

    def histogram(self, sites: ArrayLike | None = None) -> Histogram:
        """Sites are scaled to their mean expected brightness, so that one threshold fits them all."""
        chosen = site_index(sites, len(self._expected))
        counts = self._all_counts.copy() if sites is None else self._counts[chosen].sum(0)
        scale = float(self._expected[chosen].mean())
        edges = scale * np.linspace(_LOWEST_SCORE, self._highest_score, self._bins + 1)
        threshold = scale * self._threshold / self.frames if self.frames else np.nan
        outside = int(counts[0] + counts[-1])
        return Histogram(edges, counts[1:-1], threshold, outside, scale * self._several_atoms_above)

    def loading(self, sites: ArrayLike | None = None) -> Share:
        """The share of the sites that were filled."""
        return self._share(self._loaded, np.full(len(self._loaded), self._trusted), sites, self._sums[:, 0])

    def survival(self, sites: ArrayLike | None = None) -> Share:
        """The share of the atoms of the image before that were still there."""
        return self._share(self._survived, self._tried, sites, self._sums[:, 1])

    def predicted_error_rate(self, sites: ArrayLike | None = None) -> float:
        """The share of wrong decisions that the detector's own probabilities predict."""
        return float(self.site_errors[site_index(sites, len(self._expected))].mean())

    foreseen_errors = predicted_error_rate  # its name in earlier releases

    @property
    def site_loading(self) -> Array:
        """(n,) the share of frames in which each site was filled."""
        return ratio(self._loaded, self._trusted)

    @property
    def site_survival(self) -> Array:
        """(n,), NaN where the image before never held an atom."""
        return ratio(self._survived, self._tried)

    @property
    def site_brightness(self) -> Array:
        """(n,) mean photoelectrons of one atom at each site, NaN where it held none."""
        return ratio(self._filled_score * self._expected, self._atoms)

    @property
    def site_errors(self) -> Array:
        """(n,) each site's predicted share of wrong decisions."""
        return ratio(self._expected_errors, self.frames)

    def worst_sites(self) -> Array:
        """Site numbers, most predicted errors first. Among equals, the empty or the dimmest lead."""
        return np.lexsort((np.nan_to_num(self.site_brightness), -self._expected_errors))

    def _share(self, successes: Array, trials: Array, sites: ArrayLike | None, sums: Array) -> Share:
        chosen = site_index(sites, len(self._expected))
        part = (len(trials[chosen]) - 1) / max(1, len(trials) - 1)
        return partial_share(successes[chosen].sum(), trials[chosen].sum(), min(part, 1), sums)

    def _count(self, reading: _Reading, sign: int) -> None:
        score, occupied = reading.score.astype(np.float32), reading.occupation > 0
        place = (score - _LOWEST_SCORE) * (self._bins / (self._highest_score - _LOWEST_SCORE)) + 1
        columns = place.clip(0, self._bins + 1).astype(np.intp)
        self._counts.reshape(-1)[np.arange(0, self._counts.size, self._bins + 2) + columns] += sign
        self._all_counts += sign * np.bincount(columns, minlength=self._bins + 2)
        self.frames += sign
        self._threshold += sign * reading.threshold
        combine = np.add if sign > 0 else np.subtract
        terms: list[tuple[Array, Array]] = [
            (self._atoms, reading.occupation),
            (self._filled_score, score * occupied),
            (self._expected_errors, reading.error_probability),
        ]
        if reading.trusted:
            self._trusted += sign
            terms += [(self._loaded, occupied), (self._sums, reading.terms)]
        if reading.trusted and reading.before is not None:
            terms += [(self._tried, reading.before), (self._survived, reading.before & occupied)]
        for total, term in terms:
            combine(total, term, out=total)


class SiteStatistics:
    """Two tallies of the same frames: `total` since the start, and `recent` over a rolling window.

    `site_brightness` (n,) is the calibration's: the photoelectrons expected from an atom at each site.
    `most_atoms` is how many a site may hold, for the range of the histograms.
    """

    def __init__(self, site_brightness: ArrayLike, window: int = 200, most_atoms: int = 1) -> None:
        try:
            self._expected = np.array(site_brightness, float)
        except (TypeError, ValueError):
            self._expected = np.empty(0)
        if self._expected.ndim != 1 or not self._expected.size or not (self._expected > 0).all():
            raise MikadoError("site_brightness needs one positive brightness per site, as a calibration has.")
        if not isinstance(most_atoms, Integral) or most_atoms < 1:
            raise MikadoError(f"most_atoms is {most_atoms!r:.40}. Give how many a site may hold: 1 or more.")
        self.total: Tally = Tally(self._expected, most_atoms)
        self.recent: Tally = Tally(self._expected, most_atoms)
        self._readings: deque[_Reading] = deque()
        self.window = window

    def __repr__(self) -> str:
        return f"<SiteStatistics of {self.total.frames:,} frames at {len(self._expected):,} sites>"

    @property
    def window(self) -> int:
        """Frames in `recent` once it is full. Very large arrays get fewer than asked, to bound the memory."""
        return self._window

    @window.setter
    def window(self, frames: int) -> None:
        self._window = min(checked_window(frames), _MAX_WINDOW_READINGS // len(self._expected))
        self._forget()

    def add(self, detected: Detected, before: ArrayLike | None = None) -> None:
        """Count a frame. `before` (n,) is the occupancy of the previous image of its shot, for survival."""
        if not hasattr(detected, "probability"):
            raise MikadoError(f"detected = {detected!r:.40}. Give a Detection, or a Result of the service.")
        occupied = np.array(detected.occupied, bool)
        earlier = None if before is None else np.array(before, bool)
        for values in (occupied, detected.brightness, detected.probability, earlier):
            if values is not None and np.shape(values) != self._expected.shape:
                raise MikadoError(
                    f"a result of shape {np.shape(values)} does not fit statistics of {len(self._expected)} "
                    "sites. Start new statistics when the calibration changes."
                )
        score = np.nan_to_num(detected.brightness / self._expected, nan=-1e4).clip(-1e4, 1e4)
        error_probability = np.nan_to_num(np.abs(occupied - detected.probability), nan=0.5).clip(0, 1)
        threshold = float(np.nan_to_num(detected.threshold / self._expected.mean()))
        tried, survived = (0, 0) if earlier is None else map(np.count_nonzero, (earlier, earlier & occupied))
        terms = shot_terms(*np.array([[np.count_nonzero(occupied), survived], [len(occupied), tried]]))
        small = score.astype(np.float16), error_probability.astype(np.float16)
        occupation = np.array(getattr(detected, "occupation", occupied), np.uint8)
        reading = _Reading(occupation, *small, threshold, earlier, is_trusted(detected), terms)
        self.total._count(reading, +1)
        self.recent._count(reading, +1)
        self._readings.append(reading)
        self._forget()

    def _forget(self) -> None:
        while len(self._readings) > self._window:
            self.recent._count(self._readings.popleft(), -1)


def checked_window(frames: int) -> int:
    if not (isinstance(frames, Real) and 1 <= frames <= MAX_WINDOW):
        raise MikadoError(f"a window of {frames!r:.40} frames is out of range. Give 1 to {MAX_WINDOW:,}.")
    return frames


def site_index(sites: ArrayLike | None, count: int) -> Array | slice:
    """For arrays of `count` sites, from their numbers or from a truth value for each."""
    if sites is None:
        return slice(None)
    index = np.atleast_1d(sites)
    are_numbers = index.dtype.kind in "iu" and ((-count <= index) & (index < count)).all()
    if not (are_numbers or (index.dtype == bool and index.shape == (count,))):
        raise MikadoError(f"sites = {sites!r:.60}. Give numbers from 0 to {count - 1}, or None for all.")
    return index

"""Ways to lay a layout's traps on spots, at any angle, scale and mirror. Either may lack some of the other.

1. Guess: put one spot, the seed, on every trap in turn, and its nearest spot on each of that trap's
   neighbours. Keep the guesses under which the seed's other neighbours fall on traps too.
2. Grow: take in ever more spots around the seed, and fit the map again each time, so that it can bend.
3. Slide: a grid fits itself one step aside as well, so try every shift, and let the outline decide.

All maps here go from the spots to the layout, since then one tree of the traps serves every question.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import permutations

import numpy as np
from scipy.spatial import cKDTree

from mikado.arrays import Array
from mikado.calibration.layout import POWERS, map_terms
from mikado.fitting.layout import settings

_TRAP_NEIGHBOURS = 6  # one of which is taken to be the seed's nearest spot
_CORNER_NEIGHBOURS = 8  # two of which are taken to be the seed's, where the axes may be stretched
_SLIDES_KEPT = 6
_PROBES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Placement:
    """One way to lay the traps on the spots."""

    traps: Array  # (spots,) the number of each one's trap, or -1
    places: Array  # (spots, 2) where the map puts each one in the layout
    misses: Array  # (spots,) gaps from each to the nearest trap
    axes: Array  # (2, 2) rows and columns for one unit along x, and along y

    @property
    def matched(self) -> Array:
        return np.asarray(self.traps >= 0)

    @property
    def count(self) -> int:
        return int(np.count_nonzero(self.matched))

    @property
    def merit(self) -> float:
        """The matched spots, each counting less the further it is from its trap."""
        return float((1 - np.square(self.misses[self.matched] / settings.TOLERANCE)).sum())

    @property
    def scatter(self) -> float:
        """Gaps rms."""
        return float(np.sqrt(np.square(self.misses[self.matched]).sum() / max(self.count - 2, 1)))


class Traps:
    """The layout's points, ready to be searched."""

    def __init__(self, points: Array) -> None:
        self.points, self._tree = points, cKDTree(points)
        count = min(_CORNER_NEIGHBOURS, len(points) - 1)
        distances, neighbours = self._tree.query(points, list(range(2, count + 2)))
        self.steps = points[neighbours] - points[:, None]
        """(n, k, 2) from each trap to its nearest ones."""
        self.usual_gap = float(np.median(distances[:, 0]))
        self.gaps = np.minimum(distances[:, 0], settings.WIDEST_GAP * self.usual_gap)
        self._reach = settings.TOLERANCE * self.gaps.max()

    def nearest(self, places: Array) -> tuple[Array, Array]:
        """Each place's nearest trap, and how many gaps away it is. Far from all, that is infinite."""
        distances, numbers = self._tree.query(places, distance_upper_bound=self._reach)
        numbers = numbers.clip(max=len(self.points) - 1)
        return numbers, distances / self.gaps[numbers]


def stretch_of(linear: Array) -> Array:
    """The longest axis over the shortest, of (..., 2, 2) maps."""
    area = np.abs(linear[..., 0, 0] * linear[..., 1, 1] - linear[..., 0, 1] * linear[..., 1, 0])
    mean = np.square(linear).sum((-1, -2)) / (2 * area + 1e-300)  # of the stretch and its inverse
    mean = mean.clip(1, 1e9)
    return np.asarray(mean + np.sqrt(mean**2 - 1))


class Search:
    """`stretched` allows the two axes quite different scales. `exact` spots have no noise or distortion."""

    def __init__(
        self, traps: Traps, spots: Array, stretched: bool, tolerance: float, exact: bool = False
    ) -> None:
        self._traps, self._spots, self._stretched = traps, spots, stretched
        self._tolerance, self._exact = tolerance, exact
        self._most_stretch = settings.MOST_STRETCH if stretched else settings.SLIGHT_STRETCH
        self._probes = _outline_first(spots)

    def seeds(self) -> list[int]:
        """A few spots in the thick of the array, well apart from each other."""
        spots = self._spots
        inner = np.argsort(np.hypot(*(spots - np.median(spots, 0)).T), kind="stable")
        ranks = np.linspace(0, max(len(spots) // 2, min(len(spots), settings.SEEDS) - 1), settings.SEEDS)
        return list(dict.fromkeys(inner[ranks.astype(int)].tolist()))

    def placements(self, seed: int) -> Iterator[Placement]:
        order = np.argsort(np.hypot(*(self._spots - self._spots[seed]).T), kind="stable")
        steps = self._spots[order[1 : settings.NEIGHBOURS + 1]] - self._spots[seed]
        anchors, linears, hits = self._tested(*self._guesses(steps), steps)
        guesses = self._distinct(seed, anchors, linears, hits)
        tried = (self._grown(order, self._traps.points[anchors[each]], linears[each]) for each in guesses)
        grown = [each for each in tried if each]
        # Sliding takes most of the time, and cannot help what lies far behind a good placement.
        most = max((each.count for each in grown), default=0)
        least = settings.FEWEST_LISTED * most if most >= settings.GOOD_MATCH * len(order) else 0
        for each in grown:
            if each.count >= least:
                yield from self._slid(each, order)

    # Guesses. Each is the trap that the seed lies on, and a linear map around it.

    def _guesses(self, steps: Array) -> tuple[Array, Array]:
        first, known = steps[0], self._traps.steps
        if self._stretched:
            sines = np.abs(steps @ _turned(first)) / (np.hypot(*steps.T) * np.hypot(*first))
            across = np.flatnonzero(sines > 0.5)
            pairs = np.array(list(permutations(range(known.shape[1]), 2)), int).reshape(-1, 2)
            second = steps[across[0]] if len(across) else _turned(first)
            targets = known[:, pairs]
        else:
            second, along = _turned(first), known[:, :_TRAP_NEIGHBOURS]
            mirrors = [np.stack([along, sign * _turned(along)], -2) for sign in (1, -1)]
            targets = np.concatenate(mirrors, 1)
        linears = np.linalg.inv([first, second]) @ targets
        anchors, choices = np.nonzero(stretch_of(linears) < self._most_stretch)
        return anchors, linears[anchors, choices]

    def _tested(self, anchors: Array, linears: Array, steps: Array) -> tuple[Array, Array, Array]:
        """Those under which most of the seed's neighbours lie on traps, refitted; and how many do."""
        hits = np.zeros(len(anchors), int)
        # The normal equations of each guess's least squares. They start with the guess as a weak prior.
        weight = np.square(steps[0]).sum() * settings.PLACE_ERROR / settings.SLOPE_ERROR
        moments, sums = np.tile(weight * np.eye(2), (len(anchors), 1, 1)), weight * linears
        for step in steps:
            origins = self._traps.points[anchors]
            traps, misses = self._traps.nearest(origins + step @ linears)
            hit = (misses < self._tolerance) & (traps != anchors)
            hits += hit
            moments[hit] += np.outer(step, step)
            sums[hit] += step[:, None] * (self._traps.points[traps] - origins)[hit, None]
            kept = hits >= hits.max(initial=0) - settings.MISSED_NEIGHBOURS
            anchors, hits, moments, sums = anchors[kept], hits[kept], moments[kept], sums[kept]
            linears = _inverse(moments) @ sums
        return anchors, linears, hits

    def _distinct(self, seed: int, anchors: Array, linears: Array, hits: Array) -> Iterator[int]:
        """Of guesses that differ only by a shift, the one that lays the two arrays' middles together."""
        points = self._traps.points
        middles = points[anchors] + (self._spots.mean(0) - self._spots[seed]) @ linears
        left = np.lexsort((np.hypot(*(middles - points.mean(0)).T), -hits))
        # Without noise, even the neighbouring turns of a large ring can be told apart.
        alike = settings.SLOPE_ERROR * (0.1 if self._exact else 1.5)
        for _ in range(max(settings.FEWEST_GUESSES, settings.GROWN_SPOTS // len(self._spots))):
            if not len(left):
                return
            yield int(left[0])
            chosen = linears[left[0]]
            left = left[np.square(linears[left] - chosen).sum((1, 2)) > alike**2 * np.square(chosen).sum()]

    # From a guess to a whole placement.

    def _grown(self, order: Array, start: Array, linear: Array) -> Placement | None:
        """`order` has the spots by their distance from the seed, which the guess puts at `start`."""
        offsets = self._spots - self._spots[order[0]]
        guessed = start + offsets @ linear
        places, count = guessed, settings.NEIGHBOURS
        while True:
            near = order[: count + 1]
            traps = self._partners(places[near])[0]
            if np.count_nonzero(traps >= 0) < settings.STILL_GROWING * min(
                len(near), len(self._traps.points)
            ):
                return None
            places = self._refitted(guessed, near[traps >= 0], traps[traps >= 0])
            if count >= len(order):
                return self._settled(places, linear)
            count *= 2

    def _refitted(self, guessed: Array, spots: Array, traps: Array) -> Array:
        """Where all spots lie, by the slightest smooth change to `guessed` that puts these on their traps."""
        centre = self._spots[spots].mean(0)
        radius = np.hypot(*(self._spots[spots] - centre).T).max() or 1.0
        # Far beyond the matched spots, a cubic would only run away.
        scaled = (self._spots - centre) / radius
        terms = map_terms(scaled / np.maximum(np.hypot(*scaled.T)[:, None] / 2, 1))
        terms[:, 1:3] = scaled
        extent = np.hypot(*(guessed[spots] - guessed[spots].mean(0)).T).max() / self._traps.usual_gap
        bend = 0.0 if self._exact else settings.BEND * extent
        room = np.array([10.0, settings.SLOPE_ERROR * extent, bend, bend])[POWERS.sum(1)]
        terms *= room / settings.PLACE_ERROR
        known = terms[spots]
        pull = known.T @ (self._traps.points[traps] - guessed[spots])
        return np.asarray(guessed + terms @ np.linalg.solve(known.T @ known + np.eye(len(room)), pull))

    def _partners(self, places: Array) -> tuple[Array, Array]:
        """Each place's trap or -1, and its distance in gaps. A trap goes to its nearest place alone."""
        traps, misses = self._traps.nearest(places)
        least = np.full(len(self._traps.points), np.inf)
        np.minimum.at(least, traps, misses)
        return np.where((misses == least[traps]) & (misses < self._tolerance), traps, -1), misses

    def _settled(self, places: Array, linear: Array) -> Placement | None:
        """`linear` is the rough map. It stands across a chain, where the spots say nothing."""
        traps = self._partners(places)[0]
        if np.count_nonzero(traps >= 0) < 2:
            return None
        places = self._refitted(places, np.flatnonzero(traps >= 0), traps[traps >= 0])
        traps, misses = self._partners(places)
        offsets = self._spots - self._spots.mean(0)
        prior = settings.BEND * settings.SLOPE_ERROR * np.square(offsets).sum() * np.eye(2)
        linear = np.linalg.solve(offsets.T @ offsets + prior, offsets.T @ places + prior @ linear)
        return Placement(traps, places, misses, np.linalg.pinv(linear))

    def _slid(self, grown: Placement, order: Array) -> Iterator[Placement]:
        """The placement, and those of its shifts that lay at least as many spots on traps."""
        seed = order[grown.matched[order].argmax()]
        shifts = self._traps.points - self._traps.points[grown.traps[seed]]
        hits = np.zeros(len(shifts), int)
        for probes in np.array_split(self._probes, -(-len(self._probes) // _PROBES_AT_ONCE)):
            places = (grown.places[probes] + shifts[:, None]).reshape(-1, 2)
            hits += (self._traps.nearest(places)[1] < self._tolerance).reshape(len(shifts), -1).sum(1)
            kept = hits >= np.sort(hits)[::-1][min(max(len(hits) // 3, _SLIDES_KEPT), len(hits) - 1)]
            shifts, hits = shifts[kept], hits[kept]
        best = np.lexsort((np.hypot(*shifts.T), -hits))[:_SLIDES_KEPT]
        promising = shifts[best[hits[best] >= hits.max() - settings.MISSED_NEIGHBOURS]]
        slid = [
            self._settled(grown.places + shift, np.linalg.inv(grown.axes))
            for shift in promising
            if shift.any()
        ]
        for each in grown, *slid:
            if each and each.count >= grown.count and stretch_of(each.axes) < self._most_stretch:
                yield each


def _turned(steps: Array) -> Array:
    """By a right angle."""
    return np.asarray(steps[..., ::-1] * [-1, 1])


def _inverse(matrices: Array) -> Array:
    """Of (n, 2, 2) symmetric ones. NumPy's own takes ten times as long for so many small ones."""
    determinants = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] ** 2
    return np.asarray(matrices[:, ::-1, ::-1] * [[1, -1], [-1, 1]] / determinants[:, None, None])


def _outline_first(spots: Array) -> Array:
    """Some spots that show a wrong shift soonest: the outermost ones all round, and then some of the rest."""
    # Each eight of these directions go once round.
    angles = 2 * np.pi * (np.arange(8) / 8 + np.array([0, 4, 2, 6, 1, 5, 3, 7])[:, None] / 64).ravel()
    outward = np.c_[np.cos(angles), np.sin(angles)] @ spots.T
    depth = min(4, len(spots))
    outermost = np.argsort(-outward, axis=1, kind="stable")[:, :depth].T.ravel()
    others = np.linspace(0, len(spots) - 1, 32).astype(int)
    return np.array(list(dict.fromkeys([*outermost.tolist(), *others.tolist()])))

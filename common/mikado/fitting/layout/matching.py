"""The one way in which a layout lies on the spots. If there is none, or more than one, it is refused."""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy import special

from mikado.arrays import Array
from mikado.calibration.layout import Layout, LayoutMap, in_degrees, in_words
from mikado.errors import CalibrationError
from mikado.fitting.layout import settings
from mikado.fitting.layout.orientation import Orientation
from mikado.fitting.layout.search import Placement, Search, Traps, stretch_of

_GUESSES_PER_TRAP = 50  # that a search makes, from all its seeds
_LISTED = 8  # orientations in a message


class Match(NamedTuple):
    """The best placement on some spots."""

    spots: Array
    placement: Placement
    traps: Traps

    @property
    def lit(self) -> float:
        """The share of the traps that have a spot."""
        return self.placement.count / len(self.traps.points)

    @property
    def listed(self) -> float:
        """The share of the spots that have a trap."""
        return self.placement.count / len(self.spots)

    @property
    def merit(self) -> float:
        """To compare matches on different spots. A coincidence has none."""
        return self.placement.merit * self.is_no_coincidence

    @property
    def is_good(self) -> bool:
        return min(self.lit, self.listed) >= settings.GOOD_MATCH and self.is_no_coincidence

    @property
    def is_no_coincidence(self) -> bool:
        """Whether an unrelated layout would hardly match as many spots as closely."""
        placement = self.placement
        if placement.scatter > settings.LOOSE_MATCH:
            return False
        stretched = stretch_of(placement.axes) > settings.SLIGHT_STRETCH
        if self.lit == self.listed == 1 and not stretched:
            return True
        free = 3 if stretched else 2  # spots that any map can place
        if placement.count <= free:
            return False
        chance = np.pi * np.square(np.quantile(placement.misses[placement.matched], 0.9))
        as_many = special.bdtrc(placement.count - free - 1, len(self.spots) - free, chance)
        return bool(_GUESSES_PER_TRAP * len(self.traps.points) * as_many < settings.FALSE_MATCHES)


def traps_of(layout: Layout) -> Traps:
    if len(layout.points) < 2:
        raise CalibrationError(
            "one trap shows neither the layout's scale nor its angle. Calibrate without the layout, or give "
            "--like with the calibration of a larger one."
        )
    return Traps(layout.points)


def match_by_map(layout: Layout, layout_map: LayoutMap, lit: Array, spots: Array) -> Match:
    """The placement that a map stands for. `spots` are the sites of the `lit` traps, and then the strays."""
    traps, places = traps_of(layout), np.nan_to_num(layout_map.to_layout(spots))
    numbers = np.r_[np.flatnonzero(lit), np.full(len(spots) - lit.sum(), -1)]
    misses = np.hypot(*(places - layout.points[numbers]).T) / traps.gaps[numbers]
    return Match(spots, Placement(numbers, places, misses, layout_map.axes), traps)


def best_match(traps: Traps, spots: Array) -> Match | None:
    """Axes of one scale are tried first, so that a few traps are not stretched to fit just anywhere."""
    best: Match | None = None
    for stretched in (False, True) if len(spots) > 1 else ():
        search = Search(traps, spots, stretched, settings.TOLERANCE)
        for seed in search.seeds():
            for placement in search.placements(seed):
                if best is None or placement.merit > best.placement.merit:
                    best = Match(spots, placement, traps)
            if best and best.is_good:
                return best
    return best


def equals_of(match: Match) -> list[Placement]:
    """All placements that put as many spots on traps as any does. A symmetric layout has several.

    A matched spot is first moved right onto its trap. So noise can never break a symmetry.
    """
    placement, points = match.placement, match.traps.points
    places = np.where(placement.matched[:, None], points[placement.traps], placement.places)
    tolerance = np.clip(settings.DEVIATIONS * placement.scatter, settings.EXACT_TOLERANCE, settings.TOLERANCE)
    stretched = bool(stretch_of(placement.axes) > np.sqrt(settings.SLIGHT_STRETCH))
    searches = [
        Search(match.traps, places @ placement.axes, each, float(tolerance), exact=True)
        for each in {False, stretched}
    ]
    found = [placement]
    for seed in searches[0].seeds():
        from_seed = list(chain.from_iterable(search.placements(seed) for search in searches))
        found += from_seed
        # A seed that leads to the known placement would lead to its symmetric images too.
        if any(np.array_equal(each.traps, placement.traps) for each in from_seed):
            break
    most = max(each.count for each in found)
    # The two mirror images of a chain put the same spots on the same traps, and both are kept.
    distinct = {
        (each.traps.tobytes(), np.linalg.det(each.axes) > 0): each
        for each in reversed(found)
        if each.count == most
    }
    return list(distinct.values())


def refuse_mismatch(match: Match | None, traps: int, spots: int, sure: bool = True) -> Match:
    """The match, if it is one. Unless its spots are `sure` to hold atoms, many may be noise."""
    if match and match.is_no_coincidence:
        if match.lit >= settings.FEWEST_LIT and (match.listed >= settings.FEWEST_LISTED or not sure):
            return match
        best = f"at best, {match.placement.count} of them lie on each other"
    else:
        best = "no angle, scale or mirror lays them on each other"
    raise CalibrationError(
        f"the layout's {traps} traps do not match the {spots} places that show atoms: {best}. Check that "
        "it is this hologram's layout, with x and y in one unit. To see the places, calibrate without it."
    )


def only_placement(match: Match, orientation: Orientation | None) -> Placement:
    """The placement that the layout's own shape, or else the orientation, singles out."""
    equals = equals_of(match)
    if orientation is None:
        if not _number_alike(equals):
            raise _ambiguous(equals, oriented=False)
        return equals[0]
    equals.sort(key=lambda each: float(orientation.error_of(each.axes)))
    if _number_alike(equals):
        orientation.refuse_other(equals[0].axes, "the frames")
        return equals[0]
    candidates = [each for each in equals if orientation.error_of(each.axes) <= orientation.far]
    if not candidates or orientation.error_of(candidates[0].axes) > orientation.near:
        raise _ambiguous(equals, oriented=True)
    if not _number_alike(candidates):
        raise _ambiguous(candidates, oriented=True)
    return candidates[0]


def _number_alike(placements: list[Placement]) -> bool:
    return all(np.array_equal(each.traps, placements[0].traps) for each in placements)


def _ambiguous(placements: list[Placement], oriented: bool) -> CalibrationError:
    ways = _without_repeats(_as_option(each, placements) for each in placements)
    if len(ways) == 1:
        return CalibrationError(
            "the layout fits the atoms equally well at several places, since traps at its edge are dark, or "
            "the array has more than it lists. List just the traps that hold atoms, or give --like with a "
            "calibration that has a layout."
        )
    listed = " or ".join(ways[:_LISTED]) + " or others" * (len(ways) > _LISTED)
    cause = (
        "--orientation does not single out one way to lay it" if oriented else "its orientation is unknown"
    )
    return CalibrationError(
        f"the layout is symmetric, and {cause}. Say where its x and y point in the picture, with row 0 at "
        f"the top: --orientation {listed}. Or give --like with the calibration of a layout that is not "
        "symmetric."
    )


def _as_option(placement: Placement, placements: list[Placement]) -> str:
    """Words are rough. On a ring, whose ways lie a few degrees apart, they would not single one out."""
    words = in_words(placement.axes)
    stated = Orientation.parse(words)
    assert stated
    within = {in_words(each.axes) for each in placements if stated.error_of(each.axes) <= stated.far}
    return words if len(within) == 1 else in_degrees(placement.axes)


def _without_repeats(words: Iterable[str]) -> list[str]:
    return sorted(set(words), key=lambda each: (len(each), each))

"""Bit strings: how often each pattern of atoms occurs on some sites, or on each of some groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from mikado.analysis.argument_kinds import KINDS
from mikado.analysis.counting.axes import MAX_POINTS, ScanAxes
from mikado.analysis.counting.readings import MASKED
from mikado.analysis.counting.selection import Selection, Sites, SitesByImage, site_places
from mikado.analysis.data.images import Image
from mikado.analysis.data.labels import SITE_NAME, called, label_names
from mikado.analysis.events.event import Event, Statement, condition_of, worded
from mikado.analysis.events.groups import Groups, group_places, groups_within
from mikado.analysis.many_body.common import ManyBody, check_shots, chosen_image
from mikado.analysis.report import Report, variables
from mikado.analysis.shares import SHOTS, SUCCESSES, TERMS, WITH_SUCCESSES, shot_share, shot_terms
from mikado.arrays import Array
from mikado.checking import checked
from mikado.errors import MikadoError

MAX_STRING_BYTES = 256 * 2**20
_BYTES_BESIDE_A_STRING = 200
_OWN_NAMES = "bits", "count", "share"


@checked(KINDS)
def bit_strings(
    data: xr.Dataset,
    sites: Sites | None = None,
    *,
    image: Image | None = None,
    by: str | Sequence[str] = (),
    groups: Groups | None = None,
    given: Statement | None = None,
    bins: int | None = None,
    filled: SitesByImage | None = None,
    empty: SitesByImage | None = None,
) -> Report:
    """How often each string occurs, the commonest first. Its digits follow `sites`, with 1 for an atom.

    Args:
        image: by default the last.
        groups: each gives a string of its own sites in every shot. `sites` then picks among the groups.
        given: count a string only where this holds. An expression such as "image1 & image3" has to hold at
            each of the string's sites, and "image1[0]" is its first site.
        by, bins, filled, empty: as in `scan`.
    """
    shown = chosen_image(data, image)
    if groups is None:
        places = site_places(data, sites)[None]
        about: dict[str, Any] = {"sites": data["site"].values[places[0]].tolist()}
        if SITE_NAME in label_names(data):
            about["site_names"] = called(data)[places[0]].tolist()
    else:
        places = group_places(data, groups)
        places = places[groups_within(places, site_places(data, sites))]
        about = {"groups": len(places)}
    condition = (
        None if given is None else condition_of(data, given, places, "the condition", at_every_site=True)
    )
    event = Event(places, None, condition)
    selection = Selection(data, sorted({shown, *event.images(data)}), filled, empty)
    axes = ScanAxes(data, by, bins, _OWN_NAMES)

    tally = _Tally(axes.points, places.shape[1])
    for block in selection.blocks():
        readings = block.of_image(shown).take(places, axis=1)
        point = axes.point[block.shots]
        counted = (
            event.count(block)[1] & (readings != MASKED).all(2) & (block.selected & (point >= 0))[:, None]
        )
        tally.add(point, readings, counted)
    check_shots(tally.shots, 1, selection)

    strings, sums = tally.commonest_first()
    sums, dims = sums.reshape(TERMS, *axes.shape, len(strings)), [*axes.settings, "bits"]
    dataset = xr.Dataset(
        {"count": (dims, sums[SUCCESSES].astype(int)), **variables(dims, {"share": shot_share(sums)})},
        axes.settings | {"bits": strings},
        about | {"shots": tally.shots, "by": list(axes.settings)} | worded(given=given),
    )
    return ManyBody(
        "bit_strings", dataset, event.warnings(selection) + selection.warnings() + axes.warnings()
    )


class _Tally:
    """The sums of `shot_terms` for each point and string, where a shot has one trial for each group."""

    def __init__(self, points: int, digits: int) -> None:
        self._digits = digits
        self._numbers: dict[bytes, int] = {}  # of the strings, in the order of their first appearance
        self._of_points = np.zeros((TERMS, points))
        self._of_strings = np.zeros((len(WITH_SUCCESSES), points, 0))

    @property
    def shots(self) -> int:
        return int(self._of_points[SHOTS].sum())

    def add(self, point: Array, readings: Array, counted: Array) -> None:
        """`readings` (shots, groups, digits) count where `counted` (shots, groups) says so."""
        shot, trials = np.nonzero(counted)[0], counted.sum(1)
        if not len(shot):
            return
        used = trials > 0
        np.add.at(self._of_points.T, point[used], shot_terms(0, trials[used]).T)
        number = self._numbered(readings[counted])
        strings = len(self._numbers)
        pairs, successes = np.unique(shot * strings + number, return_counts=True)
        shot, number = np.divmod(pairs, strings)
        if strings > self._of_strings.shape[2]:
            self._of_strings = np.pad(
                self._of_strings, ((0, 0), (0, 0), (0, strings - self._of_strings.shape[2]))
            )
        terms = shot_terms(successes, trials[shot])[WITH_SUCCESSES]
        for sums, term in zip(self._of_strings, terms, strict=True):
            np.add.at(sums, (point[shot], number), term)

    def _numbered(self, readings: Array) -> Array:
        """The number of each row's string."""
        texts = np.ascontiguousarray(readings + ord("0")).view(f"S{self._digits}").ravel()
        codes, distinct = pd.factorize(texts.astype(object))
        numbers = np.array([self._numbers.setdefault(text, len(self._numbers)) for text in distinct])
        strings, points = len(self._numbers), self._of_points.shape[1]
        if strings * (self._digits + _BYTES_BESIDE_A_STRING) > MAX_STRING_BYTES:
            raise MikadoError(f"there are over {strings:,} different strings. Choose fewer sites.")
        if points > 1 and strings * points > MAX_POINTS:
            raise MikadoError(
                f"{strings:,} strings at {points:,} settings are over the limit of {MAX_POINTS:,} points. "
                "Choose fewer sites, or give --bins."
            )
        return np.asarray(numbers[codes])

    def commonest_first(self) -> tuple[Array, Array]:
        """The strings, and their sums (TERMS, points, strings)."""
        strings = [text.decode() for text in self._numbers]
        counts = self._of_strings[0].sum(0).tolist()
        order = sorted(range(len(strings)), key=lambda number: (-counts[number], strings[number]))
        sums = np.repeat(self._of_points[:, :, None], len(strings), axis=2)
        sums[WITH_SUCCESSES] = self._of_strings[:, :, order]
        return np.array(strings, object)[order], sums
